"""Weights on the entries of X, in a form that keeps a sparse X sparse."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from sknnqp._core.naming import Array
from sknnqp._core.nmf.matrices import Sparse, aligned, as_matrix, product
from sknnqp._core.runtime.lazy import lazy_property


@dataclass(frozen=True)
class Weights:
    """Entry (i, j) weighs ``scales[i] * profiles[groups[i], j] + listed[i, j]``.

    The first term costs one Gram matrix for each group, and the second an outer product for each
    entry that it stores. Either the first term is zero, or the second only cancels it.
    """

    scales: Array
    groups: Array
    profiles: Array
    listed: Sparse
    follows_data: bool = False  # whether X is sparse, and stores just the entries that are listed

    def take(self, rows: Any) -> Self:
        return replace(
            self, scales=self.scales[rows], groups=self.groups[rows], listed=self.listed.take(rows)
        )

    def astype(self, dtype: Any) -> Self:
        return self if self.scales.dtype == dtype else self._in_other_precision

    @lazy_property
    def _in_other_precision(self) -> Self:
        dtype = np.float32 if self.scales.itemsize == 8 else np.float64
        return replace(
            self,
            scales=self.scales.astype(dtype),
            profiles=self.profiles.astype(dtype),
            listed=self.listed.with_values(self.listed.values.astype(dtype)),
        )

    def with_double_scales(self) -> Self:
        scales, profiles = np.asarray(self.scales, float), np.asarray(self.profiles, float)
        return replace(self, scales=scales, profiles=profiles)

    def toarray(self) -> Array:
        return self.scales[:, None] * self.profiles[self.groups] + self.listed.toarray()

    def grams(self, other: Array) -> Array:
        return np.stack([product((other * row[:, None]).T, other) for row in self.profiles])

    def times(self, factor: Array) -> Array:
        """Return weights @ factor, in the factor's precision."""
        found = self.listed.times(factor)
        if self._has_profiles:
            by_group = product(np.asarray(self.profiles, factor.dtype), factor)
            found += self.scales[:, None] * (
                by_group if len(by_group) == 1 else by_group[self.groups]
            )
        return found

    @lazy_property
    def _has_profiles(self) -> bool:
        return bool(self.scales.any() and self.profiles.any())

    def count_observed(self, among: Array) -> Array:
        """Return for each row how many of the chosen columns have a weight."""
        listed = self.listed.with_values(np.sign(self.listed.values))
        signs = Weights(np.sign(self.scales), self.groups, np.sign(self.profiles), listed)
        return signs.times(among[:, None].astype(float))[:, 0]


@dataclass(frozen=True)
class Fold:
    """Holds out entry (i, j) if ``row_groups[i] == column_groups[j]``; if inverted, the rest."""

    row_groups: Array
    column_groups: Array
    n_groups: int
    is_inverted: bool = False

    def inverted(self) -> Self:
        return replace(self, is_inverted=not self.is_inverted)

    def keeps(self, one: Array, other: Array) -> Array:
        return one == other if self.is_inverted else one != other

    def without_held_out(self, X: Any) -> Any:
        """Return a copy of X, dense or CSR, that is zero at the held-out entries."""
        if not sp.issparse(X):
            return X * self.keeps(self.row_groups[:, None], self.column_groups)
        X = X.copy()
        X.data *= self.keeps(self.row_groups[stored_rows(X)], self.column_groups[X.indices])
        X.eliminate_zeros()
        return X


@dataclass(frozen=True)
class Weighting:
    """Entry (i, j) weighs ``row[i] * column[j] + listed[i, j]``, or nothing if it is held out."""

    row: Array
    column: Array
    listed: Any  # CSR
    # The weights of X's entries that are not zero, to broadcast against X or its stored values.
    of_values: Array | None
    unit: float  # the caller's weights are these times `unit`
    follows_data: bool
    fold: Fold | None

    def times(self, X: Any) -> Any:
        """Return the X that came with these weights, or a rescaling of it, times the weights."""
        if self.of_values is None:
            return X
        return with_values(X, X.data * self.of_values) if sp.issparse(X) else X * self.of_values

    def by_rows(self) -> Weights:
        groups = self.fold and (self.fold.row_groups, self.fold.column_groups)
        return self._weights(self.row, self.column, self.listed, groups)

    def by_columns(self) -> Weights:
        groups = self.fold and (self.fold.column_groups, self.fold.row_groups)
        return self._weights(self.column, self.row, self.listed.T, groups)

    def _weights(self, own: Array, other: Array, listed: Any, groups: Any) -> Weights:
        entries, own, other = as_matrix(listed), aligned(own), aligned(other)
        assert isinstance(entries, Sparse)
        if self.fold is None:
            return Weights(
                own, np.zeros(len(own), np.int32), other[None], entries, self.follows_data
            )
        kept = self.fold.keeps(np.arange(self.fold.n_groups)[:, None], groups[1])
        return Weights(own, groups[0].astype(np.int32), kept * other, entries, self.follows_data)


def stored_rows(X: Any) -> Array:
    """Return the row of each entry that a CSR array stores; for CSC, the column."""
    return np.repeat(np.arange(len(X.indptr) - 1), np.diff(X.indptr))


def with_values(X: Any, values: Array) -> Any:
    return type(X)((values, X.indices, X.indptr), X.shape)


