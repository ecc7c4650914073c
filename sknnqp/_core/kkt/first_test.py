"""The first test of the KKT check, which reads the slopes. Solvers steer by it too.

With each column scaled to length one, a variable's violation is its slope or, if less, its distance
to the bound it is pushed towards. The residual is the largest violation, less what rounding
explains, over the length of ``A x - b``. So it is a cosine, free of units and of column scale.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sknnqp._core.kernels.kkt import bounds as kernel
from sknnqp._core.naming import Array
from sknnqp._core.problem import Point, Problem
from sknnqp._core.runtime.threads import thread_count

# An exact fit has no residual to compare with, so this share of |b| is added to the yardstick.
FLOOR = 1e-4
# In an ordinary problem, the common yardstick is within this factor of a typical slope's terms.
_LOCAL_LATITUDE = 100


@dataclass(frozen=True)
class Reading:
    """The first-order conditions at a point; each field has one entry for each target."""

    residual: Array
    noise: Array  # how much of a scaled slope rounding may explain
    steepest: Array  # of the scaled slopes that lead into the feasible set
    cancels: Array  # the terms of A x dwarf the data, and their rounding could matter
    clear: Array  # the slopes are no more than the rounding of A'r itself, so no gain can hide
    scale: Array  # the yardstick


def yardstick(problem: Problem, x: Array, value: Any) -> Any:
    """Return the length that scaled slopes are compared with, at x with objective `value`."""
    if problem.is_sum_of_squares:
        return np.sqrt(2 * np.maximum(value, 0)) + FLOOR * np.sqrt(2 * problem.origin.value)
    # Without a design there is no b. The root of x'Qx is the length of A x.
    return np.sqrt(2 * np.maximum(value - np.einsum("...j,...j", problem.origin.gradient, x), 0))


def read(problem: Problem, point: Point) -> Reading:
    """Return the first-order residual. Solvers call this on their own gradients, too."""
    x, gradient = np.atleast_2d(point.x, point.gradient)
    scale = np.atleast_1d(yardstick(problem, point.x, point.value))
    target_norm, misfit = scale, np.full(len(x), np.inf)
    if problem.is_sum_of_squares:
        target_norm = np.atleast_1d(np.sqrt(2 * problem.origin.value))
        misfit = np.atleast_1d(np.sqrt(2 * np.maximum(point.value, 0)))
    out = np.empty((5, len(x)))
    kernel.read_points(
        np.ascontiguousarray(x),
        np.ascontiguousarray(gradient),
        problem.lower,
        problem.upper,
        problem.norms,
        problem.magnitudes,
        target_norm,
        scale,
        misfit,
        out,
        thread_count(4 * x.size),
    )
    return Reading(out[0], out[1], out[2], out[3] != 0, out[4] != 0, scale)


def local_residual(problem: Problem, point: Point, terms: Array) -> float:
    """Return the residual of one target beside each slope's own `terms`, or else typical ones.

    One huge variable can fill the common yardstick, and must not hide the others behind it.
    """
    sizes = terms / problem.divisors
    if not sizes.any():
        return 0.0
    typical = np.quantile(sizes[sizes > 0], 0.5, method="lower")
    x, gradient = np.ascontiguousarray(point.x), np.ascontiguousarray(point.gradient)
    violations = np.empty(problem.n)
    kernel.write_violations(x, gradient, problem.lower, problem.upper, problem.divisors, violations)
    return float(np.max(violations / np.maximum(sizes, typical))) / _LOCAL_LATITUDE


def inward_slopes(problem: Problem, point: Point) -> Array:
    """Return how steeply each variable is drawn off its bound, in scaled units.

    It is negative where the bound holds the variable, and infinite for one between its bounds.
    """
    slopes = point.gradient / problem.divisors
    slopes = np.where(
        point.x == problem.lower, -slopes, np.where(point.x == problem.upper, slopes, np.inf)
    )
    slopes[..., ~problem.movable] = -np.inf
    return slopes
