"""One fit or projection: into moderate units, from the start to the factors, and out again."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from math import sqrt
from typing import Any, TypeAlias

import numpy as np

from sknnqp._core.driver import Loop
from sknnqp._core.messages import Ending
from sknnqp._core.naming import Array
from sknnqp._core.nmf import coordinate, multiplicative, nmcg
from sknnqp._core.nmf.blocks import Block, LocalRows, Rows
from sknnqp._core.nmf.factors import Factors, finish, finish_without_W
from sknnqp._core.nmf.half_step import Penalty
from sknnqp._core.nmf.independence import Metric
from sknnqp._core.nmf.levelling import levelling_for
from sknnqp._core.nmf.losses import Squared
from sknnqp._core.nmf.matrices import aligned
from sknnqp._core.nmf.precision import suits_single_newton
from sknnqp._core.nmf.projection import best_W
from sknnqp._core.nmf.rescaling import (
    UNCHANGED,
    FactorUnits,
    choose_units,
    factor_in,
    factor_out,
    penalty_in,
)
from sknnqp._core.nmf.settings import FitSettings, Iterate, Reports
from sknnqp._core.nmf.start import constant, in_scale, start, with_fixed
from sknnqp._core.nmf.work import WORTH_THREADS, iteration_work
from sknnqp._core.runtime.threads import own_threads
from sknnqp._core.step import Limits

SOLVERS = {"nmcg": nmcg.iterate, "cd": coordinate.iterate, "mu": multiplicative.iterate}

# The squared-loss fit that starts another loss ends after so many iterations, or at this tol.
# A closer one repays only Kullback-Leibler, whose own metric it has.
_START_MAX_ITER, _START_TOL, _CLOSE_START_TOL = 100, 1e-4, 1e-5

# Told of each report; a true return value stops the fit.
Watcher: TypeAlias = Callable[[Iterate], bool | None]


@dataclass(frozen=True)
class Start:
    """`init` names a method, or is "custom", for `Ht` and perhaps `W`. `fixed` is transposed."""

    k: int
    init: str
    seed: Any
    W: Array | None = None
    Ht: Array | None = None
    fixed: Array | None = None
    may_level: bool = True  # whether a second start may come from a levelled X

    @property
    def n_fixed(self) -> int:
        return 0 if self.fixed is None else self.fixed.shape[1]

    @property
    def is_warm(self) -> bool:
        return self.Ht is not None and self.W is None


def factorize(
    rows: Rows, begin: Start, settings: FitSettings, watch: Watcher | None = None
) -> Factors:
    """Fit W and H. If all of H is fixed, fit W as `project` does."""
    units = choose_units(rows, settings.loss.beta, begin.fixed if begin.Ht is None else begin.Ht)
    if watch is not None:
        watch = partial(_watch_in_callers_units, watch, units, rows.dtype)
        settings = replace(settings, is_watched=True)
    settings = settings_in(settings, units, rows.dtype)
    if units is UNCHANGED:
        return _fit(rows, begin, settings, watch)
    given = replace(
        begin,
        W=factor_in(begin.W, units.of_W),
        Ht=factor_in(begin.Ht, units.of_H),
        fixed=factor_in(begin.fixed, units.of_H),
    )
    found = _fit(units.rows_in(rows), given, settings, watch)
    return replace(
        found,
        W=rows.change(factor_out, found.W, units.of_W)[0] if settings.needs_W else None,
        Ht=factor_out(found.Ht, units.of_H)[0],
        error=found.error * units.of_H.target,
        objectives=units.value_out(found.objectives),
        prior=units.prior_out(found.prior, settings.loss.beta),
    )


def _watch_in_callers_units(
    watch: Watcher, units: FactorUnits, dtype: Any, report: Iterate
) -> bool | None:
    Ht = factor_out(report.Ht.astype(dtype, copy=False), units.of_H)[0]
    return watch(replace(report, value=units.value_out(report.value), Ht=Ht))


def project(rows: LocalRows, Ht: Array, settings: FitSettings, seed: Any) -> tuple[Array, Iterate]:
    """Return the W that goes with H, which is exact for "nmcg", and the last report."""
    units = choose_units(rows, settings.loss.beta, Ht)
    settings = settings_in(settings, units, rows.dtype)
    if units is not UNCHANGED:
        Ht = factor_in(Ht, units.of_H)
    W, endings = units.rows_in(rows).run(_fit_W, None, Ht, settings, seed)
    return factor_out(W, units.of_W)[0], endings[0]


def settings_in(settings: FitSettings, units: FactorUnits, dtype: Any) -> FitSettings:
    """Return the settings in these units, with the penalties held within range."""
    if units is UNCHANGED and not (settings.penalty_W or settings.penalty_H):
        return settings
    return replace(
        settings,
        penalty_W=penalty_in(settings.penalty_W, units.of_W, dtype),
        penalty_H=penalty_in(settings.penalty_H, units.of_H, dtype),
        prior=units.prior_in(settings.prior, settings.loss.beta),
        units=settings.units if units is UNCHANGED else units,
    )


def _fit(rows: Rows, begin: Start, settings: FitSettings, watch: Watcher | None) -> Factors:
    if begin.n_fixed == begin.k and settings.shrinkage and rows.has_gaps:
        # The rows have yet to learn their prior from each other.
        begin, settings = replace(begin, Ht=begin.fixed), replace(settings, n_fixed=begin.k)
    elif begin.fixed is not None and begin.n_fixed == begin.k:
        W, endings = rows.run(_fit_W, None, begin.fixed, settings, begin.seed)
        return finish(rows, _worst_of(endings, W, begin.fixed), [0.0], settings, stopped=False)
    with own_threads(1 if iteration_work(rows, begin.k, settings) < WORTH_THREADS else None):
        solver = SOLVERS[settings.solver]
        reports = solver(rows, *starting_point(rows, begin, settings), settings, begin.seed)
        found = _run(rows, reports, settings, watch)
        if _may_level(rows, begin, settings) and not found.stopped:
            return _unless_levelling_helps(found, rows, begin, settings, watch)
        return found


def _run(rows: Rows, reports: Reports, settings: FitSettings, watch: Watcher | None) -> Factors:
    last, history, stopped = _follow(reports, settings, watch)
    if settings.needs_W:
        return finish(rows, last, history, settings, stopped=stopped)
    return finish_without_W(rows, last, history, stopped=stopped)


def _may_level(rows: Rows, begin: Start, settings: FitSettings) -> bool:
    """Whether the start is ours to choose, for a fit that is meant to converge."""
    shrinks = settings.shrinkage and rows.has_gaps  # then a lower loss need not be a better fit
    is_plain = not settings.is_classic and settings.loss.is_squared and not shrinks
    is_ours = begin.Ht is None and begin.fixed is None and begin.may_level
    return is_plain and is_ours and settings.tol > 0 and settings.stopping == "auto"


def _unless_levelling_helps(
    found: Factors, rows: Rows, begin: Start, settings: FitSettings, watch: Watcher | None
) -> Factors:
    """Where rows or columns dominate, fit again from a levelled X, and return the better fit."""
    levelling = levelling_for(rows, found.error)
    if levelling is None:
        return found
    even = _fit_for_a_start(levelling.rows_in(rows), begin, settings, _START_TOL)
    reports = nmcg.iterate(rows, *levelling.factors_out(rows, even.W, even.Ht), settings, None)
    del even
    again = _run(rows, reports, settings, watch)
    better = again if again.objectives[-1] < (1 - settings.tol) * found.objectives[-1] else found
    return replace(better, stopped=again.stopped)


def starting_point(rows: Rows, begin: Start, settings: FitSettings) -> tuple[Any, Array]:
    """Return the state W and H transposed, as the solver's own arrays."""
    if begin.Ht is None and not settings.is_classic and not settings.loss.is_squared:
        return _start_by_squared_loss(rows, begin, settings)
    if begin.Ht is None:
        W, Ht = start(rows, begin.k, begin.init, settings, begin.seed)
        return (W, Ht) if begin.fixed is None else with_fixed(rows, W, Ht, begin.fixed)
    Ht = np.array(begin.Ht, rows.dtype, order="C")
    if begin.fixed is not None:
        Ht[:, : settings.n_fixed] = begin.fixed
    if begin.W is not None:
        return rows.split(begin.W if settings.is_classic else in_scale(rows, begin.W, Ht)), Ht
    # Multiplicative updates could never move the zeros of an exact solve.
    solver = "mu" if settings.solver == "mu" else "nmcg"
    return rows.run(_fit_W, None, Ht, replace(settings, solver=solver), begin.seed)[0], Ht


