"""A program written out in matrices, as factorisations and outside solvers need it."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from sknnqp._core.naming import Array
from sknnqp._core.problem import Problem
from sknnqp._core.program import Constraints, Program
from sknnqp._core.units import CALLERS, Units, power_of_two


@dataclass(frozen=True)
class MatrixForm:
    """``x'Hx / 2 + linear'x``, within bounds, with ``rows @ x = rhs`` and from `n_eq` on ``<=``.

    Each matrix is an array or is compressed, and `units` lead back to the problem. The problem's
    `n_own` variables may be followed by an intercept: see `Design.sparse_gram`.
    """

    hessian: Any
    linear: Array
    lower: Array
    upper: Array
    rows: Any
    rhs: Array
    n_eq: int
    n_own: int
    units: Units = CALLERS

    @classmethod
    def of(cls, problem: Problem, hessian: Any, constraints: Constraints | None = None) -> Self:
        linear, lower, upper = problem.origin.gradient, problem.lower, problem.upper
        has_intercept = hessian.shape[0] > problem.n
        if has_intercept:
            linear = np.append(linear, 0)
            lower, upper = np.append(lower, -np.inf), np.append(upper, np.inf)
        if constraints is None:
            return cls(hessian, linear, lower, upper, None, np.empty(0), 0, problem.n)
        rows, rhs = constraints.rows, constraints.rhs
        if has_intercept:
            rows = constraints.sparse_rows
            rows = sp.csr_array((rows.data, rows.indices, rows.indptr), (len(rhs), len(linear)))
        return cls(hessian, linear, lower, upper, rows, rhs, constraints.n_eq, problem.n)

    @classmethod
    def equilibrated(cls, program: Program, hessian: Any) -> Self:
        """Return the program in units in which no entry of a row is above one."""
        form = cls.of(program.problem, hessian, program.constraints)
        x_unit = 1 / program.column_scale
        if form.n > len(x_unit):
            longest = np.max(program.problem.norms * x_unit)
            x_unit = np.append(x_unit, power_of_two(longest / np.sqrt(hessian.diagonal()[-1])))
        return replace(
            form,
            hessian=scale_matrix(hessian, x_unit, x_unit),
            linear=form.linear * x_unit,
            lower=form.lower / x_unit,
            upper=form.upper / x_unit,
            rows=scale_matrix(form.rows, 1 / program.row_scale, x_unit),
            rhs=form.rhs / program.row_scale,
            units=Units(x_unit, 1.0, program.row_scale),
        )

    @property
    def n(self) -> int:
        return len(self.linear)

    @property
    def m(self) -> int:
        return len(self.rhs)

    def resized(self, size: float, slope: float = 1.0) -> Self:
        """Return the program with x in units of `size`, and slopes in about those of `slope`."""
        root = float(power_of_two(np.sqrt(2 * size) * np.sqrt(slope)))
        share, units = size / root, self.units
        return replace(
            self,
            hessian=self.hessian * (share * share),
            linear=self.linear * (share / root),
            lower=self.lower / size,
            upper=self.upper / size,
            rhs=self.rhs / size,
            units=Units(units.x * size, units.target * root, units.rows * size),
        )

    def to_problem(self, x: Array) -> Array:
        """Return the problem's own variables, in its units."""
        return (x if self.units is CALLERS else self.units.point_out(x))[: self.n_own]


def scale_matrix(matrix: Any, down: Array, across: Array) -> Any:
    """Return ``diag(down) @ matrix @ diag(across)``: an array, or else CSR."""
    if not sp.issparse(matrix):
        return matrix * down[:, None] * across
    matrix = matrix.tocsr()
    entries = matrix.data * np.repeat(down, np.diff(matrix.indptr)) * across[matrix.indices]
    return sp.csr_array((entries, matrix.indices, matrix.indptr), matrix.shape)
