"""Dense least squares with bounds, from the arrays to a checked answer in one call.

The active-set method runs on the Gram matrix of a working set, or on its QR factorisation once
the Gram matrix has lost too many digits. Every gradient, and the verdict, comes from the check.
"""

cimport numpy as cnp
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, sqrt
from libc.stdlib cimport free
from libc.string cimport memcpy, memset

from sknnqp._core.kernels.bounded.pivots cimport (
    FLAT, ActiveSet, lay_out, minimize, minimize_again, pose_step, take_step, workspace
)
from sknnqp._core.kernels.effort cimport Effort, allocate, effort_of, raise_if_interrupted
from sknnqp._core.kernels.kkt.least_squares cimport (
    Evidence, LeastSquares, correct, corrected_gradient, corrected_residual, dual_noise,
    evidence_size, examine, examine_origin, is_fitted, kkt_residual, lay_out_evidence, rounding_gap,
)
from sknnqp._core.kernels.kkt.quadratic cimport Finding, Quadratic, examine_quadratic
from sknnqp._core.kernels.linalg.cholesky cimport (
    Triangle, cholesky, copy_block, least_eigenvalue, row
)
from sknnqp._core.kernels.linalg.panels cimport (
    CORRELATE, GRAM, GRAM_TILE, SQUARE, Columns, Design, Sweep, add_gram, copy_panel, design_of,
    is_zero_column, leading, listed, packed, packed_size, sweep, triangularise,
)
from sknnqp._core.kernels.linalg.products cimport aligned, mirror, padded
from sknnqp._core.kernels.linalg.strided cimport View
from sknnqp._core.kernels.simd.layout cimport share
from sknnqp._core.kernels.simd.vectors cimport dot

cnp.import_array()

# Sizes between these can be squared, multiplied and summed safely.
cdef double SMALLEST = 1e-60, LARGEST = 1e60
# The tail of a smooth kernel makes columns far shorter than that, and they can still be squared.
cdef double SHORTEST_COLUMN = 1e-110
# A step that gains a smaller share of the objective is added to the correction, and not to x.
cdef double GAIN_TO_COMMIT = 1e-12


cdef struct Solve:
    const LeastSquares* problem
    Design original  # before any packing
    Evidence* evidence
    Effort* effort
    double tol
    Py_ssize_t max_iter, n_iter
    Py_ssize_t largest  # working set
    bint outgrown
    bint has_ridge
    double damping  # this share of each column's length is added to the root of its ridge
    double* ridge
    bint like_scipy  # slopes are ranked in the caller's units
    bint is_classic  # Lawson and Hanson's method as it stands: QR, over all variables
    double max_dependent  # the share of dependent columns that block exchanges put up with
    double* inverse_norms
    double* below  # the scaled distances from the corrected x to its bounds; this one is negative
    double* above
    double* step
    double* next


include "direct_working_set.pxi"
include "direct_rounds.pxi"
include "direct_box.pxi"


cdef struct Answer:
    bint is_in_range, cancels
    double value, misfit, noise, residual


cdef inline bint _gram_is_cheap(Py_ssize_t m, Py_ssize_t n) noexcept nogil:
    """Tell whether the whole Gram matrix costs less than the rounds of a working set."""
    return n <= 48 or (n <= 256 and n <= 2 * m) or (n <= GRAM_TILE and m > 30 * n)


cdef Answer _solve(
    Solve v, LeastSquares p, const double* start, double* x, Py_ssize_t* n_iter
) noexcept nogil:
    cdef Py_ssize_t m = p.design.m, n = p.design.n, stride = padded(n)
    cdef Py_ssize_t packing = packed_size(&p.design), vectors = 11 * stride + 8
    cdef Answer answer = Answer(False, False, 0, 0, 0, INFINITY)
    cdef double* memory = allocate(v.effort, vectors + evidence_size(m, n) + packing)
    if memory == NULL:
        return answer
    cdef double* norms = aligned(memory)
    cdef double* zeros = norms + stride
    cdef Evidence evidence = lay_out_evidence(memory + vectors, m, n)
    cdef WorkingSet w
    memset(&w, 0, sizeof(w))
    memset(zeros, 0, n * sizeof(double))
    v.inverse_norms, v.below, v.above = norms + 2 * stride, norms + 3 * stride, norms + 4 * stride
    v.step, v.next = norms + 5 * stride, norms + 6 * stride
    w.index, w.chosen = <Py_ssize_t*>(norms + 7 * stride), <Py_ssize_t*>(norms + 8 * stride)
    w.marks = <unsigned char*>(norms + 9 * stride)
    v.problem, v.evidence, v.original = &p, &evidence, p.design
    v.ridge, v.has_ridge = norms + 10 * stride, p.ridge != NULL or v.damping > 0
    p.norms, p.target_norm = norms, sqrt(dot(p.target, p.target, m))
    if p.linear == NULL:
        p.linear = zeros
    if p.ridge == NULL:
        p.ridge = zeros
    memcpy(v.ridge, p.ridge, n * sizeof(double))
    p.ridge = v.ridge
    if start == NULL:
        start = zeros

    # Of many optima, a small problem gets the vertex that Lawson and Hanson's method finds.
    cdef bint is_small = <double>m * n * min(m, n) <= 1e6
    w.orthogonal = v.is_classic = is_small and m < n and not v.has_ridge
    v.max_dependent = 0 if is_small and v.like_scipy else 1 / 16.0
    cdef bint with_gram = p.target_norm > 0 and not v.is_classic and _gram_is_cheap(m, n)
    if packing and p.target_norm > 0:
        p.design = packed(&p.design, memory + vectors + evidence_size(m, n))
    answer.is_in_range = (
        _is_in_range(&p)
        and _survey(&v, &w, norms, with_gram)
        and _begin(&v, start)
    )
    if answer.is_in_range:
        answer.residual = _take_rounds(&v, &w)
        answer.value, answer.misfit, n_iter[0] = evidence.value, sqrt(evidence.squares), v.n_iter
        answer.cancels, answer.noise = evidence.reading.cancels, evidence.reading.noise
        memcpy(x, evidence.x, n * sizeof(double))
        if w.has_factor and w.method.factor.size == m and is_fitted(&p, &evidence, v.effort):
            # As many independent columns as rows fit exactly, and SciPy says so.
            answer.misfit = 0
    free(w.gram_memory)
    free(w.method_memory)
    free(memory)
    return answer


