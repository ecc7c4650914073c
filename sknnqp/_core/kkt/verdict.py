"""The one place that says optimal, infeasible or unbounded."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from sknnqp._core.result import Status

DEFAULT_TOL = 1e-8
# The relative gain beside a ray, or beside a point that rounding does not blur.
WHOLE_GAIN = 1.0


class SecondTest(IntEnum):
    """What became of the search for a gain that small slopes could hide; the weakest is last."""

    needless = 0
    done = 1
    skipped = 2  # for its cost


@dataclass(slots=True)
class Verdict:
    """What the check found, from the data and a solver's point alone."""

    status: Status | None  # None if it proves nothing
    value: float
    kkt_residual: float
    second_test: SecondTest = SecondTest.needless


def of_point(
    value: float, residual: float, tol: float, second_test: SecondTest = SecondTest.needless
) -> Verdict:
    """Return the verdict on a point whose KKT residual has been recomputed from the data."""
    return Verdict(Status.optimal if residual <= tol else None, value, residual, second_test)


def unproved(value: float, residual: float) -> Verdict:
    """Return the verdict on a point that has not had the whole check."""
    return Verdict(None, value, residual)


def of_farkas(value: float, residual: float) -> Verdict:
    """Return the verdict once a Farkas certificate has passed its check."""
    return Verdict(Status.infeasible, value, residual)


def of_ray(value: float, residual: float) -> Verdict:
    """Return the verdict once a feasible point and a ray have passed their check."""
    return Verdict(Status.unbounded, value, residual)


def of_all(verdicts: list[Verdict]) -> Verdict:
    """Return one verdict on several targets: the objectives summed, and the worst of the rest."""
    found = {verdict.status for verdict in verdicts}
    worst_first = Status.unbounded, Status.infeasible, None, Status.optimal
    status = next(status for status in worst_first if status in found)
    second_tests = [verdict.second_test for verdict in verdicts if verdict.status is status]
    return Verdict(
        status,
        sum(verdict.value for verdict in verdicts),
        float(np.max([verdict.kkt_residual for verdict in verdicts])),
        max(second_tests),
    )
