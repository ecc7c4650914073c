"""The call of PIQP, a proximal interior-point solver."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import numpy as np
import scipy.sparse as sp

from sknnqp._core.naming import Array

_SHARP_GAP = 1e-14
_SHARP_ITERATIONS = 40
# A program with more variables and rows often needs more iterations, and would then start again.
_LARGEST_SHARPENED = 10_000


class Effort(Enum):
    """How accurately to solve. PIQP cannot resume, so at the first the face is mostly clear."""

    early = 4e-9
    thorough = 1e-13


class Claim(Enum):
    """What PIQP says of its point. It guides the next step, and proves nothing."""

    converged = auto()
    no_solution = auto()
    gave_up = auto()


@dataclass(frozen=True)
class Estimate:
    """PIQP's last iterate. It need not be within the bounds."""

    x: Array
    multipliers: Array  # of the rows
    pushes: Array  # the bounds' multipliers: positive for a lower one, negative for an upper one
    n_iter: int
    claim: Claim


def estimate(
    hessian: Any,
    linear: Array,
    rows: Any,
    rhs: Array,
    n_eq: int,
    lower: Array,
    upper: Array,
    effort: Effort,
    max_iter: int,
) -> Estimate:
    """Run PIQP on a program whose data is of size one, and whose matrices are stored alike.

    No right-hand side may be huge: PIQP would take it for infinite, and print a warning.
    """
    import piqp

    stored: Callable[[Any], Any]
    if sp.issparse(hessian):
        solver, stored = piqp.SparseSolver(), _sorted_columns
    else:
        solver, stored = piqp.DenseSolver(), np.asfortranarray
    settings = solver.settings
    settings.max_iter = max_iter
    settings.eps_abs = settings.eps_duality_gap_abs = effort.value
    settings.eps_rel = settings.eps_duality_gap_rel = effort.value
    if effort is Effort.early:
        # Less regularisation than by default is faster with large multipliers, but less safe.
        settings.rho_init = settings.delta_init = 1e-8
        settings.reg_lower_limit = 1e-12
    # Since 0.7 PIQP gives up on an approximate certificate, which a badly conditioned program has.
    if hasattr(settings, "eps_dual_inf"):
        settings.eps_primal_inf = settings.eps_dual_inf = effort.value
    equalities: tuple[Any, Any] = None, None
    inequalities: tuple[Any, Any, Any] = None, None, None
    if n_eq:
        equalities = stored(rows[:n_eq] if n_eq < len(rhs) else rows), rhs[:n_eq]
    if n_eq < len(rhs):
        inequalities = stored(rows[n_eq:] if n_eq else rows), None, rhs[n_eq:]
    solver.setup(stored(hessian.T), linear, *equalities, *inequalities, lower, upper)
    claims = {
        piqp.PIQP_SOLVED: Claim.converged,
        piqp.PIQP_PRIMAL_INFEASIBLE: Claim.no_solution,
        piqp.PIQP_DUAL_INFEASIBLE: Claim.no_solution,
    }
    sharpens = effort is Effort.early and len(linear) + len(rhs) <= _LARGEST_SHARPENED
    status, n_iter = _sharpened(solver) if sharpens else _solved(solver)
    claim = claims.get(status, Claim.gave_up)
    found = solver.result
    parts = np.array(found.x), np.concatenate([found.y, found.z_u]), found.z_bl - found.z_bu
    x, multipliers, pushes = (np.where(np.isfinite(part), part, 0.0) for part in parts)
    return Estimate(x, multipliers, pushes, n_iter, claim)


def _solved(solver: Any) -> tuple[Any, int]:
    return solver.solve(), solver.result.info.iter


def _sharpened(solver: Any) -> tuple[Any, int]:
    """Solve, and within the first iterations hold out for a gap that leaves the face in no doubt.

    A few large costs can make a relative gap small while it still blurs the other variables. A
    sharp gap is a few iterations further on, unless rounding puts it out of reach.
    """
    import piqp

    settings = solver.settings
    tol, max_iter = settings.eps_duality_gap_rel, settings.max_iter
    settings.eps_duality_gap_rel, settings.max_iter = _SHARP_GAP, min(max_iter, _SHARP_ITERATIONS)
    status, n_iter = _solved(solver)
    if status != piqp.PIQP_MAX_ITER_REACHED:
        return status, n_iter
    info = solver.result.info
    if max(info.primal_res_rel, info.dual_res_rel, info.duality_gap_rel) <= tol:
        return piqp.PIQP_SOLVED, n_iter
    if n_iter >= max_iter:
        return status, n_iter
    settings.eps_duality_gap_rel, settings.max_iter = tol, max_iter - n_iter
    status, more = _solved(solver)
    return status, n_iter + more


def _sorted_columns(matrix: Any) -> Any:
    """PIQP misreads a matrix whose indices are not sorted, as a product of two leaves them."""
    matrix = sp.csc_matrix(matrix)
    return matrix if matrix.has_sorted_indices else matrix.sorted_indices()
