# Powers of two to divide the columns and the rows by, so that no coefficient is much above one.
#
# The data is never changed. The scales only say which of two numbers is the larger, when a solver
# chooses a pivot or the check asks whether x is huge.


cdef enum:
    MOST_SWEEPS = 12


cdef void equilibrate(
    const RowMatrix* rows, const double* norms, double* column_scale, double* row_scale,
    double* spare,
) noexcept nogil:
    """`norms` are the roots of the Hessian's diagonal, and `spare` has room for 4 n numbers.

    A tiny norm may mean a tiny unit or a nearly linear variable, so both readings are tried, and
    the one that evens out the rows is kept.
    """
    cdef Py_ssize_t i, j, n = rows.n
    cdef double* other = spare + 3 * n
    cdef double least = INFINITY, most = 0, evenness
    for j in range(n):
        least, most = min(least, norms[j]), max(most, norms[j])
    for j in range(n):
        column_scale[j] = most if most < 16 * least else 1
    if not most < 16 * least:
        evenness = _balance(rows, norms, column_scale, row_scale, spare)
        _geometric_scales(rows, norms, other, spare)
        if _balance(rows, norms, other, row_scale, spare) > evenness:
            memcpy(column_scale, other, n * sizeof(double))
    for j in range(n):
        column_scale[j] = _power_of_two_above(column_scale[j])
    _row_peaks(rows, column_scale, row_scale, spare)
    for i in range(rows.m):
        row_scale[i] = _power_of_two_above(row_scale[i])


cdef inline double _power_of_two_above(double size) noexcept nogil:
    cdef int exponent
    cdef double fraction = frexp(size, &exponent)
    return ldexp(1, max(-1000, min(exponent - (fraction == 0.5), 1000)))


cdef inline double _rough_log2(double entry) noexcept nogil:
    """The logarithm of the entry's size to within 0.09, read from its bits."""
    cdef int64_t bits
    entry = fabs(entry)
    memcpy(&bits, &entry, sizeof(double))
    return bits / 4503599627370496.0 - 1023  # over 2^52, less the exponent's bias


cdef inline double _largest_product(const double* a, const double* b, Py_ssize_t n) noexcept nogil:
    cdef pack peaks = splat(0)
    cdef Py_ssize_t i = 0
    cdef double peak = 0
    while i + LANES <= n:
        peaks = larger(peaks, magnitude(load(a + i) * load(b + i)))
        i += LANES
    peaks = larger(peaks, magnitude(load_first(a + i, n - i) * load_first(b + i, n - i)))
    for i in range(LANES):
        peak = max(peak, lane_of(peaks, i))
    return peak


cdef void _row_peaks(
    const RowMatrix* rows, const double* column_scale, double* peaks, double* inverses
) noexcept nogil:
    cdef Py_ssize_t i, k
    cdef double peak
    cdef Row row
    for k in range(rows.n):
        inverses[k] = 1 / column_scale[k]
    for i in range(rows.m):
        row, peak = row_of(rows, i), 0
        if rows.dense:
            peak = _largest_product(row.entries, inverses, row.count)
        else:
            for k in range(row.count):
                peak = max(peak, fabs(row.entries[k]) * inverses[row.columns[k]])
        peaks[i] = peak if peak > 0 else 1


cdef void _geometric_scales(
    const RowMatrix* rows, const double* norms, double* scale, double* spare
) noexcept nogil:
    """Write `norms`, with scales for the linear variables by geometric means along the rows."""
    cdef Py_ssize_t i, j, k, count, _, n = rows.n
    cdef double* logs = spare
    cdef double* sums = spare + n
    cdef double* counts = spare + 2 * n
    cdef double mean, change = 0
    cdef Row row
    for j in range(n):
        logs[j] = _rough_log2(norms[j]) if norms[j] else 0
        if not norms[j]:
            change = INFINITY  # or else there is nothing to find
    for _ in range(MOST_SWEEPS):
        if change < 0.25:
            break
        memset(sums, 0, 2 * n * sizeof(double))
        for i in range(rows.m):
            row, mean, count = row_of(rows, i), 0, 0
            for k in range(row.count):
                if row.entries[k]:
                    mean += _rough_log2(row.entries[k]) - logs[row.columns[k]]
                    count += 1
            mean /= max(count, 1)
            for k in range(row.count):
                if row.entries[k]:
                    sums[row.columns[k]] += _rough_log2(row.entries[k]) - mean
                    counts[row.columns[k]] += 1
        change = 0
        for j in range(n):
            if norms[j] == 0 and counts[j]:
                change = max(change, fabs(sums[j] / counts[j] - logs[j]))
                logs[j] = sums[j] / counts[j]
    for j in range(n):
        scale[j] = norms[j] if norms[j] else exp2(logs[j])


cdef double _balance(
    const RowMatrix* rows, const double* norms, double* scale, double* peaks, double* spare
) noexcept nogil:
    """Lower the scales until each column has an entry of one, in a row or in the Hessian.

    Return the sum of the scaled entries' logarithms, but for a constant: the more even, the larger.
    """
    cdef Py_ssize_t i, j, n = rows.n
    cdef double* lowered = spare + n
    cdef double curvature = 0, evenness = 0
    _row_peaks(rows, scale, peaks, spare)
    for j in range(n):
        curvature = max(curvature, norms[j] / scale[j])
    curvature = curvature if curvature > 0 else 1
    for j in range(n):
        lowered[j] = norms[j] / curvature
    for i in range(rows.m):
        _raise_to_row(row_of(rows, i), rows.dense, 1 / peaks[i], lowered)
    for j in range(n):
        scale[j] = (lowered[j] if lowered[j] > 0 else scale[j]) * curvature
        lowered[j] = _rough_log2(scale[j])
    _row_peaks(rows, scale, peaks, spare)
    for i in range(rows.m):
        evenness -= _sum_over_entries(row_of(rows, i), rows.dense, _rough_log2(peaks[i]), lowered)
    return evenness


cdef inline void _raise_to_row(Row row, bint dense, double factor, double* sizes) noexcept nogil:
    """Raise each column's size to at least `factor` times that of its entry."""
    cdef Py_ssize_t k = 0
    while dense and k + LANES <= row.count:
        store(sizes + k, larger(load(sizes + k), magnitude(load(row.entries + k)) * splat(factor)))
        k += LANES
    for k in range(k, row.count):
        sizes[row.columns[k]] = max(sizes[row.columns[k]], fabs(row.entries[k]) * factor)


cdef inline double _sum_over_entries(
    Row row, bint dense, double level, const double* logs
) noexcept nogil:
    """Add up `level` and the column's logarithm for each nonzero entry."""
    cdef Py_ssize_t k = 0
    cdef pack sums = splat(0)
    while dense and k + LANES <= row.count:
        sums += drop(equal(load(row.entries + k), splat(0)), splat(level) + load(logs + k))
        k += LANES
    cdef double total = sum_lanes(sums)
    for k in range(k, row.count):
        if row.entries[k]:
            total += level + logs[row.columns[k]]
    return total
