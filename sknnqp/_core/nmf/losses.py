"""The losses that a factorisation can minimise: the beta-divergences."""

from dataclasses import dataclass
from math import sqrt
from typing import ClassVar

import numpy as np

from sknnqp._core.naming import Array
from sknnqp._core.nmf.blocks import Block, Census
from sknnqp._core.nmf.expansion import expand, expand_every_term
from sknnqp._core.nmf.residual import squared_loss


@dataclass(frozen=True)
class Loss:
    """The sum of (x^beta + (beta - 1) y^beta - beta x y^(beta - 1)) / (beta (beta - 1)).

    Here x is an entry of X, and y that of W H. Scaling both by c scales the loss by c^beta.
    """

    beta: float
    is_squared: ClassVar[bool] = False
    is_kullback_leibler: ClassVar[bool] = False
    skips_zeros: ClassVar[bool] = False  # whether a pass reads only what a sparse X stores

    @property
    def needs_positive_data(self) -> bool:
        return self.beta <= 0

    def value(self, block: Block, W: Array, Ht: Array) -> float:
        """Return the weighted loss of a block's rows, in double precision and without floors."""
        W, Ht = np.ascontiguousarray(W, float), np.ascontiguousarray(Ht, float)
        return float(expand_every_term(block.by_rows, W, Ht, self.beta, 0).value.sum())

    def offset(self, block: Block) -> float:
        """Return what the values of `expand` lack, in all."""
        return 0.0

    def dispersion(self, value: float, census: Census) -> float:
        """Estimate s in var(x) = s y^(2 - beta), from a fit's loss."""
        return 2 * value / max(census.n_observed, 1)


@dataclass(frozen=True)
class Squared(Loss):
    """Half the squared residual."""

    beta: float = 2.0
    is_squared: ClassVar[bool] = True
    skips_zeros: ClassVar[bool] = True

    def value(self, block: Block, W: Array, Ht: Array) -> float:
        return squared_loss(block, W, Ht)


@dataclass(frozen=True)
class KullbackLeibler(Loss):
    """The sum of x log(x / y) - x + y, to which X's zeros add only their y."""

    beta: float = 1.0
    is_kullback_leibler: ClassVar[bool] = True
    skips_zeros: ClassVar[bool] = True

    def value(self, block: Block, W: Array, Ht: Array) -> float:
        W, Ht = np.ascontiguousarray(W, float), np.ascontiguousarray(Ht, float)
        if block.X.size < W.shape[0] * Ht.shape[0]:
            quick = float(expand(block.by_rows, W, Ht, 1, 0).value.sum()) + self.offset(block)
            # The difference has lost as many digits as it is smaller than its terms.
            epsilon = np.finfo(block.dtype if block.weighting else float).eps
            if quick > np.sqrt(epsilon) * block.summary.total:
                return quick
        return super().value(block, W, Ht)

    def offset(self, block: Block) -> float:
        return -block.log_weights

    def dispersion(self, value: float, census: Census) -> float:
        # Zeros hold little deviance, and a count that is not zero is at least s.
        return min(2 * value, census.total) / max(census.n_positive, 1)


def error_from(loss: float) -> float:
    """Return the root of twice the loss, which rounding may have left below zero."""
    return sqrt(2 * max(loss, 0))


def loss_for(beta: float) -> Loss:
    if beta == 2:
        return Squared()
    return KullbackLeibler() if beta == 1 else Loss(beta)
