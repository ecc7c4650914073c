"""Alternating half-steps by non-monotone conjugate gradients, with extrapolation between them.

The alternation is that of Hafshejani, Gaur, Hossain and Benkoczi. The extrapolation and its
restarts follow Ang and Gillis, "Accelerating nonnegative matrix factorization algorithms using
extrapolation". Only H is extrapolated for the other factor's sake; the extrapolated W is just where
its next half-step starts. Pushing both doubles the momentum, which then keeps overshooting.
"""

from collections.abc import Generator
from dataclasses import dataclass
from itertools import count
from math import inf, sqrt
from typing import Any

import numpy as np

from sknnqp._core.naming import Array
from sknnqp._core.nmf.half_step import Descent, Penalty, Subproblem, improve, measure
from sknnqp._core.nmf.matrices import aligned_copy
from sknnqp._core.nmf.plan import Iterate, Plan
from sknnqp._core.nmf.rows import Block, Rows

# A row takes at most so many steps, and rests once its projected gradient has shrunk so far.
_STEPS, _REDUCTION = 8, 0.05
_MOST_REVIVALS = 3  # for each component


@dataclass
class _Momentum:
    """The share of its last step by which a factor is pushed on."""

    size: float
    cap: float = 1.0

    def succeed(self) -> None:
        self.size, self.cap = min(self.cap, 1.15 * self.size), min(1.0, 1.1 * self.cap)

    def fail(self) -> None:
        self.size, self.cap = self.size / 1.3, self.size


class _Records:
    """The objective's successive lows, and the default stopping rule."""

    WINDOW = 5
    PATIENCE = 20

    def __init__(self, at_zero: float, tol: float, dtype: Any) -> None:
        self.at_zero, self.tol = at_zero, tol
        self.rounding = 4 * float(np.finfo(dtype).eps) * at_zero
        self.lows: list[float] = []
        self.idle = 0

    def admit(self, objective: float) -> bool:
        """Note an objective, and say whether it is the lowest; within rounding, later is better."""
        lowest = self.lows[-1] if self.lows else inf
        is_low = objective <= lowest + self.rounding
        self.idle = 0 if is_low else self.idle + 1
        if is_low:
            self.lows.append(min(objective, lowest))
        return is_low

    def residual(self) -> float:
        """Return a fifth of the recent lows' mean gain, relative to the objective.

        The iterations that recover from an overshoot do not count, or they would pass for a
        standstill. Where little of X is explained, that little is the scale. The objective counts
        as at least tol / 10 of its value at zero, so that the approach to an exact fit ends.
        """
        if self.idle >= self.PATIENCE:
            return 0.0
        if len(self.lows) <= self.WINDOW:
            return inf
        lowest = self.lows[-1]
        scale = min(lowest + 0.1 * self.tol * self.at_zero, abs(self.at_zero - lowest))
        gain = (self.lows[-1 - self.WINDOW] - lowest) / self.WINDOW
        return gain / 5 / scale if scale else 0.0


@dataclass(frozen=True)
class _Move:
    """What one iteration does to W."""

    descent: Descent
    momentum: float
    restart: bool
    scales: Array | None  # for its columns, beforehand


