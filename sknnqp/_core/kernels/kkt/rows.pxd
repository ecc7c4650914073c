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


cdef struct FitData:
    Lines matrix
    bint by_rows  # whether the lines are the design's rows, or its columns
    Py_ssize_t m
    const double* target
    const double* l1
    const double* ridge
    double* residual  # m spare numbers
    double target_norm
    double floor  # the share of `target_norm` that is added to the residual's, as a yardstick


cdef struct Finding:
    double value, residual
    bint settled  # both tests have passed
    double curvature  # the least one among the loose variables, or infinity if it was not needed


cdef inline bint is_moderate(double size) noexcept nogil:
    return size == 0 or 1e-60 < size < 1e60


cdef inline Py_ssize_t reading_space(Py_ssize_t m, Py_ssize_t n) noexcept nogil:
    """Return how many spare numbers a reading needs."""
    return 9 * m + 13 * n


cdef void multiply_design(
    const FitData* data, bint transposed, const double* vector, double* out
) noexcept nogil
cdef double measure_fit(
    const FitData* data, Py_ssize_t n, const double* x, double* gradient
) noexcept nogil
cdef Finding examine_fit(
    const Region* region, const FitData* data, const RowMatrix* gram, const double* linear,
    const double* norms, const double* x, const double* y, double tol, double* spare,
    Effort* effort,
) noexcept nogil
cdef Finding examine_program(
    const Region* region, const RowMatrix* hessian, const double* linear, const double* norms,
    const double* x, const double* y, double tol, double* spare,
) noexcept nogil
