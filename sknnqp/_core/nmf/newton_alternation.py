"""The alternation of a loss that is not squared: each half-step is one Newton step on every row."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from math import inf, sqrt
from typing import Any

import numpy as np

from sknnqp._core.naming import Array
from sknnqp._core.nmf.alternation import Alternation, Moving, at_rest
from sknnqp._core.nmf.blocks import Block, Coverage, Rows
from sknnqp._core.nmf.expansion import Expansion, expand
from sknnqp._core.nmf.half_step import Descent
from sknnqp._core.nmf.independence import Independence
from sknnqp._core.nmf.matrices import quotient
from sknnqp._core.nmf.newton import ROUNDING, RowProblems, problems_of, row_spans
from sknnqp._core.nmf.precision import fits_single, suits_single_newton
from sknnqp._core.nmf.prior import Barrier, Prior, column_moments
from sknnqp._core.nmf.settings import FitSettings
from sknnqp._core.nmf.stopping import least_gain

# A row takes at most so many steps on its model, and rests once its gradient has shrunk so far.
_STEPS, _REDUCTION = 8, 0.05
# An extrapolated entry keeps this share of itself: at zero, the loss could be infinite.
_KEPT_SHARE = 0.1
# The share of a rank-one fit that makes the loss finite at any start.
_ADMIXTURE = 1e-9
# Steps go unchecked once no more than this share of them is refused.
_FEW_REFUSED = 0.002
# Of the objective in single precision, relative to its terms: the rows' errors mostly cancel.
_SINGLE_ROUNDING = float(np.finfo(np.float32).eps) / 2
_LARGEST = float(np.finfo(float).max)

Runs = Iterator[tuple[slice, RowProblems]]


@dataclass(slots=True)
class _Step:
    """How one iteration moves W."""

    descent: Descent
    checked: bool
    push: float
    restart: bool


@dataclass(slots=True)
class _RowsOfW:
    """What a block needs to pose the problems of its rows of W."""

    Ht: Array
    settings: FitSettings
    barrier: Barrier | None

    def runs(self, block: Block) -> Runs:
        for rows in row_spans(block.shape[0], self.Ht.shape):
            barrier = self.barrier and self.barrier.take(rows)
            yield rows, problems_of(block.by_rows.take(rows), self.Ht, self.settings, barrier)


class NewtonAlternation(Alternation):
    """Curvatures span the square of X's range, so only some fits can begin in single precision."""

    barrier_W: Barrier | None = None
    barrier_H: Barrier | None = None

    def __init__(self, rows: Rows, W: Any, Ht: Array, settings: FitSettings) -> None:
        self.rows, self.settings = rows, settings
        self.descent = Descent(_STEPS, min(settings.memory, _STEPS), settings.omega, _REDUCTION)
        margins = Independence.of(rows)
        self.baseline = self.rank_one_loss = margins.loss(settings.loss)
        self.objective, self.rounding = inf, 0.0
        self.checks, self.always_checks = True, False
        self.offset = rows.ask(_offset, None, settings)
        W, self.Ht = margins.mixed_into(W, Ht, _ADMIXTURE, settings.n_fixed)
        (self.W, largest_W), self.ahead = rows.change(at_rest, W), self.Ht.copy()
        self.feature_values = np.zeros(len(Ht))
        self._open()
        sizes = max(largest_W), self.Ht.max()
        if suits_single_newton(rows, settings) and all(map(fits_single, sizes)):
            self.convert(np.float32)

    def _open(self) -> None:
        self.W = self.rows.run(_open_W, self.W, self._rows_of_W(self.Ht))[0]
        for rows, problems in self._runs_of_H():
            self.Ht[rows] = self.ahead[rows] = problems.opening_step(self.Ht[rows])

    def advance(self, push: float, restart: bool) -> float:
        """Repeat the iteration in double precision, and stay there, if single could mislead."""
        before = self.W, self.Ht, self.ahead
        objective = self._iterate(push, restart)
        if self.Ht.itemsize == 4 and not (
            objective < inf
            and self.rounding <= least_gain(objective, self.baseline, self.settings.tol)
        ):
            self.W, self.Ht, self.ahead = before
            self.convert(np.float64)
            objective = self._iterate(push, restart)
        self.objective = objective
        return objective

    def _iterate(self, push: float, restart: bool) -> float:
        """Check each row's step only while some are refused, since that doubles the passes over X.

        If an unchecked iteration raises the objective by its own fault, it is taken again, and the
        checks stay on for good.
        """
        if restart:
            self.ahead = self.Ht.copy()
        before = self.W, self.Ht, self.ahead
        objective, n_refused = self._take_half_steps(push, restart)
        limit = self.objective + self.rounding if restart else _LARGEST
        if not (self.checks or objective <= limit):
            self.checks = self.always_checks = True
            self.W, self.Ht, self.ahead = before
            objective = self._take_half_steps(push, restart)[0]
        self.checks = self.always_checks or n_refused > _FEW_REFUSED * sum(self.rows.shape)
        return objective

    def _take_half_steps(self, push: float, restart: bool) -> tuple[float, int]:
        """Return the objective, and how many steps were refused. No array is overwritten."""
        step = _Step(self.descent, self.checks, push, restart)
        self.W, (penalty_W, n_refused) = self.rows.run(
            _update_W, self.W, self._rows_of_W(self.ahead), step
        )
        last, self.Ht, magnitude = self.Ht, np.empty_like(self.Ht), abs(self.offset)
        for rows, problems in self._runs_of_H():
            move = problems.newton_step(self.ahead[rows], self.descent, self.checks)
            values = problems.expand(move.point, 0).value if move.values is None else move.values
            self.Ht[rows], self.feature_values[rows] = move.point, values
            magnitude += move.model.magnitude(self.ahead[rows]).sum(dtype=float)
            n_refused += move.n_refused
        self.ahead = _extrapolated(self.Ht, last, push)
        self.rounding = (_SINGLE_ROUNDING if last.itemsize == 4 else ROUNDING) * magnitude
        return float(self.feature_values.sum() + self.offset + penalty_W), n_refused

    def _rows_of_W(self, Ht: Array) -> _RowsOfW:
        return _RowsOfW(Ht, self.settings, self.barrier_W)

    def _runs_of_H(self) -> Runs:
        (m, n), settings = self.rows.shape, self.settings
        for rows in row_spans(n, (m, self.Ht.shape[1]), self.rows.summand_entries):
            expand_loss = partial(self.rows.ask, _expand_columns, self.W, rows, settings.loss.beta)
            barrier = self.barrier_H and self.barrier_H.take(rows)
            yield (
                rows,
                RowProblems(
                    expand_loss, settings.loss.beta, settings.penalty_H, barrier, settings.n_fixed
                ),
            )

    def feature_losses(self) -> Array:
        return self.feature_values

    def is_exact(self, objective: float, tol: float) -> bool:
        """Whether the root of the loss is within `tol` of that of rank one and of each component.

        Beside the size of X, a dominant entry or a baseline would make any fit look exact.
        """
        if objective <= self.rounding:
            return True
        if objective > tol * tol * self.rank_one_loss:
            return False
        beta = self.settings.loss.beta
        if beta <= 0:
            return True  # small entries count no less than large ones
        sizes = self.rows.change(_power_sums, self.W, beta)[1] * np.sum(self.Ht**beta, axis=0)
        return bool(objective <= tol * tol * sizes.min())

    def slope(self) -> float:
        in_W = self.rows.ask(_slope_in_W, self.W, self._rows_of_W(self.Ht))
        return sqrt(in_W + _squared_slope(self._runs_of_H(), self.Ht))


