"""The KKT check for programs with linear constraints.

It reads x, the multipliers and the data. Each row's violation, less what rounding explains, is
compared with that row's own right-hand side and terms, and each variable's slope with its own. So
the residual is free of the units of the objective, of the rows and of the variables.

A tiny slope can hide a large gain along a direction of tiny curvature. Where the slopes leave that
open and it is affordable, a second test bounds the gain by the least curvature. Failing that, an
exact method searches for a better point, and its gain counts as residual.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sknnqp._core.kernels.constrained.reduced_gradient import Halt
from sknnqp._core.kernels.constrained.region import PackedMatrix, PackedRegion
from sknnqp._core.kernels.kkt import rows as kernel
from sknnqp._core.kkt import drift
from sknnqp._core.kkt.first_test import yardstick
from sknnqp._core.kkt.verdict import WHOLE_GAIN, SecondTest, Verdict, of_point, unproved
from sknnqp._core.naming import Array
from sknnqp._core.problem import Point, Problem
from sknnqp._core.program import Constraints, Program
from sknnqp._core.runtime.threads import thread_count
from sknnqp._core.subprogram import minimize_over, slope_noise
from sknnqp._core.units import EPS

# The most multiplications for a bound on a hidden gain, for a search for one, and for the QR factor
# that the search in a design starts from.
_BOUND_BUDGET = 1e9
_SEARCH_BUDGET = 2e8
_ROOT_BUDGET = 2e9


@dataclass(slots=True)
class RowReading:
    """The first-order conditions at a point; each field has one entry for each target."""

    value: Array
    residual: Array
    infeasibility: Array  # the part of the residual that is due to the rows
    settled: Array  # nothing can hide behind the slopes
    far: Array  # the rounding of Q x blurs the objective


def read(program: Program, x: Array, multipliers: Array) -> RowReading:
    """Return the objective and the first-order residual, computed from the data."""
    problem = program.problem
    if problem.is_sum_of_squares:
        return read_fit(program, problem.evaluate(x), multipliers)
    count = problem.n_targets
    residual, infeasibility, settled, far, value = kernel.read_quadratics(
        program.region,
        program.packed_hessian,
        problem.norms,
        np.ascontiguousarray(problem.origin.gradient),
        np.ascontiguousarray(x),
        np.ascontiguousarray(multipliers),
        count,
        min(thread_count(count * problem.cost), count),
    )
    return RowReading(value, residual, infeasibility, settled != 0, far != 0)


def read_fit(program: Program, point: Point, multipliers: Array) -> RowReading:
    """Read the conditions of a sum of squares, at a point evaluated from its design."""
    problem, count = program.problem, program.problem.n_targets
    value, mass, target_norm, length = np.atleast_1d(
        point.value,
        _mass(problem, point.x),
        np.sqrt(2 * problem.origin.value),
        yardstick(problem, point.x, point.value),
    )
    linear, gradient, value, x, y = map(
        np.ascontiguousarray, (problem.origin.gradient, point.gradient, value, point.x, multipliers)
    )
    residual, infeasibility, settled, far = kernel.read_fits(
        program.region,
        problem.norms,
        linear,
        gradient,
        value,
        mass,
        target_norm,
        length,
        x,
        y,
        count,
        min(thread_count(20 * point.x.size), count),
    )
    return RowReading(value, residual, infeasibility, settled != 0, far != 0)


def _mass(problem: Problem, x: Array) -> Any:
    """Return the length of the terms in ``A x - b``, to which its rounding is proportional."""
    return np.sqrt(2 * problem.origin.value) + np.abs(x) @ problem.magnitudes


def check_first_order(
    Q: Any,
    c: Array,
    norms: Array,
    bounds: tuple[Array, Array],
    constraints: Constraints,
    x: Array,
    multipliers: Array,
    tol: float,
) -> Verdict:
    """Judge a point from a program's bare arrays. One that needs a second test is not proved."""
    region = PackedRegion(constraints.rows, constraints.rhs, constraints.n_eq, *bounds, norms)
    found = kernel.read_quadratics(region, PackedMatrix(Q), norms, c, x, multipliers, 1, 1)
    residual, _, settled, _, value = found.ravel().tolist()
    return of_point(value, residual, tol) if settled else unproved(value, residual)