cdef bint _is_in_range(const LeastSquares* p) noexcept nogil:
    cdef Py_ssize_t i, nonzero = 0
    if p.target_norm != 0:
        return p.target_norm < LARGEST
    # The squares of tiny entries vanish too.
    for i in range(p.design.m):
        nonzero += p.target[i] != 0
    return nonzero == 0


cdef const double* _vector(object array, Py_ssize_t length) except? NULL:
    """The entries of an optional vector."""
    if array is None:
        return NULL
    if not (
        cnp.PyArray_Check(array) and cnp.PyArray_TYPE(array) == cnp.NPY_DOUBLE
        and cnp.PyArray_ISCARRAY_RO(array) and cnp.PyArray_NDIM(array) == 1
        and cnp.PyArray_DIM(array, 0) == length
    ):
        raise ValueError(f"The kernel takes contiguous float64 vectors, here of length {length}.")
    return <const double*>cnp.PyArray_DATA(array)


cdef bint _is_design(object A):
    return (
        cnp.PyArray_CheckExact(A) and cnp.PyArray_NDIM(A) == 2 and cnp.PyArray_SIZE(A) > 0
        and cnp.PyArray_TYPE(A) in (cnp.NPY_DOUBLE, cnp.NPY_FLOAT) and cnp.PyArray_ISBEHAVED_RO(A)
    )


def takes(A, b):
    """Tell whether these are a design and one target that need no conversion."""
    return (
        _is_design(A) and cnp.PyArray_CheckExact(b) and cnp.PyArray_TYPE(b) == cnp.NPY_DOUBLE
        and cnp.PyArray_ISCARRAY_RO(b) and cnp.PyArray_NDIM(b) == 1
        and cnp.PyArray_DIM(b, 0) == cnp.PyArray_DIM(A, 0)
    )


def solve(A, b, tuple terms, start, double damping, tuple settings):
    """Return x, the objective, |A x - b|, the iterations, the KKT residual, whether x is huge,
    and a bound on the rounding of |A x - b|.

    `terms` holds the bounds, the linear term, the ridge, the rows' scales and the centre. Each may
    be None, the bounds for ``x >= 0``. `settings` holds the check's floor, the tolerance, the most
    iterations, the largest working set, whether to rank slopes as SciPy does, and the threads.
    The result is None if the data is not finite, or so large or small that it must be rescaled.
    """
    lower, upper, linear, ridge, scale, centre = terms
    floor, tol, max_iter, largest, like_scipy, threads = settings
    if not takes(A, b):
        raise ValueError("The kernel takes a float32 or float64 matrix and a float64 vector.")
    cdef Py_ssize_t j, n_iter = 0, m = cnp.PyArray_DIM(A, 0)
    cdef cnp.npy_intp n = cnp.PyArray_DIM(A, 1)
    if lower is None:
        lower, upper = cnp.PyArray_ZEROS(1, &n, cnp.NPY_DOUBLE, 0), _empty(n)
        for j in range(n):
            (<double*>cnp.PyArray_DATA(upper))[j] = INFINITY
    cdef View view = View(
        <const char*>cnp.PyArray_DATA(A), cnp.PyArray_STRIDE(A, 0), cnp.PyArray_STRIDE(A, 1),
        cnp.PyArray_TYPE(A) == cnp.NPY_FLOAT, _vector(scale, m), _vector(centre, n),
    )
    cdef LeastSquares p
    p.design, p.target, p.floor = design_of(view, m, n), _vector(b, m), floor
    p.lower, p.upper = _vector(lower, n), _vector(upper, n)
    p.linear, p.ridge = _vector(linear, n), _vector(ridge, n)
    cdef Effort effort = effort_of(threads)
    cdef Solve v
    v.effort, v.tol, v.max_iter, v.n_iter = &effort, tol, min(max_iter, 2**62), 0
    v.largest, v.outgrown, v.like_scipy, v.damping = largest, False, like_scipy, damping
    x = _empty(n)
    cdef double* entries = <double*>cnp.PyArray_DATA(x)
    cdef const double* first = _vector(start, n)
    cdef Answer answer
    with nogil:
        answer = _solve(v, p, first, entries, &n_iter)
    raise_if_interrupted(&effort)
    if not answer.is_in_range:
        return None
    return x, answer.value, answer.misfit, n_iter, answer.residual, answer.cancels, answer.noise


cdef inline object _empty(cnp.npy_intp n):
    return cnp.PyArray_EMPTY(1, &n, cnp.NPY_DOUBLE, 0)
