"""The usual forms of bounds, which NumPy takes longer to check than a small problem to solve."""

cimport numpy as cnp
from libc.math cimport INFINITY

cnp.import_array()


cdef bint _write_side(object side, double absent, cnp.ndarray vector) except -1:
    """Tell whether the side is None, a number, or a float64 vector of the right length."""
    cdef Py_ssize_t j, n = cnp.PyArray_DIM(vector, 0), step = 0
    cdef double* out = <double*>cnp.PyArray_DATA(vector)
    cdef double number = absent
    cdef const char* entries = <const char*>&number
    if isinstance(side, float) or type(side) is int:
        number = side
    elif (
        cnp.PyArray_CheckExact(side) and cnp.PyArray_TYPE(side) == cnp.NPY_DOUBLE
        and cnp.PyArray_ISBEHAVED_RO(side) and cnp.PyArray_NDIM(side) == 1
        and cnp.PyArray_DIM(side, 0) == n
    ):
        entries, step = cnp.PyArray_BYTES(side), cnp.PyArray_STRIDE(side, 0)
    elif side is not None:
        return False
    for j in range(n):
        out[j] = (<const double*>(entries + j * step))[0]
    return True


def expand(low, high, cnp.npy_intp n):
    """Return two new vectors, or None unless the sides are plain and leave each variable a value."""
    lower = cnp.PyArray_EMPTY(1, &n, cnp.NPY_DOUBLE, 0)
    upper = cnp.PyArray_EMPTY(1, &n, cnp.NPY_DOUBLE, 0)
    if not (n and _write_side(low, -INFINITY, lower) and _write_side(high, INFINITY, upper)):
        return None
    cdef const double* least = <const double*>cnp.PyArray_DATA(lower)
    cdef const double* most = <const double*>cnp.PyArray_DATA(upper)
    cdef Py_ssize_t j
    for j in range(n):
        if not (least[j] <= most[j] and least[j] < INFINITY and most[j] > -INFINITY):
            return None
    return lower, upper
