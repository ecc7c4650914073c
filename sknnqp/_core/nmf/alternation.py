"""What the default solver asks of the half-steps of any loss."""

from abc import ABC, abstractmethod
from typing import Any, TypeAlias

import numpy as np

from sknnqp._core.naming import Array
from sknnqp._core.nmf.blocks import Rows
from sknnqp._core.nmf.matrices import column_totals
from sknnqp._core.nmf.prior import Prior

# A block's rows of W, and the guess that their next half-step starts from.
Moving: TypeAlias = tuple[Array, Array]


class Alternation(ABC):
    """Holds both factors, and for each an extrapolated guess at where it is heading."""

    rows: Rows
    W: Any  # a state of the rows: each block's `Moving`
    Ht: Array  # a new array after every change, so that an earlier one can be kept
    ahead: Array  # the guess for Ht
    prior: Prior | None = None  # that goes with Ht
    baseline: float  # the objective of a trivial fit
    rounding: float  # how far off the last objective may be

    @abstractmethod
    def advance(self, push: float, restart: bool) -> float:
        """Take a half-step in W and one in H, and return the objective.

        Each factor is then extrapolated by the share `push` of its step. A `restart` first drops
        the last extrapolation.
        """

    @abstractmethod
    def feature_losses(self) -> Array:
        """Return how badly the last half-step fitted each column of X."""

    @abstractmethod
    def slope(self) -> float:
        """Return the norm of the projected gradient in both factors."""

    def sizes(self) -> tuple[Array, Array]:
        """Return the `column_sizes` of W and of Ht."""
        return self.rows.change(_sizes, self.W)[1], column_sizes(self.Ht)

    def rescale(self, scales: Array) -> None:
        """Multiply the columns of W by the scales, and divide those of Ht."""
        scales = scales.astype(self.Ht.dtype)
        self.W = self.rows.change(_rescaled, self.W, scales)[0]
        self.Ht, self.ahead = self.Ht / scales, self.ahead / scales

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

    def unused(self) -> list[int]:
        """Return the components that no row of W uses."""
        squares = self.rows.change(_sizes, self.W)[1][1].tolist()
        return [a for a, square in enumerate(squares) if square == 0]

    def is_exact(self, objective: float, tol: float) -> bool:
        """Whether the fit is exact to within `tol`, however fast the objective still falls."""
        return objective <= self.rounding


def column_sizes(factor: Array) -> Array:
    """Return each column's sum, and below it its sum of squares."""
    return column_totals(factor)[:2]


def at_rest(W: Array) -> tuple[Moving, list[float]]:
    """Return a block's first state, and its largest entry."""
    return (W, W.copy()), [float(W.max())]


def _converted(state: Moving, dtype: Any) -> tuple[Moving, None]:
    return (state[0].astype(dtype), state[1].astype(dtype)), None


def _rescaled(state: Moving, scales: Array) -> tuple[Moving, None]:
    for factor in state:
        factor *= scales
    return state, None


def _sizes(state: Moving) -> tuple[Moving, Array]:
    return state, column_sizes(state[0])
