"""Build a quadratic problem from checked arrays, in units that keep its objective in range."""

from typing import Any

import numpy as np

from sknnqp._core.naming import Array
from sknnqp._core.problem import GramProblem
from sknnqp._core.program import Constraints
from sknnqp._core.units import Units, is_moderate, power_of_two


def quadratic_problem(
    Q: Any, linear: Array, lower: Array, upper: Array, constraints: Constraints | None = None
) -> GramProblem:
    """Return ``x'Qx / 2 + linear'x`` within the bounds. Q is never copied."""
    problem = GramProblem(Q, linear, lower, upper)
    with np.errstate(all="ignore"):
        size = _size_along_axes(problem)
        if constraints is not None and problem.norms.any() and not is_moderate(size):
            size = max(size, constraints.forced_size(problem.divisors))
        if is_moderate(size) or not 0 < size < np.inf:
            return problem
        # With one unit for x, the objective's root and the rows, no matrix changes.
        unit = float(power_of_two(size))
        units = Units(unit, unit, unit)
        problem = GramProblem(Q, units.slope_in(linear), *map(units.point_in, (lower, upper)))
    problem.units = units
    return problem


def _size_along_axes(problem: GramProblem) -> float:
    """Return about the root of the objective, where each curved variable is at its own optimum."""
    x = np.abs(problem.project(-problem.linear / problem.divisors / problem.divisors))
    roots = np.maximum(x * problem.norms, np.sqrt(x) * np.sqrt(np.abs(problem.linear)))
    return float(roots.max(initial=0, where=problem.norms > 0))
