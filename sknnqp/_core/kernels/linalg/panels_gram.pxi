# The products of a design's columns with each other, a tile of columns at a time.


cdef void _add_products(
    Lines left, Lines right, bint by_rows, bint upper, double* out, Py_ssize_t stride
) noexcept nogil:
    if by_rows:
        add_outer_products(1, left, right, upper, out, stride)
    else:
        add_inner_products(left, right, upper, out, stride)


cdef void _extend_gram(
    Lines panel, bint by_rows, Py_ssize_t known, double* gram, Py_ssize_t stride
) noexcept nogil:
    cdef Lines old, new
    if by_rows:
        old, new = entries_from(panel, 0, known), entries_from(panel, known, panel.length - known)
    else:
        old, new = lines_from(panel, 0, known), lines_from(panel, known, panel.count - known)
    _add_products(old, new, by_rows, False, gram + known, stride)
    _add_products(new, new, by_rows, True, gram + known * (stride + 1), stride)


cdef void _correlate_compensated(
    Lines panel, bint by_rows, const double* image, double* out, double* lost
) noexcept nogil:
    """Kahan's summation over the panels: `lost` is what rounding has so far kept out of `out`."""
    cdef Py_ssize_t j
    cdef double before
    _correlate(panel, by_rows, image, lost)
    for j in range(panel.length if by_rows else panel.count):
        before = out[j]
        out[j] += lost[j]
        lost[j] -= out[j] - before


cdef inline Columns _some(Columns columns, Py_ssize_t first, Py_ssize_t most) noexcept nogil:
    columns.count = min(most, columns.count - first)
    if columns.contiguous:
        columns.first += first
    else:
        columns.index += first
    return columns


cdef void add_cross(
    const Design* a, Columns left, Columns right, double* out, Py_ssize_t stride, Effort* effort
) noexcept nogil:
    """out += the products of the columns `left` with `right`."""
    cdef Py_ssize_t i, j
    cdef Sweep job
    job.jobs, job.gram_stride = CROSS, stride
    for i in range(pieces(left.count, GRAM_TILE)):
        for j in range(pieces(right.count, GRAM_TILE)):
            if effort.interrupted:
                return
            job.columns = _some(left, i * GRAM_TILE, GRAM_TILE)
            job.others = _some(right, j * GRAM_TILE, GRAM_TILE)
            job.gram = out + (i * stride + j) * GRAM_TILE
            sweep(a, job, effort)


cdef void add_gram(
    const Design* a, Columns columns, Py_ssize_t known, double* out, Py_ssize_t stride,
    Effort* effort,
) noexcept nogil:
    """The upper half of out += the columns' products, but for those among the first `known`."""
    cdef Py_ssize_t first, stop
    cdef Sweep job
    job.jobs, job.gram_stride = GRAM, stride
    while known < columns.count and not effort.interrupted:
        # Gathering is slow, so the known columns share the new ones' tile if they fit.
        stop = min(known + GRAM_TILE, columns.count)
        first = 0 if stop <= GRAM_TILE else known
        job.columns, job.known = _some(columns, first, stop - first), known - first
        job.gram = out + first * (stride + 1)
        sweep(a, job, effort)
        add_cross(a, _some(columns, 0, first), job.columns, out + first, stride, effort)
        known = stop
