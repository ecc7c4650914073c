"""Dense programs, from their arrays to a checked answer in one compiled call."""

from dataclasses import replace
from math import inf
from typing import Any

import numpy as np

from sknnqp._core.bounded import direct
from sknnqp._core.constrained import dual_active_set
from sknnqp._core.constrained.reduced_gradient import NAME
from sknnqp._core.driver import conclude
from sknnqp._core.kernels.constrained import dense_program
from sknnqp._core.kkt.first_test import FLOOR
from sknnqp._core.kkt.verdict import DEFAULT_TOL, SecondTest, of_point, unproved
from sknnqp._core.naming import Array
from sknnqp._core.program import Constraints
from sknnqp._core.result import Result
from sknnqp._core.runtime.threads import thread_count

SOLVERS = ("auto", NAME)
_ONE_THREAD = 200
# Up to this many variables, block pivoting saves less than its call costs.
_FEW = 4
_MOST_PIVOTS = 10_000
# A larger design gains more from the general path's threads and working sets.
_MOST_ENTRIES = 2**20
_WIDEST_FIT = 512
_LARGEST_GRAM_COST = 1e8
# The nanoseconds of Python that the general path takes for many targets, and more if they are wide.
_OVERHEAD_OF_MANY = 7e5
_OVERHEAD_IF_WIDE = 4e6
# Up to so many variables, the sparsity of Q saves nothing.
_WIDEST_WRITTEN_OUT = 256


def solve_arrays(
    Q: Any,
    c: Any,
    rows: tuple[Any, Any, Any, Any],
    bounds: tuple[Array, Array],
    x0: Any,
    tol: float | None,
    max_iter: int | None,
) -> Result | None:
    """Return an optimal result, or else what `solve.resume` needs to go on.

    `rows` is A_eq, b_eq, A_ub and b_ub, all unchecked. A large Q that the method would not factor
    anyway is left for `solve_checked`.
    """
    if len(Q) > _FEW and rows[0] is rows[1] is rows[2] is rows[3] is None:
        found = _solve_box(Q, c, bounds, x0, tol, max_iter)
        if found is not None:
            return found
    return _solve(Q, False, c, rows, bounds, x0, tol, max_iter)


def solve_checked(
    Q: Any,
    c: Array,
    bounds: tuple[Array, Array],
    constraints: Constraints,
    x0: Array | None,
    tol: float | None,
    max_iter: int | None,
) -> Result | None:
    """Likewise for a Q that is known to be symmetric and semidefinite, and may be compressed."""
    is_compressed = not isinstance(Q, np.ndarray)
    if (is_compressed and len(c) > _WIDEST_WRITTEN_OUT) or (rows := _blocks(constraints)) is None:
        return None
    if is_compressed:
        Q = Q.toarray()
        if not len(constraints.rhs) and (found := _solve_box(Q, c, bounds, x0, tol, max_iter)):
            return replace(found, eq_multipliers=np.empty(0), ub_multipliers=np.empty(0))
    return _solve(Q, True, c, rows, bounds, x0, tol, max_iter)


def _solve(
    Q: Any,
    is_convex: bool,
    c: Any,
    rows: tuple[Any, ...],
    bounds: tuple[Array, Array],
    x0: Any,
    tol: float | None,
    max_iter: int | None,
) -> Result | None:
    n = len(Q)
    if n > _ONE_THREAD and not dual_active_set.fits(n):
        return None
    tol, allowed = DEFAULT_TOL if tol is None else tol, _pivots(max_iter)
    threads = 1 if n <= _ONE_THREAD else thread_count()
    found = dense_program.solve(Q, is_convex, c, rows, *bounds, x0, tol, allowed, threads)
    if found is None:
        return None
    x, multipliers, n_eq, n_iter, reading = found
    if reading is None:
        return _declined(x, n_iter, max_iter)
    return conclude(x, of_point(*reading, tol), n_iter, NAME, multipliers, n_eq)


