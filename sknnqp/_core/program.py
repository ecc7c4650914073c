"""A quadratic with bounds, and linear constraints on it."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from sknnqp._core.kernels.constrained.region import PackedMatrix, PackedRegion
from sknnqp._core.naming import Array
from sknnqp._core.problem import Problem
from sknnqp._core.runtime.lazy import lazy_property
from sknnqp._core.runtime.memory import require_memory
from sknnqp._core.sealing import read_only
from sknnqp._core.subproblem import affords_orthogonal
from sknnqp._core.units import CALLERS, Units

# The multiplications of a dense elimination that is over before a sparse solver has started.
_QUICK_ELIMINATION = 5e6


@dataclass(frozen=True)
class Constraints:
    """``rows @ x = rhs`` in the first `n_eq` rows, and ``<=`` in the rest.

    `rows` is a C-ordered float64 array or a canonical CSR array, and may have no rows.
    """

    rows: Any
    rhs: Array
    n_eq: int

    @property
    def is_dense(self) -> bool:
        return isinstance(self.rows, np.ndarray)

    @property
    def elimination_cost(self) -> float:
        m, n = self.rows.shape
        return m * n * min(m, n)

    @property
    def is_quickly_eliminated(self) -> bool:
        return self.elimination_cost <= _QUICK_ELIMINATION

    @lazy_property
    def sparse_rows(self) -> Any:
        return sp.csr_array(self.rows) if self.is_dense else self.rows

    @lazy_property
    def dense_rows(self) -> Array:
        if self.is_dense:
            return self.rows
        self.require_tableau(3 * self.rows.shape[1])
        return self.rows.toarray(order="C")

    @property
    def forcing(self) -> Array:
        """A mask of the equalities, and of the inequalities that x = 0 violates."""
        return (np.arange(len(self.rhs)) < self.n_eq) | (self.rhs < 0)

    def require_tableau(self, width: int) -> None:
        """Raise unless `width` numbers for each row fit in memory."""
        require_memory(
            8.0 * len(self.rhs) * width,
            f"The dense tableau of {len(self.rhs):,} constraints",
            'Use solver="interior-point", which keeps them sparse.',
        )

    def columns(self, index: Array) -> Array:
        """Return those columns as a C-ordered array."""
        if self.is_dense or len(index) > self.rows.shape[1] / 4:
            return self.dense_rows.take(index, axis=1)
        return self.rows[:, index].toarray(order="C")

    def forced_size(self, norms: Array) -> float:
        """Return about the size of ``norms * x`` that the rows force, one at a time."""
        sizes = abs(self.rows)
        reach = sizes @ (1 / np.where(norms > 0, norms, np.inf))
        # A variable whose norm is zero can satisfy a row at no cost.
        counts = self.forcing & (reach > 0) & (sizes @ (norms == 0) == 0)
        return float(np.max(np.abs(self.rhs[counts]) / reach[counts], initial=0))

    def in_units(self, units: Units) -> "Constraints":
        """Return the caller's constraints in the solver's units."""
        rows, rhs = self.rows, self.rhs / units.rows
        factors = np.full(rows.shape[1], units.x / units.rows)
        if self.is_dense:
            return Constraints(rows * factors, rhs, self.n_eq)
        parts = rows.data * factors[rows.indices], rows.indices, rows.indptr
        return Constraints(sp.csr_array(parts, rows.shape), rhs, self.n_eq)


class Program:
    """`problem` subject to `constraints`, which are in the problem's units.

    The Lagrangian is ``objective + y'(rows @ x - rhs)``, so an inequality's multiplier is
    nonnegative. Dividing the rows by `row_scale` and `column_scale` leaves no entry above one.
    """

    def __init__(
        self, problem: Problem, constraints: Constraints, region: PackedRegion | None = None
    ) -> None:
        self.problem, self.constraints = problem, constraints
        self.rhs, self.n_eq, self.m = constraints.rhs, constraints.n_eq, len(constraints.rhs)
        self.size = problem.n + self.m
        self.region = region or PackedRegion(
            constraints.rows, self.rhs, self.n_eq, problem.lower, problem.upper, problem.norms
        )
        self.column_scale, self.row_scale = self.region.column_scale, self.region.row_scale

    @classmethod
    def in_units(cls, problem: Problem, constraints: Constraints) -> Self:
        """Return the program with the caller's constraints, put into the problem's units."""
        if problem.units is not CALLERS:
            constraints = constraints.in_units(problem.units)
        rows, rhs = read_only(constraints.rows), read_only(constraints.rhs)
        return cls(problem, Constraints(rows, rhs, constraints.n_eq))

    @classmethod
    def without_rows(cls, problem: Problem) -> Self:
        """Return the program of the bounds alone."""
        return cls(problem, Constraints(np.empty((0, problem.n)), np.empty(0), 0))

    def select(self, targets: int | Array) -> Self:
        """Return the program of the target with that index, or of those with these indices."""
        return type(self)(self.problem.select(targets), self.constraints, self.region)

    @property
    def dense_rows(self) -> Array:
        return self.constraints.dense_rows

    @lazy_property
    def forced(self) -> float:
        """The scaled size that the constraints force on x; a loose limit says nothing about it."""
        nearest = self.problem.project(np.zeros(self.problem.n))
        return max(
            float(np.max(np.abs(self.rhs / self.row_scale)[self.constraints.forcing], initial=0)),
            float(np.max(np.abs(nearest * self.column_scale))),
        )

    def start(self, x0: Array | None) -> Array:
        """Return x0 within the bounds, or else the point there nearest to zero."""
        problem = self.problem
        if x0 is not None:
            x0 = problem.project(x0)
            curvature = np.max(problem.norms / self.column_scale) ** 2
            slope = np.max(np.abs(problem.origin.gradient) / self.column_scale)
            newton_step = slope / curvature if curvature else 0.0
            # From far away, rounding would cost more digits than the start saves steps.
            if np.max(np.abs(x0) * self.column_scale) <= 1e6 * max(self.forced, newton_step):
                return x0
        return problem.project(np.zeros(problem.n))

    def hessian(self) -> Any:
        """Return the whole Hessian: as it was given, or else the dense Gram matrix of a design."""
        problem = self.problem
        if problem.given_hessian is not None:
            return problem.given_hessian
        n = problem.n
        require_memory(3 * 8.0 * n * n, f"The Gram matrix of {n:,} features", "Use fewer.")
        return problem.whole_hessian()

    def block(self, index: Array) -> Array:
        """Return a dense block of the Hessian for the rising `index`. Do not write to it."""
        whole = self.hessian() if len(index) == self.problem.n else None
        if isinstance(whole, np.ndarray) and whole.flags.c_contiguous:
            return whole
        return self.problem.block(index)

    @lazy_property
    def packed_hessian(self) -> PackedMatrix:
        return PackedMatrix(self.hessian())

    def affords_root(self, size: int, budget: float) -> bool:
        """Tell whether `size` variables have a QR factor of a design, within the budget."""
        return affords_orthogonal(self.problem, size, 1, budget)

    def root(self, index: Array) -> Array:
        """Return D, with ``D @ D.T`` that block, from a design and without squaring it."""
        problem = self.problem.least_squares
        columns = problem.columns(index)
        if problem.ridge is not None:
            columns = np.vstack([columns, np.diag(np.sqrt(problem.ridge[index]))])
        # With the heavy rows first, QR leaves each row an error in proportion to its own size.
        heaviest = np.argsort(-np.abs(columns / problem.divisors[index]).max(axis=1))
        return np.ascontiguousarray(np.transpose(np.linalg.qr(columns[heaviest], mode="r")))
