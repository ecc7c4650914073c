# Passes over X that form the fit own @ other.T a tile at a time, and use it while it is in cache.

include "../simd/elementary.pxi"
include "../linalg/narrow/arrays.pxi"
include "../linalg/narrow/panels.pxi"
include "../linalg/narrow/lanes.pxi"
include "../linalg/narrow/sparse_rows.pxi"
include "beta.pxi"

cdef enum:
    MOST_ROWS = 128  # in one task


cdef struct Fit:
    # X beside its factors. Only one of `dense` and `sparse` is set.
    bint is_sparse
    Stored dense
    Compressed sparse
    Py_ssize_t rows
    Py_ssize_t columns
    Py_ssize_t k
    const real* own
    const real* other
    Beta terms
    Tasks tasks


cdef struct Sums:
    # What a pass leaves for each row of each part: the gradient's parts, or the divergences.
    bint of_gradient
    real* negative
    real* positive
    double* exact
    double* floored  # or NULL


cdef Fit fit_of(matrix, own, other, double beta, double floor, int threads) except *:
    cdef Fit fit
    cdef Py_ssize_t height = 16
    fit.is_sparse = not cnp.PyArray_Check(matrix)
    if fit.is_sparse:
        fit.sparse = compressed(matrix, True)
        fit.rows, fit.columns = fit.sparse.n_rows, fit.sparse.n_columns
    else:
        fit.dense = stored(matrix)
        fit.rows, fit.columns = fit.dense.rows, fit.dense.columns
    # A tall block reads long runs of contiguous columns, but too many contiguous rows at once.
    if fit.is_sparse or fit.dense.across != fit.dense.itemsize or fit.columns <= BATCH:
        height = MOST_ROWS
    fit.k, fit.terms = length_of(own, 1), beta_terms(beta, floor)
    fit.own, fit.other = readable(own, fit.rows, fit.k), readable(other, fit.columns, fit.k)
    fit.tasks = cut(fit.rows, 0 if fit.is_sparse else fit.columns, height, threads)
    return fit


