"""A program's feasible region as the kernels read it: rows, dense or compressed, and bounds."""

import numpy as np

cimport numpy as cnp
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, exp2, fabs, frexp, ldexp
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset

from sknnqp._core.kernels.simd.double cimport drop, equal, lane_of, larger, store, store_first

cnp.import_array()

cdef enum:
    GROUP = 4

include "equilibration.pxi"


cdef double* doubles(object array, Py_ssize_t size) except NULL:
    """Return the data of a C-ordered float64 array of that many entries."""
    if not (
        cnp.PyArray_Check(array)
        and cnp.PyArray_TYPE(array) == cnp.NPY_DOUBLE
        and cnp.PyArray_ISCARRAY_RO(array)
        and cnp.PyArray_SIZE(array) == size
    ):
        raise ValueError(f"Expected a C-ordered float64 array of {size} entries.")
    return <double*>cnp.PyArray_DATA(array)


cdef class PackedMatrix:
    """A C-ordered array, or a CSR array, whose shape and indices have been checked."""

    def __init__(self, matrix):
        cdef Py_ssize_t i, m, n, stored
        cdef bint dense = cnp.PyArray_Check(matrix), sound
        m, n = matrix.shape
        if dense:
            starts = columns = np.arange(n, dtype=np.intp)
            entries, stored = matrix, m * n
        else:
            starts = np.ascontiguousarray(matrix.indptr, np.intp)
            columns = np.ascontiguousarray(matrix.indices, np.intp)
            entries, stored = matrix.data, len(columns)
        self.arrays = starts, columns, entries
        self.view = RowMatrix(
            m, n, dense, <Py_ssize_t*>cnp.PyArray_DATA(starts),
            <Py_ssize_t*>cnp.PyArray_DATA(columns), doubles(entries, stored),
        )
        if dense:
            return
        sound = len(starts) == m + 1 and self.view.starts[0] == 0 and self.view.starts[m] <= stored
        if sound:
            for i in range(m):
                sound &= self.view.starts[i] <= self.view.starts[i + 1]
        for i in range(stored):
            sound &= <size_t>self.view.columns[i] < <size_t>n
        if not sound:
            raise ValueError("The index arrays of a sparse matrix are not consistent.")

    def combined_terms(self, weights):
        """Return ``abs(weights) @ abs(matrix)``."""
        cdef Py_ssize_t n = self.view.n
        total, terms = np.zeros(n), np.zeros(n)
        add_rows(&self.view, doubles(weights, self.view.m), doubles(total, n), doubles(terms, n))
        return terms


cdef class PackedRegion:
    """Rows, limits and bounds, with scales. `norms` are the roots of the Hessian's diagonal."""

    def __init__(self, rows, rhs, Py_ssize_t n_eq, lower, upper, norms):
        cdef PackedMatrix matrix = PackedMatrix(rows)
        cdef Py_ssize_t m = matrix.view.m, n = matrix.view.n
        self.column_scale, self.row_scale, spare = np.empty(n), np.empty(m), np.empty(4 * n)
        self.rows, self.arrays = matrix, (rhs, lower, upper)
        self.view = Region(
            matrix.view, n_eq, doubles(rhs, m), doubles(lower, n), doubles(upper, n),
            doubles(self.column_scale, n), doubles(self.row_scale, m),
        )
        equilibrate(
            &matrix.view, doubles(norms, n), doubles(self.column_scale, n),
            doubles(self.row_scale, m), doubles(spare, 4 * n),
        )
        # The check reads them.
        cnp.PyArray_CLEARFLAGS(self.column_scale, cnp.NPY_ARRAY_WRITEABLE)
        cnp.PyArray_CLEARFLAGS(self.row_scale, cnp.NPY_ARRAY_WRITEABLE)


cdef void forgive_empty_rows(const RowMatrix* rows, double* rhs) noexcept nogil:
    """Where a row is all zeros, set a limit that is below one rounding of the others to zero.

    Such a row has no terms to be judged by. Condensing a controller leaves ``0 <= -7e-18``.
    """
    cdef Py_ssize_t i, k
    cdef double largest = 0
    cdef bint is_empty
    cdef Row row
    for i in range(rows.m):
        # What rounding leaves of a large limit is far larger than this, or zero.
        largest = max(largest, fabs(rhs[i]) if fabs(rhs[i]) < 1e3 else 0)
    for i in range(rows.m):
        if 0 < fabs(rhs[i]) <= DBL_EPSILON * min(largest, 1):
            row, is_empty = row_of(rows, i), True
            for k in range(row.count):
                is_empty &= row.entries[k] == 0
            if is_empty:
                rhs[i] = 0


def forgiving_limits(rows, rhs):
    """Return a copy of `rhs` in which no empty row fails by the rounding of the others."""
    cdef PackedMatrix matrix = PackedMatrix(rows)
    rhs = np.array(rhs)
    forgive_empty_rows(&matrix.view, doubles(rhs, matrix.view.m))
    return rhs


cdef void multiply_rows(
    const RowMatrix* matrix, const double* x, double* products, double* terms
) noexcept nogil:
    """Write each row times x, and the sum of the sizes of its terms."""
    cdef Row row
    cdef Py_ssize_t i, k
    cdef double term, total, size
    for i in range(matrix.m):
        row, total, size = row_of(matrix, i), 0, 0
        if matrix.dense:
            total = dot_and_terms(row.entries, x, row.count, &size)
        else:
            for k in range(row.count):
                term = row.entries[k] * x[row.columns[k]]
                total += term
                size += fabs(term)
        products[i], terms[i] = total, size


cdef void add_rows(
    const RowMatrix* matrix, const double* weights, double* total, double* terms
) noexcept nogil:
    """Add the weighted rows to `total`, and the sizes of those terms to `terms`."""
    cdef Row row
    cdef Py_ssize_t i, k, count = 0
    cdef double term
    # Dense rows go in groups, which reads and writes the sums less often.
    cdef const double* waiting[GROUP]
    cdef double factors[GROUP]
    for i in range(matrix.m):
        row = row_of(matrix, i)
        if weights[i] and matrix.dense:
            waiting[count], factors[count] = row.entries, weights[i]
            count += 1
            if count == GROUP:
                _add_dense_rows(waiting, factors, GROUP, matrix.n, total, terms)
                count = 0
        elif weights[i]:
            for k in range(row.count):
                term = weights[i] * row.entries[k]
                total[row.columns[k]] += term
                terms[row.columns[k]] += fabs(term)
    if count:
        _add_dense_rows(waiting, factors, count, matrix.n, total, terms)


cdef inline void _add_dense_rows(
    const double** rows, const double* weights, Py_ssize_t count, Py_ssize_t n, double* total,
    double* terms,
) noexcept nogil:
    cdef pack term, net, size
    cdef Py_ssize_t i, k = 0, width
    while k < n:
        width = min(LANES, n - k)
        net, size = load_first(total + k, width), load_first(terms + k, width)
        for i in range(count):
            term = splat(weights[i]) * load_first(rows[i] + k, width)
            net += term
            size += magnitude(term)
        store_first(total + k, net, width)
        store_first(terms + k, size, width)
        k += LANES
