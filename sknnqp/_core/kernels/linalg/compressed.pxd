"""One line (a row of CSR, a column of CSC) of a sparse matrix against a dense vector."""

from libc.stdint cimport int32_t, int64_t

from sknnqp._core.kernels.shapes cimport require_fit

ctypedef fused index_t:
    int32_t
    int64_t


cdef inline Py_ssize_t count_lines(
    const double[::1] data, const index_t[::1] indices, const index_t[::1] indptr
) except -1:
    """Return how many lines the arrays hold. Their indices are read once, by `is_canonical`."""
    cdef Py_ssize_t count = indptr.shape[0] - 1
    require_fit(count >= 0 and indptr[count] <= min(data.shape[0], indices.shape[0]))
    return count


cdef inline double line_dot(
    const double* data, const index_t* indices, Py_ssize_t start, Py_ssize_t stop,
    const double* vector,
) noexcept nogil:
    cdef double first = 0, second = 0, third = 0, fourth = 0
    while start + 4 <= stop:
        first += data[start] * vector[indices[start]]
        second += data[start + 1] * vector[indices[start + 1]]
        third += data[start + 2] * vector[indices[start + 2]]
        fourth += data[start + 3] * vector[indices[start + 3]]
        start += 4
    while start < stop:
        first += data[start] * vector[indices[start]]
        start += 1
    return (first + second) + (third + fourth)


cdef inline void line_axpy(
    double factor, const double* data, const index_t* indices, Py_ssize_t start, Py_ssize_t stop,
    double* out,
) noexcept nogil:
    cdef Py_ssize_t k
    while start + 4 <= stop:
        for k in range(4):
            out[indices[start + k]] += factor * data[start + k]
        start += 4
    for k in range(start, stop):
        out[indices[k]] += factor * data[k]
