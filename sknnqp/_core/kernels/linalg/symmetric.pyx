"""Assembling, ordering and cutting the sparse symmetric matrices that are factored.

A matrix is ``(starts, columns, values, diagonal)``: both triangles by rows, and the diagonal apart.
Only `join` and `survey` take a matrix from elsewhere, and they check it.
"""

import numpy as np

from libc.math cimport INFINITY, fabs, sqrt

from sknnqp._core.kernels.shapes cimport require_fit


def join(hessian, rows):
    """Return ``[[H, A'], [A, 0]]`` without stored zeros, from CSR (data, indices, indptr)."""
    cdef const double[::1] h_values = hessian[0], a_values = rows[0]
    cdef const Py_ssize_t[::1] h_columns = hessian[1], h_starts = hessian[2]
    cdef const Py_ssize_t[::1] a_columns = rows[1], a_starts = rows[2]
    cdef Py_ssize_t n = h_starts.shape[0] - 1, m = a_starts.shape[0] - 1, i, j, at
    check(h_starts, h_columns, h_values.shape[0], n)
    check(a_starts, a_columns, a_values.shape[0], n)

    # Row i is counted two places on and filled one place on, which leaves its start in place i.
    all_starts = np.zeros(n + m + 2, np.intp)
    cdef Py_ssize_t[::1] starts = all_starts
    for i in range(n):
        for at in range(h_starts[i], h_starts[i + 1]):
            j = h_columns[at]
            if j < i and h_values[at] != 0:
                starts[i + 2] += 1
                starts[j + 2] += 1
    for i in range(m):
        for at in range(a_starts[i], a_starts[i + 1]):
            if a_values[at] != 0:
                starts[n + i + 2] += 1
                starts[a_columns[at] + 2] += 1
    for i in range(n + m):
        starts[i + 2] += starts[i + 1]

    size = starts[n + m + 1]
    joined = all_starts[: n + m + 1], np.empty(size, np.intp), np.empty(size), np.zeros(n + m)
    cdef Py_ssize_t[::1] columns = joined[1]
    cdef double[::1] values = joined[2], diagonal = joined[3]
    for i in range(n):
        for at in range(h_starts[i], h_starts[i + 1]):
            j = h_columns[at]
            if j == i:
                diagonal[i] = h_values[at]
            elif j < i and h_values[at] != 0:
                append_pair(&starts[1], &columns[0], &values[0], i, j, h_values[at])
    for i in range(m):
        for at in range(a_starts[i], a_starts[i + 1]):
            if a_values[at] != 0:
                append_pair(&starts[1], &columns[0], &values[0], n + i, a_columns[at], a_values[at])
    return joined


cdef inline void append_pair(
    Py_ssize_t* ends, Py_ssize_t* columns, double* values, Py_ssize_t i, Py_ssize_t j, double value
) noexcept nogil:
    columns[ends[i]], values[ends[i]] = j, value
    columns[ends[j]], values[ends[j]] = i, value
    ends[i] += 1
    ends[j] += 1


cdef check(
    const Py_ssize_t[::1] starts, const Py_ssize_t[::1] columns, Py_ssize_t stored, Py_ssize_t width
):
    cdef Py_ssize_t i, last = starts.shape[0] - 1
    cdef bint valid = last >= 0 and starts[0] == 0 and starts[last] <= min(stored, columns.shape[0])
    for i in range(last):
        valid &= starts[i] <= starts[i + 1]
    if valid:
        for i in range(starts[last]):
            valid &= 0 <= columns[i] < width
    if not valid:
        raise ValueError("The index arrays of a sparse matrix are not consistent.")


