"""Why a program has no solution: a search for a Farkas vector, or for a feasible point and a ray.

Linear programs, or else pivots, propose them. Only what the check accepts is offered.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from sknnqp._core.constrained import highs_adapter, magnitudes
from sknnqp._core.constrained.matrix_form import MatrixForm, scale_matrix
from sknnqp._core.constrained.sparse_pivoting import nearest_point
from sknnqp._core.kernels.constrained.reduced_gradient import Halt
from sknnqp._core.kkt.certificates import proves_infeasible, proves_unbounded
from sknnqp._core.kkt.rows import read
from sknnqp._core.kkt.verdict import DEFAULT_TOL
from sknnqp._core.naming import Array
from sknnqp._core.program import Constraints, Program
from sknnqp._core.step import Step
from sknnqp._core.subprogram import affords_search, feasible_point, minimize_from_origin
from sknnqp._core.units import EPS

# Entries of a linear program's solution below this share of the largest are its rounding.
_NEGLIGIBLE = 1e-12
# A ray is worth mending if it leaves no row by more than this share of its largest entry.
_NEARLY_KEPT = 1e-8
# After so many steps, a search costs little beside them.
_MANY_STEPS = 256


def offer(program: Program, step: Step) -> Step | None:
    """Return a step with a certificate for the check, after a run that ended at `step`."""
    n, last = program.problem.n, step.x
    may_fall = not program.problem.is_sum_of_squares
    # Feasibility does not depend on the Hessian, which for a design would have to be formed.
    form = MatrixForm.equilibrated(program, program.hessian() if may_fall else sp.csr_array((n, n)))
    form = replace(form, rows=sp.csr_array(form.rows))
    is_feasible = _is_feasible(program, step.x)
    if not is_feasible or _dwarfs_a_limit(program, step.x):
        for x, farkas in _least_violations(program, form):
            if _is_feasible(program, x):
                step = replace(step, x=x)
                break
            for candidate in _farkas_vectors(form, farkas):
                if proves_infeasible(program, candidate):
                    return replace(step, farkas=candidate)
        else:
            if not is_feasible:
                return None
    for rough in chain(_rays(program, form), [last]) if may_fall else ():
        for ray in _ray_vectors(form, rough):
            if proves_unbounded(program, step.x, ray):
                return replace(step, ray=ray)
    return None


def _is_feasible(program: Program, x: Array) -> bool:
    return bool(read(program, x, np.zeros(program.m)).infeasibility[0] <= DEFAULT_TOL)


def _dwarfs_a_limit(program: Program, x: Array) -> bool:
    """Tell whether x is so far out, as on a ray, that its rounding could hide a contradiction."""
    terms, limits = abs(program.constraints.rows) @ np.abs(x), np.abs(program.rhs)
    return bool(((limits > 0) & (terms > 1e6 * limits)).any())


def _least_violations(program: Program, form: MatrixForm) -> Iterator[tuple[Array, Array]]:
    """Minimise the sum of the rows' violations, at each size of the limits from the least on.

    Yield the problem's x, and the multipliers of the form's rows.
    """
    # On dense rows HiGHS is slow, and at its tight tolerance it can stall. So pivots come first.
    is_dense = form.rows.nnz > form.m * form.n / 10
    if (is_dense or program.constraints.is_quickly_eliminated) and affords_search(program):
        first = feasible_point(program, program.start(None))
        yield first.x, first.multipliers * form.units.rows
    for stand_in in magnitudes.for_feasibility(form):
        resized, near = stand_in.whole, stand_in.posed
        excess = sp.eye_array(near.m, format="csc")
        rows = sp.hstack([near.rows, -excess, excess[:, : near.n_eq]], "csr")
        count = near.m + near.n_eq
        cost = np.append(np.zeros(near.n), np.ones(count))
        lower = np.append(near.lower, np.zeros(count))
        upper = np.append(near.upper, np.full(count, np.inf))
        found = highs_adapter.minimize(cost, rows, near.rhs, near.n_eq, lower, upper)
        if found is not None:
            multipliers = stand_in.multipliers(found[1])
            x = np.clip(found[0][: form.n], resized.lower, resized.upper)
            yield resized.to_problem(x), multipliers
            if not multipliers.any():
                constraints = Constraints(resized.rows, resized.rhs, resized.n_eq)
                x = nearest_point(x, constraints, resized.lower, resized.upper)
                yield resized.to_problem(x), multipliers


def _farkas_vectors(form: MatrixForm, farkas: Array) -> Iterator[Array]:
    """Yield the multipliers in the problem's units, as they are and then made exact."""
    if not farkas.any():
        return
    yield farkas / form.units.rows
    # The rows' combination must not point where a variable has no bound, or only a far one.
    columns = sp.csr_array(form.rows.T)
    combined, terms = columns @ farkas, abs(columns) @ np.abs(farkas)
    cancelled = np.abs(combined) <= 1e-7 * terms
    lower = np.where(np.arange(form.m) < form.n_eq, -np.inf, 0)
    count = int(cancelled.sum())
    exact = _into_cone(farkas, columns[cancelled], count, lower, np.full(form.m, np.inf))
    yield exact / form.units.rows


