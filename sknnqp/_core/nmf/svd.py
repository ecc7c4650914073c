"""Leading singular triplets by subspace iteration, one pass over X at a time."""

from typing import Any

import numpy as np

from sknnqp._core.naming import Array
from sknnqp._core.nmf.matrices import gram, product
from sknnqp._core.nmf.rows import Block, Rows


def singular_triplets(
    rows: Rows, probe: Array, passes: int, k: int
) -> tuple[Any, Array, Array, Array]:
    """Return a state B, a small matrix T with U = B T, the k singular values, and V.

    A triplet that is lost in rounding comes back with the value zero.
    """
    V = np.ascontiguousarray(probe, rows.dtype)
    for turn in range(passes):
        last = turn == passes - 1
        B, (overlaps, back) = rows.run(_there_and_back, None, V, last)
        whiten = _whitening(overlaps)
        V = product(back, whiten)
        del back
        squares, rotation = np.linalg.eigh(gram(np.asarray(V, float)))
        order = np.argsort(-squares)[: k if last else None]
        noise = 4 * max(np.finfo(float).eps, 100 * np.finfo(rows.dtype).eps ** 2) * squares.max()
        squares, rotation = squares[order], rotation[:, order]
        V = product(V, rotation / np.sqrt(np.maximum(squares, noise or 1)))
    return B, whiten @ rotation, np.sqrt(squares * (squares > noise)), V


def _there_and_back(block: Block, state: None, V: Array, keep: bool) -> tuple[Any, Any]:
    B = block.by_rows.matrix.times(V)
    return B if keep else None, (gram(np.asarray(B, float)), block.by_columns.matrix.times(B))


def _whitening(overlaps: Array) -> Array:
    """Return T such that B T has orthonormal columns, or shorter ones, given B'B."""
    norms = np.sqrt(overlaps.diagonal())
    norms = np.maximum(norms, 1e-8 * norms.max() or 1)
    squares, rotation = np.linalg.eigh(overlaps / norms / norms[:, None])
    return rotation / norms[:, None] / np.sqrt(np.maximum(squares, 1e-14))
