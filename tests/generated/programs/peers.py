"""Other people's solvers. Each returns a status and a point, which the caller must still judge."""

import daqp
import numpy as np
import piqp
import scipy.optimize
import scipy.sparse as sp

from tests.generated.programs.draws import dense
from tests.nnls.references import OLD_SCIPY

_EQUALITY = 5  # DAQP's code for a row that always binds


def by_daqp(p):
    if len(p.c) > 300:
        return "stalled", None
    rows = np.ascontiguousarray(np.r_[dense(p.A_eq), dense(p.A_ub)])
    high = np.r_[p.upper, p.b_eq, p.b_ub]
    low = np.r_[p.lower, p.b_eq, np.full(len(p.b_ub), -np.inf)]
    sense = np.repeat([0, _EQUALITY, 0], [len(p.c), len(p.b_eq), len(p.b_ub)]).astype(np.intc)
    settings = {"primal_tol": 1e-11, "iter_limit": 50 + 3 * len(high)}
    x, _, flag, _ = daqp.solve(np.array(dense(p.Q)), p.c, rows, high, low, sense, **settings)
    return {1: "optimal", -1: "infeasible", -3: "unbounded"}.get(flag, "stalled"), x


def by_piqp(p):
    if sp.issparse(p.Q):
        solver = piqp.SparseSolver()
        Q, A_eq, A_ub = (sp.csc_matrix(M).sorted_indices() for M in (p.Q, p.A_eq, p.A_ub))
    else:
        solver = piqp.DenseSolver()
        Q, A_eq, A_ub = (np.asfortranarray(dense(M)) for M in (p.Q, p.A_eq, p.A_ub))
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-10
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 1e-11
    no_floor = np.full(len(p.b_ub), -np.inf)
    solver.setup(Q, p.c, A_eq, p.b_eq, A_ub, no_floor, p.b_ub, p.lower, p.upper)
    statuses = {
        piqp.PIQP_SOLVED: "optimal",
        piqp.PIQP_PRIMAL_INFEASIBLE: "infeasible",
        piqp.PIQP_DUAL_INFEASIBLE: "unbounded",
    }
    return statuses.get(solver.solve(), "stalled"), solver.result.x.copy()


def by_highs(p):
    if abs(p.Q).sum() > 0:
        return "stalled", None
    bounds = np.c_[p.lower, p.upper]
    rows = p.A_ub, p.b_ub, p.A_eq, p.b_eq
    result = scipy.optimize.linprog(p.c, *rows, bounds, options={"time_limit": 1})
    return {0: "optimal", 2: "infeasible", 3: "unbounded"}.get(result.status, "stalled"), result.x


PROGRAM_PEERS = [by_daqp, by_piqp, by_highs]


def least_squares_point(A, b, lower, upper):
    """Return a peer's solution, moved into the bounds, or None if it has none."""
    x = np.clip(0.0, lower, upper)
    norms = np.linalg.norm(A, axis=0)
    free = (lower < upper) & (norms > 0)
    target = b - A[:, ~free] @ x[~free]
    unit = np.linalg.norm(target) or 1.0
    A, target, units = A[:, free] / norms[free], target / unit, unit / norms[free]
    low, high = lower[free] / units, upper[free] / units
    n = len(units)
    try:
        if n == 0:
            return x
        if not low.any() and np.isinf(high).all() and not OLD_SCIPY:
            found = scipy.optimize.nnls(A, target, maxiter=30 * n)[0]
        elif n <= 40:
            found = scipy.optimize.lsq_linear(A, target, (low, high), "bvls", tol=1e-14).x
        else:
            gram, sense = A.T @ A + 1e-12 * np.eye(n), np.zeros(n, np.intc)
            found = daqp.solve(gram, -target @ A, np.zeros((0, n)), high, low, sense)[0]
    except (RuntimeError, ValueError):
        return None
    x[free] = found * units
    return np.clip(x, lower, upper) if np.isfinite(x).all() else None


def simplex_point(A, b):
    """Return nonnegative weights that sum to one, from SciPy, or None if it has none."""
    # On the simplex A x - b = (A - b 1') x, which is homogeneous: one added row fixes the scale.
    shifted = A - b[:, None]
    rows = np.r_[shifted / (np.abs(shifted).max() or 1), np.ones((1, A.shape[1]))]
    try:
        x = scipy.optimize.nnls(rows, np.r_[np.zeros(len(b)), 1], maxiter=30 * A.shape[1])[0]
    except RuntimeError:
        return None
    return x / x.sum()