def _rays(program: Program, form: MatrixForm) -> Iterator[Array]:
    """Yield the steepest direction that has no curvature and never meets a constraint."""
    lower = np.where(np.isinf(form.lower), -1.0, 0.0)
    upper = np.where(np.isinf(form.upper), 1.0, 0.0)
    index = np.flatnonzero(lower < upper)
    cost = form.linear[index]
    flatness = _flatness(form.hessian, index) if cost.any() else None
    if flatness is None:
        return
    rows = sp.vstack([flatness, form.rows[:, index]], "csr")
    n_eq, rhs = flatness.shape[0] + form.n_eq, np.zeros(rows.shape[0])
    cost = np.clip(cost / magnitudes.typical(cost), -1e12, 1e12)
    found = highs_adapter.minimize(cost, rows, rhs, n_eq, lower[index], upper[index])
    if found is not None and cost @ found[0] < 0:
        ray = np.zeros(form.n)
        ray[index] = found[0]
        yield form.to_problem(ray)
    # The rounding of the flatness rows can bend a ray, or empty a thin cone. Pivots avoid them.
    if flatness.nnz and (solved := minimize_from_origin(program)) is not None:
        # A minimum that only rounding makes is so far out that it points along the ray.
        yield solved.ray if solved.halt == Halt.RAY else solved.x


def _ray_vectors(form: MatrixForm, ray: Array) -> Iterator[Array]:
    """Yield the ray and then, if it nearly keeps to the rows, a version that does so exactly.

    Flatness is left out: so small a change adds only its square to the curvature.
    """
    yield ray
    lower, upper = (np.where(np.isinf(side), side, 0) for side in (form.lower, form.upper))
    ray = np.clip(form.units.point_in(ray), lower, upper)
    drift, size = form.rows @ ray, np.abs(ray).max()
    drift[: form.n_eq] = np.abs(drift[: form.n_eq])
    if form.linear @ ray < 0 < drift.max(initial=0) < _NEARLY_KEPT * size:
        tight = form.rows[drift > -_NEARLY_KEPT * size]
        for share in (_NEGLIGIBLE, _NEARLY_KEPT):
            cleaned = np.where(np.abs(ray) > share * size, ray / size, 0)
            yield form.to_problem(_into_cone(cleaned, tight, tight.shape[0], lower, upper))


def _into_cone(vector: Array, rows: Any, n_eq: int, lower: Array, upper: Array) -> Array:
    """Return the nearest vector with the same zeros for which ``rows @ v`` is zero, or negative."""
    present = np.abs(vector) > _NEGLIGIBLE * np.abs(vector).max()
    lower, upper = np.where(present, lower, 0), np.where(present, upper, 0)
    cone = Constraints(rows, np.zeros(rows.shape[0]), n_eq)
    return nearest_point(np.clip(vector, lower, upper), cone, lower, upper)


def _flatness(hessian: Any, index: Array) -> Any:
    """Return rows that vanish on the directions without curvature; None if there are none."""
    norms = np.sqrt(np.maximum(hessian.diagonal()[index], 0))
    curved, divisors = norms > 0, np.where(norms > 0, norms, 1.0)
    if sp.issparse(hessian) or not curved.any():
        rows = sp.csr_array(hessian[index[curved]][:, index])
        peaks = abs(rows).max(axis=1).toarray().ravel() if curved.any() else np.empty(0)
        return scale_matrix(rows, 1 / peaks, np.ones(len(index)))
    block = hessian[np.ix_(index, index)] / divisors / divisors[:, None]
    factor, order, rank, _ = scipy.linalg.lapack.dpstrf(block, tol=16 * len(index) * EPS)
    if rank == len(index):
        return None
    rows = np.empty((rank, len(index)))
    rows[:, order - 1] = scipy.linalg.solve_triangular(factor[:rank, :rank], np.triu(factor[:rank]))
    rows[np.abs(rows) < 1e-13] = 0
    rows *= divisors
    return sp.csr_array(rows / np.abs(rows).max(axis=1, keepdims=True))


def when_slow(program: Program, steps: Iterator[Step]) -> Iterator[Step]:
    """Pass the steps on, and search once for a ray if there are many of them.

    A method that moves few variables at a time can zigzag along a ray for ever, and not meet it.
    """
    for step in steps:
        yield step
        if step.n_iter == _MANY_STEPS and (offered := offer(program, step)) is not None:
            yield offered
