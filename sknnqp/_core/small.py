"""A small, dense NNLS problem in one compiled call, where Python's overhead would dominate."""

import numpy as np

from sknnqp._core.kernels import active_set
from sknnqp._core.naming import Array
from sknnqp._core.optimality import FLOOR


def is_small(m: int, n: int) -> bool:
    return 0 < m * n * min(m, n) <= 1_000_000


def solve_small(
    A: Array, b: Array, tol: float, max_iter: int | None
) -> tuple[Array, float, int, float] | None:
    """Return x, |A x - b|, the pivots and the KKT residual; None unless x is clearly optimal.

    A and b are C-contiguous float64. Whatever is in doubt, NaN included, is left to the general
    path, which can explain it.
    """
    x = np.empty(A.shape[1])
    allowed = 30 * len(x) if max_iter is None else max_iter
    misfit, pivots, residual, clear = active_set.solve_small(A, b, x, allowed, FLOOR)
    return (x, misfit, pivots, residual) if clear and residual <= tol else None
