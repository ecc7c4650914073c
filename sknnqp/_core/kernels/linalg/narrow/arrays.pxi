# From Python's arrays to pointers, with every shape and dtype checked. The including module
# cimports the packs of its precision, and the caller keeps the arrays alive.

cimport numpy as cnp
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memcpy, memset

from sknnqp._core.kernels.simd.layout cimport PACK_BYTES, REGISTERS, pieces, prefetch, share

include "team.pxi"

cnp.import_array()

cdef enum:
    ANY_LENGTH = -1
    CACHE_LINE = 64


cdef struct Stored:
    # A dense matrix of floats or doubles, whose rows or columns are contiguous.
    const char* data
    Py_ssize_t rows
    Py_ssize_t columns
    Py_ssize_t down  # bytes from one row to the next
    Py_ssize_t across
    Py_ssize_t itemsize


cdef struct Compressed:
    # The rows of a `Sparse`, which has checked its own indices.
    const int64_t* starts
    const int32_t* columns
    const real* values  # NULL if they have the other precision
    const char* stored_values
    Py_ssize_t itemsize
    Py_ssize_t n_rows
    Py_ssize_t n_columns


cdef inline int real_type() noexcept:
    return cnp.NPY_DOUBLE if sizeof(real) == 8 else cnp.NPY_FLOAT


cdef inline bint has_type(array, int kind) noexcept:
    return (
        cnp.PyArray_Check(array)
        and cnp.PyArray_EquivTypenums(cnp.PyArray_TYPE(array), kind)
        and cnp.PyArray_ISBEHAVED_RO(array)
    )


cdef Py_ssize_t length_of(array, int axis) except -1:
    if not cnp.PyArray_Check(array) or cnp.PyArray_NDIM(array) <= axis:
        raise ValueError(f"A kernel needs an array of more than {axis} dimensions.")
    return cnp.PyArray_DIM(array, axis)


cdef const void* vector_of(array, int kind, Py_ssize_t length) except NULL:
    if not (has_type(array, kind) and cnp.PyArray_IS_C_CONTIGUOUS(array)):
        raise ValueError("A kernel was given an array of the wrong dtype or layout.")
    if length != ANY_LENGTH and cnp.PyArray_SIZE(array) != length:
        raise ValueError(f"A kernel needs {length} entries, but was given the shape {array.shape}.")
    return cnp.PyArray_DATA(array)


cdef const real* readable(array, Py_ssize_t rows, Py_ssize_t width) except NULL:
    if length_of(array, 0) != rows or length_of(array, 1) != width or not width:
        raise ValueError(f"A kernel needs the shape {(rows, width)}, but was given {array.shape}.")
    return <const real*>vector_of(array, real_type(), rows * width)


cdef real* writable(array, Py_ssize_t rows, Py_ssize_t width) except NULL:
    cdef const real* data = readable(array, rows, width)
    if not cnp.PyArray_ISWRITEABLE(array):
        raise ValueError("A kernel was asked to write into a read-only array.")
    return <real*>data


cdef Py_ssize_t float_size(array) except -1:
    if not (has_type(array, cnp.NPY_DOUBLE) or has_type(array, cnp.NPY_FLOAT)):
        raise ValueError("A kernel needs an aligned array of float32 or float64.")
    return cnp.PyArray_ITEMSIZE(array)


cdef Stored stored(array) except *:
    cdef Stored X
    X.itemsize, X.rows, X.columns = float_size(array), length_of(array, 0), length_of(array, 1)
    X.data = cnp.PyArray_BYTES(array)
    X.down, X.across = cnp.PyArray_STRIDE(array, 0), cnp.PyArray_STRIDE(array, 1)
    if X.columns <= 1:
        X.across = X.itemsize
    elif X.rows <= 1 and X.across != X.itemsize:
        X.down = X.itemsize
    if cnp.PyArray_NDIM(array) != 2 or X.itemsize not in (X.down, X.across):
        raise ValueError("A kernel needs a matrix whose rows or columns are contiguous.")
    return X


