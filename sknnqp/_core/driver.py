"""The one loop around every solver: limits, stalls, history, progress and the final verdict.

A solver is a generator of `Step`. It decides nothing about success: when its own estimate of the
KKT residual is low enough, the driver asks the independent check.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from math import inf
from typing import TypeAlias

import numpy as np

from sknnqp._core.naming import Array
from sknnqp._core.result import Result, Status


@dataclass(frozen=True)
class Progress:
    """One report from a running fit or solve."""

    n_iter: int
    loss: float
    residual: float


# Told of each report; a true return value stops the run.
Observer: TypeAlias = Callable[[Progress], bool | None]


@dataclass(frozen=True)
class Limits:
    """When to stop. `patience` counts reports that better neither objective nor residual."""

    tol: float
    max_iter: int
    patience: int = 200


@dataclass(frozen=True)
class Step:
    """A solver's report. The solver must not write to `x` afterwards.

    Compiled solvers report at least every half second or so, which is how Ctrl-C gets through.
    """

    x: Array
    n_iter: int  # in all so far
    value: float  # the objective, by the solver's own arithmetic
    residual: float  # its estimate of the KKT residual: 0 asks for the check, inf declines it
    solver: str
    eq_multipliers: Array | None = None
    ub_multipliers: Array | None = None
    ending: Status | None = None  # `infeasible` or `unbounded`, once the solver has proof


@dataclass(frozen=True)
class Verdict:
    """What the independent check found at a point."""

    value: float
    kkt_residual: float


def drive(
    steps: Iterable[Step],
    check: Callable[[Step], Verdict],
    limits: Limits,
    observer: Observer | None = None,
) -> Result:
    """Run a solver, which must report at least once, and judge its answer by `check`."""
    history: list[float] = []
    best: Step | None = None
    lowest_residual = inf
    threshold = limits.tol
    idle = 0
    ending = Status.stalled
    checked: tuple[Step, Verdict] | None = None

    for step in steps:
        history.append(step.value)
        stop = observer is not None and observer(Progress(step.n_iter, step.value, step.residual))
        if step.ending is not None:
            return _result(step, check(step), step.ending, step.n_iter, history)
        if step.residual <= threshold:
            checked = step, check(step)
            if checked[1].kkt_residual <= limits.tol:
                return _result(*checked, Status.optimal, step.n_iter, history)
            # The estimate was too hopeful: wait for a clearly better one.
            threshold = 0.1 * (step.residual or threshold)

        improved = best is None or step.value < best.value
        idle = 0 if improved or step.residual < lowest_residual else idle + 1
        lowest_residual = min(lowest_residual, step.residual)
        if best is None or _is_as_good(step, best):
            best = step
        if stop or step.n_iter >= limits.max_iter:
            ending = Status.max_iter
            break
        if idle >= limits.patience:
            break

    if best is None:
        raise RuntimeError("The solver ended without a report.")
    verdict = checked[1] if checked is not None and checked[0] is best else check(best)
    status = Status.optimal if verdict.kkt_residual <= limits.tol else ending
    return _result(best, verdict, status, step.n_iter, history)


def _is_as_good(step: Step, best: Step) -> bool:
    # Near the optimum the objective moves by rounding alone, and the residual decides.
    if abs(step.value - best.value) <= 1e-14 * abs(best.value):
        return step.residual <= best.residual
    return step.value < best.value


def _result(
    step: Step, verdict: Verdict, status: Status, n_iter: int, history: list[float]
) -> Result:
    return Result(
        x=step.x,
        fun=verdict.value,
        status=status,
        n_iter=n_iter,
        kkt_residual=verdict.kkt_residual,
        solver=step.solver,
        history=np.array([*history[:-1], verdict.value if status == "optimal" else history[-1]]),
        eq_multipliers=step.eq_multipliers,
        ub_multipliers=step.ub_multipliers,
    )
