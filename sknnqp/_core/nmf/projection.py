"""The W that goes with a given H, each row solved on its own."""

from dataclasses import dataclass

import numpy as np

from sknnqp._core.kernels.nmf.iterations import Subproblem
from sknnqp._core.naming import Array
from sknnqp._core.nmf.blocks import Block
from sknnqp._core.nmf.half_step import solve
from sknnqp._core.nmf.newton_projection import solve_rows
from sknnqp._core.nmf.residual import squared_loss
from sknnqp._core.nmf.settings import FitSettings


@dataclass(frozen=True)
class Projection:
    """A block's W, in X's precision."""

    W: Array
    converged: bool = True
    posed: Subproblem | None = None  # that of the squared loss, which yields the loss cheaply

    def loss(self, block: Block, Ht: Array, settings: FitSettings) -> float:
        if self.posed is None:
            return settings.loss.value(block, self.W, Ht)
        return squared_loss(block, self.W, Ht, self.posed)


def best_W(block: Block, Ht: Array, settings: FitSettings) -> Projection:
    """Solve in double precision, or a row would feel its neighbours."""
    Ht, side, prior = np.ascontiguousarray(Ht, float), block.by_rows, settings.prior
    if not settings.loss.is_squared:
        W, converged = solve_rows(block, Ht, settings)
        return Projection(W.astype(block.dtype, copy=False), converged)
    posed = side.subproblem(Ht, settings.penalty_W)
    shrunk = posed if prior is None else prior.shrink(posed, side)
    W = solve(shrunk).astype(block.dtype, copy=False)
    # The bare subproblem ignores the variables that only the prior has set.
    return Projection(W, posed=posed if shrunk is posed else None)
