"""The KKT conditions with linear constraints: the arithmetic of `constrained.optimality`."""

import numpy as np

from cython.parallel cimport prange
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, isfinite

from sknnqp._core.kernels.simd cimport dispatched, share

# The share of a sum's terms that is added to its yardstick, for sums that should cancel.
cdef double TERMS = 1e-4
# What a stable solver leaves in each entry of a vector, as a share of the largest scaled entry.
cdef double ROUNDING = 256 * DBL_EPSILON
# A huge x or multiplier, whose terms cancel, earns rounding only up to this times the data.
cdef double REACH = 1e9


cdef struct Data:
    Py_ssize_t n, m, n_eq
    const Py_ssize_t* starts
    const Py_ssize_t* columns
    const double* entries
    const double* rhs
    const double* lower
    const double* upper
    const double* norms
    const double* magnitudes
    const double* column_scale
    const double* column_unit  # the inverse of `column_scale`
    const double* row_scale
    double forced  # the largest scaled right-hand side that x = 0 does not satisfy
    double flatness  # the inverse of the largest scaled curvature, or 0
    bint counts_linear


cdef inline double _excess(double violation, double noise, double yardstick) noexcept nogil:
    return (violation - noise) / max(yardstick, violation) if violation > noise else 0


cdef inline void _read(
    const Data* d, const double* x, const double* y, const double* gradient, const double* linear,
    double length, double target_norm, double* net, double* out, Py_ssize_t stride,
) noexcept nogil:
    cdef double* gross = net + d.n
    cdef Py_ssize_t i, j, k
    cdef double size = 0, reach = d.forced, mass = target_norm, total = length
    cdef double primal = 0, dual = 0, active = 0, largest = 0
    cdef double term, terms, gap, noise, own, room
    cdef bint clear = True
    for j in range(d.n):
        term = fabs(x[j]) * d.column_scale[j]
        size = max(size, term)
        reach = max(reach, fabs(linear[j]) * d.column_unit[j] * d.flatness)
        reach = max(reach, 0 if d.lower[j] < x[j] < d.upper[j] else term)
        if not d.lower[j] <= x[j] <= d.upper[j]:
            primal = INFINITY
        net[j], gross[j] = gradient[j], 0
    size = min(size, REACH * reach)

    for i in range(d.m):
        gap, terms = -d.rhs[i], 0
        for k in range(d.starts[i], d.starts[i + 1]):
            j = d.columns[k]
            term = d.entries[k] * x[j]
            gap += term
            terms += fabs(term)
            term = d.entries[k] * y[i]
            net[j] += term
            gross[j] += fabs(term)
        total += gap + y[i]
        noise = ROUNDING * size * d.row_scale[i]
        terms = min(terms, size * d.row_scale[i] * (d.starts[i + 1] - d.starts[i]))
        primal = max(
            primal, _excess(fabs(gap) if i < d.n_eq else gap, noise, fabs(d.rhs[i]) + TERMS * terms)
        )
        if i >= d.n_eq and y[i]:
            dual = max(dual, _excess(-gap, noise, fabs(d.rhs[i]) + TERMS * terms))
            if y[i] < 0:
                dual = INFINITY

    for j in range(d.n):
        mass += d.magnitudes[j] * min(fabs(x[j]), size * d.column_unit[j])
    for j in range(d.n):
        own = d.norms[j] * (length + mass / 32) + (fabs(linear[j]) if d.counts_linear else 0)
        largest = max(largest, own * d.column_unit[j])
        own = own if d.lower[j] < x[j] < d.upper[j] else 0
        active = max(active, (own + gross[j]) * d.column_unit[j])
    active = min(active, REACH * largest)
    for j in range(d.n):
        total += net[j]
        if d.lower[j] < d.upper[j]:
            noise = 8 * DBL_EPSILON * mass * d.norms[j] + ROUNDING * active * d.column_scale[j]
            room = x[j] - d.lower[j] if net[j] > 0 else d.upper[j] - x[j]
            own = d.norms[j] * length + (fabs(linear[j]) if d.counts_linear else 0)
            own += TERMS * min(gross[j], active * d.column_scale[j])
            dual = max(dual, _excess(fabs(net[j]) if room > 0 else 0, noise, own))
            clear &= (fabs(net[j]) <= noise) == (d.lower[j] < x[j] < d.upper[j])
    if not isfinite(total + mass):
        primal = INFINITY
    out[0], out[stride] = max(primal, dual), primal
    out[2 * stride] = clear and mass <= 1e4 * max(length, target_norm)


cdef dispatched _read_many(
    const Data* d, const double[:, ::1] x, const double* y, const double[:, ::1] gradient,
    const double[:, ::1] linear, const double* length, const double* target_norm, double* spare,
    double* out, Py_ssize_t start, Py_ssize_t stop,
) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(start, stop):
        _read(
            d, &x[k, 0], y + k * d.m, &gradient[k, 0], &linear[k, 0], length[k], target_norm[k],
            spare, out + k, x.shape[0],
        )


def read_points(
    const Py_ssize_t[::1] starts, const Py_ssize_t[::1] columns, const double[::1] entries,
    const double[::1] rhs, Py_ssize_t n_eq, const double[::1] lower, const double[::1] upper,
    const double[::1] norms, const double[::1] magnitudes, const double[::1] column_scale,
    const double[::1] row_scale, double forced, const double[:, ::1] x, const double[:, ::1] y,
    const double[:, ::1] gradient, const double[:, ::1] linear, bint counts_linear,
    const double[::1] length, const double[::1] target_norm, double[:, ::1] out, int threads,
):
    """For each row of x, write the KKT residual, its primal part, and whether it is clear.

    The constraints are at least one row in CSR form; `columns` and `entries` are not empty.
    """
    cdef const double[::1] column_unit = np.reciprocal(column_scale)
    cdef double curvature = np.multiply(norms, column_unit).max() ** 2
    cdef Data d = Data(
        x.shape[1], rhs.shape[0], n_eq, &starts[0], &columns[0], &entries[0], &rhs[0], &lower[0],
        &upper[0], &norms[0], &magnitudes[0], &column_scale[0], &column_unit[0], &row_scale[0],
        forced, 1 / curvature if curvature else 0, counts_linear,
    )
    cdef double[:, ::1] spare = np.empty((threads, 2 * d.n + 16))
    cdef Py_ssize_t part, count = x.shape[0]
    for part in prange(threads, nogil=True, num_threads=threads):
        _read_many(
            &d, x, &y[0, 0], gradient, linear, &length[0], &target_norm[0], &spare[part, 0],
            &out[0, 0], share(count, part, threads), share(count, part + 1, threads),
        )
