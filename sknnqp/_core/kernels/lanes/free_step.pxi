# The problems of one tile, and the step to the optimum of each one's free variables.

cdef enum:
    TILE_VECTORS = 10


cdef struct Family:  # what the problems share
    Py_ssize_t n
    const double* gram  # or NULL, if each problem has its own
    const double* lower
    const double* upper
    bint zero_bounds  # every finite bound is zero
    bint has_sum
    double total
    Py_ssize_t max_rounds


cdef struct Tile:
    pack* linear
    pack* x
    pack* last  # x before the round
    pack* gradient
    pack* free  # masks
    pack* leaving  # masks
    pack* present  # masks of the variables in the factor
    pack* norms  # the roots of G's diagonal
    pack* inverse  # of the factor's diagonal
    pack* factor  # rows of n packs; the right-hand side and a row of ones follow the last
    pack* own  # each lane's G, if it is not shared
    int* index  # n for each lane: its free variables
    Py_ssize_t counts[LANES]
    const double* grams[LANES]
    pack multiplier  # of the sum
    pack rounds
    pack solved  # a mask


cdef Py_ssize_t tile_packs(Py_ssize_t n, bint shared) noexcept nogil:
    return (TILE_VECTORS + n + 2 + (0 if shared else n)) * n


cdef void lay_out(const Family* family, Tile* t, pack* memory) noexcept nogil:
    cdef Py_ssize_t n = family.n, j, lane
    t.linear, t.x, t.gradient, t.free = memory, memory + n, memory + 2 * n, memory + 3 * n
    t.norms, t.inverse, t.index = memory + 4 * n, memory + 5 * n, <int*>(memory + 6 * n)
    t.last, t.leaving, t.present = memory + 7 * n, memory + 8 * n, memory + 9 * n
    t.factor = memory + TILE_VECTORS * n
    t.own = t.factor + (n + 2) * n
    if family.gram != NULL:
        for lane in range(LANES):
            t.grams[lane] = family.gram
        for j in range(n):
            t.norms[j] = splat(sqrt(family.gram[j * n + j]))


cdef void load_own_grams(
    Tile* t, const double* grams, Py_ssize_t count, Py_ssize_t n
) noexcept nogil:
    cdef Py_ssize_t j, lane
    rows_to_lanes(grams, n * n, count, n * n, t.own)
    for lane in range(LANES):
        t.grams[lane] = grams + min(lane, count - 1) * n * n
    for j in range(n):
        t.norms[j] = root(t.own[j * n + j])


cdef void _differentiate(const Family* family, Tile* t) noexcept nogil:
    cdef Py_ssize_t j, n = family.n
    for j in range(n):
        t.gradient[j] = t.linear[j]
    if family.gram != NULL:
        add_product(family.gram, n, n, t.x, t.gradient)
    else:
        for j in range(n):
            t.gradient[j] += dot_lanes(t.own + j * n, t.x, n)


cdef void _mask(const Family* family, Tile* t, const pack* slopes) noexcept nogil:
    """Write the system of all variables, with zeros for those that are not `present`."""
    cdef Py_ssize_t n = family.n, a, b
    for a in range(n):
        if family.gram != NULL:
            for b in range(a + 1):
                t.factor[a * n + b] = keep(t.present[a], splat(family.gram[a * n + b]))
        else:
            for b in range(a + 1):
                t.factor[a * n + b] = keep(t.present[a], t.own[a * n + b])
        t.factor[n * n + a], t.factor[(n + 1) * n + a] = -slopes[a], splat(1)


cdef Py_ssize_t _compress(const Family* family, Tile* t, const pack* slopes) noexcept nogil:
    """Write each lane's system of its `present` variables alone; return the largest one's size."""
    cdef Py_ssize_t n = family.n, size = 0, least = n, lane, count, a, b
    cdef int* index
    cdef const double* row
    cdef double* out
    cdef double counts[LANES]
    for a in range(n):
        t.present[a] = keep(t.present[a], splat(1))
    for lane in range(LANES):
        index, count = t.index + lane * n, 0
        for a in range(n):
            index[count] = a
            count += <int>(<double*>t.present)[a * LANES + lane]
        t.counts[lane], counts[lane] = count, count
        size, least = max(size, count), min(least, count)
    for a in range(least, size + 1):
        for b in range(min(a + 1, size)):
            t.factor[a * n + b] = splat(0)
    for b in range(size):
        t.factor[(size + 1) * n + b] = splat(1)
        t.present[b] = less(splat(b), load(counts))
    for lane in range(LANES):
        index = t.index + lane * n
        for a in range(t.counts[lane]):
            row, out = t.grams[lane] + index[a] * n, <double*>(t.factor + a * n) + lane
            for b in range(a + 1):
                out[b * LANES] = row[index[b]]
            (<double*>(t.factor + size * n + a))[lane] = -(<double*>(slopes + index[a]))[lane]
    return size


cdef pack _minimize_free(
    const Family* family, Tile* t, pack pending, bint compressed, pack* unmet
) noexcept nogil:
    """Move the free variables to their optimum, and return the mask of the singular lanes.

    `unmet` is what the sum lacks in a lane that has no free variable to make up for it.
    """
    cdef Py_ssize_t n = family.n, size = n, a, lane
    cdef const pack* slopes = t.linear
    cdef pack gap = splat(family.total), singular, response, shift
    for a in range(n):
        t.present[a] = keep(pending, t.free[a])
        t.last[a], t.x[a] = t.x[a], drop(t.present[a], t.x[a])
        gap -= t.x[a]
    if not family.zero_bounds:
        _differentiate(family, t)
        slopes = t.gradient
    if compressed:
        size = _compress(family, t, slopes)
    else:
        _mask(family, t, slopes)
    cdef LaneFactor factor = LaneFactor(t.factor, n, size, t.inverse)
    singular = factor_lanes(factor, t.present, 1 + family.has_sum)

    cdef pack* solution = t.factor + size * n
    cdef pack* ones = solution + n
    unmet[0] = splat(0)
    if family.has_sum:
        response = dot_lanes(ones, ones, size)
        shift = ratio(dot_lanes(ones, solution, size) - gap, response)
        t.multiplier = where(less(splat(0), response), shift, t.multiplier)
        unmet[0] = drop(less(splat(0), response), gap)
        for a in range(size):
            solution[a] -= shift * ones[a]
    solve_lanes_backwards(factor, solution)
    if family.has_sum:
        for a in range(size - 1, -1, -1):
            gap -= solution[a]
        # What rounding has left of the gap goes to the variables that it costs least.
        shift = ratio(gap, dot_lanes(t.inverse, t.inverse, size))
        for a in range(size):
            solution[a] += shift * t.inverse[a] * t.inverse[a]
    if compressed:
        for lane in range(LANES):
            for a in range(t.counts[lane]):
                (<double*>(t.x + t.index[lane * n + a]))[lane] = (<double*>(solution + a))[lane]
    else:
        for a in range(n):
            t.x[a] = where(t.present[a], solution[a], t.x[a])
    _differentiate(family, t)
    return singular