def unit_scales(matrix, Py_ssize_t n):
    """Return the scales that give H a unit diagonal, where it has one, and A rows of length one."""
    cdef const Py_ssize_t[::1] starts = matrix[0], columns = matrix[1]
    cdef const double[::1] values = matrix[2], diagonal = matrix[3]
    cdef Py_ssize_t i, at
    cdef double squares, entry
    result = np.empty(diagonal.shape[0])
    cdef double[::1] scales = result
    for i in range(diagonal.shape[0]):
        squares = diagonal[i]
        if i >= n:
            for at in range(starts[i], starts[i + 1]):
                entry = values[at] * scales[columns[at]]
                squares += entry * entry
        scales[i] = 1 / sqrt(squares) if squares > 0 else 1
    return result


def order_by_rank(matrix, Py_ssize_t n, const Py_ssize_t[::1] ranks=None):
    """Return an order of the variables by their `ranks`, with each row of A after its last one."""
    cdef const Py_ssize_t[::1] starts = matrix[0], columns = matrix[1]
    cdef Py_ssize_t i, at, size = starts.shape[0] - 1
    if ranks is not None and ranks.shape[0] != n:
        raise ValueError("There must be one rank for each variable.")
    result = np.empty(size, np.intp)
    cdef Py_ssize_t[::1] order = result, keys = np.zeros(size, np.intp)
    cdef Py_ssize_t[::1] places = np.zeros(size + 2, np.intp)
    for i in range(size):
        if i < n:
            keys[i] = i if ranks is None else min(max(ranks[i], 0), size)
        else:
            for at in range(starts[i], starts[i + 1]):
                keys[i] = max(keys[i], keys[columns[at]])
        places[keys[i] + 1] += 1
    for i in range(size):
        places[i + 1] += places[i]
    for i in range(size):
        order[places[keys[i]]] = i
        places[keys[i]] += 1
    return result


cdef Py_ssize_t[::1] places_in(const Py_ssize_t[::1] order, Py_ssize_t n):
    """Return the inverse of `order`, which must be a permutation of n unknowns."""
    cdef Py_ssize_t[::1] place = np.empty(n, np.intp)
    cdef Py_ssize_t k
    require_fit(order.shape[0] == n)
    place[:] = -1
    for k in range(n):
        require_fit(0 <= order[k] < n and place[order[k]] < 0)
        place[order[k]] = k
    return place


def measure_envelope(matrix, const Py_ssize_t[::1] order):
    """Return the entries below the diagonal, and the multiplications, of a factor in `order`."""
    cdef const Py_ssize_t[::1] starts = matrix[0], columns = matrix[1]
    cdef Py_ssize_t k, at, first, n = starts.shape[0] - 1, size = 0, front = 0
    cdef Py_ssize_t[::1] place = places_in(order, n), opening = np.zeros(n, np.intp)
    cdef double work = 0
    for k in range(n):
        first = k
        for at in range(starts[order[k]], starts[order[k] + 1]):
            first = min(first, place[columns[at]])
        opening[first] += 1
    for k in range(n):
        front += opening[k] - 1
        size += front
        work += 0.5 * front * front
    return size, work


def reorder(matrix, const Py_ssize_t[::1] order, const double[::1] old_scales, Py_ssize_t n_h):
    """Return the scaled matrix in `order`, with rising columns; and its scales and pivots' signs."""
    cdef const Py_ssize_t[::1] old_starts = matrix[0], old_columns = matrix[1]
    cdef const double[::1] old_values = matrix[2], old_diagonal = matrix[3]
    cdef Py_ssize_t j, k, at, n = old_diagonal.shape[0], size = old_columns.shape[0]
    all_starts = np.zeros(n + 2, np.intp)
    moved = all_starts[: n + 1], np.empty(size, np.intp), np.empty(size), np.empty(n)
    cdef Py_ssize_t[::1] starts = all_starts, columns = moved[1], place = places_in(order, n)
    labels = np.empty(n), np.empty(n)
    cdef double[::1] values = moved[2], diagonal = moved[3], scales = labels[0], signs = labels[1]
    if old_scales.shape[0] != n:
        raise ValueError("There must be one scale for each row.")
    for k in range(n):
        scales[k], signs[k] = old_scales[order[k]], 1 if order[k] < n_h else -1
        starts[k + 2] = starts[k + 1] + old_starts[order[k] + 1] - old_starts[order[k]]
    # Written by columns, which for a symmetric matrix sorts each row.
    for k in range(n):
        diagonal[k] = old_diagonal[order[k]] * scales[k] * scales[k]
        for at in range(old_starts[order[k]], old_starts[order[k] + 1]):
            j = place[old_columns[at]]
            columns[starts[j + 1]] = k
            values[starts[j + 1]] = old_values[at] * scales[min(j, k)] * scales[max(j, k)]
            starts[j + 1] += 1
    return moved, *labels


