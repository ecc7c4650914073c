"""Both tests of the KKT check for a dense design and one target, for compiled solvers to call.

The second test is a duality gap. Any vector y whose products with the columns satisfy the KKT
conditions, up to the rounding of those products, bounds the optimum from below. The residual at x
may serve. Otherwise a solver suggests a correction d, and y is the residual at x + d, computed
here from the data. A wrong d only makes the test fail.
"""

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, sqrt
from libc.stdlib cimport free
from libc.string cimport memcpy, memset

from sknnqp._core.kernels.effort cimport allocate
from sknnqp._core.kernels.kkt.bounds cimport product_rounding, read_point
from sknnqp._core.kernels.linalg.panels cimport (
    ABSOLUTE, CORRELATE, MULTIPLY, Sweep, leading, sweep
)
from sknnqp._core.kernels.linalg.products cimport aligned, padded
from sknnqp._core.kernels.simd.double cimport (
    LANES, load_first, magnitude, pack, smaller, splat, sum_lanes
)
from sknnqp._core.kernels.simd.vectors cimport dot

cdef enum:
    # What `Evidence.rounding` rests on.
    NOTHING = 0
    TARGET = 1
    ALL_TERMS = 2


cdef Py_ssize_t evidence_size(Py_ssize_t m, Py_ssize_t n) noexcept nogil:
    return 2 * padded(m) + 5 * padded(n) + 8


cdef Evidence lay_out_evidence(double* memory, Py_ssize_t m, Py_ssize_t n) noexcept nogil:
    cdef Evidence e
    memory, m, n = aligned(memory), padded(m), padded(n)
    e.x, e.gradient, e.correction = memory, memory + n, memory + 2 * n
    e.dual_gradient, e.spare = memory + 3 * n, memory + 4 * n
    e.residual, e.dual = memory + 5 * n, memory + 5 * n + m
    return e


cdef void _pass(
    const LeastSquares* p, const double* x, double* residual, double* gradient, Effort* effort
) noexcept nogil:
    """residual += A x, and gradient = A' residual."""
    cdef Sweep job
    job.jobs, job.columns = MULTIPLY | CORRELATE, leading(p.design.n)
    job.x, job.image, job.products = x, residual, gradient
    memset(gradient, 0, p.design.n * sizeof(double))
    sweep(&p.design, job, effort)


cdef double _penalise(const LeastSquares* p, const double* x, double* gradient) noexcept nogil:
    """Add the penalty's gradient, and return its value."""
    cdef Py_ssize_t j
    cdef double value = 0
    for j in range(p.design.n):
        gradient[j] += p.linear[j] + p.ridge[j] * x[j]
        value += x[j] * (p.linear[j] + p.ridge[j] * x[j] / 2)
    return value


cdef void _read(const LeastSquares* p, Evidence* e) noexcept nogil:
    e.value = e.squares / 2 + _penalise(p, e.x, e.gradient)
    cdef double misfit = sqrt(2 * e.value)
    e.reading = read_point(
        p.design.n, e.x, e.gradient, p.lower, p.upper, p.norms, p.norms, p.target_norm,
        misfit + p.floor * p.target_norm, misfit,
    )
    e.rounding, e.rounding_stage = 0, NOTHING


cdef void _drop_correction(const LeastSquares* p, Evidence* e) noexcept nogil:
    e.is_corrected, e.dual_value, e.distance = False, e.value, 0
    memset(e.correction, 0, p.design.n * sizeof(double))


cdef void _negate(const double* vector, Py_ssize_t count, double* out) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        out[i] = -vector[i]


cdef void examine_origin(const LeastSquares* p, Evidence* e, const double* products) noexcept nogil:
    """Examine x = 0, given A'b from the pass that measured the columns."""
    memset(e.x, 0, p.design.n * sizeof(double))
    _negate(p.target, p.design.m, e.residual)
    _negate(products, p.design.n, e.gradient)
    e.squares = p.target_norm * p.target_norm
    _read(p, e)
    _drop_correction(p, e)


cdef void examine(
    const LeastSquares* p, Evidence* e, const double* x, bint keep_dual, Effort* effort
) noexcept nogil:
    """Examine a new point. A dual point that is kept goes on bounding the optimum."""
    cdef Py_ssize_t j
    for j in range(p.design.n):
        e.correction[j] += e.x[j] - x[j]
        e.x[j] = x[j]
    _negate(p.target, p.design.m, e.residual)
    _pass(p, e.x, e.residual, e.gradient, effort)
    e.squares = dot(e.residual, e.residual, p.design.m)
    _read(p, e)
    if keep_dual and e.is_corrected:
        _measure_distance(p, e)
    else:
        _drop_correction(p, e)


