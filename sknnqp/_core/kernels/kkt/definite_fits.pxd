cdef struct Fit:
    # One target's point, with what has been computed of it from the data.
    const double* x
    const double* gradient
    double value, origin_value
    double multiplier
    const double* target
    Py_ssize_t length, step  # of the target


cdef class FitReader:
    cdef const double[::1] lower, upper, norms, magnitudes
    cdef double floor, curvature, total
    cdef bint has_sum
    cdef Py_ssize_t n
    cdef double read(self, const Fit* fit, double* spare) noexcept nogil