def upper_triangle(matrix, const unsigned char[::1] mask, const double[::1] shifts):
    """Return the upper half of the shifted submatrix in `mask`, as CSC (data, indices, indptr)."""
    cdef const Py_ssize_t[::1] starts = matrix[0], columns = matrix[1]
    cdef const double[::1] values = matrix[2], diagonal = matrix[3]
    cdef Py_ssize_t row, at, n = diagonal.shape[0], count = 0, size = 0
    cdef Py_ssize_t most = columns.shape[0] // 2 + n
    arrays = np.empty(most), np.empty(most, np.intp), np.zeros(n + 1, np.intp)
    cdef double[::1] data = arrays[0]
    cdef Py_ssize_t[::1] indices = arrays[1], indptr = arrays[2], place = np.empty(n, np.intp)
    require_fit(mask.shape[0] == shifts.shape[0] == n)
    for row in range(n):
        if not mask[row]:
            continue
        place[row] = count
        for at in range(starts[row], starts[row + 1]):
            if columns[at] < row and mask[columns[at]]:
                data[size], indices[size] = values[at], place[columns[at]]
                size += 1
        data[size], indices[size] = diagonal[row] + shifts[row], count
        size += 1
        count += 1
        indptr[count] = size
    return arrays[0][:size], arrays[1][:size], arrays[2][: count + 1]


def survey(hessian, double smallest_share):
    """Tell whether a square matrix with rising columns is finite and equals its transpose.

    Also return a lower bound on its least eigenvalue once scaled, by Gershgorin's discs, and the
    scales. They make the diagonal one, but for entries below `smallest_share` of the largest.
    """
    cdef const double[::1] values = hessian[0]
    cdef const Py_ssize_t[::1] columns = hessian[1], starts = hessian[2]
    cdef Py_ssize_t i, j, at, mirror, n = starts.shape[0] - 1
    cdef double entry, plain, scaled, largest = 0, least_plain = INFINITY, least_scaled = INFINITY
    cdef bint is_sound = True
    check(starts, columns, values.shape[0], n)
    result = np.zeros(n)
    cdef double[::1] scales = result
    for i in range(n):
        for at in range(starts[i], starts[i + 1]):
            if columns[at] == i:
                scales[i], largest = values[at], max(largest, values[at])
    for i in range(n):
        scales[i] = 1 / sqrt(max(scales[i], smallest_share * largest, 1e-307))

    # Rows are read in turn, so each entry's mirror image is the next unseen one in its own row.
    cdef Py_ssize_t[::1] unseen = hessian[2].copy()
    for i in range(n):
        plain = scaled = 0
        for at in range(starts[i], starts[i + 1]):
            j = columns[at]
            entry = values[at] if j == i else -fabs(values[at])
            plain += entry
            scaled += entry * scales[j]
            mirror = unseen[j]
            unseen[j] += 1
            if mirror >= starts[j + 1] or columns[mirror] != i or values[mirror] - values[at] != 0:
                is_sound = False
        least_plain = min(least_plain, plain * scales[i] * scales[i])
        least_scaled = min(least_scaled, scaled * scales[i])
    return is_sound, max(least_plain, least_scaled), result