class ShrunkNewtonAlternation(NewtonAlternation):
    """Where entries are missing, a barrier pulls each row towards the mean of the others.

    Its strength is the noise's variance over the column's relative variance. That is only ever
    lowered, so the objective still falls, and the pull fades as the fit becomes exact.
    """

    barrier_W: Barrier
    barrier_H: Barrier

    def __init__(self, rows: Rows, W: Any, Ht: Array, settings: FitSettings) -> None:
        super().__init__(rows, W, Ht, settings)
        self.block = rows.whole("shrinkage")
        self.baseline = inf  # with the barriers, the objective cannot be compared with a bare loss
        self._learn_barriers(settings.loss.value(self.block, self.W[0], self.Ht))
        self.W = at_rest(self.barrier_W.inside(self.W[0]))[0]
        self.Ht = self.barrier_H.inside(self.Ht)
        self._open()

    def advance(self, push: float, restart: bool) -> float:
        objective = super().advance(push, restart)
        self._learn_barriers(objective - self.barrier_W.of(self.W[0]) - self.barrier_H.of(self.Ht))
        return objective

    def _learn_barriers(self, loss: float) -> None:
        of_rows, of_columns = self.block.coverage
        dispersion = self.settings.loss.dispersion(max(loss, 0), self.block.census)
        self.barrier_W = _barrier(self.W[0], of_rows, dispersion, self.barrier_W)
        self.barrier_H = _barrier(self.Ht, of_columns, dispersion, self.barrier_H)
        self.barrier_H.strength[: self.settings.n_fixed] = 0
        mean, strength = self.barrier_W.mean, self.barrier_W.strength
        self.prior = Prior(mean, quotient(np.sqrt(strength), mean), of_columns.is_seen)

    def rescale(self, scales: Array) -> None:
        super().rescale(scales)
        self.barrier_W = replace(self.barrier_W, mean=self.barrier_W.mean * scales)
        self.barrier_H = replace(self.barrier_H, mean=self.barrier_H.mean / scales)


