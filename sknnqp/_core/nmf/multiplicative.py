"""Multiplicative updates for any beta-divergence, with scikit-learn's floors and stopping rule.

The updates are those of Fevotte and Idier, "Algorithms for nonnegative matrix factorization with
the beta-divergence".
"""

from dataclasses import dataclass
from itertools import count
from math import inf
from typing import Any, TypeAlias

import numpy as np

from sknnqp._core.kernels.nmf.iterations import Subproblem, beta_kernels, damping_root
from sknnqp._core.naming import Array
from sknnqp._core.nmf.blocks import Block, Rows
from sknnqp._core.nmf.divergence import (
    gradient_parts,
    gradient_threads,
    true_and_floored,
)
from sknnqp._core.nmf.half_step import Penalty
from sknnqp._core.nmf.losses import error_from
from sknnqp._core.nmf.matrices import Summary, gram, product
from sknnqp._core.nmf.residual import squared_loss
from sknnqp._core.nmf.settings import FitSettings, Iterate, Reports
from sknnqp._core.runtime.threads import thread_count

# scikit-learn's results depend on these, in the caller's units: its guard against division by
# zero, and the size below which an entry of a factor vanishes.
FLOOR = float(np.finfo(np.float32).eps)
LEAST_ENTRY = float(np.finfo(np.float64).eps)

_CHECK_EVERY = 10  # iterations; the loss costs a pass of its own
_SPOILT = 0.01  # the share of the loss that the floors may hide
_TRUSTED = 1e-6  # the least share of X's squares that a difference of their size still resolves

# The negative and the positive part of the loss's gradient in one factor.
Gradient: TypeAlias = tuple[Array, Array]


@dataclass(frozen=True)
class Floors:
    """The floors in the solver's units: of W H, and for the entries of each factor."""

    fit: float
    W: float
    H: float

    @classmethod
    def of(cls, settings: FitSettings) -> "Floors":
        units, beta = settings.units, settings.loss.beta
        # Far above X a floor hides everything already, and must not overflow.
        fit = min(FLOOR / units.root / units.root, 1e6)
        for_W = min(units.of_W.point_in(LEAST_ENTRY), 1e6) if beta < 1 else 0.0
        for_H = min(units.of_H.point_in(LEAST_ENTRY), 1e6) if beta <= 1 else 0.0
        return cls(max(fit, 5e-324), for_W, for_H)


@dataclass(slots=True)
class UpdateRule:
    """A factor is multiplied by (negative / (positive + l1 + l2 * factor))^degree."""

    l1: float
    l2: float
    degree: float
    guard: float  # replaces a divisor of zero
    least: float  # results below it vanish
    threads: int


def iterate(rows: Rows, W: Any, Ht: Array, settings: FitSettings, seed: Any) -> Reports:
    """Report every tenth iteration and the last."""
    floors, tol = Floors.of(settings), settings.tol
    learns = settings.n_fixed < Ht.shape[1]
    fixed = Ht[:, : settings.n_fixed].copy()
    first = previous = error_from(rows.ask(_losses, W, Ht, settings, floors)[1]) if tol else 0.0
    is_flat = learns and is_flattened(rows.summary, Ht, floors.fit)
    # With H fixed, the squared loss needs X only once.
    posed = rows.ask(_pose_for_W, None, Ht) if settings.loss.is_squared and not learns else None
    gradient_gives_loss = settings.loss.is_squared and learns and Ht.itemsize == 8
    # If H needs no other block's gradient and no repair, the kernel runs on to the next report.
    stride = _CHECK_EVERY if rows.is_one_block and not settings.n_fixed else 1

    for done in count(0, stride):
        n_iter = min(done + stride, settings.max_iter)
        if learns:
            W, gradient = rows.run(_update_in_turn, W, Ht, settings, floors, n_iter - done)
            update(Ht, gradient, settings.penalty_H, settings.loss.beta, floors.H)
            Ht[:, : settings.n_fixed] = fixed
        elif posed is None:
            W = rows.run(_update_W, W, Ht, settings, floors)[0]
        else:
            update(W, (posed.cross, product(W, posed.grams[0])), settings.penalty_W, 2)
        if n_iter % _CHECK_EVERY and n_iter < settings.max_iter:
            continue

        found = _squared_losses(rows, W, Ht, gradient[0], settings) if gradient_gives_loss else None
        loss, floored, penalty = found or rows.ask(_losses, W, Ht, settings, floors)
        error = error_from(floored)
        gain = (previous - error) / first if first else 0.0
        if n_iter % _CHECK_EVERY:
            gain = inf  # the last iteration is reported, but scikit-learn would not test it
        previous = error
        yield Iterate(
            n_iter,
            loss + penalty + settings.penalty_H.of(Ht),
            gain,
            # scikit-learn counts reaching the limit as failure, whatever the last iteration did.
            converged=tol > 0 and gain < tol and n_iter < settings.max_iter,
            W=W,
            Ht=Ht,
            floors_spoil=is_flat or floors_hide(loss, floored),
        )


