"""An online fit: one step on a batch, or passes over all of X until a stopping rule is met."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import cycle
from typing import Any

import numpy as np
import scipy.sparse as sp

from sknnqp._core.naming import Array
from sknnqp._core.nmf.blocks import Block, LocalRows
from sknnqp._core.nmf.factors import Factors, finish
from sknnqp._core.nmf.fit import Start, Watcher, factorize, settings_in, starting_point
from sknnqp._core.nmf.half_step import Penalty
from sknnqp._core.nmf.matrices import gram, spans
from sknnqp._core.nmf.online.online_mu import MultiplicativeLearner, floors_spoil, iterate_W
from sknnqp._core.nmf.online.online_nmcg import DivergenceLearner, SquaredLearner
from sknnqp._core.nmf.online.online_stopping import PassCost, SmoothedCost
from sknnqp._core.nmf.online.stream import (
    ENOUGH_ROWS_PER_COMPONENT,
    Learner,
    OnlineSettings,
    Stream,
)
from sknnqp._core.nmf.rescaling import choose_units, factor_out, units_of_root
from sknnqp._core.nmf.settings import FitSettings, Iterate, generator

# The longest horizons of forgetting: in a stream, in units of `batch_size`; and in passes over X,
# where stale sums only slow the fit.
_STREAM_HORIZON = 10
_PASS_HORIZON = 0.25
_ITERATIONS_ON_A_SAMPLE = 8
_PARALLEL_COSINE = 1 - 1e-5
# A singular value below this share of the first says nothing about a component.
_FAINT = 0.01


@dataclass(frozen=True)
class OnlineFactors:
    """A finished fit, in which an iteration is a pass; and what `learn_batch` needs to go on."""

    factors: Factors
    stream: Stream
    n_steps: int


def open_stream(
    block: Block, begin: Start, settings: FitSettings, online: OnlineSettings
) -> tuple[Stream, Array | None]:
    """Return a stream that has seen nothing; and a start for the block's W, if it needs one."""
    rows, m = LocalRows(block), block.shape[0]
    root = 1.0 if settings.is_classic else choose_units(rows, settings.loss.beta, None).root
    dtype = block.dtype if settings.is_classic else float
    if begin.Ht is not None:
        W, Ht = begin.W, begin.Ht
        W = None if W is None else np.array(W, dtype, order="C") / root
        Ht = np.array(Ht, dtype, order="C") / root
    elif settings.is_classic:
        W, Ht = _start_in_callers_units(rows, begin, settings)
    else:
        W, Ht = None, _start_from_a_sample(block, begin, settings, online, root).astype(float)
    opening = _learner(settings, online, m, root).begin(Ht)
    return Stream(*opening, root=root, batch_share=min(online.batch_size, m) / m), W


def spans_components(batch: Block, k: int) -> bool:
    """Whether the rows have k directions, by a sketch of them. A start from fewer is a trap."""
    if min(batch.shape) < k or not batch.summary.size:
        return False
    probe = np.random.default_rng(0).standard_normal((batch.shape[1], k + 10))
    root = np.sqrt(batch.summary.size)
    squares = np.linalg.eigvalsh(gram(batch.by_rows.matrix.times(probe / root) / root))
    return bool(squares[-k] > _FAINT**2 * squares[-1])


def learn_batch(
    batch: Block, stream: Stream, settings: FitSettings, online: OnlineSettings
) -> tuple[Stream, float, bool]:
    """Take one step. Return the stream, the objective before it, and whether floors spoil it."""
    learner = _learner(settings, online, batch.shape[0], stream.root)
    batch = _in_units(batch, stream.root)
    W, cost = learner.update_W(batch, None, stream.Ht)
    is_spoilt = floors_spoil(batch, W, stream.Ht, settings)
    stream = learner.update_H(batch, W, stream, _STREAM_HORIZON * online.batch_size)
    return stream, learner.settings.units.value_out(cost), is_spoilt


def fit_in_batches(
    block: Block, begin: Start, settings: FitSettings, online: OnlineSettings, watch: Watcher | None
) -> OnlineFactors:
    """Pass over the rows in their order. `watch` is told of each step."""
    block = Block(block.X.tocsr()) if sp.issparse(block.X) and block.X.format != "csr" else block
    stream, W = open_stream(block, begin, settings, online)
    learner = _learner(settings, online, block.shape[0], stream.root)
    value_out, m = learner.settings.units.value_out, block.shape[0]
    cuts = spans(m, 1, online.batch_size)
    # "mu" updates these views in place, and so all of W.
    parts = [None if W is None else W[rows] for rows in cuts]
    rule_type = SmoothedCost if settings.is_classic else PassCost
    rule = rule_type(settings.tol, settings.loss.beta, online.max_no_improvement, m, len(cuts))
    objectives, stopped = [], False

    steps = range(1, settings.max_iter * len(cuts) + 1)
    for n_steps, (index, batch) in zip(steps, _batches(block.X, cuts, stream.root), strict=False):
        last_W = None if online.fresh_restarts else parts[index]
        last_Ht = stream.Ht
        part, cost = learner.update_W(batch, last_W, last_Ht)
        parts[index] = part
        stream = learner.update_H(batch, part, stream, _PASS_HORIZON * m)
        converged = rule.is_met(batch, cost, stream.Ht, last_Ht)
        if index == 0:
            objectives.append(0.0)
        objectives[-1] += value_out(cost)
        if watch is not None:
            Ht = (stream.Ht * stream.root).astype(block.dtype)
            report = Iterate(n_steps, value_out(rule.objective), rule.residual, converged, None, Ht)
            stopped = bool(watch(report))
        if converged or stopped:
            break

    found = _final_factors(block, W, stream, settings, online)
    objectives[-1] = found.objectives[-1]
    # scikit-learn counts reaching the last pass as failure, whatever that pass did.
    if settings.is_classic:
        converged = converged and len(objectives) < settings.max_iter
    found = replace(
        found,
        n_iter=len(objectives),
        converged=converged and found.converged,
        residual=rule.residual,
        objectives=np.array(objectives),
        stopped=stopped,
    )
    return OnlineFactors(found, stream, n_steps)


