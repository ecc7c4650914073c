"""The one change of units: data goes in once, and answers come out once.

Every factor is a power of two, so the change is exact, and a check in these units is a check on
the caller's data.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

EPS = float(np.finfo(float).eps)
# Sizes between this and its inverse can be squared, multiplied and summed safely.
_LARGEST = 1e60


def is_moderate(size: Any) -> Any:
    return (size > 1 / _LARGEST) & (size < _LARGEST)


def power_of_two(size: Any) -> Any:
    """Return a power of two near each size; 1 for zero."""
    return np.where(size > 0, np.ldexp(0.5, np.frexp(size)[1]), 1.0)


@dataclass(frozen=True, eq=False)
class Units:
    """How the solver's numbers relate to the caller's.

    The caller's x is ``x * units.x``, the caller's objective ``value * units.target**2``, and the
    two sides of the caller's rows are the solver's times `units.rows`. The square of
    `target` may be out of range, so it is never formed.
    """

    x: Any = 1.0
    target: float = 1.0
    rows: Any = 1.0

    def point_in(self, x: Any) -> Any:
        return x / self.x

    def value_in(self, value: Any) -> Any:
        return value / self.target / self.target

    def slope_in(self, slope: Any) -> Any:
        """Convert a gradient, or the coefficients of a linear term."""
        return slope * (self.x / self.target) / self.target

    def curvature_in(self, curvature: Any) -> Any:
        """Convert the diagonal of a Hessian."""
        return curvature * (self.x / self.target) * (self.x / self.target)

    def point_out(self, x: Any) -> Any:
        return x * self.x

    def value_out(self, value: Any) -> Any:
        return value * self.target * self.target

    def multipliers_out(self, multipliers: Any) -> Any:
        return multipliers * self.target / self.rows * self.target


# The units of data that needs no change. Test for them with `is`, to skip the arithmetic.
CALLERS = Units()
