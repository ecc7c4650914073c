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
from sknnqp._core.subprogram import Endpoint, minimize_from_origin, slope_noise

# How much less rounding a nearer point must have.
_NEARER = 0.01


def retried(program: Program, x: Array, verdict: Verdict, tol: float) -> Verdict:
    """Return the verdict on a far point, after a search for a nearer one if it has passed."""
    if verdict.status is None:
        return verdict
    solved = minimize_from_origin(program)
    if solved is None:
        return replace(verdict, second_test=SecondTest.skipped)
    if _has_drifted(program, x, solved):
        return of_point(verdict.value, WHOLE_GAIN, tol, SecondTest.done)
    return verdict


def _has_drifted(program: Program, x: Array, solved: Endpoint) -> bool:
    """Tell whether the search has ended on a ray, or far nearer than x."""
    if solved.halt != Halt.MINIMUM:
        return bool(solved.halt == Halt.RAY)
    # A huge variable on which both agree must not drown the others with its rounding.
    differs = np.abs(solved.x - x) > 1e-6 * np.abs(x)
    rounding, nearer_rounding = (
        np.abs(point * differs) @ slope_noise(program, program.problem.evaluate(point))
        for point in (x, solved.x)
    )
    return bool(nearer_rounding < _NEARER * rounding)
