"""A dense or sparse matrix, as the NMF kernels read it."""

from dataclasses import dataclass
from math import inf
from typing import Any, Self, TypeAlias

import numpy as np
import scipy.sparse as sp

from sknnqp._core.kernels.linalg.narrow import entries
from sknnqp._core.kernels.nmf.iterations import cut_into_runs, product_kernels
from sknnqp._core.naming import Array
from sknnqp._core.runtime.threads import thread_count

# The time of a dense multiplication, beside that of a scattered one.
_DENSE_COST = 1 / 8


def aligned(array: Array, dtype: Any = None) -> Array:
    """Return the array as kernels need it. One that was unpickled may lie at any address."""
    array = np.ascontiguousarray(array, dtype)
    return array if array.flags.aligned else array.copy()


def spans(n_rows: int, cost_of_row: float, budget: float) -> list[slice]:
    """Cut the rows into runs that each cost at most about `budget`."""
    return cut_into_runs(n_rows, max(1, int(min(budget / max(cost_of_row, 1), n_rows))))


@dataclass(frozen=True)
class Summary:
    """The entries' sum, sum of squares and range. The sum is NaN if any entry is."""

    total: float
    squares: float
    low: float
    high: float
    least: float = inf  # the smallest magnitude but zero

    @property
    def size(self) -> float:
        """The largest magnitude."""
        return max(self.high, -self.low)

    def __add__(self, other: Self) -> "Summary":
        return Summary(
            self.total + other.total,
            self.squares + other.squares,
            min(self.low, other.low),
            max(self.high, other.high),
            min(self.least, other.least),
        )


class _Multiplied:
    """The products with a narrow factor, which are computed in the factor's precision."""

    cost: float  # of a product, for each column of the factor

    @property
    def operand(self) -> Any:
        """What a kernel takes for the matrix."""
        return self

    def threads(self, factor: Array) -> int:
        """Return the threads for a product with the factor."""
        return thread_count(self.cost * (factor.shape[1] + 4))

    def times(self, factor: Array) -> Array:
        """Return X @ factor."""
        multiply = product_kernels(factor).product
        return multiply(self.operand, np.ascontiguousarray(factor), self.threads(factor))


class Dense(_Multiplied):
    """An array, not copied as long as its rows or its columns are contiguous."""

    def __init__(self, array: Array) -> None:
        if not (array.flags.aligned and (_has_lines(array) or _has_lines(array.T))):
            array = np.array(array, order="C")
        self.array = array
        self.shape, self.dtype, self.stored = array.shape, array.dtype, array.size
        self.cost = array.size * _DENSE_COST

    @property
    def operand(self) -> Array:
        return self.array

    def take(self, rows: Any) -> "Dense":
        return Dense(self.array[rows])

    def toarray(self) -> Array:
        return self.array

    def summary(self) -> Summary:
        return Summary(*entries.scan(self.array, thread_count(self.stored)))


def _has_lines(array: Array) -> bool:
    """Whether each row is contiguous, and the rows follow one another without overlap."""
    down, across = array.strides
    size = array.itemsize
    return across == size and down % size == 0 and down >= size * array.shape[1]


class Sparse(_Multiplied):
    """Compressed rows."""

    def __init__(self, starts: Array, columns: Array, values: Array, n_columns: int) -> None:
        self.starts = aligned(starts, np.int64)
        self.columns = aligned(columns, np.int32)
        self.values = aligned(values)
        self.shape = (len(starts) - 1, n_columns)
        self.dtype, self.stored = values.dtype, len(values)
        self.cost = self.stored + self.shape[0]
        # The kernels follow these indices without looking.
        in_order = (
            starts[0] == 0 and starts[-1] == self.stored and (starts[:-1] <= starts[1:]).all()
        )
        in_range = not self.stored or self.columns.view(np.uint32).max() < n_columns
        if not (in_order and in_range and len(columns) == self.stored):
            raise ValueError("The index arrays of a sparse matrix do not fit its shape.")

    def take(self, rows: Any) -> "Sparse":
        """Return a run of rows, or those in an array of indices."""
        if isinstance(rows, slice):
            starts = self.starts[rows.start : rows.stop + 1]
            run = slice(starts[0], starts[-1])
            return Sparse(starts - starts[0], self.columns[run], self.values[run], self.shape[1])
        taken = sp.csr_array((self.values, self.columns, self.starts), self.shape)[rows]
        return Sparse(taken.indptr, taken.indices, taken.data, self.shape[1])

    def with_values(self, values: Array) -> "Sparse":
        if values is self.values:
            return self
        return Sparse(self.starts, self.columns, values, self.shape[1])

    def transposed(self) -> "Sparse":
        parts = entries.transpose(self, thread_count(self.stored))
        return Sparse(parts[0], parts[1], parts[2], self.shape[0])

    def toarray(self) -> Array:
        return sp.csr_array((self.values, self.columns, self.starts), self.shape).toarray()

    def summary(self) -> Summary:
        found = Dense(self.values.reshape(1, -1)).summary() if self.stored else Summary(0, 0, 0, 0)
        has_zeros = self.stored < self.shape[0] * self.shape[1]
        return found + Summary(0, 0, 0, 0) if has_zeros else found


Matrix: TypeAlias = Dense | Sparse


def as_matrix(X: Any) -> Matrix:
    """Wrap an ndarray, or a CSR or CSC array in canonical form. Only CSC is copied."""
    if not sp.issparse(X):
        return Dense(X)
    if X.format == "csr":
        return Sparse(X.indptr, X.indices, X.data, X.shape[1])
    return Sparse(X.indptr, X.indices, X.data, X.shape[0]).transposed()


def product(left: Array, right: Array) -> Array:
    """Return left @ right in the precision of `left`, for a narrow `right`."""
    left = left if left.flags.forc else Dense(left).array
    threads = thread_count(left.size * _DENSE_COST * (right.shape[1] + 4))
    return product_kernels(left).product(left, np.ascontiguousarray(right, left.dtype), threads)


def quotient(top: Array, bottom: Array) -> Array:
    """Return top / bottom where `bottom` is positive, and zero elsewhere."""
    return np.divide(top, bottom, out=np.zeros(top.shape), where=bottom > 0)


def gram(factor: Array) -> Array:
    threads = thread_count(factor.size * _DENSE_COST * factor.shape[1])
    return product_kernels(factor).gram(np.ascontiguousarray(factor), threads)


def column_totals(factor: Array) -> Array:
    """Return three rows: the columns' sums, and the squared norms of their two signed parts."""
    return product_kernels(factor).column_totals(aligned(factor))


def column_sums(factor: Array) -> Array:
    """Return the sums in double precision."""
    return column_totals(factor)[0]
