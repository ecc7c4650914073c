from sknnqp._core.kernels.effort cimport Effort
from sknnqp._core.kernels.linalg.cholesky cimport Triangle
from sknnqp._core.kernels.linalg.products cimport Lines
from sknnqp._core.kernels.linalg.strided cimport View


cdef struct Design:
    View view
    Py_ssize_t m, n
    bint by_rows  # whether a panel's lines are its rows, or its columns
    bint in_place  # whether a panel can be read where it lies
    bint flushed  # whether entries whose products would be subnormal are zero already


cdef struct Columns:
    bint contiguous  # from `first` on; otherwise they are listed in `index`
    const Py_ssize_t* index
    Py_ssize_t first, count


cdef inline Columns leading(Py_ssize_t count) noexcept nogil:
    return Columns(True, NULL, 0, count)


cdef inline Columns listed(const Py_ssize_t* index, Py_ssize_t count) noexcept nogil:
    return Columns(False, index, 0, count)


cdef enum:
    # The jobs of a sweep, in the order in which they are done.
    ABSOLUTE = 1  # take the magnitudes of A's entries
    MULTIPLY = 2  # image += A x
    CORRELATE = 4  # products += A' image
    SQUARE = 8  # squares += the squared lengths of the columns
    GRAM = 16  # the upper half of gram += A'A, but for its first `known` columns
    CROSS = 32  # gram += A' times the columns `others`
    # The most columns for which one sweep should form a Gram matrix.
    GRAM_TILE = 480


cdef struct Sweep:
    int jobs
    Columns columns, others
    const double* x
    double* image
    double* products
    double* squares
    double* gram
    Py_ssize_t gram_stride, known


cdef Design design_of(View view, Py_ssize_t m, Py_ssize_t n) noexcept nogil
cdef Py_ssize_t packed_size(const Design* a) noexcept nogil
cdef Design packed(const Design* a, double* memory) noexcept nogil
cdef bint is_zero_column(const Design* a, Py_ssize_t column) noexcept nogil
cdef Lines copy_panel(
    const Design* a, Columns columns, Py_ssize_t top, Py_ssize_t rows, bint by_rows, double tiny,
    double* out, Py_ssize_t stride,
) noexcept nogil
cdef void sweep(const Design* a, Sweep job, Effort* effort) noexcept nogil
cdef void add_cross(
    const Design* a, Columns left, Columns right, double* out, Py_ssize_t stride, Effort* effort
) noexcept nogil
cdef void add_gram(
    const Design* a, Columns columns, Py_ssize_t known, double* out, Py_ssize_t stride,
    Effort* effort,
) noexcept nogil
cdef void triangularise(
    const Design* a, Columns columns, const double* vector, Triangle r, Effort* effort
) noexcept nogil
