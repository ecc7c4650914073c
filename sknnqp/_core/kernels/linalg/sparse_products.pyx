"""Passes over the lines of a CSR or CSC matrix with some entries."""

import numpy as np

from cython.parallel cimport prange
from libc.stdint cimport uint32_t

from sknnqp._core.kernels.effort cimport Effort, effort_of, is_interrupted, raise_if_interrupted
from sknnqp._core.kernels.linalg.compressed cimport count_lines, index_t, line_axpy, line_dot
from sknnqp._core.kernels.shapes cimport require_fit
from sknnqp._core.kernels.simd.layout cimport first_or_null, share


def dot_lines(
    const double[::1] data, const index_t[::1] indices, const index_t[::1] indptr,
    const double[::1] vector, double[::1] out, int threads,
):
    """out = each line's product with the vector."""
    cdef Py_ssize_t i
    require_fit(count_lines(data, indices, indptr) == out.shape[0] and threads > 0)
    for i in prange(out.shape[0], nogil=True, num_threads=threads, schedule="static"):
        out[i] = line_dot(&data[0], &indices[0], indptr[i], indptr[i + 1], &vector[0])


def combine_lines(
    const double[::1] data, const index_t[::1] indices, const index_t[::1] indptr,
    const double[::1] factors, double[:, ::1] parts,
):
    """parts += the lines, each times its factor."""
    cdef Py_ssize_t part, i, lines = factors.shape[0]
    cdef int threads = parts.shape[0]
    require_fit(count_lines(data, indices, indptr) == lines and threads > 0)
    for part in prange(threads, nogil=True, num_threads=threads):
        for i in range(share(lines, part, threads), share(lines, part + 1, threads)):
            if factors[i]:
                line_axpy(
                    factors[i], &data[0], &indices[0], indptr[i], indptr[i + 1], &parts[part, 0]
                )


def column_squares(
    const double[::1] data, const index_t[::1] indices, const index_t[::1] indptr, bint by_rows,
    const double[::1] weights, const double[::1] centre, double[::1] squares, double[::1] covered,
):
    """Add up each column's stored entries: their weighted squares about the centre, and weights."""
    cdef Py_ssize_t line, k, row, column, lines = count_lines(data, indices, indptr)
    cdef double entry
    require_fit(lines == (weights.shape[0] if by_rows else centre.shape[0]))
    require_fit(centre.shape[0] == squares.shape[0] == covered.shape[0])
    with nogil:
        for line in range(lines):
            for k in range(indptr[line], indptr[line + 1]):
                row = line if by_rows else indices[k]
                column = indices[k] if by_rows else line
                entry = data[k] - centre[column]
                squares[column] += weights[row] * entry * entry
                covered[column] += weights[row]


def survey(
    const double[::1] data, const index_t[::1] indices, const index_t[::1] indptr, bint by_rows,
    const double[::1] target, double[:, ::1] sums,
):
    """Write each column's sum of squares, product with the target and entries to a row of zeros."""
    cdef Py_ssize_t line, k, lines = count_lines(data, indices, indptr)
    cdef double* own
    cdef double factor, entry, squares, product
    require_fit(lines == (target.shape[0] if by_rows else sums.shape[0]) and sums.shape[1] == 3)
    with nogil:
        for line in range(lines):
            if by_rows:
                factor = target[line]
                for k in range(indptr[line], indptr[line + 1]):
                    own = &sums[0, 0] + 3 * <Py_ssize_t>indices[k]
                    entry = data[k]
                    own[0] += entry * entry
                    own[1] += factor * entry
                    own[2] += 1
            else:
                squares = product = 0
                for k in range(indptr[line], indptr[line + 1]):
                    squares += data[k] * data[k]
                    product += data[k] * target[indices[k]]
                sums[line, 0], sums[line, 1] = squares, product
                sums[line, 2] = indptr[line + 1] - indptr[line]


def move_columns(
    const double[::1] data, const index_t[::1] indices, const index_t[::1] indptr, bint by_rows,
    const double[::1] scale, index_t[::1] places, double[::1] new_data, index_t[::1] new_rows,
):
    """Copy each column, with its rows scaled, to its place in a CSC layout. Places advance."""
    cdef Py_ssize_t line, k, place, lines = count_lines(data, indices, indptr)
    cdef const double* scales = first_or_null(scale)
    cdef double factor
    require_fit((scale is None or scale.shape[0] == lines) if by_rows else places.shape[0] == lines)
    require_fit(indptr[lines] <= min(new_data.shape[0], new_rows.shape[0]))
    with nogil:
        for line in range(lines):
            if by_rows:
                factor = scales[line] if scales else 1
                for k in range(indptr[line], indptr[line + 1]):
                    place = places[indices[k]]
                    places[indices[k]] = place + 1
                    new_data[place], new_rows[place] = factor * data[k], line
            else:
                place = places[line] - indptr[line]
                for k in range(indptr[line], indptr[line + 1]):
                    new_data[place + k] = data[k] * (scales[indices[k]] if scales else 1)
                    new_rows[place + k] = indices[k]


