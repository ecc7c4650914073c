# The cheap half of the second test for programs: slopes s against a least curvature c can hide
# a gain of s's / (2 c) at most, among the variables that no bound holds firmly.


cdef Py_ssize_t find_loose(
    const Region* region, const Slopes* slopes, double residual, Py_ssize_t* loose,
    double* steepness, double* spare,
) noexcept nogil:
    """List the variables that could take part in a gain, and sum their squared scaled slopes."""
    cdef Py_ssize_t j, count = 0, n = region.rows.n
    cdef double* net = spare
    cdef double* terms = spare + n
    cdef double inward, noise, margin, length = sqrt(slopes.worth)
    memcpy(net, slopes.gradient, n * sizeof(double))
    memset(terms, 0, n * sizeof(double))
    add_rows(&region.rows, slopes.y, net, terms)
    steepness[0] = 0
    for j in range(n):
        inward = max(
            net[j] if slopes.x[j] > region.lower[j] else -INFINITY,
            -net[j] if slopes.x[j] < region.upper[j] else -INFINITY,
        )
        noise = slopes.noise[j] + 4 * DBL_EPSILON * terms[j]
        # A variable held more firmly than this is not released by moves as small as the residual.
        margin = (1e-6 + 100 * residual) * (length * slopes.norms[j] + fabs(slopes.gradient[j]))
        if inward >= -margin - 1e3 * noise:
            loose[count] = j
            count += 1
            inward = max(inward, 0) + noise
            steepness[0] += (inward / slopes.norms[j]) ** 2 if inward else 0
    return count


cdef double least_curvature(
    const Region* region, const double* norms, Lines block, const Py_ssize_t* places,
    const Py_ssize_t* loose, Py_ssize_t count, Effort* effort,
) noexcept nogil:
    """Estimate from below that of the scaled Hessian of the `loose` variables; 0 if it is lost.

    Variable j is row and column ``places[j]`` of the `block`.
    """
    cdef Py_ssize_t i, k, n = region.rows.n, stride = padded(count)
    cdef void* memory = calloc((count + 2) * stride + n + 8, sizeof(double))
    if memory == NULL:
        return 0
    cdef Triangle r = Triangle(aligned(memory), stride, count)
    cdef double* unit = r.data + count * stride
    cdef double* entries = unit + stride
    cdef double* whole = entries + stride
    cdef const double* source
    cdef double square, least = 0
    cdef Row equality
    for k in range(count):
        unit[k] = 1 / norms[loose[k]] if norms[loose[k]] else 1 / region.column_scale[loose[k]]
    for i in range(count):
        source = block.data + places[loose[i]] * block.stride
        for k in range(i, count):
            r.data[i * stride + k] = source[places[loose[k]]] * unit[i] * unit[k]
    # No feasible move changes an equality, so its square adds curvature for nothing.
    for i in range(region.n_eq):
        equality = row_of(&region.rows, i)
        memset(whole, 0, n * sizeof(double))
        for k in range(equality.count):
            whole[equality.columns[k]] = equality.entries[k] / region.row_scale[i]
        for k in range(count):
            entries[k] = whole[loose[k]] * unit[k]
        square = dot(entries, entries, count)
        if not square:
            continue
        for k in range(count):
            axpy(entries[k] / square, entries + k, r.data + k * stride + k, count - k)
    if not cholesky(r, _LEAST_CURVATURE, 0, effort):
        least = least_eigenvalue(r, entries)
    free(memory)
    return least / 10 if least > _LEAST_CURVATURE else 0


def loose_variables(
    PackedRegion region not None, norms, x, y, gradient, noise, worth, double residual,
    Py_ssize_t count,
):
    """Return a mask of the loose variables of each point, and their steepness."""
    cdef Py_ssize_t j, k, size, m = region.view.rows.m, n = region.view.rows.n
    mask, steepness = np.zeros((count, n), np.uint8), np.empty(count)
    cdef unsigned char[:, ::1] marks = mask
    cdef Py_ssize_t[::1] loose = np.empty(n, np.intp)
    cdef double[::1] spare = np.empty(2 * n), sums = steepness
    cdef const double* worths = doubles(worth, count)
    cdef Slopes slopes = Slopes(
        doubles(x, count * n), doubles(y, count * m), doubles(gradient, count * n),
        doubles(noise, count * n), doubles(norms, n), 0,
    )
    for k in range(count):
        slopes.worth = worths[k]
        size = find_loose(&region.view, &slopes, residual, &loose[0], &sums[k], &spare[0])
        for j in range(size):
            marks[k, loose[j]] = True
        slopes.x, slopes.y = slopes.x + n, slopes.y + m
        slopes.gradient, slopes.noise = slopes.gradient + n, slopes.noise + n
    return mask.view(bool), steepness


def least_curvatures(PackedRegion region not None, norms, block, mask, int threads):
    """Return that of each row of the mask. The `block` is for the variables that any row names."""
    cdef const unsigned char[:, ::1] marks = mask.view(np.uint8)
    cdef Py_ssize_t j, k, count, n = region.view.rows.n
    if marks.shape[1] != n:
        raise ValueError("The mask does not fit the rows.")
    cdef Py_ssize_t[::1] places = np.cumsum(mask.any(axis=0), dtype=np.intp) - 1
    cdef Py_ssize_t[::1] loose = np.empty(n, np.intp)
    cdef Py_ssize_t size = places[n - 1] + 1
    cdef Lines lines = Lines(doubles(block, size * size), size, size, size)
    cdef const double* lengths = doubles(norms, n)
    cdef double[::1] found = np.empty(marks.shape[0])
    cdef Effort effort = effort_of(threads)
    with nogil:
        for k in range(marks.shape[0]):
            count = 0
            for j in range(n):
                if marks[k, j]:
                    loose[count] = j
                    count += 1
            found[k] = least_curvature(
                &region.view, lengths, lines, &places[0], &loose[0], count, &effort
            )
            if is_interrupted(&effort, <double>count * count * count):
                break
    raise_if_interrupted(&effort)
    return np.asarray(found)
