"""What a solver is told, and what it reports."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import TypeAlias

from sknnqp._core.naming import Array


@dataclass(frozen=True)
class Limits:
    """When to stop. A solver has stalled after `patience` reports without progress."""

    tol: float
    max_iter: int
    patience: int = 200


class When(Enum):
    """When a solver wants its point checked."""

    now = auto()
    close = auto()  # if its estimate of the residual is within the tolerance
    later = auto()


@dataclass(frozen=True)
class Step:
    """A solver's report. The solver must not write to its arrays afterwards.

    Compiled solvers report at least every half second or so, which is how Ctrl-C gets through.
    A certificate is only an offer: it is checked, and if it is refused the run goes on.
    """

    x: Array  # within the bounds
    n_iter: int  # in all so far
    value: float  # the objective, by the solver's own arithmetic
    residual: float  # its estimate of the KKT residual; NaN if it has none
    solver: str  # the method that produced x
    check: When = When.close
    multipliers: Array | None = None  # of the rows, equalities first
    feasible: bool = True  # whether x is meant to satisfy the rows
    farkas: Array | None = None  # multipliers that combine the rows into one that no x satisfies
    ray: Array | None = None  # a direction from x along which the objective falls for ever


@dataclass(frozen=True)
class Progress:
    """One report from a running fit or solve, in the caller's units."""

    n_iter: int
    loss: float
    residual: float
    point: Callable[[], Array] | None = None  # returns x as it stands, for all targets


# Told of each report; a true return value stops the run.
Observer: TypeAlias = Callable[[Progress], bool | None]
