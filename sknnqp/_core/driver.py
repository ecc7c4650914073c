"""The one loop around every solver: limits, stalls, history, the callback and the result.

A solver is a generator of `Step`. It decides nothing about success: the driver asks the check.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from math import inf, isnan, sqrt
from typing import Any, Protocol, TypeVar

import numpy as np

from sknnqp._core.kkt.verdict import Verdict, of_all
from sknnqp._core.messages import PROVED, UNPROVED, Ending
from sknnqp._core.naming import Array
from sknnqp._core.result import Result, Status
from sknnqp._core.step import Limits, Step, When
from sknnqp._core.units import CALLERS, Units

# The share of an objective that rounding may change, and of a residual that counts as progress.
_ROUNDING = 1e-14
_LEAST_PROGRESS = 0.01


class Report(Protocol):
    """What the loop reads of a solver's report."""

    @property
    def n_iter(self) -> int: ...
    @property
    def value(self) -> float: ...
    @property
    def residual(self) -> float: ...


_Report = TypeVar("_Report", bound=Report)


class _StallCounter:
    """Counts the reports since the objective or the residual last fell by more than rounding."""

    def __init__(self) -> None:
        self.value = self.residual = inf
        self.largest = 0.0
        self.idle = 0

    def note(self, step: Step) -> None:
        self.idle += 1
        # An objective that has fallen far is a small difference of terms that are still large.
        self.largest = max(self.largest, abs(step.value))
        rounding = _ROUNDING * sqrt(self.largest) * sqrt(abs(step.value))
        if step.value + rounding < self.value:
            self.value, self.idle = step.value, 0
        if step.residual < (1 - _LEAST_PROGRESS) * self.residual:
            self.residual, self.idle = step.residual, 0


class Loop:
    """Passes reports on until the limit or the observer ends the run."""

    def __init__(self, limits: Limits, observer: Callable[[Any], bool | None] | None) -> None:
        self.limits, self.observer = limits, observer
        self.history: list[float] = []
        self.n_iter = 0
        self.ending = Ending.stall  # until something else ends the run

    def follow(self, reports: Iterable[_Report]) -> Iterator[_Report]:
        for report in reports:
            # Each report after the first counts as an iteration at least, so the limit is met.
            self.n_iter = max(report.n_iter, len(self.history))
            self.history.append(report.value)
            if self.observer is not None and self.observer(report):
                self.ending = Ending.stop
            elif self.n_iter >= self.limits.max_iter:
                self.ending = Ending.limit
            yield report
            if self.ending is not Ending.stall:
                return


def until_stalled(steps: Iterable[Step], patience: int) -> Iterator[Step]:
    """Pass the steps on, until `patience` of one solver's in a row have made no progress."""
    counter, solver = _StallCounter(), None
    for step in steps:
        yield step
        if step.solver != solver:
            counter, solver = _StallCounter(), step.solver
        counter.note(step)
        if counter.idle >= patience:
            return


@dataclass(frozen=True)
class Outcome:
    """How a run ended, in the solver's units."""

    x: Array
    multipliers: Array | None
    verdict: Verdict
    ending: Ending  # why it ended, if the verdict proves nothing
    n_iter: int
    solver: str
    history: Array

    def result(self, units: Units = CALLERS, n_eq: int = 0) -> Result:
        """Return the result in the caller's units; the first `n_eq` rows are equalities."""
        x, multipliers, verdict, history = self.x, self.multipliers, self.verdict, self.history
        if units is not CALLERS:
            with np.errstate(over="ignore", under="ignore"):
                x, history = units.point_out(x), units.value_out(history)
                multipliers = None if multipliers is None else units.multipliers_out(multipliers)
                value = units.value_out(verdict.value)
            verdict = Verdict(verdict.status, value, verdict.kkt_residual, verdict.second_test)
        elif not x.flags.writeable:
            x = x.copy()
        return conclude(
            x, verdict, self.n_iter, self.solver, multipliers, n_eq, history, self.ending
        )


def drive(
    steps: Iterable[Step],
    judge: Callable[[Step], Verdict],
    limits: Limits,
    observer: Callable[[Step], bool | None] | None = None,
) -> Outcome:
    """Run a solver, which must report at least once, until `judge` proves something of a step."""
    loop = Loop(limits, observer)
    best: Step | None = None
    verdict: Verdict | None = None  # on the best step, if it has been judged
    threshold = limits.tol
    for step in loop.follow(until_stalled(steps, limits.patience)):
        if best is None or _is_as_good(step, best):
            best, verdict = step, None
        is_close = step.check is When.close and step.residual <= threshold
        if is_close or step.check is When.now or step.farkas is not None or step.ray is not None:
            found = judge(step)
            if found.status is not None:
                return _outcome(step, found, loop)
            if step is best:
                verdict = found
            if is_close:
                # The solver's estimate was too low: wait for one that is ten times lower.
                threshold = 0.1 * (step.residual or threshold)
    if best is None:
        raise RuntimeError("The solver ended without a report.")
    return _outcome(best, verdict or judge(best), loop)


def _is_as_good(step: Step, best: Step) -> bool:
    if not best.feasible or isnan(best.value):
        return True
    if not step.feasible:
        return False
    # Near the optimum the objective moves by rounding alone, and the residual decides.
    if abs(step.value - best.value) <= _ROUNDING * abs(best.value):
        return not step.residual > best.residual
    return step.value < best.value


def _outcome(step: Step, verdict: Verdict, loop: Loop) -> Outcome:
    history = np.array(loop.history)
    if verdict.status is not None:
        history[-1] = verdict.value
    return Outcome(
        step.x, step.multipliers, verdict, loop.ending, loop.n_iter, step.solver, history
    )


def merge(outcomes: list[Outcome], x: Array, multipliers: Array | None) -> Outcome:
    """Return one outcome for the runs that together produced the rows of x, one a target."""
    history = np.zeros(max(len(outcome.history) for outcome in outcomes))
    for outcome in outcomes:
        history[: len(outcome.history)] += outcome.history
        history[len(outcome.history) :] += outcome.history[-1]
    unproved = [outcome for outcome in outcomes if outcome.verdict.status is None]
    longest = max(unproved or outcomes, key=lambda outcome: outcome.n_iter)
    return Outcome(
        x,
        multipliers,
        of_all([outcome.verdict for outcome in outcomes]),
        max((outcome.ending for outcome in unproved), default=longest.ending),
        max(outcome.n_iter for outcome in outcomes),
        longest.solver,
        history,
    )


def conclude(
    x: Array,
    verdict: Verdict,
    n_iter: int,
    solver: str,
    multipliers: Array | None = None,
    n_eq: int = 0,
    history: Array | None = None,
    ending: Ending = Ending.stall,
) -> Result:
    """Return the result that a verdict allows. A compiled path that needs no loop ends here too."""
    status = verdict.status
    if status is None:
        status = Status.stalled if ending is Ending.stall else Status.max_iter
        message = UNPROVED[ending]
    else:
        message = PROVED[status][verdict.second_test]
    # A frozen dataclass's constructor would be a fifth of a small solve.
    result = object.__new__(Result)
    result.__dict__.update(
        x=x,
        fun=verdict.value,
        status=status,
        n_iter=n_iter,
        kkt_residual=verdict.kkt_residual,
        solver=solver,
        history=np.array([verdict.value]) if history is None else history,
        eq_multipliers=None if multipliers is None else multipliers[..., :n_eq],
        ub_multipliers=None if multipliers is None else multipliers[..., n_eq:],
        message=message,
    )
    return result
