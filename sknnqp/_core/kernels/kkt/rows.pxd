from sknnqp._core.kernels.constrained.region cimport Region, RowMatrix
from sknnqp._core.kernels.effort cimport Effort
from sknnqp._core.kernels.linalg.products cimport Lines


cdef struct Objective:
    # What the conditions need of the objective at x, with one entry for each variable.
    const double* gradient
    const double* terms  # the sum of the sizes of the gradient's terms
    const double* yardstick  # what a slope is compared with
    const double* linear  # the gradient at zero
    const double* norms  # the roots of the Hessian's diagonal
    const RowMatrix* hessian  # with no rows if only `norms` bound its entries


cdef struct Slopes:
    # What the second test needs of a point.
    const double* x
    const double* y
    const double* gradient
    const double* noise  # the rounding in the gradient
    const double* norms
    double worth  # twice the size of the objective, which a gain is a share of


cdef struct RowReading:
    double residual
    double infeasibility  # the part of the residual that is due to the rows and bounds
    bint settled  # no slope is far enough above its rounding to hide a gain, if Q was given
    bint far  # x is so far beyond the data that the rounding of Q x blurs the objective


cdef inline Py_ssize_t reading_space(Py_ssize_t m, Py_ssize_t n) noexcept nogil:
    """Return how many spare numbers a reading needs."""
    return 8 * m + 11 * n


cdef RowReading read_program(
    const Region* region, const Objective* objective, const double* x, const double* y,
    double* spare,
) noexcept nogil
cdef RowReading read_quadratic(
    const Region* region, const RowMatrix* hessian, const double* linear, const double* norms,
    const double* x, const double* y, double* value, double* spare,
) noexcept nogil
cdef RowReading read_fit(
    const Region* region, const double* norms, const double* linear, const double* gradient,
    double mass, double length, const double* x, const double* y, double* spare,
) noexcept nogil
cdef bint is_exact_fit(double value, double mass, double target_norm) noexcept nogil
cdef Py_ssize_t find_loose(
    const Region* region, const Slopes* slopes, double residual, Py_ssize_t* loose,
    double* steepness, double* spare,
) noexcept nogil
cdef double least_curvature(
    const Region* region, const double* norms, Lines block, const Py_ssize_t* places,
    const Py_ssize_t* loose, Py_ssize_t count, Effort* effort,
) noexcept nogil
