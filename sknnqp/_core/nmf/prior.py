"""What the rows of a factor have in common, and how that guides a row with missing entries."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from sknnqp._core.kernels.nmf import double
from sknnqp._core.kernels.nmf.iterations import Subproblem
from sknnqp._core.naming import Array
from sknnqp._core.nmf.half_step import Side
from sknnqp._core.nmf.matrices import quotient

# A column's variance counts as at least this share of its mean square, which rounding resolves.
_LEAST_VARIANCE = 1e-14


@dataclass(frozen=True)
class Barrier:
    """The penalty strength * (w / mean - log(w / mean) - 1) on the entries of some rows.

    It is a gamma prior, worth `strength` counts. Unlike a square, it keeps every fit positive.
    """

    strength: Array
    mean: Array
    applies: Array  # to each row

    def take(self, rows: Any) -> Self:
        return replace(self, applies=self.applies[rows])

    def inside(self, own: Array) -> Array:
        """Return the rows with the zeros that the barrier forbids replaced by the mean."""
        return np.where((own == 0) & (self._strengths > 0), self.mean, own)

    def of(self, own: Array) -> float:
        values = np.zeros((1, len(own)))
        self.add_to(values, own)
        return float(values.sum())

    def add_to(self, terms: Array, own: Array) -> None:
        """Add the barrier to the terms of an `Expansion` at `own`."""
        double.add_barrier(terms, own, self._strengths, np.where(self.mean > 0, self.mean, 1))

    @property
    def _strengths(self) -> Array:
        return self.applies[:, None] * self.strength


@dataclass(frozen=True)
class Prior:
    """What a fit has learnt for new rows of W. Squares could overflow, so it holds their roots."""

    mean: Array  # of each column of W
    stiffness: Array  # the noise's deviation over that of the column, for weights of mean 1
    seen: Array  # for each feature, whether the fit observed it at all
    deviations: Array | None = None  # of each entry of Ht, where H is uncertain too

    def as_arrays(self, Ht: Array) -> dict[str, Array]:
        """Return what a saved model holds. The sums tell whether H is still the same."""
        arrays = {name: value for name, value in vars(self).items() if value is not None}
        return arrays | {"sums": Ht.sum(axis=0, dtype=float)}

    @staticmethod
    def from_arrays(arrays: dict[str, Array], Ht: Array) -> "Prior | None":
        """Return the saved prior, unless it was learnt for other components."""
        if (len(arrays["seen"]), len(arrays["mean"])) != Ht.shape:
            return None
        if not np.allclose(arrays["sums"], Ht.sum(axis=0, dtype=float), rtol=1e-6, atol=0):
            return None
        return Prior(**{name: value for name, value in arrays.items() if name != "sums"})

    def in_units(self, of_W: float, of_H: float, of_noise: float) -> Self:
        """Return the prior for W, H and the noise's deviation multiplied by these."""
        return replace(
            self,
            mean=self.mean * of_W,
            stiffness=self.stiffness * (of_noise / of_W),
            deviations=None if self.deviations is None else self.deviations * of_H,
        )

    def applies_to(self, side: Side) -> Array:
        """Return whether each row lacks a feature that the fit has seen."""
        if side.weights is None:
            return np.zeros(side.matrix.shape[0], bool)
        return side.weights.count_observed(self.seen) < np.count_nonzero(self.seen)

    def barrier(self, side: Side) -> Barrier | None:
        """Return the barrier that has this prior's minimum, and its curvature there."""
        applies = self.applies_to(side)
        strength = (self.stiffness * self.mean) ** 2
        return Barrier(strength, self.mean, applies) if applies.any() else None

    def shrink(self, posed: Subproblem, side: Side) -> Subproblem:
        """Return the squared loss's subproblem with this prior added, where it applies."""
        applies = self.applies_to(side)[:, None]
        if side.weights is None or not applies.any():
            return posed
        ridge = precision = self.stiffness**2
        if self.deviations is not None:
            ridge = ridge + np.maximum(side.weights.times(self.deviations**2), 0)
        cross = posed.cross + applies * (precision * self.mean)
        shared = posed.grams, posed.penalty, posed.n_fixed, posed.weights, posed.other
        return Subproblem(cross, *shared, ridge=applies * ridge)


def column_moments(factor: Array, counted: Array) -> tuple[Array, Array]:
    """Return the mean and the variance of each column, over the rows that are `counted`."""
    shares = counted / max(np.count_nonzero(counted), 1)
    mean = shares @ factor
    return mean, np.maximum(shares @ (factor - mean) ** 2, _LEAST_VARIANCE * mean**2)


def prior_of_rows(mean: Array, variance: Array, dispersion: Any, seen: Array) -> Prior:
    return Prior(mean, np.sqrt(quotient(dispersion * np.ones(len(mean)), variance)), seen)


def prior_of_complete_fit(W: Array, dispersion: float, n_features: int) -> Prior:
    mean, variance = column_moments(W, np.ones(len(W), bool))
    return prior_of_rows(mean, variance, dispersion, np.ones(n_features, bool))
