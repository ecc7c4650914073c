"""Dense problems, from their arrays to a checked answer in one compiled call for each target."""

from math import inf, isqrt
from typing import Any, TypeAlias

import numpy as np

from sknnqp._core.bounded.active_set import NAME
from sknnqp._core.bounded.auto import are_nearly_orthogonal
from sknnqp._core.driver import conclude
from sknnqp._core.in_lanes import WIDEST
from sknnqp._core.kernels.bounded import direct as kernel
from sknnqp._core.kkt.first_test import FLOOR
from sknnqp._core.kkt.verdict import DEFAULT_TOL, SecondTest, of_point
from sknnqp._core.messages import Ending
from sknnqp._core.method import default_max_iter
from sknnqp._core.naming import Array
from sknnqp._core.result import Result
from sknnqp._core.runtime.memory import memory_limit
from sknnqp._core.runtime.threads import thread_count
from sknnqp._core.subproblem import DAMPING

SOLVERS = ("auto", NAME)
# The matrices of this many variables fit in any memory, and are quickly factored.
_FEW = 512
# Multiplications in a Gram matrix: past the first an iterative method may be the faster one, and
# past the second it gets its trial.
_ITERATING_MAY_PAY = 2e9
_ITERATING_IS_TRIED = 1e11
# What the general path costs in nanoseconds before any arithmetic, for one target and for many.
_OVERHEAD = 3.5e6
_OVERHEAD_OF_MANY = 1.3e6
# What it costs besides if the targets cannot be solved in SIMD lanes.
_OVERHEAD_WITHOUT_LANES = 8e6

# x, the objective, |A x - b|, the iterations, the KKT residual, and whether x is huge.
Answer: TypeAlias = tuple[Array, float, Any, int, float, bool]

takes = kernel.takes


def is_cheap(m: int, n: int, n_targets: int) -> bool:
    """Tell whether a compiled call for each target costs less than the general path's overhead."""
    return n_targets * _nanoseconds(m, n) <= (_OVERHEAD if n_targets == 1 else _OVERHEAD_OF_MANY)


def _nanoseconds(m: int, n: int) -> float:
    return 12_000 + m * n * (4 + min(m, n) / 12)


def _are_few(m: int, n: int, n_targets: int) -> bool:
    """Tell whether a call for each target beats the general path, whose set-up costs about two."""
    overhead = _OVERHEAD_OF_MANY + (_OVERHEAD_WITHOUT_LANES if n > min(m, WIDEST) else 0)
    return (n_targets - 2) * _nanoseconds(m, n) <= overhead


