"""Whether, and when, a sparse factorisation is the way to solve a problem.

Times are in nanoseconds, roughly.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from sknnqp._core.bounded import active_set
from sknnqp._core.bounded import auto as bounded_auto
from sknnqp._core.constrained import interior_point, sparse_pivoting
from sknnqp._core.constrained.matrix_form import MatrixForm
from sknnqp._core.constrained.sparse_conditions import SparseConditions
from sknnqp._core.constrained.sparse_pivoting import SparseProgram
from sknnqp._core.method import Relay
from sknnqp._core.problem import Problem
from sknnqp._core.program import Program
from sknnqp._core.runtime.lazy import lazy_property
from sknnqp._core.sparse_factor import OrderedMatrix
from sknnqp._core.step import Step

# A given Hessian with up to this many entries in a row is ordered at once: it may be a band.
_FEW_ENTRIES = 16
# Iterations, and a residual, that show an iterative method to be slow or nearly done.
_FIRST_LOOK = 20
_NEARLY_DONE = 1e-6
# To form the Hessian and order it, for each of its entries.
_TIME_TO_ORDER = 60
# What an iterative method may spend first, in factorisations.
_FACTORISATIONS = 4


def with_rows(relay: Relay, program: Program) -> Iterator[Step]:
    """Try block pivoting, if the program is sparse and its equations can have one solution."""
    problem = program.problem
    if not problem.has_sparse_hessian:
        return
    if program.constraints.sparse_rows.nnz > problem.n * program.size / 10:
        return
    if sparse_pivoting.may_suit(problem.norms, problem.lower, problem.upper, program.n_eq):
        form = MatrixForm.of(problem, problem.sparse_hessian, program.constraints)
        conditions = SparseConditions(form, OrderedMatrix(form.hessian, form.rows))
        yield from relay.run(sparse_pivoting.METHOD, SparseProgram(problem, conditions))


def with_bounds(relay: Relay, problem: Problem, max_iter: int | None) -> Iterator[Step]:
    """Factor a narrow band at once, and any other sparse problem once iterating has proved slow."""
    costs = _FactorCosts(problem)
    if not costs.is_narrow_band():
        is_slow = yield from relay.run(bounded_auto.METHOD, problem, costs.are_exceeded, max_iter)
        if not is_slow:
            return
    conditions = SparseConditions(MatrixForm.of(problem, costs.hessian), costs.matrix)
    yield from relay.run(sparse_pivoting.METHOD, SparseProgram(problem, conditions))
    # The alternative is a dense factor, with many updates.
    if interior_point.sparse_time(costs.matrix) < problem.n**3 / 10:
        yield from relay.run(interior_point.METHOD, Program.without_rows(problem))
    yield from relay.run(bounded_auto.METHOD, problem, max_iter=max_iter)


class _FactorCosts:
    """What factoring the Hessian would cost.

    Forming and ordering it to find that out is work too, so it waits until as much has been spent.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @lazy_property
    def hessian(self) -> Any:
        return self.problem.sparse_hessian

    @lazy_property
    def matrix(self) -> OrderedMatrix:
        return OrderedMatrix(self.hessian)

    def is_narrow_band(self) -> bool:
        problem = self.problem
        is_given = not problem.is_sum_of_squares and problem.has_sparse_hessian
        if not is_given or problem.sparse_hessian.nnz > _FEW_ENTRIES * problem.n:
            return False
        return self.matrix.is_narrow

    def are_exceeded(self, step: Step) -> bool:
        """Tell whether an iterative method has cost as much as a few factorisations would."""
        problem = self.problem
        is_small = problem.n <= bounded_auto.FEW
        if is_small or step.solver == active_set.NAME or step.n_iter < _FIRST_LOOK:
            return False
        if step.residual < _NEARLY_DONE and step.n_iter < 10 * _FIRST_LOOK:
            return False
        spent = step.n_iter * bounded_auto.iteration_cost(problem)
        if not problem.has_sparse_hessian or spent < _TIME_TO_ORDER * problem.hessian_entries:
            return False
        free_share = np.mean((problem.lower < step.x) & (step.x < problem.upper))
        return bool(spent > _FACTORISATIONS * free_share**2 * self.matrix.factor_time)
