"""What a fit is asked to do, and what its solver reports."""

from collections.abc import Generator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from sknnqp._core.kernels.nmf.iterations import Iterations
from sknnqp._core.naming import Array
from sknnqp._core.nmf.half_step import Penalty
from sknnqp._core.nmf.losses import Loss
from sknnqp._core.nmf.prior import Prior
from sknnqp._core.nmf.rescaling import UNCHANGED, FactorUnits


def generator(seed: Any) -> np.random.RandomState:
    """Return a RandomState as it is. From an int each use starts afresh, as in scikit-learn."""
    return seed if isinstance(seed, np.random.RandomState) else np.random.RandomState(seed)


@dataclass(frozen=True)
class FitSettings:
    """The estimator's parameters, checked and resolved."""

    solver: str
    loss: Loss
    tol: float
    max_iter: int
    penalty_W: Penalty
    penalty_H: Penalty
    shuffle: bool
    omega: float | None  # None asks for the adaptive rule
    memory: int
    extrapolate: bool
    stopping: str
    n_fixed: int = 0  # the components that come first and do not change
    shrinkage: bool = False  # whether rows with missing entries are pulled towards the others
    expects_gaps: bool = False  # whether new rows may have any, though these have none
    prior: Prior | None = None  # for the rows of W, from an earlier fit
    needs_W: bool = True  # without it, a fit ends with H and its solver's own objective
    confirms: bool = True  # whether a small fit by "nmcg" looks beyond its first stop
    is_watched: bool = False  # whether each iteration's report is awaited
    units: FactorUnits = UNCHANGED  # those that the data and the penalties have been brought into

    @property
    def is_classic(self) -> bool:
        """Whether the solver has scikit-learn's start, iterates and stop, as "cd" and "mu" do."""
        return self.solver != "nmcg"


@dataclass(slots=True)
class Iterate:
    """A solver's report. W is a state of the `Rows`, and the next iteration may overwrite it."""

    n_iter: int
    value: float  # the loss and the penalties
    residual: float  # what the stopping rule compares with `tol`
    converged: bool
    W: Any
    Ht: Array
    floors_spoil: bool = False  # whether the floors of "mu" hide much of the loss
    prior: Prior | None = None  # that goes with Ht
    is_W_unsolved: bool = False  # whether Newton's method gave up on some rows
    unreported: Sequence[float] = ()  # the values of the iterations since the last report


Reports: TypeAlias = Generator[Iterate, None, None]


def reports_of(solver: Iterations, settings: FitSettings) -> Reports:
    """Run compiled iterations: all of them in one call, unless someone watches."""
    while True:
        unreported = solver.run(solver.n_iter + 1 if settings.is_watched else settings.max_iter)
        yield Iterate(
            solver.n_iter,
            solver.value,
            solver.residual,
            solver.converged,
            solver.W,
            solver.Ht,
            prior=solver.prior,
            unreported=unreported,
        )
