"""The dual active-set method of Goldfarb and Idnani, for a definite Hessian and many rows.

It starts at the unconstrained minimum, and adds the most violated constraint while the multipliers
stay nonnegative. With R'R the Hessian and u = R x, the program is one of least distance, in which
a constraint a has the normal inv(R') a. The active normals are kept as T' V, with T triangular and
the rows of V orthonormal. Constraints 0 to n - 1 are the bounds, and the others the rows.
"""

import numpy as np

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, sqrt
from libc.stdlib cimport free, malloc
from libc.string cimport memcpy, memset

from sknnqp._core.kernels.constrained.dense_hessian cimport factor_scaled
from sknnqp._core.kernels.constrained.region cimport PackedRegion, Row, doubles, row_of
from sknnqp._core.kernels.effort cimport effort_of, is_interrupted, raise_if_interrupted
from sknnqp._core.kernels.linalg.cholesky cimport (
    Triangle, delete_column, row, solve_transposed, solve_upper
)
from sknnqp._core.kernels.linalg.products cimport Lines, aligned, combine_lines, dot_lines, padded
from sknnqp._core.kernels.simd.vectors cimport axpy, dot

# A pivot of the scaled Hessian below this would cost the normals too many digits.
cdef double LEAST_PIVOT = 1e-10


cdef struct Dual:
    const Region* region
    Py_ssize_t n, m
    Triangle root  # R, of the Hessian scaled by `unit`
    Triangle active  # T; each of its rows goes on with a row of V, from entry `offset`
    Py_ssize_t offset
    const double* norms
    double* unit  # the inverses of the norms
    double* lengths  # of the scaled rows
    double* x
    double* u
    double* normal
    double* overlaps  # of the normal with the rows of V
    double* shifts  # how fast each active multiplier falls as the new one rises
    double* spare  # n + m numbers
    # For each active constraint:
    Py_ssize_t* names
    double* signs  # -1 for a lower bound, or an equality that was met from below
    double* prices  # the multipliers
    signed char* is_active  # for each of the n + m


cdef inline Lines _basis(const Dual* d) noexcept nogil:
    return Lines(d.active.data + d.offset, d.active.stride, d.active.size, d.n)


cdef inline bint _is_equality(const Dual* d, Py_ssize_t name) noexcept nogil:
    return d.n <= name < d.n + d.region.n_eq


cdef inline double _times(const Dual* d, Py_ssize_t i, const double* vector) noexcept nogil:
    cdef Row line = row_of(&d.region.rows, i)
    cdef Py_ssize_t k
    cdef double total = 0
    if d.region.rows.dense:
        return dot(line.entries, vector, d.n)
    for k in range(line.count):
        total += line.entries[k] * vector[line.columns[k]]
    return total


cdef void _add_constraint(
    const Dual* d, Py_ssize_t name, double factor, double* out
) noexcept nogil:
    """out += factor times the constraint's coefficients."""
    cdef Py_ssize_t k
    cdef Row line
    if name < d.n:
        out[name] += factor
    elif d.region.rows.dense:
        axpy(factor, row_of(&d.region.rows, name - d.n).entries, out, d.n)
    else:
        line = row_of(&d.region.rows, name - d.n)
        for k in range(line.count):
            out[line.columns[k]] += factor * line.entries[k]


cdef double _gap(const Dual* d, Py_ssize_t name, double sign) noexcept nogil:
    if name >= d.n:
        return sign * (_times(d, name - d.n, d.x) - d.region.rhs[name - d.n])
    return d.x[name] - d.region.upper[name] if sign > 0 else d.region.lower[name] - d.x[name]


cdef void _into_metric(const Dual* d, double* vector, Py_ssize_t first) noexcept nogil:
    """Turn a slope, which is zero before its entry `first`, into one in u."""
    cdef Py_ssize_t j
    for j in range(first, d.n):
        vector[j] *= d.unit[j]
    cdef Triangle rest = Triangle(row(d.root, first) + first, d.root.stride, d.n - first)
    solve_transposed(rest, vector + first)


