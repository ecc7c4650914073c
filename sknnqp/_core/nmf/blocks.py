"""X as the solvers see it: blocks of rows, each with its own part of W.

A solver never touches X or W. It sends a function to every block, and gets back the sum of what
they return, which is no larger than H. So the blocks may lie on other machines.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from sknnqp._core.kernels.nmf.iterations import OneBlock
from sknnqp._core.naming import Array
from sknnqp._core.nmf.half_step import Side
from sknnqp._core.nmf.matrices import Summary, as_matrix
from sknnqp._core.nmf.weights import Weighting, with_values
from sknnqp._core.runtime.lazy import lazy_property

# What a task returns for some rows of H, unless a pass over X is slow: it stays in the cache.
SUMMAND_ENTRIES = 2**18


@dataclass(frozen=True)
class Coverage:
    """How much of each row of X has a weight; or of each column."""

    counts: Array
    is_seen: Array  # at all
    is_incomplete: Array  # whether it lacks a column that another row has


@dataclass(frozen=True)
class Census:
    """The entries of X that have a weight: how many, how many are positive, and their sum."""

    n_observed: float
    n_positive: float
    total: float


class Block:
    """Some rows of X: an ndarray, or a CSR or CSC array. With weights, as `weigh` returns it."""

    def __init__(self, X: Any, weighting: Weighting | None = None) -> None:
        self.X, self.weighting = X, weighting
        self.shape, self.dtype = X.shape, X.dtype

    def __reduce__(self) -> tuple[Any, ...]:
        """Send only the data to another process, which builds the rest for itself."""
        return Block, (self.X, self.weighting)

    @lazy_property
    def _weighted(self) -> Any:
        return self.X if self.weighting is None else self.weighting.times(self.X)

    @lazy_property
    def by_rows(self) -> Side:
        return Side(as_matrix(self._weighted), self.weighting.by_rows() if self.weighting else None)

    @lazy_property
    def by_columns(self) -> Side:
        X = self._weighted if sp.issparse(self.X) else self.by_rows.matrix.toarray()
        return Side(as_matrix(X.T), self.weighting.by_columns() if self.weighting else None)

    @lazy_property
    def summary(self) -> Summary:
        """That of X times its weights, but for the squares, in which they count once."""
        by_columns = sp.issparse(self.X) and self.X.format == "csc"
        found = (self.by_columns if by_columns else self.by_rows).matrix.summary()
        if self._weighted is self.X:
            return found
        with np.errstate(over="ignore"):
            squares = np.multiply(_values(self._weighted), _values(self.X), dtype=float).sum()
        return replace(found, squares=float(squares))

    @lazy_property
    def column_squares(self) -> Array:
        """The weighted sum of the squares in each column."""
        if not sp.issparse(self.X):
            return np.einsum("ij,ij->j", self._weighted, self.X, dtype=float)
        squares = np.multiply(self._weighted.data, self.X.data, dtype=float)
        return np.asarray(with_values(self.X, squares).sum(axis=0)).ravel()

    @lazy_property
    def log_weights(self) -> float:
        """The weighted sum of x log(weight)."""
        if self.weighting is None or self.weighting.of_values is None:
            return 0.0
        weights = np.asarray(self.weighting.of_values, float)
        return float(np.sum(_values(self._weighted) * np.log(np.where(weights > 0, weights, 1))))

    @lazy_property
    def coverage(self) -> tuple[Coverage, Coverage]:
        """That of the rows and that of the columns, of a block with weights."""
        of_rows, of_columns = self.by_rows.weights, self.by_columns.weights
        assert of_rows is not None
        assert of_columns is not None
        in_rows = of_rows.count_observed(np.ones(self.shape[1], bool))
        in_columns = of_columns.count_observed(np.ones(self.shape[0], bool))
        return (
            Coverage(in_rows, in_rows > 0, in_rows < np.count_nonzero(in_columns)),
            Coverage(in_columns, in_columns > 0, in_columns < np.count_nonzero(in_rows)),
        )

    @lazy_property
    def census(self) -> Census:
        n_observed = self.coverage[0].counts.sum() if self.weighting else np.prod(self.shape)
        n_positive = np.count_nonzero(_values(self._weighted))
        return Census(float(n_observed), float(n_positive), self.summary.total)

    @property
    def has_gaps(self) -> bool:
        return self.weighting is not None and self.census.n_observed < self.shape[0] * self.shape[1]

    @property
    def total_weight(self) -> float:
        return float(self.by_rows.weighted_sums(np.ones(self.shape[1])).sum())

    def scaled(self, root: float) -> "Block":
        """Return the block of X times root^2, a number that may itself be out of range."""
        return Block(self.X * root * root, self.weighting)

    def rescaled(self, rows: Array, columns: Array, dtype: Any = None) -> "Block":
        """Return the block with each row and each column of X multiplied by its own number."""
        dtype = dtype or self.dtype
        X, rows, columns = self.X, rows.astype(dtype), columns.astype(dtype)
        if not sp.issparse(X):
            X = np.multiply(X, rows[:, None], dtype=dtype)
            X *= columns
            return Block(X, self.weighting)
        outer, inner = (rows, columns) if X.format == "csr" else (columns, rows)
        values = np.multiply(X.data, np.repeat(outer, np.diff(X.indptr)), dtype=dtype)
        values *= inner.take(X.indices)
        return Block(with_values(X, values), self.weighting)


def _values(X: Any) -> Array:
    return X.data if sp.issparse(X) else X


# Takes a block, its state and further arguments; returns the new state and a summand. It may
# write into the state that it is given.
Task: TypeAlias = Callable[..., tuple[Any, Any]]


def add(first: Any, second: Any) -> Any:
    """Add two blocks' summands, which may be None or tuples of summands."""
    if isinstance(first, tuple):
        return tuple(map(add, first, second))
    return None if first is None else first + second


