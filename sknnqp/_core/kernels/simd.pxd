"""Run-time dispatch and vector loops. Sums are in double, whatever the storage."""

from cython cimport floating


cdef extern from "simd.h" nogil:
    # Write `cdef dispatched name(...) noexcept nogil`, and call it from inside the prange.
    ctypedef void dispatched "SKNNQP_DISPATCHED"

    double dot_f64(const double* a, const double* b, Py_ssize_t n)
    double dot_f32(const float* a, const double* b, Py_ssize_t n)
    void axpy_f64(double factor, const double* a, double* out, Py_ssize_t n)
    void axpy_f32(double factor, const float* a, double* out, Py_ssize_t n)
    void dot4_f64(const double* a, Py_ssize_t stride, const double* b, Py_ssize_t n, double* out)
    void dot4_f32(const float* a, Py_ssize_t stride, const double* b, Py_ssize_t n, double* out)
    void axpy4_f64(const double* f, const double* a, Py_ssize_t stride, double* out, Py_ssize_t n)
    void axpy4_f32(const double* f, const float* a, Py_ssize_t stride, double* out, Py_ssize_t n)


cdef inline double dot(const floating* a, const double* b, Py_ssize_t n) noexcept nogil:
    if floating is double:
        return dot_f64(a, b, n)
    else:
        return dot_f32(a, b, n)


cdef inline void axpy(double factor, const floating* a, double* out, Py_ssize_t n) noexcept nogil:
    if floating is double:
        axpy_f64(factor, a, out, n)
    else:
        axpy_f32(factor, a, out, n)


cdef inline void dot4(
    const floating* a, Py_ssize_t stride, const double* b, Py_ssize_t n, double* out
) noexcept nogil:
    if floating is double:
        dot4_f64(a, stride, b, n, out)
    else:
        dot4_f32(a, stride, b, n, out)


cdef inline void axpy4(
    const double* factors, const floating* a, Py_ssize_t stride, double* out, Py_ssize_t n
) noexcept nogil:
    if floating is double:
        axpy4_f64(factors, a, stride, out, n)
    else:
        axpy4_f32(factors, a, stride, out, n)


cdef inline Py_ssize_t share(Py_ssize_t total, Py_ssize_t part, Py_ssize_t parts) noexcept nogil:
    """Where `part` starts when `total` items are cut into `parts`: fixed, so sums repeat."""
    return total * part // parts


cdef inline const double* first_or_null(const double[::1] vector) noexcept:
    if vector is None:
        return NULL
    return &vector[0]
