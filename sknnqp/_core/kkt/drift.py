"""The test of a point so far out that the rounding of Q x hides its slopes and its objective.

A badly conditioned program may have its optimum there. But a solver can also drift there, along a
direction without curvature, and the point must not pass on the strength of its own rounding.
"""

from dataclasses import replace

import numpy as np

from sknnqp._core.kernels.constrained.reduced_gradient import Halt
from sknnqp._core.kkt.verdict import WHOLE_GAIN, SecondTest, Verdict, of_point
from sknnqp._core.naming import Array
from sknnqp._core.program import Program
from sknnqp._core.subprogram import minimize_over, slope_noise

# The most multiplications for the search, and how much less rounding a nearer point must have.
_BUDGET = 2e9
_NEARER = 0.01


def retried(program: Program, x: Array, verdict: Verdict, tol: float) -> Verdict:
    """Return the verdict on a far point, after a search for a nearer one if it has passed."""
    if verdict.status is None:
        return verdict
    n, m = program.problem.n, program.m
    if n**3 + m * n * min(m, n) > _BUDGET:
        return replace(verdict, second_test=SecondTest.skipped)
    if _has_drifted(program, x):
        return of_point(verdict.value, WHOLE_GAIN, tol, SecondTest.done)
    return verdict


def _has_drifted(program: Program, x: Array) -> bool:
    """Tell whether a search from near the origin ends on a ray, or far nearer than x."""
    problem, n = program.problem, program.problem.n
    solved = minimize_over(program, np.arange(n), problem.evaluate(program.start(None)))
    if solved.halt != Halt.MINIMUM:
        return bool(solved.halt == Halt.RAY)
    differs = solved.x != x
    rounding, nearer_rounding = (
        np.abs(point * differs) @ slope_noise(program, problem.evaluate(point))
        for point in (x, solved.x)
    )
    return bool(nearer_rounding < _NEARER * rounding)
