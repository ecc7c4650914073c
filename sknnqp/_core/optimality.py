"""The KKT check, which alone may call a point optimal.

It reads the gradient that the problem recomputes from x and the data. With each column scaled to
length one, a variable's violation is its slope or, if less, its distance to the bound it is pushed
towards. The residual is the largest violation, less what rounding explains, over the length of
``A x - b``. So it is a cosine, free of units and of column scale.

A tiny slope can hide a large gain along a direction of tiny curvature. Where the slopes leave
that open and it is affordable, the check also searches for a better point by an exact method, and
the relative gain it finds counts as residual.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sknnqp._core import exact
from sknnqp._core.driver import Verdict
from sknnqp._core.kernels import kkt
from sknnqp._core.naming import Array
from sknnqp._core.problem import LeastSquaresProblem, Point, Problem
from sknnqp._core.threads import thread_count

DEFAULT_TOL = 1e-8
# An exact fit has no residual to compare with, so this share of |b| is added to the yardstick.
FLOOR = 1e-4
# The most multiplications a target that the search for a better point may cost.
_SEARCH_BUDGET = 2e8


@dataclass(frozen=True)
class Reading:
    """The first-order conditions at a point; each field has one entry for each target."""

    residual: Array
    noise: Array  # how much of a scaled slope rounding may explain
    clear: Array  # free slopes are rounding and bound ones firmly outward, or the fit is exact
    scale: Array  # the yardstick


def yardstick(problem: Problem, x: Array, value: Any) -> Any:
    """Return the length that scaled slopes are compared with, at x with objective `value`."""
    if isinstance(problem, LeastSquaresProblem):
        return np.sqrt(2 * np.maximum(value, 0)) + FLOOR * np.sqrt(2 * problem.origin.value)
    # Without a design there is no b. The root of x'Qx is the length of A x.
    return np.sqrt(2 * np.maximum(value - np.einsum("...j,...j", problem.origin.gradient, x), 0))


def read(problem: Problem, point: Point) -> Reading:
    """Return the first-order residual. Solvers call this on their own gradients, too."""
    x, gradient = np.atleast_2d(point.x, point.gradient)
    scale = np.atleast_1d(yardstick(problem, point.x, point.value))
    magnitudes, target_norm, misfit = problem.norms, scale, np.full(len(x), np.inf)
    if isinstance(problem, LeastSquaresProblem):
        magnitudes = problem.norms + problem.design.offsets
        target_norm = np.atleast_1d(np.sqrt(2 * problem.origin.value))
        misfit = scale - FLOOR * target_norm
    out = np.empty((3, len(x)))
    kkt.read_points(
        np.ascontiguousarray(x),
        np.ascontiguousarray(gradient),
        problem.lower,
        problem.upper,
        problem.norms,
        magnitudes,
        target_norm,
        scale,
        misfit,
        out,
        thread_count(4 * x.size),
    )
    return Reading(out[0], out[1], out[2] != 0, scale)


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


def check(problem: Problem, x: Array, tol: float) -> Verdict:
    """Return the objective at x and its KKT residual: the sum and the worst over the targets."""
    point = problem.evaluate(x)
    reading = read(problem, point)
    residual = float(reading.residual.max())
    if residual <= tol and not reading.clear.all():
        residual = max(residual, _hidden_gain(problem, point, reading))
    return Verdict(float(np.sum(point.value)), residual)


def _hidden_gain(problem: Problem, point: Point, reading: Reading) -> float:
    """Return the largest relative fall of the objective that an exact method can show."""
    doubtful = np.flatnonzero(~reading.clear)
    if point.x.ndim == 2:
        problem = problem.select(doubtful)
        point = Point(point.x[doubtful], point.value[doubtful], point.gradient[doubtful])
    noise, scale = reading.noise[doubtful], reading.scale[doubtful]
    x, gradient = np.atleast_2d(point.x, point.gradient)
    # A variable held more firmly than this cannot be released by moves as small as the residual.
    margin = 100 * (noise + reading.residual[doubtful] * scale) + 1e-6 * scale
    slopes = np.atleast_2d(inward_slopes(problem, point))
    index = np.flatnonzero((slopes >= -margin[:, None]).any(axis=0))
    budget = _SEARCH_BUDGET * len(x)
    if not len(index):
        return 0.0
    if isinstance(problem, LeastSquaresProblem):
        if exact.orthogonal_cost(problem, len(index), len(x)) > budget:
            return 0.0
        solved = exact.minimize_orthogonal(problem, x, index, noise=noise / 8)
    else:
        if len(index) ** 3 > _SEARCH_BUDGET:
            return 0.0
        bounds = problem.lower[index], problem.upper[index]
        solved = exact.minimize_gram(
            problem.block(index), gradient[:, index], x[:, index], *bounds, noise=noise
        )
        if solved.ray.any():
            return 1.0

    witness = x.copy()
    witness[:, index] = solved.x
    better = problem.evaluate(witness.reshape(point.x.shape))
    rounding = np.maximum(noise, read(problem, better).noise) * scale / 4
    if not isinstance(problem, LeastSquaresProblem):
        rounding += (noise / np.finfo(float).eps) * noise / 8
    gain = np.atleast_1d(point.value - better.value) - rounding
    found = gain > 0
    return float(np.max(gain[found] / np.maximum(scale**2 / 2, gain)[found], initial=0))
