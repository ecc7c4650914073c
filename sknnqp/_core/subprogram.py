"""Exact minimisation over some of a program's variables, by the reduced-gradient kernel."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from sknnqp._core.kernels.constrained import reduced_gradient as kernel
from sknnqp._core.kernels.constrained.reduced_gradient import Halt, Role
from sknnqp._core.naming import Array
from sknnqp._core.problem import Point
from sknnqp._core.program import Program
from sknnqp._core.runtime.memory import require_memory
from sknnqp._core.runtime.threads import thread_count
from sknnqp._core.units import EPS

# The most multiplications that a solver spends on a design's QR factor.
COSTLY_ROOT = 1e11
# And the most for a whole solve that only looks for a certificate or a nearer point.
_SEARCH_BUDGET = 2e9


@dataclass(frozen=True)
class Endpoint:
    """Where the method ended; with many targets, each field has a leading axis for them."""

    x: Array
    multipliers: Array  # a Farkas certificate if the halt is INCONSISTENT
    ray: Array  # if the halt is RAY
    roles: Array  # of the variables and then the rows, for a later start
    halt: Any
    pivots: Any
    condition: Any  # estimated from below; infinite if a descent without curvature was left

    @property
    def is_feasible(self) -> bool:
        return self.halt not in (Halt.UNFINISHED, Halt.INCONSISTENT)


@dataclass(frozen=True)
class Subprogram:
    """Dense rows, the first `n_eq` of them equalities, bounds and a Hessian, all in C order.

    The Hessian is `matrix`, or ``matrix @ matrix.T`` if `rooted`; without columns it is zero.
    """

    rows: Array
    rhs: Array
    n_eq: int
    lower: Array
    upper: Array
    column_scale: Array
    row_scale: Array
    row_terms: Array  # the size of the terms that were moved to the right-hand sides
    matrix: Array
    norms: Array  # the roots of the Hessian's diagonal
    rooted: bool = False
    bounded_below: bool = False

    @classmethod
    def linear(
        cls,
        rows: Array,
        rhs: Array,
        n_eq: int,
        lower: Array,
        upper: Array,
        column_scale: Array,
        row_scale: Array,
    ) -> Self:
        """Return a linear program, whose costs are the gradient that `minimize` gets."""
        m, n = rows.shape
        scales, no_hessian = (column_scale, row_scale), (np.empty((n, 0)), np.zeros(n))
        return cls(rows, rhs, n_eq, lower, upper, *scales, np.zeros(m), *no_hessian)

    def minimize(
        self,
        x: Array,
        gradient: Array,
        noise: Array,
        roles: Array | None = None,
        max_pivots: int | None = None,
    ) -> Endpoint:
        """Start from x, within the bounds, where the gradient is `gradient` to within `noise`."""
        m, n = self.rows.shape
        count, shape = gradient.size // n, gradient.shape[:-1]
        # The kernel writes to these.
        points, new_roles = np.empty((*shape, n)), np.empty((*shape, n + m), np.int8)
        points[...] = x
        new_roles[...] = cold_roles(n, m) if roles is None else roles
        multipliers, rays, reports = kernel.solve(
            self,
            points,
            new_roles.reshape(count, n + m),
            np.ascontiguousarray(gradient),
            np.ascontiguousarray(noise),
            1000 + 30 * (n + m) if max_pivots is None else min(max_pivots, 2**31),
            min(thread_count(count * min(n, 30) * n * (2 * m + 30)), count),
        )
        if shape:
            return Endpoint(points, multipliers, rays, new_roles, *reports.T)
        halt, pivots, condition = reports[0].tolist()
        report = int(halt), int(pivots), condition
        return Endpoint(points, multipliers[0], rays[0], new_roles, *report)


def cold_roles(n: int, m: int) -> Array:
    """Return the roles before any row is active."""
    roles = np.full(n + m, int(Role.HELD), np.int8)
    roles[n:] = int(Role.BASIC)
    return roles


def slope_noise(program: Program, point: Point, rooted: bool = False) -> Array:
    """Return the rounding in each entry of the gradient."""
    problem = program.problem
    if not problem.is_sum_of_squares:
        rows = [program.packed_hessian.combined_terms(x) for x in point.x.reshape(-1, problem.n)]
        return 4 * EPS * (np.reshape(rows, point.x.shape) + np.abs(problem.origin.gradient))
    mass = np.abs(point.x) @ problem.norms + np.sqrt(2 * np.abs(point.value))
    if rooted:
        # Rounding in the residual moves the target a little; it tilts no slope by itself.
        mass = 4 * (EPS * mass + np.sqrt(2 * np.abs(point.value)))
    return EPS * np.multiply.outer(mass, problem.norms)


def feasible_descents(x: Array, slopes: Array, lower: Array, upper: Array) -> Array:
    """Return how steeply the Lagrangian falls as each variable moves in a way that it can."""
    return np.maximum(np.where(x < upper, -slopes, -np.inf), np.where(x > lower, slopes, -np.inf))


def feasible_point(program: Program, x: Array) -> Endpoint:
    """Find a point that satisfies the rows, from x, or else a Farkas certificate."""
    zeros = np.zeros(program.problem.n)
    return _without_objective(program).minimize(x, zeros, zeros)


def _without_objective(program: Program) -> Subprogram:
    problem = program.problem
    constraints = program.dense_rows, program.rhs, program.n_eq, problem.lower, problem.upper
    return Subprogram.linear(*constraints, program.column_scale, program.row_scale)


def _shortest_point(program: Program) -> Endpoint:
    """Find the feasible point of least scaled length.

    Between nearly parallel rows, the first feasible point that pivots reach can be very far out.
    """
    scale, x = program.column_scale, program.start(None)
    length = replace(_without_objective(program), matrix=np.diag(scale**2), norms=scale)
    return length.minimize(x, scale**2 * x, EPS * scale**2 * np.abs(x))


def minimize_over(
    program: Program,
    index: Array,
    point: Point,
    roles: Array | None = None,
    *,
    rooted: bool = False,
    bounded_below: bool = False,
    max_pivots: int | None = None,
) -> Endpoint:
    """Minimise over the variables of the rising `index`, with the others as they are at `point`.

    With many targets, `index` names all variables.
    """
    problem, norms = program.problem, program.problem.norms[index]
    matrix = np.empty((len(index), 0))
    if norms.any():
        require_memory(
            3 * 8.0 * len(index) ** 2,
            f"The Hessian of {len(index):,} variables, with its factor,",
            'Use solver="interior-point" for a sparse one, or "decomposition".',
        )
        matrix = program.root(index) if rooted else program.block(index)
    rows, rhs, row_terms = program.constraints.columns(index), program.rhs, np.zeros(program.m)
    is_whole = len(index) == problem.n
    if not is_whole:
        others = np.setdiff1d(np.flatnonzero(point.x), index, assume_unique=True)
        terms = program.constraints.columns(others) * point.x[others]
        rhs, row_terms = rhs - terms.sum(axis=1), np.abs(terms).sum(axis=1) + np.abs(rhs)
    subprogram = Subprogram(
        rows=rows,
        rhs=rhs,
        n_eq=program.n_eq,
        lower=problem.lower[index],
        upper=problem.upper[index],
        column_scale=program.column_scale[index],
        row_scale=program.row_scale,
        row_terms=row_terms,
        matrix=matrix,
        norms=norms,
        rooted=rooted,
        bounded_below=bounded_below or problem.is_sum_of_squares,
    )
    noise = slope_noise(program, point, rooted)
    if is_whole:
        return subprogram.minimize(point.x, point.gradient, noise, roles, max_pivots)
    places = np.append(index, np.arange(problem.n, program.size))
    roles = cold_roles(problem.n, program.m) if roles is None else roles.copy()
    solved = subprogram.minimize(
        point.x[index], point.gradient[index], noise[index], roles[places], max_pivots
    )
    x, ray = point.x.copy(), np.zeros(problem.n)
    x[index], ray[index], roles[places] = solved.x, solved.ray, solved.roles
    return replace(solved, x=x, ray=ray, roles=roles)


def affords_search(program: Program) -> bool:
    return program.problem.n**3 + program.constraints.elimination_cost <= _SEARCH_BUDGET


def minimize_from_origin(program: Program) -> Endpoint | None:
    """Minimise over all variables from the point nearest to zero; None if that is too costly."""
    if not affords_search(program):
        return None
    start = program.problem.evaluate(_shortest_point(program).x)
    return minimize_over(program, np.arange(program.problem.n), start)
