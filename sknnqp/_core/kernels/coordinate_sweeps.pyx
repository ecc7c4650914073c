"""Sweeps of exact coordinate minimisation within bounds.

Every sweep visits the variables in a fresh, seeded order: a fixed one is far slower on positively
correlated columns. A variable that its bound holds firmly sits out the rest of the call.
"""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.math cimport INFINITY, fabs
from libc.stdint cimport uint64_t

from sknnqp._core.kernels.compressed cimport index_t, line_axpy, line_dot
from sknnqp._core.kernels.simd cimport axpy, dispatched, first_or_null


cdef extern from "simd.h" nogil:
    void prefetch "SKNNQP_PREFETCH"(const void* address)


cdef struct Sweeps:
    Py_ssize_t size  # the variables still visited lead `order`
    Py_ssize_t* order
    const double* norms
    const double* lower
    const double* upper
    double* x
    double goal  # a sweep whose scaled steps are all below this is the last
    double largest  # scaled step of this sweep
    double previous  # and of the last one
    Py_ssize_t count, allowed
    uint64_t random


cdef inline Sweeps _begin(
    Py_ssize_t n, Py_ssize_t* order, const double* norms, const double* lower,
    const double* upper, double* x, double goal, Py_ssize_t allowed, uint64_t seed,
) noexcept nogil:
    cdef Sweeps s = Sweeps(0, order, norms, lower, upper, x, goal, INFINITY, 0, 0, allowed, seed)
    cdef Py_ssize_t j
    for j in range(n):
        if norms[j] > 0 and lower[j] < upper[j]:
            order[s.size] = j
            s.size += 1
    return s


cdef inline bint _next_sweep(Sweeps* s) noexcept nogil:
    """Drop the variables marked in the last sweep, and shuffle the rest; False when done."""
    cdef Py_ssize_t i, j, other, kept = 0
    if s.largest <= s.goal or s.count == s.allowed:
        return False
    s.previous, s.largest = s.largest, 0
    s.count += 1
    for i in range(s.size):
        j = s.order[i]
        if j >= 0:
            s.random = s.random * 6364136223846793005ULL + 1442695040888963407ULL
            other = ((s.random >> 32) * <uint64_t>(kept + 1)) >> 32
            s.order[kept] = s.order[other]
            s.order[other] = j
            kept += 1
    s.size = kept
    return True


cdef inline double _step(Sweeps* s, Py_ssize_t position, double slope) noexcept nogil:
    """Minimise over one variable, and return its change."""
    cdef Py_ssize_t j = s.order[position]
    cdef double old = s.x[j], norm = s.norms[j]
    s.x[j] = min(max(old - slope / (norm * norm), s.lower[j]), s.upper[j])
    if s.x[j] == old and fabs(slope) > s.previous * norm:
        s.order[position] = -1
    s.largest = max(s.largest, fabs(s.x[j] - old) * norm)
    return s.x[j] - old


cdef dispatched _dense(Sweeps* s, const double* gram, double* slopes, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t position, j
    cdef double change
    while _next_sweep(s):
        for position in range(s.size):
            j = s.order[position]
            change = _step(s, position, slopes[j])
            if change:
                axpy(change, gram + j * n, slopes, n)


def dense_hessian(
    const double[:, ::1] gram, double[:, ::1] gradient, const double[::1] norms,
    const double[::1] lower, const double[::1] upper, double[:, ::1] x, const double[::1] goal,
    Py_ssize_t allowed, uint64_t seed, int threads,
):
    """Sweep each row of `x`, and update its row of `gradient`; return the most sweeps taken."""
    cdef Py_ssize_t k, n = x.shape[1]
    cdef Py_ssize_t[:, ::1] orders = np.empty((threads, n), np.intp)
    cdef Py_ssize_t[::1] counts = np.empty(x.shape[0], np.intp)
    cdef Sweeps s
    for k in prange(x.shape[0], nogil=True, num_threads=threads, schedule="guided"):
        s = _begin(
            n, &orders[threadid(), 0], &norms[0], &lower[0], &upper[0], &x[k, 0], goal[k],
            allowed, seed,
        )
        _dense(&s, &gram[0, 0], &gradient[k, 0], n)
        counts[k] = s.count
    return int(np.max(counts))


def sparse_hessian(
    const double[::1] data, const index_t[::1] indices, const index_t[::1] indptr,
    double[::1] gradient, const double[::1] norms, const double[::1] lower,
    const double[::1] upper, double[::1] x, double goal, Py_ssize_t allowed, uint64_t seed,
):
    """Sweep `x` on a symmetric compressed Hessian, and update `gradient`; return the sweeps."""
    cdef Py_ssize_t[::1] order = np.empty(x.shape[0], np.intp)
    cdef Py_ssize_t position, j
    cdef double change
    cdef Sweeps s = _begin(
        x.shape[0], &order[0], &norms[0], &lower[0], &upper[0], &x[0], goal, allowed, seed
    )
    with nogil:
        while _next_sweep(&s):
            for position in range(s.size):
                j = order[position]
                change = _step(&s, position, gradient[j])
                if change:
                    line_axpy(change, &data[0], &indices[0], indptr[j], indptr[j + 1], &gradient[0])
    return s.count


def sparse_columns(
    const double[::1] data, const index_t[::1] indices, const index_t[::1] indptr, Py_ssize_t m,
    const double[::1] centre, double total_weight, const double[::1] ridge,
    const double[::1] gradient, const double[::1] norms, const double[::1] lower,
    const double[::1] upper, double[::1] x, double goal, Py_ssize_t allowed, uint64_t seed,
):
    """Sweep `x` on a CSC design, given the gradient there; return the sweeps.

    `centre` holds the columns' weighted means. Centred columns are orthogonal to the constant
    one, so centring changes a slope by one term and the columns stay sparse.
    """
    cdef Py_ssize_t[::1] order = np.empty(x.shape[0], np.intp)
    cdef double[::1] image = np.zeros(m), start = np.array(x)
    cdef const double* means = first_or_null(centre)
    cdef const double* ridges = first_or_null(ridge)
    cdef Py_ssize_t position, j, ahead
    cdef double slope, change, shift = 0
    cdef Sweeps s = _begin(
        x.shape[0], &order[0], &norms[0], &lower[0], &upper[0], &x[0], goal, allowed, seed
    )
    with nogil:
        while _next_sweep(&s):
            for position in range(s.size):
                # The hardware cannot foresee a shuffled order.
                ahead = indptr[order[min(position + 3, s.size - 1)]]
                prefetch(&data[0] + ahead)
                prefetch(&data[0] + ahead + 8)
                prefetch(&indices[0] + ahead)
                j = order[position]
                slope = gradient[j]
                slope += line_dot(&data[0], &indices[0], indptr[j], indptr[j + 1], &image[0])
                if means:
                    slope -= means[j] * total_weight * shift
                if ridges:
                    slope += ridges[j] * (x[j] - start[j])
                change = _step(&s, position, slope)
                if change:
                    line_axpy(change, &data[0], &indices[0], indptr[j], indptr[j + 1], &image[0])
                    if means:
                        shift += means[j] * change
    return s.count
