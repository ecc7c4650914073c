"""Sweeps of over-relaxed coordinate minimisation within bounds.

A sweep visits the variables in a fresh, seeded order, or with `run` zero in the order given. A
variable that its bound holds firmly sits out some sweeps.
"""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.math cimport INFINITY, fabs, sqrt
from libc.stdint cimport uint64_t
from libc.string cimport memcpy

from sknnqp._core.kernels.linalg.compressed cimport count_lines, index_t, line_axpy, line_dot
from sknnqp._core.kernels.shapes cimport require_fit
from sknnqp._core.kernels.simd.layout cimport first_or_null
from sknnqp._core.kernels.simd.vectors cimport axpy


cdef struct Sweeps:
    Py_ssize_t size  # how many variables are still visited
    Py_ssize_t run  # so many neighbours of `variables` are shuffled as one
    Py_ssize_t n_movable
    const Py_ssize_t* movable
    Py_ssize_t* variables
    Py_ssize_t* runs
    Py_ssize_t* order  # this sweep's, as positions in `variables`
    const double* inverse_norms
    const double* lower
    const double* upper
    double* x
    double relaxation
    double goal  # a sweep whose scaled slopes are all below this is the last
    double largest  # step times slope in this sweep
    double earlier  # `largest` in the sweep before
    double rate  # by about this factor a sweep has lately cut the slopes
    double firm  # a scaled slope that the coming sweep is unlikely to turn
    Py_ssize_t count, last  # sweeps so far, earlier calls included, and the limit
    uint64_t random


cdef class Schedule:
    """What the sweeps of one call share. `variables` lists those that can move."""

    cdef const Py_ssize_t[::1] variables
    cdef const double[::1] inverse_norms, lower, upper
    cdef Py_ssize_t n, run, first, last

    def __init__(self, variables, run, inverse_norms, lower, upper, first, last):
        cdef Py_ssize_t k
        self.variables, self.run, self.first, self.last = variables, run, first, last
        self.inverse_norms, self.lower, self.upper = inverse_norms, lower, upper
        self.n = self.inverse_norms.shape[0]
        require_fit(self.lower.shape[0] == self.upper.shape[0] == self.n and self.run >= 0)
        for k in range(self.variables.shape[0]):
            require_fit(0 <= self.variables[k] < self.n)

    cdef workspace(self, int threads):
        return np.empty((threads, 3 * self.variables.shape[0]), np.intp)

    cdef Sweeps begin(self, Py_ssize_t* memory, double* x, double goal) noexcept nogil:
        cdef Py_ssize_t size = self.variables.shape[0]
        return Sweeps(
            0, self.run, size, &self.variables[0], memory, memory + size, memory + 2 * size,
            &self.inverse_norms[0], &self.lower[0], &self.upper[0], x, 1, goal, INFINITY, INFINITY,
            0.7, 0, self.first, self.last, self.first,
        )


cdef inline bint _next_sweep(Sweeps* s) noexcept nogil:
    """Drop the variables marked in the last sweep, and shuffle the rest; False when done."""
    cdef Py_ssize_t i, other, position, kept = 0, n_runs
    cdef double enough = s.goal * s.goal * s.relaxation
    if (s.largest <= enough and s.size == s.n_movable) or s.count == s.last:
        return False
    # The last sweep must visit everyone.
    if s.largest == INFINITY or s.count % 12 == 0 or s.largest <= 2 * enough:
        s.size = s.n_movable
        memcpy(s.variables, s.movable, s.size * sizeof(Py_ssize_t))
    if 0 < s.earlier < INFINITY:
        s.rate += (min(sqrt(s.largest / s.earlier), 1.2) - s.rate) / 3
    s.firm, s.earlier, s.largest = sqrt(s.largest) / 2, s.largest, 0
    s.count += 1
    # Any factor below 2 descends. The slower the convergence, the larger the best one.
    s.relaxation = 1 if s.count <= 2 else 1.8 - 0.6 / (1 + s.count / 30.0)
    # The slopes cannot fall faster than by the factor's excess over one.
    s.relaxation = min(s.relaxation, 1 + s.rate * s.rate)
    for i in range(s.size):
        s.variables[kept] = s.variables[i]
        kept += s.variables[i] >= 0
    if not s.run:
        s.size, s.relaxation = kept, 1.9 - 24.0 / max(s.count, 40)
        for i in range(kept):
            s.order[i] = i
        return True
    s.size, n_runs, position = kept, (kept + s.run - 1) // s.run, 0
    for i in range(n_runs):
        s.random = s.random * 6364136223846793005ULL + 1442695040888963407ULL
        other = ((s.random >> 32) * <uint64_t>(i + 1)) >> 32
        s.runs[i] = s.runs[other]
        s.runs[other] = i * s.run
    for i in range(n_runs):
        for other in range(s.runs[i], min(s.runs[i] + s.run, kept)):
            s.order[position] = other
            position += 1
    return True


