"""A dense program from the caller's arrays to a checked point, in one call.

Whatever is in doubt, from bad input to a program without a solution, is declined: the general path
can explain it. A run in which many variables come free hands its point on to block pivoting.
"""

import numpy as np

cimport numpy as cnp
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, isfinite, sqrt
from libc.stdlib cimport free, malloc
from libc.string cimport memcpy, memset

from sknnqp._core.kernels.constrained.dense_hessian cimport factor_scaled, measure_asymmetry
from sknnqp._core.kernels.constrained.dual_active_set cimport (
    DUAL_SOLVED, NOT_DEFINITE, DualEnd, minimize_dual
)
from sknnqp._core.kernels.constrained.reduced_gradient cimport (
    BASIC, HELD, LIMIT, MINIMUM, Attempt, Halt, Subprogram, minimize
)
from sknnqp._core.kernels.constrained.region cimport (
    Region, RowMatrix, add_rows, doubles, equilibrate, forgive_empty_rows
)
from sknnqp._core.kernels.effort cimport Effort, effort_of, raise_if_interrupted
from sknnqp._core.kernels.kkt.rows cimport (
    Finding, FitData, examine_fit, examine_program, is_moderate, measure_fit, multiply_design,
    reading_space,
)
from sknnqp._core.kernels.linalg.cholesky cimport Triangle
from sknnqp._core.kernels.linalg.products cimport (
    Lines, add_inner_products, add_outer_products, aligned, mirror, padded
)
from sknnqp._core.kernels.shapes cimport require_fit
from sknnqp._core.kernels.simd.vectors cimport dot

cnp.import_array()

# What a Q that was computed in single precision may be off by, in each scaled entry.
cdef double ROUNDING = 1e-6
# A diagonal entry below this share of the largest may be rounding, and sets no scale.
cdef double SMALLEST_DIAGONAL = 1e-9
Q_ROUNDING, Q_SMALLEST_DIAGONAL = ROUNDING, SMALLEST_DIAGONAL
# Up to this least curvature, x from a Gram matrix lacks digits that the design holds.
cdef double NEEDS_REFINING = 1e-7

cdef enum:
    # A larger Q is sooner shown to be semidefinite by the caller, in single precision.
    LARGEST_TESTED = 400


cdef struct Block:
    Py_ssize_t count
    const double* rows
    const double* rhs


cdef struct DenseProgram:
    Py_ssize_t n, m, max_iter, n_iter
    Region region
    RowMatrix hessian
    FitData design  # with no rows if the Hessian was given
    const double* linear
    double* norms
    double* x
    double* y
    double* spare
    double tol
    Finding found
    bint is_convex  # whether the Hessian is known to be symmetric and semidefinite
    bint is_unfinished  # whether x is a feasible point that another method should go on from
    Effort effort


include "dense_fit.pxi"


