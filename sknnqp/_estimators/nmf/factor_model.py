"""What the factorisers share: the fit at one rank, and the use of its components."""

import inspect
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from sknnqp._core.naming import Array
from sknnqp._core.nmf.blocks import Rows
from sknnqp._core.nmf.factors import Factors
from sknnqp._core.nmf.fit import Start, Watcher
from sknnqp._core.nmf.prior import Prior
from sknnqp._core.nmf.restarts import best_of
from sknnqp._core.nmf.settings import Iterate
from sknnqp._core.runtime.threads import own_threads
from sknnqp._core.step import Progress
from sknnqp._estimators.base import Estimator
from sknnqp._estimators.callbacks import Reporter, reporting
from sknnqp._estimators.nmf.fit_warnings import warn_of_outcome
from sknnqp._estimators.nmf.given_factors import check_width, checked_components
from sknnqp._estimators.nmf.inputs import as_rows, check_zeros
from sknnqp._estimators.nmf.nmf_parameters import (
    check_parameters,
    has_squared_loss,
    make_settings,
    seed_of,
)
from sknnqp._estimators.nmf.transformation import Transformation
from sknnqp._inputs.arrays import check_sparse_structure, refuse_masked


class FactorModel(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Estimator):
    """A subclass has all the parameters of `NMF`, as parameters or as constants."""

    init: str | None
    fixed_components: Any
    missing: str
    shrinkage: str | None
    n_init: int
    n_jobs: int | None
    warm_start: bool
    verbose: int
    components_: Array
    n_components_: int
    # A model whose components were assigned, and not fitted, has neither.
    _feature_weights: Array | None = None
    _prior: dict[str, Array] | None = None

    def _fit_by_fit_transform(self, X: Any, **arguments: Any) -> Self:
        """Pass on only what was given, since a subclass's `fit_transform` may take no more."""
        given = {name: value for name, value in arguments.items() if value is not None}
        if _is_in_fit_transform(self):
            # A subclass's fit_transform has called fit, and to call it back would never end.
            ours = next(kind for kind in type(self).__mro__ if kind.__module__ == "sknnqp")
            vars(ours)["fit_transform"](self, X, **given)
        else:
            self.fit_transform(X, **given)
        return self

    def transform(self, X: Any) -> Any:
        """Return the W that best explains X with the fitted components.

        With ``solver="nmcg"`` each row is solved to convergence by itself. For a `beta_loss`
        outside [1, 2] its minimum is local. `shrinkage` applies to rows with missing entries.
        Weights that `fit` was given for the features apply here too.

        Parameters
        ----------
        X : {array-like, sparse matrix, Dask array} of shape (n_samples, n_features)
            Nonnegative data.

        Returns
        -------
        array of shape (n_samples, n_components_)
            W, in X's precision; a lazy Dask array for a Dask array.
        """
        with own_threads(self.n_jobs):
            rows, transformation = self._for_new_rows(X)
            return rows.apply(transformation.find_W, transformation.Ht.shape[1])

    def inverse_transform(self, X: Any) -> Any:
        """Return ``X @ components_``: the data as the model has it, missing entries included.

        Parameters
        ----------
        X : {array-like, sparse matrix, Dask array} of shape (n_samples, n_components_)
            W, as `transform` returns it.

        Returns
        -------
        array of shape (n_samples, n_features)
            The reconstruction.
        """
        check_is_fitted(self)
        components = checked_components(self)
        refuse_masked("X", X)
        if sp.issparse(X):
            check_sparse_structure("X", X)
        X = X if hasattr(X, "__matmul__") else np.asarray(X)
        if X.shape[-1:] != (len(components),):
            raise ValueError(
                f"X has shape {X.shape}, but needs one column for each of the "
                f"{len(components)} components."
            )
        return X @ components

    def score(self, X: Any, y: None = None) -> float:
        """Return minus the loss for each observed entry of X, without the penalties.

        More components nearly always score higher, on new rows too: `NMFCV` chooses a rank.

        Parameters
        ----------
        X : {array-like, sparse matrix, Dask array} of shape (n_samples, n_features)
            Nonnegative data.
        y : None
            Ignored.

        Returns
        -------
        float
            For the default loss, minus half the mean squared residual.
        """
        with own_threads(self.n_jobs):
            rows, transformation = self._for_new_rows(X)
            loss, weight = rows.ask(transformation.find_loss_and_weight, None)
        return -loss / weight if weight else 0.0

    def _for_new_rows(self, X: Any) -> tuple[Rows, Transformation]:
        check_is_fitted(self)
        check_parameters(self)
        components = checked_components(self)
        rows = as_rows(self, X, reset=False)
        n_features, weights = rows.shape[1], self._feature_weights
        check_width(components, rows)
        if weights is not None and weights.size not in (1, n_features):
            raise ValueError(
                f"X has {n_features} features, but the model has weights for {weights.size}."
            )
        settings = make_settings(self, rows)
        if settings.shrinkage and self._prior is not None:
            settings = replace(settings, prior=Prior.from_arrays(self._prior, components.T))
        is_assigned = not hasattr(self, "n_features_in_")
        return rows, Transformation(
            components.T,
            settings,
            weights,
            self.missing,
            self._takes_negative_entries(components_are_known=is_assigned or self.warm_start),
            seed_of(self),
        )

    def _takes_negative_entries(self, *, components_are_known: bool) -> bool:
        """The squared loss allows them, but the starts that are made from X do not."""
        is_given = self.init == "custom" or self.fixed_components is not None
        return has_squared_loss(self) and (components_are_known or is_given)

    def _reporting(
        self, X: Any, y: Any, max_reports: int | None = None
    ) -> AbstractContextManager[Reporter | None]:
        # scikit-learn's ScoringMonitor scores nothing without a target, and X is the target here.
        target = X if y is None else y
        return reporting(
            self,
            X=X,
            y=target,
            max_reports=max_reports,
            verbose=self.verbose,
            snapshot=self._snapshot,
        )

    def _watcher(self, reporter: Reporter | None) -> Watcher | None:
        if reporter is None:
            return None

        def watch(report: Iterate) -> bool:
            self.components_, self.n_components_ = report.Ht.T, report.Ht.shape[1]
            return reporter(Progress(report.n_iter, report.value, report.residual))

        return watch

    def _snapshot(self) -> dict[str, Any] | None:
        return {"components_": self.components_.copy()} if hasattr(self, "components_") else None

    def _begin_fit(self, rows: Rows, weights: Any) -> None:
        """Drop the last fit's model, and keep the weights that apply to new rows too."""
        if hasattr(self, "components_"):
            del self.components_
        by_feature = weights is not None and weights.shape[0] == 1 < rows.shape[0]
        self._feature_weights = weights.copy() if by_feature else None
        self._prior = None

    def _fit_rank(self, rows: Rows, begin: Start, reporter: Reporter | None) -> Factors:
        """Fit at one rank and store the result."""
        settings = make_settings(self, rows, begin.n_fixed)
        check_zeros(rows, settings)
        n_init = 1 if begin.is_warm else self.n_init
        found = best_of(n_init, rows, begin, settings, self.n_jobs, self._watcher(reporter))
        self._store(found)
        warn_of_outcome(found, settings)
        return found

    def _store(self, found: Factors) -> None:
        self.components_ = np.ascontiguousarray(found.Ht.T)
        self.n_components_ = len(self.components_)
        self.reconstruction_err_ = np.float64(found.error)
        self.n_iter_ = found.n_iter
        self.converged_ = found.converged
        self.loss_curve_ = found.objectives
        self._prior = None if found.prior is None else found.prior.as_arrays(found.Ht)

    def _migrate(self, version: int) -> None:
        if version < 2:
            self.shrinkage = None
            if hasattr(self, "reconstruction_err_"):
                self.reconstruction_err_ = np.float64(self.reconstruction_err_)
                self._prior = None

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "components_")

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = True
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self.missing == "ignore"
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _is_in_fit_transform(model: FactorModel) -> bool:
    """Tell whether a subclass's `fit_transform` of this model is among the callers."""
    frame = None if type(model).__module__ == "sknnqp" else inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name == "fit_transform" and frame.f_locals.get("self") is model:
            return True
        frame = frame.f_back
    return False
