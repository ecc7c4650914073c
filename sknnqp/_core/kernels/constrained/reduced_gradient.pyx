"""The primal active-set method for a convex quadratic with dense rows and bounds.

Phase 1 minimises the sum of the violations and phase 2 the objective, by the same steps. When the
steps end, x and the multipliers are refined against the data, and the steps go on from there.
"""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, isfinite, sqrt
from libc.stdlib cimport calloc, free, malloc
from libc.string cimport memcpy, memmove, memset

from sknnqp._core.kernels.constrained.region cimport RowMatrix, add_rows, dot_and_terms, doubles
from sknnqp._core.kernels.effort cimport effort_of, is_interrupted, raise_if_interrupted
from sknnqp._core.kernels.linalg.cholesky cimport (
    Triangle, delete_column, solve_transposed, solve_upper
)
from sknnqp._core.kernels.linalg.products cimport padded
from sknnqp._core.kernels.simd.vectors cimport axpy, dot

include "tableau.pxi"
include "reduced_hessian.pxi"
include "descent.pxi"
include "long_step.pxi"
include "phases.pxi"


cdef inline double* _take(double** memory, Py_ssize_t count) noexcept nogil:
    memory[0] += count
    return memory[0] - count


cdef void* _allocate(Descent* d, const Subprogram* program) noexcept nogil:
    """Give the method its arrays, all in the one block that is returned."""
    cdef Basis* b = &d.basis
    cdef ReducedHessian* h = &d.hessian
    cdef Py_ssize_t n = b.n, m = b.m, both = n + m
    h.capacity = min(n, program.depth, program.max_free) + 1
    h.stride = padded(h.capacity + (program.depth if program.rooted else 0))
    cdef Py_ssize_t small = 14 * both + 6 * n + program.depth + 2 * h.capacity
    cdef size_t size = (small + m * n + h.capacity * h.stride) * sizeof(double)
    # With a root, rotations pass over entries that have not been written.
    cdef void* block = calloc(1, size) if program.rooted else malloc(size)
    cdef double* memory = <double*>block
    if block == NULL:
        return NULL
    memset(block, 0, small * sizeof(double))
    b.x, b.lower, b.upper = _take(&memory, both), _take(&memory, both), _take(&memory, both)
    b.scale, b.tolerance = _take(&memory, both), _take(&memory, both)
    b.lengths = _take(&memory, n)
    b.basic, b.nonbasic = <Py_ssize_t*>_take(&memory, m), <Py_ssize_t*>_take(&memory, n)
    b.spare, d.reduced = _take(&memory, 3 * n + m), _take(&memory, n)
    d.gradient, d.noise = _take(&memory, both), _take(&memory, both)
    d.direction, d.rounding = _take(&memory, both), _take(&memory, both)
    d.far_bound, d.violated = _take(&memory, both), <signed char*>_take(&memory, both)
    h.image, h.column = _take(&memory, program.depth), _take(&memory, h.capacity)
    h.order = <Py_ssize_t*>_take(&memory, h.capacity)
    b.tableau = <double*>block + small
    h.factor = b.tableau + m * n
    return block


cdef Halt minimize(const Subprogram* program, Attempt* attempt, Effort* effort) noexcept nogil:
    cdef const Region* region = &program.region
    cdef Py_ssize_t i, j, n = region.rows.n, m = region.rows.m
    cdef Descent d
    cdef Basis* b = &d.basis
    memset(&d, 0, sizeof(Descent))
    b.n, b.m, b.rows, b.row_terms = n, m, region.rows.entries, program.row_terms
    b.role, b.effort = attempt.roles, effort
    d.hessian.rooted, d.hessian.depth = program.rooted, program.depth
    d.hessian.matrix, d.hessian.norms = program.matrix, program.norms
    d.max_pivots, d.max_work = program.max_pivots, program.max_work
    d.bounded_below, d.condition = program.bounded_below, 1
    cdef void* block = _allocate(&d, program)
    if block == NULL:
        return NO_MEMORY
    for j in range(n):
        b.x[j], b.lower[j], b.upper[j] = attempt.x[j], region.lower[j], region.upper[j]
        b.scale[j] = region.column_scale[j]
    for i in range(m):
        b.lower[n + i] = region.rhs[i] if i < region.n_eq else -INFINITY
        b.upper[n + i], b.scale[n + i] = region.rhs[i], 1 / region.row_scale[i]

    cdef Halt halt = run_phases(&d, attempt)
    for j in range(n):
        attempt.x[j], attempt.ray[j] = min(max(b.x[j], b.lower[j]), b.upper[j]), d.direction[j]
    attempt.pivots, attempt.condition = d.pivots, d.condition
    free(block)
    return halt


cdef void _minimize_target(
    const Subprogram* program, Attempt first, Py_ssize_t k, double* report, Effort* effort
) noexcept nogil:
    cdef Py_ssize_t n = program.region.rows.n, m = program.region.rows.m
    cdef Attempt attempt = Attempt(
        first.x + k * n, first.roles + k * (n + m), first.gradient + k * n, first.noise + k * n,
        first.multipliers + k * m, first.ray + k * n, 0, 0,
    )
    cdef Halt halt = minimize(program, &attempt, effort)
    report[0], report[1], report[2] = <int>halt, attempt.pivots, attempt.condition


def solve(
    subprogram, x, signed char[:, ::1] roles, gradient, noise, Py_ssize_t max_pivots, int threads
):
    """Minimise each target from its row of `x` and of `roles`, which are changed in place.

    Return the multipliers, the rays, and for each target the halt, the pivots and the condition.
    """
    cdef Py_ssize_t k, m, n, count = roles.shape[0], depth = subprogram.matrix.shape[1]
    m, n = subprogram.rows.shape
    if roles.shape[1] != n + m or not (subprogram.rooted or depth in (0, n)):
        raise ValueError("The roles or the Hessian do not fit the rows.")
    if not x.flags.writeable:
        raise ValueError("x must be writeable.")
    cdef Subprogram program = Subprogram(
        Region(
            RowMatrix(m, n, True, NULL, NULL, doubles(subprogram.rows, m * n)), subprogram.n_eq,
            doubles(subprogram.rhs, m), doubles(subprogram.lower, n), doubles(subprogram.upper, n),
            doubles(subprogram.column_scale, n), doubles(subprogram.row_scale, m),
        ),
        doubles(subprogram.row_terms, m), doubles(subprogram.matrix, n * depth), depth,
        doubles(subprogram.norms, n), subprogram.rooted, subprogram.bounded_below, n, max_pivots,
        INFINITY,
    )
    multipliers, rays, reports = np.zeros((count, m)), np.empty((count, n)), np.zeros((count, 3))
    cdef double* report = doubles(reports, 3 * count)
    cdef Attempt first = Attempt(
        doubles(x, count * n), &roles[0, 0], doubles(gradient, count * n),
        doubles(noise, count * n), doubles(multipliers, count * m), doubles(rays, count * n), 0, 0,
    )
    # Only the calling thread may run signal handlers.
    cdef Effort effort = effort_of(1), silent
    for k in prange(count, nogil=True, num_threads=threads, schedule="dynamic"):
        silent = Effort(1, False, False, 0)
        if not effort.interrupted:
            _minimize_target(&program, first, k, report + 3 * k, &silent if threadid() else &effort)
    raise_if_interrupted(&effort)
    if (reports[:, 0] == <int>NO_MEMORY).any():
        raise MemoryError(f"There is no memory for the tableau of {m:,} constraints.")
    return multipliers, rays, reports