def _start_by_squared_loss(rows: Rows, begin: Start, settings: FitSettings) -> tuple[Any, Array]:
    metric = Metric.of(rows, settings.loss)
    fixed = None if begin.fixed is None else metric.components_in(begin.fixed)
    dtype = np.float32 if suits_single_newton(rows, settings) else rows.dtype
    tol = _CLOSE_START_TOL if settings.loss.is_kullback_leibler else _START_TOL
    found = _fit_for_a_start(metric.rows(dtype), replace(begin, fixed=fixed), settings, tol)
    return metric.factors_out(found.W, found.Ht, begin.fixed)


def _fit_for_a_start(rows: Rows, begin: Start, settings: FitSettings, tol: float) -> Factors:
    """Fit the bare squared loss to a rescaled X."""
    plain = replace(
        settings,
        loss=Squared(),
        tol=tol,
        max_iter=_START_MAX_ITER,
        penalty_W=Penalty(),
        penalty_H=Penalty(),
        stopping="auto",
        expects_gaps=False,
        prior=None,
        needs_W=True,
        confirms=False,
        is_watched=False,
    )
    return factorize(rows, replace(begin, may_level=False), plain)


def _follow(
    reports: Reports, settings: FitSettings, watch: Watcher | None
) -> tuple[Iterate, list[float], bool]:
    """Return the last report, the history, and whether the watcher ended the run."""
    loop, history = Loop(Limits(settings.tol, settings.max_iter), watch), []
    for report in loop.follow(reports):
        history += [*report.unreported, report.value]
        if report.converged:
            break
    reports.close()  # frees the solver's arrays before the exact solve needs room
    return report, history, loop.ending is Ending.stop


