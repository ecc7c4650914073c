"""One multiplicative iteration beside the two NumPy products that it stands for."""

import numpy as np

from benchmarks.harness import Row, race
from sknnqp import solve_qp

N = 2000
PEER = "NumPy, Q+ x and Q- x"
# An iteration's time is the difference between a long run and a short one, which cancels the
# checks of Q and keeps the reports. The peer's products are timed alone, without its update.
SHORT, LONG = 100, 1100


def iteration_rows(repeats):
    rng = np.random.default_rng(0)
    P, c = rng.uniform(-1, 1, (N, N)), rng.uniform(-1, 1, N)
    Q, start = P.T @ P, np.full(N, 1e-3)
    plus, minus = np.maximum(Q, 0), np.maximum(-Q, 0)

    def products():
        for _ in range(LONG - SHORT):
            _ = plus @ start, minus @ start

    def run(count):
        options = {"epsilon": 1e-12}
        return solve_qp(Q, c, solver="sha", x0=start, tol=0, max_iter=count, options=options)

    (peer, _), (short, result), (long, last) = race(
        [products, lambda: run(SHORT), lambda: run(LONG)], repeats
    )
    x = start
    for _ in range(SHORT):
        a = plus @ x
        x = np.maximum(1e-12, x * (np.sqrt(c * c + 4 * a * (minus @ x)) - c) / (2 * a))
    error = np.abs(result.x - x).max() / x.max()
    times = peer / (LONG - SHORT), (long - short) / (last.n_iter - SHORT)
    label, accuracy = f"one multiplicative iteration, n = {N:,}", f"iterates differ by {error:.0e}"
    whole = f"the same, over a whole call of {LONG:,} iterations with its checks of Q"
    return [
        Row(label, PEER, *times, accuracy, error < 1e-10, 1.5, 4),
        Row(whole, PEER, times[0], long / last.n_iter, accuracy, error < 1e-10, 1.5, 4),
    ]


WORKLOADS = {"iteration": iteration_rows}
