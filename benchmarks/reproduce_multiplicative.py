"""Katayama and Takahashi's Figures 1 and 2: Sha's original update against the modified one.

The paper does not say how its problems are drawn. Here Q = P'P, with P of 2n x n and b uniform in
(-1, 1), and the start is all ones.
"""

import matplotlib.pyplot as plt
import numpy as np

from benchmarks.reproduce_common import cpu_timed, print_header, print_row, remembered, save
from sknnqp import solve_qp

SIZES = range(50, 501, 50)
N_PROBLEMS = 30
FLOORS = {"original": 0.0, "modified": 1e-4}
DELTA = 1e-5


def measure(n, seed):
    """Return each update's seconds, iterations, excess over the optimum, and whether it stopped."""
    rng = np.random.default_rng([n, seed])
    P, b = rng.uniform(-1, 1, (2 * n, n)), rng.uniform(-1, 1, n)
    Q = P.T @ P
    optimum = solve_qp(Q, b).fun
    figures = []
    for epsilon in FLOORS.values():
        options = {"epsilon": epsilon, "delta1": DELTA, "delta2": DELTA}
        seconds, result = cpu_timed(solve_qp, Q, b, solver="sha", x0=np.ones(n), options=options)
        slopes = Q @ result.x + b
        worst = max(-slopes.min(), np.abs(slopes * (result.x - epsilon)).max())
        figures.append([seconds, result.n_iter, 1 - result.fun / optimum, worst < DELTA * 1.0001])
    return figures


def measure_size(n):
    return [measure(n, seed) for seed in range(N_PROBLEMS)]


def main():
    runs = np.array([remembered(f"multiplicative_{n}", measure_size, n) for n in SIZES], float)
    means = runs.mean(axis=1)
    measures = ("CPU ms", "Iterations", "Above the optimum")
    print_header("n", *(f"{measure}, {name}" for measure in measures for name in FLOORS))
    for n, (seconds, iterations, excess, _) in zip(SIZES, means.transpose(0, 2, 1), strict=True):
        cells = [f"{s * 1e3:.1f}" for s in seconds] + [f"{i:,.0f}" for i in iterations]
        print_row(n, *cells, *(f"{share:.3%}" for share in excess))
    print(f"\n{runs[..., 3].sum():.0f} of {runs[..., 3].size} runs met the stopping rule.")

    figure, axes = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
    for k, (axis, label) in enumerate(zip(axes, ["CPU seconds", "Iterations"], strict=True)):
        for update, (name, style) in enumerate(zip(FLOORS, ["go-", "rs--"], strict=True)):
            axis.plot(SIZES, means[:, update, k], style, label=name)
        axis.set(xlabel="n", ylabel=f"{label}, mean of {N_PROBLEMS}", ylim=0)
    axes[0].legend()
    save(figure, "reproduce_multiplicative.png")


if __name__ == "__main__":
    main()
