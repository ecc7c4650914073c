# Passes over a dense X. Work is cut by shape alone, so no result depends on the thread count.

cdef enum:
    # BLAS first repacks X, which costs more than the arithmetic for a factor this narrow.
    NARROW_PACKS = 6


cdef struct Strided:
    const real* data
    Py_ssize_t down  # from one row to the next
    Py_ssize_t across


cdef inline Strided shifted(Strided a, Py_ssize_t row, Py_ssize_t column) noexcept nogil:
    a.data += row * a.down + column * a.across
    return a


cdef inline void panel(
    int n_rows, int n_packs, Strided a, Py_ssize_t inner, const real* factor, real* out,
    Py_ssize_t stride, Py_ssize_t last, bint add,
) noexcept nogil:
    """A block of a @ factor in registers, so the first two arguments must be constants.

    The last pack starts at column `last`, and may overlap the one before it.
    """
    cdef pack sums[12]
    cdef pack row[3]
    cdef pack entry
    cdef int i, p
    cdef Py_ssize_t t
    for i in range(n_rows):
        for p in range(n_packs):
            sums[i * n_packs + p] = splat(0)
            if add:
                sums[i * n_packs + p] = load(
                    out + i * stride + (last if p == n_packs - 1 else p * LANES)
                )
    for t in range(inner):
        for p in range(n_packs):
            row[p] = load(factor + t * stride + (last if p == n_packs - 1 else p * LANES))
        for i in range(n_rows):
            entry = splat(a.data[i * a.down + t * a.across])
            for p in range(n_packs):
                sums[i * n_packs + p] += entry * row[p]
    for i in range(n_rows):
        for p in range(n_packs):
            store(
                out + i * stride + (last if p == n_packs - 1 else p * LANES),
                sums[i * n_packs + p],
            )


cdef inline void strip(
    int n_packs, Strided a, Py_ssize_t rows, Py_ssize_t inner, const real* factor, real* out,
    Py_ssize_t stride, Py_ssize_t last, bint add,
) noexcept nogil:
    """All rows of a few columns of a @ factor."""
    cdef Py_ssize_t i = 0
    while n_packs == 1 and i + 8 <= rows:
        panel(8, 1, shifted(a, i, 0), inner, factor, out + i * stride, stride, last, add)
        i += 8
    while i + 4 <= rows:
        panel(4, n_packs, shifted(a, i, 0), inner, factor, out + i * stride, stride, last, add)
        i += 4
    if i + 2 <= rows:
        panel(2, n_packs, shifted(a, i, 0), inner, factor, out + i * stride, stride, last, add)
        i += 2
    if i < rows:
        panel(1, n_packs, shifted(a, i, 0), inner, factor, out + i * stride, stride, last, add)


cdef dispatched add_narrow_product(
    Strided a, Py_ssize_t rows, Py_ssize_t inner, const real* factor, real* out,
    Py_ssize_t width, Py_ssize_t stride,
) noexcept nogil:
    """out += a @ factor, in the first `width` columns, which must fill a pack."""
    cdef Py_ssize_t start = 0, left
    while start < width:
        left = width - start
        if left <= LANES:
            strip(1, a, rows, inner, factor + start, out + start, stride, 0, True)
            start = width
        elif left <= 2 * LANES or 3 * LANES < left <= 4 * LANES:
            left = min(left, 2 * LANES)
            strip(2, a, rows, inner, factor + start, out + start, stride, left - LANES, True)
            start += left
        else:
            left = min(left, 3 * LANES)
            strip(3, a, rows, inner, factor + start, out + start, stride, left - LANES, True)
            start += left


cdef void add_product(
    Strided a, int rows, int inner, const real* factor, int width, real* out
) noexcept nogil:
    cdef real one = 1
    cdef bint by_rows = a.across == 1 and a.down >= inner
    cdef int leading = a.down if by_rows else a.across
    # The factor's rows stay in the first cache, and few enough rows of X stream at once.
    cdef Py_ssize_t piece, chunk = 256 if by_rows else 16
    if width <= NARROW_PACKS * LANES:
        for piece in range(pieces(inner, chunk)):
            add_narrow_product(
                shifted(a, 0, piece * chunk), rows, min(chunk, inner - piece * chunk),
                factor + piece * chunk * width, out, width, width,
            )
    else:
        gemm(
            "N", <char*>(b"N" if by_rows else b"T"), &width, &rows, &inner, &one, <real*>factor,
            &width, <real*>a.data, &leading, &one, out, &width,
        )


