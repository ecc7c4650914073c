"""The primal active-set method for programs with rows, on working sets of variables.

Each round solves the program on a working set, from the gradient that the data gives at the
current point, so a round on an unchanged set is a step of iterative refinement. Once many
variables are free, block pivoting tries to finish in a few factorisations.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sknnqp._core.constrained import schur_complement
from sknnqp._core.kernels.constrained.reduced_gradient import Halt, Role
from sknnqp._core.kkt.rows import read
from sknnqp._core.method import Method, NoSettings
from sknnqp._core.naming import ACTIVE_SET, Array
from sknnqp._core.problem import Point
from sknnqp._core.program import Program
from sknnqp._core.step import Limits, Step, When
from sknnqp._core.subproblem import NEEDS_QR, NEEDS_REFINING
from sknnqp._core.subprogram import (
    COSTLY_ROOT,
    Endpoint,
    feasible_descents,
    minimize_over,
    slope_noise,
)
from sknnqp._core.units import EPS

NAME = ACTIVE_SET
# Up to this many variables, choosing among them costs more than it saves.
_FEW = 160
_FEWEST_ADDED = 96
_MOST_ADDED = 1024
_WORTH_PIVOTING = 40
_MOST_GUESSES = 30
# Rounds in a row that may gain nothing but accuracy.
_PATIENCE = 3
# A KKT residual that the rounding of long sums can leave.
_ROUNDING = 1e-12


class Rounds:
    """A point with its multipliers, improved round by round."""

    def __init__(self, program: Program, start: Array, limits: Limits) -> None:
        self.program, self.problem, self.limits = program, program.problem, limits
        self.point = self.problem.evaluate(start)
        self.y = np.zeros(program.m)
        self.roles: Array | None = None
        self.chosen = np.full(self.problem.n, self.problem.n <= _FEW + 3 * program.m)
        self.is_whole = bool(self.chosen.all())
        self.feasible = True  # or else y combines the rows that are still violated
        self.rooted = self.bounded_below = False
        self.n_iter = self.idle = 0
        self.next_pivoting = program.m + _WORTH_PIVOTING

    def run(self) -> Iterator[Step]:
        while True:
            if self._pivot():
                step = self._report()
                yield replace(step, check=When.now) if step.residual <= _ROUNDING else step
                continue
            solved = self._round()
            step = self._report()
            if solved.halt == Halt.RAY:
                yield replace(step, ray=solved.ray)
                # The ray was refused, and the other variables may still have far to go.
                self.bounded_below = True
            elif solved.halt == Halt.INCONSISTENT:
                yield replace(step, farkas=solved.multipliers)
            elif solved.condition > NEEDS_QR and self._take_root():
                yield step
            elif self._is_finished(solved, step.residual):
                yield replace(step, check=When.now)
                self._take_root()
            else:
                yield step
            if self.idle >= _PATIENCE:
                return

    def _report(self) -> Step:
        x = self.point.x
        y = self.y if self.feasible else np.zeros(self.program.m)
        residual = float(read(self.program, x, y).residual[0])
        value = float(self.point.value)
        return Step(x, self.n_iter, value, residual, NAME, When.later, y, self.feasible)

    def _is_finished(self, solved: Endpoint, residual: float) -> bool:
        if self.idle >= _PATIENCE - 1:
            return True
        is_from_gram = self.problem.is_sum_of_squares and not self.rooted
        if is_from_gram and solved.condition > NEEDS_REFINING and not self.idle:
            return False
        # Between nearly dependent columns, the tiny slopes of those left out can be worth much.
        if self.rooted and not self.is_whole and not self.idle:
            return False
        return bool(solved.halt == Halt.MINIMUM and residual <= _ROUNDING)

    def _take_root(self) -> bool:
        """Go on from a QR factor of the design, if that is affordable; tell whether it was."""
        size = int(self.chosen.sum())
        if self.rooted or not self.program.affords_root(size, COSTLY_ROOT):
            return False
        self.rooted, self.idle = True, 0
        return True

    def _round(self) -> Endpoint:
        before, was_feasible, is_first = self.point, self.feasible, self.roles is None
        grew = not self.is_whole and self._choose()
        solved = minimize_over(
            self.program,
            np.flatnonzero(self.chosen),
            before,
            self.roles,
            rooted=self.rooted,
            bounded_below=self.bounded_below,
            max_pivots=max(1, self.limits.max_iter - self.n_iter),
        )
        self.point, self.y = self.problem.evaluate(solved.x), solved.multipliers
        self.roles, self.feasible = solved.roles, solved.is_feasible
        self.n_iter += max(1, solved.pivots)
        if is_first or (self.feasible and (self._fell(before) or not was_feasible)):
            self.idle = 0
        elif not (grew and self.idle):
            # While new variables come in, all rounds without gain count as one.
            self.idle += 1
        return solved

    def _fell(self, before: Point) -> bool:
        """Tell whether the objective fell by more than rounding. A huge term need not hide it."""
        move, slopes = self.point.x - before.x, (self.point.gradient + before.gradient) / 2
        noise = sum(slope_noise(self.program, point, self.rooted) for point in (before, self.point))
        sizes = np.abs(before.x) + np.abs(self.point.x)
        rounding = np.abs(move) @ noise + 64 * EPS * np.abs(slopes) @ (sizes * (move != 0))
        return bool(-move @ slopes > rounding)

    def _inward_slopes(self) -> Array:
        """Return each variable's scaled slope into its bounds, less the rounding in that."""
        program, problem = self.program, self.problem
        slopes = self.y @ program.constraints.rows
        noise = 4 * EPS * program.region.rows.combined_terms(self.y)
        if self.feasible:
            slopes += self.point.gradient
            noise += slope_noise(program, self.point, self.rooted)
        inward = feasible_descents(self.point.x, slopes, problem.lower, problem.upper)
        return (inward - noise) / program.column_scale

    def _choose(self) -> bool:
        """Add the steepest variables to the working set; tell whether one that is new may move."""
        problem, x = self.problem, self.point.x
        chosen = (problem.lower < x) & (x < problem.upper)
        if self.roles is not None:
            chosen |= self.roles[: problem.n] == Role.BASIC
        if self.idle or not self.feasible:
            # At a degenerate point the set only grows, so that no set can come back.
            chosen |= self.chosen
        slopes = np.where(chosen, -np.inf, self._inward_slopes())
        added = max(_FEWEST_ADDED + self.program.m, int(chosen.sum()) // 2, self.n_iter // 4)
        added = min(added, _MOST_ADDED, problem.n)
        steepest = np.argpartition(slopes, -added)[-added:]
        grew = bool(((slopes[steepest] > 0) & ~self.chosen[steepest]).any())
        chosen[steepest] = True
        self.chosen = chosen
        return grew

    def _pivot(self) -> bool:
        """Try block pivoting, each time the free variables have doubled; tell if it succeeded."""
        program, problem, x = self.program, self.problem, self.point.x
        if self.is_whole or self.rooted or not self.feasible:
            return False
        free = (problem.lower < x) & (x < problem.upper)
        count = int(free.sum())
        if count < self.next_pivoting:
            return False
        self.next_pivoting = 2 * count
        if self.roles is not None:
            free |= self._inward_slopes() > 0
        allowed = min(_MOST_GUESSES, self.limits.max_iter - self.n_iter - 1)
        found, guesses = schur_complement.solve(program, x, self.y, free, allowed)
        self.n_iter += guesses
        if found is not None:
            self.point, self.y, self.roles = problem.evaluate(found[0]), found[1], None
        return found is not None


def steps(program: Program, start: Array, settings: NoSettings, limits: Limits) -> Iterator[Step]:
    return Rounds(program, start, limits).run()


METHOD = Method(steps)
