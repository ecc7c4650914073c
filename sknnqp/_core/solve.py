"""Run a requested solver on a problem, with bounds alone or with rows, for one target or many."""

from collections.abc import Callable
from dataclasses import replace
from math import inf
from typing import Any

import numpy as np

from sknnqp._core.driver import Outcome, drive, merge
from sknnqp._core.kkt.verdict import unproved
from sknnqp._core.messages import Ending
from sknnqp._core.method import Method
from sknnqp._core.naming import ACTIVE_SET, Array
from sknnqp._core.parameters import ParameterError
from sknnqp._core.problem import Problem
from sknnqp._core.program import Constraints, Program
from sknnqp._core.result import Result, Status
from sknnqp._core.solvers import FOR_ROWS, Request
from sknnqp._core.step import Limits, Observer, Progress, Step
from sknnqp._core.tasks import BoundsTask, RowsTask, Task
from sknnqp._core.units import Units


def solve(
    problem: Problem,
    asked: Request,
    x0: Array | None = None,
    observer: Observer | None = None,
    constraints: Constraints | None = None,
) -> Result:
    """Solve the problem. Call it inside `own_threads`.

    The constraints, `x0` and the result are in the caller's units, and x has the problem's shape.
    The result has multipliers if constraints were given, even none at all.
    """
    units, n_rows = problem.units, 0 if constraints is None else len(constraints.rhs)
    task, method, settings = _pose(problem, asked, constraints if n_rows else None)
    limits = Limits(
        method.tol(settings) if asked.tol is None else asked.tol,
        asked.max_iter or method.max_iter(task.posed, settings),
    )
    runner = _Runner(method, settings, limits, observer, units)
    # Whatever overflows in a solver is for the check to refuse.
    with np.errstate(all="ignore"):
        x0 = None if x0 is None else np.broadcast_to(units.point_in(x0), problem.shape)
        if len(problem.shape) == 1:
            outcome = runner.run(task, task.start(x0), lambda x: x)
        else:
            outcome = runner.run_many(task, x0, asked.solver.batches)
    if constraints is None:
        return replace(outcome, multipliers=None).result(units)
    if not n_rows or outcome.multipliers is None:
        outcome = replace(outcome, multipliers=np.zeros((*problem.shape[:-1], n_rows)))
    return outcome.result(units, constraints.n_eq)


def resume(
    problem: Problem,
    asked: Request,
    begun: Result | None,
    x0: Array | None = None,
    observer: Observer | None = None,
    constraints: Constraints | None = None,
) -> Result:
    """Go on from where a compiled call has stalled, on one count of iterations.

    Without such a result, solve from `x0`.
    """
    if begun is None:
        return solve(problem, asked, x0, observer, constraints)
    if begun.status is not Status.stalled:
        return begun
    left = None if asked.max_iter is None else max(1, asked.max_iter - begun.n_iter)
    result = solve(problem, replace(asked, max_iter=left), begun.x, observer, constraints)
    return replace(result, n_iter=begun.n_iter + result.n_iter)


def _pose(
    problem: Problem, asked: Request, constraints: Constraints | None
) -> tuple[Task, Method, Any]:
    """Return the task, the form of the solver that takes it, and that method's settings."""
    for_bounds, for_rows = asked.solver.for_bounds, asked.solver.for_rows
    if constraints is None and for_bounds is not None:
        problem, settings = for_bounds.prepare(problem, asked.settings)
        return BoundsTask(problem), for_bounds, settings
    if for_rows is None:
        raise ParameterError(
            f"solver={asked.name!r} takes bounds only, and this problem has linear "
            f"constraints. Use {', '.join(map(repr, FOR_ROWS))}."
        )
    if constraints is None:
        program = Program.without_rows(problem)
    else:
        program = Program.in_units(problem, constraints)
    program, settings = for_rows.prepare(program, asked.settings)
    return RowsTask(program), for_rows, settings