cdef Compressed compressed(matrix, bint any_precision=False) except *:
    cdef Compressed X
    X.n_rows, X.n_columns = matrix.shape
    X.starts = <const int64_t*>vector_of(matrix.starts, cnp.NPY_INT64, X.n_rows + 1)
    X.columns = <const int32_t*>vector_of(matrix.columns, cnp.NPY_INT32, X.starts[X.n_rows])
    values = matrix.values
    X.itemsize = float_size(values)
    cdef int kind = cnp.PyArray_TYPE(values) if any_precision else real_type()
    X.stored_values = <const char*>vector_of(values, kind, X.starts[X.n_rows])
    X.values = <const real*>X.stored_values if X.itemsize == sizeof(real) else <const real*>NULL
    return X


cdef void convert(
    const char* source, Py_ssize_t itemsize, Py_ssize_t count, real* out
) noexcept nogil:
    """Copy floats or doubles into this module's precision."""
    cdef Py_ssize_t i
    if itemsize == 4:
        for i in range(count):
            out[i] = (<const float*>source)[i]
    else:
        for i in range(count):
            out[i] = <real>(<const double*>source)[i]


cdef inline const real* values_from(
    const Compressed* X, Py_ssize_t start, Py_ssize_t count, real* buffer
) noexcept nogil:
    """Return `count` values in this module's precision, through the buffer if need be."""
    if X.values != NULL:
        return X.values + start
    convert(X.stored_values + start * X.itemsize, X.itemsize, count, buffer)
    return buffer


cdef cnp.ndarray new_matrix(Py_ssize_t rows, Py_ssize_t width):
    cdef cnp.npy_intp shape[2]
    shape[0], shape[1] = rows, width
    return cnp.PyArray_EMPTY(2, shape, real_type(), 0)


cdef cnp.ndarray new_totals(Py_ssize_t length):
    """Return zeros in double precision."""
    cdef cnp.npy_intp size = length
    return cnp.PyArray_ZEROS(1, &size, cnp.NPY_DOUBLE, 0)


cdef inline real* data_of(cnp.ndarray array) noexcept:
    return <real*>cnp.PyArray_DATA(array)


cdef inline double* totals_of(cnp.ndarray array) noexcept:
    return <double*>cnp.PyArray_DATA(array)


cdef real* reserve(list held, Py_ssize_t length) except NULL:
    """Return scratch memory that starts a cache line, and lives as long as `held`."""
    cdef cnp.ndarray memory = new_matrix(1, max(length, 0) + CACHE_LINE)
    held.append(memory)
    return <real*>((<size_t>data_of(memory) + CACHE_LINE - 1) // CACHE_LINE * CACHE_LINE)


cdef inline Py_ssize_t whole_packs(Py_ssize_t length) noexcept nogil:
    return pieces(length, LANES) * LANES


cdef const real* padded(
    list held, const real* factor, Py_ssize_t rows, Py_ssize_t k, Py_ssize_t width
) except NULL:
    """Return the factor with zero columns added up to `width`, which is k or whole packs."""
    if width == k and (k % LANES or <size_t>factor % PACK_BYTES == 0):
        return factor
    cdef real* wide = reserve(held, rows * width)
    cdef Py_ssize_t i, p, filled
    for i in range(rows):
        for p in range(width // LANES):
            filled = max(0, min(<Py_ssize_t>LANES, k - p * LANES))
            store(wide + i * width + p * LANES, load_first(factor + i * k + p * LANES, filled))
    return wide


cdef inline void copy_row(const real* source, Py_ssize_t length, real* out) noexcept nogil:
    cdef Py_ssize_t p, whole = length - length % LANES
    for p in range(length // LANES):
        store(out + p * LANES, load(source + p * LANES))
    store_first(out + whole, load_first(source + whole, length - whole), length - whole)
