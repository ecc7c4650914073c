"""Block pivoting for few rows and a dense Hessian that is definite on the free variables.

A Cholesky factor of the free variables' Hessian is bordered by the tight rows, and the border is
solved by its Schur complement. The factor is kept while the free set changes little: the border
then also has the variables that were added, and a row that pins each one that was dropped.
"""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from sknnqp._core import cholesky
from sknnqp._core.constrained.block_pivoting import ExchangeAll, Pivoting, Violations
from sknnqp._core.naming import Array
from sknnqp._core.program import Program
from sknnqp._core.runtime.memory import memory_limit
from sknnqp._core.subprogram import feasible_descents
from sknnqp._core.units import EPS

_LARGEST_FORMED = 8192


def solve(
    program: Program, x: Array, y: Array, free: Array, max_guesses: int
) -> tuple[tuple[Array, Array] | None, int]:
    """Return x and the multipliers, or None, and the guesses made. `free` masks the variables."""
    problem = program.problem
    must_form = problem.is_sum_of_squares or problem.is_sparse
    if must_form and (problem.n > _LARGEST_FORMED or 3 * 8.0 * problem.n**2 > memory_limit()):
        return None, 0
    hessian = program.hessian()
    hessian = hessian.toarray(order="C") if sp.issparse(hessian) else hessian
    gaps = program.constraints.rows @ x - program.rhs
    tight = (y > 0) | (gaps >= -1e-9 * np.abs(program.rhs))
    tight[: program.n_eq] = True
    guesses = 0
    # A factor in single precision is twice as fast, and refinement usually makes up for it.
    for dtype in (np.float32, np.float64):
        conditions = BorderedConditions(program, hessian, dtype, x, y)
        pivoting = Pivoting(conditions, np.append(free, tight))
        is_right = pivoting.run(ExchangeAll(), max_guesses - guesses)
        guesses += pivoting.count
        if is_right and pivoting.exact:
            return conditions.solution(), guesses
    return None, guesses


