# How large the data makes x and the slopes. Terms far beyond that earn no allowance for rounding.


cdef struct Extent:
    # For a variable or a row, and then for a part of the program; all scaled.
    double size  # of x, as far as a limit that binds or a variable's own cost explains it
    double cost
    double norm
    double price  # the limits times their multipliers, as far as these products do not cancel


cdef void _measure_data(Trial* t) noexcept nogil:
    """Write each sum's `data`. Parts of the program that are not tied have their own."""
    cdef const Region* region = t.region
    cdef Py_ssize_t k, n = region.rows.n, m = region.rows.m
    cdef Extent* extents = <Extent*>t.spare
    cdef Py_ssize_t* parts = <Py_ssize_t*>(t.spare + 4 * (n + m))
    cdef Extent whole = Extent(0, 0, 0, 0), own
    cdef double least_size = INFINITY, least_cost = INFINITY, vouched
    for k in range(n + m):
        own = _variable_extent(t, k) if k < n else _row_extent(t, k - n)
        extents[k], whole = own, _joined(whole, own)
        least_size = min(least_size, own.size if own.size else INFINITY)
        least_cost = min(least_cost, own.cost if own.cost else INFINITY)
    whole = _completed(whole)
    t.size = whole.size
    # Without the Hessian's entries, every variable may be tied to every other.
    cdef bint is_uneven = t.objective.hessian.m and (
        whole.size > 1e6 * least_size or whole.cost > 1e6 * least_cost
    )
    if is_uneven:
        _find_parts(t, parts)
        for k in range(n + m):
            if parts[k] != k:
                extents[parts[k]] = _joined(extents[parts[k]], extents[k])
    for k in range(n + m):
        own = _completed(extents[parts[k]]) if is_uneven else whole
        if k < n:
            # The price bounds the objective from below, so it vouches for multipliers of its size.
            vouched = own.price / least_size * region.column_scale[k]
            vouched = min(vouched, t.slopes.terms[k] - t.objective.terms[k])
            t.slopes.data[k] = max(own.cost * region.column_scale[k], vouched)
            t.part_sizes[k] = own.size
        else:
            t.gaps.data[k - n] = own.size * region.row_scale[k - n]


cdef inline Extent _joined(Extent a, Extent b) noexcept nogil:
    return Extent(max(a.size, b.size), max(a.cost, b.cost), max(a.norm, b.norm), a.price + b.price)


cdef inline Extent _completed(Extent e) noexcept nogil:
    """Let the costs move x, and x cause slopes. Where there is no data, nothing is too large."""
    cdef double size = max(e.size, e.cost / e.norm / e.norm) if e.norm else e.size
    cdef double cost = max(e.cost, e.norm * size * e.norm)
    return Extent(size if size > 0 else INFINITY, cost if cost > 0 else INFINITY, e.norm, e.price)


cdef inline Extent _variable_extent(const Trial* t, Py_ssize_t j) noexcept nogil:
    cdef double scale = t.region.column_scale[j], inverse = 1 / scale
    cdef double cost = fabs(t.objective.linear[j]), norm = t.objective.norms[j]
    cdef double size = max(0, t.region.lower[j], -t.region.upper[j])
    cdef double price = 0
    if _is_held(t, j):
        size, price = fabs(t.x[j]), _clear_product(t.x[j], t.slopes.net[j], t.slopes.terms[j])
    elif 0 < norm * norm * fabs(t.x[j]) <= 2 * cost:
        size = fabs(t.x[j])
    return Extent(size * scale, cost * inverse, norm * inverse, price)


cdef inline Extent _row_extent(const Trial* t, Py_ssize_t i) noexcept nogil:
    cdef double price = _clear_product(-t.y[i], t.region.rhs[i], t.gaps.terms[i])
    return Extent(_size_forced_by(t, i), 0, 0, price)


cdef inline double _clear_product(double factor, double total, double terms) noexcept nogil:
    """Return a lower bound on the product with a sum that is only known beside its terms."""
    return factor * total - 1e-9 * fabs(factor) * terms


cdef double _size_forced_by(const Trial* t, Py_ssize_t i) noexcept nogil:
    """Return a binding limit or, if nothing cancels, a larger variable that reaches it."""
    cdef Row row = row_of(&t.region.rows, i)
    cdef Py_ssize_t j, k
    cdef double limit = fabs(t.region.rhs[i]), size = limit / t.region.row_scale[i]
    if i >= t.region.n_eq and t.y[i] == 0 and t.region.rhs[i] >= 0:
        return 0
    if t.gaps.terms[i] >= 4 * limit:
        return size
    for k in range(row.count):
        j = row.columns[k]
        if 10 * fabs(row.entries[k] * t.x[j]) > limit:
            size = max(size, fabs(t.x[j]) * t.region.column_scale[j])
    return size


cdef void _find_parts(const Trial* t, Py_ssize_t* parts) noexcept nogil:
    """Label the variables, and then the rows, that the Hessian and the tight rows tie together."""
    cdef Py_ssize_t i, k, root, other, n = t.region.rows.n, m = t.region.rows.m
    cdef Py_ssize_t apart = n
    cdef Row row
    for k in range(n + m):
        parts[k] = k
    for i in range(n + m):
        # One full row of the Hessian has tied all the variables.
        if i < n and apart == 1:
            continue
        if i >= n and not _is_tight(t, i - n):
            continue
        row = row_of(t.objective.hessian, i) if i < n else row_of(&t.region.rows, i - n)
        root = _root(parts, i)
        for k in range(row.count):
            if row.entries[k]:
                other = _root(parts, row.columns[k])
                parts[other] = root
                apart -= other != root
    for k in range(n + m):
        parts[k] = _root(parts, k)


cdef bint _absorbs(const Trial* t, Py_ssize_t i) noexcept nogil:
    """Tell whether the row has a term that is lost beside its others."""
    cdef Row row = row_of(&t.region.rows, i)
    cdef Py_ssize_t k
    cdef double small = 1e-6 * t.gaps.terms[i]
    for k in range(row.count):
        if 0 < fabs(row.entries[k] * t.x[row.columns[k]]) < small:
            return True
    return 0 < fabs(t.region.rhs[i]) < small