cdef inline double _step(Sweeps* s, Py_ssize_t position, double slope) noexcept nogil:
    """Move the variable at a position of `variables`, and return its change."""
    cdef Py_ssize_t j = s.variables[position]
    cdef double old = s.x[j], inverse = s.inverse_norms[j]
    cdef double new = old - slope * (s.relaxation * inverse * inverse)
    new = min(max(new, s.lower[j]), s.upper[j])
    if new == old:
        if fabs(slope) * inverse > s.firm:
            s.variables[position] = -1
        return 0
    s.x[j] = new
    s.largest = max(s.largest, (old - new) * slope)
    return new - old


cdef void _dense(Sweeps* s, const double* gram, double* slopes, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i, j
    cdef double change
    while _next_sweep(s):
        for i in range(s.size):
            j = s.variables[s.order[i]]
            change = _step(s, s.order[i], slopes[j])
            if change:
                axpy(change, gram + j * n, slopes, n)


def dense_hessian(
    Schedule schedule, const double[:, ::1] gram, double[:, ::1] gradient, double[:, ::1] x,
    const double[::1] goal, int threads,
):
    """Sweep each row of `x`, and update its row of `gradient`; return the highest count."""
    require_fit(gram.shape[0] == gram.shape[1] == gradient.shape[1] == x.shape[1] == schedule.n)
    require_fit(gradient.shape[0] == x.shape[0] == goal.shape[0] and threads > 0)
    cdef Py_ssize_t[:, ::1] memory = schedule.workspace(threads)
    cdef Py_ssize_t[::1] counts = np.empty(x.shape[0], np.intp)
    cdef Py_ssize_t k
    cdef Sweeps s
    for k in prange(x.shape[0], nogil=True, num_threads=threads, schedule="guided"):
        s = schedule.begin(&memory[threadid(), 0], &x[k, 0], goal[k])
        _dense(&s, &gram[0, 0], &gradient[k, 0], x.shape[1])
        counts[k] = s.count
    return int(np.max(counts))


def sparse_hessian(
    Schedule schedule, const double[::1] data, const index_t[::1] indices, const index_t[::1] indptr,
    double[::1] gradient, double[::1] x, double goal,
):
    """Sweep `x` on a symmetric compressed Hessian, and update `gradient`; return the count."""
    require_fit(count_lines(data, indices, indptr) == gradient.shape[0] == x.shape[0] == schedule.n)
    cdef Py_ssize_t[:, ::1] memory = schedule.workspace(1)
    cdef Sweeps s = schedule.begin(&memory[0, 0], &x[0], goal)
    cdef Py_ssize_t i, j
    cdef double change
    with nogil:
        while _next_sweep(&s):
            for i in range(s.size):
                j = s.variables[s.order[i]]
                change = _step(&s, s.order[i], gradient[j])
                if change:
                    line_axpy(change, &data[0], &indices[0], indptr[j], indptr[j + 1], &gradient[0])
    return s.count


cdef struct Terms:
    const double* gradient  # at `start`
    const double* start
    const double* ridge
    const double* means
    double total_weight


cdef void _columns(
    Sweeps s, const double* data, const index_t* indices, const index_t* indptr, Terms terms,
    double* image, Py_ssize_t* count,
) noexcept nogil:
    cdef Py_ssize_t i, j, first, stop
    cdef double slope, change, shift = 0
    while _next_sweep(&s):
        for i in range(s.size):
            j = s.variables[s.order[i]]
            first, stop = indptr[j], indptr[j + 1]
            slope = terms.gradient[j] + line_dot(data, indices, first, stop, image)
            if terms.means:
                slope -= terms.means[j] * terms.total_weight * shift
            if terms.ridge:
                slope += terms.ridge[j] * (s.x[j] - terms.start[j])
            change = _step(&s, s.order[i], slope)
            if change:
                line_axpy(change, data, indices, first, stop, image)
                if terms.means:
                    shift += terms.means[j] * change
    count[0] = s.count


def sparse_columns(
    Schedule schedule, const double[::1] data, const index_t[::1] indices, const index_t[::1] indptr,
    Py_ssize_t m, const double[::1] centre, double total_weight, const double[::1] ridge,
    const double[::1] gradient, double[::1] x, double goal,
):
    """Sweep `x` on a CSC design, given the gradient there; return the count.

    `centre` holds the columns' weighted means. Centred columns are orthogonal to the constant
    one, so centring changes a slope by one term and the columns stay sparse.
    """
    require_fit(count_lines(data, indices, indptr) == gradient.shape[0] == x.shape[0] == schedule.n)
    require_fit(centre is None or centre.shape[0] == schedule.n)
    require_fit(ridge is None or ridge.shape[0] == schedule.n)
    cdef Py_ssize_t[:, ::1] memory = schedule.workspace(1)
    cdef Sweeps s = schedule.begin(&memory[0, 0], &x[0], goal)
    cdef double[::1] image = np.zeros(m), start = np.array(x)
    cdef Terms terms = Terms(
        &gradient[0], &start[0], first_or_null(ridge), first_or_null(centre), total_weight
    )
    with nogil:
        _columns(s, &data[0], &indices[0], &indptr[0], terms, &image[0], &s.count)
    return s.count
