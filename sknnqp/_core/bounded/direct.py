"""Dense problems, from their arrays to a checked answer in one compiled call for each target."""

from math import inf, isqrt
from typing import Any, NamedTuple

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
from sknnqp._core.subproblem import BLURRED, DAMPING, LIGHT_DAMPING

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

takes = kernel.takes


class Answer(NamedTuple):
    """What the kernel finds. Of many targets, x and `misfit` have an entry for each."""

    x: Array
    value: float
    misfit: Any  # |A x - b|
    n_iter: int
    residual: float  # the check's; infinite for a point that it cannot confirm
    is_huge: bool
    noise: float  # a bound on the rounding of `misfit`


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
    verdict = of_point(found.value, found.residual, tol, SecondTest.done)
    ending = Ending.limit if found.n_iter >= max_iter else Ending.stall
    return conclude(found.x, verdict, max(found.n_iter, 1), NAME, ending=ending)


def _run(
    A: Array, b: Array, terms: Any, x0: Array | None, damping: float, settings: Any
) -> Answer | None:
    found = kernel.solve(A, b, terms, x0, damping, settings)
    return found and Answer._make(found)


def _answer(A: Array, b: Array, terms: Any, x0: Array | None, settings: Any) -> Answer | None:
    found = _run(A, b, terms, x0, 0.0, settings)
    if found is not None and found.is_huge:
        found = _challenged(A, b, terms, settings, found, DAMPING)
    if found is not None and found.is_huge and found.noise > BLURRED * found.misfit:
        found = _challenged(A, b, terms, settings, found, LIGHT_DAMPING)
    return found


def _challenged(
    A: Array, b: Array, terms: Any, settings: Any, found: Answer, damping: float
) -> Answer | None:
    """Search from a damped solution, so that a huge x is not excused by its own rounding.

    The rival that the search finds is the answer, unless it confirms that x must be huge.
    """
    floor, tol, max_iter, *others = settings
    searching = floor, tol, default_max_iter(len(found.x)), *others
    damped = _run(A, b, terms, None, damping, searching)
    if damped is None or (rival := _run(A, b, terms, damped.x, 0.0, searching)) is None:
        return None
    # The damped point's objective has far less rounding, and no huge point's may be worse.
    ceiling = damped.value * (1 + tol) + damped.noise * damped.misfit
    if rival.is_huge and rival.residual <= tol and found.residual <= tol and found.value <= ceiling:
        return found
    n_iter = found.n_iter + damped.n_iter + rival.n_iter
    if n_iter > max_iter:
        return found._replace(n_iter=max_iter, residual=inf)
    if rival.is_huge and rival.value > ceiling:
        return damped._replace(n_iter=n_iter, residual=inf, is_huge=False)
    return rival._replace(n_iter=n_iter)


def _answers(A: Array, b: Array, terms: Any, x0: Array | None, settings: Any) -> Answer | None:
    """Return one answer for the columns of b: the objectives summed, and the worst of the rest."""
    answers = []
    for k, target in enumerate(np.ascontiguousarray(b.T)):
        start = x0 if x0 is None or x0.ndim == 1 else x0[k].copy()
        if (found := _answer(A, target, terms, start, settings)) is None:
            return None
        answers.append(found)
    x, values, misfits, n_iters, residuals, are_huge, noises = zip(*answers, strict=True)
    worst = float(np.max(residuals))  # The built-in max could drop a NaN.
    gathered = np.array(x), sum(values), np.array(misfits)
    return Answer(*gathered, max(n_iters), worst, any(are_huge), max(noises))


def _fitting(n: int) -> int:
    """Return for how many of n variables the kernel's three matrices take half of the memory."""
    return isqrt(int(min(memory_limit() / 48, n * n)))
