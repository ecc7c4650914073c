"""Online multiplicative updates, with scikit-learn's iterates.

The running sums are those of Lefevre, Bach and Fevotte, "Online algorithms for nonnegative matrix
factorization with Itakura-Saito divergence".
"""

from dataclasses import replace
from math import sqrt

import numpy as np
from scipy.linalg import norm

from sknnqp._core.kernels.nmf.iterations import damping_root
from sknnqp._core.naming import Array
from sknnqp._core.nmf.blocks import Block
from sknnqp._core.nmf.divergence import gradient_parts, true_and_floored
from sknnqp._core.nmf.half_step import Penalty
from sknnqp._core.nmf.matrices import product
from sknnqp._core.nmf.multiplicative import (
    FLOOR,
    LEAST_ENTRY,
    floors_hide,
    is_flattened,
    update,
)
from sknnqp._core.nmf.online.stream import Learner, Stream
from sknnqp._core.nmf.residual import squared_loss
from sknnqp._core.nmf.settings import FitSettings


class MultiplicativeLearner(Learner):
    def begin(self, Ht: Array) -> tuple[Array, Array, Array]:
        return Ht, Ht, np.ones_like(Ht[:1])

    def update_W(self, batch: Block, W: Array | None, Ht: Array) -> tuple[Array, float]:
        settings, beta = self.settings, self.settings.loss.beta
        if W is None:
            W = iterate_W(batch, Ht, settings, self.online.fresh_restarts_max_iter)
        else:
            gradient = gradient_parts(batch.by_rows.matrix, W, Ht, beta, FLOOR)
            update(W, gradient, settings.penalty_W, beta)
        if beta < 1:
            W[W < LEAST_ENTRY] = 0
        if settings.loss.is_squared:
            cost = squared_loss(batch, W, Ht)
        else:
            cost = true_and_floored(batch.by_rows.matrix, W, Ht, beta, FLOOR)[1]
        # scikit-learn's stop counts the L2 penalties twice.
        for factor, penalty in (W, settings.penalty_W), (Ht, self.penalty_H(len(W))):
            cost += Penalty(penalty.l1, 2 * penalty.l2).of(factor)
        return W, float(cost)

    def update_H(self, batch: Block, W: Array, stream: Stream, horizon: float) -> Stream:
        beta = self.settings.loss.beta
        negative, positive = gradient_parts(batch.by_columns.matrix, stream.Ht, W, beta, FLOOR)
        if self.settings.loss.is_kullback_leibler:
            positive[positive == 0] = 1
        positive = with_penalty(positive, stream.Ht, self.penalty_H(len(W)))
        positive[positive == 0] = FLOOR
        decay = self.online.forget_factor**stream.batch_share
        stream = majorised(stream, stream.Ht, (negative, positive), decay, beta)
        if beta <= 1:
            stream.Ht[stream.Ht < LEAST_ENTRY] = 0
        return replace(stream, n_rows=stream.n_rows + len(W))


def floors_spoil(block: Block, W: Array, Ht: Array, settings: FitSettings) -> bool:
    """Whether "mu" is the solver, and X has entries below its floors that matter to this fit."""
    if not settings.is_classic or block.summary.least >= FLOOR:
        return False
    if is_flattened(block.summary, Ht, FLOOR):
        return True
    if settings.loss.is_squared:
        return block.summary.size < FLOOR and not W.any()  # its products have underflowed
    return floors_hide(*true_and_floored(block.by_rows.matrix, W, Ht, settings.loss.beta, FLOOR))


def with_penalty(positive: Array, Ht: Array, penalty: Penalty) -> Array:
    """Add the penalty's gradient to the positive part of the loss's."""
    if penalty.l1:
        positive += penalty.l1
    return positive + penalty.l2 * Ht if penalty.l2 else positive


def majorised(
    past: Stream, Ht: Array, gradient: tuple[Array, Array], decay: float, beta: float
) -> Stream:
    """Add a batch's gradient at `Ht` to the faded sums. Their quotient is the new H."""
    numerator, denominator = gradient
    power = damping_root(beta)
    numerator *= Ht if power == 1 else Ht**power
    numerator += decay * past.numerator
    denominator = denominator + decay * past.denominator
    quotient = numerator / np.where(denominator > 0, denominator, 1)
    Ht = quotient if power == 1 else quotient ** (1 / power)
    return replace(past, Ht=Ht, numerator=numerator, denominator=denominator)


def iterate_W(block: Block, Ht: Array, settings: FitSettings, max_iter: int) -> Array:
    """Update a constant W until it changes by no more than `tol` of its norm."""
    (m, n), k, beta = block.shape, Ht.shape[1], settings.loss.beta
    matrix = block.by_rows.matrix
    W = np.full((m, k), sqrt(block.summary.total / m / n / k), Ht.dtype)
    # With H fixed, the squared loss needs X only once.
    posed = block.by_rows.subproblem(Ht, Penalty()) if settings.loss.is_squared else None
    for _ in range(max_iter):
        previous = W.copy()
        if posed is None:
            gradient = gradient_parts(matrix, W, Ht, beta, FLOOR)
        else:
            gradient = posed.cross, product(W, posed.grams[0])
        update(W, gradient, settings.penalty_W, beta)
        if settings.tol > 0 and relative_change(W, previous) <= settings.tol:
            break
    return W


def relative_change(factor: Array, previous: Array) -> float:
    """Return the norm of the difference over that of `factor`; infinity if it is zero."""
    size = _norm(factor)
    return _norm(factor - previous) / size if size else np.inf


def _norm(factor: Array) -> float:
    """Unlike NumPy's norm, SciPy's norm of a vector does not overflow."""
    return float(norm(factor.ravel(), check_finite=False))
