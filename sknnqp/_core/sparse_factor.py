"""Factors of the sparse symmetric matrix ``[[H, A'], [A, 0]]``, and of its principal submatrices.

A matrix that can be ordered into a band, apart from a few dense rows, is factored within its
envelope. Any other goes to QDLDL, which orders it by approximate minimum degree.
"""

from math import sqrt
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp

from sknnqp._core.kernels.linalg import symmetric
from sknnqp._core.kernels.linalg.envelope import Envelope
from sknnqp._core.naming import Array
from sknnqp._core.runtime.interrupts import LONG, in_thread
from sknnqp._core.runtime.memory import memory_limit

# An envelope of up to `_TIGHT` times the matrix's entries is not reordered, and one of over
# `_LOOSE` times is left to QDLDL.
_TIGHT = 2
_LOOSE = 25
_ALWAYS_FITS = 1e7
# The mean length of a row of the envelope, up to which the unknowns lie along a line.
_NARROW = 6
# QDLDL cannot replace a lost pivot, so the whole diagonal is moved away from zero. It may
# eliminate in any order, which needs more of that where a variable has next to no curvature.
_SHIFT = 1e-11
_SHIFT_IF_FLAT = 1e-7
_FLAT = 1e-4
_NO_ROWS = np.empty(0), np.empty(0, np.intp), np.zeros(1, np.intp)


class Factor(Protocol):
    def factor(self, mask: Array, shift: float) -> None:
        """Factor the rows and columns in `mask`, with the diagonal moved away from zero."""

    def subtract_solution(self, rhs: Array, out: Array) -> None:
        """Solve for the factored entries of `rhs`, and subtract that from those of `out`."""


class OrderedMatrix:
    """The matrix, scaled, and ordered so that each row of A follows its variables.

    Place k holds the unknown ``order[k]``, in units of ``scales[k]``. H is an array, CSR or CSC,
    and A an array, CSR or None. By default H gets a unit diagonal, and A rows of length one.
    """

    def __init__(
        self, hessian: Any, rows: Any = None, scales: Array | None = None, may_reorder: bool = True
    ) -> None:
        n = hessian.shape[0]
        joined = symmetric.join(
            index_arrays(hessian), _NO_ROWS if rows is None else index_arrays(rows)
        )
        self.size, self.diagonal = len(joined[3]), joined[3][:n]
        self.entries = len(joined[1]) + self.size
        self.order = symmetric.order_by_rank(joined, n)
        self.envelope, self.work = symmetric.measure_envelope(joined, self.order)
        if may_reorder and self.envelope > _TIGHT * self.entries:
            order = symmetric.order_by_rank(joined, n, _band_ranks(joined, n))
            envelope, work = symmetric.measure_envelope(joined, order)
            if work < self.work:
                self.order, self.envelope, self.work = order, envelope, work
        scales = symmetric.unit_scales(joined, n) if scales is None else scales
        self.arrays, self.scales, self.signs = symmetric.reorder(joined, self.order, scales, n)

    @property
    def is_narrow(self) -> bool:
        return self.envelope <= _NARROW * self.size

    @property
    def is_banded(self) -> bool:
        if self.envelope > _LOOSE * self.entries:
            return False
        return self.envelope <= _ALWAYS_FITS or self.envelope <= memory_limit() / 32

    @property
    def general_time(self) -> float:
        """Roughly the nanoseconds of a general sparse factorisation; for a tree, far too many."""
        # The envelope's typical front separates the graph, and its dense block dominates the work.
        front = sqrt(2 * self.work / self.size)
        return 0.6 * min(self.work, 5 * front**3) + 60 * self.entries

    @property
    def factor_time(self) -> float:
        """Roughly the nanoseconds that `new_factor` needs for the whole matrix."""
        if self.is_banded:
            return 0.1 * self.work + 3 * self.envelope + 40 * self.size
        return self.general_time

    def new_factor(self) -> Factor:
        if self.is_banded:
            return Envelope(self.arrays, self.signs, self.envelope)
        return _GeneralFactor(self)

    def is_definite(self, shift: float) -> bool:
        """Tell whether a banded H is definite once `shift` is added to its scaled diagonal."""
        factor = Envelope(self.arrays, self.signs, self.envelope)
        factor.factor(np.ones(self.size, bool), shift)
        return not factor.replaced


def index_arrays(matrix: Any) -> tuple[Array, Array, Array]:
    """Return (data, indices, indptr) as the kernels take them."""
    if isinstance(matrix, np.ndarray):
        m, n = matrix.shape
        return np.ravel(matrix), np.tile(np.arange(n), m), np.arange(m + 1) * n
    return (
        np.ascontiguousarray(matrix.data, float),
        np.ascontiguousarray(matrix.indices, np.intp),
        np.ascontiguousarray(matrix.indptr, np.intp),
    )


def _band_ranks(joined: tuple[Array, ...], n: int) -> Array:
    """Rank the variables by reverse Cuthill-McKee, with the dense ones last."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    starts, columns = joined[:2]
    degrees = np.diff(starts)
    dense = degrees > 10 * degrees.mean() + 10
    graph = sp.csr_array((np.ones(len(columns), bool), columns, starts), (len(dense),) * 2)
    if dense.any():
        graph = graph[~dense][:, ~dense]
    ranks = np.full(len(dense), len(dense))
    order = reverse_cuthill_mckee(graph, symmetric_mode=True)
    ranks[np.flatnonzero(~dense)[order]] = np.arange(len(order))
    return ranks[:n]


class _GeneralFactor:
    def __init__(self, matrix: OrderedMatrix) -> None:
        self.matrix = matrix

    def factor(self, mask: Array, shift: float) -> None:
        import qdldl

        self.index = np.flatnonzero(mask)
        if not len(self.index):
            return
        signs, diagonal = self.matrix.signs, self.matrix.arrays[3]
        is_flat = (mask & (signs > 0) & (diagonal < _FLAT)).any()
        shifts = signs * (shift or (_SHIFT_IF_FLAT if is_flat else _SHIFT))
        arrays = symmetric.upper_triangle(self.matrix.arrays, mask, shifts)
        upper = sp.csc_matrix(arrays, (len(self.index),) * 2)
        try:
            if self.matrix.general_time > LONG:
                self.solver = in_thread(lambda: qdldl.Solver(upper, upper=True))
            else:
                self.solver = qdldl.Solver(upper, upper=True)
        except (RuntimeError, ValueError) as error:
            raise np.linalg.LinAlgError("QDLDL met a pivot of zero.") from error

    def subtract_solution(self, rhs: Array, out: Array) -> None:
        if len(self.index):
            out[self.index] -= self.solver.solve(rhs[self.index])
