"""Where a fit starts: at random, or at Boutsidis and Gallopoulos's NNDSVD.

The solvers "cd" and "mu" draw the same random numbers as scikit-learn, and fill zeros as it does,
so that they reproduce its results. The start of "nmcg" is free of X's units.
"""

import threading
from math import frexp
from typing import Any

import numpy as np

from sknnqp._core.naming import Array
from sknnqp._core.nmf.blocks import Block, LocalRows, Rows
from sknnqp._core.nmf.imputed import ImputedBlock
from sknnqp._core.nmf.matrices import column_totals, product
from sknnqp._core.nmf.settings import FitSettings
from sknnqp._core.nmf.svd import singular_triplets

_FOLDED_MEAN = (2 / np.pi) ** 0.5  # of |z|, for a standard normal z
_MOST_EXCESS = 24  # powers of two between a start's fit and X
_of_this_thread = threading.local()


def start(rows: Rows, k: int, init: str, settings: FitSettings, seed: Any) -> tuple[Any, Array]:
    """Return the state W, and H transposed."""
    if rows.is_weighted:
        rows = LocalRows(ImputedBlock(rows.whole("weights")))
    m, n = rows.shape
    is_classic, summary = settings.is_classic, rows.summary
    mean, rng = summary.total / (m * n), _generator(seed)
    if mean <= 0:  # X has negative entries, or none but zeros
        mean = np.sqrt(summary.squares / (m * n))
    if not is_classic and mean:
        # The last digits depend on X's layout, and Barzilai-Borwein steps magnify them.
        mean = summary.size * float(np.float32(mean / summary.size))
    # Draws as long as X must not be sent to other machines; their mean stands in for them.
    draws_W = is_classic and rows.is_one_block
    if init == "random":
        size = np.sqrt(mean / k)
        Ht = _folded_normal(rng, (k, n), size, rows.dtype).T.copy()
        if draws_W:
            return _folded_normal(rng, (m, k), size, rows.dtype), Ht
        return rows.run(constant, None, k, _FOLDED_MEAN * size)[0], Ht

    if not is_classic:
        unit = np.sqrt(summary.size) or 1.0
        tiny, fill = 1e-6 * unit, mean / unit
    else:
        # scikit-learn's two constants have no units, so they stay the caller's.
        tiny, fill = 1e-6 / settings.units.root, mean * settings.units.root
        # Only where its own arithmetic overflows or underflows is the fill held in range.
        largest = float(np.finfo(rows.dtype).max) ** (1 / (2 * max(2, settings.loss.beta) + 1))
        fill = fill and min(max(fill, largest**-1.5), largest)
    W, Ht = _nndsvd(rows, *singular_triplets(rows, k, rng, rough=not is_classic), tiny)
    if init == "nndsvda":
        return rows.change(_fill, W, fill)[0], _fill(Ht, fill)[0]
    if init == "nndsvdar":
        rng = _generator(seed)
        if draws_W:
            _fill_at_random(W, fill / 100, rng)
        else:
            W = rows.change(_fill, W, _FOLDED_MEAN * fill / 100)[0]
        _fill_at_random(Ht.T, fill / 100, rng)
    return W, Ht


def _generator(seed: Any) -> np.random.RandomState:
    """As `settings.generator`, until the next call. A new one would cost more than a small fit."""
    if isinstance(seed, np.random.RandomState):
        return seed
    if not hasattr(_of_this_thread, "generator"):
        _of_this_thread.generator = np.random.RandomState()
    _of_this_thread.generator.seed(seed)
    return _of_this_thread.generator


def constant(block: Block, state: None, k: int, value: float) -> tuple[Array, None]:
    return np.full((block.shape[0], k), value, block.dtype), None


def _folded_normal(rng: Any, shape: tuple[int, int], size: float, dtype: Any) -> Array:
    return np.asarray(size * abs(rng.standard_normal(shape)), dtype)


def _fill(factor: Array, value: float) -> tuple[Array, None]:
    factor += (factor == 0) * factor.dtype.type(value)
    return factor, None


def _fill_at_random(factor: Array, size: float, rng: Any) -> None:
    zeros = factor == 0
    factor[zeros] = size * abs(rng.standard_normal(np.count_nonzero(zeros)))


def _nndsvd(
    rows: Rows, B: Any, rotation: Array, values: Array, V: Array, tiny: float
) -> tuple[Any, Array]:
    """Keep, of each singular pair, the positive parts or the negative ones: whichever is larger."""
    U, left = rows.change(_rotate, B, rotation, rows.dtype)
    V = np.asarray(V, rows.dtype)
    right = column_totals(V)[1:]
    is_positive = left[0] * right[0] > left[1] * right[1]
    norms = np.sqrt(np.where(is_positive, (left[0], right[0]), (left[1], right[1])))
    norms[:, 0] = 1  # the first pair is nonnegative up to its sign, and is taken whole
    size = np.sqrt(values * norms[0] * norms[1]) * np.where(is_positive, 1.0, -1.0)
    for_U, for_V = size / np.maximum(norms, 1e-300)
    return rows.change(_clip, U, for_U, tiny)[0], _clip(V, for_V, tiny)[0]


def _rotate(B: Array, rotation: Array, dtype: Any) -> tuple[Array, Array]:
    U = np.asarray(product(B, rotation), dtype)
    return U, column_totals(U)[1:]


def _clip(vectors: Array, scales: Array, tiny: float) -> tuple[Array, None]:
    vectors *= scales.astype(vectors.dtype)
    vectors[:, 0] = abs(vectors[:, 0])
    np.maximum(vectors, 0, out=vectors)
    vectors *= vectors >= tiny
    return vectors, None


def in_scale(rows: Rows, W: Array, Ht: Array) -> Array:
    """Return a caller's W, at the scale of X if it is so far from it that a step could overflow."""
    of_X, of_W, of_H = (frexp(size)[1] for size in (rows.summary.size, W.max(), Ht.max()))
    excess = of_W + of_H - of_X
    return np.ldexp(W, -excess) if abs(excess) > _MOST_EXCESS else W


def with_fixed(rows: Rows, W: Any, Ht: Array, fixed: Array) -> tuple[Any, Array]:
    """Put the columns of `fixed` first, each in the place of the component that is most like it."""
    norms, fixed_norms = (np.linalg.norm(np.asarray(F, float), axis=0) for F in (Ht, fixed))
    likeness = (fixed / fixed_norms).T @ Ht / np.where(norms > 0, norms, 1)
    replaced = np.empty(fixed.shape[1], int)
    for _ in range(len(replaced)):
        known, found = np.unravel_index(likeness.argmax(), likeness.shape)
        replaced[known] = found
        likeness[known] = likeness[:, found] = -1
    order = np.concatenate([replaced, np.setdiff1d(np.arange(Ht.shape[1]), replaced)])
    scales = np.ones(len(order))
    scales[: len(replaced)] = norms[replaced] / fixed_norms
    Ht = np.ascontiguousarray(Ht[:, order])
    Ht[:, : len(replaced)] = fixed
    return rows.change(_reorder, W, order, scales)[0], Ht


def _reorder(W: Array, order: Array, scales: Array) -> tuple[Array, None]:
    return np.ascontiguousarray(W[:, order] * scales, W.dtype), None