cdef void load_dense(
    Stored X, Py_ssize_t top, Py_ssize_t count, Py_ssize_t left, Py_ssize_t span, pack* out
) noexcept nogil:
    """Set `span` packs from as many columns of `count` rows."""
    cdef const char* corner = X.data + top * X.down + left * X.across
    cdef real buffer[16 * BATCH]
    cdef Py_ssize_t line
    if X.across != X.itemsize:
        for line in range(span):
            prefetch(corner + line * X.across + 2 * CACHE_LINE)
            if X.itemsize == sizeof(real):
                out[line] = load_first(<const real*>(corner + line * X.across), count)
            else:
                out[line] = splat(0)
                convert(corner + line * X.across, X.itemsize, count, <real*>(out + line))
    elif X.itemsize == sizeof(real):
        gather(<const real*>corner, X.down // X.itemsize, count, span, out)
    else:
        for line in range(count):
            convert(corner + line * X.down, X.itemsize, span, buffer + line * BATCH)
        gather(buffer, BATCH, count, span, out)


cdef void load_sparse(
    const Compressed* X, Py_ssize_t top, Py_ssize_t count, Py_ssize_t left, Py_ssize_t span,
    int64_t* cursors, pack* out,
) noexcept nogil:
    """As `load_dense`. Each row's cursor stands at its first entry that has not been read."""
    cdef Py_ssize_t lane, t
    cdef real value
    memset(out, 0, span * sizeof(pack))
    for lane in range(count):
        t = cursors[lane]
        while t < X.starts[top + lane + 1] and left <= X.columns[t] < left + span:
            if X.itemsize == 4:
                value = (<const float*>X.stored_values)[t]
            else:
                value = <real>(<const double*>X.stored_values)[t]
            (<real*>out)[(X.columns[t] - left) * LANES + lane] = value
            t += 1
        cursors[lane] = t


cdef void add_divergences(
    const Beta* terms, const pack* x, const pack* y, Py_ssize_t span, Py_ssize_t count, Sums sums,
    Py_ssize_t row,
) noexcept nogil:
    cdef pack exact = splat(0), floored = splat(0)
    cdef pack values[BATCH]
    cdef Py_ssize_t j
    divergence_terms(terms, span, x, y, values)
    for j in range(span):
        exact += values[j]
        if sums.floored != NULL:
            floored += floored_divergence(terms, x[j], y[j], values[j])
    for j in range(count):
        sums.exact[row + j] += lane_of(exact, j)
        if sums.floored != NULL:
            sums.floored[row + j] += lane_of(floored, j)


cdef inline Py_ssize_t block_scratch(const Fit* fit) noexcept nogil:
    return 3 * fit.tasks.height * fit.k + 2 * BATCH * LANES


cdef void visit_block(const Fit* fit, Py_ssize_t task, pack* scratch, Sums sums) noexcept nogil:
    """Visit every entry of one task, zero or not. Each lane holds one row."""
    cdef Py_ssize_t k = fit.k, part = task // fit.tasks.blocks, p, count, span
    cdef Py_ssize_t top = task % fit.tasks.blocks * fit.tasks.height, row = part * fit.rows + top
    cdef Py_ssize_t height = min(fit.tasks.height, fit.rows - top), packs = pieces(height, LANES)
    cdef Py_ssize_t left = share(fit.columns, part, fit.tasks.parts)
    cdef Py_ssize_t right = share(fit.columns, part + 1, fit.tasks.parts)
    cdef pack* x = scratch
    cdef pack* y = x + BATCH
    cdef pack* own = y + BATCH
    cdef pack* negative = own + packs * k
    cdef pack* positive = negative + packs * k
    cdef bint has_positive = sums.of_gradient and fit.terms.beta != 1
    cdef const real* other
    cdef int64_t cursors[MOST_ROWS]
    if fit.is_sparse:
        memcpy(cursors, fit.sparse.starts + top, height * sizeof(int64_t))
    for p in range(packs):
        count = min(<Py_ssize_t>LANES, height - p * LANES)
        gather(fit.own + (top + p * LANES) * k, k, count, k, own + p * k)
    memset(negative, 0, 2 * packs * k * sizeof(pack))

    while left < right:
        span, other = min(<Py_ssize_t>BATCH, right - left), fit.other + left * k
        for p in range(packs):
            count = min(<Py_ssize_t>LANES, height - p * LANES)
            if fit.is_sparse:
                load_sparse(&fit.sparse, top + p * LANES, count, left, span, cursors + p * LANES, x)
            else:
                load_dense(fit.dense, top + p * LANES, count, left, span, x)
            strip(
                1, Strided(other, k, 1), span, k,
                Narrow(<const real*>(own + p * k), <real*>y, LANES, LANES), False, no_lookahead(),
            )
            if sums.of_gradient:
                gradient_terms(&fit.terms, span, x, y)
                combine(other, k, span, x, k, negative + p * k, True)
            else:
                add_divergences(&fit.terms, x, y, span, count, sums, row + p * LANES)
            if has_positive:
                combine(other, k, span, y, k, positive + p * k, True)
        left += span

    for p in range(packs if sums.of_gradient else 0):
        count = min(<Py_ssize_t>LANES, height - p * LANES)
        scatter(negative + p * k, k, count, k, sums.negative + (row + p * LANES) * k)
        if has_positive:
            scatter(positive + p * k, k, count, k, sums.positive + (row + p * LANES) * k)


cdef void visit_nonzeros(
    const Fit* fit, Py_ssize_t task, const real* other, const double* column_sums, real* scratch,
    Sums sums,
) noexcept nogil:
    """Visit only what a sparse X stores, which Kullback-Leibler allows. `other` is padded."""
    cdef const Compressed* X = &fit.sparse
    cdef Py_ssize_t k = fit.k, width = sparse_width(k), top = task * fit.tasks.height
    cdef Py_ssize_t i, t, start, count, lanes
    cdef real* x = scratch
    cdef real* y = x + BATCH
    cdef real* own = y + BATCH
    cdef real* negative = own + width
    cdef const real* values
    cdef pack entry, fitted, value
    cdef double unstored
    for i in range(top, min(fit.rows, top + fit.tasks.height)):
        memset(own, 0, 2 * width * sizeof(real))
        copy_row(fit.own + i * k, k, own)
        start, unstored = X.starts[i], 0
        while start < X.starts[i + 1]:
            count = min(<Py_ssize_t>BATCH, X.starts[i + 1] - start)
            values = values_from(X, start, count, x)
            sample_row(X.columns + start, count, own, other, width, y)
            for t in range(pieces(count, LANES)):
                lanes = min(<Py_ssize_t>LANES, count - t * LANES)
                entry = load_first(values + t * LANES, lanes)
                fitted = load_first(y + t * LANES, lanes)
                if sums.of_gradient:
                    store(y + t * LANES, entry / larger(splat(fit.terms.floor), fitted))
                    continue
                value = divergence(&fit.terms, entry, fitted)
                unstored -= sum_lanes(fitted)
                sums.exact[i] += sum_lanes(value)
                if sums.floored != NULL:
                    value = floored_divergence(&fit.terms, entry, fitted, value)
                    sums.floored[i] += sum_lanes(value)
            if sums.of_gradient:
                add_rows(X.columns + start, y, count, 0, other, width, negative)
            start += count
        if sums.of_gradient:
            copy_row(negative, k, sums.negative + i * k)
        elif X.starts[i + 1] - X.starts[i] < fit.columns:
            for t in range(k):
                unstored += own[t] * column_sums[t]
            sums.exact[i] += fmax(unstored, 0)
            if sums.floored != NULL:
                sums.floored[i] += fmax(unstored, 0)


cdef struct Visit:
    const Fit* fit
    Sums sums
    const real* padded_other  # NULL unless only the nonzeros are visited
    const double* column_sums
    real* scratch


cdef void visit_task(const void* untyped, Py_ssize_t task, int thread) noexcept nogil:
    cdef const Visit* job = <const Visit*>untyped
    cdef real* scratch = job.scratch + thread * block_scratch(job.fit)
    if job.padded_other == NULL:
        visit_block(job.fit, task, <pack*>scratch, job.sums)
    else:
        visit_nonzeros(job.fit, task, job.padded_other, job.column_sums, scratch, job.sums)


cdef int visit(const Fit* fit, Sums sums, int threads) except -1:
    cdef list held = [new_totals(fit.k)]
    cdef double* column_sums = totals_of(held[0])
    cdef Py_ssize_t k = fit.k, i, a
    cdef double entries = fit.rows * fit.columns
    cdef real* scratch = reserve(held, threads * block_scratch(fit))
    cdef Visit job = Visit(fit, sums, NULL, column_sums, scratch)
    if fit.terms.beta == 1:
        for i in range(fit.columns):
            for a in range(k):
                column_sums[a] += fit.other[i * k + a]
    if fit.terms.beta == 1 and sums.of_gradient:
        convert(<const char*>column_sums, 8, k, sums.positive)
    if fit.terms.beta == 1 and fit.is_sparse:
        job.padded_other = padded(held, fit.other, fit.columns, k, sparse_width(k))
        entries = fit.sparse.starts[fit.rows]
    cdef Py_ssize_t n_tasks = fit.tasks.blocks * fit.tasks.parts
    return run_tasks(visit_task, &job, n_tasks, entries * (k + 30), threads)


cpdef tuple gradient_parts(matrix, own, other, double beta, double floor, int threads):
    """Return (X * F^(beta - 2)) @ other and F^(beta - 1) @ other, for F = own @ other.T.

    X is an array or a `Sparse`. F is raised to `floor` under a negative power. For beta = 1 the
    second result is the same for every row, and has only one.
    """
    if beta == 2:
        cross, gram = product_and_gram(matrix, other, threads)
        return cross, product(own, gram, threads)
    cdef Fit fit = fit_of(matrix, own, other, beta, floor, threads)
    cdef Py_ssize_t parts = fit.tasks.parts
    cdef bint one_row = fit.terms.beta == 1
    cdef cnp.ndarray negative = new_matrix(parts * fit.rows, fit.k)
    cdef cnp.ndarray positive = new_matrix(1 if one_row else parts * fit.rows, fit.k)
    visit(&fit, Sums(True, data_of(negative), data_of(positive), NULL, NULL), threads)
    return summed(negative, parts), positive if one_row else summed(positive, parts)


def divergences(matrix, own, other, double beta, double floor, int threads):
    """Return the divergence of each row, and below it the floored one if `floor` is positive."""
    cdef Fit fit = fit_of(matrix, own, other, beta, floor, threads)
    cdef Py_ssize_t kinds = 2 if floor > 0 else 1, length = fit.tasks.parts * fit.rows
    cdef cnp.ndarray result = new_totals(kinds * length)
    cdef Sums sums = Sums(False, NULL, NULL, totals_of(result), NULL)
    if floor > 0:
        sums.floored = sums.exact + length
    visit(&fit, sums, threads)
    if fit.tasks.parts == 1:
        return result.reshape(kinds, fit.rows)
    return result.reshape(kinds, fit.tasks.parts, fit.rows).sum(axis=1)
