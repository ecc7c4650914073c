# Products with one vector in each lane. They are included, not called as those of `products` are,
# because a tile's few dozen multiplications cost less than a call.

cdef inline void _add_rows(
    int height, const double* transposed, Py_ssize_t step, Py_ssize_t width,
    const pack* vector, pack* out,
) noexcept nogil:
    # Few rows need two chains each, to hide the latency of an addition.
    cdef pack sums[8]
    cdef Py_ssize_t j = 0
    cdef int i, chain, chains = 2 if height <= 4 else 1
    for i in range(chains * height):
        sums[i] = out[i] if i < height else splat(0)
    while j + chains <= width:
        for chain in range(chains):
            for i in range(height):
                sums[chain * height + i] += splat(transposed[j * step + i]) * vector[j]
            j += 1
    for i in range(height):
        if j < width:
            sums[i] += splat(transposed[j * step + i]) * vector[j]
        out[i] = sums[i] + sums[height + i] if chains == 2 else sums[i]


cdef void add_product(
    const double* transposed, Py_ssize_t height, Py_ssize_t width, const pack* vector, pack* out
) noexcept nogil:
    """out += matrix @ vector in every lane, given the matrix's transpose in C order."""
    cdef Py_ssize_t top = 0
    while top < height:
        if height - top >= 8:
            _add_rows(8, transposed + top, height, width, vector, out + top)
            top += 8
        elif height - top >= 4:
            _add_rows(4, transposed + top, height, width, vector, out + top)
            top += 4
        elif height - top == 3:
            _add_rows(3, transposed + top, height, width, vector, out + top)
            top += 3
        elif height - top == 2:
            _add_rows(2, transposed + top, height, width, vector, out + top)
            top += 2
        else:
            _add_rows(1, transposed + top, height, width, vector, out + top)
            top += 1


cdef inline pack dot_lanes(const pack* a, const pack* b, Py_ssize_t n) noexcept nogil:
    # Two chains hide the latency of an addition.
    cdef pack even = splat(0), odd = splat(0)
    cdef Py_ssize_t i
    for i in range(0, n - 1, 2):
        even += a[i] * b[i]
        odd += a[i + 1] * b[i + 1]
    if n % 2:
        even += a[n - 1] * b[n - 1]
    return even + odd
