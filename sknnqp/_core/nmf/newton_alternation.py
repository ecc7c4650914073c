"""The alternation of a loss that is not squared: each half-step is one Newton step on every row."""

from dataclasses import replace
from math import inf, sqrt
from typing import Any

import numpy as np

from sknnqp._core.kernels.nmf.iterations import NewtonSteps, RowProblems, runs_of_W
from sknnqp._core.naming import Array
from sknnqp._core.nmf.alternation import Alternation, Moving, Stepping, at_rest
from sknnqp._core.nmf.blocks import Block, Coverage, Rows
from sknnqp._core.nmf.expansion import Expansion
from sknnqp._core.nmf.independence import Independence
from sknnqp._core.nmf.matrices import quotient
from sknnqp._core.nmf.precision import fits_single, suits_single_newton
from sknnqp._core.nmf.prior import Barrier, Prior, column_moments
from sknnqp._core.nmf.settings import FitSettings

# The share of a rank-one fit that makes the loss finite at any start.
_ADMIXTURE = 1e-9


class NewtonAlternation(NewtonSteps, Alternation):
    """Curvatures span the square of X's range, so only some fits can begin in single precision."""

    def __init__(self, rows: Rows, W: Any, Ht: Array, settings: FitSettings) -> None:
        Alternation.__init__(self, rows, Ht.shape[1], settings)
        margins = Independence.of(rows)
        self.baseline = self.rank_one_loss = margins.loss(settings.loss)
        self.offset = rows.ask(_offset, None, settings)
        W, self.Ht = margins.mixed_into(W, Ht, _ADMIXTURE, settings.n_fixed)
        (self.W, largest_W), self.ahead = rows.change(at_rest, W), self.Ht.copy()
        self.feature_values = np.zeros(len(Ht))
        self._open()
        sizes = max(largest_W), self.Ht.max()
        if suits_single_newton(rows, settings) and all(map(fits_single, sizes)):
            self.convert(np.float32)

    @property
    def _for_runs_of_W(self) -> tuple[Array, FitSettings, Stepping, Barrier | None]:
        return self.Ht, self.settings, self.stepping, self.barrier_W

    def _open(self) -> None:
        self.W = self.rows.run(_open_W, self.W, *self._for_runs_of_W)[0]
        for rows, problems in self.runs_of_H():
            self.Ht[rows] = self.ahead[rows] = problems.opening_step(self.Ht[rows])

    def fits_every_part(self, objective: float, tol: float) -> bool:
        """Whether the root of the loss is within `tol` of that of each component."""
        beta = self.settings.loss.beta
        if beta <= 0:
            return True  # small entries count no less than large ones
        sizes = self.rows.change(_power_sums, self.W, beta)[1] * np.sum(self.Ht**beta, axis=0)
        return bool(objective <= tol * tol * sizes.min())

    def slope(self) -> float:
        in_W = self.rows.ask(_slope_in_W, self.W, *self._for_runs_of_W)
        return sqrt(in_W + _squared_slope(self.runs_of_H(), self.Ht, self.settings.n_fixed))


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


def _power_sums(state: Moving, beta: float) -> tuple[Moving, Array]:
    return state, np.sum(state[0] ** beta, axis=0)


def _offset(block: Block, state: None, settings: FitSettings) -> tuple[None, float]:
    return None, settings.loss.offset(block)


def _open_W(block: Block, state: Moving, *for_runs: Any) -> tuple[Moving, None]:
    W, ahead = state
    for rows, problems in runs_of_W(block, *for_runs):
        W[rows] = ahead[rows] = problems.opening_step(W[rows])
    return state, None


def _slope_in_W(block: Block, state: Moving, *for_runs: Any) -> tuple[Moving, float]:
    return state, _squared_slope(runs_of_W(block, *for_runs), state[0], 0)


def _squared_slope(runs: list[tuple[slice, RowProblems]], factor: Array, n_fixed: int) -> float:
    """Return the squared norm of the projected gradient in one factor."""
    total = 0.0
    for rows, problems in runs:
        found = Expansion(problems.expand(factor[rows], 1, False), factor.shape[1])
        gradient = found.push - found.pull
        gradient[(factor[rows] == 0) & (gradient > 0)] = 0
        total += float(np.sum(gradient[:, n_fixed:] ** 2))
    return total