def _fit_W(
    block: Block, state: None, Ht: Array, settings: FitSettings, seed: Any
) -> tuple[Array, list[Iterate]]:
    """Return a block's W, and the solver's last report."""
    Ht = aligned(Ht)
    if not settings.is_classic:
        found = best_W(block, Ht, settings)
        gave_up = not found.converged
        return found.W, [Iterate(1, 0.0, 0.0, found.converged, None, Ht, is_W_unsolved=gave_up)]
    k, units = Ht.shape[1], settings.units
    size = 0.0
    if settings.solver == "mu":
        mean = abs(block.summary.total) / block.shape[0] / block.shape[1]
        size = units.of_W.point_in(sqrt(mean / k) * units.root)
    W, Ht = constant(block, None, k, size)[0], np.ascontiguousarray(Ht, block.dtype)
    reports = SOLVERS[settings.solver](LocalRows(block), W, Ht, replace(settings, n_fixed=k), seed)
    last = _follow(reports, settings, None)[0]
    return last.W, [replace(last, W=None)]


def _worst_of(endings: list[Iterate], W: Any, Ht: Array) -> Iterate:
    """Join the reports of blocks that were fitted apart."""
    return Iterate(
        n_iter=max(ending.n_iter for ending in endings),
        value=0.0,
        residual=max(ending.residual for ending in endings),
        converged=all(ending.converged for ending in endings),
        W=W,
        Ht=Ht,
        floors_spoil=any(ending.floors_spoil for ending in endings),
        is_W_unsolved=any(ending.is_W_unsolved for ending in endings),
    )
