"""Units for the variables and the rows, in which no coefficient is much above one."""

from typing import Any

import numpy as np

from sknnqp._core.naming import Array


def equilibrate(rows: Any, norms: Array) -> tuple[Array, Array]:
    """Return powers of two to divide the columns and the rows of the CSR matrix by.

    `norms` are the roots of the Hessian's diagonal. A tiny one may mean a tiny unit or a nearly
    linear variable, so both readings are tried, and the one that evens out the rows is kept.
    """
    entries = _Entries(rows)
    starts = [np.ones(len(norms))]
    if entries.logs.size and not norms.max() < 16 * norms.min():
        starts.append(entries.spread(norms))
    column_scale = max((entries.balance(start, norms) for start in starts), key=entries.evenness)
    if column_scale.max() < 8 * column_scale.min():
        column_scale = np.full(len(norms), column_scale.max())
    column_scale = np.exp2(np.ceil(np.log2(column_scale)))
    return column_scale, np.exp2(np.ceil(np.log2(entries.row_peaks(column_scale))))


class _Entries:
    """The sizes of a matrix's nonzero entries, with their places."""

    def __init__(self, rows: Any) -> None:
        self.m, self.n = rows.shape
        stored = rows.data != 0
        self.row = np.repeat(np.arange(self.m), np.diff(rows.indptr))[stored]
        self.column = rows.indices[stored].astype(np.intp)
        self.sizes = np.abs(rows.data[stored])
        self.logs = np.log(self.sizes)

    def row_peaks(self, column_scale: Array) -> Array:
        peaks = np.zeros(self.m)
        np.maximum.at(peaks, self.row, self.sizes / column_scale[self.column])
        return np.where(peaks > 0, peaks, 1.0)

    def spread(self, norms: Array) -> Array:
        """Return `norms`, with scales for the linear variables by geometric means along rows."""
        linear = norms == 0
        logs = np.log(np.where(linear, 1.0, norms))
        across = np.maximum(np.bincount(self.row, minlength=self.m), 1)
        down = np.maximum(np.bincount(self.column, minlength=self.n), 1)
        for _ in range(12 if linear.any() else 0):
            means = np.bincount(self.row, self.logs - logs[self.column], self.m) / across
            wanted = np.bincount(self.column, self.logs - means[self.row], self.n) / down
            logs[linear] = wanted[linear]
        return np.exp(logs)

    def balance(self, start: Array, norms: Array) -> Array:
        """Lower the scales until each column has an entry of one, in a row or in the Hessian."""
        curvature = np.max(norms / start) or 1.0
        scale = norms / curvature
        np.maximum.at(scale, self.column, self.sizes / self.row_peaks(start)[self.row])
        return np.where(scale > 0, scale, start) * curvature

    def evenness(self, column_scale: Array) -> float:
        """Return the sum of the scaled entries' logarithms: zero if all of them are one."""
        peaks = self.row_peaks(column_scale)
        return -float(np.log(peaks)[self.row].sum() + np.log(column_scale)[self.column].sum())
