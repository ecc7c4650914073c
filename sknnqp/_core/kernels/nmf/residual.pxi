# |X - W H|^2 for a sparse X near an exact fit. Its three terms cancel, and W H is too large to
# form, so each is summed in twice the working precision.

cdef struct Wide:
    double high
    double low


cdef inline void add_exact(Wide* total, double a, double b) noexcept nogil:
    """total += a * b, keeping the rounding errors of the product and of the sum."""
    cdef double product = a * b, high = total.high + product, part = high - total.high
    total.low += fma(a, b, -product) + ((total.high - (high - part)) + (product - part))
    total.high = high


cdef Wide wide_dot(const double* a, const double* b, Py_ssize_t n, Py_ssize_t step) noexcept nogil:
    cdef Wide total = Wide(0, 0)
    cdef Py_ssize_t i
    for i in range(n):
        add_exact(&total, a[i * step], b[i * step])
    return total


def sparse_squared_residual(matrix, const double[:, ::1] W, const double[:, ::1] Ht):
    cdef Compressed X = compressed(matrix)
    cdef Py_ssize_t k = W.shape[1], i, t, a, b
    cdef Wide total = Wide(0, 0), left, right
    cdef double times
    with nogil:
        for i in range(W.shape[0]):
            for t in range(X.starts[i], X.starts[i + 1]):
                left = wide_dot(&W[i, 0], &Ht[X.columns[t], 0], k, 1)
                add_exact(&total, X.values[t], X.values[t])
                add_exact(&total, -2 * X.values[t], left.high)
                add_exact(&total, -2 * X.values[t], left.low)
        for a in range(k):
            for b in range(a + 1):
                left = wide_dot(&W[0, a], &W[0, b], W.shape[0], k)
                right = wide_dot(&Ht[0, a], &Ht[0, b], Ht.shape[0], k)
                times = 1 if a == b else 2
                add_exact(&total, times * left.high, right.high)
                add_exact(&total, times * left.high, right.low)
                add_exact(&total, times * left.low, right.high + right.low)
    return max(total.high + total.low, 0.0)
