"""NMF from one batch of rows at a time."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from sknnqp._core.naming import Array, public
from sknnqp._core.nmf.blocks import Block, LocalRows, Rows
from sknnqp._core.nmf.fit import Start
from sknnqp._core.nmf.online.online_mu import floors_spoil, iterate_W
from sknnqp._core.nmf.online.passes import (
    fit_in_batches,
    learn_batch,
    open_stream,
    spans_components,
)
from sknnqp._core.nmf.online.stream import OnlineSettings, Stream
from sknnqp._core.nmf.settings import FitSettings
from sknnqp._core.parameters import check_choice, check_flag, check_integer, check_real
from sknnqp._core.runtime.threads import own_threads
from sknnqp._core.step import Progress
from sknnqp._estimators.base import fitting
from sknnqp._estimators.nmf.factor_model import FactorModel
from sknnqp._estimators.nmf.fit_warnings import (
    warn_of_floors,
    warn_of_one_sided_penalty,
    warn_of_outcome,
)
from sknnqp._estimators.nmf.given_factors import (
    check_width,
    checked_components,
    fresh_start,
    make_start,
)
from sknnqp._estimators.nmf.inputs import as_rows, check_entries, check_zeros
from sknnqp._estimators.nmf.nmf_parameters import check_parameters, has_squared_loss, make_settings
from sknnqp._estimators.nmf.transformation import Transformation


@public
class MiniBatchNMF(FactorModel):
    """Nonnegative matrix factorisation from batches of rows, for streams and for large data.

    A replacement for `sklearn.decomposition.MiniBatchNMF`, with the objective of `NMF`. Each step
    finds W for one batch, adds the batch to running sums in which the past fades, and updates H
    from those sums.

    Parameters
    ----------
    n_components : int, "auto" or None, default="auto"
        The rank. None is the number of features, and so is ``"auto"`` without a custom H.
    init : {"random", "nndsvd", "nndsvda", "nndsvdar", "custom"}, optional
        The start, as in `NMF`. ``"nmcg"`` makes it from a random sample of the rows.
    solver : {"nmcg", "mu"}, default="nmcg"
        ``"nmcg"`` solves each batch's W. For the squared loss it then updates H by non-monotone
        conjugate gradients, and for others by minimising a majoriser. ``"mu"`` follows
        scikit-learn's iterations and stopping rules.
    batch_size : int, default=1024
        The rows in each batch of `fit`. They are taken in order.
    beta_loss : float or {"frobenius", "kullback-leibler", "itakura-saito"}, default="frobenius"
        The beta-divergence to minimise, as in `NMF`.
    tol : float, default=1e-4
        For ``"nmcg"``, the objective has improved once it has fallen by ``tol * |X|^2``, held
        between 20 and 1,000 times `tol` of itself. For ``"mu"``, or with
        ``max_no_improvement=None``, the fit stops once a step changes H by `tol` of its norm.
    max_no_improvement : int or None, default=10
        The fit stops after so many batches in which the objective has not improved.
    max_iter : int, default=200
        The most passes over X.
    alpha_W, alpha_H, l1_ratio
        The penalties, as in `NMF`.
    forget_factor : float in [0, 1], default=0.7
        What the past is multiplied by. ``"mu"`` applies it once in each pass of `fit`, and once
        for each batch of `partial_fit`. ``"nmcg"`` applies it whenever the rows seen have grown
        by a tenth (for other losses than the squared, a twentieth); and at least every quarter
        of a pass, or every ``10 * batch_size`` rows of a stream.
    fresh_restarts : bool, default=False
        Whether `fit` finds a batch's W afresh, as `partial_fit` does, and not from the last pass's.
    fresh_restarts_max_iter : int, default=30
        The most iterations for a fresh W, which `tol` may end sooner. ``"nmcg"`` takes at most
        1,000, and for other losses than the squared, two Newton steps instead.
    transform_max_iter : int, optional
        For ``"mu"``, the most iterations of `transform`; by default `max_iter`.
    random_state : int, RandomState or None, default=None
        Seeds the start.
    verbose : int, default=0
        1 prints progress about once a second, and 2 after every batch.

    Attributes
    ----------
    components_ : ndarray of shape (n_components_, n_features)
        H. It is float32 as long as every batch has been.
    n_components_ : int
        The rank.
    n_steps_ : int
        The batches so far.
    reconstruction_err_ : float
        The root of twice the loss. Only `fit` sets this and the next three.
    n_iter_ : int
        The passes that were begun.
    converged_ : bool
        Whether a stopping rule was met.
    loss_curve_ : ndarray
        For each pass, the sum of its batches' objectives; for the last, the final objective.
    n_features_in_ : int
        The number of features seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Their names, if X had names that are all strings.

    See Also
    --------
    NMF : The fit to all rows at once, which reaches a lower loss.

    References
    ----------
    Mairal, Bach, Ponce and Sapiro, "Online learning for matrix factorization and sparse coding".

    Examples
    --------
    >>> import numpy as np
    >>> from sknnqp import MiniBatchNMF
    >>> rng = np.random.default_rng(0)
    >>> H = np.array([[1.0, 0.0, 2.0, 1.0], [0.0, 3.0, 0.0, 1.0]])
    >>> model = MiniBatchNMF(n_components=2, random_state=0)
    >>> for _ in range(100):
    ...     model = model.partial_fit(rng.random((50, 2)) @ H)
    >>> model.inverse_transform(model.transform([[1, 3, 2, 2]])).round(2)
    array([[1., 3., 2., 2.]])
    """

    shuffle = False
    omega = "adaptive"
    memory = 5
    extrapolate = True
    stopping = "auto"
    n_init = 1
    n_jobs = None
    warm_start = False
    fixed_components = None
    missing = "raise"
    shrinkage = None

    # The fields of the `Stream` but H, and the solver and beta that they were summed for.
    _sums: dict[str, Any] | None = None
    _summed_for: tuple[str, float] | None = None

    def __init__(
        self,
        n_components: int | str | None = "auto",
        *,
        init: str | None = None,
        solver: str = "nmcg",
        batch_size: int = 1024,
        beta_loss: float | str = "frobenius",
        tol: float = 1e-4,
        max_no_improvement: int | None = 10,
        max_iter: int = 200,
        alpha_W: float = 0.0,
        alpha_H: float | str = "same",
        l1_ratio: float = 0.0,
        forget_factor: float = 0.7,
        fresh_restarts: bool = False,
        fresh_restarts_max_iter: int = 30,
        transform_max_iter: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.n_components = n_components
        self.init = init
        self.solver = solver
        self.batch_size = batch_size
        self.beta_loss = beta_loss
        self.tol = tol
        self.max_no_improvement = max_no_improvement
        self.max_iter = max_iter
        self.alpha_W = alpha_W
        self.alpha_H = alpha_H
        self.l1_ratio = l1_ratio
        self.forget_factor = forget_factor
        self.fresh_restarts = fresh_restarts
        self.fresh_restarts_max_iter = fresh_restarts_max_iter
        self.transform_max_iter = transform_max_iter
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: Any, y: None = None, W: Any = None, H: Any = None) -> Self:
        """Learn the components afresh, by passes over X.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Nonnegative data.
        y : None
            Ignored.
        W, H : array-like, optional
            The start for ``init="custom"``, as in `NMF.fit`. They are not changed.

        Returns
        -------
        self
            The fitted estimator.
        """
        return self._fit_by_fit_transform(X, y=y, W=W, H=H)

    @fitting
    def fit_transform(self, X: Any, y: None = None, W: Any = None, H: Any = None) -> Array:
        """Learn the components, and return W. The parameters are those of `fit`.

        Returns
        -------
        ndarray of shape (n_samples, n_components_)
            W, in X's precision.
        """
        online = self._online_settings()
        with own_threads():
            rows, settings = self._checked_batch(X, reset=True)
            begin = make_start(self, rows, self.n_components, W, H)
            self._begin_fit(rows, None)
            with self._reporting(X, y) as reporter:
                found = fit_in_batches(rows.block, begin, settings, online, self._watcher(reporter))
                self._store_stream(found.stream, settings, rows.dtype, found.n_steps)
                self._store(found.factors)
        warn_of_outcome(found.factors, settings)
        return found.factors.W

    @fitting
    def partial_fit(self, X: Any, y: None = None, W: Any = None, H: Any = None) -> Self:
        """Take one step, with X as the batch. A batch that is refused changes nothing.

        The parameters are those of `fit`; W and H serve only the first call. A model whose
        `components_` were assigned goes on from them. A first batch with fewer rows than
        components starts at random. If it has fewer independent rows than components and the
        second has enough, ``"nmcg"`` starts again from the second.

        Returns
        -------
        self
            The fitted estimator.
        """
        online = self._online_settings()
        with own_threads():
            rows, settings = self._checked_batch(X, reset=not hasattr(self, "n_features_in_"))
            components = checked_components(self) if hasattr(self, "components_") else None
            stream, counts = self._stream_for(rows, components, W, H, settings, online)
            if settings.solver == "nmcg" and not stream.n_rows:
                warn_of_one_sided_penalty(settings)
            dtype = rows.dtype if components is None else np.result_type(rows.dtype, components)
            with self._reporting(X, y) as reporter:
                stream, cost, is_spoilt = learn_batch(rows.block, stream, settings, online)
                stream = stream if counts else replace(stream, n_rows=0)
                self._store_stream(stream, settings, dtype, getattr(self, "n_steps_", 0) + 1)
                if reporter is not None:
                    reporter(Progress(self.n_steps_, cost, np.nan))
        warn_of_floors(is_spoilt)
        return self

    def _online_settings(self) -> OnlineSettings:
        """Check all parameters."""
        check_integer("n_components", self.n_components, 1, also=["auto", None])
        check_choice("solver", self.solver, ("nmcg", "mu"))
        check_parameters(self)
        check_integer("batch_size", self.batch_size, 1)
        check_real("forget_factor", self.forget_factor, 0, 1)
        check_integer("max_no_improvement", self.max_no_improvement, 1, also=[None])
        check_flag("fresh_restarts", self.fresh_restarts)
        check_integer("fresh_restarts_max_iter", self.fresh_restarts_max_iter, 1)
        check_integer("transform_max_iter", self.transform_max_iter, 1, also=[None])
        return OnlineSettings(
            int(self.batch_size),
            float(self.forget_factor),
            self.max_no_improvement,
            bool(self.fresh_restarts),
            int(self.fresh_restarts_max_iter),
            int(self.transform_max_iter or self.max_iter),
        )

    def _checked_batch(self, X: Any, *, reset: bool) -> tuple[LocalRows, FitSettings]:
        rows = LocalRows(as_rows(self, X, reset=reset).whole("MiniBatchNMF"))
        check_entries(rows.summary, self.missing)
        settings = make_settings(self, rows)
        check_zeros(rows, settings)
        return rows, settings

    def _takes_negative_entries(self, *, components_are_known: bool) -> bool:
        return self.solver != "mu" and components_are_known and has_squared_loss(self)

    def _stream_for(
        self,
        rows: LocalRows,
        components: Array | None,
        W: Any,
        H: Any,
        settings: FitSettings,
        online: OnlineSettings,
    ) -> tuple[Stream, bool]:
        """Return the stream that a batch joins, and whether the batch is to count in it."""
        may_restart = settings.solver == "nmcg" and self.init != "custom"
        # All-zero components are what a stream has after nothing but zeros.
        if components is not None and (self.init == "custom" or components.any()):
            stream = self._resumed_stream(components, rows, settings, online)
            is_poor = may_restart and stream.is_provisional
            if not (is_poor and spans_components(rows.block, len(components))):
                return stream, True
            begin = fresh_start(self, rows, len(components), self.init)
        else:
            begin = self._first_start(rows, W, H)
        counts = not may_restart or spans_components(rows.block, begin.k)
        return open_stream(rows.block, begin, settings, online)[0], counts

    def _resumed_stream(
        self, components: Array, rows: LocalRows, settings: FitSettings, online: OnlineSettings
    ) -> Stream:
        """Return the stream so far; with new sums if those kept are of another shape or method."""
        check_width(components, rows)
        sums, is_same_method = self._sums, self._summed_for == (self.solver, settings.loss.beta)
        if sums is not None and is_same_method and sums["numerator"].shape == components.T.shape:
            dtype = np.result_type(rows.dtype, sums["numerator"])
            return Stream(np.ascontiguousarray(components.T, dtype) / sums["root"], **sums)
        begin = replace(fresh_start(self, rows, len(components), "custom"), Ht=components.T)
        return open_stream(rows.block, begin, settings, online)[0]

    def _first_start(self, rows: Rows, W: Any, H: Any) -> Start:
        """A first batch with fewer rows than components has too few singular vectors."""
        at_random = fresh_start(self, rows, self.n_components, "random")
        if self.init != "custom" and rows.shape[0] < at_random.k <= rows.shape[1]:
            return at_random
        return make_start(self, rows, self.n_components, W, H)

    def _store_stream(
        self, stream: Stream, settings: FitSettings, dtype: Any, n_steps: int
    ) -> None:
        components = (stream.Ht * stream.root).astype(dtype, copy=False).T
        if not np.isfinite(components.max()):
            raise ValueError(f"X is too large for solver={self.solver!r}: the components overflow.")
        self.components_, self.n_components_, self.n_steps_ = components, len(components), n_steps
        self._sums = {name: value for name, value in vars(stream).items() if name != "Ht"}
        self._summed_for = (self.solver, settings.loss.beta)

    def _for_new_rows(self, X: Any) -> tuple[Rows, Transformation]:
        rows, transformation = super()._for_new_rows(X)
        max_iter = self._online_settings().transform_max_iter
        if self.solver == "mu":
            return rows, _MultiplicativeTransformation(**vars(transformation), max_iter=max_iter)
        return rows, transformation


@dataclass(frozen=True)
class _MultiplicativeTransformation(Transformation):
    """scikit-learn's `MiniBatchNMF.transform` has a stopping rule of its own."""

    max_iter: int

    def _solve(self, block: Block) -> Array:
        Ht = np.ascontiguousarray(self.Ht, block.dtype)
        W = iterate_W(block, Ht, self.settings, self.max_iter)
        warn_of_floors(floors_spoil(block, W, Ht, self.settings))
        return W
