"""Passes over a dense design, a panel of rows at a time.

A panel is centred, weighted and made float64 in cache, and used there for all that the pass has to
do. So the design is read once a pass, and never copied as a whole unless it is small.
"""

from cython cimport floating
from cython.parallel cimport prange, threadid
from libc.math cimport copysign, fabs, sqrt
from libc.stdlib cimport free, llabs
from libc.string cimport memcpy, memset

from sknnqp._core.kernels.effort cimport allocate, is_interrupted, threads_for
from sknnqp._core.kernels.linalg.cholesky cimport row
from sknnqp._core.kernels.linalg.products cimport (
    add_inner_products, add_outer_products, aligned, combine_lines, dot_lines, entries_from,
    lines_from, padded,
)
from sknnqp._core.kernels.simd.layout cimport pieces, prefetch, share
from sknnqp._core.kernels.simd.vectors cimport axpy, dot

cdef enum:
    NARROW = 12  # a shorter row fills too few lanes to be a line
    LARGEST_PACKED = 100_000
    WORK_PER_SLICE = 1_000_000_000  # a thread's multiplications between two chances for Ctrl-C

# Products of smaller entries are subnormal, and slow. Columns are at least 1e40 times as long.
cdef double TINY = 1e-150


cdef Design design_of(View view, Py_ssize_t m, Py_ssize_t n) noexcept nogil:
    cdef bint by_rows = n >= NARROW and llabs(view.column_stride) <= llabs(view.row_stride)
    cdef Py_ssize_t step = view.column_stride if by_rows else view.row_stride
    cdef bint plain = not view.single and view.scale == NULL and view.centre == NULL
    return Design(view, m, n, by_rows, plain and step == sizeof(double), False)


cdef inline bint _packs_by_rows(const Design* a) noexcept nogil:
    # One transposition, for all passes, pays for wider rows than one in each pass does.
    return (a.by_rows and a.n >= 3 * NARROW) or a.n > a.m


cdef Py_ssize_t packed_size(const Design* a) noexcept nogil:
    """The doubles that `packed` needs; zero if the design is too large to stay in cache."""
    if a.m * a.n > LARGEST_PACKED:
        return 0
    return 8 + (a.m * padded(a.n) if _packs_by_rows(a) else a.n * padded(a.m))


cdef Design packed(const Design* a, double* memory) noexcept nogil:
    """Copy a small design once, so that no later pass has to."""
    cdef bint by_rows = _packs_by_rows(a)
    cdef Py_ssize_t block, top, stride = padded(a.n if by_rows else a.m)
    cdef Py_ssize_t row_step = stride if by_rows else 1, column_step = 1 if by_rows else stride
    memory = aligned(memory)
    for block in range(pieces(a.m, 256)):
        top = 256 * block
        copy_panel(
            a, leading(a.n), top, min(256, a.m - top), by_rows, TINY, memory + top * row_step, stride
        )
    cdef View view = View(<const char*>memory, 8 * row_step, 8 * column_step, False, NULL, NULL)
    return Design(view, a.m, a.n, by_rows, True, True)


cdef bint is_zero_column(const Design* a, Py_ssize_t column) noexcept nogil:
    cdef double entries[256]
    cdef Py_ssize_t block, i, rows
    for block in range(pieces(a.m, 256)):
        rows = min(256, a.m - 256 * block)
        copy_panel(a, listed(&column, 1), 256 * block, rows, False, 0, entries, 256)
        for i in range(rows):
            if entries[i] != 0:
                return False
    return True


cdef inline Py_ssize_t _column(Columns columns, Py_ssize_t j) noexcept nogil:
    return columns.first + j if columns.contiguous else columns.index[j]


cdef inline double _flush(double entry, double tiny) noexcept nogil:
    return 0 if fabs(entry) < tiny else entry


