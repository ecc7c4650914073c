"""Alternating half-steps by non-monotone conjugate gradients, with extrapolation between them.

The alternation is that of Hafshejani, Gaur, Hossain and Benkoczi. The extrapolation and its
restarts follow Ang and Gillis, "Accelerating nonnegative matrix factorization algorithms using
extrapolation". Only H is extrapolated for the other factor's sake; the extrapolated W is just where
its next half-step starts. Pushing both doubles the momentum, which then keeps overshooting.
"""

from collections.abc import Callable, Generator
from dataclasses import dataclass
from itertools import count
from math import inf
from typing import Any

import numpy as np

from sknnqp._core.naming import Array
from sknnqp._core.nmf.alternation import Alternation
from sknnqp._core.nmf.blocks import Rows
from sknnqp._core.nmf.newton_alternation import NewtonAlternation, ShrunkNewtonAlternation
from sknnqp._core.nmf.settings import FitSettings, Iterate
from sknnqp._core.nmf.shrunk import ShrunkAlternation
from sknnqp._core.nmf.squared import SquaredAlternation
from sknnqp._core.nmf.stopping import Lows

_MOST_REVIVALS = 3  # for each component
# While iterations are left, a fit counts as exact only within this share of `tol`.
_EXACT = 0.01


@dataclass
class _Momentum:
    """The share of its last step by which a factor is pushed on."""

    size: float
    cap: float = 1.0

    def succeed(self) -> None:
        self.size, self.cap = min(self.cap, 1.15 * self.size), min(1.0, 1.1 * self.cap)

    def fail(self) -> None:
        self.size, self.cap = self.size / 1.3, self.size


def iterate(
    rows: Rows, W: Any, Ht: Array, settings: FitSettings, seed: Any
) -> Generator[Iterate, None, None]:
    """Report the best H so far. The W that goes with it is left to an exact solve."""
    shrinks = settings.shrinkage and rows.has_gaps
    kind: Callable[[Rows, Any, Array, FitSettings], Alternation]
    if settings.loss.is_squared:
        kind = ShrunkAlternation if shrinks else SquaredAlternation
    else:
        kind = ShrunkNewtonAlternation if shrinks else NewtonAlternation
    return _alternate(kind(rows, W, Ht, settings), settings)


def _alternate(factors: Alternation, settings: FitSettings) -> Generator[Iterate, None, None]:
    momentum = _Momentum(0.5 if settings.extrapolate else 0.0)
    lows, best, prior, tol = Lows(), factors.Ht, factors.prior, settings.tol
    by_gradient = settings.stopping == "projected-gradient"
    first_slope = factors.slope() if by_gradient else 0.0
    penalises_both = bool(settings.penalty_W and settings.penalty_H)
    k = best.shape[1]
    # With both factors penalised, a dead component may be just what the objective asks for.
    lives = [0 if penalises_both or a < settings.n_fixed else _MOST_REVIVALS for a in range(k)]
    previous, restart = inf, True

    for n_iter in count(1):
        objective = factors.advance(0.0 if restart else momentum.size, restart)
        restart, previous = objective > previous, objective
        if restart:
            momentum.fail()
        elif n_iter > 1:
            momentum.succeed()
        if lows.admit(objective, factors.rounding):
            best, prior = factors.Ht, factors.prior

        if by_gradient:
            residual = factors.slope() / (first_slope or 1)
            if residual <= tol:
                best, prior = factors.Ht, factors.prior
        elif factors.is_exact(objective, tol if n_iter == settings.max_iter else tol * _EXACT):
            residual = 0.0
        else:
            residual = lows.residual(factors.baseline)
        if dead := [a for a in factors.unused() if lives[a]]:
            for a in dead:
                lives[a] -= 1
            factors.revive(dead)
            residual = inf
        converged = tol > 0 and residual <= tol
        yield Iterate(n_iter, lows.lowest, residual, converged, None, best, prior=prior)

        if penalises_both:
            factors.rescale(_balance(*factors.sizes(), settings))


def _balance(sizes_W: Array, sizes_H: Array, settings: FitSettings) -> Array:
    """Return scales for W's columns that lower the penalties when H's rows are divided by them.

    The loss does not feel such a change, so the half-steps alone would make it very slowly.
    """
    pull_W = settings.penalty_W.l1 * sizes_W[0] + settings.penalty_W.l2 * sizes_W[1]
    pull_H = settings.penalty_H.l1 * sizes_H[0] + settings.penalty_H.l2 * sizes_H[1]
    alive = (pull_W > 0) & (pull_H > 0)
    alive[: settings.n_fixed] = False
    # The minimiser if both penalties are squares, and short of it otherwise.
    return np.divide(pull_H, pull_W, out=np.ones(len(alive)), where=alive) ** 0.25
