# The KKT conditions with linear constraints at one point: the arithmetic of `kkt.rows`.
#
# Each row's gap and each variable's slope is a sum that should cancel, and is judged by its own
# terms. Where that fails, the entries of x and y are first allowed the rounding that they inherit
# from the tight rows that determine them. Last, the gaps are priced by their multipliers.


cdef struct Sums:
    # Sums that should cancel: the rows' gaps, or the Lagrangian's slopes.
    double* net
    double* terms
    double* inherited  # the rounding that comes from x and y themselves
    double* data  # the size that the data gives the sum, or infinity


cdef struct Trial:
    const Region* region
    const Objective* objective
    const double* x
    const double* y
    Sums gaps, slopes
    double* part_sizes  # the scaled size that the data gives each variable's part of the program
    double size  # the same, for the whole program
    double value_rounding  # of the objective, as far as it comes from that of x
    double* spare


cdef inline Sums _sums_at(double* memory, Py_ssize_t count) noexcept nogil:
    return Sums(memory, memory + count, memory + 2 * count, memory + 3 * count)


cdef RowReading read_quadratic(
    const Region* region, const RowMatrix* hessian, const double* linear, const double* norms,
    const double* x, const double* y, double* value, double* spare,
) noexcept nogil:
    """Read the conditions for ``x'Qx / 2 + linear'x``, and write that value."""
    cdef Py_ssize_t j, n = hessian.n
    cdef double* gradient = spare
    cdef double* terms = spare + n
    cdef double* yardstick = spare + 2 * n
    cdef double square = 0, cost = 0, length
    memset(spare, 0, 2 * n * sizeof(double))
    add_rows(hessian, x, gradient, terms)
    for j in range(n):
        square += x[j] * gradient[j]
        cost += x[j] * linear[j]
    value[0], length = square / 2 + cost, sqrt(max(square, 0))
    for j in range(n):
        yardstick[j] = fabs(linear[j]) + min(terms[j], norms[j] * length)
        gradient[j] += linear[j]
        terms[j] += fabs(linear[j])
    cdef Objective objective = Objective(gradient, terms, yardstick, linear, norms, hessian)
    return read_program(region, &objective, x, y, spare + 3 * n)


cdef RowReading read_program(
    const Region* region, const Objective* objective, const double* x, const double* y,
    double* spare,
) noexcept nogil:
    cdef Py_ssize_t i, j, m = region.rows.m, n = region.rows.n
    cdef Trial t = Trial(
        region, objective, x, y, _sums_at(spare, m), _sums_at(spare + 4 * m, n),
        spare + 4 * (m + n), 0, 0, spare + 4 * m + 5 * n,
    )
    cdef RowReading reading
    cdef double total = 0
    multiply_rows(&region.rows, x, t.gaps.net, t.gaps.terms)
    for i in range(m):
        t.gaps.net[i] -= region.rhs[i]
        t.gaps.terms[i] += fabs(region.rhs[i])
        t.gaps.inherited[i] = 0
        total += t.gaps.terms[i]
    memcpy(t.slopes.net, objective.gradient, n * sizeof(double))
    memcpy(t.slopes.terms, objective.terms, n * sizeof(double))
    add_rows(&region.rows, y, t.slopes.net, t.slopes.terms)
    for j in range(n):
        t.slopes.inherited[j] = 0
        total += t.slopes.terms[j] + fabs(t.slopes.net[j]) + fabs(x[j])
        if not region.lower[j] <= x[j] <= region.upper[j]:
            total = INFINITY
    if not isfinite(total):
        return RowReading(INFINITY, INFINITY, False, False)
    _measure_data(&t)
    reading = _judge(&t)
    if reading.residual > 0 and m:
        _inherit(&t)
        reading = _judge(&t)
    if objective.hessian.m:
        _judge_distance(&t, &reading)
    return reading


cdef inline bint _is_inside(const Trial* t, Py_ssize_t j) noexcept nogil:
    return t.region.lower[j] < t.x[j] < t.region.upper[j]


cdef inline bint _is_held(const Trial* t, Py_ssize_t j) noexcept nogil:
    """Tell whether the variable is fixed, or pressed against its bound by a clear slope."""
    cdef double slope = t.slopes.net[j], clear = 1e-9 * t.slopes.terms[j]
    return (t.x[j] == t.region.lower[j] or slope < -clear) and (
        t.x[j] == t.region.upper[j] or slope > clear
    )


cdef inline bint _is_tight(const Trial* t, Py_ssize_t i) noexcept nogil:
    return i < t.region.n_eq or t.y[i] != 0 or t.gaps.net[i] >= -1e-9 * t.gaps.terms[i]


