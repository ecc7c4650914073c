# The Cholesky factors of small matrices, one in each lane. `cholesky` spreads one matrix over the
# lanes, which leaves most of them idle while the matrix is small.

# A pivot below this share of its diagonal entry leaves too few digits.
cdef double LEAST_PIVOT = 1e-9


cdef struct LaneFactor:
    pack* rows  # the lower triangle, and below it any right-hand sides
    Py_ssize_t stride, size
    pack* inverse  # of the diagonal


cdef inline void _eliminate(
    int height, pack* rows, Py_ssize_t step, const pack* pivot_row, Py_ssize_t column, pack inverse
) noexcept nogil:
    cdef pack sums[4]
    cdef Py_ssize_t b
    cdef int i
    for i in range(height):
        sums[i] = rows[i * step + column]
    for b in range(column):
        for i in range(height):
            sums[i] -= rows[i * step + b] * pivot_row[b]
    for i in range(height):
        rows[i * step + column] = sums[i] * inverse


cdef pack factor_lanes(LaneFactor f, const pack* present, Py_ssize_t n_sides) noexcept nogil:
    """Factor the rows that the masks call `present`, and solve forwards for the right-hand sides.

    Return the mask of the singular lanes.
    """
    cdef Py_ssize_t end = f.size + n_sides, a, b
    cdef pack singular = splat(0), pivot, sound
    cdef pack* row
    for b in range(f.size):
        row = f.rows + b * f.stride
        pivot = row[b] - dot_lanes(row, row, b)
        sound = keep(present[b], less(splat(LEAST_PIVOT) * row[b], pivot))
        singular = either(singular, drop(sound, present[b]))
        f.inverse[b] = keep(sound, splat(1) / root(pivot))
        a = b + 1
        while a + 4 <= end:
            _eliminate(4, f.rows + a * f.stride, f.stride, row, b, f.inverse[b])
            a += 4
        while a < end:
            _eliminate(1, f.rows + a * f.stride, f.stride, row, b, f.inverse[b])
            a += 1
    return singular


cdef void solve_lanes_backwards(LaneFactor f, pack* vector) noexcept nogil:
    cdef Py_ssize_t a, b
    cdef pack entry
    for a in range(f.size - 1, -1, -1):
        entry = vector[a] = vector[a] * f.inverse[a]
        for b in range(a):
            vector[b] -= f.rows[a * f.stride + b] * entry
