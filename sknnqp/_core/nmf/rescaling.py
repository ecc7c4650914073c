"""The units that a factorisation runs in, if the caller's are too large or too small."""

from dataclasses import dataclass
from math import frexp, log2
from typing import Any

import numpy as np

from sknnqp._core.naming import Array
from sknnqp._core.nmf.blocks import Rows
from sknnqp._core.nmf.half_step import Penalty
from sknnqp._core.nmf.prior import Prior
from sknnqp._core.units import CALLERS, Units


@dataclass(frozen=True, eq=False)
class FactorUnits:
    """The caller's X is the solver's times root^2, which is the product of the factors' units."""

    root: float = 1.0
    of_W: Units = CALLERS
    of_H: Units = CALLERS

    def rows_in(self, rows: Rows) -> Rows:
        return rows if self.root == 1 else rows.scaled(1 / self.root)

    def of_error(self, beta: float) -> float:
        """Return the unit of the loss's root, leaving that of the weights aside."""
        return _two_to(beta * log2(self.root))

    def prior_in(self, prior: Prior | None, beta: float) -> Prior | None:
        return prior and prior.in_units(1 / self.of_W.x, 1 / self.of_H.x, 1 / self.of_error(beta))

    def prior_out(self, prior: Prior | None, beta: float) -> Prior | None:
        return prior and prior.in_units(self.of_W.x, self.of_H.x, self.of_error(beta))

    def value_out(self, value: Any) -> Any:
        with np.errstate(over="ignore", under="ignore"):
            return self.of_H.value_out(value)


# For data that needs no change. Test for them with `is`, to skip the arithmetic.
UNCHANGED = FactorUnits()


def choose_units(rows: Rows, beta: float, Ht: Array | None) -> FactorUnits:
    """Return units in which X, the weights and a given H have moderate sizes."""
    # Gradients are squared and summed, and the loss has degree beta.
    moderate = 0.4 * np.finfo(rows.dtype).maxexp / max(2, abs(beta))
    exponent = frexp(rows.summary.size)[1]
    for_root = 0 if abs(exponent) < moderate else (exponent - 1) // 2
    for_H = for_root
    if Ht is not None and abs((given := frexp(Ht.max())[1]) - for_root) >= moderate:
        for_H = given
    if for_root == for_H == 0 and rows.weight_unit == 1:
        return UNCHANGED
    target = _two_to(beta * for_root + log2(rows.weight_unit) / 2)
    of_W, of_H = (Units(_two_to(power), target) for power in (2 * for_root - for_H, for_H))
    return FactorUnits(_two_to(for_root), of_W, of_H)


def units_of_root(root: float, beta: float) -> FactorUnits:
    """Return the units in which X is divided by root^2, and each factor by `root`."""
    of_factor = Units(root, _two_to(beta * log2(root)))
    return FactorUnits(root, of_factor, of_factor)


def _two_to(power: float) -> float:
    return 2.0 ** min(max(power, -1022), 1023)


def factor_in(factor: Array | None, units: Units) -> Any:
    # A unit may be out of single precision's range.
    return None if factor is None else units.point_in(factor.astype(float))


def factor_out(factor: Array, units: Units) -> tuple[Array, None]:
    """A task for `Rows.change`."""
    if units.x != 1:
        factor = units.point_out(factor.astype(float)).astype(factor.dtype, copy=False)
    return factor, None


def largest_penalty(dtype: Any) -> float:
    """Return a penalty that already wipes out the factors, and whose square is within range."""
    return float(np.finfo(dtype).max) ** 0.4


def penalty_in(penalty: Penalty, units: Units, dtype: Any) -> Penalty:
    largest = largest_penalty(dtype)
    return Penalty(
        penalty.l1 and min(units.slope_in(penalty.l1), largest),
        penalty.l2 and min(units.curvature_in(penalty.l2), largest),
    )
