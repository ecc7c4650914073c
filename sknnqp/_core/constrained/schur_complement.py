"""Block pivoting for few rows and a dense Hessian that is definite on the free variables.

The tight rows border a Cholesky factor. While the free variables differ little from the factored
ones, so do those that have come, and a row that pins each one that has gone.
"""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from sknnqp._core import cholesky
from sknnqp._core.constrained.block_pivoting import ExchangeAll, Pivoting, Violations
from sknnqp._core.naming import Array
from sknnqp._core.program import Program
from sknnqp._core.subprogram import feasible_descents
from sknnqp._core.units import EPS

_LARGEST_FORMED = 8192


def solve(
    program: Program, x: Array, y: Array, free: Array, max_guesses: int
) -> tuple[tuple[Array, Array] | None, int]:
    """Return x and the multipliers, or None, and the guesses made. `free` masks the variables."""
    problem = program.problem
    if problem.n > _LARGEST_FORMED and (problem.is_sum_of_squares or problem.is_sparse):
        return None, 0
    hessian = program.hessian()
    hessian = hessian.toarray(order="C") if sp.issparse(hessian) else hessian
    gaps = program.constraints.rows @ x - program.rhs
    tight = (y > 0) | (gaps >= -1e-9 * np.abs(program.rhs))
    tight[: program.n_eq] = True
    guesses = 0
    for dtype in (np.float32, np.float64):
        conditions = BorderedConditions(program, hessian, dtype, x, y)
        pivoting = Pivoting(conditions, np.append(free, tight))
        won = pivoting.run(ExchangeAll(), max_guesses - guesses)
        guesses += pivoting.count
        if won and pivoting.exact:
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
        self.own, self.tight = np.flatnonzero(free[: problem.n]), free[problem.n :].copy()
        own = self.own
        if not (len(own) and problem.norms[own].all() and self._cover(own)):
            return False
        self.x = np.where(free[: problem.n], self.x, problem.project(self.x))
        self.y[~self.tight] = 0
        self._measure()

        come = self.come = ~np.isin(own, self.factored)
        stayed = self.stayed = np.isin(self.factored, own)
        arrivals = self.hessian[own[come]][:, own] * self.unit[own[come], None]
        border = np.vstack([arrivals, self.rows[self.tight][:, own]]) * self.unit[own]
        count, size = len(arrivals), len(border) + np.count_nonzero(~stayed)
        sides, corner = np.zeros((size, len(stayed))), np.zeros((size, size))
        sides[: len(border), stayed] = border[:, ~come]
        sides[np.arange(len(border), size), ~stayed] = 1
        corner[: len(border), :count] = border[:, come]
        corner[:count, : len(border)] = border[:, come].T
        # Rows in any units must survive single precision.
        lengths = np.abs(sides).max(axis=1, initial=1e-300)
        self.half = self._divide(sides.T / lengths, transposed=True) * lengths
        complement = self.half.T @ self.half - corner
        if not np.isfinite(complement).all():
            return False
        self.inverse = _pseudo_inverse(complement)
        return True

    def correct(self) -> bool:
        own, come, stayed = self.own, self.come, self.stayed
        slopes, count = self.slopes[own] * self.unit[own], np.count_nonzero(come)
        pull, wanted = np.zeros(len(stayed)), np.zeros(len(self.inverse))
        bordered = np.append(slopes[come], self.gaps[self.tight])
        pull[stayed], wanted[: len(bordered)] = slopes[~come], bordered
        pull = self._divide(pull, transposed=True)
        weights = self.inverse @ (wanted - pull @ self.half)
        moves = np.empty(len(own))
        moves[~come] = -self._divide(pull + self.half @ weights, transposed=False)[stayed]
        moves[come] = weights[:count]
        self.x[own] += moves * self.unit[own]
        self.y[self.tight] += weights[count : len(bordered)]
        self._measure()
        return bool(np.isfinite(self.slopes).all())

    def error(self, free: Array) -> float:
        errors = np.append(self.slopes / self.slope_noise, self.gaps / self.gap_noise)
        return float(np.abs(errors[free]).max(initial=0))

    def violations(self, free: Array) -> Violations:
        program, problem, x = self.program, self.program.problem, self.x
        beyond = np.maximum(problem.lower - x, x - problem.upper) - self._play()
        descents = feasible_descents(x, self.slopes, problem.lower, problem.upper)
        outside = np.append(beyond, np.where(np.arange(program.m) < program.n_eq, 0, -self.y))
        drawn = np.append(descents - 8 * self.slope_noise, self.gaps - 8 * self.gap_noise)
        sizes = np.maximum(np.where(free, outside, drawn), 0)
        return Violations(sizes, int((sizes[free] > 0).sum()), int((sizes[~free] > 0).sum()))

    def solution(self) -> tuple[Array, Array]:
        """Return x, with what is near a bound exactly on it, and the multipliers."""
        problem, play = self.program.problem, self._play()
        x = np.where(self.x - problem.lower <= play, problem.lower, self.x)
        return np.where(problem.upper - x <= play, problem.upper, x), self.y

    def _play(self) -> Array:
        scale = self.program.column_scale
        return 64 * EPS * np.abs(self.x * scale).max() / scale

    def _measure(self) -> None:
        problem, sizes = self.program.problem, np.abs(self.rows)
        self.slopes = problem.evaluate(self.x).gradient + self.y @ self.rows
        self.gaps = self.rows @ self.x - self.program.rhs
        terms = problem.norms * (problem.norms @ np.abs(self.x)) + np.abs(problem.origin.gradient)
        self.slope_noise = EPS * (terms + 4 * np.abs(self.y) @ sizes) + 1e-300
        self.gap_noise = 2 * EPS * (sizes @ np.abs(self.x)) + 1e-300

    def _cover(self, own: Array) -> bool:
        """Factor these variables unless the last ones are close; tell whether there is a factor."""
        changed = len(np.setxor1d(own, self.factored, assume_unique=True))
        if changed > min(len(own) / 16, 160):
            upper = cholesky.factor(self.hessian, own, self.unit[own], 0.0, self.dtype)
            if upper is None or upper.diagonal().min() ** 2 < 1e3 * np.finfo(self.dtype).eps:
                return False
            self.factored, self.upper = own, upper
        return True

    def _divide(self, vectors: Array, transposed: bool) -> Array:
        if not vectors.size:
            return vectors
        trtrs = scipy.linalg.get_lapack_funcs("trtrs", (self.upper,))
        size = np.abs(vectors).max() or 1.0
        scaled = (vectors / size).astype(self.dtype)
        return size * trtrs(self.upper.T, scaled, lower=True, trans=not transposed)[0].astype(float)


def _pseudo_inverse(matrix: Array) -> Array:
    """Of a symmetric matrix, which is singular where rows are redundant."""
    lengths = np.sqrt(np.abs(matrix.diagonal()))
    lengths[lengths == 0] = 1
    values, vectors = np.linalg.eigh(matrix / lengths / lengths[:, None])
    kept = np.abs(values) > 1e-11
    vectors = vectors[:, kept] / lengths[:, None]
    return (vectors / values[kept]) @ vectors.T
