"""The squared loss of one block of rows."""

import numpy as np

from sknnqp._core.kernels.nmf import double
from sknnqp._core.kernels.nmf.iterations import Subproblem
from sknnqp._core.naming import Array
from sknnqp._core.nmf.blocks import Block
from sknnqp._core.nmf.divergence import row_divergences
from sknnqp._core.nmf.expansion import expand_every_term
from sknnqp._core.nmf.half_step import Penalty, measure
from sknnqp._core.nmf.matrices import Sparse

# From this share of stored entries on, visiting the zeros too beats doubling the precision.
_DENSE_ENOUGH = 0.02


def squared_loss(block: Block, W: Array, Ht: Array, posed: Subproblem | None = None) -> float:
    """Return half the weighted squared residual; `posed` is W's subproblem in double precision."""
    W, Ht = np.ascontiguousarray(W, float), np.ascontiguousarray(Ht, float)
    posed = posed or block.by_rows.subproblem(Ht, Penalty())
    half = block.summary.squares / 2
    loss = half + measure(posed, W)[0] - posed.penalty.of(W)
    terms = half
    if posed.weights is not None:
        # What is fitted to the missing entries is added and taken away again.
        terms += np.einsum("i,ij,ij->", posed.weights.scales, W @ posed.grams.mean(axis=0), W) / 2
    # The difference has lost as many digits as it is smaller than its terms.
    doubtful = 1e-6 if block.dtype == np.float64 or block.weighting is None else 1e-2
    return loss if loss > doubtful * terms else summed_residual(block, W, Ht)


def summed_residual(block: Block, W: Array, Ht: Array) -> float:
    """Return the same loss without cancellation, for factors in double precision."""
    matrix, weights = block.by_rows.matrix, block.by_rows.weights
    if weights is None:
        if isinstance(matrix, Sparse) and matrix.stored < _DENSE_ENOUGH * len(W) * len(Ht):
            return double.sparse_squared_residual(matrix, W, Ht) / 2
        return float(row_divergences(matrix, W, Ht, 2).sum())
    return float(expand_every_term(block.by_rows, W, Ht, 2, 0).value.sum())
