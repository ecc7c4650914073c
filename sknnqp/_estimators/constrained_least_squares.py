"""Linear regression with linear constraints on the coefficients."""

from typing import Any

import numpy as np

from sknnqp._core.constrained import decomposition
from sknnqp._core.naming import Array, public
from sknnqp._core.parameters import check_real
from sknnqp._core.program import Constraints
from sknnqp._core.result import Result, Status
from sknnqp._core.solve import resume
from sknnqp._core.solvers import Request, request
from sknnqp._core.step import Observer
from sknnqp._estimators.linear_base import Regressor
from sknnqp._estimators.regression import Regression
from sknnqp._inputs.constraints import as_constraints


@public
class ConstrainedLeastSquares(Regressor):
    """Linear regression with linear equalities, inequalities and bounds on the coefficients.

    Minimises, over ``w`` and a free intercept ``c``::

        |y - X w - c|^2 / (2 n_samples)
        + alpha * l1_ratio * |w|_1 + alpha * (1 - l1_ratio) * |w|^2 / 2

    subject to ``sum(w) = sum_to``, ``A_eq w = b_eq``, ``A_ub w <= b_ub`` and the bounds. Every
    target has the same constraints. If no ``w`` satisfies them, `fit` raises a ValueError.

    Parameters
    ----------
    sum_to : float, optional
        What the coefficients must add up to. With the default bounds, 1 puts them on the simplex.
    A_eq : {array-like, sparse matrix} of shape (n_eq, n_features), optional
        The equalities' rows. They may be redundant.
    b_eq : array-like of shape (n_eq,), optional
        Their right-hand sides.
    A_ub : {array-like, sparse matrix} of shape (n_ub, n_features), optional
        The inequalities' rows.
    b_ub : array-like of shape (n_ub,), optional
        Their upper limits.
    bounds : (lower, upper) or list of pairs, default=(0, None)
        Each side is None, a number, or one number for each feature. A list has one pair for
        each feature; see `solve_nnls`.
    fit_intercept : bool, default=True
        Whether to fit ``c``. Unmixing and stacking usually want False.
    alpha : float, default=0.0
        The strength of the penalty, scaled as in `sklearn.linear_model.ElasticNet`.
    l1_ratio : float, default=0.0
        The share of the penalty that is L1.
    solver : str, default="auto"
        ``"auto"``, ``"active-set"``, ``"decomposition"`` or ``"interior-point"``; see `solve_qp`.
    working_set_size : int, optional
        The variables in each subproblem of ``"decomposition"``, and ignored by the other solvers.
        It must exceed the number of constraints. The default starts at 160, or four for each
        constraint, and doubles up to 1,280 while progress is slow.
    tol : float, optional
        The largest KKT residual that counts as converged. It has no units. The default is 1e-8.
    max_iter : int, optional
        The most iterations for each target. The default depends on the solver and the data.
    warm_start : bool, default=False
        Whether to start from the last fit's coefficients.
    verbose : int, default=0
        1 prints progress about once a second, and 2 prints every report.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
        The coefficients. They satisfy the bounds exactly.
    intercept_ : float or ndarray of shape (n_targets,)
        The intercept; zero without `fit_intercept`.
    n_iter_ : int
        The iterations; with many targets, the most that one took.
    converged_ : bool
        Whether the KKT check passed. If not, `fit` warned.
    kkt_residual_ : float
        The distance from optimality; with many targets, the largest.
    loss_curve_ : ndarray
        The objective at each of the solver's reports, summed over the targets.
    n_features_in_ : int
        The number of features seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Their names, if X had names that are all strings.

    See Also
    --------
    solve_qp : The same solvers as a function, with the multipliers.
    NonnegativeLeastSquares : Bounds only.

    Examples
    --------
    >>> from sknnqp import ConstrainedLeastSquares
    >>> X = [[1, 0, 0], [0, 1, 0], [0, 0, 1]]
    >>> model = ConstrainedLeastSquares(sum_to=1, fit_intercept=False).fit(X, [0.9, 0.5, -0.2])
    >>> model.coef_.round(6)
    array([0.7, 0.3, 0. ])
    """

    def __init__(
        self,
        *,
        sum_to: float | None = None,
        A_eq: Any = None,
        b_eq: Any = None,
        A_ub: Any = None,
        b_ub: Any = None,
        bounds: Any = (0, None),
        fit_intercept: bool = True,
        alpha: float = 0.0,
        l1_ratio: float = 0.0,
        solver: str = "auto",
        working_set_size: int | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
        warm_start: bool = False,
        verbose: int = 0,
    ) -> None:
        self.sum_to = sum_to
        self.A_eq = A_eq
        self.b_eq = b_eq
        self.A_ub = A_ub
        self.b_ub = b_ub
        self.bounds = bounds
        self.fit_intercept = fit_intercept
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.solver = solver
        self.working_set_size = working_set_size
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start
        self.verbose = verbose

    def _request(self) -> Request:
        check_real("sum_to", self.sum_to, also=[None])
        options = vars(decomposition.DecompositionSettings(self.working_set_size))
        decomposes = isinstance(self.solver, str) and self.solver == decomposition.NAME
        return request(self.solver, options if decomposes else None, self.tol, self.max_iter)

    def _solve(
        self, regression: Regression, asked: Request, x0: Array | None, observer: Observer | None
    ) -> Result:
        constraints = self._constraints(regression)
        begun = regression.solve_constrained(constraints, asked, x0)
        if begun is not None and begun.success:
            return self._reported(begun, observer)
        result = resume(regression.problem(constraints), asked, begun, x0, observer, constraints)
        if result.status is Status.infeasible:
            given = [name for name in ("sum_to", "A_eq", "A_ub") if getattr(self, name) is not None]
            raise ValueError(
                f"The constraints are infeasible: no coefficients satisfy {', '.join(given)} "
                "and bounds at once. Note that bounds defaults to (0, None)."
            )
        return result

    def _constraints(self, regression: Regression) -> Constraints:
        n = regression.shape[-1]
        given = as_constraints(n, self.A_eq, self.b_eq, self.A_ub, self.b_ub, self.sum_to)
        if not len(regression.split):
            return given
        rows = given.rows[:, np.append(np.arange(n), regression.split)]
        rows = np.ascontiguousarray(rows) if given.is_dense else rows.sorted_indices()
        return Constraints(rows, given.rhs, given.n_eq)