def is_flattened(summary: Summary, Ht: Array, floor: float) -> bool:
    """Whether X is so small that the start's floor has left flat components, which stay flat."""
    return 0 < summary.size < floor and len(Ht) > 1 and not np.ptp(Ht, axis=0).all()


def floors_hide(loss: float, floored: float) -> bool:
    return not (1 - _SPOILT) * loss <= floored <= (1 + _SPOILT) * loss


def update(
    factor: Array, gradient: Gradient, penalty: Penalty, beta: float, least: float = 0.0
) -> None:
    """Take one multiplicative step in place. Entries that end below `least` become zero."""
    beta_kernels(factor).multiply(factor, *gradient, _rule(factor, penalty, beta, least))


def _rule(factor: Array, penalty: Penalty, beta: float, least: float) -> UpdateRule:
    threads = thread_count(2 * factor.size)
    return UpdateRule(penalty.l1, penalty.l2, 1 / damping_root(beta), FLOOR, least, threads)


def _update_in_turn(
    block: Block, W: Array, Ht: Array, settings: FitSettings, floors: Floors, n_iter: int
) -> tuple[Array, Gradient]:
    """Iterate up to the last update of H. Return W, and the gradient for that update."""
    beta, matrix = settings.loss.beta, block.by_rows.matrix
    return W, beta_kernels(W).multiply_in_turn(
        matrix.operand,
        block.by_columns.matrix.operand,
        W,
        Ht,
        _rule(W, settings.penalty_W, beta, floors.W),
        _rule(Ht, settings.penalty_H, beta, floors.H),
        beta,
        floors.fit,
        n_iter,
        gradient_threads(matrix, W, beta),
    )


def _update_W(
    block: Block, W: Array, Ht: Array, settings: FitSettings, floors: Floors
) -> tuple[Array, None]:
    beta = settings.loss.beta
    gradient = gradient_parts(block.by_rows.matrix, W, Ht, beta, floors.fit)
    update(W, gradient, settings.penalty_W, beta, floors.W)
    return W, None


def _pose_for_W(block: Block, state: None, Ht: Array) -> tuple[None, Subproblem]:
    return None, block.by_rows.subproblem(Ht, Penalty())


def _losses(
    block: Block, W: Array, Ht: Array, settings: FitSettings, floors: Floors
) -> tuple[Array, tuple[float, float, float]]:
    """Return the true loss, the floored one that the stop reads, and W's penalty."""
    if settings.loss.is_squared:
        loss = floored = squared_loss(block, W, Ht)
    else:
        both = true_and_floored(block.by_rows.matrix, W, Ht, settings.loss.beta, floors.fit)
        loss, floored = both.tolist()
    return W, (loss, floored, settings.penalty_W.of(W))


def _squared_losses(
    rows: Rows, W: Any, Ht: Array, cross: Array, settings: FitSettings
) -> tuple[float, float, float] | None:
    """As `_losses`, from X.T @ W and without a pass over X; or None if too many digits cancel."""
    overlaps, penalty = rows.change(_gram_and_penalty, W, settings.penalty_W)[1]
    half = rows.summary.squares / 2
    loss = half - float(np.vdot(cross, Ht)) + float(np.vdot(overlaps, gram(Ht))) / 2
    return (loss, loss, penalty) if loss > _TRUSTED * half else None


def _gram_and_penalty(W: Array, penalty: Penalty) -> tuple[Array, tuple[Array, float]]:
    return W, (gram(W), penalty.of(W))
