# A tile holds one vector of each lane's problem, as a pack for each entry.

cdef inline void rows_to_lanes(
    const double* rows, Py_ssize_t step, Py_ssize_t count, Py_ssize_t n, pack* out
) noexcept nogil:
    """Put `count` rows of n numbers, `step` apart, into lanes. Idle lanes repeat the last row."""
    cdef const double* row[LANES]
    cdef Py_ssize_t lane, j
    for lane in range(LANES):
        row[lane] = rows + min(lane, count - 1) * step
    for j in range(n):
        for lane in range(LANES):
            (<double*>out)[j * LANES + lane] = row[lane][j]


cdef void lanes_to_rows(
    const pack* lanes, Py_ssize_t count, Py_ssize_t n, double* rows
) noexcept nogil:
    cdef Py_ssize_t lane, j
    for lane in range(count):
        for j in range(n):
            rows[lane * n + j] = (<const double*>lanes)[j * LANES + lane]
