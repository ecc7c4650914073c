"""The base of the four regressors: data in, one solve, attributes out."""

from abc import ABC, abstractmethod
from typing import Any, Self

from numpy.typing import ArrayLike
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from sknnqp._core.bounded import direct
from sknnqp._core.bounded.multiplicative_split import negative_data
from sknnqp._core.naming import Array
from sknnqp._core.parameters import check_flag, check_n_jobs, check_real, check_verbose
from sknnqp._core.result import Result, Status
from sknnqp._core.runtime.threads import own_threads
from sknnqp._core.solve import resume
from sknnqp._core.solvers import Request
from sknnqp._core.step import Observer, Progress
from sknnqp._dask import reduction
from sknnqp._dask.chunks import is_dask_array, validate_row_chunks
from sknnqp._estimators.base import Estimator, fitting
from sknnqp._estimators.callbacks import is_watched, reporting
from sknnqp._estimators.regression import Regression, SampleRegression, predictions
from sknnqp._inputs.arrays import as_floats
from sknnqp._inputs.box import as_bounds
from sknnqp._inputs.least_squares import dense_if_small, sparse_if_large
from sknnqp._inputs.sample import make_sample
from sknnqp._inputs.validation import (
    validate_coefficients,
    validate_matrix,
    validate_targets,
    validate_weights,
)
from sknnqp._inputs.warning import warn

_WIDEST_UNWATCHED = 1000


