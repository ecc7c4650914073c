# The long-step rule of phase 1. A variable that reaches the bound it violates need not end the
# step, so many violations are mended for one pivot.

cdef enum:
    FEW_VIOLATIONS = 16
    BISECTIONS = 10

# The share of the slope that the mended violations may take with them.
cdef double SPENT_SLOPE = 0.9


cdef inline bint _is_mending(const Descent* d, Py_ssize_t j) noexcept nogil:
    return d.violated[j] * d.direction[j] < 0


cdef inline double _breakpoint(const Descent* d, Py_ssize_t j) noexcept nogil:
    return _room(d, j) / fabs(d.direction[j])


cdef bint mend_on_the_way(Descent* d) noexcept nogil:
    """Give their own bounds back to the variables that the coming step can carry within them.

    Tell whether there were any.
    """
    cdef Basis* b = &d.basis
    cdef Py_ssize_t j
    cdef double slope = 0, longest = INFINITY
    if d.violations <= FEW_VIOLATIONS:
        return False
    for j in range(b.n + b.m):
        slope += d.violated[j] * b.scale[j] * d.direction[j]
        if _is_mending(d, j):
            longest = min(longest, (d.far_bound[j] - b.x[j]) / d.direction[j])
        elif d.direction[j]:
            longest = min(longest, _breakpoint(d, j))
    cdef double step = _long_step(d, longest, -SPENT_SLOPE * slope)
    for j in range(b.n + b.m):
        if _is_mending(d, j) and _breakpoint(d, j) < step:
            _count_as_mended(d, j)
    spend(b, 4.0 * BISECTIONS * (b.n + b.m))
    return step > 0


cdef double _long_step(const Descent* d, double longest, double spare_slope) noexcept nogil:
    """Return a step below `longest` whose breakpoints raise the slope by at most `spare_slope`."""
    cdef Py_ssize_t j, count, _
    cdef double low = 0, high = longest, trial, rise, total
    for _ in range(BISECTIONS):
        total, count = 0, 0
        for j in range(d.basis.n + d.basis.m):
            if _is_mending(d, j) and low < _breakpoint(d, j) < high:
                total, count = total + _breakpoint(d, j), count + 1
        if count < 2:
            break
        trial, rise = total / count, 0
        for j in range(d.basis.n + d.basis.m):
            if _is_mending(d, j) and _breakpoint(d, j) < trial:
                rise += d.basis.scale[j] * fabs(d.direction[j])
        if rise <= spare_slope:
            low = trial
        else:
            high = trial
    return low
