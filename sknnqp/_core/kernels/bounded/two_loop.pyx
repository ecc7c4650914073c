"""The limited-memory BFGS recursion over a subset of the variables."""

import numpy as np

from libc.math cimport sqrt

from sknnqp._core.kernels.shapes cimport require_fit
from sknnqp._core.kernels.simd.vectors cimport dot

cdef enum:
    PIECE = 256


cdef void _measure(
    const double* step, const double* change, const double* free, const double* vector,
    Py_ssize_t n, double* sums,
) noexcept nogil:
    """sums = step'step, step'change, change'change and step'vector, over the free variables."""
    cdef double steps[PIECE]
    cdef double changes[PIECE]
    cdef Py_ssize_t i, piece, first, count
    sums[0] = sums[1] = sums[2] = sums[3] = 0
    for piece in range((n + PIECE - 1) // PIECE):
        first = piece * PIECE
        count = min(PIECE, n - first)
        for i in range(count):
            steps[i] = step[first + i] * free[first + i]
            changes[i] = change[first + i] * free[first + i]
        sums[0] += dot(&steps[0], steps, count)
        sums[1] += dot(&steps[0], changes, count)
        sums[2] += dot(&changes[0], changes, count)
        sums[3] += dot(&steps[0], vector + first, count)


cdef void _add(
    double factor, const double* source, const double* free, double* vector, Py_ssize_t n
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        vector[i] += factor * source[i] * free[i]


cdef void _dot(const double* a, const double* b, Py_ssize_t n, double* out) noexcept nogil:
    out[0] = dot(a, b, n)


def scale(pairs, const double[::1] free, double[::1] vector, double flat):
    """vector = S vector. It is zero wherever `free` is, and `pairs` run from the newest.

    A pair, the step and the gradient's change as two rows, is skipped if its cosine is below `flat`.
    """
    cdef const double[:, ::1] pair
    cdef Py_ssize_t n = vector.shape[0]
    cdef double sums[4]
    cdef double weight, curvature, length = 0
    used = []
    for pair in pairs:
        require_fit(pair.shape[0] == 2 and pair.shape[1] == free.shape[0] == n)
        with nogil:
            _measure(&pair[0, 0], &pair[1, 0], &free[0], &vector[0], n, sums)
            if not sums[1] > flat * sqrt(sums[0]) * sqrt(sums[2]):
                continue
            _add(-sums[3] / sums[1], &pair[1, 0], &free[0], &vector[0], n)
        length = length or sums[1] / sums[2]
        used.append((pair, sums[3] / sums[1], sums[1]))
    np.multiply(vector, length or 1.0, out=np.asarray(vector))
    for pair, weight, curvature in reversed(used):
        with nogil:
            _dot(&pair[1, 0], &vector[0], n, sums)
            _add(weight - sums[0] / curvature, &pair[0, 0], &free[0], &vector[0], n)
