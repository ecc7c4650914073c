"""A stand-in for a weighted X, whose singular vectors make a good start.

With zeros at the missing entries, the leading vectors would describe the pattern of the gaps.
"""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from sknnqp._core.naming import Array
from sknnqp._core.nmf.blocks import Block
from sknnqp._core.nmf.half_step import Side
from sknnqp._core.nmf.matrices import Matrix, Summary
from sknnqp._core.runtime.lazy import lazy_property


@dataclass(frozen=True)
class _Filled:
    """F + weights * (X - F) / mean_weight, for F = own other'. It can only multiply."""

    side: Side
    own: Array
    other: Array
    mean_weight: float

    def times(self, factor: Array) -> Array:
        assert self.side.weights is not None
        residual = self.side.matrix.times(factor)
        residual -= self.own * self.side.weights.times(self.other * factor)
        return self.own * (self.other.T @ factor) + residual / self.mean_weight


class ImputedBlock(Block):
    """A block without weights, which leans on X's rank-one fit where those of `source` are low."""

    def __init__(self, source: Block) -> None:
        super().__init__(source.X)
        self.source = source
        self.of_columns = np.ones((self.shape[1], 1), self.dtype)
        for _ in range(3):
            self.of_rows = _rank_one_step(source.by_rows, self.of_columns)
            self.of_columns = _rank_one_step(source.by_columns, self.of_rows)
        self.mean_weight = source.total_weight / (self.shape[0] * self.shape[1]) or 1.0

    @lazy_property
    def by_rows(self) -> Side:
        return self._filled(self.source.by_rows, self.of_rows, self.of_columns)

    @lazy_property
    def by_columns(self) -> Side:
        return self._filled(self.source.by_columns, self.of_columns, self.of_rows)

    def _filled(self, side: Side, own: Array, other: Array) -> Side:
        return Side(cast(Matrix, _Filled(side, own, other, self.mean_weight)))

    @lazy_property
    def summary(self) -> Summary:
        found, weight = self.source.summary, self.mean_weight
        total, squares, high = found.total / weight, found.squares / weight, found.high / weight
        return replace(found, total=total, squares=squares, high=high)


def _rank_one_step(side: Side, other: Array) -> Array:
    assert side.weights is not None
    cross, curvature = side.matrix.times(other), side.weights.times(other**2)
    return np.divide(cross, curvature, out=np.zeros_like(cross), where=curvature > 0)
