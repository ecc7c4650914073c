"""The exact active-set solver, for any problem and for many targets at once.

Each round solves the problem on a working set, from the gradient that the data gives at the
current point. So a round on an unchanged set is a step of iterative refinement, which wins back
the digits that a Gram matrix loses. Where it loses too many, the rounds go on by QR.
"""

from collections.abc import Iterator
from dataclasses import fields

import numpy as np

from sknnqp._core import subproblem
from sknnqp._core.bounded.working_set import WorkingSet, fits_whole
from sknnqp._core.kkt.first_test import Reading, inward_slopes, read
from sknnqp._core.method import Method, NoSettings
from sknnqp._core.naming import ACTIVE_SET, Array
from sknnqp._core.problem import Point, Problem
from sknnqp._core.step import Limits, Step, When
from sknnqp._core.subproblem import NEEDS_QR, NEEDS_REFINING

NAME = ACTIVE_SET
# Multiplications a target that QR may cost: to clear a doubt, and where nothing else will do.
_CHEAP_QR = 1e9
_COSTLY_QR = 5e11


class _Rounds:
    """The state of all targets, as rows, between rounds."""

    def __init__(self, problem: Problem, start: Array, limits: Limits) -> None:
        self.problem = problem
        self.limits = limits
        self.working = WorkingSet(problem, scaled=True)
        point = problem.evaluate(start)
        self.x, self.gradient = np.atleast_2d(point.x, point.gradient)
        self.value = np.atleast_1d(point.value)
        self.reading = read(problem, point)
        self.n_iter = np.zeros(len(self.x), np.intp)
        self.condition = np.ones(len(self.x))

    def run(self, pending: Array, orthogonal: bool) -> Iterator[Step]:
        """Take rounds until the pending targets are solved or make no more progress."""
        idle = np.zeros(len(self.x), int)
        while len(pending):
            before = self.value[pending]
            solved = self._advance(pending, orthogonal)
            noise = self.reading.noise[pending]
            has_fallen = before - self.value[pending] > noise * self._misfit()[pending]
            idle[pending] = np.where(has_fallen, 0, idle[pending] + 1)
            is_accurate = ~has_fallen | (solved.condition < NEEDS_REFINING)
            is_done = self._is_level()[pending] & is_accurate & ~solved.unfinished
            pending = pending[~is_done & (idle[pending] < (1 if orthogonal else 2))]
            if len(pending):
                yield self.report(When.later)

    def doubtful(self) -> Array:
        """Return the targets that the Gram matrix may have failed."""
        slopes = inward_slopes(self.problem, Point(self.x, self.value, self.gradient))
        is_degenerate = (np.abs(slopes) <= self.reading.noise[:, None]).any(axis=1)
        is_degenerate &= self._misfit() > self.reading.noise
        return np.flatnonzero(~self._is_level() | is_degenerate | (self.condition > NEEDS_QR))

    def affordable(self, targets: Array, budget: float) -> Array:
        """Return the targets if QR can take them within the budget, and otherwise none."""
        size = len(self._choose(orthogonal=True)) if len(targets) else 0
        if size and subproblem.affords_orthogonal(self.problem, size, len(targets), budget):
            return targets
        return targets[:0]

    def forget_huge_points(self) -> None:
        """Start afresh where x is huge, because every step from there inherits its rounding."""
        huge = np.flatnonzero(self.reading.cancels)
        if len(huge):
            problem = self.problem if len(huge) == len(self.x) else self.problem.select(huge)
            x = subproblem.minimize_damped(problem, self._choose(orthogonal=True))
            point = problem.evaluate(x.reshape(problem.shape))
            self._record(huge, point, read(problem, point))

    def report(self, check: When) -> Step:
        return Step(
            self.x.reshape(self.problem.shape),
            max(1, int(self.n_iter.max())),
            float(self.value.sum()),
            float(self.reading.residual.max()),
            NAME,
            check,
        )

    def _misfit(self) -> Array:
        if self.problem.is_sum_of_squares:
            return np.sqrt(2 * np.maximum(self.value, 0))
        return self.reading.scale

    def _is_level(self) -> Array:
        return (self.reading.steepest <= self.reading.noise) & ~self.reading.cancels

    def _choose(self, orthogonal: bool) -> Array:
        margin = -2 * self.reading.noise[0] if orthogonal else np.inf
        return self.working.choose(Point(self.x[0], self.value[0], self.gradient[0]), margin)

    def _advance(self, pending: Array, orthogonal: bool) -> subproblem.Minima:
        problem = self.problem if len(pending) == len(self.x) else self.problem.select(pending)
        index = self._choose(orthogonal)
        x, noise = self.x[pending], self.reading.noise[pending]
        allowed = max(1, self.limits.max_iter - int(self.n_iter.max()))
        if orthogonal:
            solved = subproblem.minimize_orthogonal(problem, x, index, max_pivots=allowed)
        else:
            self.working.move_to(index)
            solved = subproblem.minimize_gram(
                self.working.gram,
                self.gradient[pending].take(index, axis=1),
                x.take(index, axis=1),
                problem.lower[index],
                problem.upper[index],
                noise=noise / 2,
                max_pivots=allowed,
                norms=problem.norms[index],
            )
        x[:, index] = solved.x
        point = problem.evaluate(x.reshape(problem.shape))
        self._record(pending, point, read(problem, point))
        self.n_iter[pending] += np.maximum(solved.pivots, 1)
        self.condition[pending] = np.where(solved.flat, np.inf, solved.condition)
        return solved

    def _record(self, targets: Array, point: Point, reading: Reading) -> None:
        def merged(old: Array, new: Array) -> Array:
            # The old arrays may have been handed out, so they are never written to.
            if len(targets) == len(old):
                return np.reshape(new, old.shape)
            both = old.copy()
            both[targets] = new
            return both

        self.x, self.gradient = merged(self.x, point.x), merged(self.gradient, point.gradient)
        self.value = merged(self.value, point.value)
        names = [field.name for field in fields(Reading)]
        self.reading = Reading(
            *(merged(getattr(self.reading, name), getattr(reading, name)) for name in names)
        )


def steps(problem: Problem, start: Array, settings: NoSettings, limits: Limits) -> Iterator[Step]:
    rounds = _Rounds(problem, start, limits)
    yield from rounds.run(np.arange(problem.n_targets), orthogonal=False)
    if problem.is_sum_of_squares:
        budget = _COSTLY_QR if rounds.condition.max() > NEEDS_QR else _CHEAP_QR
        yield from rounds.run(rounds.affordable(rounds.doubtful(), budget), orthogonal=True)
    yield rounds.report(When.now)
    if not problem.is_sum_of_squares:
        return
    # The driver came back for more, so the check was not satisfied.
    pending = rounds.affordable(np.flatnonzero(~rounds.reading.clear), _COSTLY_QR)
    if len(pending):
        rounds.forget_huge_points()
        yield from rounds.run(pending, orthogonal=True)
        yield rounds.report(When.now)


METHOD = Method(steps, takes_all_targets=fits_whole)
