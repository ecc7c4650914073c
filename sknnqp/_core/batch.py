"""All targets of a narrow, well-conditioned design in one pass, with bounds and perhaps a sum.

Block pivoting solves from the Gram matrix. The check reads gradients that come from the data, and
the targets that it does not settle take the general path.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sknnqp._core.driver import Outcome
from sknnqp._core.in_lanes import WIDEST, LanePivoting
from sknnqp._core.kkt import definite
from sknnqp._core.kkt.verdict import SecondTest, of_point
from sknnqp._core.messages import Ending
from sknnqp._core.naming import ACTIVE_SET, Array
from sknnqp._core.problem import LeastSquaresProblem, Problem
from sknnqp._core.step import Limits

# Below this eigenvalue of the scaled Gram matrix, x would need refining.
_LEAST_CURVATURE = 1e-7
# Solving and checking while the targets are in cache pays up to so many rows and entries.
_TALLEST_FUSED, _LARGEST_FUSED = 4096, 2**17
# With fewer targets most lanes idle, which only a short design can afford.
_FEWEST_FUSED, _FEW_ROWS = 4, 512


@dataclass(frozen=True)
class Batch:
    """A pass over all targets. The outcome has all their rows, but judges only the settled ones."""

    outcome: Outcome
    pending: Array  # the targets that are not settled


def settle(
    x: Array,
    multipliers: Array | None,
    values: Array,
    residuals: Array,
    rounds: Array,
    clear: Any,
    limits: Limits,
) -> Batch:
    """Sum up a pass, from the check's reading of each target; `clear` ones hide no gain."""
    settled = clear & (residuals <= limits.tol)
    pending = np.flatnonzero(~settled)
    if len(pending):
        values, residuals, rounds = values[settled], residuals[settled], rounds[settled]
    value, worst = float(values.sum()), float(residuals.max(initial=0))
    verdict = of_point(value, worst, limits.tol, SecondTest.done)
    n_iter, history = int(rounds.max(initial=1)), np.array([value])
    outcome = Outcome(x, multipliers, verdict, Ending.stall, n_iter, ACTIVE_SET, history)
    return Batch(outcome, pending)


def solve_in_lanes(
    problem: Problem, x0: Array | None, limits: Limits, total: float | None = None
) -> Batch | None:
    """Solve, with ``sum(x) = total`` if that is given. Return None for an unsuitable problem."""
    if not problem.is_sum_of_squares or problem.n > WIDEST or not problem.norms.any():
        return None
    problem = problem.least_squares
    gram = _gram(problem)
    curvature = definite.least_curvature(gram)
    if not curvature >= _LEAST_CURVATURE:
        return None

    pivoting = LanePivoting(gram[None], problem.lower, problem.upper, total, limits.max_iter)
    reader = definite.reader(problem, curvature, total)
    if _pays_to_fuse(problem):
        found, values, residuals = pivoting.fit(problem, x0, reader)
    else:
        found = pivoting.minimize(problem.origin.gradient, x0)
        point = problem.evaluate(found.x)
        values = point.value
        residuals = reader.read_all(problem.target, problem.origin, point, found.multipliers)
    multipliers = None if total is None else found.multipliers[:, None]
    return settle(found.x, multipliers, values, residuals, np.abs(found.rounds), True, limits)


def _pays_to_fuse(problem: LeastSquaresProblem) -> bool:
    m, n = problem.design.shape
    if problem.n_targets < _FEWEST_FUSED and m > _FEW_ROWS:
        return False
    return m <= _TALLEST_FUSED and m * n <= min(_LARGEST_FUSED, 8 * problem.cost)


def _gram(problem: LeastSquaresProblem) -> Array:
    gram = problem.block(np.arange(problem.n))
    if not problem.norms.all():
        # Of a constant column, centring leaves only rounding.
        gram[problem.norms == 0] = gram[:, problem.norms == 0] = 0
    return gram
