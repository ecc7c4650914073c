"""What a solve does differently with bounds alone and with rows."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, Self

import numpy as np

from sknnqp._core.batch import Batch, solve_in_lanes
from sknnqp._core.bounded.recession import with_rays
from sknnqp._core.constrained import diagnosis, many_targets
from sknnqp._core.kkt import judge
from sknnqp._core.kkt.verdict import Verdict
from sknnqp._core.method import Method
from sknnqp._core.naming import ACTIVE_SET, Array
from sknnqp._core.problem import Problem
from sknnqp._core.program import Program
from sknnqp._core.step import Limits, Step, When


class Task(ABC):
    """A problem, in the solver's units. `posed` is the form that its methods take."""

    problem: Problem
    n_rows: int

    def __init__(self, posed: Any) -> None:
        self.posed = posed

    def select(self, targets: int | Array) -> Self:
        return type(self)(self.posed.select(targets))

    @abstractmethod
    def start(self, x0: Array | None) -> Array:
        """Return a start for each target that is within the bounds, near x0 if that helps."""

    @abstractmethod
    def steps(self, method: Method, start: Array, settings: Any, limits: Limits) -> Iterable[Step]:
        """Return the method's steps."""

    @abstractmethod
    def judge(self, step: Step, tol: float) -> Verdict:
        """Return the check's verdict."""

    @abstractmethod
    def offer(self, step: Step) -> Step | None:
        """Look for a certificate that there is no solution, after a run that ended at `step`."""

    @abstractmethod
    def batch(self, x0: Array | None, limits: Limits) -> Batch | None:
        """Try all targets in one compiled pass, if there is one for this problem."""


class BoundsTask(Task):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.problem, self.n_rows = problem, 0

    def start(self, x0: Array | None) -> Array:
        problem = self.problem
        nearest = problem.project(np.zeros(problem.n))
        start = np.empty(problem.shape)
        start[...] = nearest
        if x0 is not None:
            start[...] = problem.project(x0)
            # A start that is worse than none is dropped: from far away, rounding costs digits.
            with np.errstate(over="ignore", invalid="ignore"):
                plain = problem.evaluate(np.broadcast_to(nearest, problem.shape)).value
                pull = np.abs(problem.origin.gradient / problem.divisors).max(axis=-1)
                reach = 1e14 * (np.sqrt(np.abs(plain)) + pull)
                start[~(np.abs(start) @ problem.norms <= reach)] = nearest
        flat = problem.norms == 0
        if flat.any():
            ahead = self._linear_optimum(flat)
            start[..., flat] = np.where(np.isfinite(ahead), ahead, nearest[flat])
        return start

    def steps(self, method: Method, start: Array, settings: Any, limits: Limits) -> Iterable[Step]:
        problem, flat = self.problem, self.problem.norms == 0
        ray = np.zeros(start.shape)
        if flat.any():
            ahead = self._linear_optimum(flat)
            ray[..., flat] = np.where(np.isinf(ahead), np.sign(ahead), 0)
        if ray.any() or not problem.movable.any():
            # Setting each variable on the bound that its slope points to is all there is to do.
            value = float(np.sum(problem.evaluate(start).value))
            offered = ray if ray.any() else None
            return [Step(start, 1, value, np.nan, ACTIVE_SET, When.now, ray=offered)]
        steps = method.steps(problem, start, settings, limits)
        return steps if problem.is_sum_of_squares else with_rays(steps, problem, start, limits.tol)

    def judge(self, step: Step, tol: float) -> Verdict:
        return judge.with_bounds(self.problem, step, tol)

    def offer(self, step: Step) -> Step | None:
        if self.problem.is_sum_of_squares or step.x.ndim == 2:
            return None
        return diagnosis.offer(Program.without_rows(self.problem), step)

    def batch(self, x0: Array | None, limits: Limits) -> Batch | None:
        return solve_in_lanes(self.problem, x0, limits)

    def _linear_optimum(self, flat: Array) -> Array:
        """Return the best value, which may be infinite, of each variable without curvature."""
        slopes = self.problem.origin.gradient[..., flat]
        lower, upper = self.problem.lower[flat], self.problem.upper[flat]
        return np.where(slopes > 0, lower, np.where(slopes < 0, upper, np.clip(0, lower, upper)))


class RowsTask(Task):
    def __init__(self, program: Program) -> None:
        super().__init__(program)
        self.problem, self.n_rows = program.problem, len(program.rhs)

    def start(self, x0: Array | None) -> Array:
        return np.array(np.broadcast_to(self.posed.start(x0), self.problem.shape))

    def steps(self, method: Method, start: Array, settings: Any, limits: Limits) -> Iterable[Step]:
        return method.steps(self.posed, start, settings, limits)

    def judge(self, step: Step, tol: float) -> Verdict:
        return judge.with_rows(self.posed, step, tol)

    def offer(self, step: Step) -> Step | None:
        return diagnosis.offer(self.posed, step)

    def batch(self, x0: Array | None, limits: Limits) -> Batch | None:
        program, found = self.posed, None
        if program.n_eq == self.n_rows == 1 and (program.dense_rows == 1).all():
            found = solve_in_lanes(self.problem, x0, limits, float(program.rhs[0]))
        return found or many_targets.solve_batch(program, x0, limits)