cdef inline double _unexplained(
    const Sums* sums, Py_ssize_t k, double violation, double yardstick, double data
) noexcept nogil:
    """Return the share of a sum's violation that rounding does not explain.

    Terms far larger than the `data` earn no more allowance, and those that absorb it prove nothing.
    """
    cdef double terms = sums.terms[k], noise = 32 * DBL_EPSILON * terms
    if violation < -noise:
        return 0
    if terms > 1e11 * data:
        return 1
    noise = min(noise + sums.inherited[k], 1e-5 * data)
    yardstick = min(yardstick + 1e-4 * terms, 100 * data)
    return (violation - noise) / max(yardstick, violation) if violation > noise else 0


cdef bint _is_rounded_zero(const Region* region, Py_ssize_t i, double size) noexcept nogil:
    """Tell whether the row's limit is what a subtraction leaves of a zero, as in much real data.

    It must be rounding beside the scaled `size` of x. So that a huge variable elsewhere excuses
    nothing, it must also be tiny in the caller's units, and beside the row's own entries.
    """
    cdef double limit = fabs(region.rhs[i]), peak = 0
    cdef Py_ssize_t k
    if not (0 < limit <= 1e-12 and limit <= 1024 * DBL_EPSILON * size * region.row_scale[i]):
        return False
    cdef Row row = row_of(&region.rows, i)
    for k in range(row.count):
        peak = max(peak, fabs(row.entries[k]))
    return limit <= 1e-12 * peak and size < INFINITY


cdef double _priced_gaps(const Trial* t) noexcept nogil:
    """Return the share of the objective that closing the rows' gaps would change: the duality gap.

    Nearly parallel rows have huge multipliers, so a gap that passes its own test can matter.
    """
    cdef Py_ssize_t i, j
    cdef double price = 0, noise = t.value_rounding, worth = 0, size = 0
    for i in range(t.region.rows.m):
        if t.y[i] and not _is_forgiven(t, i):
            price += t.y[i] * t.gaps.net[i]
            noise += 32 * DBL_EPSILON * fabs(t.y[i]) * t.gaps.terms[i]
            if fabs(t.gaps.net[i]) > 32 * DBL_EPSILON * t.gaps.terms[i]:
                size = max(size, t.gaps.data[i] / t.region.row_scale[i])
    if fabs(price) <= noise:
        return 0
    # A variable that dwarfs the data of the rows with gaps does not make their price look small.
    for j in range(t.region.rows.n):
        worth += min(fabs(t.x[j]), 1e3 * size / t.region.column_scale[j]) * t.objective.yardstick[j]
    return excess(fabs(price), noise, worth)


cdef inline bint _is_forgiven(const Trial* t, Py_ssize_t i) noexcept nogil:
    return fabs(t.gaps.net[i]) <= 2 * fabs(t.region.rhs[i]) and _is_rounded_zero(
        t.region, i, t.size
    )


cdef RowReading _judge(const Trial* t) noexcept nogil:
    cdef const Region* region = t.region
    cdef Py_ssize_t i, j
    cdef double primal = 0, slackness = _priced_gaps(t), dual = 0, gap, slope, data, limit
    cdef bint has_doubt = False
    for i in range(region.rows.m):
        gap, limit = t.gaps.net[i], fabs(region.rhs[i])
        data = max(t.gaps.data[i], limit)
        if t.gaps.terms[i] > 1e6 * data and not _absorbs(t, i):
            data = INFINITY
        if _is_forgiven(t, i):
            gap = 0
        if i < region.n_eq:
            gap = fabs(gap)
        elif t.y[i] > 0:
            slackness = max(slackness, _unexplained(&t.gaps, i, -gap, limit, data))
        elif t.y[i] < 0:
            slackness = INFINITY
        primal = max(primal, _unexplained(&t.gaps, i, gap, limit, data))
    for j in range(region.rows.n):
        slope = max(
            t.slopes.net[j] if t.x[j] > region.lower[j] else -INFINITY,
            -t.slopes.net[j] if t.x[j] < region.upper[j] else -INFINITY,
        )
        data = t.slopes.data[j] if t.objective.terms[j] else INFINITY
        if not t.objective.hessian.m:
            # A residual that no x can lessen is data too.
            data = max(data, t.objective.yardstick[j])
        dual = max(dual, _unexplained(&t.slopes, j, slope, t.objective.yardstick[j], data))
        # Inherited rounding is only a bound, so a slope that it alone excuses may be real.
        # So may one that the huge multipliers of redundant rows hide, even if it rounds to zero.
        if t.objective.linear[j]:
            has_doubt |= DBL_EPSILON * t.slopes.terms[j] > 1e-4 * t.objective.terms[j]
            slope -= 32 * DBL_EPSILON * min(t.slopes.terms[j], 1e6 * t.objective.terms[j])
            has_doubt |= slope > 1e-11 * t.objective.yardstick[j]
    # Such a slope, against a curvature of one rounding error, gains under 1e-8 of the objective.
    return RowReading(max(primal, slackness, dual), primal, dual <= 1e-12 and not has_doubt, False)
