"""The rank-one fit of X's margins, and the start that it gives to a loss that is not squared.

Near a fit y, a beta-divergence is the squared loss with the weights y^(beta - 2). For a rank-one y
these only rescale X's rows and columns, so the fast squared-loss solver can place the components.
For Kullback-Leibler this is the metric of correspondence analysis.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from sknnqp._core.naming import Array
from sknnqp._core.nmf.blocks import Block, Rows
from sknnqp._core.nmf.losses import Loss
from sknnqp._core.nmf.matrices import column_totals, quotient

# The share of the rank-one fit that goes into the squared loss's factors, which have zeros.
_ADMIXTURE = 0.1
# The metric adds one count to each margin, or as many as bring the mean margin up to this. X's
# least entry but zero stands for a count.
_ENOUGH_COUNTS = 20

_RowDivisors: TypeAlias = Callable[[Block], Array]


@dataclass(frozen=True)
class Independence:
    """The fit in which each row of X is a multiple of `profile`, whose mean is 1."""

    rows: Rows
    profile: Array

    @staticmethod
    def of(rows: Rows) -> "Independence":
        means = quotient(*rows.ask(_column_sums_and_weights, None))
        return Independence(rows, means / (means.mean() or 1))

    def loss(self, loss: Loss) -> float:
        return float(self.rows.ask(_rank_one_loss, None, self.profile, loss))

    def mixed_into(self, W: Any, Ht: Array, share: float, n_fixed: int) -> tuple[Any, Array]:
        """Return factors in double precision that are positive wherever X's margins are."""
        Ht = np.array(Ht, float, order="C")
        means = Ht.mean(axis=0)
        means[means == 0] = means.max() or 1
        Ht[:, n_fixed:] += share * self.profile[:, None] * means[n_fixed:]
        return self.rows.run(_mix_into_W, W, self.profile, share / len(means) / means)[0], Ht


@dataclass(frozen=True)
class Metric:
    """X with its rows and columns divided by a power of their margins.

    Each margin is first raised by a few counts. Otherwise a rare feature, and the few rows that
    have it, would weigh as much as any large group, and claim a component.
    """

    margins: Independence
    power: float
    extra: float  # for each sum

    @staticmethod
    def of(rows: Rows, loss: Loss) -> "Metric":
        # Under a higher power, rows and columns that hold only faint noise claim the components.
        power, summary = min(max(1 - loss.beta / 2, 0), 0.5), rows.summary
        count = summary.least if summary.total > 0 else 0.0
        extra = max(count, _ENOUGH_COUNTS * count - 2 * summary.total / sum(rows.shape))
        return Metric(Independence.of(rows), power, extra)

    @property
    def column_divisors(self) -> Array:
        profile, total = self.margins.profile, self.margins.rows.summary.total
        return _divisors(profile + self.extra * len(profile) / (total or 1), self.power)

    def rows(self, dtype: Any) -> Rows:
        divide = partial(_divided, self._of_rows, self.column_divisors, dtype)
        return self.margins.rows.transformed(divide, dtype)

    @property
    def _of_rows(self) -> _RowDivisors:
        return partial(_row_divisors, self.margins.profile, self.extra, self.power)

    def components_in(self, Ht: Array) -> Array:
        return (Ht / self.column_divisors[:, None]).astype(Ht.dtype)

    def factors_out(self, W: Any, Ht: Array, fixed: Array | None) -> tuple[Any, Array]:
        """Return a start for X from factors of `rows`, with H's rows as long as W's columns."""
        rows = self.margins.rows
        W, sizes = rows.run(_multiplied, W, self._of_rows)
        Ht = Ht * self.column_divisors[:, None]
        scales = quotient(column_totals(Ht)[1] ** 0.25, sizes[1] ** 0.25)
        scales[scales == 0] = 1
        n_fixed = 0 if fixed is None else fixed.shape[1]
        if fixed is not None:
            Ht[:, :n_fixed], scales[:n_fixed] = fixed, 1
        W = rows.change(_times, W, scales)[0]
        return self.margins.mixed_into(W, Ht / scales, _ADMIXTURE, n_fixed)


def _column_sums_and_weights(block: Block, state: None) -> tuple[None, tuple[Array, Array]]:
    side, ones = block.by_columns, np.ones(block.shape[0])
    return None, (side.matrix.times(ones[:, None])[:, 0], side.weighted_sums(ones))


def _rank_one_loss(block: Block, state: None, profile: Array, loss: Loss) -> tuple[None, float]:
    return None, loss.value(block, block.by_rows.row_scales(profile)[:, None], profile[:, None])


def _mix_into_W(block: Block, W: Array, profile: Array, shares: Array) -> tuple[Array, None]:
    return np.ascontiguousarray(W + block.by_rows.row_scales(profile)[:, None] * shares), None


def _divisors(sizes: Array, power: float) -> Array:
    return np.where(sizes > 0, sizes, 1) ** power


def _row_divisors(profile: Array, extra: float, power: float, block: Block) -> Array:
    return _divisors(block.by_rows.row_scales(profile) + extra / len(profile), power)


def _divided(of_rows: _RowDivisors, of_columns: Array, dtype: Any, block: Block) -> Block:
    return block.rescaled(1 / of_rows(block), 1 / of_columns, dtype)


def _multiplied(block: Block, W: Array, of_rows: _RowDivisors) -> tuple[Array, Array]:
    W = W * of_rows(block)[:, None]
    return W, column_totals(W)


def _times(W: Array, scales: Array) -> tuple[Array, None]:
    return W * scales, None
