"""Least squares with bounds, by any solver, with a full report."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from sknnqp._core.bounded import direct
from sknnqp._core.driver import conclude
from sknnqp._core.kkt.verdict import of_point
from sknnqp._core.naming import ACTIVE_SET, Array, public
from sknnqp._core.result import Result
from sknnqp._core.runtime.threads import own_threads
from sknnqp._core.solve import resume
from sknnqp._core.solvers import FOR_BOUNDS, request
from sknnqp._inputs.arrays import as_floats, require_finite
from sknnqp._inputs.box import as_bounds
from sknnqp._inputs.least_squares import (
    as_system,
    dense_if_small,
    least_squares_problem,
    sparse_if_large,
)


@public
def solve_nnls(
    A: Any,
    b: ArrayLike,
    *,
    bounds: Any = (0, None),
    solver: str = "auto",
    x0: ArrayLike | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    options: Mapping[str, Any] | None = None,
) -> Result:
    """Minimise ``|A x - b|^2 / 2`` within bounds, by default over ``x >= 0``.

    Parameters
    ----------
    A : {array-like, sparse matrix, LinearOperator} of shape (m, n)
        The design. An operator needs ``matvec`` and ``rmatvec``.
    b : array-like of shape (m,) or (m, n_targets)
        The target, or one in each column.
    bounds : (lower, upper) or list of pairs, default=(0, None)
        Each side is None, a number, or one number for each variable. Infinite, negative and
        equal bounds are allowed. A list has one pair for each variable, as in
        `scipy.optimize.linprog`. With two variables such a list is ambiguous: it is read as
        ``[lower, upper]`` with a warning, unless that is impossible or fixes both.
    solver : str, default="auto"
        One of ``"auto"``, ``"active-set"``, ``"cd"``, ``"pqn"``, ``"nmcg"``, ``"sha"``,
        ``"xiao-chen"``, ``"brand-chen"`` and ``"isra"``.
    x0 : array-like of shape (n,) or (n, n_targets), optional
        A warm start. It is moved into the bounds first.
    tol : float, optional
        The largest KKT residual that counts as optimal. It has no units. The default is 1e-8,
        and looser for the multiplicative solvers.
    max_iter : int, optional
        The most iterations for each target. The default depends on the solver and on n.
    options : dict, optional
        The solver's own settings, under the names of its estimator's parameters.

    Returns
    -------
    Result
        Its ``x`` has shape (n,) or (n, n_targets). Unless its status is ``optimal``, it holds the
        best feasible point found.

    See Also
    --------
    nnls : The same problem with SciPy's interface.
    NonnegativeLeastSquares : The estimator, with an intercept, weights and penalties.

    Examples
    --------
    >>> from sknnqp import solve_nnls
    >>> result = solve_nnls([[1, 0], [1, 0], [0, 1]], [2, 1, 3], bounds=(0, 2))
    >>> result.x.round(6), result.success
    (array([1.5, 2. ]), True)
    """
    asked = request(solver, options, tol, max_iter, FOR_BOUNDS)
    if not direct.takes(A, b):
        A, b = as_system(A, b)
        b = b.ravel() if b.ndim == 1 else b
        A = dense_if_small(A, b) if solver in direct.SOLVERS else A
    A = sparse_if_large(A) if solver == "auto" else A
    assert isinstance(b, np.ndarray)
    n = A.shape[1]
    lower, upper = as_bounds(bounds, n)
    start = None if x0 is None else _as_start(x0, n, b)
    if n == 0 or b.size == 0:
        require_finite("b", b)
        if not isinstance(A, LinearOperator):
            require_finite("A", A.data if sp.issparse(A) else A)
        x = np.clip(np.zeros((*b.shape[1:], n)), lower, upper).T
        # With no variable or no row, there is no slope.
        verdict = of_point(float(np.sum(b * b)) / 2, 0.0, 0.0)
        return conclude(x, verdict, 0, ACTIVE_SET if solver == "auto" else solver)
    begun = None
    if direct.suits(A, b, solver):
        begun = direct.solve_dense(A, b, lower, upper, asked.tol, asked.max_iter, x0=start)
        if begun is not None and begun.success:
            return begun if b.ndim == 1 else replace(begun, x=begun.x.T)
    with own_threads():
        result = resume(least_squares_problem(A, b, lower, upper), asked, begun, start)
    return replace(result, x=result.x.T)


def _as_start(x0: ArrayLike, n: int, b: Array) -> Array:
    start = as_floats("x0", x0)
    shape = (n, *b.shape[1:])
    if start.shape not in ((n,), shape):
        raise ValueError(f"x0 must have shape {shape}, but its shape is {start.shape}.")
    return np.ascontiguousarray(start.T)