def _barrier(own: Array, coverage: Coverage, dispersion: float, last: Barrier | None) -> Barrier:
    mean, variance = column_moments(own, coverage.is_seen)
    strength = dispersion * quotient(mean**2, variance)
    if last is not None:
        strength = np.minimum(strength, last.strength)
    return Barrier(strength, mean, coverage.is_incomplete)


def _extrapolated(factor: Array, last: Array, push: float) -> Array:
    ahead = factor - last
    ahead *= push
    ahead += factor
    return np.maximum(ahead, _KEPT_SHARE * factor, out=ahead)


def _power_sums(state: Moving, beta: float) -> tuple[Moving, Array]:
    return state, np.sum(state[0] ** beta, axis=0)


def _offset(block: Block, state: None, settings: FitSettings) -> tuple[None, float]:
    return None, settings.loss.offset(block)


def _open_W(block: Block, state: Moving, posed: _RowsOfW) -> tuple[Moving, None]:
    W, ahead = state
    for rows, problems in posed.runs(block):
        W[rows] = ahead[rows] = problems.opening_step(W[rows])
    return state, None


def _update_W(
    block: Block, state: Moving, posed: _RowsOfW, step: _Step
) -> tuple[Moving, tuple[float, int]]:
    """Take W's half-step. Return its penalties, and how many rows' steps were refused."""
    last, ahead = state
    start, W, n_refused = last if step.restart else ahead, np.empty_like(last), 0
    for rows, problems in posed.runs(block):
        move = problems.newton_step(start[rows], step.descent, step.checked)
        W[rows], n_refused = move.point, n_refused + move.n_refused
    pull = 0.0 if posed.barrier is None else posed.barrier.of(W)
    penalty = posed.settings.penalty_W.of(W) + pull
    return (W, _extrapolated(W, last, step.push)), (penalty, n_refused)


def _expand_columns(
    block: Block, state: Moving, rows: slice, beta: float, own: Array, order: int, with_value: bool
) -> tuple[Moving, Expansion]:
    return state, expand(block.by_columns.take(rows), own, state[0], beta, order, with_value)


def _slope_in_W(block: Block, state: Moving, posed: _RowsOfW) -> tuple[Moving, float]:
    return state, _squared_slope(posed.runs(block), state[0])


def _squared_slope(runs: Runs, factor: Array) -> float:
    """Return the squared norm of the projected gradient in one factor."""
    total = 0.0
    for rows, problems in runs:
        found = problems.expand(factor[rows], 1, with_value=False)
        gradient = found.push - found.pull
        gradient[(factor[rows] == 0) & (gradient > 0)] = 0
        total += float(np.sum(gradient[:, problems.n_fixed :] ** 2))
    return total
