# Targets in lanes, and what the design makes of them.

cdef struct Data:  # of |A x - b|^2 / 2 + linear'x + sum(ridge x^2) / 2
    Py_ssize_t m, n
    Py_ssize_t step, row_step  # from a target to the next, and from a row to the next; one is 1
    const double* targets
    const double* design
    const double* negated  # minus the design's transpose
    const double* linear
    const double* ridge


cdef void load_columns(
    const Data* data, Py_ssize_t first, Py_ssize_t count, pack* tiles
) noexcept nogil:
    """Put targets that lie side by side in memory into tiles of m packs."""
    cdef Py_ssize_t i, tile, lanes, ahead
    cdef const double* row
    for i in range(data.m):
        row = data.targets + i * data.row_step + first
        # The processor cannot follow this many rows by itself.
        ahead = min(<Py_ssize_t>4, data.m - 1 - i) * data.row_step
        for tile in range(pieces(count, LANES)):
            lanes = min(<Py_ssize_t>LANES, count - tile * LANES)
            prefetch(row + ahead + tile * LANES)
            tiles[tile * data.m + i] = load_first(row + tile * LANES, lanes)


cdef void load_rows(const Data* data, Py_ssize_t first, Py_ssize_t end, pack* tile) noexcept nogil:
    """Put contiguous targets into a tile, a cache line at a time, while the next ones arrive."""
    cdef Py_ssize_t top, lane, count = min(<Py_ssize_t>LANES, end - first)
    cdef Py_ssize_t following = min(<Py_ssize_t>LANES, end - first - count)
    cdef const double* entries
    for top in range(0, data.m, 8):
        entries = data.targets + first * data.step + top
        for lane in range(following):
            prefetch(entries + (LANES + lane) * data.step)
        if top + 8 <= data.m:
            rows_to_lanes(entries, data.step, count, 8, tile + top)
        else:
            rows_to_lanes(entries, data.step, count, data.m - top, tile + top)


cdef pack correlate(const Data* data, const pack* residual, pack* gradient) noexcept nogil:
    """Write linear - A'residual, and return half the residual's square."""
    cdef Py_ssize_t j
    for j in range(data.n):
        gradient[j] = splat(0)
    add_product(data.design, data.n, data.m, residual, gradient)
    for j in range(data.n):
        gradient[j] = splat(data.linear[j]) - gradient[j]
    return splat(0.5) * dot_lanes(residual, residual, data.m)


cdef pack evaluate(const Data* data, const pack* x, pack* targets, pack* gradient) noexcept nogil:
    """Write the gradient at x and return the objective. The targets become the residuals."""
    cdef Py_ssize_t j
    add_product(data.negated, data.m, data.n, x, targets)
    cdef pack value = correlate(data, targets, gradient)
    for j in range(data.n):
        value += x[j] * (splat(data.linear[j]) + splat(data.ridge[j] / 2) * x[j])
        gradient[j] += splat(data.ridge[j]) * x[j]
    return value
