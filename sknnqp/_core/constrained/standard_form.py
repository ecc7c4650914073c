"""A program in scaled variables z, with equalities and bounds alone.

This is the transformation in the appendix of Takahashi, Kobayashi and Chen: each inequality gets
a nonnegative slack, and each free variable becomes a difference of two nonnegative ones. Finite
bounds stay bounds, where the paper would spend a row on each. And a slack is stored less its row's
limit, which becomes its bound: a slack of 1e20 would absorb the other terms of its row.
"""

import numpy as np

from sknnqp._core.naming import Array
from sknnqp._core.program import Program
from sknnqp._core.subprogram import Subprogram
from sknnqp._core.units import EPS


class StandardForm:
    """The variables are x, the negative parts of the free ones, and then the slacks.

    Variable k adds ``factor[k] * z[k]`` to ``x[source[k]]``. The factors are powers of two, so a
    variable on its bound in z is exactly on it in x. The Hessian is never stored at full size.
    """

    def __init__(self, program: Program) -> None:
        self.program = program
        problem, scale = program.problem, program.column_scale
        self.split = np.flatnonzero(np.isinf(problem.lower) & np.isinf(problem.upper))
        self.m = program.m
        self.first_slack = problem.n + len(self.split)
        self.n = self.first_slack + self.m - program.n_eq
        # A slack adds nothing to x: its factor is zero, and any source will do.
        slacks = np.zeros(self.n - self.first_slack, np.intp)
        self.source = np.concatenate([np.arange(problem.n), self.split, slacks])
        self.factor = np.concatenate([1 / scale, -1 / scale[self.split], slacks])
        self.lower, self.upper = np.zeros(self.n), np.full(self.n, np.inf)
        self.lower[: problem.n] = problem.lower * scale
        self.upper[: problem.n] = problem.upper * scale
        self.lower[self.split] = 0
        self.norms = problem.norms[self.source] * np.abs(self.factor)
        program.constraints.require_tableau(5 * (self.n + self.m))
        self.rhs = program.rhs / program.row_scale
        self.lower[self.first_slack :], self.rhs[program.n_eq :] = -self.rhs[program.n_eq :], 0
        self.rows = program.dense_rows.take(self.source, axis=1) * self.factor
        self.rows /= program.row_scale[:, None]
        np.fill_diagonal(self.rows[program.n_eq :, self.first_slack :], 1)

    def subprogram(self, index: Array, z: Array, rooted: bool, bounded_below: bool) -> Subprogram:
        """Return the program in the variables of `index`, with the others as they are in z."""
        others = z.copy()
        others[index] = 0
        return Subprogram(
            rows=self.rows.take(index, axis=1),
            rhs=self.rhs - self.rows @ others,
            n_eq=self.m,
            lower=self.lower[index],
            upper=self.upper[index],
            column_scale=np.ones(len(index)),
            row_scale=np.ones(self.m),
            row_terms=np.abs(self.rhs) + np.abs(self.rows) @ np.abs(others),
            matrix=self.matrix(index, rooted),
            norms=self.norms[index],
            rooted=rooted,
            bounded_below=bounded_below,
        )

    def matrix(self, index: Array, rooted: bool) -> Array:
        """Return the Hessian of the variables of the rising `index`, or with `rooted` a root."""
        if not self.norms[index].any():
            return np.empty((len(index), 0))
        factor = self.factor[index]
        distinct, places = np.unique(self.source[index], return_inverse=True)
        if rooted:
            return np.ascontiguousarray(self.program.root(distinct)[places] * factor[:, None])
        block = self.program.block(distinct)
        if index[-1] >= self.program.problem.n:
            block = block[np.ix_(places, places)]
        return np.ascontiguousarray(block * factor * factor[:, None])

    def lift(self, x: Array) -> Array:
        """Return z for an x within the bounds; a violated inequality gets no room."""
        z = np.zeros(self.n)
        z[: len(x)] = x * self.program.column_scale
        z[len(x) : self.first_slack] = -z[self.split]
        z[: self.first_slack] = np.maximum(z, self.lower)[: self.first_slack]
        rows, least = self.rows[self.program.n_eq :], self.lower[self.first_slack :]
        slacks, noise = -(rows @ z), 8 * EPS * (np.abs(rows) @ np.abs(z))
        z[self.first_slack :] = np.where(slacks - least > noise, slacks, least)
        return z

    def to_x(self, z: Array) -> Array:
        n = self.program.problem.n
        x = z[:n] * self.factor[:n]
        x[self.split] += (z * self.factor)[n : self.first_slack]
        return x

    def to_multipliers(self, z: Array, y: Array) -> Array:
        """Return the program's multipliers, with exact zeros for the inequalities with room."""
        y = y / self.program.row_scale
        own = y[self.program.n_eq :]
        own[(z > self.lower)[self.first_slack :] | (own < 0)] = 0
        return y

    def slopes(self, gradient: Array) -> Array:
        """Return a gradient in x as one in z."""
        return gradient[self.source] * self.factor
