"""The test of a point so far out that the rounding of Q x hides its slopes and its objective.

A badly conditioned program may have its optimum there. But a solver can also drift there, along a
direction without curvature, and the point must not pass on the strength of its own rounding.
"""

import numpy as np

from sknnqp._core.kernels.constrained.reduced_gradient import Halt
from sknnqp._core.naming import Array
from sknnqp._core.program import Program
from sknnqp._core.subprogram import minimize_over, slope_noise

# The most multiplications for the search, and how much less rounding a nearer point must have.
_BUDGET = 2e9
_NEARER = 0.01


def has_drifted(program: Program, x: Array) -> bool:
    """Tell whether a search from near the origin ends on a ray, or far nearer than x."""
    problem, n, m = program.problem, program.problem.n, program.m
    if n**3 + m * n * min(m, n) > _BUDGET:
        return False
    solved = minimize_over(program, np.arange(n), problem.evaluate(program.start(None)))
    if solved.halt != Halt.MINIMUM:
        return bool(solved.halt == Halt.RAY)
    differs = solved.x != x
    rounding, nearer_rounding = (
        np.abs(point * differs) @ slope_noise(program, problem.evaluate(point))
        for point in (x, solved.x)
    )
    return bool(nearer_rounding < _NEARER * rounding)