cdef void _out_of_metric(const Dual* d, double* vector) noexcept nogil:
    """Turn a point or a step in u into one in x."""
    cdef Py_ssize_t j
    solve_upper(d.root, vector)
    for j in range(d.n):
        vector[j] *= d.unit[j]


cdef Py_ssize_t _most_violated(Dual* d, double* sign) noexcept nogil:
    """Find x, and return the constraint that is furthest from it, or -1 if none is violated."""
    cdef const Region* region = d.region
    cdef Py_ssize_t i, j, best = -1
    cdef double distance, furthest = 0
    memcpy(d.x, d.u, d.n * sizeof(double))
    _out_of_metric(d, d.x)
    for j in range(d.n):
        furthest = max(furthest, 256 * DBL_EPSILON * fabs(d.x[j]) * d.norms[j])
    for j in range(d.n):
        distance = max(d.x[j] - region.upper[j], region.lower[j] - d.x[j]) * d.norms[j]
        if distance > furthest and not d.is_active[j]:
            best, furthest = j, distance
    if region.rows.dense:
        dot_lines(Lines(region.rows.entries, d.n, d.m, d.n), d.x, d.spare)
    for i in range(region.n_eq, d.m):
        distance = (d.spare[i] if region.rows.dense else _times(d, i, d.x)) - region.rhs[i]
        if distance > furthest * d.lengths[i] and not d.is_active[d.n + i]:
            best, furthest = d.n + i, distance / d.lengths[i]
    sign[0] = -1 if 0 <= best < d.n and d.x[best] < region.lower[best] else 1
    return best


cdef double _orthogonalise(Dual* d, double square) noexcept nogil:
    """Take the rows of V out of `normal`, whose squared length is `square`; return the new one."""
    cdef Py_ssize_t k, _, size = d.active.size
    cdef double before
    if size == 0:
        return square
    memset(d.overlaps, 0, size * sizeof(double))
    for _ in range(2):
        dot_lines(_basis(d), d.normal, d.spare)
        for k in range(size):
            d.overlaps[k] += d.spare[k]
            d.spare[k] = -d.spare[k]
        combine_lines(_basis(d), d.spare, d.normal)
        before, square = square, dot(d.normal, d.normal, d.n)
        if square > 1e-3 * before:
            break
    return square if size < d.n else 0


cdef bint _activate(
    Dual* d, Py_ssize_t name, double sign, double gap, Py_ssize_t* pivots
) noexcept nogil:
    """Close the constraint's gap, and drop those whose multipliers reach zero; tell if it could."""
    cdef Py_ssize_t k, leaving
    cdef double length, square, step, price = 0
    memset(d.normal, 0, d.n * sizeof(double))
    _add_constraint(d, name, sign, d.normal)
    _into_metric(d, d.normal, name if name < d.n else 0)
    length = dot(d.normal, d.normal, d.n)
    square = _orthogonalise(d, length)
    while True:
        pivots[0] += 1
        memcpy(d.shifts, d.overlaps, d.active.size * sizeof(double))
        solve_upper(d.active, d.shifts)
        step, leaving = gap / square if square > 1e-22 * length else INFINITY, -1
        for k in range(d.active.size):
            if _is_equality(d, d.names[k]):
                continue
            if d.shifts[k] > 0 and d.prices[k] < step * d.shifts[k]:
                step, leaving = max(d.prices[k], 0) / d.shifts[k], k
        if not step < INFINITY:
            return False
        axpy(-step, d.normal, d.u, d.n)
        axpy(-step, d.shifts, d.prices, d.active.size)
        price, gap = price + step, gap - step * square
        if leaving < 0:
            _append(d, name, sign, price, sqrt(square))
            return True
        _drop(d, leaving)
        square = dot(d.normal, d.normal, d.n)


