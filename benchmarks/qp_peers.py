"""DAQP and PIQP, called directly. Putting the data into their formats is not timed."""

from dataclasses import dataclass, replace
from typing import Any

import daqp
import numpy as np
import piqp
import scipy.sparse as sp

from benchmarks.contest import Contest
from benchmarks.harness import Call
from sknnqp import solve_qp

_EQUALITY = 5  # DAQP's code for a row that always binds


@dataclass(frozen=True)
class Program:
    """The arguments of `solve_qp`."""

    Q: Any
    c: np.ndarray
    A_eq: Any = None
    b_eq: Any = None
    A_ub: Any = None
    b_ub: Any = None
    bounds: Any = (0, np.inf)

    def in_full(self) -> "Program":
        """Return the program with arrays for its bounds and for the rows that it lacks."""
        n = len(self.c)
        full = replace(self, bounds=tuple(np.zeros(n) + side for side in self.bounds))
        if self.A_eq is None:
            full = replace(full, A_eq=np.zeros((0, n)), b_eq=np.zeros(0))
        if self.A_ub is None:
            full = replace(full, A_ub=np.zeros((0, n)), b_ub=np.zeros(0))
        return full

    def objective(self, x: np.ndarray) -> float:
        return float(x @ (self.Q @ x / 2 + self.c))

    def violation(self, x: np.ndarray) -> float:
        """Return the largest excess beyond the rounding of its own row, relative to x."""
        p = self.in_full()
        excesses = [p.bounds[0] - x, x - p.bounds[1]]
        for rows, excess in (p.A_eq, abs(p.A_eq @ x - p.b_eq)), (p.A_ub, p.A_ub @ x - p.b_ub):
            # A row whose terms add up to 1e11 cannot be met, or even computed, to 1e-8.
            rounding = len(x) * np.finfo(float).eps * (abs(rows) @ np.abs(x))
            excesses.append(excess - rounding)
        return float(np.concatenate(excesses).max() / (1 + np.abs(x).max()))


def by_piqp(program: Program) -> Call:
    p, is_sparse = program.in_full(), sp.issparse(program.Q)
    convert = (lambda M: sp.csc_matrix(M).sorted_indices()) if is_sparse else np.asfortranarray
    Q, A_eq, A_ub = map(convert, (p.Q, p.A_eq, p.A_ub))
    no_floor = np.full(len(p.b_ub), -np.inf)

    def call() -> np.ndarray | None:
        solver = piqp.SparseSolver() if is_sparse else piqp.DenseSolver()
        solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-9
        solver.setup(Q, p.c, A_eq, p.b_eq, A_ub, no_floor, p.b_ub, *p.bounds)
        return solver.result.x.copy() if solver.solve() == piqp.PIQP_SOLVED else None

    return call


def _daqp_constraints(program: Program) -> tuple[np.ndarray, ...]:
    p = program.in_full()
    high = np.r_[p.bounds[1], p.b_eq, p.b_ub]
    low = np.r_[p.bounds[0], p.b_eq, np.full(len(p.b_ub), -np.inf)]
    sense = np.repeat([0, _EQUALITY, 0], [len(p.c), len(p.b_eq), len(p.b_ub)]).astype(np.intc)
    return np.ascontiguousarray(np.r_[p.A_eq, p.A_ub]), high, low, sense


def by_daqp(program: Program) -> Call:
    rows, high, low, sense = _daqp_constraints(program)
    Q, limit = np.ascontiguousarray(program.Q), 100 + 10 * len(high)

    def call() -> np.ndarray | None:
        x, _, flag, _ = daqp.solve(Q, program.c, rows, high, low, sense.copy(), iter_limit=limit)
        return x if flag > 0 else None

    return call


def least_squares_by_daqp(A: np.ndarray, b: np.ndarray, **constraints: Any) -> Call:
    """Form the Gram matrix once, and call DAQP for each target."""
    rows, high, low, sense = _daqp_constraints(Program(None, np.zeros(A.shape[1]), **constraints))

    def call() -> np.ndarray:
        gram, linear = A.T @ A, np.atleast_2d(-(b.T @ A))
        x = np.array([daqp.solve(gram, c, rows, high, low, sense.copy())[0] for c in linear])
        return x.T if b.ndim == 2 else x[0]

    return call


def contest(program: Program) -> Contest:
    """Race `solve_qp` against PIQP and, if Q is dense, DAQP."""
    arguments = {name: value for name, value in vars(program).items() if value is not None}
    peers = {"PIQP": by_piqp(program)}
    if not sp.issparse(program.Q):
        peers["DAQP"] = by_daqp(program)

    def ours() -> np.ndarray | None:
        result = solve_qp(**arguments)
        return result.x if result.success else None

    def loss(x: np.ndarray) -> float:
        return program.objective(x) if program.violation(x) <= 1e-8 else np.inf

    full = program.in_full()
    shape = 1 + len(full.b_eq) + len(full.b_ub), len(program.c)
    return Contest(shape, f"n={shape[1]:,}", ours, peers, loss, atol=1e-9)
