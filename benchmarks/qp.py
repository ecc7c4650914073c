"""Quadratic programs with constraints, beside PIQP and DAQP."""

from collections.abc import Callable
from functools import partial

import numpy as np

from benchmarks.harness import Row, Workload, load_arrays, race
from sknnqp import ConstrainedLeastSquares, solve_qp

_EQUALITY = 5  # DAQP's code for a row that must hold exactly


def paper_problem(n: int, m: int = 10, seed: int = 0) -> tuple[np.ndarray, ...]:
    """Return Q, c, A and b of Takahashi, Kobayashi and Chen's random problem."""
    rng = np.random.default_rng(seed)
    P = rng.uniform(-1, 1, (n, n))
    return P.T @ P, rng.uniform(-1, 1, n), rng.uniform(-1, 1, (m, n)), rng.uniform(-1, 1, m)


def by_piqp(Q: np.ndarray, c: np.ndarray, A: np.ndarray, b: np.ndarray) -> np.ndarray:
    import piqp

    solver = piqp.DenseSolver()
    solver.setup(Q.T, c, np.asfortranarray(A), b, x_l=np.zeros(len(c)))
    solver.solve()
    return solver.result.x


def daqp_limits(n: int, b: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return DAQP's upper limits, lower limits and kinds for ``x >= 0`` and ``A x = b``."""
    kinds = np.repeat([0, _EQUALITY], [n, len(b)]).astype(np.intc)
    return np.append(np.full(n, 1e30), b), np.append(np.zeros(n), b), kinds


def by_daqp(Q: np.ndarray, c: np.ndarray, A: np.ndarray, b: np.ndarray) -> np.ndarray:
    import daqp

    return daqp.solve(Q, c, A, *daqp_limits(len(c), b))[0]


def _compare(ours: float, theirs: float, optimal: bool) -> tuple[str, bool]:
    excess = (ours - theirs) / abs(theirs)
    return f"objective {excess:+.0e} of the peer's", optimal and abs(excess) <= 1e-8


def _paper(
    n: int, solver: str, name: str, peer: Callable, must: float, goal: float, repeats: int
) -> list[Row]:
    Q, c, A, b = paper_problem(n)
    options = {"working_set_size": 160} if solver == "decomposition" else None
    (peer_time, x), (our_time, result) = race(
        [
            lambda: peer(Q, c, A, b),
            lambda: solve_qp(Q, c, A_eq=A, b_eq=b, solver=solver, options=options),
        ],
        repeats,
    )
    accuracy = _compare(result.fun, x @ Q @ x / 2 + c @ x, result.success)
    workload = f'`"{solver}"`, n = {n:,}{", q = 160" if options else ""}'
    return [Row(workload, name, peer_time, our_time, *accuracy, must, goal)]


def _unmixing(repeats: int) -> list[Row]:
    import daqp

    data = load_arrays("hsi_jasper")
    X, Y = data["endmembers"], data["Y"] / data["scale"]

    def loop() -> np.ndarray:
        gram, ones, limits = X.T @ X, np.ones((1, X.shape[1])), daqp_limits(X.shape[1], np.ones(1))
        return np.array([daqp.solve(gram, c, ones, *limits)[0] for c in -(Y.T @ X)])

    (peer_time, theirs), (our_time, model) = race(
        [loop, lambda: ConstrainedLeastSquares(sum_to=1, fit_intercept=False).fit(X, Y)], repeats
    )
    losses = (float(np.sum((X @ coef.T - Y) ** 2)) for coef in (model.coef_, theirs))
    accuracy = _compare(*losses, model.converged_)
    workload = "`sum_to=1` on `hsi_jasper`, 10,000 targets"
    return [Row(workload, "a loop over DAQP", peer_time, our_time, *accuracy, 20, 60)]


WORKLOADS: dict[str, Workload] = {
    "auto-1400": partial(_paper, 1400, "auto", "PIQP, dense", by_piqp, 3, 10),
    "auto-4000": partial(_paper, 4000, "auto", "PIQP, dense", by_piqp, 6, 20),
    "decomposition": partial(_paper, 1400, "decomposition", "DAQP", by_daqp, 1.56, 4),
    "unmixing": _unmixing,
}
