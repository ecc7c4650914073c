"""Programs whose targets share the Hessian and the constraints, such as unmixing an image."""

import numpy as np

from sknnqp._core.batch import Batch, settle
from sknnqp._core.constrained.auto import suits_active_set
from sknnqp._core.kkt import doubt, rows
from sknnqp._core.naming import Array
from sknnqp._core.program import Program
from sknnqp._core.step import Limits
from sknnqp._core.subprogram import feasible_point, minimize_over

# Forming the whole Hessian pays with up to this many variables for each target.
_VARIABLES_A_TARGET = 80
_MOST_VARIABLES = 4096


def solve_batch(program: Program, x0: Array | None, limits: Limits) -> Batch | None:
    """Solve all targets in one threaded call, if the program suits the active-set method."""
    problem = program.problem
    affordable = problem.n <= min(_MOST_VARIABLES, _VARIABLES_A_TARGET * problem.n_targets)
    if not (affordable and suits_active_set(program) and np.isfinite(problem.origin.value).all()):
        return None
    x, roles = program.start(x0), None
    if x.ndim == 1:
        shared = feasible_point(program, x)
        if not shared.is_feasible:
            return None
        x, roles = np.tile(shared.x, (problem.n_targets, 1)), shared.roles
    everything = np.arange(problem.n)
    solved = minimize_over(
        program, everything, problem.evaluate(x), roles, max_pivots=limits.max_iter
    )
    reading = rows.read(program, solved.x, solved.multipliers)
    clear = reading.settled | doubt.is_negligible(problem, reading.value, limits.tol)
    if not clear.all():
        clear |= rows.curvature_bounds_gain(program, solved.x, solved.multipliers, limits.tol)
    return settle(
        solved.x, solved.multipliers, reading.value, reading.residual, solved.pivots, clear, limits
    )
