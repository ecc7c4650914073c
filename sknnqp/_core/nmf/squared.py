"""The alternation of the squared loss, in the cheapest arithmetic that resolves the stop.

A half-step gives the objective as |X|^2 / 2 less what is explained, so its rounding error follows
the size of X. Whenever that error exceeds the gain at which the fit would stop, the arithmetic is
refined: from single to double precision, and from there to a pass over the residual itself.
"""

from math import sqrt
from typing import Any

import numpy as np

from sknnqp._core.kernels.nmf.iterations import USUAL_TOL, SquaredSteps, Subproblem
from sknnqp._core.naming import Array
from sknnqp._core.nmf.alternation import Alternation, Moving, at_rest
from sknnqp._core.nmf.blocks import Block, Rows
from sknnqp._core.nmf.half_step import measure
from sknnqp._core.nmf.levelling import typical_entry
from sknnqp._core.nmf.matrices import gram
from sknnqp._core.nmf.precision import fits_single, suits_single
from sknnqp._core.nmf.residual import summed_residual
from sknnqp._core.nmf.settings import FitSettings
from sknnqp._core.runtime.lazy import lazy_property
from sknnqp._core.units import EPS


class SquaredAlternation(SquaredSteps, Alternation):
    """Each half-step is a few conjugate gradient steps on every row."""

    def __init__(self, rows: Rows, W: Any, Ht: Array, settings: FitSettings) -> None:
        Alternation.__init__(self, rows, Ht.shape[1], settings)
        self.baseline = rows.summary.squares / 2
        self.W, largest_W = rows.change(at_rest, W)
        self.Ht, self.ahead = Ht, Ht.copy()
        if Ht.itemsize == 8 and self._suits_single(max(largest_W)):
            self.convert(np.float32)

    def refined(self, objective: float) -> float:
        """Return an objective whose rounding could mislead the stop, in finer arithmetic."""
        if self.Ht.itemsize == 4:
            self.convert(np.float64)
        elif objective > sqrt(EPS) * self.baseline:
            return objective  # half its digits are right, and no pass would repay a smaller tol
        objective = self.rows.ask(_objective_but_for_H, self.W, self.Ht, self.settings)
        objective += self.settings.penalty_H.of(self.Ht)
        # Each residual is off by the rounding of its entry of X.
        noise = EPS**2 * self.baseline
        self.rounding = 4 * (noise + sqrt(noise * objective))
        return objective

    def _suits_single(self, largest_W: float) -> bool:
        """Whether a fit of double-precision data should begin in single precision."""
        settings = self.settings
        if settings.tol < USUAL_TOL / 10 or settings.stopping != "auto" or settings.n_fixed:
            return False
        penalties = settings.penalty_W, settings.penalty_H
        return (
            suits_single(self.rows, self.Ht.shape[1])
            and fits_single(largest_W)
            and fits_single(self.Ht.max())
            and all(fits_single(1 + penalty.l1 + penalty.l2) for penalty in penalties)
        )

    def fits_every_part(self, objective: float, tol: float) -> bool:
        """Whether the residual is within `tol` of the fit's weakest singular value.

        Spare components have no size, so a residual in the last digits of a typical entry will
        also do.
        """
        if objective <= max(self.rounding, tol * tol * self._last_digits):
            return True
        root_W, root_H = _root(self.rows.ask(_gram_of_W, self.W)), _root(gram(self.Ht))
        weakest = np.linalg.svd(root_W.T @ root_H, compute_uv=False)[-1]
        return bool(sqrt(2 * objective) <= tol * weakest)

    @lazy_property
    def _last_digits(self) -> float:
        """The loss if each residual is a thousandth of a typical entry."""
        m, n = self.rows.shape
        return m * n * (1e-3 * typical_entry(self.rows)) ** 2 / 2

    def feature_losses(self) -> Array:
        return self.feature_values + self.rows.ask(_column_squares, None) / 2

    def slope(self) -> float:
        in_W, posed = self.rows.ask(_slope_in_W, self.W, self.Ht, self.settings)
        return sqrt(in_W + measure(posed, self.Ht)[1])


def _objective_but_for_H(
    block: Block, state: Moving, Ht: Array, settings: FitSettings
) -> tuple[Moving, float]:
    return state, summed_residual(block, state[0], Ht) + settings.penalty_W.of(state[0])


def _slope_in_W(
    block: Block, state: Moving, Ht: Array, settings: FitSettings
) -> tuple[Moving, tuple[float, Subproblem]]:
    """Return the squared norm of the projected gradient in W, and the subproblem for H."""
    slope = measure(block.by_rows.subproblem(Ht, settings.penalty_W), state[0])[1]
    posed = block.by_columns.subproblem(state[0], settings.penalty_H, settings.n_fixed)
    return state, (slope, posed)


def _column_squares(block: Block, state: None) -> tuple[None, Array]:
    return None, block.column_squares


def _gram_of_W(block: Block, state: Moving) -> tuple[Moving, Array]:
    return state, gram(state[0])


def _root(overlaps: Array) -> Array:
    """Return R with R R' equal to a Gram matrix, whose columns may differ greatly in size."""
    norms = np.sqrt(overlaps.diagonal(), dtype=float)
    norms[norms == 0] = 1
    squares, vectors = np.linalg.eigh(overlaps / norms / norms[:, None])
    return norms[:, None] * vectors * np.sqrt(np.maximum(squares - 1e-14, 0))
