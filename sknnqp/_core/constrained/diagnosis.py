"""Why a program has no solution: linear programs, solved by HiGHS, that settle it."""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from sknnqp._core.constrained.program import Program
from sknnqp._core.constrained.standard_form import EPS, StandardForm
from sknnqp._core.naming import Array
from sknnqp._core.problem import GramProblem
from sknnqp._core.result import Status

_INFEASIBLE = 2


def diagnose(program: Program, known_feasible: bool) -> Status | None:
    """Return `infeasible` or `unbounded` if the program is so."""
    form = StandardForm(program)
    if not known_feasible and program.forced > 0:
        limits = np.array([form.lower, form.upper]) / program.forced
        found = _highs(np.zeros(form.n), form.sparse_rows, form.rhs / program.forced, limits)
        if found.status == _INFEASIBLE:
            return Status.infeasible
        if not found.success:
            return None
    # A sum of squares is bounded below.
    return Status.unbounded if isinstance(program.problem, GramProblem) and _has_ray(form) else None


def _highs(cost: Array, rows: Any, rhs: Array, limits: Array) -> Any:
    from scipy.optimize import linprog

    options = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
    return linprog(cost, A_eq=rows, b_eq=rhs, bounds=limits.T, options=options)


def _has_ray(form: StandardForm) -> bool:
    """Tell whether a direction without curvature goes downhill and never meets a constraint."""
    index = np.flatnonzero(np.isinf(form.lower) | np.isinf(form.upper))
    cost = form.slopes(form.program.problem.origin.gradient)[index]
    if not cost.any():
        return False
    flatness = _flatness(form, index)
    if flatness is None:
        return False
    rows = sp.vstack([form.sparse_rows[:, index], flatness], "csc")
    limits = np.isinf([form.lower[index], form.upper[index]]) * np.array([[-1.0], [1.0]])
    typical = np.median(np.abs(cost[cost != 0]))
    found = _highs(np.clip(cost / typical, -1e15, 1e15), rows, np.zeros(rows.shape[0]), limits)
    if not found.success:
        return False

    # HiGHS's tolerance must not pass off a small curvature, or a distant constraint, as none.
    ray, direction = np.clip(found.x, *limits), np.zeros(form.n)
    direction[index] = ray
    move = form.to_x(direction)
    curvature = move @ form.program.problem.hessian_product(move)
    return bool(
        cost @ ray < -1e-9 * (np.abs(cost) @ np.abs(ray))
        and curvature <= 16 * EPS * (form.norms @ np.abs(direction)) ** 2
        and np.abs(form.sparse_rows @ direction).max() <= 1e-11 * np.abs(ray).max()
    )


def _flatness(form: StandardForm, index: Array) -> Any:
    """Return rows that vanish on the directions without curvature; None if there are none."""
    norms = form.norms[index]
    if form.program.is_sparse() or not norms.any():
        rows = form.sparse_hessian()[:, index][index[norms > 0]]
        return sp.diags_array(1 / norms[norms > 0] ** 2) @ rows
    divisors = np.where(norms > 0, norms, 1.0)
    block = form.block(index) / divisors / divisors[:, None]
    factor, order, rank, _ = scipy.linalg.lapack.dpstrf(block, tol=16 * len(index) * EPS)
    if rank == len(index):
        return None
    rows = np.empty((rank, len(index)))
    rows[:, order - 1] = scipy.linalg.solve_triangular(factor[:rank, :rank], np.triu(factor[:rank]))
    rows[np.abs(rows) < 1e-13] = 0
    rows *= divisors
    return sp.csr_array(rows / np.abs(rows).max(axis=1, keepdims=True))
