# The sums over a panel: some rows of L D, stored by columns of one pack or of TALL_PANEL packs.


cdef inline void subtract_columns(
    const double* weights, double* panel, Py_ssize_t j, Py_ssize_t stop, Py_ssize_t target,
    int packs,
) noexcept nogil:
    """Take the weighted sum of a panel's columns from j to `stop` from the column `target`."""
    # Several chains hide the latency of an addition.
    cdef pack sums[4][TALL_PANEL]
    cdef pack column
    cdef int chain, p, chains = 4 if packs == 1 else 1
    for chain in range(4):
        for p in range(packs):
            sums[chain][p] = splat(0)
    while j + chains <= stop:
        for chain in range(chains):
            for p in range(packs):
                sums[chain][p] += splat(weights[j]) * load(panel + (j * packs + p) * LANES)
            j += 1
    while j < stop:
        for p in range(packs):
            sums[0][p] += splat(weights[j]) * load(panel + (j * packs + p) * LANES)
        j += 1
    panel += target * packs * LANES
    for p in range(packs):
        column = load(panel + p * LANES) - ((sums[0][p] + sums[1][p]) + (sums[2][p] + sums[3][p]))
        store(panel + p * LANES, keep(less(splat(TINY_ENTRY), magnitude(column)), column))


cdef inline void subtract_from_group(
    const double** weights, double* panel, Py_ssize_t first, Py_ssize_t stop
) noexcept nogil:
    """Likewise in a tall panel, from each column of the group that begins at `stop`."""
    cdef pack sums[GROUP][TALL_PANEL]
    cdef Py_ssize_t i, j, p
    for i in range(GROUP):
        for p in range(TALL_PANEL):
            sums[i][p] = load(panel + ((stop + i) * TALL_PANEL + p) * LANES)
    for j in range(first, stop):
        for i in range(GROUP):
            for p in range(TALL_PANEL):
                sums[i][p] -= splat(weights[i][j]) * load(panel + (j * TALL_PANEL + p) * LANES)
    for i in range(GROUP):
        for p in range(TALL_PANEL):
            store(panel + ((stop + i) * TALL_PANEL + p) * LANES, sums[i][p])