cdef void _append(Dual* d, Py_ssize_t name, double sign, double price, double pivot) noexcept nogil:
    cdef Py_ssize_t k, last = d.active.size
    cdef double* entries = row(d.active, last)
    cdef double inverse = 1 / pivot
    for k in range(last):
        row(d.active, k)[last] = d.overlaps[k]
    memset(entries, 0, d.offset * sizeof(double))
    entries[last] = pivot
    for k in range(d.n):
        entries[d.offset + k] = d.normal[k] * inverse
    d.names[last], d.signs[last], d.prices[last], d.is_active[name] = name, sign, price, True
    d.active.size += 1


cdef void _drop(Dual* d, Py_ssize_t position) noexcept nogil:
    """Drop an active constraint, and give `normal` back its part along the row that V loses."""
    cdef Py_ssize_t k, last = d.active.size - 1, overlaps = d.offset + d.n
    d.is_active[d.names[position]] = False
    for k in range(position, last):
        d.names[k], d.signs[k], d.prices[k] = d.names[k + 1], d.signs[k + 1], d.prices[k + 1]
    # In one more column, the overlaps turn with the rows.
    for k in range(last + 1):
        row(d.active, k)[overlaps] = d.overlaps[k]
    delete_column(d.active, position, overlaps + 1)
    for k in range(last + 1):
        d.overlaps[k] = row(d.active, k)[overlaps]
    axpy(d.overlaps[last], row(d.active, last) + d.offset, d.normal, d.n)
    d.active.size = last


cdef void _refine(Dual* d, const double* hessian, const double* linear) noexcept nogil:
    """Take one Newton step on the active constraints' KKT equations, from the data."""
    cdef Py_ssize_t k, size = d.active.size
    cdef double* slope = d.normal
    cdef double* gaps = d.shifts
    memcpy(slope, linear, d.n * sizeof(double))
    combine_lines(Lines(hessian, d.n, d.n, d.n), d.x, slope)
    for k in range(size):
        _add_constraint(d, d.names[k], d.signs[k] * d.prices[k], slope)
        gaps[k] = _gap(d, d.names[k], d.signs[k])
    _into_metric(d, slope, 0)
    solve_transposed(d.active, gaps)
    dot_lines(_basis(d), slope, d.overlaps)
    for k in range(size):
        gaps[k] -= d.overlaps[k]
    combine_lines(_basis(d), gaps, slope)
    _out_of_metric(d, slope)
    axpy(-1, slope, d.x, d.n)
    solve_upper(d.active, gaps)
    axpy(1, gaps, d.prices, size)


cdef bint _run(Dual* d, Py_ssize_t* pivots, Py_ssize_t max_pivots, Effort* effort) noexcept nogil:
    cdef Py_ssize_t i, name
    cdef double sign, gap
    for i in range(d.region.n_eq):
        memcpy(d.x, d.u, d.n * sizeof(double))
        _out_of_metric(d, d.x)
        gap = _gap(d, d.n + i, 1)
        if pivots[0] >= max_pivots or is_interrupted(effort, 3.0 * d.n * d.n):
            return False
        # One that depends on the others is left to the check.
        _activate(d, d.n + i, -1 if gap < 0 else 1, fabs(gap), pivots)
    while True:
        name = _most_violated(d, &sign)
        if name < 0:
            return pivots[0] <= max_pivots
        if pivots[0] >= max_pivots or is_interrupted(effort, (3.0 * d.n + d.m) * d.n):
            return False
        if not _activate(d, name, sign, _gap(d, name, sign), pivots):
            return False


cdef void _measure_rows(Dual* d) noexcept nogil:
    cdef Py_ssize_t i, k
    cdef Row line
    for i in range(d.region.n_eq, d.m):
        line = row_of(&d.region.rows, i)
        if d.region.rows.dense:
            for k in range(d.n):
                d.normal[k] = line.entries[k] * d.unit[k]
        else:
            for k in range(line.count):
                d.normal[k] = line.entries[k] * d.unit[line.columns[k]]
        d.lengths[i] = sqrt(dot(d.normal, d.normal, line.count))