cdef void correct(
    const LeastSquares* p, Evidence* e, const double* step, Effort* effort
) noexcept nogil:
    """Add a step to the correction."""
    cdef Py_ssize_t j, m = p.design.m
    if not e.is_corrected:
        memcpy(e.dual, e.residual, m * sizeof(double))
    e.is_corrected = True
    _pass(p, step, e.dual, e.dual_gradient, effort)
    for j in range(p.design.n):
        e.correction[j] += step[j]
        e.spare[j] = e.x[j] + e.correction[j]
    e.dual_value = dot(e.dual, e.dual, m) / 2 + _penalise(p, e.spare, e.dual_gradient)
    _measure_distance(p, e)


cdef void _measure_distance(const LeastSquares* p, Evidence* e) noexcept nogil:
    cdef Py_ssize_t j, count, i = 0
    cdef pack difference, squares = splat(0)
    while i < p.design.m:
        count = min(LANES, p.design.m - i)
        difference = load_first(e.residual + i, count) - load_first(e.dual + i, count)
        squares += difference * difference
        i += LANES
    e.distance = sum_lanes(squares)
    for j in range(p.design.n):
        e.distance += p.ridge[j] * e.correction[j] * e.correction[j]


cdef double dual_noise(const LeastSquares* p, const Evidence* e) noexcept nogil:
    """The rounding in the dual point's scaled slopes. That of a very long sum is larger."""
    return product_rounding(sqrt(2 * fabs(e.dual_value))) * max(1.0, sqrt(p.design.m) / 100)


cdef double _duality_gap(const LeastSquares* p, const Evidence* e) noexcept nogil:
    cdef const double* gradient = corrected_gradient(e)
    cdef double gap = e.distance / 2, noise = dual_noise(p, e)
    cdef Py_ssize_t j
    for j in range(p.design.n):
        if not fabs(gradient[j]) <= noise * p.norms[j]:
            gap += gradient[j] * (e.x[j] - (p.lower[j] if gradient[j] > 0 else p.upper[j]))
    # No objective is negative, so that y = 0 is a dual point as well.
    return gap if gap < e.value else e.value


cdef double _explained(
    const double* residual, const double* terms, double share, Py_ssize_t m
) noexcept nogil:
    """The length of the part of the residual that lies within each row's own rounding."""
    cdef Py_ssize_t count, i = 0
    cdef pack part, squares = splat(0)
    while i < m:
        count = min(LANES, m - i)
        part = smaller(
            magnitude(load_first(residual + i, count)),
            splat(share) * magnitude(load_first(terms + i, count)),
        )
        squares += part * part
        i += LANES
    return sqrt(sum_lanes(squares))


cdef void _measure_rounding(const LeastSquares* p, Evidence* e, Effort* effort) noexcept nogil:
    """Take one more stage: first the target's entries alone, which costs no pass over A."""
    cdef Py_ssize_t i, m = p.design.m, n = p.design.n
    cdef double share = 2 * DBL_EPSILON
    cdef Sweep job
    e.rounding_stage += 1
    if e.rounding_stage == TARGET:
        e.rounding = 4 * _explained(e.residual, p.target, share, m)
        return
    cdef double* terms = allocate(effort, m)
    if terms == NULL:
        return
    for i in range(m):
        terms[i] = fabs(p.target[i])
    for i in range(n):
        e.spare[i] = fabs(e.x[i])
    job.jobs, job.columns, job.x, job.image = ABSOLUTE | MULTIPLY, leading(n), e.spare, terms
    sweep(&p.design, job, effort)
    e.rounding = max(e.rounding, 4 * _explained(e.residual, terms, share, m))
    free(terms)


cdef double rounding_gap(
    const LeastSquares* p, Evidence* e, double gap, Effort* effort
) noexcept nogil:
    """What is left of a gap beyond the rounding of the residual, row by row."""
    cdef double length = sqrt(2 * gap)
    # The rows' rounding cannot add up to more than the reading's bound on it.
    while e.rounding < length <= 2 * e.reading.noise and e.rounding_stage < ALL_TERMS:
        _measure_rounding(p, e, effort)
    return 0 if length <= e.rounding else gap - e.rounding * e.rounding / 2


cdef bint is_fitted(const LeastSquares* p, Evidence* e, Effort* effort) noexcept nogil:
    """Tell whether the whole objective is rounding."""
    return rounding_gap(p, e, e.value, effort) == 0


cdef double kkt_residual(
    const LeastSquares* p, Evidence* e, double tol, Effort* effort
) noexcept nogil:
    """The larger of the first test's residual and, if that is above `tol`, the relative gap.

    If the reading `cancels`, this proves only that x is as good as any other x of its size.
    """
    if not e.reading.residual <= tol:
        return e.reading.residual
    cdef double gap = _duality_gap(p, e)
    if gap <= tol * e.value:
        return e.reading.residual
    gap = rounding_gap(p, e, gap, effort)
    return e.reading.residual if gap <= tol * e.value else gap / e.value
