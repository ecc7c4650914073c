# The rounding that the entries of x and y inherit from the tight rows that determine them.


cdef inline Py_ssize_t _root(Py_ssize_t* parents, Py_ssize_t k) noexcept nogil:
    while parents[k] != k:
        parents[k] = parents[parents[k]]
        k = parents[k]
    return k


cdef void _find_blocks(const Trial* t, Py_ssize_t* blocks) noexcept nogil:
    """Label the variables, and then the rows, that tight rows link into one linear system."""
    cdef Py_ssize_t i, k, n = t.region.rows.n, m = t.region.rows.m
    cdef Row row
    for k in range(n + m):
        blocks[k] = k
    for i in range(m):
        if not _is_tight(t, i):
            continue
        row = row_of(&t.region.rows, i)
        for k in range(row.count):
            if row.entries[k] and not _is_held(t, row.columns[k]):
                blocks[_root(blocks, row.columns[k])] = n + i
    for k in range(n + m):
        blocks[k] = _root(blocks, k)


cdef void _inherit(Trial* t) noexcept nogil:
    """Add to each sum the rounding of the entries of x and y in it."""
    cdef Py_ssize_t j, m = t.region.rows.m, n = t.region.rows.n
    cdef double* x_rounding = t.spare
    cdef double* y_rounding = t.spare + n
    cdef double* sizes = t.spare + n + m
    cdef Py_ssize_t* blocks = <Py_ssize_t*>(t.spare + 2 * (n + m))
    cdef double* unused = t.spare + 3 * (n + m)
    cdef double mass = 0, margin
    _find_blocks(t, blocks)
    _round_variables(t, blocks, sizes, x_rounding)
    for j in range(n):
        # A variable that is little but rounding, as at a set point, gets a wide margin.
        margin = 1 if fabs(t.x[j]) > 1e3 * x_rounding[j] else 100
        t.value_rounding += margin * x_rounding[j] * t.objective.terms[j]
    multiply_rows(&t.region.rows, x_rounding, unused, t.gaps.inherited)
    memset(unused, 0, n * sizeof(double))
    add_rows(t.objective.hessian, x_rounding, unused, t.slopes.inherited)
    if not t.objective.hessian.m:
        for j in range(n):
            mass += t.objective.norms[j] * x_rounding[j]
        for j in range(n):
            t.slopes.inherited[j] = t.objective.norms[j] * mass
    _round_multipliers(t, blocks, sizes, y_rounding)
    add_rows(&t.region.rows, y_rounding, unused, t.slopes.inherited)
    _limit_by_curvature(t, x_rounding)


cdef void _limit_by_curvature(Trial* t, const double* x_rounding) noexcept nogil:
    """Excuse no slope that, against its own curvature, is worth 1e-10 of the objective.

    The blocks' sizes rest on the scales, which along a chain of rows can be far off. This does not.
    """
    cdef const Objective* objective = t.objective
    cdef Py_ssize_t j
    cdef double squares = 0, costs = 0, limit
    for j in range(t.region.rows.n):
        costs += fabs(objective.linear[j] * t.x[j])
        if fabs(t.x[j]) > 1e3 * x_rounding[j]:
            squares += (objective.norms[j] * t.x[j]) ** 2
    # At a set point, all of the objective is rounding.
    if squares == 0:
        return
    limit = 1e-5 * sqrt(squares + costs)
    for j in range(t.region.rows.n):
        if objective.norms[j]:
            t.slopes.inherited[j] = min(t.slopes.inherited[j], limit * objective.norms[j])


cdef void _round_variables(
    const Trial* t, const Py_ssize_t* blocks, double* sizes, double* rounding
) noexcept nogil:
    """A variable off its bounds is known to the rounding of its block's largest row.

    But a row with data of its own knows its variables better than a huge neighbour does.
    """
    cdef const Region* region = t.region
    cdef Py_ssize_t i, j, k, n = region.rows.n, m = region.rows.m
    cdef Row row
    cdef bint has_data
    cdef double size
    memset(sizes, 0, (n + m) * sizeof(double))
    for j in range(n):
        rounding[j] = INFINITY if _is_inside(t, j) else 0
    for i in range(m):
        if not _is_tight(t, i):
            continue
        row, has_data = row_of(&region.rows, i), region.rhs[i] != 0
        sizes[blocks[n + i]] = max(sizes[blocks[n + i]], t.gaps.terms[i] / region.row_scale[i])
        for k in range(row.count):
            j = row.columns[k]
            has_data |= row.entries[k] * t.x[j] != 0 and not _is_inside(t, j)
        if not has_data:
            continue
        for k in range(row.count):
            j = row.columns[k]
            if rounding[j] * fabs(row.entries[k]) > 1e-9 * t.gaps.terms[i]:
                rounding[j] = 1e-9 * t.gaps.terms[i] / fabs(row.entries[k])
    for j in range(n):
        # At the tip of a cone the rows have no size, and the objective's pull gives the only one.
        if rounding[j] == INFINITY and t.objective.norms[j] > 0:
            size = t.objective.terms[j] / t.objective.norms[j] ** 2 * region.column_scale[j]
            sizes[blocks[j]] = max(sizes[blocks[j]], min(size, t.size))
    for j in range(n):
        size = sizes[blocks[j]] / region.column_scale[j]
        rounding[j] = min(rounding[j], 256 * DBL_EPSILON * size)


cdef void _round_multipliers(
    const Trial* t, const Py_ssize_t* blocks, double* sizes, double* rounding
) noexcept nogil:
    """Likewise a multiplier is known to the rounding of its block's largest slope."""
    cdef const Region* region = t.region
    cdef Py_ssize_t i, j, k, n = region.rows.n, m = region.rows.m
    cdef Row row
    cdef double noise, limit
    memset(sizes, 0, (n + m) * sizeof(double))
    for j in range(n):
        noise = 256 * DBL_EPSILON * t.slopes.terms[j] + t.slopes.inherited[j]
        sizes[blocks[j]] = max(sizes[blocks[j]], noise / region.column_scale[j])
    for i in range(m):
        rounding[i] = 0
        if not t.y[i]:
            continue
        row, rounding[i] = row_of(&region.rows, i), sizes[blocks[n + i]] / region.row_scale[i]
        for k in range(row.count):
            j = row.columns[k]
            if t.objective.linear[j] and _is_inside(t, j):
                limit = 1e-9 * t.slopes.terms[j] + t.slopes.inherited[j]
                if rounding[i] * fabs(row.entries[k]) > limit:
                    rounding[i] = limit / fabs(row.entries[k])