def iterate(rows: Rows, W: Any, Ht: Array, plan: Plan, seed: Any) -> Generator[Iterate, None, None]:
    """Report the best H so far. The W that goes with it is left to an exact solve."""
    k = Ht.shape[1]
    at_zero = rows.summary.squares / 2
    descent = Descent(_STEPS, min(plan.memory, _STEPS), plan.omega, _REDUCTION)
    momentum = _Momentum(0.5 if plan.extrapolate else 0.0)
    records = _Records(at_zero, plan.tol, Ht.dtype)
    W, ahead, best = rows.change(_at_rest, W)[0], aligned_copy(Ht), Ht
    by_gradient = plan.stopping == "projected-gradient"
    if by_gradient:
        first_slope = _slope(rows, W, Ht, plan, rows.ask(_pose_for_H, W, plan))
    previous, restart, scales = inf, True, None
    revivals = np.zeros(k, int)

    for n_iter in count(1):
        push = 0.0 if restart else momentum.size
        W, (posed, sizes) = rows.run(
            _update_W, W, ahead, _Move(descent, push, restart, scales), plan
        )
        last, Ht = Ht, np.empty_like(Ht)
        values = improve(posed, descent, ahead, last, Ht, push)
        del last
        objective = max(at_zero + values.sum() + _penalty(plan.penalty_W, sizes).sum(), 0.0)

        restart, previous = objective > previous, objective
        if restart:
            momentum.fail()
            ahead[:] = Ht
        elif n_iter > 1:
            momentum.succeed()
        best = Ht if records.admit(objective) else best
        residual = records.residual()
        if by_gradient:
            residual = _slope(rows, W, Ht, plan, posed) / (first_slope or 1)
            best = Ht if residual <= plan.tol else best

        dead = (sizes[1] == 0) & (revivals < _MOST_REVIVALS)
        dead[: plan.n_fixed] = False
        del posed
        # With both factors penalised, a dead component may be just what the objective asks for.
        if dead.any() and not (plan.penalty_W and plan.penalty_H):
            revivals += dead
            _revive(ahead, np.flatnonzero(dead), values + rows.ask(_column_squares, None) / 2)
            Ht, residual = ahead.copy(), inf
        converged = bool(plan.tol > 0 and residual <= plan.tol)
        yield Iterate(n_iter, records.lows[-1], residual, converged, None, best)

        if plan.penalty_W and plan.penalty_H:
            scales = _balance(sizes, _sizes(Ht), plan).astype(Ht.dtype)
            Ht = Ht / scales
            ahead /= scales


def _at_rest(W: Array) -> tuple[tuple[Array, Array], None]:
    return (aligned_copy(W), W), None


def _update_W(
    block: Block, state: tuple[Array, Array], Ht: Array, move: _Move, plan: Plan
) -> tuple[Any, tuple[Subproblem, Array]]:
    W, ahead = state
    if move.restart:
        ahead[:] = W
    if move.scales is not None:
        W *= move.scales
        ahead *= move.scales
    posed = block.by_rows.subproblem(Ht, plan.penalty_W)
    improve(posed, move.descent, ahead, W, W, move.momentum)
    del posed
    posed = _pose_for_H(block, state, plan)[1]
    if plan.penalty_W or posed.weights is not None:
        return state, (posed, _sizes(W))
    # The sums matter to a penalty alone, and the squares are at hand.
    return state, (posed, np.outer([0, 0.5], posed.grams[0].diagonal()))


def _pose_for_H(block: Block, state: tuple[Array, Array], plan: Plan) -> tuple[Any, Subproblem]:
    return state, block.by_columns.subproblem(state[0], plan.penalty_H, plan.n_fixed)


def _slope(rows: Rows, W: Any, Ht: Array, plan: Plan, posed_for_H: Subproblem) -> float:
    """Return the norm of the projected gradient in both factors."""
    return sqrt(rows.ask(_slope_in_W, W, Ht, plan) + measure(posed_for_H, Ht)[1])


def _slope_in_W(block: Block, state: Any, Ht: Array, plan: Plan) -> tuple[Any, float]:
    return state, measure(block.by_rows.subproblem(Ht, plan.penalty_W), state[0])[1]


def _column_squares(block: Block, state: None) -> tuple[None, Array]:
    return None, block.by_rows.matrix.column_squares()


def _revive(Ht: Array, dead: Array, losses: Array) -> None:
    """Give each dead component one of the worst fitted features."""
    size = Ht.max()
    Ht[:, dead] = 0
    Ht[np.resize(np.argsort(-losses, kind="stable"), len(dead)), dead] = size


def _sizes(factor: Array) -> Array:
    """Return each column's sum, and half its sum of squares."""
    return np.array([np.einsum("ij->j", factor), np.einsum("ij,ij->j", factor, factor) / 2], float)


def _penalty(penalty: Penalty, sizes: Array) -> Array:
    return np.array([[penalty.l1], [penalty.l2]]) * sizes


def _balance(sizes_W: Array, sizes_H: Array, plan: Plan) -> Array:
    """Return scales for W's columns that lower the penalties when H's rows are divided by them.

    The loss does not feel such a change, so the half-steps alone would make it very slowly.
    """
    degrees = np.array([1.0, 2.0])
    pull_W = degrees @ _penalty(plan.penalty_W, sizes_W)
    pull_H = degrees @ _penalty(plan.penalty_H, sizes_H)
    alive = (pull_W > 0) & (pull_H > 0)
    alive[: plan.n_fixed] = False
    # The minimiser if both penalties are squares, and short of it otherwise.
    return np.divide(pull_H, pull_W, out=np.ones(len(alive)), where=alive) ** 0.25