def is_canonical(const index_t[::1] indices, const index_t[::1] indptr, Py_ssize_t width):
    """Tell whether the lines hold all of `indices`, each in rising order and within the width."""
    cdef Py_ssize_t line, at, previous, count = indptr.shape[0] - 1
    cdef bint is_sound = count >= 0 and indptr[0] == 0 and indptr[count] == indices.shape[0]
    for line in range(count):
        is_sound &= indptr[line] <= indptr[line + 1]
    if not is_sound:
        return False
    for line in range(count):
        previous = -1
        for at in range(indptr[line], indptr[line + 1]):
            is_sound &= previous < indices[at]
            previous = indices[at]
        is_sound &= previous < width
    return is_sound


def sampled_gram_entries(
    const index_t[::1] indices, const index_t[::1] indptr, bint by_rows, Py_ssize_t m, Py_ssize_t n
):
    """Return the mean number of entries in up to 32 evenly spread rows of the Gram matrix."""
    cdef Py_ssize_t j, entries = 0, n_sampled = min(n, 32)
    require_fit(indptr.shape[0] - 1 == (m if by_rows else n) and n > 0)
    require_fit(indptr[indptr.shape[0] - 1] <= indices.shape[0])
    # Each sampled column has a bit, which spreads to its rows and from those to their columns.
    cdef uint32_t[::1] of_rows = np.zeros(m, np.uint32), of_columns = np.zeros(n, np.uint32)
    cdef uint32_t bits
    for j in range(n_sampled):
        of_columns[share(n, 2 * j + 1, 2 * n_sampled)] = <uint32_t>1 << j
    _spread(indices, indptr, by_rows, &of_columns[0], &of_rows[0])
    _spread(indices, indptr, not by_rows, &of_rows[0], &of_columns[0])
    for j in range(n):
        bits = of_columns[j]
        while bits:
            bits, entries = bits & (bits - 1), entries + 1
    return entries / <double>n_sampled


cdef void _spread(
    const index_t[::1] indices, const index_t[::1] indptr, bint to_lines, const uint32_t* bits,
    uint32_t* out,
) noexcept:
    cdef Py_ssize_t line, k
    for line in range(indptr.shape[0] - 1):
        if to_lines:
            for k in range(indptr[line], indptr[line + 1]):
                out[line] |= bits[indices[k]]
        elif bits[line]:
            for k in range(indptr[line], indptr[line + 1]):
                out[indices[k]] |= bits[line]


def column_products(
    const double[::1] data, const index_t[::1] indices, const index_t[::1] indptr, Py_ssize_t m,
    const Py_ssize_t[::1] left, const Py_ssize_t[::1] right,
):
    """Return the products of a CSC matrix's columns `left` with its columns `right`."""
    cdef Py_ssize_t i, j, k, place, entries = 0, lines = count_lines(data, indices, indptr)
    for j in range(left.shape[0] + right.shape[0]):
        k = left[j] if j < left.shape[0] else right[j - left.shape[0]]
        if not 0 <= k < lines:
            raise IndexError("A column is out of range.")
        if j >= left.shape[0]:
            entries += indptr[k + 1] - indptr[k]
    # The columns `right` are stored by rows first; row i then ends where row i + 1 starts.
    cdef Py_ssize_t[::1] starts = np.zeros(m + 2, np.intp), places = np.empty(entries + 1, np.intp)
    cdef double[::1] values = np.empty(entries + 1)
    cdef double[:, ::1] out = np.zeros((left.shape[0], right.shape[0]))
    cdef Effort effort = effort_of(1)
    with nogil:
        for j in range(right.shape[0]):
            for k in range(indptr[right[j]], indptr[right[j] + 1]):
                starts[indices[k] + 2] += 1
        for i in range(m):
            starts[i + 2] += starts[i + 1]
        for j in range(right.shape[0]):
            for k in range(indptr[right[j]], indptr[right[j] + 1]):
                place = starts[indices[k] + 1]
                starts[indices[k] + 1] = place + 1
                places[place], values[place] = j, data[k]
        for j in range(left.shape[0]):
            for k in range(indptr[left[j]], indptr[left[j] + 1]):
                i = indices[k]
                for place in range(starts[i], starts[i + 1]):
                    out[j, places[place]] += data[k] * values[place]
                effort.work += starts[i + 1] - starts[i]
            if is_interrupted(&effort, 0):
                break
    raise_if_interrupted(&effort)
    return out.base
