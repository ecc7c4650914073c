"""Convex quadratic programs, by any solver, with a full report."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from sknnqp._core.constrained import dense_call, interior_point
from sknnqp._core.constrained.small_band import solve_band
from sknnqp._core.naming import public
from sknnqp._core.result import Result, Status
from sknnqp._core.runtime.threads import own_threads
from sknnqp._core.solve import resume
from sknnqp._core.solvers import Request, request
from sknnqp._inputs.arrays import as_vector
from sknnqp._inputs.box import as_bounds
from sknnqp._inputs.constraints import as_constraints
from sknnqp._inputs.hessian import as_hessian
from sknnqp._inputs.quadratic import quadratic_problem


@public
def solve_qp(
    Q: Any,
    c: ArrayLike,
    *,
    A_eq: Any = None,
    b_eq: ArrayLike | None = None,
    A_ub: Any = None,
    b_ub: ArrayLike | None = None,
    bounds: Any = (0, None),
    solver: str = "auto",
    x0: ArrayLike | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    options: Mapping[str, Any] | None = None,
) -> Result:
    """Minimise ``x'Qx / 2 + c'x`` subject to ``A_eq x = b_eq``, ``A_ub x <= b_ub`` and bounds.

    Parameters
    ----------
    Q : {array-like, sparse matrix} of shape (n, n)
        The Hessian: symmetric and positive semidefinite. It may be singular, or zero.
    c : array-like of shape (n,)
        The linear term.
    A_eq : {array-like, sparse matrix} of shape (n_eq, n), optional
        The equalities' rows. They may be redundant.
    b_eq : array-like of shape (n_eq,), optional
        Their right-hand sides.
    A_ub : {array-like, sparse matrix} of shape (n_ub, n), optional
        The inequalities' rows.
    b_ub : array-like of shape (n_ub,), optional
        Their upper limits; infinity switches a row off.
    bounds : (lower, upper) or list of pairs, default=(0, None)
        Each side is None, a number, or one number for each variable. Infinite, negative and
        equal bounds are allowed. A list has one pair for each variable, as in
        `scipy.optimize.linprog`. With two variables such a list is ambiguous: it is read as
        ``[lower, upper]`` with a warning, unless that is impossible or fixes both.
    solver : str, default="auto"
        ``"auto"``, ``"active-set"``, ``"decomposition"`` or ``"interior-point"``. With bounds
        only, also ``"cd"``, ``"pqn"``, ``"nmcg"``, ``"sha"``, ``"xiao-chen"``, ``"brand-chen"``
        and ``"isra"``.
    x0 : array-like of shape (n,), optional
        A warm start, which need not be feasible. ``"interior-point"`` makes no use of it.
    tol : float, optional
        The largest KKT residual that counts as optimal. It has no units. The default is 1e-8,
        and looser for the multiplicative solvers.
    max_iter : int, optional
        The most iterations. The default depends on the solver and on the problem's size.
    options : dict, optional
        The solver's own settings, such as ``{"working_set_size": 160}`` for ``"decomposition"``.

    Returns
    -------
    Result
        Its ``x`` satisfies the bounds exactly, whatever the status. Its ``eq_multipliers`` and
        ``ub_multipliers`` are None where no such constraints were given.

    Raises
    ------
    ValueError
        If Q is asymmetric or clearly indefinite. A problem without a solution raises nothing: its
        status is ``infeasible`` or ``unbounded``.

    See Also
    --------
    solve_nnls : Least squares with bounds, without forming ``A'A``.
    ConstrainedLeastSquares : Regression under the same constraints.

    Notes
    -----
    At the optimum ``ub_multipliers >= 0``, and::

        Q x + c + A_eq' eq_multipliers + A_ub' ub_multipliers

    is zero where x is between its bounds, nonnegative at a lower bound and nonpositive at an
    upper one. Raising a right-hand side by t lowers the objective by t times its multiplier.

    Examples
    --------
    >>> from sknnqp import solve_qp
    >>> result = solve_qp([[1, 0], [0, 1]], [-1, -1.5], A_eq=[[1, 1]], b_eq=[1])
    >>> result.x.round(6), result.eq_multipliers.round(6), result.success
    (array([0.25, 0.75]), array([0.75]), True)
    """
    asked = request(solver, options, tol, max_iter)
    rows = A_eq, b_eq, A_ub, b_ub
    result = None
    is_square_array = type(Q) is np.ndarray and Q.ndim == 2 and len(Q) == Q.shape[1]
    if is_square_array and solver in dense_call.SOLVERS:
        bounds = as_bounds(bounds, len(Q))
        result = dense_call.solve_arrays(Q, c, rows, bounds, x0, asked.tol, asked.max_iter)
    if result is None or result.status is Status.stalled:
        result = _solve_in_general(as_hessian("Q", Q), c, rows, bounds, x0, asked, result)
    # No one has seen the result yet, and a copy would be a third of a small solve.
    if A_eq is None:
        vars(result)["eq_multipliers"] = None
    if A_ub is None:
        vars(result)["ub_multipliers"] = None
    return result


def _solve_in_general(
    Q: Any,
    c: Any,
    rows: tuple[Any, ...],
    bounds: Any,
    x0: Any,
    asked: Request,
    begun: Result | None,
) -> Result:
    n = Q.shape[0]
    if n == 0:
        raise ValueError("Q must have at least one row, but its shape is (0, 0).")
    c = as_vector("c", c, n)
    lower, upper = as_bounds(bounds, n)
    constraints = as_constraints(n, *rows)
    start = None if x0 is None else as_vector("x0", x0, n)
    arguments = Q, c, (lower, upper), constraints, start, asked.tol, asked.max_iter
    if asked.name == "auto" and sp.issparse(Q):
        begun = solve_band(*arguments)
        if begun is not None and begun.status is Status.stalled:
            # "auto" would begin with the pivoting that has just failed.
            asked = request(interior_point.NAME, None, asked.tol, asked.max_iter)
    if begun is None and asked.name in dense_call.SOLVERS:
        begun = dense_call.solve_checked(*arguments)
    if begun is not None and begun.status is not Status.stalled:
        return begun
    with own_threads():
        problem = quadratic_problem(Q, c, lower, upper, constraints)
        return resume(problem, asked, begun, start, constraints=constraints)
