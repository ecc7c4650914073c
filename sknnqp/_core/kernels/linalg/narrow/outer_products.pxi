# A weighted sum of the outer products of some rows of a factor.

cdef inline void add_outer_panel(
    int n_rows, const int32_t* columns, const real* values, Py_ssize_t count, const real* factor,
    Py_ssize_t width, Py_ssize_t top, Py_ssize_t left, real* gram,
) noexcept nogil:
    """Add to one pack of some rows of `gram`, whose number must be a constant."""
    cdef pack sums[10]
    cdef pack weighted
    cdef const real* entries
    cdef Py_ssize_t t
    cdef int a
    for a in range(n_rows):
        sums[a] = load(gram + (top + a) * width + left)
    factor += top  # with constant offsets from here, the addresses take only one register
    for t in range(count):
        entries = factor + columns[t] * width
        weighted = splat(values[t]) * load(entries + (left - top))
        for a in range(n_rows):
            sums[a] += splat(entries[a]) * weighted
    for a in range(n_rows):
        store(gram + (top + a) * width + left, sums[a])


cdef void add_outer_products(
    const int32_t* columns, const real* values, Py_ssize_t count, const real* factor, Py_ssize_t k,
    real* gram,
) noexcept nogil:
    """Add value * f f' to the lower triangle of `gram`, for each row f of factor[columns].

    The rows of both are padded to whole packs. They go in pairs, so `gram` needs k + 1 of them.
    """
    cdef Py_ssize_t width = whole_packs(k), left = 0, top, rows
    while left < k:
        top = left
        while top < k:
            rows = min(10, (k - top + 1) // 2 * 2)
            if rows == 10:
                add_outer_panel(10, columns, values, count, factor, width, top, left, gram)
            elif rows == 8:
                add_outer_panel(8, columns, values, count, factor, width, top, left, gram)
            elif rows == 6:
                add_outer_panel(6, columns, values, count, factor, width, top, left, gram)
            elif rows == 4:
                add_outer_panel(4, columns, values, count, factor, width, top, left, gram)
            else:
                add_outer_panel(2, columns, values, count, factor, width, top, left, gram)
            top += rows
        left += LANES