class _Runner:
    """A method at work on one solve. Once the observer has asked to stop, no target starts."""

    def __init__(
        self, method: Method, settings: Any, limits: Limits, observer: Observer | None, units: Units
    ) -> None:
        self.method, self.settings, self.limits = method, settings, limits
        self.observer, self.units = observer, units
        self.stopped = False

    def run(self, task: Task, start: Array, whole: Callable[[Array], Array]) -> Outcome:
        """Drive the method and, if that proves nothing, look for a certificate of no solution.

        `whole` puts this task's x among those of all targets, for the observer.
        """
        outcome = drive(
            task.steps(self.method, start, self.settings, self.limits),
            lambda step: task.judge(step, self.limits.tol),
            self.limits,
            lambda step: self._tell(step, whole),
        )
        if outcome.verdict.status is not None or self.stopped:
            return outcome
        offered = task.offer(_last_step(outcome))
        if offered is None:
            return outcome
        verdict = task.judge(offered, self.limits.tol)
        if verdict.status is None:
            return outcome
        return replace(outcome, x=offered.x, multipliers=offered.multipliers, verdict=verdict)

    def run_many(self, task: Task, x0: Array | None, batches: bool) -> Outcome:
        """Solve the targets in one compiled pass where that can be, and the rest by the method."""
        batch = task.batch(x0, self.limits) if batches else None
        count, n = task.problem.shape
        if batch is None:
            x, multipliers = np.empty((count, n)), np.zeros((count, task.n_rows))
            outcomes = self._run_pending(task, x0, np.arange(count), x, multipliers)
            return merge(outcomes, x, multipliers)
        found = batch.outcome
        self._tell(_last_step(found), lambda x: x)
        if not len(batch.pending):
            return found
        multipliers = np.zeros((count, 0)) if found.multipliers is None else found.multipliers
        rest = self._run_pending(task, x0, batch.pending, found.x, multipliers)
        return merge([found, *rest], found.x, multipliers)

    def _run_pending(
        self, task: Task, x0: Array | None, pending: Array, x: Array, multipliers: Array
    ) -> list[Outcome]:
        """Solve the pending targets, and write their rows of `x` and of `multipliers`."""
        part = task if len(pending) == len(x) else task.select(pending)
        _require_finite_targets(part.problem)
        x[pending] = part.start(None if x0 is None else x0[pending])
        at_once = self.method.takes_all_targets(part.posed)
        groups: list[Any] = [pending] if at_once else pending.tolist()
        outcomes: list[Outcome] = []
        for done, targets in enumerate(groups):
            if self.stopped:
                untouched = np.hstack(groups[done:])
                name = outcomes[-1].solver if outcomes else ACTIVE_SET
                outcomes.append(_unsolved(task.select(untouched), x[untouched], name))
                break
            own = part if at_once else part.select(done)
            outcome = self.run(own, x[targets].copy(), _placer(x, targets))
            outcomes.append(outcome)
            x[targets] = outcome.x
            if task.n_rows and outcome.multipliers is not None:
                multipliers[targets] = outcome.multipliers
            if outcome.verdict.status is Status.infeasible:
                break  # The constraints are the same for every target.
        return outcomes

    def _tell(self, step: Step, whole: Callable[[Array], Array]) -> bool:
        if self.observer is not None:
            loss = self.units.value_out(step.value)
            progress = Progress(
                step.n_iter, loss, step.residual, lambda: self.units.point_out(whole(step.x))
            )
            self.stopped = bool(self.observer(progress))
        return self.stopped


def _last_step(outcome: Outcome) -> Step:
    value, residual = outcome.verdict.value, outcome.verdict.kkt_residual
    step = Step(outcome.x, outcome.n_iter, value, residual, outcome.solver)
    return replace(step, multipliers=outcome.multipliers)


def _placer(x: Array, targets: Any) -> Callable[[Array], Array]:
    def place(own: Array) -> Array:
        whole = x.copy()
        whole[targets] = own
        return whole

    return place


def _unsolved(task: Task, x: Array, solver: str) -> Outcome:
    """Return the outcome of targets that a stop has left at their start, unchecked."""
    value = float(np.sum(task.problem.evaluate(x).value))
    return Outcome(x, None, unproved(value, inf), Ending.stop, 0, solver, np.array([value]))


def _require_finite_targets(problem: Problem) -> None:
    """Many targets are not read before a compiled pass, which settles none that is not finite."""
    sizes = problem.origin.value
    if np.isnan(sizes).any():
        raise ValueError(f"{problem.target_name} contains NaN; it must not contain infs or NaNs.")
    if np.isinf(sizes).any():
        raise ValueError(
            f"{problem.target_name} contains infinity, or a target too large beside the others; "
            "it must not contain infs or NaNs."
        )