cdef inline void _copy_line(
    const floating* source, Py_ssize_t step, Py_ssize_t count, double tiny, double* out
) noexcept nogil:
    cdef Py_ssize_t k, group
    if step == 1:
        for k in range(count):
            out[k] = _flush(source[k], tiny)
        return
    # The loop's own counting would cost more than the copy.
    for group in range(count // 8):
        for k in range(8):
            out[8 * group + k] = source[(8 * group + k) * step]
    for k in range(count // 8 * 8, count):
        out[k] = source[k * step]
    if tiny:
        for k in range(count):
            out[k] = _flush(out[k], tiny)


cdef void _copy_lines(
    const floating* data, const View* view, Columns columns, bint by_rows, double tiny, Lines panel
) noexcept nogil:
    cdef Py_ssize_t down = view.row_stride // <Py_ssize_t>sizeof(floating)
    cdef Py_ssize_t across = view.column_stride // <Py_ssize_t>sizeof(floating)
    cdef Py_ssize_t i, k, at
    cdef const floating* later
    cdef double* out
    for i in range(panel.count):
        out = <double*>panel.data + i * panel.stride
        if not by_rows:
            _copy_line(data + _column(columns, i) * across, down, panel.length, tiny, out)
        elif columns.contiguous:
            _copy_line(data + i * down + columns.first * across, across, panel.length, tiny, out)
        else:
            # The processor cannot foresee scattered entries, so those of a later row are fetched.
            later = data + min(i + 2, panel.count - 1) * down
            for k in range(panel.length):
                at = columns.index[k] * across
                prefetch(later + at)
                out[k] = _flush(data[i * down + at], tiny)


cdef void _centre_and_weigh(
    const View* view, Columns columns, Py_ssize_t top, bint by_rows, Lines panel
) noexcept nogil:
    cdef Py_ssize_t i, k
    cdef double* line
    cdef double number
    for i in range(panel.count):
        line = <double*>panel.data + i * panel.stride
        if view.centre != NULL and by_rows:
            for k in range(panel.length):
                line[k] -= view.centre[_column(columns, k)]
        elif view.centre != NULL:
            number = view.centre[_column(columns, i)]
            for k in range(panel.length):
                line[k] -= number
        if view.scale != NULL and by_rows:
            number = view.scale[top + i]
            for k in range(panel.length):
                line[k] *= number
        elif view.scale != NULL:
            for k in range(panel.length):
                line[k] *= view.scale[top + k]


cdef Lines copy_panel(
    const Design* a, Columns columns, Py_ssize_t top, Py_ssize_t rows, bint by_rows, double tiny,
    double* out, Py_ssize_t stride,
) noexcept nogil:
    """Copy some rows of some columns to `out`, with zeros for the entries below `tiny`."""
    cdef const char* data
    cdef Lines panel = Lines(out, stride, columns.count, rows)
    if by_rows:
        panel.count, panel.length = rows, columns.count
    # A transposition reads each row again for each column, so few rows at a time stay in cache.
    cdef bint transposes = not by_rows and llabs(a.view.row_stride) > <Py_ssize_t>sizeof(double)
    cdef Py_ssize_t first = 0
    cdef Lines part = panel
    while first < rows:
        if transposes:
            part = entries_from(panel, first, min(64, rows - first))
        data = a.view.data + (top + first) * a.view.row_stride
        if a.view.single:
            _copy_lines(<const float*>data, &a.view, columns, by_rows, tiny, part)
        else:
            _copy_lines(<const double*>data, &a.view, columns, by_rows, tiny, part)
        first += 64 if transposes else rows
    if a.view.centre != NULL or a.view.scale != NULL:
        _centre_and_weigh(&a.view, columns, top, by_rows, panel)
    return panel


cdef inline bint _copies(const Design* a, int jobs, Columns columns) noexcept nogil:
    if jobs & ABSOLUTE or (jobs & (GRAM | CROSS) and not a.flushed):
        return True
    return not (a.in_place and columns.contiguous)


cdef Py_ssize_t _panel_rows(const Design* a, const Sweep* job) noexcept nogil:
    cdef Py_ssize_t count = job.columns.count
    cdef bint copies = _copies(a, job.jobs, job.columns)
    if not a.by_rows:
        # Long enough to be worth a sum across lanes, and small enough for the second cache.
        return max(256 if job.jobs & (GRAM | CROSS) or not copies else 64, min(512, 32768 // count))
    if job.jobs & (GRAM | CROSS) or (not copies and job.jobs in (MULTIPLY, CORRELATE)):
        return 128
    return 4 * max(1, min(32, 512 // count))


cdef inline Py_ssize_t _buffer_size(
    const Design* a, Py_ssize_t rows, Columns columns
) noexcept nogil:
    return rows * padded(columns.count) if a.by_rows else columns.count * padded(rows)


cdef Lines _panel(
    const Design* a, int jobs, Columns columns, Py_ssize_t top, Py_ssize_t rows, double* buffer
) noexcept nogil:
    cdef Py_ssize_t i, k, stride = padded(columns.count if a.by_rows else rows)
    cdef double tiny = TINY if jobs & (GRAM | CROSS) else 0
    cdef const char* data
    cdef Lines panel
    if _copies(a, jobs, columns):
        panel = copy_panel(a, columns, top, rows, a.by_rows, tiny, buffer, stride)
        if jobs & ABSOLUTE:
            for i in range(panel.count):
                for k in range(panel.length):
                    buffer[i * stride + k] = fabs(buffer[i * stride + k])
        return panel
    data = a.view.data + top * a.view.row_stride + columns.first * a.view.column_stride
    if a.by_rows:
        return Lines(<const double*>data, a.view.row_stride // 8, rows, columns.count)
    return Lines(<const double*>data, a.view.column_stride // 8, columns.count, rows)


cdef void _add_dots(Lines panel, const double* vector, double* out) noexcept nogil:
    cdef double sums[64]
    cdef Py_ssize_t block, first, count, i
    for block in range(pieces(panel.count, 64)):
        first = 64 * block
        count = min(64, panel.count - first)
        dot_lines(lines_from(panel, first, count), vector, sums)
        for i in range(count):
            out[first + i] += sums[i]


cdef void _correlate(Lines panel, bint by_rows, const double* image, double* out) noexcept nogil:
    if by_rows:
        combine_lines(panel, image, out)
    else:
        _add_dots(panel, image, out)


cdef void _add_squares(Lines panel, bint by_rows, double* out) noexcept nogil:
    cdef Py_ssize_t i, k
    cdef const double* line
    for i in range(panel.count):
        line = panel.data + i * panel.stride
        if by_rows:
            for k in range(panel.length):
                out[k] += line[k] * line[k]
        else:
            out[i] += dot(line, line, panel.length)


cdef void _sweep_rows(
    const Design* a, Sweep job, Py_ssize_t top, Py_ssize_t stop, double* buffer
) noexcept nogil:
    cdef Py_ssize_t rows, height = min(_panel_rows(a, &job), a.m)
    cdef double* second_buffer = buffer + _buffer_size(a, height, job.columns)
    cdef Lines panel, other
    # The rounding of a long sum A'b would cost a solve from the Gram matrix a pass of refinement.
    cdef double lost[GRAM_TILE]
    cdef bint is_compensated = job.jobs == GRAM | CORRELATE and job.columns.count <= GRAM_TILE
    if is_compensated:
        memset(lost, 0, job.columns.count * sizeof(double))
    while top < stop:
        rows = min(height, stop - top)
        panel = _panel(a, job.jobs, job.columns, top, rows, buffer)
        if job.jobs & MULTIPLY:
            if a.by_rows:
                _add_dots(panel, job.x, job.image + top)
            else:
                combine_lines(panel, job.x, job.image + top)
        if is_compensated:
            _correlate_compensated(panel, a.by_rows, job.image + top, job.products, lost)
        elif job.jobs & CORRELATE:
            _correlate(panel, a.by_rows, job.image + top, job.products)
        if job.jobs & SQUARE:
            _add_squares(panel, a.by_rows, job.squares)
        if job.jobs & CROSS:
            other = _panel(a, job.jobs, job.others, top, rows, second_buffer)
            _add_products(panel, other, a.by_rows, False, job.gram, job.gram_stride)
        if job.jobs & GRAM:
            _extend_gram(panel, a.by_rows, job.known, job.gram, job.gram_stride)
        top += rows


cdef Sweep _summing_into(Sweep job, double* sums, Py_ssize_t width) noexcept nogil:
    """The same job with sums of its own, so that threads need not share any."""
    job.products, job.squares = sums, sums + padded(job.columns.count)
    job.gram, job.gram_stride = sums + 2 * padded(job.columns.count), padded(width)
    return job


cdef void _add_sums(Sweep part, Sweep job, Py_ssize_t width) noexcept nogil:
    cdef Py_ssize_t i
    if job.jobs & CORRELATE:
        axpy(1, part.products, job.products, job.columns.count)
    if job.jobs & SQUARE:
        axpy(1, part.squares, job.squares, job.columns.count)
    if width:
        for i in range(job.columns.count):
            axpy(1, part.gram + i * part.gram_stride, job.gram + i * job.gram_stride, width)


cdef void sweep(const Design* a, Sweep job, Effort* effort) noexcept nogil:
    """Do the jobs in one pass. Threads take fixed pieces of the rows, so that sums repeat."""
    cdef Py_ssize_t count = job.columns.count, width = 0  # of the Gram matrix
    if count == 0 or a.m == 0:
        return
    if job.jobs & (GRAM | CROSS):
        width = count if job.jobs & GRAM else job.others.count
    cdef double work = <double>a.m * count * (1 + width / 16.0)
    cdef Py_ssize_t height = min(_panel_rows(a, &job), a.m), panels = pieces(a.m, height)
    # A pass is so quick that a thread, which may have to wake first, needs a long one.
    cdef int threads = min(threads_for(effort, work / 5), panels)
    cdef Py_ssize_t parts = min(panels, threads if width or threads == 1 else 4 * threads)
    cdef Py_ssize_t slices = 1 + <Py_ssize_t>(4 * work / threads / WORK_PER_SLICE)
    cdef Py_ssize_t buffer = 0, sums = 0, part, piece, done
    if _copies(a, job.jobs, job.columns) or job.jobs & CROSS:
        buffer = _buffer_size(a, height, job.columns)
    if job.jobs & CROSS:
        buffer += _buffer_size(a, height, job.others)
    if threads > 1:
        sums = 2 * padded(count) + (count * padded(width) if width else 0)
    cdef double* memory = allocate(effort, threads * buffer + parts * sums + 8)
    if memory == NULL:
        return
    cdef double* buffers = aligned(memory)
    cdef double* own_sums = buffers + threads * buffer
    memset(own_sums, 0, parts * sums * sizeof(double))
    for done in range(slices):
        if threads == 1:
            _sweep_rows(a, job, share(a.m, done, slices), share(a.m, done + 1, slices), buffers)
        else:
            for part in prange(parts, num_threads=threads, schedule="dynamic"):
                piece = done * parts + part
                _sweep_rows(
                    a, _summing_into(job, own_sums + part * sums, width),
                    share(a.m, piece, slices * parts), share(a.m, piece + 1, slices * parts),
                    buffers + threadid() * buffer,
                )
        if is_interrupted(effort, 4 * work / slices):
            break
    if threads > 1:
        for part in range(parts):
            _add_sums(_summing_into(job, own_sums + part * sums, width), job, width)
    free(memory)


include "panels_gram.pxi"
include "panels_qr.pxi"
