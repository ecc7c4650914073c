"""The checks of proofs that a program has no solution.

A sum that must vanish has to do so to within rounding of its own terms. So what is proved holds
for a program whose entries differ from the caller's in their last three digits at most.
"""

from collections.abc import Iterator

import numpy as np

from sknnqp._core.kernels.kkt.rows import rounded_zeros
from sknnqp._core.kkt import rows
from sknnqp._core.kkt.verdict import DEFAULT_TOL
from sknnqp._core.naming import Array
from sknnqp._core.program import Program
from sknnqp._core.units import EPS

# A sum counts as zero below this share of its terms, and as nonzero above the next.
_CANCELLED = 1e-13
_CLEAR = 1e-10
# A direction whose curvature is rounding may still see a slope of the root of that.
_CLEAR_BESIDE_CURVATURE = 1e-6


def proves_infeasible(program: Program, farkas: Array) -> bool:
    """Tell whether the rows, added up with these multipliers, exclude all x within the bounds."""
    farkas = np.where(np.arange(program.m) < program.n_eq, farkas, np.maximum(farkas, 0))
    return any(_excludes_all(program, y) for y in _cleaned(farkas, program.row_scale))


def proves_unbounded(program: Program, x: Array, ray: Array) -> bool:
    """Tell whether x is feasible, and stays so along the ray while the objective falls linearly."""
    problem = program.problem
    if problem.is_sum_of_squares:
        return False
    if not rows.read(program, x, np.zeros(program.m)).infeasibility[0] <= DEFAULT_TOL:
        return False
    ray = np.where(np.isinf(np.where(ray > 0, problem.upper, problem.lower)), ray, 0)
    return any(_falls_for_ever(program, d) for d in _cleaned(ray, program.column_scale))


def _cleaned(vector: Array, scale: Array) -> Iterator[Array]:
    """Yield the vector, and then what is left without the entries that may be rounding."""
    sizes = np.abs(vector) * scale
    largest, count = sizes.max(initial=0), 0
    if not 0 < largest < np.inf:
        return
    for share in (0, 1e-14, 1e-11, 1e-8):
        kept = sizes > share * largest
        if kept.sum() != count:
            count = int(kept.sum())
            yield np.where(kept, vector, 0) / largest


def _excludes_all(program: Program, y: Array) -> bool:
    problem, matrix = program.problem, program.constraints.rows
    row, terms = y @ matrix, np.abs(y) @ abs(matrix)
    present = np.abs(row) > _CANCELLED * terms
    corner = np.where(row > 0, problem.lower, problem.upper)[present]
    size = terms[present] @ np.abs(corner) + np.abs(y) @ np.abs(program.rhs)
    doubt = 2 * np.abs(y * program.rhs) @ rounded_zeros(program.region, program.forced)
    return bool(row[present] @ corner - y @ program.rhs > _CLEAR * size + doubt)


def _falls_for_ever(program: Program, ray: Array) -> bool:
    problem, matrix = program.problem, program.constraints.rows
    drift, terms = matrix @ ray, abs(matrix) @ np.abs(ray)
    drift[: program.n_eq] = np.abs(drift[: program.n_eq])
    slopes = problem.origin.gradient * ray
    doubt = np.where(problem.norms > 0, _CLEAR_BESIDE_CURVATURE, _CLEAR) @ np.abs(slopes)
    if (drift > _CANCELLED * terms).any() or not slopes.sum() < -doubt:
        return False
    bend, bend_terms = problem.hessian_product(ray), abs(program.hessian()) @ np.abs(ray)
    return bool(
        ray @ bend <= 8 * EPS * (np.abs(ray) @ bend_terms)
        and (np.abs(bend) <= 1e-8 * problem.norms * (problem.norms @ np.abs(ray))).all()
    )
