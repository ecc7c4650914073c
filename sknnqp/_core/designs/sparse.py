"""A design held as a canonical float64 CSR or CSC array, which stays sparse when centred."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from sknnqp._core.designs.base import Design
from sknnqp._core.kernels.linalg import sparse_products
from sknnqp._core.naming import Array
from sknnqp._core.runtime.lazy import is_computed, lazy_property
from sknnqp._core.runtime.threads import thread_count


class SparseDesign(Design):
    is_sparse = True

    def __init__(
        self, matrix: Any, scale: Array | None = None, centre: Array | None = None
    ) -> None:
        super().__init__(matrix.shape, scale, centre)
        self.matrix = matrix
        self._by_rows = matrix.format == "csr"
        self._n_lines, self._line_length = matrix.shape if self._by_rows else matrix.shape[::-1]
        self._arrays = (matrix.data, matrix.indices, matrix.indptr)
        # Products come between long serial stretches, so a second thread must first wake up.
        self._threads = thread_count(matrix.nnz / 4)

    @property
    def cost(self) -> float:
        return float(self.matrix.nnz + sum(self.shape))

    @lazy_property
    def weighted_columns(self) -> Any:
        """The weighted, uncentred matrix as CSC."""
        matrix = self.matrix.tocsc()
        if self.scale is None:
            return matrix
        parts = (matrix.data * self.scale[matrix.indices], matrix.indices, matrix.indptr)
        return type(matrix)(parts, shape=self.shape)

    @lazy_property
    def columns_by_length(self) -> tuple[Array, tuple[Array, Array, Array]]:
        """An order of the columns by their entries, and `weighted_columns`' arrays in that order.

        Runs of equally long columns let the processor predict where their loops end.
        """
        data, indices, indptr = self._arrays
        lengths = self._lengths
        order = np.argsort(np.minimum(lengths, 255).astype(np.uint8), kind="stable")
        starts = np.zeros(len(order) + 1, indptr.dtype)
        np.cumsum(lengths[order], out=starts[1:])
        places = np.empty_like(lengths)
        places[order] = starts[:-1]
        # One spare entry, because kernels take the address of the first.
        moved = np.empty(len(data) + 1), np.empty(len(data) + 1, indices.dtype)
        sparse_products.move_columns(*self._arrays, self._by_rows, self.scale, places, *moved)
        return order, (*moved, starts)

    @lazy_property
    def _lengths(self) -> Array:
        _, indices, indptr = self._arrays
        lengths = (
            np.bincount(indices, minlength=self.shape[1]) if self._by_rows else np.diff(indptr)
        )
        return lengths.astype(indptr.dtype)

    @lazy_property
    def total_weight(self) -> float:
        return float(self.shape[0] if self.scale is None else self.scale @ self.scale)

    @lazy_property
    def gram_entries(self) -> float:
        m, n = self.shape
        return n * sparse_products.sampled_gram_entries(*self._arrays[1:], self._by_rows, m, n)

    @lazy_property
    def sparse_gram(self) -> Any:
        gram = sp.csr_array(self.weighted_columns.T @ self.weighted_columns)
        if self.centre is None:
            return gram
        border = sp.csr_array(self.total_weight * self.centre[None])
        corner = sp.csr_array([[self.total_weight]])
        return sp.block_array([[gram, border.T], [border, corner]], format="csr")

    def misfit(self, x: Array, target: Array | None) -> tuple[float, Array]:
        is_plain = self.scale is None and self.centre is None
        if is_plain and target is not None and self._begins(x):
            sums = np.zeros((self.shape[1], 3))
            sparse_products.survey(*self._arrays, self._by_rows, target, sums)
            self.norms, self._lengths = (
                np.sqrt(sums[:, 0]),
                sums[:, 2].astype(self._arrays[2].dtype),
            )
            return float(target @ target), -sums[:, 1]
        if (
            not is_computed(self, "columns_by_length")
            or self.centre is not None
            or self._threads > 1
        ):
            return super().misfit(x, target)
        # Sorted columns are twice as fast, and those whose x is zero are skipped.
        order, arrays = self.columns_by_length
        residual = np.zeros(self.shape[0]) if target is None else -target
        slopes, gradient = np.empty(len(x)), np.empty(len(x))
        sparse_products.combine_lines(*arrays, x[order], residual[None])
        sparse_products.dot_lines(*arrays, residual, slopes, 1)
        gradient[order] = slopes
        return float(residual @ residual), gradient

    def columns(self, index: Array) -> Array:
        columns = self.matrix[:, index].toarray(order="C")
        if self.centre is not None:
            columns -= self.centre[index]
        if self.scale is not None:
            columns *= self.scale[:, None]
        return columns

    def gram(self, left: Array, right: Array | None = None) -> Array:
        right = left if right is None else right
        columns = self.weighted_columns
        arrays = columns.data, columns.indices, columns.indptr
        out = sparse_products.column_products(*arrays, self.shape[0], left, right)
        if self.centre is not None:
            out -= np.outer(self.total_weight * self.centre[left], self.centre[right])
        return out

    def restricted(self, index: Array) -> "SparseDesign":
        centre = None if self.centre is None else self.centre[index]
        return SparseDesign(self.matrix[:, index], self.scale, centre)

    def _dot(self, vector: Array) -> Array:
        out = np.zeros(self._n_lines)
        if self.matrix.nnz:
            sparse_products.dot_lines(*self._arrays, vector, out, self._threads)
        return out

    def _combine(self, factors: Array) -> Array:
        length = self._line_length
        # Each thread adds into a vector of its own, which must not outweigh its share of entries.
        threads = max(1, min(self._threads, self.matrix.nnz // (2 * length)))
        parts = np.zeros((threads, length))
        if self.matrix.nnz:
            sparse_products.combine_lines(*self._arrays, factors, parts)
        return parts[0] if threads == 1 else parts.sum(axis=0)

    def apply(self, x: Array) -> Array:
        image = self._dot(x) if self._by_rows else self._combine(x)
        if self.centre is not None:
            image -= self.centre @ x
        return image if self.scale is None else image * self.scale

    def adjoint(self, residual: Array) -> Array:
        weighted = residual if self.scale is None else residual * self.scale
        product = self._combine(weighted) if self._by_rows else self._dot(weighted)
        return product if self.centre is None else product - self.centre * weighted.sum()

    def row_terms(self, x: Array) -> Array:
        terms = abs(self.matrix) @ np.abs(x)
        if self.centre is not None:
            terms += np.abs(self.centre) @ np.abs(x)
        return terms if self.scale is None else terms * self.scale

    def _squares(self) -> Array:
        m, n = self.shape
        weights = np.ones(m) if self.scale is None else self.scale**2
        centre = np.zeros(n) if self.centre is None else self.centre
        squares, covered = np.zeros(n), np.zeros(n)
        sparse_products.column_squares(
            *self._arrays, self._by_rows, weights, centre, squares, covered
        )
        if self.centre is None:
            return squares
        # Summed in the kernel's order, so that a full column leaves exactly nothing uncovered.
        return squares + np.maximum(np.cumsum(weights)[-1] - covered, 0) * centre**2
