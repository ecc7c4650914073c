"""The KKT conditions with linear constraints, for many points across threads."""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, isfinite, sqrt
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy, memset

from sknnqp._core.kernels.constrained.region cimport (
    PackedMatrix, PackedRegion, Row, add_rows, doubles, multiply_rows, row_of
)
from sknnqp._core.kernels.effort cimport effort_of, is_interrupted, raise_if_interrupted
from sknnqp._core.kernels.kkt.bounds cimport excess
from sknnqp._core.kernels.linalg.cholesky cimport Triangle, cholesky, least_eigenvalue
from sknnqp._core.kernels.linalg.products cimport aligned, combine_lines, dot_lines, padded
from sknnqp._core.kernels.simd.vectors cimport axpy, dot

# Below this, an eigenvalue of a Hessian with a unit diagonal is too close to its rounding.
cdef double _LEAST_CURVATURE = 1e-11
LEAST_CURVATURE = _LEAST_CURVATURE

include "program_conditions.pxi"
include "data_sizes.pxi"
include "inherited_rounding.pxi"
include "far_points.pxi"
include "curvature_bound.pxi"
include "dense_programs.pxi"


cdef inline void _write(RowReading reading, double* out, Py_ssize_t count) noexcept nogil:
    out[0], out[count] = reading.residual, reading.infeasibility
    out[2 * count], out[3 * count] = reading.settled, reading.far


def read_quadratics(
    PackedRegion region not None, PackedMatrix hessian not None, norms, linear, x, y,
    Py_ssize_t count, int threads,
):
    """Return five rows: the four fields of each point's reading, and its objective."""
    cdef Py_ssize_t k, m = region.view.rows.m, n = region.view.rows.n, space = reading_space(m, n)
    if not hessian.view.m == hessian.view.n == n:
        raise ValueError("The Hessian does not fit the rows.")
    found, memory = np.empty((5, count)), np.empty(threads * space)
    cdef double* out = doubles(found, 5 * count)
    cdef double* spare = doubles(memory, threads * space)
    cdef const double* lengths = doubles(norms, n)
    cdef const double* costs = doubles(linear, count * n)
    cdef const double* points = doubles(x, count * n)
    cdef const double* multipliers = doubles(y, count * m)
    for k in prange(count, nogil=True, num_threads=threads):
        _write(
            read_quadratic(
                &region.view, &hessian.view, costs + k * n, lengths, points + k * n,
                multipliers + k * m, out + 4 * count + k, spare + threadid() * space,
            ),
            out + k, count,
        )
    return found


cdef RowReading read_fit(
    const Region* region, const double* norms, const double* linear, const double* gradient,
    double mass, double length, const double* x, const double* y, double* spare,
) noexcept nogil:
    cdef Py_ssize_t j, n = region.rows.n
    cdef RowMatrix unknown = RowMatrix(0, n, True, NULL, NULL, NULL)
    cdef Objective objective = Objective(gradient, spare, spare + n, linear, norms, &unknown)
    for j in range(n):
        spare[j], spare[n + j] = norms[j] * mass + fabs(gradient[j]), norms[j] * length
    return read_program(region, &objective, x, y, spare + 2 * n)


cdef bint is_exact_fit(double value, double mass, double target_norm) noexcept nogil:
    """Tell whether the residual is the rounding of terms that are not huge beside the target."""
    return 2 * value <= (8 * DBL_EPSILON * mass) ** 2 and mass <= 1e6 * target_norm


def read_fits(
    PackedRegion region not None, norms, linear, gradient, value, mass, target_norm, length, x, y,
    Py_ssize_t count, int threads,
):
    """Likewise for least squares, from the gradient; the last of the five rows is missing.

    The residual has terms of length `mass`. Over its norm, a slope is compared with `length`.
    """
    cdef Py_ssize_t k, m = region.view.rows.m, n = region.view.rows.n, space = reading_space(m, n)
    found, memory = np.empty((4, count)), np.empty(threads * space)
    cdef double* out = doubles(found, 4 * count)
    cdef double* spare = doubles(memory, threads * space)
    cdef const double* column_norms = doubles(norms, n)
    cdef const double* costs = doubles(linear, count * n)
    cdef const double* slopes = doubles(gradient, count * n)
    cdef const double* masses = doubles(mass, count)
    cdef const double* lengths = doubles(length, count)
    cdef const double* values = doubles(value, count)
    cdef const double* target_norms = doubles(target_norm, count)
    cdef const double* points = doubles(x, count * n)
    cdef const double* multipliers = doubles(y, count * m)
    for k in prange(count, nogil=True, num_threads=threads):
        _write(
            read_fit(
                &region.view, column_norms, costs + k * n, slopes + k * n, masses[k] / 4,
                lengths[k], points + k * n, multipliers + k * m, spare + threadid() * space,
            ),
            out + k, count,
        )
        # A design resolves curvatures far below rounding, so only an exact fit settles the matter.
        out[2 * count + k] = is_exact_fit(values[k], masses[k], target_norms[k])
    return found


def rounded_zeros(PackedRegion region not None, double size):
    """Return a mask of the rows whose limits may be zeros, for an x of this scaled size."""
    mask = np.zeros(region.view.rows.m, bool)
    cdef unsigned char[::1] flags = mask
    cdef Py_ssize_t i
    for i in range(flags.shape[0]):
        flags[i] = _is_rounded_zero(&region.view, i, size)
    return mask