def weigh(X: Any, weights: Any, fold: Fold | None = None) -> tuple[Any, Weighting]:
    """Return X with zeros where it is NaN or held out, and the weights, which are zero there.

    `weights` is None, a 2-D array that broadcasts to X, or a CSR array of X's shape.
    """
    X, missing = _without_nan(X.tocsr() if sp.issparse(X) else X)
    unit = 1.0
    if weights is not None:
        weights, unit = _with_mean_one(weights, X.dtype)
    if _is_mask_of_few(weights):
        X, missing, weights = *_without_hidden(X, missing, weights == 0), None
    row, column, listed = _split(weights, missing, X.shape, X.dtype)
    if fold is not None:
        X, listed = fold.without_held_out(X), fold.without_held_out(listed)

    of_values = weights
    follows_data = sp.issparse(weights) or (sp.issparse(X) and _is_by_entry(weights))
    if follows_data:
        X, of_values = _sampled(X, listed), listed.data
    elif weights is not None and sp.issparse(X):
        of_values = row[stored_rows(X)] * column[X.indices]
    return X, Weighting(row, column, listed, of_values, unit, follows_data, fold)


def _without_nan(X: Any) -> tuple[Any, Any]:
    """Return X with zeros for NaN, and None or where they were."""
    absent = np.isnan(X.data if sp.issparse(X) else X)
    if not absent.any():
        return X, None
    if not sp.issparse(X):
        return np.where(absent, 0, X), absent
    missing = sp.csr_array((absent, X.indices, X.indptr), X.shape, copy=True)
    missing.eliminate_zeros()
    return with_values(X, np.where(absent, 0, X.data)), missing


def _is_mask_of_few(weights: Any) -> bool:
    """Tell whether dense weights only hide a minority of the entries, which are quicker to list."""
    if not _is_by_entry(weights) or sp.issparse(weights):
        return False
    n_observed = np.count_nonzero(weights)
    hides_few = weights.size / 2 <= n_observed < weights.size
    return bool(hides_few and np.count_nonzero(weights == 1) == n_observed)


def _without_hidden(X: Any, missing: Any, hidden: Array) -> tuple[Any, Any]:
    """As `_without_nan`, for further entries that are missing."""
    if not sp.issparse(X):
        return np.where(hidden, 0, X), hidden if missing is None else hidden | missing
    X = with_values(X, np.where(hidden[stored_rows(X), X.indices], 0, X.data))
    return X, _entries(hidden if missing is None else hidden | missing.toarray(), None)


def _with_mean_one(weights: Any, dtype: Any) -> tuple[Any, float]:
    """Return the weights over the mean of the positive ones, and that mean."""
    values = weights.data if sp.issparse(weights) else weights
    largest = float(values.max())
    values = np.divide(values, largest, dtype=float)
    mean = float(values.sum()) / np.count_nonzero(values)
    values = (values / mean).astype(dtype, copy=False)
    return with_values(weights, values) if sp.issparse(weights) else values, largest * mean


def _is_by_entry(weights: Any) -> bool:
    return weights is not None and (sp.issparse(weights) or min(weights.shape) > 1)


def _sampled(X: Any, pattern: Any) -> Any:
    """Return the entries of X at the places that a CSR array stores."""
    if not pattern.nnz:
        return pattern
    return with_values(pattern, np.asarray(X[stored_rows(pattern), pattern.indices]).ravel())


def _split(weights: Any, missing: Any, shape: tuple[int, int], dtype: Any) -> tuple[Array, ...]:
    """Return the `row`, `column` and `listed` of a `Weighting`, listing as little as possible."""
    row, column = np.ones(shape[0], dtype), np.ones(shape[1], dtype)
    if _is_by_entry(weights):
        listed = sp.csr_array(weights) if sp.issparse(weights) else _entries(weights > 0, weights)
        if missing is not None:
            listed = listed - sp.csr_array(listed.multiply(missing))
        return 0 * row, column, listed
    if weights is not None and weights.shape[1] == 1:
        row *= weights[:, 0]
    elif weights is not None:
        column *= weights[0]
    if missing is None:
        return row, column, sp.csr_array(shape, dtype=dtype)

    list_observed = not sp.issparse(missing) and np.count_nonzero(missing) > missing.size / 2
    if sp.issparse(missing):
        listed = missing.astype(dtype)
    else:
        listed = _entries(~missing if list_observed else missing, None).astype(dtype, copy=False)
    if not list_observed:
        # A line with nothing observed must weigh exactly nothing, not a difference of two sums.
        row[np.diff(listed.indptr) == shape[1]] = 0
        column[np.bincount(listed.indices, minlength=shape[1]) == shape[0]] = 0
    listed.data = np.repeat(row if list_observed else -row, np.diff(listed.indptr))
    listed.data *= column[listed.indices]
    return 0 * row if list_observed else row, column, listed


def _entries(chosen: Array, values: Array | None) -> Any:
    """Return the chosen entries of `values`, or ones, as a CSR array."""
    m, n = chosen.shape
    places = np.flatnonzero(chosen)
    starts = np.searchsorted(places, np.arange(m + 1) * n)
    places -= np.repeat(np.arange(m) * n, np.diff(starts))
    data = np.ones(len(places), bool) if values is None else values[chosen]
    return sp.csr_array((data, places, starts), chosen.shape)
