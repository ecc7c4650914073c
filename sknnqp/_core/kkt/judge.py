"""The verdict on a solver's step: on its point, and on any certificate that it offers."""

import numpy as np

from sknnqp._core.kkt import bounds, certificates, drift, rows
from sknnqp._core.kkt.first_test import local_residual
from sknnqp._core.kkt.verdict import Verdict, of_farkas, of_point, of_ray
from sknnqp._core.naming import Array
from sknnqp._core.problem import Problem
from sknnqp._core.program import Program
from sknnqp._core.step import Step


def with_bounds(problem: Problem, step: Step, tol: float) -> Verdict:
    """Judge a step on a problem with bounds alone. With many targets, a ray has a row for each."""
    verdict = _of_bounded_point(problem, step.x, tol)
    # Far enough along a ray, rounding makes a minimum that passes. So the ray has the last word.
    if step.ray is not None and _has_ray(problem, step.ray):
        return of_ray(verdict.value, verdict.kkt_residual)
    return verdict


def with_rows(program: Program, step: Step, tol: float) -> Verdict:
    """Judge a step on a program of one target."""
    multipliers = np.zeros(len(program.rhs)) if step.multipliers is None else step.multipliers
    verdict = rows.check(program, step.x, multipliers, tol)
    if step.farkas is not None and certificates.proves_infeasible(program, step.farkas):
        return of_farkas(verdict.value, verdict.kkt_residual)
    if step.ray is not None and certificates.proves_unbounded(program, step.x, step.ray):
        return of_ray(verdict.value, verdict.kkt_residual)
    return verdict


def _of_bounded_point(problem: Problem, x: Array, tol: float) -> Verdict:
    """With a given Q, the check for programs also reads each slope beside its own terms."""
    if problem.is_sum_of_squares or x.ndim == 2:
        return bounds.check(problem, x, tol)
    program = Program.without_rows(problem)
    reading = rows.read(program, x, np.zeros(program.m))
    value, residual = float(reading.value[0]), float(reading.residual[0])
    # Where the slopes are the rounding of a sparse Q's few terms, no dense block is needed.
    if problem.is_sparse and reading.settled[0] and residual <= tol:
        return of_point(value, residual, tol)
    verdict = bounds.check(problem, x, tol)
    if verdict.status is not None and not residual <= tol:
        point = problem.evaluate(x)
        terms = program.packed_hessian.combined_terms(point.x) + np.abs(problem.origin.gradient)
        residual = max(verdict.kkt_residual, local_residual(problem, point, terms))
        verdict = of_point(verdict.value, residual, tol, verdict.second_test)
    return drift.retried(program, x, verdict, tol) if reading.far[0] else verdict


def _has_ray(problem: Problem, ray: Array) -> bool:
    if ray.ndim == 1:
        # Any point within the bounds will do, and the step's own may be far along the ray.
        x = problem.project(np.zeros(problem.n))
        return certificates.proves_unbounded(Program.without_rows(problem), x, ray)
    offered = np.flatnonzero(ray.any(axis=1)).tolist()
    return any(_has_ray(problem.select(target), ray[target]) for target in offered)