def suits_fit(X: Any, target: Array) -> bool:
    """Tell whether a design is one to copy, and its targets are few enough to take one by one."""
    if type(X) is not np.ndarray:
        return False
    (m, n), n_targets = X.shape, target.size // len(target)
    # The general path's arithmetic for a few targets costs as much as four of these solves.
    nanoseconds = (n_targets - 4) * (15_000 + 1.5 * X.size + 60 * n * n)
    if nanoseconds > (_OVERHEAD_IF_WIDE if n > m else _OVERHEAD_OF_MANY):
        return False
    return X.size <= _MOST_ENTRIES and X.size * n <= _LARGEST_GRAM_COST and n <= _WIDEST_FIT


def solve_fit(
    design: Array,
    target: Array,
    penalties: Array,
    constraints: Constraints,
    bounds: tuple[Array, Array],
    x0: Array | None,
    tol: float | None,
    max_iter: int | None,
) -> Result | None:
    """Likewise for least squares. `penalties` has a row of L1 costs and one of ridge terms.

    Many targets are the columns of `target`, and have a row each in x0 and x.
    """
    n, n_targets = design.shape[1], target.size // len(target)
    if (rows := _blocks(constraints)) is None:
        return None
    data = design, np.ascontiguousarray(target.T, float), penalties
    starts = [None] * n_targets if x0 is None else x0.reshape(n_targets, n)
    tol = DEFAULT_TOL if tol is None else tol
    xs, ys, total, worst, n_iter = [], [], 0.0, 0.0, 0
    for found in dense_program.solve_fit(
        *data, FLOOR, rows, *bounds, starts, tol, _pivots(max_iter)
    ):
        if found is None:
            return None
        x, y, n_eq, pivots, reading = found
        if reading is None:
            if target.ndim == 2:
                x = np.zeros((n_targets, n)) if x0 is None else np.array(x0, float)
            return _declined(x, pivots, max_iter)
        value, residual = reading
        xs.append(x)
        ys.append(y)
        total, worst, n_iter = total + value, max(worst, residual), max(n_iter, pivots)
    x, y = (np.array(xs), np.array(ys)) if target.ndim == 2 else (xs[0], ys[0])
    return conclude(x, of_point(total, worst, tol, SecondTest.done), n_iter, NAME, y, n_eq)


def _blocks(constraints: Constraints) -> tuple[Array, ...] | None:
    """Return A_eq, b_eq, A_ub and b_ub as arrays, unless they are better kept sparse."""
    if not (constraints.is_dense or constraints.is_quickly_eliminated):
        return None
    matrix, rhs, n_eq = constraints.dense_rows, constraints.rhs, constraints.n_eq
    return matrix[:n_eq], rhs[:n_eq], matrix[n_eq:], rhs[n_eq:]


def _declined(start: Array, n_iter: int, max_iter: int | None) -> Result | None:
    """Return the start for the general path, unchecked, with the pivots that were spent.

    After a run to the limit there is none left to spend. The general path then repeats that run,
    since it keeps the best point.
    """
    if max_iter is not None and n_iter >= max_iter:
        return None
    return conclude(start, unproved(inf, inf), n_iter, NAME)


def _solve_box(
    Q: Array, c: Any, bounds: tuple[Array, Array], x0: Any, tol: float | None, max_iter: int | None
) -> Result | None:
    """Block pivoting needs a few factorisations, where single pivots need one for each variable."""
    Q = Q.T if Q.flags.f_contiguous else Q
    if not (_is_ready(Q) and _is_ready(c) and c.shape == (len(Q),)):
        return None
    if x0 is not None and not (_is_ready(x0) and x0.shape == c.shape and np.isfinite(x0).all()):
        return None
    return direct.solve_box(Q, c, *bounds, tol, max_iter, x0)


def _is_ready(array: Any) -> bool:
    if type(array) is not np.ndarray or array.dtype != float:
        return False
    return array.flags.c_contiguous and array.flags.aligned


def _pivots(max_iter: int | None) -> int:
    return min(max_iter, 2**31) if max_iter else _MOST_PIVOTS