def check(program: Program, x: Array, multipliers: Array, tol: float) -> Verdict:
    """Return the verdict on a point of one target, with its multipliers."""
    reading = read(program, x, multipliers)
    value, residual = float(reading.value[0]), float(reading.residual[0])
    if reading.settled[0] or not residual <= tol:
        return of_point(value, residual, tol)
    gain = _hidden_gain(program, x, multipliers, residual, tol)
    if gain is None:
        verdict = of_point(value, residual, tol, SecondTest.skipped)
    else:
        verdict = of_point(value, max(residual, gain), tol, SecondTest.done)
    return drift.retried(program, x, verdict, tol) if reading.far[0] else verdict


def curvature_bounds_gain(program: Program, x: Array, multipliers: Array, tol: float) -> Array:
    """Tell, for each target, whether the least curvature keeps any gain within `tol`."""
    point = program.problem.evaluate(x)
    loose, steepness = _loose_variables(program, point, multipliers, tol)
    return _is_bounded(program, point, loose, steepness, tol)


def _loose_variables(
    program: Program, point: Point, multipliers: Array, residual: float
) -> tuple[Array, Array]:
    """Return a mask of the variables that could take part in a gain, and how steep they may be."""
    problem = program.problem
    noise, worth = slope_noise(program, point), _worth(problem, point)
    x, y, gradient, noise, worth = map(
        np.ascontiguousarray, (point.x, multipliers, point.gradient, noise, worth)
    )
    return kernel.loose_variables(
        program.region, problem.norms, x, y, gradient, noise, worth, residual, problem.n_targets
    )


def _worth(problem: Problem, point: Point) -> Any:
    """Return twice the size of the objective, which a gain is a share of."""
    if problem.is_sum_of_squares:
        return 2 * np.abs(point.value)
    costs = problem.origin.gradient * point.x
    return 2 * (np.abs(point.value - costs.sum(axis=-1)) + np.abs(costs).sum(axis=-1))


def _is_bounded(
    program: Program, point: Point, loose: Array, steepness: Array, tol: float
) -> Array:
    problem, index = program.problem, np.flatnonzero(loose.any(axis=0))
    if not len(index):
        return np.ones(len(loose), bool)
    block, threads = program.block(index), thread_count(len(index) ** 2)
    least = kernel.least_curvatures(program.region, problem.norms, block, loose, threads)
    return (least > 0) & (steepness <= tol * least * _worth(problem, point))


def _hidden_gain(
    program: Program, x: Array, multipliers: Array, residual: float, tol: float
) -> float | None:
    """Return the relative fall that an exact method can show; None if that is too costly."""
    problem, point = program.problem, program.problem.evaluate(x)
    loose, steepness = _loose_variables(program, point, multipliers, residual)
    index = np.flatnonzero(loose)
    size = len(index)
    if size**3 / 3 + program.n_eq * size**2 > _BOUND_BUDGET:
        return None
    if _is_bounded(program, point, loose, steepness, tol)[0]:
        return 0.0
    rooted = problem.is_sum_of_squares
    if size**3 + program.m * size * min(program.m, size) > _SEARCH_BUDGET:
        return None
    if rooted and not program.affords_root(size, _ROOT_BUDGET):
        return None
    solved = minimize_over(program, index, point, rooted=rooted)
    if read(program, solved.x, 0 * multipliers).infeasibility[0] > residual:
        return 0.0
    if solved.halt == Halt.RAY:
        return WHOLE_GAIN
    better, farther = problem.evaluate(solved.x), np.maximum(np.abs(x), np.abs(solved.x))
    if rooted:
        noise = 4 * EPS * _mass(problem, farther)
        rounding = noise * (np.sqrt(2 * point.value) + noise)
    else:
        rounding = farther @ (slope_noise(program, point) + slope_noise(program, better))
    # Neither point may profit from its rounding in the rows. But redundant rows admit multipliers
    # of any size, so those of x count only as far as the search needed such ones too.
    own, needed = (
        program.region.rows.combined_terms(y) @ farther for y in (multipliers, solved.multipliers)
    )
    rounding += 512 * EPS * (needed + min(own, 1e3 * needed))
    gain = point.value - better.value - rounding
    # The costs of a huge x cancel, and must not make its excess look small.
    size = abs(point.value) + 1e-3 * min(_worth(problem, point), _worth(problem, better))
    return float(gain / max(size, gain)) if gain > 0 else 0.0
