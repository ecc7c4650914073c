"""Block pivoting over a banded or sparse factor, for bounds alone and with rows."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from sknnqp._core.constrained.block_pivoting import (
    ExchangeAll,
    HoldPeaks,
    Pivoting,
    ReleasePeaks,
    Rule,
)
from sknnqp._core.constrained.matrix_form import MatrixForm
from sknnqp._core.constrained.sparse_conditions import SparseConditions
from sknnqp._core.method import Method, NoSettings
from sknnqp._core.naming import ACTIVE_SET, Array
from sknnqp._core.problem import Problem
from sknnqp._core.program import Constraints
from sknnqp._core.sparse_factor import OrderedMatrix
from sknnqp._core.step import Limits, Step, When

# Block pivoting is the primal-dual active-set method.
NAME = ACTIVE_SET
_MOST_ROUNDS = 400
# With so little damping, a slight slope along a flat direction carries x to a bound.
_SLIGHT_DAMPING = 1e-12


class SparseProgram(NamedTuple):
    problem: Problem
    conditions: SparseConditions


def may_suit(curvatures: Array, lower: Array, upper: Array, n_eq: int) -> bool:
    """Tell whether there are enough equalities to determine the variables without curvature."""
    return bool(curvatures.all() or np.count_nonzero((curvatures == 0) & (lower < upper)) <= n_eq)


def steps(
    program: SparseProgram, start: Array, settings: NoSettings, limits: Limits
) -> Iterator[Step]:
    pivoting, won = pivot(program.conditions, start, limits.max_iter)
    if won:
        yield from answers(program, pivoting, limits.max_iter)
        return
    # A wrong guess can be far worse than the start, which the next method then takes up.
    value, feasible = float(program.problem.evaluate(start).value), not program.conditions.form.m
    yield Step(start, pivoting.count, value, np.nan, NAME, When.later, feasible=feasible)


def pivot(conditions: SparseConditions, start: Array, max_count: float) -> tuple[Pivoting, bool]:
    """Try the rules that suit the structure, each from `start`; tell whether one has won."""
    form, count = conditions.form, 0
    for rule in _rules(conditions):
        free = conditions.iterate.start_from(start)
        if form.m and not start.any():
            # Through the rows, one variable on its bound would release only the next in each round.
            movable = np.append(form.lower < form.upper, np.zeros(form.m, bool))
            free |= movable[conditions.matrix.order]
        pivoting = Pivoting(conditions, free, count)
        if pivoting.run(rule, int(min(max_count, count + _MOST_ROUNDS))):
            return pivoting, True
        count = pivoting.count
    return pivoting, False


def _rules(conditions: SparseConditions) -> Iterator[Rule]:
    if conditions.matrix.is_narrow:
        yield HoldPeaks(conditions.iterate.residual, conditions.neighbours)
    else:
        # An interior-point method would win against a count that falls slowly.
        yield ExchangeAll(patience=4, share=0.5)
    if not conditions.form.m:
        yield ReleasePeaks(conditions.neighbours)


def answers(program: SparseProgram, pivoting: Pivoting, max_count: int) -> Iterator[Step]:
    """Report the point of a run that has won; if the check refuses it, try for a stricter one."""
    yield _answer(program, pivoting)
    rule = ExchangeAll(damping=0.0 if pivoting.exact else _SLIGHT_DAMPING)
    if pivoting.exact:
        # The rounding of one huge unknown may have hidden all the others.
        program.conditions.iterate.expect_sizes(0.0, 0.0)
    if pivoting.run(rule, min(max_count, pivoting.count + _MOST_ROUNDS)):
        yield _answer(program, pivoting)


def _answer(program: SparseProgram, pivoting: Pivoting) -> Step:
    problem, conditions = program
    form = conditions.form
    value = form.units.value_out(conditions.iterate.value())
    x, multipliers = conditions.solution()
    if problem.is_sum_of_squares:
        conditions.adopt_gradient(x, problem.evaluate(form.to_problem(x)).gradient)
        if pivoting.settle():
            x, multipliers = conditions.solution()
    x, multipliers = form.to_problem(x), form.units.multipliers_out(multipliers)
    if problem.is_sum_of_squares or not pivoting.exact:
        value = float(problem.evaluate(x).value)
    return Step(x, pivoting.count, value, np.nan, NAME, When.now, multipliers, pivoting.exact)


def nearest_point(x: Array, constraints: Constraints, lower: Array, upper: Array) -> Array:
    """Return x moved exactly into the constraints, which it nearly satisfies; or else x."""
    identity, rows = sp.eye_array(len(x), format="csr"), constraints.rows
    form = MatrixForm(identity, -x, lower, upper, rows, constraints.rhs, constraints.n_eq, len(x))
    conditions = SparseConditions(form, OrderedMatrix(form.hessian, form.rows))
    won = Pivoting(conditions, conditions.iterate.start_from(x)).run(ExchangeAll(), _MOST_ROUNDS)
    return conditions.solution()[0] if won else x


METHOD = Method(steps)
