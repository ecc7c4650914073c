"""Newton's method on the rows of one factor, for a loss that is not squared.

Each row's quadratic model is minimised by the non-monotone conjugate gradients that serve the
squared loss. A row whose loss would rise takes a multiplicative step instead, which cannot raise
it (Fevotte and Idier, "Algorithms for nonnegative matrix factorization with the beta-divergence").
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from sknnqp._core.naming import Array
from sknnqp._core.nmf.blocks import SUMMAND_ENTRIES
from sknnqp._core.nmf.expansion import Expansion, expand
from sknnqp._core.nmf.half_step import Descent, Penalty, Side, step_kernels
from sknnqp._core.nmf.matrices import spans
from sknnqp._core.nmf.prior import Barrier
from sknnqp._core.nmf.settings import FitSettings
from sknnqp._core.runtime.threads import thread_count

# Of a row's value, relative to its terms, in double and in single precision.
ROUNDING, _SINGLE_ROUNDING = 16 * float(np.finfo(float).eps), 4 * float(np.finfo(np.float32).eps)

# Expands the loss of some rows, at a point, to an order, and with or without its value.
Expander: TypeAlias = Callable[[Array, int, bool], Expansion]


@dataclass(slots=True)
class Move:
    """What a Newton step did to each row."""

    point: Array
    model: Expansion  # at the start
    values: Array | None = None  # of the objective, if checked; where refused, a bound on it
    n_refused: int = 0


@dataclass(slots=True)
class RowProblems:
    """Each row minimises its own loss and penalties. The first `n_fixed` variables stay."""

    expand_loss: Expander
    beta: float
    penalty: Penalty
    barrier: Barrier | None = None
    n_fixed: int = 0

    def expand(self, own: Array, order: int, with_value: bool = True) -> Expansion:
        found, l1, l2 = self.expand_loss(own, order, with_value), self.penalty.l1, self.penalty.l2
        if self.penalty:
            found.add(own * (l1 + l2 / 2 * own), 0.0, l1 + l2 * own, np.array([[l2]]))
        if self.barrier is not None:
            found.add(*self.barrier.terms(own))
        return found

    def multiplicative_step(self, own: Array, model: Expansion, rows: Any = slice(None)) -> Array:
        """Return the minimiser of a function that lies above the objective and touches it here."""
        own, pull, push = own[rows], model.pull[rows], model.push[rows]
        # The highest power of a variable in that function, less the lowest.
        spread = max(self.beta, 2 if self.penalty.l2 else 1)
        spread -= min(self.beta - 1, 1 if self.barrier is None else 0)
        with np.errstate(all="ignore"):
            factors = (pull / push) ** (1 / spread)
            if spread > 1 and not (self.penalty or self.barrier or self.n_fixed):
                # The row's best scale is known, and need not be approached with that caution.
                scales = np.einsum("ij,ij->i", own, pull) / np.einsum("ij,ij->i", own, push)
                factors *= scales[:, None] ** (1 - 1 / spread)
        factors[pull == 0] = 0
        factors[~np.isfinite(factors)] = 1
        factors[:, : self.n_fixed] = 1
        return np.multiply(own, factors, order="C")

    def opening_step(self, own: Array) -> Array:
        """Take a multiplicative step: it mends sizes that Newton's method would only double."""
        return self.multiplicative_step(own, self.expand(own, 1, with_value=False))

    def newton_step(self, own: Array, descent: Descent, checked: bool) -> Move:
        """Step towards each model's minimum. A `checked` step is sure to raise no row's loss."""
        model = self.expand(own, 2, with_value=checked)
        point = descend(model, own, np.ones(len(own), own.dtype), descent, self.n_fixed)[0]
        if not checked:
            return Move(point, model)
        values = self.expand(point, 0).value
        refused = rises(values, model.value, model.magnitude(own))
        if refused.any():
            point[refused] = self.multiplicative_step(own, model, refused)
            values[refused] = model.value[refused]
        return Move(point, model, values, int(refused.sum()))


def descend(
    model: Expansion, own: Array, damping: Array, descent: Descent, n_fixed: int = 0
) -> tuple[Array, Array]:
    """Take conjugate gradient steps on each row's model. Return where they end, and its fall."""
    threads = thread_count(model.terms.size * descent.steps)
    return step_kernels(own).newton_step(model.terms, own, damping, n_fixed, vars(descent), threads)


def rises(values: Array, before: Array, magnitudes: Array) -> Array:
    """Return whether each value is NaN, or higher than it was by more than rounding."""
    rounding = _SINGLE_ROUNDING if values.itemsize == 4 else ROUNDING
    return ~(values <= before + rounding * (magnitudes + abs(before)))


def row_spans(n_rows: int, other: tuple[int, int], budget: int = SUMMAND_ENTRIES) -> list[slice]:
    """Cut a factor's rows into runs whose Hessians are small, but outweigh the other's shape."""
    n_other, k = other
    return spans(n_rows, (k + 3) ** 2 / 2, max(budget, 2 * n_other * k, 32 * k * k))


def problems_of(
    side: Side, other: Array, settings: FitSettings, barrier: Barrier | None
) -> RowProblems:
    """Return the problems of W's rows, which `side` holds."""
    expand_loss = partial(_expand_side, side, other, settings.loss.beta)
    return RowProblems(expand_loss, settings.loss.beta, settings.penalty_W, barrier)


def _expand_side(
    side: Side, other: Array, beta: float, own: Array, order: int, with_value: bool
) -> Expansion:
    return expand(side, own, other, beta, order, with_value)
