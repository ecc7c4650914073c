"""NMF that keeps what recurs in many fits."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from sklearn.exceptions import ConvergenceWarning

from sknnqp._core.naming import Array, public
from sknnqp._core.nmf.blocks import Block, LocalRows, Rows
from sknnqp._core.nmf.consensus import consensus_of, in_order_of
from sknnqp._core.nmf.factors import Factors
from sknnqp._core.nmf.fit import Start, Watcher, factorize
from sknnqp._core.nmf.resampling import resampled
from sknnqp._core.nmf.restarts import best_of, draw_seeds, in_parallel, jobs_for
from sknnqp._core.nmf.settings import FitSettings
from sknnqp._core.parameters import check_flag, check_integer
from sknnqp._core.runtime.memory import require_memory
from sknnqp._core.runtime.threads import own_threads
from sknnqp._core.step import Progress
from sknnqp._estimators.base import fitting
from sknnqp._estimators.callbacks import Reporter
from sknnqp._estimators.nmf.factor_model import FactorModel
from sknnqp._estimators.nmf.fit_warnings import (
    warn_of_components,
    warn_of_floors,
    warn_unless_converged,
)
from sknnqp._estimators.nmf.given_factors import fresh_start, warm_components
from sknnqp._estimators.nmf.inputs import check_zeros, training_rows, weighted_rows
from sknnqp._estimators.nmf.nmf_parameters import check_parameters, make_settings, require_nmcg
from sknnqp._inputs.warning import warn

# Large floats are whole whatever they measure, and a row's total must fit an integer.
_LARGEST_COUNT = 2**40


@public
class ConsensusNMF(FactorModel):
    """Nonnegative matrix factorisation that keeps what recurs in many fits, and says how well.

    Each run is a fit of `NMF` from a random start. Its components are matched one to one to the
    consensus by cosine, until the matching settles. The consensus is their median.

    Parameters
    ----------
    n_components : int, "auto" or None, default="auto"
        The rank, as in `NMF`.
    n_runs : int, default=30
        The number of fits, at least 2.
    resample : bool, default=False
        Whether each run fits a bootstrap replicate, in which each row of X is drawn anew from a
        multinomial with its own total. X must then hold counts.
    n_jobs : int, optional
        How many runs go at once through joblib, and the most threads to use. It changes no result.
    init : {"random", "nndsvd", "nndsvda", "nndsvdar"}, optional
        The start of each run; by default ``"random"``. ``"nndsvd"`` and ``"nndsvda"`` need
        `resample`, or all the runs would be alike.
    random_state : int, RandomState or None, default=None
        Seeds the starts and the replicates.
    verbose : int, default=0
        1 prints progress about once a second, and 2 after every run. For it and for callbacks,
        a run counts as one iteration.
    warm_start : bool, default=False
        Whether the components keep the order of the last fit's. The runs still start at random.
    solver, beta_loss, tol, max_iter, alpha_W, alpha_H, l1_ratio, shuffle, omega, memory
        As in `NMF`, for each run.
    extrapolate, stopping, n_init, fixed_components, missing, shrinkage
        Likewise.

    Attributes
    ----------
    components_ : ndarray of shape (n_components_, n_features)
        The medians of the matched components, each of unit length; with a penalty, of its median
        length in the runs.
    stability_ : ndarray of shape (n_components_,)
        Each component's mean silhouette by cosine distance, from -1 to 1. Near 1, every run found
        it; near 0 or below, its matches are no more like each other than like another component.
    n_components_ : int
        The rank.
    reconstruction_err_ : float
        The root of twice the loss on X, with W solved for `components_`.
    n_iter_ : int
        The iterations of the longest run.
    converged_ : bool
        Whether all `n_runs` were made, and they and the solve of W met their stopping rules.
    loss_curve_ : ndarray
        That of the run with the lowest objective.
    n_features_in_ : int
        The number of features seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Their names, if X had names that are all strings.

    See Also
    --------
    NMF : One fit, or the best of several.
    NMFCV : Chooses the rank on held-out entries.

    References
    ----------
    Kotliar et al., "Identifying gene expression programs of cell-type identity and cellular
    activity with single-cell RNA-Seq".

    Islam et al., "Uncovering novel mutational signatures by de novo extraction with
    SigProfilerExtractor".

    Examples
    --------
    >>> import numpy as np
    >>> from sknnqp import ConsensusNMF
    >>> rng = np.random.default_rng(0)
    >>> X = rng.poisson(50 * rng.random((80, 3)) ** 3 @ rng.random((3, 40)) ** 3)
    >>> model = ConsensusNMF(3, n_runs=10, resample=True, random_state=0).fit(X)
    >>> model.stability_.round(1)
    array([1., 1., 1.])
    """

    def __init__(
        self,
        n_components: int | str | None = "auto",
        *,
        n_runs: int = 30,
        resample: bool = False,
        n_jobs: int | None = None,
        init: str | None = None,
        solver: str = "nmcg",
        beta_loss: float | str = "frobenius",
        tol: float = 1e-4,
        max_iter: int = 200,
        random_state: Any = None,
        alpha_W: float = 0.0,
        alpha_H: float | str = "same",
        l1_ratio: float = 0.0,
        verbose: int = 0,
        shuffle: bool = False,
        omega: float | str = "adaptive",
        memory: int = 5,
        extrapolate: bool = True,
        stopping: str = "auto",
        n_init: int = 1,
        warm_start: bool = False,
        fixed_components: Any = None,
        missing: str = "raise",
        shrinkage: str | None = "auto",
    ) -> None:
        self.n_components = n_components
        self.n_runs = n_runs
        self.resample = resample
        self.n_jobs = n_jobs
        self.init = init
        self.solver = solver
        self.beta_loss = beta_loss
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state
        self.alpha_W = alpha_W
        self.alpha_H = alpha_H
        self.l1_ratio = l1_ratio
        self.verbose = verbose
        self.shuffle = shuffle
        self.omega = omega
        self.memory = memory
        self.extrapolate = extrapolate
        self.stopping = stopping
        self.n_init = n_init
        self.warm_start = warm_start
        self.fixed_components = fixed_components
        self.missing = missing
        self.shrinkage = shrinkage

    def fit(self, X: Any, y: None = None, weights: Any = None) -> Self:
        """Make the runs, and learn their consensus.

        Parameters
        ----------
        X : {array-like, sparse matrix, Dask array} of shape (n_samples, n_features)
            Nonnegative data.
        y : None
            Ignored.
        weights : array-like or sparse matrix, optional
            As in `NMF.fit`.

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
        array of shape (n_samples, n_components_)
            W, solved for `components_`, in X's precision.
        """
        self._check_parameters(weights)
        allow_negative = self._takes_negative_entries(components_are_known=False)
        with own_threads(self.n_jobs):
            bare, weights = training_rows(self, X, weights, allow_negative=allow_negative)
            rows = weighted_rows(bare, weights)
            begin = fresh_start(self, rows, self.n_components, self.init or "random")
            settings = make_settings(self, rows, begin.n_fixed)
            check_zeros(rows, settings)
            if self.resample:
                counts = _checked_counts(bare.whole("resample=True").X, settings)
                job = partial(_run_on_replicate, counts, weights, settings, self.n_init)
            else:
                job = partial(_run, rows, settings, self.n_init)
            size = self.n_runs * begin.k * rows.shape[1] * rows.dtype.itemsize
            require_memory(2 * size, f"Keeping {self.n_runs} runs", "Lower n_runs.")
            earlier = warm_components(self, begin.k, rows.shape[1])
            starts = [replace(begin, seed=seed) for seed in draw_seeds(begin.seed, self.n_runs)]

            self._begin_fit(rows, weights)
            with self._reporting(X, y, max_reports=self.n_runs) as reporter:
                results = in_parallel(job, starts, jobs_for(rows, self.n_jobs))
                runs = self._collect(results, reporter)
                found = self._fit_consensus(rows, begin, settings, runs, earlier)
            if reporter is None or not reporter.stopped:
                _warn_of_unfinished(runs, settings)
            warn_of_floors(found.floors_spoil)
            warn_of_components(found, settings)
            return rows.join(found.W, begin.k)

    def _check_parameters(self, weights: Any) -> None:
        check_integer("n_components", self.n_components, 1, also=["auto", None])
        check_integer("n_runs", self.n_runs, 2)
        check_flag("resample", self.resample)
        check_parameters(self)
        if weights is not None:
            require_nmcg(self, "weights")
        if self.init == "custom" or (self.init in ("nndsvd", "nndsvda") and not self.resample):
            raise ValueError(
                f"init={self.init!r} would give all runs of ConsensusNMF the same start. Use "
                "init='random'."
            )

    def _collect(self, results: Iterator[Factors], reporter: Reporter | None) -> list[Factors]:
        """Return the runs, up to the one at which a callback asks to stop."""
        runs = []
        for run in results:
            runs.append(run)
            self.components_ = run.Ht.T
            if reporter and reporter(Progress(len(runs), run.objectives[-1], run.residual)):
                break
        return runs

    def _fit_consensus(
        self,
        rows: Rows,
        begin: Start,
        settings: FitSettings,
        runs: list[Factors],
        earlier: Array | None,
    ) -> Factors:
        best = min(runs, key=lambda run: run.objectives[-1])
        # Rounding decides which of equally good runs is best, and must not decide the order.
        template = runs[0].Ht.T if earlier is None else earlier
        reference = in_order_of(best.Ht.T, template, begin.n_fixed)
        consensus = consensus_of([run.Ht.T for run in runs], reference, begin.n_fixed)
        Ht = np.ascontiguousarray(consensus.directions.T)
        # Without a penalty the runs' lengths are accidents of their starts.
        if settings.penalty_W or settings.penalty_H:
            Ht *= consensus.lengths
        Ht[:, : begin.n_fixed] = best.Ht[:, : begin.n_fixed]
        known = replace(begin, fixed=Ht)
        solved = factorize(rows, known, replace(settings, n_fixed=begin.k))
        found = replace(
            solved,
            n_iter=max(run.n_iter for run in runs),
            converged=len(runs) == self.n_runs and all(fit.converged for fit in [*runs, solved]),
            objectives=best.objectives,
        )
        if len(runs) == self.n_runs:
            warn_unless_converged(solved, settings)
        self._store(found)
        self.stability_ = consensus.stability
        return found


def _run(
    rows: Rows, settings: FitSettings, n_init: int, begin: Start, watch: Watcher | None
) -> Factors:
    return best_of(n_init, rows, begin, replace(settings, needs_W=False, confirms=False), 1, watch)


def _run_on_replicate(
    counts: Any,
    weights: Any,
    settings: FitSettings,
    n_init: int,
    begin: Start,
    watch: Watcher | None,
) -> Factors:
    replicate = LocalRows(Block(resampled(counts, begin.seed)))
    return _run(weighted_rows(replicate, weights), settings, n_init, begin, watch)


def _checked_counts(X: Any, settings: FitSettings) -> Any:
    if settings.loss.needs_positive_data:
        raise ValueError("resample=True can draw zeros, which a beta_loss <= 0 does not take.")
    values = X.data if sp.issparse(X) else X
    wrong = values[(values % 1 > 0) | (values < 0) | (values > _LARGEST_COUNT)]
    if wrong.size:
        raise ValueError(
            f"resample=True needs counts, but X holds {wrong[0]}. Pass the raw counts, or set "
            "resample=False."
        )
    return X


def _warn_of_unfinished(runs: list[Factors], settings: FitSettings) -> None:
    unfinished = sum(not run.converged and run.n_iter >= settings.max_iter for run in runs)
    if unfinished and settings.tol > 0:
        warn(
            f"Maximum number of iterations {settings.max_iter} reached in {unfinished} of "
            f"{len(runs)} runs. Increase it to improve convergence.",
            ConvergenceWarning,
        )
