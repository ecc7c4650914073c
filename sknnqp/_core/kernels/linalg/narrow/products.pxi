# A large matrix of either precision times a narrow factor, in the factor's precision. The order of
# a sum depends on shapes alone, not on threads or layout.

include "arrays.pxi"
include "panels.pxi"
include "lanes.pxi"
include "sparse_rows.pxi"

cdef enum:
    CONVERTED = 24 * 256  # entries of X that change precision at a time
    CACHED_BYTES = 1 << 19  # an X this small stays in the second cache
    TILE_PACKS = 4  # down a tile of X whose rows lie in the lanes
    TILE_COLUMNS = 32  # the processor follows only so many streams, and each column is one
    GRAM_ROWS = 256  # summed in the working precision before they join a sum in double
    TOTAL_ROWS = 16  # likewise, for the totals of columns


cdef void add_block(
    Stored X, Py_ssize_t top, Py_ssize_t count, Py_ssize_t left, Py_ssize_t right, Narrow b
) noexcept nogil:
    """b.out += X[top : top + count, left:right] @ b.factor[left:right]."""
    cdef bint by_rows = X.across == X.itemsize
    cdef Py_ssize_t size = sizeof(real), span
    cdef bint streams_columns = not by_rows and X.rows * X.columns * size > CACHED_BYTES
    cdef Py_ssize_t most = 1024 if by_rows else 128
    if streams_columns:
        most = TILE_COLUMNS
    cdef Narrow piece = b
    cdef const char* corner
    cdef Lookahead ahead = no_lookahead()
    while left < right:
        span = min(right - left, most)
        corner = X.data + top * X.down + left * X.across
        if streams_columns:
            ahead = Lookahead(corner + 3 * CACHE_LINE, X.across, 8 * X.across, X.down)
        piece.factor = b.factor + left * b.stride
        add_product(
            Strided(<const real*>corner, X.down // size, X.across // size), count, span, piece, ahead
        )
        left += span


cdef void add_converted_block(
    Stored X, Py_ssize_t top, Py_ssize_t count, Py_ssize_t left, Py_ssize_t right, Narrow b,
    real* buffer,
) noexcept nogil:
    """As `add_block`, through a buffer. The product of one tile prefetches the next."""
    cdef bint by_rows = X.across == X.itemsize
    cdef Py_ssize_t wide = 256 if by_rows else 32, tall = CONVERTED // wide, span, height, i, line
    cdef Strided a = Strided(buffer, wide, 1) if by_rows else Strided(buffer, 1, tall)
    cdef Lookahead ahead = Lookahead(NULL, X.down if by_rows else X.across, 8 * X.across, X.down)
    cdef Narrow piece = b
    cdef const char* corner
    while left < right:
        span, i = min(right - left, wide), 0
        while i < count:
            height = min(count - i, tall)
            corner = X.data + (top + i) * X.down + left * X.across
            if by_rows:
                for line in range(height):
                    convert(corner + line * X.down, X.itemsize, span, buffer + line * wide)
            else:
                for line in range(span):
                    convert(corner + line * X.across, X.itemsize, height, buffer + line * tall)
            ahead.start = corner + height * X.down
            if i + height == count and left + span < right:
                ahead.start = corner - i * X.down + span * X.across
            piece.factor, piece.out = b.factor + left * b.stride, b.out + i * b.stride
            add_product(a, height, span, piece, ahead)
            i += height
        left += span


cdef void load_tile(
    Stored X, Py_ssize_t top, Py_ssize_t count, Py_ssize_t left, Py_ssize_t span, real* tile
) noexcept nogil:
    """Copy `count` rows of contiguous columns, each to TILE_PACKS packs. Idle lanes are zero."""
    cdef const char* column = X.data + top * X.down + left * X.across
    cdef Py_ssize_t tall = TILE_PACKS * LANES, t, p, filled
    for t in range(span):
        if X.itemsize != sizeof(real):
            store(tile + (count - 1) // LANES * LANES, splat(0))
            convert(column, X.itemsize, count, tile)
        elif count == tall:
            for p in range(TILE_PACKS):
                prefetch(<const char*>(<const real*>column + tall + p * LANES))
                store(tile + p * LANES, load(<const real*>column + p * LANES))
        else:
            for p in range(pieces(count, LANES)):
                filled = min(<Py_ssize_t>LANES, count - p * LANES)
                store(tile + p * LANES, load_first(<const real*>column + p * LANES, filled))
        column, tile = column + X.across, tile + tall


cdef struct DenseProduct:
    Stored X
    Tasks tasks
    const real* factor
    Py_ssize_t width  # of the factor's rows, which may be padded
    Py_ssize_t k
    real* scratch  # for each thread, a block of the product and then a tile of X
    Py_ssize_t room
    real* out


cdef void multiply_block(const void* job, Py_ssize_t task, int thread) noexcept nogil:
    cdef const DenseProduct* p = <const DenseProduct*>job
    cdef Py_ssize_t part = task // p.tasks.blocks, top = task % p.tasks.blocks * p.tasks.height
    cdef Py_ssize_t count = min(p.tasks.height, p.X.rows - top), i
    cdef Py_ssize_t left = share(p.X.columns, part, p.tasks.parts)
    cdef Py_ssize_t right = share(p.X.columns, part + 1, p.tasks.parts)
    cdef Narrow b = Narrow(p.factor, p.scratch + thread * p.room, p.width, p.width)
    memset(b.out, 0, count * p.width * sizeof(real))
    if p.X.itemsize == sizeof(real):
        add_block(p.X, top, count, left, right, b)
    else:
        add_converted_block(p.X, top, count, left, right, b, b.out + p.tasks.height * p.width)
    for i in range(count):
        copy_row(b.out + i * p.width, p.k, p.out + (part * p.X.rows + top + i) * p.k)


cdef void multiply_in_lanes(const void* job, Py_ssize_t task, int thread) noexcept nogil:
    """As `multiply_block`, for contiguous columns. Each lane holds a row of X, whatever k is."""
    cdef const DenseProduct* p = <const DenseProduct*>job
    cdef Py_ssize_t part = task // p.tasks.blocks, top = task % p.tasks.blocks * p.tasks.height
    cdef Py_ssize_t height = min(p.tasks.height, p.X.rows - top), k = p.k, tall = TILE_PACKS * LANES
    cdef Py_ssize_t left = share(p.X.columns, part, p.tasks.parts), i, a, count, span
    cdef Py_ssize_t right = share(p.X.columns, part + 1, p.tasks.parts)
    cdef real* tile = p.scratch + thread * p.room
    cdef real* sums = tile + TILE_COLUMNS * tall  # each tile's, transposed
    cdef const pack* first
    cdef Narrow b
    memset(sums, 0, pieces(height, tall) * tall * k * sizeof(real))
    while left < right:
        span = min(<Py_ssize_t>TILE_COLUMNS, right - left)
        for i in range(pieces(height, tall)):
            count = min(tall, height - i * tall)
            load_tile(p.X, top + i * tall, count, left, span, tile)
            b = Narrow(tile, sums + i * tall * k, tall, whole_packs(count))
            add_product(Strided(p.factor + left * k, 1, k), k, span, b, no_lookahead())
        left += span
    top += part * p.X.rows
    for i in range(pieces(height, LANES)):
        first = <const pack*>(sums + i // TILE_PACKS * tall * k) + i % TILE_PACKS
        for a in range(k):
            store(tile + a * LANES, first[a * TILE_PACKS])
        count = min(<Py_ssize_t>LANES, height - i * LANES)
        scatter(<pack*>tile, k, count, k, p.out + (top + i * LANES) * k)


cdef cnp.ndarray dense_product(Stored X, factor, int threads):
    """BLAS would first repack X, which for a narrow factor costs as much as the arithmetic."""
    cdef DenseProduct p
    cdef list held = []
    p.X, p.k = X, length_of(factor, 1)
    p.factor, p.width = readable(factor, X.columns, p.k), p.k
    cdef bint by_rows = X.across == X.itemsize
    # A factor of few columns leaves lanes idle, which the rows of X can fill if they are enough.
    cdef bint in_lanes = not by_rows and p.k < 2 * LANES and X.rows >= 24 and X.columns >= 16
    if X.rows >= 256 and not in_lanes:  # enough to repay an aligned copy
        p.width = whole_packs(p.k)
        p.factor = padded(held, p.factor, X.columns, p.k, p.width)
    cdef Py_ssize_t height = 192 if by_rows else max(256, 65536 // p.width)
    p.tasks = cut(X.rows, X.columns, height, threads)
    p.room = p.tasks.height * p.width
    if X.itemsize != sizeof(real):
        p.room += CONVERTED
    cdef Task multiply = multiply_block
    cdef Py_ssize_t tall = TILE_PACKS * LANES
    if in_lanes:
        multiply = multiply_in_lanes
        p.room = (TILE_COLUMNS + pieces(p.tasks.height, tall) * p.k) * tall
    p.scratch = reserve(held, threads * p.room)
    cdef cnp.ndarray result = new_matrix(p.tasks.parts * X.rows, p.k)
    p.out = data_of(result)
    cdef double work = X.rows * X.columns * (p.k + 8.0) / 4
    run_tasks(multiply, &p, p.tasks.blocks * p.tasks.parts, work, threads)
    return summed(result, p.tasks.parts)


cdef struct SparseProduct:
    Compressed X
    const real* factor  # padded
    Py_ssize_t k
    real* out


cdef void multiply_rows(const void* job, Py_ssize_t task, int thread) noexcept nogil:
    cdef const SparseProduct* p = <const SparseProduct*>job
    cdef const Compressed* X = &p.X
    cdef Py_ssize_t top = task * SPARSE_ROWS, bottom = min(X.n_rows, top + SPARSE_ROWS)
    cdef Py_ssize_t end = X.starts[bottom], start = X.starts[top], batch = start, limit = start
    cdef Py_ssize_t k = p.k, i, stop
    cdef real buffer[1024]
    cdef real narrow[LANES]
    cdef const real* values = NULL
    cdef real* sums
    memset(p.out + top * k, 0, (bottom - top) * k * sizeof(real))
    for i in range(top, bottom):
        sums = p.out + i * k if k >= LANES else &narrow[0]
        store(narrow, splat(0))
        while start < X.starts[i + 1]:
            if start == limit:
                batch, limit = start, end if X.values != NULL else min(end, start + 1024)
                values = values_from(X, batch, limit - batch, buffer)
            stop = min(limit, X.starts[i + 1])
            add_rows(
                X.columns + start, values + start - batch, stop - start, end - start, p.factor,
                sparse_width(k), sums,
            )
            start = stop
        if k < LANES:
            store_first(p.out + i * k, load(narrow), k)


cdef SparseProduct sparse_job(matrix, factor, list held) except *:
    cdef Compressed X = compressed(matrix, True)
    cdef Py_ssize_t k = length_of(factor, 1)
    cdef const real* entries = readable(factor, X.n_columns, k)
    return SparseProduct(X, padded(held, entries, X.n_columns, k, sparse_width(k)), k, NULL)


cdef cnp.ndarray run_sparse(Task do, SparseProduct p, cnp.ndarray result, int threads):
    p.out = data_of(result)
    cdef double work = p.X.starts[p.X.n_rows] * (p.k + 8.0)
    run_tasks(do, &p, pieces(p.X.n_rows, SPARSE_ROWS), work, threads)
    return result


cpdef cnp.ndarray product(matrix, factor, int threads):
    """Return matrix @ factor, for a `Sparse` or an array whose rows or columns are contiguous."""
    if cnp.PyArray_Check(matrix):
        return dense_product(stored(matrix), factor, threads)
    cdef list held = []
    cdef SparseProduct p = sparse_job(matrix, factor, held)
    return run_sparse(multiply_rows, p, new_matrix(p.X.n_rows, p.k), threads)


cdef struct Gram:
    const real* factor
    Py_ssize_t rows
    Py_ssize_t k
    Py_ssize_t parts
    Py_ssize_t room  # of each part, in the scratch and in the sums
    real* scratch
    double* sums


cdef void add_gram(const void* job, Py_ssize_t part, int thread) noexcept nogil:
    cdef const Gram* g = <const Gram*>job
    cdef Py_ssize_t top = share(g.rows, part, g.parts), bottom = share(g.rows, part + 1, g.parts)
    cdef Py_ssize_t k = g.k, count, i
    cdef real* scratch = g.scratch + part * g.room
    cdef double* sums = g.sums + part * g.room
    cdef const real* rows
    while top < bottom:
        count, rows = min(bottom - top, <Py_ssize_t>GRAM_ROWS), g.factor + top * k
        memset(scratch, 0, k * k * sizeof(real))
        add_product(Strided(rows, 1, k), k, count, Narrow(rows, scratch, k, k), no_lookahead())
        for i in range(k * k):
            sums[i] += scratch[i]
        top += count


cpdef cnp.ndarray gram(factor, int threads):
    """Return factor.T @ factor. Its rounding error does not grow with the number of rows."""
    cdef Gram g
    cdef Py_ssize_t rows = length_of(factor, 0), k = length_of(factor, 1), part, i
    g.factor, g.rows, g.k = readable(factor, rows, k), rows, k
    g.parts = max(1, min(16, rows // max(GRAM_ROWS, 2 * k)) // 2 * 2)
    g.room = whole_packs(k * k) + CACHE_LINE
    cdef list held = [new_totals(g.parts * g.room)]
    g.sums, g.scratch = totals_of(held[0]), reserve(held, g.parts * g.room)
    run_tasks(add_gram, &g, g.parts, rows * k * (k / 4.0), threads)
    cdef cnp.ndarray result = new_matrix(k, k)
    cdef real* out = data_of(result)
    for part in range(1, g.parts):
        for i in range(k * k):
            g.sums[i] += g.sums[part * g.room + i]
    for i in range(k * k):
        out[i] = <real>g.sums[i]
    return result


def product_and_gram(matrix, factor, int threads):
    """Return matrix @ factor and factor.T @ factor, which pose a half-step."""
    return product(matrix, factor, threads), gram(factor, threads)


def column_totals(factor):
    """Return each column's sum, and the squared norms of its positive and negative parts."""
    cdef Py_ssize_t rows = length_of(factor, 0), k = length_of(factor, 1), run, p, top, left, width, i
    cdef const real* entries = readable(factor, rows, k)
    cdef cnp.ndarray result = new_totals(3 * k)
    cdef double* totals = totals_of(result)
    cdef pack entry, sums, above, below
    for run in range(pieces(rows, TOTAL_ROWS)):
        for p in range(pieces(k, LANES)):
            top, left = run * TOTAL_ROWS, p * LANES
            width = min(<Py_ssize_t>LANES, k - left)
            sums = above = below = splat(0)
            for i in range(top, min(rows, top + TOTAL_ROWS)):
                entry = load_first(entries + i * k + left, width)
                sums += entry
                above += positive(entry) * entry
                below += smaller(entry, splat(0)) * entry
            for i in range(width):
                totals[left + i] += lane_of(sums, i)
                totals[k + left + i] += lane_of(above, i)
                totals[2 * k + left + i] += lane_of(below, i)
    return result.reshape(3, k)