class Regressor(MultiOutputMixin, RegressorMixin, Estimator, ABC):
    """Minimises ElasticNet's objective within bounds. A subclass says how, in `_request`.

    The parameters `bounds` and `n_jobs` are honoured where the subclass has them.
    """

    fit_intercept: bool
    alpha: float
    l1_ratio: float
    warm_start: bool
    verbose: int

    @abstractmethod
    def _request(self) -> Request:
        """Check the subclass's own parameters, and return the solver that they ask for."""

    def _advice(self, result: Result) -> str:
        """Say what to change after a solve that did not end optimal."""
        if result.status is Status.max_iter:
            return "Increase max_iter or tol."
        return "The problem is badly conditioned: increase tol, or add a penalty with alpha."

    def _regression(self, X: Any, y: Any, sample_weight: Any, asked: Request) -> Regression:
        """Validate the data, and pose the regression."""
        if is_dask_array(X):
            reduction.refuse_unsupported(self)
            validate_row_chunks(self, X, reset=True)
            bounds = self._bounds(X.shape[1])
            sample = reduction.reduced_sample(self, X, y, sample_weight, self.fit_intercept)
        else:
            X = validate_matrix(self, X, reset=True, finite=False)
            bounds = self._bounds(X.shape[1])
            y = validate_targets(self, y, X.shape[0], finite=False)
            # An intercept takes up any shift of y, and with it the sign.
            if asked.name == "isra" and not self.fit_intercept and y.min() < 0:
                raise negative_data("y")
            weights = validate_weights(sample_weight, X.shape[0])
            X = dense_if_small(X, y) if asked.name in direct.SOLVERS else X
            X = sparse_if_large(X) if asked.name == "auto" else X
            sample = make_sample(X, y, weights, self.fit_intercept)
        return SampleRegression(sample, *bounds, float(self.alpha), float(self.l1_ratio))

    def _solve(
        self, regression: Regression, asked: Request, x0: Array | None, observer: Observer | None
    ) -> Result:
        """Solve as `solve_nnls` does: in one compiled call where that can be."""
        # Such a call reports only at its end, which is too late in a long fit.
        is_brief = observer is None or regression.shape[-1] <= _WIDEST_UNWATCHED
        begun = regression.solve_directly(asked, x0) if is_brief else None
        if begun is None or begun.status is Status.stalled:
            return resume(regression.problem(), asked, begun, x0, observer)
        return self._reported(begun, observer)

    @staticmethod
    def _reported(result: Result, observer: Observer | None) -> Result:
        """Return the result of a compiled call, after making its one report."""
        if observer is not None:
            observer(Progress(result.n_iter, result.fun, result.kkt_residual, result.x.copy))
        return result

    @fitting
    def fit(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the coefficients.

        Parameters
        ----------
        X : {array-like, sparse matrix, Dask array} of shape (n_samples, n_features)
            The design. A Dask array must be chunked by rows.
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            The targets.
        sample_weight : array-like of shape (n_samples,), optional
            Nonnegative weights. Only their ratios matter.

        Returns
        -------
        self
            The fitted estimator.
        """
        check_flag("fit_intercept", self.fit_intercept)
        check_real("alpha", self.alpha, 0)
        check_real("l1_ratio", self.l1_ratio, 0, 1)
        check_flag("warm_start", self.warm_start)
        check_verbose(self.verbose)
        check_n_jobs(n_jobs := getattr(self, "n_jobs", None))
        asked = self._request()

        with own_threads(n_jobs):
            regression = self._regression(X, y, sample_weight, asked)
            start = self._start(regression)
            if self.verbose or is_watched(self):
                result, stopped = self._solve_watched(regression, asked, start, X, y)
            else:
                result, stopped = self._solve(regression, asked, start, None), False
                self._store(regression, result)
        if not self.converged_:
            ending = (
                "was stopped by a callback" if stopped else f"ended with status '{result.status}'"
            )
            warn(
                f"{type(self).__name__} did not converge: solver {result.solver!r} {ending} "
                f"after {result.n_iter} iterations, at a KKT residual of "
                f"{result.kkt_residual:.1e}.{'' if stopped else ' ' + self._advice(result)}",
                ConvergenceWarning,
            )
        return self

    def predict(self, X: Any) -> Any:
        """Return ``X @ coef_.T + intercept_``.

        Parameters
        ----------
        X : {array-like, sparse matrix, Dask array} of shape (n_samples, n_features)
            The samples.

        Returns
        -------
        array of shape (n_samples,) or (n_samples, n_targets)
            The predictions; a lazy Dask array for a Dask array.
        """
        check_is_fitted(self, "coef_")
        if is_dask_array(X):
            validate_row_chunks(self, X, reset=False)
            return reduction.predict(X, predictions, *self._coefficients(X.shape[1]))
        X = validate_matrix(self, X, reset=False)
        return predictions(X, *self._coefficients(X.shape[1]))

    def score(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the coefficient of determination of the predictions, averaged over the targets.

        Parameters
        ----------
        X : {array-like, sparse matrix, Dask array} of shape (n_samples, n_features)
            The samples. A Dask array is scored on its workers.
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            The true targets.
        sample_weight : array-like of shape (n_samples,), optional
            The samples' weights.

        Returns
        -------
        float
            As from `sklearn.metrics.r2_score`: 1 for a perfect fit.
        """
        if is_dask_array(X):
            return reduction.r2_score(self, self.predict(X), y, sample_weight)
        return super().score(X, y, sample_weight)

    def _bounds(self, n_features: int) -> tuple[Array, Array]:
        return as_bounds(getattr(self, "bounds", (0, None)), n_features)

    def _coefficients(self, n_features: int) -> tuple[Array, Any]:
        coef, intercept = validate_coefficients(self, n_features)
        if coef.min() < 0 and ((coef < 0) & (self._bounds(n_features)[0] >= 0)).any():
            raise ValueError(
                f"Negative values in coef_, which this {type(self).__name__} keeps nonnegative."
            )
        return coef, intercept

    def _start(self, regression: Regression) -> Array | None:
        if not (self.warm_start and hasattr(self, "coef_")):
            return None
        coef = as_floats("coef_", self.coef_)
        if coef.shape != regression.shape:
            raise ValueError(
                f"warm_start=True, but coef_ has shape {coef.shape} and this data needs "
                f"{regression.shape}. Set warm_start=False to start afresh."
            )
        return regression.variables(coef)

    def _solve_watched(
        self, regression: Regression, asked: Request, x0: Array | None, X: Any, y: Any
    ) -> tuple[Result, bool]:
        """Solve and store while reporting; also tell whether a callback stopped the solver."""
        latest: Progress

        def snapshot() -> dict[str, Any]:
            assert latest.point is not None
            coef = regression.coefficients(latest.point())
            return {
                "coef_": coef,
                "intercept_": regression.intercept(coef),
                "n_iter_": latest.n_iter,
            }

        def observe(seen: Progress) -> bool:
            nonlocal latest
            assert reporter is not None
            latest = seen
            return reporter(
                Progress(seen.n_iter, seen.loss / regression.total_weight, seen.residual)
            )

        with reporting(self, X=X, y=y, verbose=self.verbose, snapshot=snapshot) as reporter:
            result = self._solve(regression, asked, x0, observe)
            self._store(regression, result)
        return result, reporter is not None and reporter.stopped

    def _store(self, regression: Regression, result: Result) -> None:
        self.coef_: Array = regression.coefficients(result.x)
        self.intercept_ = regression.intercept(self.coef_)
        self.n_iter_ = result.n_iter
        self.converged_ = result.success
        self.kkt_residual_ = result.kkt_residual
        self.loss_curve_ = result.history / regression.total_weight

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags
