"""The replacement for `scipy.optimize.nnls`."""

from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from sknnqp._core.bounded import direct
from sknnqp._core.kkt import first_test
from sknnqp._core.kkt.verdict import DEFAULT_TOL, of_point
from sknnqp._core.method import default_max_iter
from sknnqp._core.naming import Array, public
from sknnqp._core.parameters import check_integer
from sknnqp._core.result import Result, Status
from sknnqp._core.runtime.threads import own_threads
from sknnqp._core.solve import resume
from sknnqp._core.solvers import request
from sknnqp._functions.solve_nnls import solve_nnls
from sknnqp._inputs.box import as_bounds
from sknnqp._inputs.least_squares import (
    as_system,
    dense_if_small,
    least_squares_problem,
    sparse_if_large,
)
from sknnqp._inputs.warning import warn

_CANCELLING = (
    "Columns of A cancel to within rounding, so the best x found is huge, and cannot be confirmed "
    "as optimal. If A is centred, centre b too; otherwise add a ridge penalty."
)


@public
def nnls(A: Any, b: ArrayLike, maxiter: int | None = None) -> tuple[Array, Any]:
    """Minimise ``|A x - b|`` over ``x >= 0``, with the interface of `scipy.optimize.nnls`.

    Parameters
    ----------
    A : {array-like, sparse matrix, LinearOperator} of shape (m, n)
        The design.
    b : array-like of shape (m,), (m, 1) or (m, n_targets)
        The target, or one in each column. As in SciPy, a single column counts as a vector.
    maxiter : int, optional
        The most iterations for each target. None and 0 choose a generous limit.

    Returns
    -------
    x : ndarray of shape (n,) or (n, n_targets)
        The solution, with exact zeros.
    rnorm : float or ndarray of shape (n_targets,)
        The length of ``A x - b``.

    Raises
    ------
    RuntimeError
        If the KKT check does not confirm the solution. `solve_nnls` returns the best point instead.

    Warns
    -----
    scipy.linalg.LinAlgWarning
        Instead of that error, if columns of A cancel too nearly for any solution to be confirmed.

    See Also
    --------
    solve_nnls : Bounds, warm starts, a choice of solver and a full report.

    Examples
    --------
    >>> from sknnqp import nnls
    >>> x, rnorm = nnls([[1, 0], [1, 0], [0, 1]], [2, 1, -1])
    >>> x.round(6), round(rnorm, 6)
    (array([1.5, 0. ]), 1.224745)
    """
    if maxiter is not None:
        check_integer("maxiter", maxiter, 0)
        maxiter = int(maxiter) or None
    target: Any = b
    if not direct.takes(A, target):
        A, target = as_system(A, b)
        if target.shape[1:] in ((), (1,)):
            target = target.ravel()
        A = dense_if_small(A, target)
    A = sparse_if_large(A)
    if not direct.suits(A, target, "auto"):
        return _solve_in_general(A, target, maxiter, None)
    limit = maxiter or default_max_iter(A.shape[1])
    found = direct.solve_like_scipy(A, target, limit)
    if found is None:
        return _solve_in_general(A, target, maxiter, None)
    if of_point(found.value, found.residual, DEFAULT_TOL).status is None:
        return _solve_in_general(A, target, maxiter, direct.as_result(found, DEFAULT_TOL, limit))
    return found.x.T if found.x.ndim == 2 else found.x, found.misfit


def _solve_in_general(
    A: Any, b: Array, maxiter: int | None, begun: Result | None
) -> tuple[Array, Any]:
    n = A.shape[1]
    if n == 0 or b.size == 0:
        x, rnorm = solve_nnls(A, b).x, scipy.linalg.norm(b, axis=0)
        return x, rnorm if b.ndim == 2 else float(rnorm)

    with own_threads():
        problem = least_squares_problem(A, b, *as_bounds((0, None), n))
        # There is no message here to say that the second test was skipped.
        problem.is_checked_at_any_cost = True
        result = resume(problem, request(max_iter=maxiter), begun)
        units = problem.units
        point = problem.evaluate(units.point_in(result.x))
        if result.status is Status.stalled and first_test.read(problem, point).cancels.any():
            warn(_CANCELLING, scipy.linalg.LinAlgWarning)
        elif not result.success:
            cause = "The solver stalled."
            if result.status is Status.max_iter:
                cause = "Maximum number of iterations reached."
            raise RuntimeError(
                f"{cause} The KKT residual is {result.kkt_residual:.1e}; solve_nnls returns the "
                "best point found."
            )
        # The root comes before the units, because the square may be out of range.
        rnorm = np.sqrt(2 * point.value) * units.target
    return result.x.T, rnorm if b.ndim == 2 else float(rnorm)
