"""Block principal pivoting: guess the free variables, solve for them, swap all wrong guesses.

From a good guess, or on a well-conditioned problem, a few factorisations finish. It can cycle, so
it gives up as soon as the number of wrong guesses stops falling, and its caller carries on.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from sknnqp._core.constrained import cholesky
from sknnqp._core.constrained.standard_form import EPS, StandardForm
from sknnqp._core.naming import Array

# From the free variables' slopes and the rows' gaps to the changes of those variables and of y.
Newton: TypeAlias = Callable[[Array, Array], tuple[Array, Array]]
# Factors the KKT system of the free variables; None if it cannot.
Factoriser: TypeAlias = Callable[[Array], Newton | None]

_PATIENCE = 3
_REFINEMENTS = 12


class Pivoting:
    """`z` and `y` are the latest iterate, and `count` the factorisations so far."""

    def __init__(self, form: StandardForm, rows: Any, z: Array, y: Array) -> None:
        self.form = form
        self.rows = rows
        self.z = z.copy()
        self.y = y.copy()
        self.count = 0

    def run(self, free: Array, factorise: Factoriser, max_count: int) -> bool:
        """Start with the variables outside `free` on their bounds; tell whether it converged."""
        form, z = self.form, self.z
        fewest, idle = np.inf, 0
        while self.count < max_count and idle < _PATIENCE:
            index = np.flatnonzero(free)
            newton = factorise(index)
            if newton is None:
                return False
            self.count += 1
            self._measure(index)
            self._correct(index, newton)
            wrong = self._wrong(free)
            if np.count_nonzero(wrong) == 0:
                settled = self._refine(index, newton)
                wrong = self._wrong(free)
                if not wrong.any():
                    play = 8 * form.play(z)
                    np.copyto(z, form.lower, where=z - form.lower <= play)
                    np.copyto(z, form.upper, where=form.upper - z <= play)
                    return settled
            np.clip(z, form.lower, form.upper, out=z)
            free = free ^ wrong
            idle = 0 if wrong.sum() < fewest else idle + 1
            fewest = min(fewest, wrong.sum())
        return False

    def _measure(self, index: Array) -> None:
        self.gradient = self.form.evaluate(self.z)[1]
        self.reduced = self.gradient + self.y @ self.rows
        self.gaps = self.rows @ self.z - self.form.rhs

    def _correct(self, index: Array, newton: Newton) -> None:
        moves, changes = newton(self.reduced[index], self.gaps)
        self.z[index] += moves
        self.y += changes
        self._measure(index)

    def _slope_noise(self) -> float:
        return self.form.noise(self.z) + 4 * EPS * float(np.abs(self.y).max())

    def _refine(self, index: Array, newton: Newton) -> bool:
        """Repeat the step on the true residuals while they fall; tell whether they vanished."""
        before = np.inf
        for _ in range(_REFINEMENTS):
            error = max(
                np.abs(self.reduced[index]).max(initial=0) / (self._slope_noise() or 1e-300),
                np.abs(self.gaps[self._tight(index)]).max(initial=0)
                / (self.form.play(self.z) or 1e-300),
            )
            if not 2 < error < before / 2:
                break
            before = error
            self._correct(index, newton)
        return bool(error < 1e4)

    def _tight(self, index: Array) -> Array:
        return ~_slack_rows(self.form, index)

    def _wrong(self, free: Array) -> Array:
        form, z = self.form, self.z
        play = 8 * form.play(z)
        outside = ~((form.lower - play <= z) & (z <= form.upper + play))
        drawn = form.inward_slopes(z, self.reduced) > 8 * self._slope_noise()
        return np.where(free, outside, drawn)


def _slack_rows(form: StandardForm, index: Array) -> Array:
    """Return a mask of the rows whose slack is in `index`."""
    loose = np.zeros(form.m, bool)
    loose[index[index >= form.first_slack] - form.first_slack + form.program.n_eq] = True
    return loose


def by_schur_complement(form: StandardForm, hessian: Array, dtype: Any) -> Factoriser:
    """For few rows and a dense Hessian that is definite on the free variables."""

    def factorise(index: Array) -> Newton | None:
        own, loose = index[index < form.first_slack], _slack_rows(form, index)
        if not len(own) or not form.norms[own].all():
            return None
        unit = 1 / form.norms[own]
        upper = cholesky.factor(hessian, own, form.factor[own] * unit, 0.0, dtype)
        if upper is None or upper.diagonal().min() ** 2 < 1e3 * np.finfo(dtype).eps:
            return None
        trtrs = scipy.linalg.get_lapack_funcs("trtrs", (upper,))

        def divide(vectors: Array, transposed: bool) -> Array:
            size = np.abs(vectors).max(initial=0) or 1.0
            scaled = (vectors / size).astype(dtype)
            return size * trtrs(upper.T, scaled, lower=True, trans=not transposed)[0].astype(float)

        rows = form.rows.take(own, axis=1) * unit
        half = divide(rows[~loose].T, True) if not loose.all() else rows[:0].T
        lengths = np.linalg.norm(half, axis=0)
        lengths[lengths == 0] = 1
        half /= lengths
        # A pseudo-inverse, because rows may be redundant.
        values, vectors = np.linalg.eigh(half.T @ half)
        kept = values > max(1e-13, 1e3 * float(np.finfo(dtype).eps) ** 2)
        inverse = (vectors[:, kept] / values[kept]) @ vectors[:, kept].T

        def newton(slopes: Array, gaps: Array) -> tuple[Array, Array]:
            changes = np.zeros(form.m)
            changes[loose] = -slopes[len(own) :]
            pull = divide(slopes[: len(own)] * unit + changes @ rows, True)
            weights = inverse @ (gaps[~loose] / lengths - pull @ half)
            changes[~loose] = weights / lengths
            moves = -divide(pull + half @ weights, False)
            return np.append(moves * unit, -(gaps + rows @ moves)[loose]), changes

        return newton

    return factorise


def by_proximal_steps(form: StandardForm, slope_per_size: float) -> Factoriser:
    """For any program. Of many solutions, the steps tend to the one nearest to the start."""
    hessian = form.sparse_hessian()

    def factorise(index: Array) -> Newton | None:
        rows = form.sparse_rows[:, index]
        corner = hessian[:, index][index] + 1e-10 * slope_per_size * sp.eye_array(len(index))
        blocks = [[corner, rows.T], [rows, -1e-10 / slope_per_size * sp.eye_array(form.m)]]
        system = sp.block_array(blocks, format="csc")
        try:
            if system.nnz > system.shape[0] ** 2 / 20:
                lu, order, info = scipy.linalg.lapack.dgetrf(system.toarray(), overwrite_a=True)
                if info:
                    return None

                def solve(vector: Array) -> Array:
                    return scipy.linalg.lapack.dgetrs(lu, order, vector)[0]
            else:
                solve = splu(system).solve
        except RuntimeError:  # SuperLU met a zero pivot.
            return None

        def newton(slopes: Array, gaps: Array) -> tuple[Array, Array]:
            both = -solve(np.append(slopes, gaps))
            return both[: len(index)], both[len(index) :]

        return newton

    return factorise
