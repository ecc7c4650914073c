"""What the compiled iterations of the default solver leave to Python: the start and rare events."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from sknnqp._core.kernels.nmf.iterations import HalfSteps
from sknnqp._core.naming import Array
from sknnqp._core.nmf.blocks import Rows
from sknnqp._core.nmf.expansion import run_height
from sknnqp._core.nmf.half_step import Descent
from sknnqp._core.nmf.settings import FitSettings
from sknnqp._core.nmf.work import iteration_threads

# A block's rows of W, and the guess that their next half-step starts from.
Moving: TypeAlias = tuple[Array, Array]

# A row takes at most so many steps, and rests once its projected gradient has shrunk so far.
_STEPS, _REDUCTION = 8, 0.05


@dataclass(frozen=True)
class Stepping:
    """How each half-step of a fit is taken."""

    descent: Descent
    threads: int
    run_of_W: int  # the rows whose Newton models are held at once
    run_of_H: int


class Alternation(HalfSteps):
    """A subclass also extends the compiled half-steps of its loss."""

    rows: Rows
    settings: FitSettings

    def __init__(self, rows: Rows, k: int, settings: FitSettings) -> None:
        self.rows, self.settings, (m, n) = rows, settings, rows.shape
        self.stepping = Stepping(
            Descent(_STEPS, min(settings.memory, _STEPS), settings.omega, _REDUCTION),
            iteration_threads(rows, k, settings),
            run_height(n, k),
            run_height(m, k, rows.summand_entries),
        )

    def fits_every_part(self, objective: float, tol: float) -> bool:
        """Whether a fit that is within `tol` of the size of X is exact in its weak parts too.

        Beside the size of X, a dominant entry or a baseline would make any fit look exact.
        """
        raise NotImplementedError

    def feature_losses(self) -> Array:
        """Return how badly the last half-step fitted each column of X."""
        return self.feature_values

    def slope(self) -> float:
        """Return the norm of the projected gradient in both factors."""
        raise NotImplementedError

    def convert(self, dtype: Any) -> None:
        """Change the precision of the factors."""
        self.W = self.rows.change(_converted, self.W, dtype)[0]
        self.Ht, self.ahead = self.Ht.astype(dtype), self.ahead.astype(dtype)

    def revive(self, dead: list[int]) -> None:
        """Give each dead component one of the worst fitted features."""
        worst, size = np.argsort(-self.feature_losses(), kind="stable"), self.ahead.max()
        self.ahead[:, dead] = 0
        self.ahead[np.resize(worst, len(dead)), dead] = size
        self.Ht = self.Ht.copy()
        self.Ht[:, dead] = self.ahead[:, dead]


def at_rest(W: Array) -> tuple[Moving, list[float]]:
    """Return a block's first state, and its largest entry."""
    return (W, W.copy()), [float(W.max())]


def _converted(state: Moving, dtype: Any) -> tuple[Moving, None]:
    return (state[0].astype(dtype), state[1].astype(dtype)), None