class BorderedConditions:
    """The KKT conditions at the iterate x, y. The unknowns are x and then y."""

    def __init__(self, program: Program, hessian: Array, dtype: Any, x: Array, y: Array) -> None:
        self.program, self.hessian, self.dtype = program, hessian, dtype
        self.rows, self.unit = program.dense_rows, 1 / program.problem.divisors
        self.x, self.y = x.copy(), y.copy()
        self.factored = np.empty(0, np.intp)

    def factor(self, free: Array, damping: float) -> bool:
        problem = self.program.problem
        index = self.index = np.flatnonzero(free[: problem.n])
        self.tight = free[problem.n :].copy()
        if not (len(index) and problem.norms[index].all() and self._refresh_factor(index)):
            return False
        self.x = np.where(free[: problem.n], self.x, problem.project(self.x))
        self.y[~self.tight] = 0
        self._measure()

        added = self.added = ~np.isin(index, self.factored)
        kept = self.kept = np.isin(self.factored, index)
        new_rows = self.hessian[index[added]][:, index] * self.unit[index[added], None]
        border = np.vstack([new_rows, self.rows[self.tight][:, index]]) * self.unit[index]
        count, size = len(new_rows), len(border) + np.count_nonzero(~kept)
        sides, corner = np.zeros((size, len(kept))), np.zeros((size, size))
        sides[: len(border), kept] = border[:, ~added]
        sides[np.arange(len(border), size), ~kept] = 1
        corner[: len(border), :count] = border[:, added]
        corner[:count, : len(border)] = border[:, added].T
        # Rows in any units must survive single precision.
        lengths = np.abs(sides).max(axis=1, initial=1e-300)
        self.solved_sides = self._solve_triangular(sides.T / lengths, transposed=True) * lengths
        complement = self.solved_sides.T @ self.solved_sides - corner
        if not np.isfinite(complement).all():
            return False
        self.inverse = _pseudo_inverse(complement)
        return True

    def correct(self) -> bool:
        index, added, kept = self.index, self.added, self.kept
        slopes, count = self.slopes[index] * self.unit[index], np.count_nonzero(added)
        forward, border_rhs = np.zeros(len(kept)), np.zeros(len(self.inverse))
        bordered = np.append(slopes[added], self.gaps[self.tight])
        forward[kept], border_rhs[: len(bordered)] = slopes[~added], bordered
        forward = self._solve_triangular(forward, transposed=True)
        weights = self.inverse @ (border_rhs - forward @ self.solved_sides)
        backward = self._solve_triangular(forward + self.solved_sides @ weights, transposed=False)
        moves = np.empty(len(index))
        moves[~added], moves[added] = -backward[kept], weights[:count]
        self.x[index] += moves * self.unit[index]
        self.y[self.tight] += weights[count : len(bordered)]
        self._measure()
        return bool(np.isfinite(self.slopes).all())

    def error(self, free: Array) -> float:
        errors = np.append(self.slopes / self.slope_noise, self.gaps / self.gap_noise)
        return float(np.abs(errors[free]).max(initial=0))

    def violations(self, free: Array) -> Violations:
        program, problem, x = self.program, self.program.problem, self.x
        beyond = np.maximum(problem.lower - x, x - problem.upper) - self._tolerance()
        descents = feasible_descents(x, self.slopes, problem.lower, problem.upper)
        outside = np.append(beyond, np.where(np.arange(program.m) < program.n_eq, 0, -self.y))
        drawn = np.append(descents - 8 * self.slope_noise, self.gaps - 8 * self.gap_noise)
        sizes = np.maximum(np.where(free, outside, drawn), 0)
        return Violations(sizes, int((sizes[free] > 0).sum()), int((sizes[~free] > 0).sum()))

    def solution(self) -> tuple[Array, Array]:
        """Return x, with what is near a bound exactly on it, and the multipliers."""
        problem, tolerance = self.program.problem, self._tolerance()
        x = np.where(self.x - problem.lower <= tolerance, problem.lower, self.x)
        return np.where(problem.upper - x <= tolerance, problem.upper, x), self.y

    def _tolerance(self) -> Array:
        """Return the distance from each variable's bound that rounding explains."""
        scale = self.program.column_scale
        return 64 * EPS * np.abs(self.x * scale).max() / scale

    def _measure(self) -> None:
        problem, sizes = self.program.problem, np.abs(self.rows)
        self.slopes = problem.evaluate(self.x).gradient + self.y @ self.rows
        self.gaps = self.rows @ self.x - self.program.rhs
        terms = problem.norms * (problem.norms @ np.abs(self.x)) + np.abs(problem.origin.gradient)
        self.slope_noise = EPS * (terms + 4 * np.abs(self.y) @ sizes) + 1e-300
        self.gap_noise = 2 * EPS * (sizes @ np.abs(self.x)) + 1e-300

    def _refresh_factor(self, index: Array) -> bool:
        """Factor these variables unless the last ones are close; tell whether there is a factor."""
        changed = len(np.setxor1d(index, self.factored, assume_unique=True))
        if changed > min(len(index) / 16, 160):
            upper = cholesky.factor(self.hessian, index, self.unit[index], 0.0, self.dtype)
            if upper is None or upper.diagonal().min() ** 2 < 1e3 * np.finfo(self.dtype).eps:
                return False
            self.factored, self.upper = index, upper
        return True

    def _solve_triangular(self, vectors: Array, transposed: bool) -> Array:
        if not vectors.size:
            return vectors
        trtrs = scipy.linalg.get_lapack_funcs("trtrs", (self.upper,))
        size = np.abs(vectors).max() or 1.0
        scaled = (vectors / size).astype(self.dtype)
        solution, _ = trtrs(self.upper.T, scaled, lower=True, trans=not transposed)
        return size * solution.astype(float)


def _pseudo_inverse(matrix: Array) -> Array:
    """Of a symmetric matrix, which is singular where rows are redundant."""
    lengths = np.sqrt(np.abs(matrix.diagonal()))
    lengths[lengths == 0] = 1
    values, vectors = np.linalg.eigh(matrix / lengths / lengths[:, None])
    kept = np.abs(values) > 1e-11
    vectors = vectors[:, kept] / lengths[:, None]
    return (vectors / values[kept]) @ vectors.T
