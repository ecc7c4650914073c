"""The error of each rank on entries that its fit has not seen."""

from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import replace
from functools import partial
from itertools import compress
from math import hypot, sqrt
from typing import Any

import numpy as np

from sknnqp._core.naming import Array
from sknnqp._core.nmf.blocks import Block, LocalRows, Rows
from sknnqp._core.nmf.fit import Start, Watcher, factorize
from sknnqp._core.nmf.half_step import Penalty
from sknnqp._core.nmf.losses import Loss, error_from
from sknnqp._core.nmf.rescaling import choose_units, factor_in
from sknnqp._core.nmf.restarts import best_of, in_parallel
from sknnqp._core.nmf.settings import FitSettings
from sknnqp._core.nmf.weights import Fold, weigh

# A component fitted to noise moves the loss by about its unknowns' share of the entries. A gain of
# less than this part of that share counts as none.
_CHANCE_GAIN = 0.1


def folds(shape: tuple[int, int], n_folds: int, rng: Any) -> Iterator[Fold]:
    """Hold out each entry once, and from each row and each column an even share each time.

    Rows and columns fall into random groups, and a fold pairs them off as in a Latin square. Its
    entries then form blocks, so the zeros of a sparse X are held out without being listed.
    """
    row_groups, column_groups = (rng.permutation(size) % n_folds for size in shape)
    for shift in range(n_folds):
        yield Fold(row_groups, (column_groups + shift) % n_folds, n_folds)


def held_out_errors(
    X: Any,
    weights: Any,
    fold: Fold,
    starts: Sequence[Start],
    settings: FitSettings,
    n_init: int,
    n_jobs: int | None,
) -> Array:
    """Fit from each start without the fold's entries; return the root of twice their loss.

    The loss is for weights of mean 1. Unlike its root, it might not be in range.
    """
    training, held_out = (LocalRows(Block(*weigh(X, weights, f))) for f in (fold, fold.inverted()))
    job = partial(_held_out_error, training, held_out, replace(settings, confirms=False), n_init)
    return np.array(list(in_parallel(job, starts, n_jobs)))


def _held_out_error(
    training: Rows,
    held_out: Rows,
    settings: FitSettings,
    n_init: int,
    begin: Start,
    watch: Watcher | None,
) -> float:
    found = best_of(n_init, training, replace(begin, seed=deepcopy(begin.seed)), settings, 1, watch)
    return error_of(held_out, found.W, found.Ht, settings.loss)


def best_start(starts: Sequence[Start], errors: Array, rows: Rows, settings: FitSettings) -> Start:
    """Return the start of the lowest rank whose error is the least, as far as the fits can tell.

    Shrinkage switches off the components that are not needed, which leaves higher ranks to differ
    by chance. On exact data they differ only in how far they have converged. That is measured
    against what rank one leaves of X, since X's own size may be all baseline.
    """
    n_observed = max(rows.whole("NMFCV").census.n_observed, 1)
    by_chance = sqrt(_CHANCE_GAIN * sum(rows.shape) / n_observed) * errors.min()
    bare = replace(settings, penalty_W=Penalty(), penalty_H=Penalty(), n_fixed=0)
    rank_one = factorize(rows, Start(1, "random", seed=0), bare)
    unexplained = error_of(rows, rank_one.W, rank_one.Ht, settings.loss)
    # A fit of zero can have an infinite loss, so a doubled one stands for the size of X.
    size = error_of(rows, 2 * rank_one.W, rank_one.Ht, settings.loss)
    unresolved = sqrt(settings.tol / 10) * unexplained
    rounding = 10 * float(np.finfo(rows.dtype).eps) * size
    equal = errors <= hypot(errors.min(), by_chance, unresolved, rounding)
    return min(compress(starts, equal), key=lambda begin: begin.k)


def error_of(rows: Rows, W: Array, Ht: Array, loss: Loss) -> float:
    """Return the root of twice the loss, for weights of mean 1."""
    units = choose_units(rows, loss.beta, Ht)
    block = units.rows_in(rows).whole("NMFCV")
    value = loss.value(block, factor_in(W, units.of_W), factor_in(Ht, units.of_H))
    return error_from(value) * units.of_error(loss.beta)
