# Whether x is so far out, along a direction of little curvature, that rounding blurs the objective.


cdef struct Share:
    # Some variables' part of the objective.
    double square  # x'Qx
    double cost  # c'x
    double rounding
    double outward_slope  # of the Lagrangian, as they all grow in proportion


cdef inline void _add_variable(
    const Trial* t, Py_ssize_t j, double terms, Share* share
) noexcept nogil:
    share.square += t.x[j] * (t.objective.gradient[j] - t.objective.linear[j])
    share.cost += t.x[j] * t.objective.linear[j]
    share.rounding += DBL_EPSILON * fabs(t.x[j]) * terms
    share.outward_slope += t.x[j] * t.slopes.net[j] if _is_inside(t, j) else 0


cdef inline bint _is_blurred(Share share) noexcept nogil:
    return share.rounding > 1e-8 * (fabs(share.square) + fabs(share.cost))


cdef inline void _judge_share(Share share, RowReading* reading) noexcept nogil:
    if not _is_blurred(share):
        return
    reading.settled, reading.far = False, True
    # Each slope may pass as rounding while, together, they still pull x further out.
    if share.rounding < fabs(share.cost) < 100 * fabs(share.outward_slope):
        reading.residual = max(reading.residual, 1)


cdef void _judge_distance(const Trial* t, RowReading* reading) noexcept nogil:
    """Judge the variables that dwarf the data and, since scales can mislead, all of Q x."""
    cdef Share huge = Share(0, 0, 0, 0), whole = huge, curved = huge
    cdef Py_ssize_t j
    cdef double terms, size
    for j in range(t.region.rows.n):
        terms, size = t.objective.terms[j], fabs(t.x[j]) * t.region.column_scale[j]
        if terms > 1e3 * t.slopes.data[j] or size > 1e3 * t.part_sizes[j]:
            _add_variable(t, j, terms, &huge)
        _add_variable(t, j, terms - fabs(t.objective.linear[j]), &whole)
        # The cost of one far variable without curvature must not hide the rounding of the others.
        if t.objective.norms[j]:
            _add_variable(t, j, terms - fabs(t.objective.linear[j]), &curved)
    _judge_share(huge, reading)
    # Without costs, an objective of zero is all rounding, however near x is.
    if whole.cost:
        _judge_share(whole, reading)
    if (curved.cost and _is_blurred(curved)) or _costs_dwarf_prices(t, fabs(whole.square)):
        reading.settled, reading.far = False, True


cdef bint _costs_dwarf_prices(const Trial* t, double square) noexcept nogil:
    """Tell whether the costs' rounding blurs the objective, as the limits that bind price it.

    At an optimum the two sums are equal. The prices do not grow as x drifts along a flat ray.
    """
    cdef Py_ssize_t i, j
    cdef double costs = 0, prices = 0
    for i in range(t.region.rows.m):
        prices += fabs(t.y[i] * t.region.rhs[i])
    for j in range(t.region.rows.n):
        costs += fabs(t.x[j] * t.objective.linear[j])
        prices += fabs(t.x[j] * t.slopes.net[j]) if _is_held(t, j) else 0
    return prices > 0 and DBL_EPSILON * costs > 1e-9 * (prices + square)