cdef DualEnd minimize_dual(
    const Region* region, const double* hessian, const double* linear, const double* norms,
    double* x, double* multipliers, Py_ssize_t* pivots, Py_ssize_t max_pivots, Effort* effort,
) noexcept nogil:
    cdef Py_ssize_t j, _, n = region.rows.n, m = region.rows.m
    cdef Py_ssize_t offset = padded(n), stride = padded(offset + n + 1)
    cdef Dual d
    for j in range(n):
        if not norms[j] > 0:
            return NOT_DEFINITE
    cdef void* block = malloc((n * (offset + stride + 10) + 3 * m + 16) * sizeof(double))
    if block == NULL:
        return NOT_DEFINITE
    d.region, d.n, d.m, d.offset, d.norms, d.x = region, n, m, offset, norms, x
    d.root = Triangle(aligned(block), offset, n)
    d.active = Triangle(d.root.data + n * offset, stride, 0)
    d.unit = d.active.data + n * stride
    d.u, d.normal, d.overlaps, d.shifts = d.unit + n, d.unit + 2 * n, d.unit + 3 * n, d.unit + 4 * n
    d.signs, d.prices, d.names = d.unit + 5 * n, d.unit + 6 * n, <Py_ssize_t*>(d.unit + 7 * n)
    d.lengths, d.spare = d.unit + 8 * n, d.unit + 8 * n + m
    d.is_active = <signed char*>(d.spare + n + m)
    for j in range(n):
        d.unit[j], d.u[j] = 1 / norms[j], -linear[j]
    if not factor_scaled(hessian, d.unit, 0, LEAST_PIVOT, d.root, effort):
        free(block)
        return NOT_DEFINITE
    memset(d.is_active, 0, n + m)
    _measure_rows(&d)
    _into_metric(&d, d.u, 0)

    cdef bint solved = _run(&d, pivots, max_pivots, effort)
    if solved:
        for _ in range(2):
            _refine(&d, hessian, linear)
    _write_solution(&d, multipliers)
    free(block)
    return DUAL_SOLVED if solved else DUAL_FAILED


cdef void _write_solution(Dual* d, double* multipliers) noexcept nogil:
    cdef const Region* region = d.region
    cdef Py_ssize_t j, k
    cdef double tolerance = 0
    memset(multipliers, 0, d.m * sizeof(double))
    for j in range(d.n):
        tolerance = max(tolerance, 4 * DBL_EPSILON * fabs(d.x[j]) * d.norms[j])
    for j in range(d.n):
        if not (d.x[j] - region.lower[j]) * d.norms[j] > tolerance:
            d.x[j] = region.lower[j] if region.lower[j] > -INFINITY else 0
        if (region.upper[j] - d.x[j]) * d.norms[j] <= tolerance:
            d.x[j] = region.upper[j]
    for k in range(d.active.size):
        j = d.names[k]
        if j < d.n:
            d.x[j] = region.upper[j] if d.signs[k] > 0 else region.lower[j]
        elif _is_equality(d, j) or d.prices[k] > 0:
            multipliers[j - d.n] = d.signs[k] * d.prices[k]


def solve(PackedRegion region not None, hessian, linear, norms, Py_ssize_t max_pivots, int threads):
    """Return x, the multipliers, the pivots and whether it ended; None unless Q is definite."""
    cdef Py_ssize_t pivots = 0, m = region.view.rows.m, n = region.view.rows.n
    x, y = np.zeros(n), np.zeros(m)
    cdef const double* matrix = doubles(hessian, n * n)
    cdef const double* costs = doubles(linear, n)
    cdef const double* lengths = doubles(norms, n)
    cdef double* point = doubles(x, n)
    cdef double* multipliers = doubles(y, m)
    cdef Effort effort = effort_of(threads)
    cdef DualEnd end
    with nogil:
        end = minimize_dual(
            &region.view, matrix, costs, lengths, point, multipliers, &pivots, max_pivots, &effort
        )
    raise_if_interrupted(&effort)
    return None if end == NOT_DEFINITE else (x, y, min(pivots, max_pivots), end == DUAL_SOLVED)
