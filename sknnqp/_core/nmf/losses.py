"""The loss of one block of rows."""

import numpy as np

from sknnqp._core.kernels.nmf import double
from sknnqp._core.naming import Array
from sknnqp._core.nmf.half_step import Penalty, Side, Subproblem, measure
from sknnqp._core.nmf.matrices import SLAB_ENTRIES, Sparse, product, slabs, spans
from sknnqp._core.nmf.rows import Block

# scikit-learn's guard against division by zero, which its results depend on.
FLOOR = float(np.finfo(np.float32).eps)


def squared_loss(block: Block, W: Array, Ht: Array, posed: Subproblem | None = None) -> float:
    """Return half the weighted squared residual; `posed` is W's subproblem in double precision."""
    W, Ht = np.asarray(W, float), np.asarray(Ht, float)
    posed = posed or block.by_rows.subproblem(Ht, Penalty())
    half = block.summary.squares / 2
    loss = half + measure(posed, W)[0] - posed.penalty.of(W)
    # The difference has lost as many digits as it is smaller than its terms.
    doubtful = 1e-6 if block.dtype == np.float64 or block.weighting is None else 1e-2
    return loss if loss > doubtful * half else _squared_residual(block.by_rows, W, Ht) / 2


def _squared_residual(side: Side, W: Array, Ht: Array) -> float:
    matrix, weights = side.matrix, side.weights
    if isinstance(matrix, Sparse) and weights is None:
        return double.sparse_squared_residual(matrix.slab(slice(0, len(W)), float), W, Ht)
    total = 0.0
    for rows in spans(len(W), len(Ht), SLAB_ENTRIES):
        X, weight = matrix.slab(rows, float).toarray(), np.ones(1)
        if weights is not None:
            weight = weights.slab(rows).toarray()
            X = np.divide(X, weight, out=np.zeros_like(X), where=weight > 0)
        total += np.sum(weight * (X - W[rows] @ Ht.T) ** 2)
    return float(total)


def divergence(block: Block, W: Array, Ht: Array, beta: float) -> float:
    """Return the beta-divergence of W H from X. Entries of X below `FLOOR` count as zero."""
    if beta == 2:
        return squared_loss(block, W, Ht)
    matrix, H = block.by_rows.matrix, np.ascontiguousarray(Ht.T)
    total = 0.0
    for rows in slabs(matrix):
        part = matrix.slab(rows)
        if isinstance(part, Sparse):
            x, fit = part.values, part.sampled(W[rows], Ht)
        else:
            x, fit = part.array.ravel(), product(W[rows], H).ravel()
        if not (counted := x > FLOOR).all():
            x, fit = x[counted], fit[counted]
        total += _terms_with_data(x, np.maximum(fit, FLOOR), beta).sum(dtype=float)

    # The terms without X run over its zeros too.
    if beta == 1:
        return float(total + W.sum(axis=0, dtype=float) @ Ht.sum(axis=0, dtype=float))
    if beta == 0:
        return float(total - len(W) * len(Ht))
    for rows in spans(len(W), len(Ht), SLAB_ENTRIES):
        fit = np.maximum(product(W[rows], H), FLOOR if beta < 0 else 0)
        total += np.sum(fit**beta, dtype=float) / beta
    return float(total)


def _terms_with_data(x: Array, fit: Array, beta: float) -> Array:
    if beta == 1:
        return x * (np.log(x / fit) - 1)
    if beta == 0:
        return x / fit - np.log(x / fit)
    return (x**beta / beta - x * fit ** (beta - 1)) / (beta - 1)