def widened(factor):
    """Return the factor in C order, with zero columns added if it does not fill a pack."""
    if factor.shape[1] >= LANES:
        return np.ascontiguousarray(factor)
    wide = np.zeros((factor.shape[0], LANES), DTYPE)
    wide[:, : factor.shape[1]] = factor
    return wide


def dense_product(const real[:, :] X, narrow, int threads):
    """Return X @ narrow. One of X's strides must be one entry, and the other no less than a line."""
    cdef const real[:, ::1] factor = widened(narrow)
    cdef Py_ssize_t rows = X.shape[0], inner = X.shape[1], width = factor.shape[1]
    cdef Strided a = Strided(
        &X[0, 0], X.strides[0] // <Py_ssize_t>sizeof(real), X.strides[1] // <Py_ssize_t>sizeof(real)
    )
    # A short X of contiguous columns is cut along its length too, and the parts are summed.
    cdef Py_ssize_t blocks = pieces(rows, 64 if a.across == 1 else 512), parts = 1
    if a.across != 1:
        parts = max(1, min(16 // blocks, inner // max(rows, 128)))
    if blocks * parts % 2 and rows >= 64:
        blocks += 1
    result = np.empty((parts, rows, width), DTYPE)
    cdef real[:, :, ::1] out = result
    cdef Py_ssize_t task, part, top, left, height
    for task in prange(blocks * parts, nogil=True, num_threads=threads, schedule="static"):
        part = task // blocks
        top, left = share(rows, task % blocks, blocks), share(inner, part, parts)
        height = share(rows, task % blocks + 1, blocks) - top
        memset(&out[part, top, 0], 0, height * width * sizeof(real))
        add_product(
            shifted(a, top, left), height, share(inner, part + 1, parts) - left,
            &factor[left, 0], width, &out[part, top, 0],
        )
    result = result[0] if parts == 1 else result.sum(axis=0, dtype=np.float64).astype(DTYPE)
    return np.ascontiguousarray(result[:, : narrow.shape[1]])


cdef dispatched scan_line(const real* values, Py_ssize_t n, double* found) noexcept nogil:
    cdef pack low = splat(found[2]), high = splat(found[3])
    cdef double totals[16]
    cdef double squares[16]
    cdef Py_ssize_t i, lane
    for lane in range(16):
        totals[lane] = squares[lane] = 0
    for i in range(n // 16):
        for lane in range(16):
            totals[lane] += values[16 * i + lane]
            squares[lane] += <double>values[16 * i + lane] * values[16 * i + lane]
    for i in range(n // LANES):
        low, high = smaller(low, load(values + i * LANES)), larger(high, load(values + i * LANES))
    for lane in range(16):
        found[0] += totals[lane]
        found[1] += squares[lane]
    for lane in range(LANES):
        found[2], found[3] = min(found[2], lane_of(low, lane)), max(found[3], lane_of(high, lane))
    for i in range(n - n % 16, n):
        found[0] += values[i]
        found[1] += <double>values[i] * values[i]
        found[2] = values[i] if values[i] < found[2] else found[2]
        found[3] = values[i] if values[i] > found[3] else found[3]


def scan(const real[:, :] X, int threads):
    """Return the sum, the sum of squares, the least and the greatest entry. Rows are contiguous."""
    cdef Py_ssize_t chunk = 1024, per_row = pieces(X.shape[1], chunk)
    cdef Py_ssize_t lines = X.shape[0] * per_row, task, line, start
    result = np.zeros((32, 16))
    result[:, 2], result[:, 3] = np.inf, -np.inf
    cdef double[:, ::1] found = result
    for task in prange(32, nogil=True, num_threads=threads, schedule="static"):
        for line in range(share(lines, task, 32), share(lines, task + 1, 32)):
            start = line % per_row * chunk
            scan_line(&X[line // per_row, start], min(chunk, X.shape[1] - start), &found[task, 0])
    with np.errstate(all="ignore"):
        return result[:, 0].sum(), result[:, 1].sum(), result[:, 2].min(), result[:, 3].max()