class Rows(ABC):
    """All the blocks. A state stands for one value at each of them."""

    shape: tuple[int, int]
    dtype: Any
    summand_entries = SUMMAND_ENTRIES
    is_one_block = False
    is_weighted = False
    weight_unit = 1.0  # the caller's weights are the blocks' times this

    @abstractmethod
    def run(self, task: Task, state: Any, *arguments: Any) -> tuple[Any, Any]:
        """Run the task on each block; return the new state and the sum. None is no state."""

    @abstractmethod
    def change(self, task: Task, state: Any, *arguments: Any) -> tuple[Any, Any]:
        """As `run`, for a task that takes no block, so that X need not be read."""

    @abstractmethod
    def split(self, W: Array) -> Any:
        """Return the state that holds a copy of each block's rows of W."""

    @abstractmethod
    def join(self, state: Any, k: int) -> Any:
        """Return the blocks' rows of W as one array, of the same kind as X."""

    @abstractmethod
    def whole(self, purpose: str) -> Block:
        """Return X as one block. Rows that lie elsewhere refuse, naming the `purpose`."""

    def apply(self, task: Task, k: int) -> Any:
        """Return the W that the task makes of each block, as `join` does; lazily, if X is lazy."""
        return self.join(self.run(task, None)[0], k)

    def for_many_passes(self) -> "Rows":
        """Return these rows, made ready to be read again and again."""
        return self

    def ask(self, task: Task, state: Any, *arguments: Any) -> Any:
        """Run a task that leaves the state as it is, and return the sum."""
        return self.run(task, state, *arguments)[1]

    @abstractmethod
    def transformed(self, transform: Callable[[Block], Block], dtype: Any = None) -> "Rows":
        """Return the rows that a function makes of each block. They share these rows' states.

        `dtype` announces the new blocks' precision, if the function changes it.
        """

    def scaled(self, root: float) -> "Rows":
        """Return the rows of X times the square of a number."""
        return self.transformed(partial(Block.scaled, root=root))

    @lazy_property
    def _facts(self) -> tuple[Summary, int]:
        return self.ask(_describe, None)

    @property
    def summary(self) -> Summary:
        return self._facts[0]

    @property
    def has_gaps(self) -> bool:
        """Whether some entries weigh nothing."""
        return self.is_weighted and self.whole("weights").has_gaps

    @property
    def stored(self) -> int:
        """The entries that a product with X reads."""
        return self._facts[1]


def _describe(block: Block, state: None) -> tuple[None, tuple[Summary, int]]:
    return None, (block.summary, block.X.size)


class LocalRows(OneBlock, Rows):
    """X in this process's memory, as one block."""

    is_one_block = True

    def __init__(self, block: Block) -> None:
        self.block = block
        self.shape, self.dtype = block.shape, block.dtype
        if block.weighting is not None:
            self.is_weighted, self.weight_unit = True, block.weighting.unit

    def split(self, W: Array) -> Array:
        return W.astype(self.dtype, order="C")

    def join(self, state: Array, k: int) -> Array:
        return state

    def whole(self, purpose: str) -> Block:
        return self.block

    def transformed(self, transform: Callable[[Block], Block], dtype: Any = None) -> "LocalRows":
        return LocalRows(transform(self.block))
