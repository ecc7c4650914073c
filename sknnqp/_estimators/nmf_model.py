"""What `NMF` and `NMFCV` share: the fit at one rank, and the use of its components."""

from typing import Any

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from sknnqp._core.driver import Observer, Progress
from sknnqp._core.naming import Array
from sknnqp._core.nmf.fit import Factors, Start, project
from sknnqp._core.nmf.losses import divergence
from sknnqp._core.nmf.plan import Iterate, Plan
from sknnqp._core.nmf.restarts import best_of
from sknnqp._core.nmf.rows import Block, LocalRows, Rows
from sknnqp._core.threads import own_threads
from sknnqp._estimators.base import Estimator
from sknnqp._estimators.nmf_inputs import checked_block, weighted_rows
from sknnqp._estimators.nmf_parameters import check_parameters, make_plan, warn
from sknnqp._functions.inputs import refuse_masked


class FactorModel(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Estimator):
    """A subclass has all the parameters of `NMF`, as parameters or as constants."""

    missing: str
    n_init: int
    n_jobs: int | None
    random_state: Any
    components_: Array
    n_components_: int

    def transform(self, X: Any) -> Any:
        """Return the W that best explains X with the fitted components.

        With ``solver="nmcg"`` each row is an exact nonnegative least-squares solve of its own.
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
        check_is_fitted(self)
        check_parameters(self)
        with own_threads(self.n_jobs):
            return self._project(checked_block(self, X, self.missing))[1]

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
        refuse_masked("X", X)
        X = X if hasattr(X, "__matmul__") else np.asarray(X)
        if X.shape[-1:] != (self.n_components_,):
            raise ValueError(
                f"X has shape {X.shape}, but needs one column for each of the "
                f"{self.n_components_} components."
            )
        return X @ self.components_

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
        check_is_fitted(self)
        check_parameters(self)
        with own_threads(self.n_jobs):
            loss, weight = self._loss(checked_block(self, X, self.missing))
        return -loss / weight if weight else 0.0

    def _project(self, block: Block) -> tuple[LocalRows, Array, Plan]:
        rows = weighted_rows(block, self._feature_weights)
        plan = make_plan(self, rows)
        W, last = project(rows, self.components_.T, plan, check_random_state(self.random_state))
        if last is not None:
            warn_unless_converged(last, plan)
        return rows, W, plan

    def _loss(self, block: Block) -> tuple[float, float]:
        """Return the block's loss, and its entries' total weight."""
        rows, W, plan = self._project(block)
        Ht = np.ascontiguousarray(self.components_.T, float if plan.beta == 2 else W.dtype)
        return divergence(rows.block, W, Ht, plan.beta), rows.block.total_weight

    def _fit_rank(
        self, rows: Rows, begin: Start, weights: Any, observer: Observer | None
    ) -> Factors:
        """Fit at one rank and store the result."""
        plan = make_plan(self, rows, begin.n_fixed)
        by_feature = weights is not None and weights.shape[0] == 1 < rows.shape[0]
        self._feature_weights = weights.copy() if by_feature else None

        def watch(report: Iterate) -> bool | None:
            self.components_, self.n_components_ = report.Ht.T, begin.k
            return observer and observer(Progress(report.n_iter, report.objective, report.residual))

        n_init = 1 if begin.is_warm else self.n_init
        found = best_of(n_init, rows, begin, plan, self.n_jobs, observer and watch)
        self.components_ = np.ascontiguousarray(found.Ht.T)
        self.n_components_ = begin.k
        self.reconstruction_err_ = found.error
        self.n_iter_ = found.n_iter
        self.converged_ = found.converged
        self.loss_curve_ = found.objectives
        warn_unless_converged(found, plan)
        warn_of_dead_components(found, plan)
        return found

    def _snapshot(self) -> dict[str, Any]:
        return {"components_": self.components_.copy()}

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


def warn_unless_converged(ending: Factors | Iterate, plan: Plan) -> None:
    if not ending.converged and plan.tol > 0 and ending.n_iter >= plan.max_iter:
        reached = f" The stopping rule stands at {ending.residual:.1e}, and tol is {plan.tol:g}."
        warn(
            f"Maximum number of iterations {plan.max_iter} reached. Increase it to improve "
            f"convergence.{reached if np.isfinite(ending.residual) else ''}",
            ConvergenceWarning,
        )


def warn_of_dead_components(found: Factors, plan: Plan) -> None:
    """Report learnt components that add nothing; for "cd" and "mu", only a penalty's wipe-out."""
    dead = plan.n_fixed + np.flatnonzero(found.dead[plan.n_fixed :])
    penalties = {"alpha_W": plan.penalty_W, "alpha_H": plan.penalty_H}
    names = " or ".join(name for name, penalty in penalties.items() if penalty)
    if names and found.dead.all():
        message = f"The penalty has collapsed the factors to zero. Lower {names}."
    elif dead.size and plan.solver == "nmcg":
        message = (
            f"{dead.size} of {len(found.dead)} components are dead: they add nothing to the fit "
            f"(numbers {', '.join(map(str, dead[:10]))}{', ...' * (dead.size > 10)}). "
            f"Lower {names or 'n_components'}."
        )
    else:
        return
    warn(message)