def _learner(settings: FitSettings, online: OnlineSettings, n_rows: int, root: float) -> Learner:
    """`settings` are in the caller's units, and their penalty on H is that for `n_rows` rows."""
    settings = replace(settings, penalty_H=settings.penalty_H.times(1 / n_rows))
    if settings.is_classic:
        return MultiplicativeLearner(settings, online)
    if root != 1:
        settings = settings_in(settings, units_of_root(root, settings.loss.beta), float)
    return (SquaredLearner if settings.loss.is_squared else DivergenceLearner)(settings, online)


def _in_units(block: Block, root: float) -> Block:
    return block if root == 1 else Block(block.X.astype(float) / root / root)


def _start_in_callers_units(
    rows: LocalRows, begin: Start, settings: FitSettings
) -> tuple[Array, Array]:
    """Return the start of "mu". Its SVD squares X, and so runs in moderate units."""
    units = choose_units(rows, settings.loss.beta, None)
    W, Ht = starting_point(units.rows_in(rows), begin, settings_in(settings, units, rows.dtype))
    return factor_out(W, units.of_W)[0], factor_out(Ht, units.of_H)[0]


def _start_from_a_sample(
    block: Block, begin: Start, settings: FitSettings, online: OnlineSettings, root: float
) -> Array:
    """Return H from about a batch of random rows; from all, if they are few or those are zero."""
    m, size = block.shape[0], max(online.batch_size, ENOUGH_ROWS_PER_COMPONENT * begin.k)
    if m > 2 * size:
        sample = Block(block.X[np.sort(generator(begin.seed).choice(m, size, replace=False))])
        block = sample if sample.summary.size else block
    rows = LocalRows(_in_units(block, root))
    if not settings.loss.is_squared:
        return _told_apart(starting_point(rows, begin, settings)[1], begin.seed)
    if block.shape[0] == m:
        return starting_point(rows, begin, settings)[1]
    # Steps on the sample cost what steps on batches do, but no order of the rows misleads them.
    brief = replace(settings, tol=0.0, max_iter=_ITERATIONS_ON_A_SAMPLE, needs_W=False)
    return factorize(rows, begin, replace(brief, penalty_W=Penalty(), penalty_H=Penalty())).Ht


def _told_apart(Ht: Array, seed: Any) -> Array:
    """Perturb the parallel components that rows of low rank give: they would stay parallel."""
    norms = np.linalg.norm(Ht, axis=0)
    directions = Ht / np.where(norms > 0, norms, 1)
    repeated = np.triu(directions.T @ directions, 1).max(axis=0) > _PARALLEL_COSINE
    if repeated.any():
        Ht[:, repeated] *= generator(seed).exponential(size=(len(Ht), repeated.sum()))
    return Ht


def _batches(X: Any, cuts: list[slice], root: float) -> Iterator[tuple[int, Block]]:
    """Yield the batches with their numbers, over and over. Views of X are kept, and copies not."""
    if sp.issparse(X) or root != 1:
        return ((index, _in_units(Block(X[rows]), root)) for index, rows in cycle(enumerate(cuts)))
    return cycle(enumerate(Block(X[rows]) for rows in cuts))


def _final_factors(
    block: Block, W: Array | None, stream: Stream, settings: FitSettings, online: OnlineSettings
) -> Factors:
    """Return the factors with W as `transform` has it; for "mu" without restarts, as it stands."""
    Ht = (stream.Ht * stream.root).astype(block.dtype, copy=False)
    k, rows = Ht.shape[1], LocalRows(block)
    if not settings.is_classic:
        return factorize(rows, Start(k, "custom", 0, fixed=Ht), replace(settings, n_fixed=k))
    if online.fresh_restarts:
        W = iterate_W(block, Ht, settings, online.transform_max_iter)
    assert W is not None
    last = Iterate(0, 0.0, 0.0, True, W, Ht, floors_spoil(block, W, Ht, settings))
    return finish(rows, last, [0.0], settings, stopped=False)
