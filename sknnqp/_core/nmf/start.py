"""Where a fit starts: at random, or at Boutsidis and Gallopoulos's NNDSVD.

The solvers "cd" and "mu" draw the same random numbers as scikit-learn, and fill zeros as it does,
so that they reproduce its results. The start of "nmcg" is cheaper, and free of X's units.
"""

from typing import Any

import numpy as np

from sknnqp._core.naming import Array
from sknnqp._core.nmf.matrices import product
from sknnqp._core.nmf.rows import Block, LocalRows, Rows
from sknnqp._core.nmf.svd import singular_triplets

# A start needs only rough singular vectors.
_PASSES, _EXTRA_VECTORS = 4, 4


def start(rows: Rows, k: int, init: str, solver: str, rng: Any) -> tuple[Any, Array]:
    """Return the state W, and H transposed."""
    m, n = rows.shape
    mean = rows.summary.total / (m * n)
    # scikit-learn's draws include some as long as X, which must not be sent to other machines.
    classic = solver != "nmcg" and isinstance(rows, LocalRows)
    if init == "random":
        size = np.sqrt(mean / k)
        Ht = _folded_normal(rng, (k, n), size, rows.dtype).T.copy()
        if classic:
            return _folded_normal(rng, (m, k), size, rows.dtype), Ht
        return rows.run(constant, None, k, size * np.sqrt(2 / np.pi))[0], Ht

    tiny, fill = 1e-6, 0.0 if init == "nndsvd" else mean
    if solver == "nmcg":
        unit = np.sqrt(rows.summary.high) or 1.0
        tiny, fill = tiny * unit, fill / unit
    if init == "nndsvdar" and not classic:
        fill *= np.sqrt(2 / np.pi) / 100  # the mean of the random fill, for W
    if classic and m < n and isinstance(rows, LocalRows):
        Ht, W = _nndsvd(rows.transposed(), *_classic_probe(rng, (n, m), k), k, tiny)
    else:
        probe = _classic_probe(rng, (m, n), k) if solver != "nmcg" else _probe(rng, (m, n), k)
        W, Ht = _nndsvd(rows, *probe, k, tiny)

    if init == "nndsvdar" and classic:
        _fill_at_random(W, fill / 100, rng)
    else:
        W = rows.run(_fill, W, fill)[0]
    if init == "nndsvdar":
        _fill_at_random(Ht.T, fill / 100 if classic else fill, rng)
    else:
        _fill(None, Ht, fill)
    return W, Ht


def constant(block: Block, state: None, k: int, value: float) -> tuple[Array, None]:
    return np.full((block.shape[0], k), value, block.dtype), None


def _folded_normal(rng: Any, shape: tuple[int, int], size: float, dtype: Any) -> Array:
    return np.asarray(size * abs(rng.standard_normal(shape)), dtype)


def _fill(block: Block | None, factor: Array, value: float) -> tuple[Array, None]:
    factor += (factor == 0) * factor.dtype.type(value)
    return factor, None


def _fill_at_random(factor: Array, size: float, rng: Any) -> None:
    zeros = factor == 0
    factor[zeros] = size * abs(rng.standard_normal(np.count_nonzero(zeros)))


def _classic_probe(rng: Any, shape: tuple[int, int], k: int) -> tuple[Array, int]:
    probe = rng.normal(size=(shape[1], k + 10))
    return probe[:, : min(shape)], 8 if k < 0.1 * min(shape) else 5


def _probe(rng: Any, shape: tuple[int, int], k: int) -> tuple[Array, int]:
    quick = np.random.default_rng(rng.randint(2**31 - 1))
    width = min(-(-(k + _EXTRA_VECTORS) // 4) * 4, *shape)
    return quick.random((shape[1], width), np.float32) - 0.5, _PASSES


def _nndsvd(rows: Rows, probe: Array, passes: int, k: int, tiny: float) -> tuple[Any, Array]:
    """Keep, of each singular pair, the positive parts or the negative ones: whichever is larger."""
    B, rotation, values, V = singular_triplets(rows, probe, passes, k)
    U, left = rows.run(_rotate, B, rotation)
    del B
    right = _part_squares(V)
    sign = np.where(left[0] * right[0] > left[1] * right[1], 1.0, -1.0)
    left, right = (np.sqrt(np.where(sign > 0, *squares)) for squares in (left, right))
    # The first pair is nonnegative up to its sign, and is taken whole.
    left[0] = right[0] = 1
    size = np.sqrt(values * left * right)
    scales = [
        sign * np.divide(size, norms, out=np.zeros(k), where=norms > 0) for norms in (left, right)
    ]
    return rows.run(_clip, U, scales[0], tiny)[0], _clip(None, V, scales[1], tiny)[0]


def _rotate(block: Block, B: Array, rotation: Array) -> tuple[Array, Array]:
    U = product(B, rotation)
    return U, _part_squares(U)


def _part_squares(vectors: Array) -> Array:
    parts = (clip(vectors, 0) for clip in (np.maximum, np.minimum))
    return np.array([np.einsum("ij,ij->j", part, part) for part in parts], float)


def _clip(block: Block | None, vectors: Array, scales: Array, tiny: float) -> tuple[Array, None]:
    vectors *= scales.astype(vectors.dtype)
    vectors[:, 0] = abs(vectors[:, 0])
    np.maximum(vectors, 0, out=vectors)
    vectors *= vectors >= tiny
    return vectors, None


def with_fixed(rows: Rows, W: Any, Ht: Array, fixed: Array) -> tuple[Any, Array]:
    """Put the columns of `fixed` first, each in the place of the component that is most like it."""
    norms, fixed_norms = (np.linalg.norm(np.asarray(F, float), axis=0) for F in (Ht, fixed))
    likeness = (fixed / fixed_norms).T @ Ht / np.where(norms > 0, norms, 1)
    replaced = np.empty(fixed.shape[1], int)
    for _ in replaced:
        known, found = np.unravel_index(likeness.argmax(), likeness.shape)
        replaced[known] = found
        likeness[known] = likeness[:, found] = -1
    order = np.concatenate([replaced, np.setdiff1d(np.arange(Ht.shape[1]), replaced)])
    scales = np.ones(len(order))
    scales[: len(replaced)] = norms[replaced] / fixed_norms
    Ht = np.ascontiguousarray(Ht[:, order])
    Ht[:, : len(replaced)] = fixed
    return rows.run(_reorder, W, order, scales)[0], Ht


def _reorder(block: Block, W: Array, order: Array, scales: Array) -> tuple[Array, None]:
    return np.ascontiguousarray(W[:, order] * scales, W.dtype), None