cdef bint _prefers_dual(
    const double* lower, const double* upper, Py_ssize_t n, Py_ssize_t m
) noexcept nogil:
    """The primal method takes a step for each free variable, and the dual for each constraint."""
    cdef Py_ssize_t j, bounded = 0
    for j in range(n):
        bounded += lower[j] > -INFINITY or upper[j] < INFINITY
    if 2 * bounded < n:
        return True
    # With few rows and this many variables, block pivoting is quicker than either.
    return m > (n // 10 if n > 450 else 2 + n // 32)


def prefers_dual(lower, upper, Py_ssize_t m):
    return _prefers_dual(doubles(lower, len(lower)), doubles(upper, len(lower)), len(lower), m)


cpdef bint prefers_interior(Py_ssize_t n_ub, Py_ssize_t n) noexcept nogil:
    """With many inequalities, the primal method from cold costs several interior-point solves."""
    return 2 * n_ub > n and <double>n_ub * n_ub * n > 5e6


cdef bint _take_hessian(DenseProgram* p, double* scale, double** copy) noexcept nogil:
    """Tell whether Q is finite and symmetric but for rounding, which a `copy` then evens out."""
    cdef Py_ssize_t i, j, n = p.n
    cdef const double* matrix = p.hessian.entries
    cdef double gap, largest = 0
    for j in range(n):
        if not (matrix[j * n + j] >= 0 and is_moderate(matrix[j * n + j])):
            return False
        p.norms[j], largest = sqrt(matrix[j * n + j]), max(largest, matrix[j * n + j])
    if p.is_convex:
        return True
    if largest == 0:
        return dot(matrix, matrix, n * n) == 0
    for j in range(n):
        scale[j] = 1 / max(p.norms[j], sqrt(SMALLEST_DIAGONAL * largest))
    gap = measure_asymmetry(matrix, n, scale, &p.effort)
    if 0 < gap <= 4 * ROUNDING:
        copy[0] = <double*>malloc(n * n * sizeof(double))
        if copy[0] == NULL:
            return False
        for i in range(n):
            for j in range(n):
                copy[0][i * n + j] = matrix[i * n + j] / 2 + matrix[j * n + i] / 2
        p.hessian.entries = copy[0]
    return gap <= 4 * ROUNDING


cdef bint _is_semidefinite(DenseProgram* p, const double* scale) noexcept nogil:
    if p.n > LARGEST_TESTED:
        return False
    cdef Py_ssize_t stride = padded(p.n)
    cdef void* memory = malloc((p.n * stride + 16) * sizeof(double))
    cdef bint has_factor = memory != NULL and factor_scaled(
        p.hessian.entries, scale, ROUNDING * sqrt(p.n), 0, Triangle(aligned(memory), stride, p.n),
        &p.effort,
    )
    free(memory)
    return has_factor


cdef bint _take_rows(
    DenseProgram* p, Block equal, Block unequal, double* rhs, double** copy
) noexcept nogil:
    """Tell whether the rows are finite, and join the two blocks in a `copy` if need be."""
    cdef Py_ssize_t i, n = p.n
    cdef bint switched_off = False
    cdef double total = dot(equal.rows, equal.rows, equal.count * n)
    total += dot(unequal.rows, unequal.rows, unequal.count * n) + dot(p.linear, p.linear, n)
    for i in range(p.m):
        rhs[i] = equal.rhs[i] if i < equal.count else unequal.rhs[i - equal.count]
        if i >= equal.count and rhs[i] == INFINITY:
            switched_off = True
        else:
            total += fabs(rhs[i])
    p.region.rows.entries = equal.rows if equal.count else unequal.rows
    if switched_off or (equal.count and unequal.count):
        copy[0] = <double*>malloc(p.m * n * sizeof(double))
        if copy[0] == NULL:
            return False
        memcpy(copy[0], equal.rows, equal.count * n * sizeof(double))
        memcpy(copy[0] + equal.count * n, unequal.rows, unequal.count * n * sizeof(double))
        p.region.rows.entries = copy[0]
    for i in range(equal.count, p.m):
        if rhs[i] == INFINITY:
            rhs[i] = 1
            memset(copy[0] + i * n, 0, n * sizeof(double))
    forgive_empty_rows(&p.region.rows, rhs)
    return isfinite(total)


cdef bint _passes(DenseProgram* p) noexcept nogil:
    if p.design.m > 0:
        p.found = examine_fit(
            &p.region, &p.design, &p.hessian, p.linear, p.norms, p.x, p.y, p.tol, p.spare, &p.effort
        )
    else:
        p.found = examine_program(
            &p.region, &p.hessian, p.linear, p.norms, p.x, p.y, p.tol, p.spare
        )
    return p.found.settled


cdef bint _run_primal(DenseProgram* p, bint is_linear) noexcept nogil:
    """Run the reduced-gradient method from x, for as long as no other method would be quicker."""
    cdef Py_ssize_t j, n = p.n, m = p.m
    cdef double* gradient = p.spare
    cdef double* noise = p.spare + n
    cdef double* row_terms = p.spare + 2 * n
    cdef signed char* roles = <signed char*>(p.spare + 3 * n + m)
    cdef bint is_fit = p.design.m > 0
    memcpy(gradient, p.linear, n * sizeof(double))
    memset(noise, 0, (n + m) * sizeof(double))
    add_rows(&p.hessian, p.x, gradient, noise)
    if is_fit and p.n_iter:
        measure_fit(&p.design, n, p.x, gradient)
    for j in range(n):
        noise[j] = 4 * DBL_EPSILON * (noise[j] + fabs(p.linear[j]))
    if not dot(p.x, p.x, n) < 1e120:
        return False
    memset(roles, HELD, n)
    memset(roles + n, BASIC, m)
    # Past these, block pivoting or the interior-point method is quicker, Python and all.
    cdef Py_ssize_t most_free = n if n <= 200 + 3 * m else max(64, <Py_ssize_t>sqrt(1e7 / n))
    cdef double budget = 1e8 + (n + 20.0 * m) * n * min(n, 2 * m + 100)
    cdef Subprogram program = Subprogram(
        p.region, row_terms, p.hessian.entries, 0 if is_linear else n, p.norms, False, is_fit,
        most_free, p.max_iter - p.n_iter, budget,
    )
    cdef Attempt attempt = Attempt(p.x, roles, gradient, noise, p.y, p.spare + 2 * n + m, 0, 0)
    cdef Halt halt = minimize(&program, &attempt, &p.effort)
    p.n_iter += attempt.pivots
    p.is_unfinished = halt == LIMIT
    return halt == MINIMUM and p.n_iter <= p.max_iter


cdef bint _is_better_sparse(const DenseProgram* p) noexcept nogil:
    """Tell whether the program is large, and mostly zeros."""
    cdef Py_ssize_t k, stored = 0
    if <double>p.m * p.n * min(p.m, p.n) < 2e7:
        return False
    for k in range(p.n * p.n):
        stored += p.hessian.entries[k] != 0
    for k in range(p.m * p.n):
        stored += p.region.rows.entries[k] != 0
    return 20 * stored < p.n * (p.n + p.m)


cdef bint _solve(
    DenseProgram* p, const double* scale, bint tries_dual, bint tries_primal
) noexcept nogil:
    cdef DualEnd end = NOT_DEFINITE
    cdef bint is_linear = dot(p.norms, p.norms, p.n) == 0, is_fit = p.design.m > 0
    if tries_dual:
        end = minimize_dual(
            &p.region, p.hessian.entries, p.linear, p.norms, p.x, p.y, &p.n_iter, p.max_iter,
            &p.effort,
        )
        if end == DUAL_SOLVED and _passes(p) and p.found.curvature > NEEDS_REFINING:
            return True
    if end == NOT_DEFINITE and not tries_primal:
        return False
    if end == NOT_DEFINITE and not (is_linear or p.is_convex or _is_semidefinite(p, scale)):
        return False
    if p.effort.interrupted or not _run_primal(p, is_linear):
        return False
    p.n_iter = max(p.n_iter, 1)
    if _passes(p) and p.found.curvature > NEEDS_REFINING:
        return True
    return is_fit and _run_primal(p, is_linear) and _passes(p)


cdef bint _prepare_and_solve(
    DenseProgram* p, Block equal, Block unequal, const double* start
) noexcept nogil:
    cdef Py_ssize_t j, n = p.n, m = p.m
    # The dual method has no use for a start, and its factor shows that the program is convex.
    cdef bint tries_dual = start == p.x and _prefers_dual(p.region.lower, p.region.upper, n, m)
    cdef bint tries_primal = start != p.x or p.design.m > 0 or not prefers_interior(unequal.count, n)
    if n > LARGEST_TESTED and not (p.is_convex or tries_dual):
        return False
    cdef double* memory = <double*>malloc((5 * n + 2 * m + reading_space(m, n)) * sizeof(double))
    cdef double* hessian_copy = NULL
    cdef double* rows_copy = NULL
    if memory == NULL:
        return False
    cdef double* scale = memory
    cdef double* column_scale = memory + n
    cdef double* row_scale = memory + 2 * n
    cdef double* rhs = row_scale + m
    cdef Py_ssize_t* columns = <Py_ssize_t*>(rhs + m)
    p.norms, p.spare = rhs + m + n, rhs + m + 2 * n
    p.region.rhs, p.region.column_scale, p.region.row_scale = rhs, column_scale, row_scale
    p.region.rows.columns = p.hessian.columns = columns
    for j in range(n):
        columns[j] = j
        p.x[j] = min(max(start[j], p.region.lower[j]), p.region.upper[j])
    cdef bint solved = _take_hessian(p, scale, &hessian_copy)
    if solved:
        solved = _take_rows(p, equal, unequal, rhs, &rows_copy) and not _is_better_sparse(p)
    if solved:
        equilibrate(&p.region.rows, p.norms, column_scale, row_scale, p.spare)
        solved = _solve(p, scale, tries_dual, tries_primal)
    free(hessian_copy)
    free(rows_copy)
    free(memory)
    return solved


include "dense_arguments.pxi"