def suits(A: Any, b: Array, solver: str, centre: Array | None = None) -> bool:
    """Tell whether `solve_dense` is the way to run the named solver on these arrays."""
    if solver not in SOLVERS:
        return False
    if b.ndim == 2:
        m, n = A.shape
        return (
            b.size > 0 and _are_few(m, n, b.shape[1]) and suits(A, b[:, 0].copy(), solver, centre)
        )
    if not takes(A, b):
        return False
    m, n = A.shape
    if solver == NAME or n <= _FEW or m * n * min(m, n) <= _ITERATING_MAY_PAY:
        return True
    # Nearly orthogonal columns leave many variables free, and let an iteration converge quickly.
    probed = np.add.outer([n // 3, 2 * n // 3], np.arange(8)).ravel()
    with np.errstate(all="ignore"):
        columns = A[:, probed] - (np.zeros(len(probed)) if centre is None else centre[probed])
        return not are_nearly_orthogonal(np.einsum("ij,ik", columns, columns))


def solve_dense(
    A: Array,
    b: Array,
    lower: Array,
    upper: Array,
    tol: float | None,
    max_iter: int | None,
    *,
    linear: Array | None = None,
    ridge: Array | None = None,
    scale: Array | None = None,
    centre: Array | None = None,
    x0: Array | None = None,
) -> Result | None:
    """Solve the problem that `LeastSquaresProblem` describes; no `own_threads` is needed.

    Many targets are the columns of b, and have a row each in x0 and x. None means that the data is
    not finite, or needs other units. If the status is `stalled`, the general path may still settle
    the matter from x: see `solve.resume`.
    """
    m, n = A.shape
    tol = DEFAULT_TOL if tol is None else tol
    max_iter = max_iter or default_max_iter(n)
    largest = n if n <= _FEW else min(_fitting(n), max(_FEW, isqrt(int(_ITERATING_IS_TRIED / m))))
    terms = lower, upper, linear, ridge, scale, centre
    settings = FLOOR, tol, max_iter, largest, False, thread_count(m * n * n)
    found = (_answer if b.ndim == 1 else _answers)(A, b, terms, x0, settings)
    return None if found is None else as_result(found, tol, max_iter)


def solve_like_scipy(A: Array, b: Array, max_iter: int) -> Answer | None:
    """Solve for ``x >= 0``. Of many optima, a small problem gets Lawson and Hanson's."""
    m, n = A.shape
    largest = n if n <= _FEW else _fitting(n)
    settings = FLOOR, DEFAULT_TOL, max_iter, largest, True, thread_count(m * n * n)
    return (_answer if b.ndim == 1 else _answers)(A, b, (None,) * 6, None, settings)


def solve_box(
    Q: Array,
    c: Array,
    lower: Array,
    upper: Array,
    tol: float | None,
    max_iter: int | None,
    x0: Array | None = None,
) -> Result | None:
    """Minimise ``x'Qx / 2 + c'x`` within bounds, for an unchecked float64 Q in C order.

    Return None unless Q proves finite, symmetric and definite, and the answer optimal.
    """
    n = len(c)
    if n > _FEW and _fitting(n) < n:
        return None
    allowed = max_iter or default_max_iter(n)
    x, value, n_iter, residual = kernel.solve_box(
        Q, c, lower, upper, x0, allowed, thread_count(n * n * n / 50)
    )
    verdict = of_point(value, residual, DEFAULT_TOL if tol is None else tol, SecondTest.done)
    return None if verdict.status is None else conclude(x, verdict, max(n_iter, 1), NAME)


def as_result(found: Answer, tol: float, max_iter: int) -> Result:
    x, value, _, n_iter, residual, _ = found
    verdict = of_point(value, residual, tol, SecondTest.done)
    ending = Ending.limit if n_iter >= max_iter else Ending.stall
    return conclude(x, verdict, max(n_iter, 1), NAME, ending=ending)


def _answer(A: Array, b: Array, terms: Any, x0: Array | None, settings: Any) -> Answer | None:
    found = kernel.solve(A, b, terms, x0, 0.0, settings)
    if found is None:
        return None
    x, value, misfit, n_iter, residual, is_huge = found
    if not is_huge:
        return found

    # A huge x must not be excused by its own rounding. So the second test searches for a moderate
    # one, from a damped solution. That rival is the answer, unless it confirms that x must be huge.
    floor, tol, max_iter, *others = settings
    searching = floor, tol, default_max_iter(len(x)), *others
    damped = kernel.solve(A, b, terms, None, DAMPING, searching)
    if damped is None:
        return None
    damped_x, damped_value, damped_misfit, damped_n_iter, _, _ = damped
    rival = kernel.solve(A, b, terms, damped_x, 0.0, searching)
    if rival is None:
        return None
    rival_x, rival_value, rival_misfit, rival_n_iter, rival_residual, rival_is_huge = rival
    # The damped point is moderate, so its objective is sure, and no huge one may be worse.
    ceiling = damped_value * (1 + tol)
    if rival_is_huge and rival_residual <= tol and residual <= tol and value <= ceiling:
        return found
    n_iter += damped_n_iter + rival_n_iter
    if n_iter > max_iter:
        return x, value, misfit, max_iter, inf, True
    if rival_is_huge and rival_value > ceiling:
        return damped_x, damped_value, damped_misfit, n_iter, inf, False
    return rival_x, rival_value, rival_misfit, n_iter, rival_residual, rival_is_huge


def _answers(A: Array, b: Array, terms: Any, x0: Array | None, settings: Any) -> Answer | None:
    """Return one answer for the columns of b: the objectives summed, and the worst of the rest."""
    answers = []
    for k, target in enumerate(np.ascontiguousarray(b.T)):
        start = x0 if x0 is None or x0.ndim == 1 else x0[k].copy()
        if (found := _answer(A, target, terms, start, settings)) is None:
            return None
        answers.append(found)
    x, values, misfits, n_iters, residuals, are_huge = zip(*answers, strict=True)
    worst = float(np.max(residuals))  # The built-in max could drop a NaN.
    return np.array(x), sum(values), np.array(misfits), max(n_iters), worst, any(are_huge)


def _fitting(n: int) -> int:
    """Return for how many of n variables the kernel's three matrices take half of the memory."""
    return isqrt(int(min(memory_limit() / 48, n * n)))
