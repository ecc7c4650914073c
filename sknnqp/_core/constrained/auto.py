"""The choice behind solver="auto", for programs with rows."""

from collections.abc import Iterator

import numpy as np

from sknnqp._core.constrained import dual_active_set, interior_point, reduced_gradient, structure
from sknnqp._core.kernels.constrained.dense_program import prefers_interior
from sknnqp._core.method import Method, NoSettings, Relay
from sknnqp._core.naming import Array
from sknnqp._core.program import Program
from sknnqp._core.step import Limits, Step

_FEW_ROWS = 64
# With more variables, a sparse Hessian is worth keeping sparse.
_LARGE = 2000
# The entries and variables up to which the reduced-gradient method can take over from PIQP.
_LARGEST_TABLEAU = 1e7
_MOST_VARIABLES = 4096


def suits_active_set(program: Program) -> bool:
    """Tell whether the reduced-gradient method should come before the interior-point one."""
    m, n = program.m, program.problem.n
    if n > _LARGE and program.problem.has_sparse_hessian:
        return False
    if m <= _FEW_ROWS or program.constraints.is_quickly_eliminated:
        return True
    return m <= n / 10 and not program.problem.has_sparse_hessian


def _is_mostly_zeros(program: Program) -> bool:
    problem, rows = program.problem, program.constraints.rows
    if problem.has_sparse_hessian:
        return True
    stored = np.count_nonzero(rows) if program.constraints.is_dense else rows.nnz
    stored += np.count_nonzero(program.block(np.arange(problem.n)))
    return bool(stored < problem.n * program.size / 20)


def _tries_dual(program: Program, start: Array, is_primal: bool) -> bool:
    """The primal method gains from a warm start, and the interior-point one from sparsity."""
    if is_primal:
        return np.array_equal(start, program.start(None))
    return not _is_mostly_zeros(program)


def steps(program: Program, start: Array, settings: NoSettings, limits: Limits) -> Iterator[Step]:
    relay = Relay(start, limits)
    yield from structure.with_rows(relay, program)
    # Some of the default limit is kept for the interior-point method.
    share = 4000 + 14 * program.size
    has_many_inequalities = prefers_interior(program.m - program.n_eq, program.problem.n)
    is_primal = suits_active_set(program) and not has_many_inequalities
    if dual_active_set.suits(program) and _tries_dual(program, start, is_primal):
        yield from relay.run(dual_active_set.METHOD, program, max_iter=share)
    if is_primal:
        yield from relay.run(reduced_gradient.METHOD, program, max_iter=share)
    yield from relay.run(FROM_THE_INTERIOR, program)


def _from_the_interior(
    program: Program, start: Array, settings: NoSettings, limits: Limits
) -> Iterator[Step]:
    relay = Relay(start, limits)
    yield from relay.run(interior_point.METHOD, program)
    if program.m * program.size <= _LARGEST_TABLEAU and program.problem.n <= _MOST_VARIABLES:
        yield from relay.run(reduced_gradient.METHOD, program)
        # Along a flat direction, the interior-point method may have drifted too far to come back.
        relay.x = program.start(None)
        yield from relay.run(reduced_gradient.METHOD, program)


FROM_THE_INTERIOR = Method(_from_the_interior)
METHOD = Method(steps)
