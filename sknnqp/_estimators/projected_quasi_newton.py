"""Bounded linear regression by the projected quasi-Newton method."""

import dataclasses
from typing import Any

from sknnqp._core.bounded.quasi_newton import QuasiNewtonSettings
from sknnqp._core.naming import public
from sknnqp._core.solvers import Request, request
from sknnqp._estimators.linear_base import Regressor


@public
class ProjectedQuasiNewtonNNLS(Regressor):
    """Nonnegative or bounded regression by Kim, Sra and Dhillon's projected quasi-Newton method.

    The objective is that of `NonnegativeLeastSquares`. Each iteration fixes the coefficients that
    the gradient ``g`` presses against their bounds, and moves the others::

        w <- w + a * (project(w - beta * S g) - w)

    where ``S`` is a BFGS approximation of the inverse Hessian. ``X'X`` is never formed.

    Parameters
    ----------
    line_search : {"armijo", "limited-minimization"}, default="armijo"
        ``"armijo"`` keeps ``a = 1`` and shortens ``beta`` until the objective falls enough.
        ``"limited-minimization"`` takes the best ``a`` in [0, 1], and shortens ``beta`` only
        while that is zero.
    step_size : float, default=1.0
        The first ``beta`` tried. It has no units, because the columns are scaled to length one.
    shrink : float, default=0.5
        The factor, in (0, 1), that shortens ``beta``.
    decrease : float, default=1e-4
        The share, in (0, 0.5), of the predicted fall that ``"armijo"`` demands.
    memory : int or None, default=8
        How many BFGS updates to keep. None keeps the paper's full matrix, of
        ``8 * n_features**2`` bytes, and carries it from one target to the next.
    bounds : (lower, upper) or list of pairs, default=(0, None)
        Each side is None, a number, or one number for each feature. A list has one pair for
        each feature; see `solve_nnls`.
    fit_intercept : bool, default=True
        Whether to fit a free intercept. Sparse X stays sparse.
    alpha, l1_ratio : float, default=0.0
        The penalty and its L1 share, as in `sklearn.linear_model.ElasticNet`.
    tol : float, default=1e-8
        The largest KKT residual that counts as converged. It has no units.
    max_iter : int, optional
        The most iterations for each target; 20,000 by default.
    warm_start : bool, default=False
        Whether to start from the last fit's coefficients.
    n_jobs : int, optional
        The most threads for the products with X. None and -1 use all that threadpoolctl allows.
    verbose : int, default=0
        1 prints progress about once a second, and 2 prints every iteration.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
        The coefficients, exactly within the bounds.
    intercept_ : float or ndarray of shape (n_targets,)
        Zero without `fit_intercept`.
    n_iter_ : int
        The most iterations that a target took.
    converged_ : bool
        False if `fit` warned that the KKT check failed.
    kkt_residual_ : float
        The largest distance from optimality among the targets.
    loss_curve_ : ndarray
        The objective after each iteration, summed over the targets.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Their names, if all are strings.

    References
    ----------
    D. Kim, S. Sra and I. S. Dhillon, "A New Projected Quasi-Newton Approach for the Nonnegative
    Least Squares Problem", Algorithm 1.

    Examples
    --------
    >>> from sknnqp import ProjectedQuasiNewtonNNLS
    >>> model = ProjectedQuasiNewtonNNLS(bounds=(0, 2), fit_intercept=False)
    >>> model.fit([[1, 0, 0], [0, 1, 0], [0, 0, 2]], [3, -1, 1]).coef_.round(6)
    array([2. , 0. , 0.5])
    """

    def __init__(
        self,
        *,
        line_search: str = "armijo",
        step_size: float = 1.0,
        shrink: float = 0.5,
        decrease: float = 1e-4,
        memory: int | None = 8,
        bounds: Any = (0, None),
        fit_intercept: bool = True,
        alpha: float = 0.0,
        l1_ratio: float = 0.0,
        tol: float = 1e-8,
        max_iter: int | None = None,
        warm_start: bool = False,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.line_search = line_search
        self.step_size = step_size
        self.shrink = shrink
        self.decrease = decrease
        self.memory = memory
        self.bounds = bounds
        self.fit_intercept = fit_intercept
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start
        self.n_jobs = n_jobs
        self.verbose = verbose

    def _request(self) -> Request:
        options = {
            field.name: getattr(self, field.name)
            for field in dataclasses.fields(QuasiNewtonSettings)
        }
        return request("pqn", options, self.tol, self.max_iter)
