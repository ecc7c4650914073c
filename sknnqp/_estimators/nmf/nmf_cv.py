"""NMF at the rank that best predicts held-out entries."""

from collections.abc import Sequence
from math import sqrt
from numbers import Integral
from typing import Any, Self

import numpy as np
from sklearn.utils import check_random_state

from sknnqp._core.naming import public
from sknnqp._core.nmf.blocks import Rows
from sknnqp._core.nmf.fit import Start
from sknnqp._core.nmf.rank import best_start, folds, held_out_errors
from sknnqp._core.parameters import ParameterError, check_integer
from sknnqp._core.runtime.threads import own_threads
from sknnqp._core.step import Progress
from sknnqp._estimators.base import fitting
from sknnqp._estimators.callbacks import Reporter
from sknnqp._estimators.nmf.factor_model import FactorModel
from sknnqp._estimators.nmf.given_factors import make_start
from sknnqp._estimators.nmf.inputs import check_zeros, training_rows, weighted_rows
from sknnqp._estimators.nmf.nmf_parameters import check_parameters, make_settings


@public
class NMFCV(FactorModel):
    """Nonnegative matrix factorisation at a rank chosen by cross-validation over entries.

    Each candidate is fitted `cv` times with a share of the entries hidden, zeros included, and
    judged by how well it predicts them. The best is fitted again on all of X. A sparse X stays
    sparse. The solver is ``"nmcg"``.

    Parameters
    ----------
    n_components : sequence of int, default=(1, 2, 3, 4, 6, 8, 12, 16)
        The ranks to try. One int is the only candidate.
    cv : int, default=5
        The number of folds, at least 3. Each entry is held out in one of them.
    init, tol, max_iter, alpha_W, alpha_H, l1_ratio, omega, memory, extrapolate, stopping
        As in `NMF`, except that `init` cannot be ``"custom"``.
    beta_loss, n_init, fixed_components, missing, shrinkage
        As in `NMF`.
    random_state : int, RandomState or None, default=None
        Seeds the folds and the starts.
    n_jobs : int, optional
        How many fits run at once through joblib, and the most threads to use.
    verbose : int, default=0
        Prints a line for each fold, and then the last fit's progress as in `NMF`.

    Attributes
    ----------
    n_components_ : int
        The lowest rank whose error exceeds the least by no more than chance, or the fits' `tol`,
        can explain.
    cv_errors_ : ndarray of shape (n_candidates,)
        Twice the mean loss on held-out entries, in the order of `n_components`: by default, the
        mean squared error.
    components_, reconstruction_err_, n_iter_, converged_, loss_curve_
        As in `NMF`, from the fit on all of X.
    n_features_in_ : int
        The number of features seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Their names, if X had names that are all strings.

    See Also
    --------
    NMF : The fit at one rank.

    Examples
    --------
    >>> import numpy as np
    >>> from sknnqp import NMFCV
    >>> rng = np.random.default_rng(0)
    >>> X = rng.random((80, 3)) ** 3 @ rng.random((3, 40)) ** 3
    >>> X *= rng.uniform(0.9, 1.1, X.shape)
    >>> NMFCV(n_components=[1, 2, 3, 6], random_state=0).fit(X).n_components_
    3
    """

    # Held-out entries are missing entries, which only this solver can leave out.
    solver = "nmcg"
    shuffle = False
    warm_start = False

    def __init__(
        self,
        n_components: Sequence[int] | int = (1, 2, 3, 4, 6, 8, 12, 16),
        *,
        cv: int = 5,
        init: str | None = None,
        beta_loss: float | str = "frobenius",
        tol: float = 1e-4,
        max_iter: int = 200,
        random_state: Any = None,
        alpha_W: float = 0.0,
        alpha_H: float | str = "same",
        l1_ratio: float = 0.0,
        verbose: int = 0,
        omega: float | str = "adaptive",
        memory: int = 5,
        extrapolate: bool = True,
        stopping: str = "auto",
        n_init: int = 1,
        n_jobs: int | None = None,
        fixed_components: Any = None,
        missing: str = "raise",
        shrinkage: str | None = "auto",
    ) -> None:
        self.n_components = n_components
        self.cv = cv
        self.init = init
        self.beta_loss = beta_loss
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state
        self.alpha_W = alpha_W
        self.alpha_H = alpha_H
        self.l1_ratio = l1_ratio
        self.verbose = verbose
        self.omega = omega
        self.memory = memory
        self.extrapolate = extrapolate
        self.stopping = stopping
        self.n_init = n_init
        self.n_jobs = n_jobs
        self.fixed_components = fixed_components
        self.missing = missing
        self.shrinkage = shrinkage

    def fit(self, X: Any, y: None = None, weights: Any = None) -> Self:
        """Choose the rank, and learn the components.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Nonnegative data.
        y : None
            Ignored.
        weights : array-like or sparse matrix, optional
            As in `NMF.fit`. They weigh the held-out errors too.

        Returns
        -------
        self
            The fitted estimator.
        """
        return self._fit_by_fit_transform(X, y=y, weights=weights)

    @fitting
    def fit_transform(self, X: Any, y: None = None, weights: Any = None) -> Any:
        """Fit, and return W. The parameters are those of `fit`.

        Returns
        -------
        ndarray of shape (n_samples, n_components_)
            W, in X's precision.
        """
        return self._fit(X, y, weights)

    def _candidates(self) -> list[int]:
        given: Any = self.n_components
        ranks = list(given) if np.iterable(given) else [given]
        if not ranks or not all(isinstance(rank, Integral) and int(rank) >= 1 for rank in ranks):
            raise ParameterError(
                "The 'n_components' parameter must be a sequence of ints, each at least 1. Got "
                f"{given!r} instead."
            )
        return [int(rank) for rank in ranks]

    def _fit(self, X: Any, y: Any, weights: Any) -> Any:
        ranks = self._candidates()
        check_integer("cv", self.cv, 3)
        check_parameters(self)
        if self.init == "custom":
            raise ValueError("init='custom' is not supported by NMFCV, which tries many ranks.")
        allow_negative = self._takes_negative_entries(components_are_known=False)
        with own_threads(self.n_jobs):
            bare, weights = training_rows(self, X, weights, allow_negative=allow_negative)
            block, rows = bare.whole("NMFCV"), weighted_rows(bare, weights)
            starts = [make_start(self, rows, rank) for rank in ranks]
            self._begin_fit(rows, weights)
            with self._reporting(X, y) as reporter:
                best = self._cross_validate(block.X, weights, rows, starts, reporter)
                return self._fit_rank(rows, best, reporter).W

    def _cross_validate(
        self, X: Any, weights: Any, rows: Rows, starts: list[Start], reporter: Reporter | None
    ) -> Start:
        """Return the best rank's start. After a callback's stop, the folds so far decide."""
        settings = make_settings(self, rows, starts[0].n_fixed)
        whole = rows.whole("NMFCV")
        check_zeros(rows, settings)
        errors, rng = np.zeros(len(starts)), check_random_state(self.random_state)
        for n_folds, fold in enumerate(folds(rows.shape, self.cv, rng), 1):
            found = held_out_errors(X, weights, fold, starts, settings, self.n_init, self.n_jobs)
            errors = np.hypot(errors, found)
            weight_held_out = (whole.total_weight or 1) * n_folds / self.cv
            with np.errstate(over="ignore", under="ignore"):
                self.cv_errors_ = (errors / sqrt(weight_held_out)) ** 2
            if self.verbose:
                leader = starts[errors.argmin()].k
                print(f"[NMFCV] fold {n_folds} of {self.cv}: rank {leader} leads")
            if reporter is not None and reporter(Progress(n_folds, self.cv_errors_.min(), np.inf)):
                break
        if np.isinf(errors).all():
            raise ValueError(
                "At every rank, some held-out entry is positive where its prediction is zero. "
                f"For beta_loss={self.beta_loss!r} that loss is infinite. Use shrinkage='auto'."
            )
        return best_start(starts, errors, rows, settings)

    def _migrate(self, version: int) -> None:
        super()._migrate(version)
        if version < 2:
            self.beta_loss = "frobenius"
