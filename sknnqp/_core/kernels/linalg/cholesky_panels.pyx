"""The Cholesky factor of a large block in either precision, a panel at a time, by BLAS."""

from cython cimport floating
from cython.parallel cimport prange
from scipy.linalg.cython_blas cimport dgemm, dsyrk, dtrsm, sgemm, ssyrk, strsm
from scipy.linalg.cython_lapack cimport dpotrf, spotrf

from sknnqp._core.kernels.shapes cimport require_fit

cdef enum:
    PANEL = 128  # rows factored at a time
    STRIP = 256  # rows that one thread updates at a time

PANEL_ROWS = PANEL


cdef void _gather_row(
    const double* entries, const Py_ssize_t* index, const double* scale, Py_ssize_t i,
    Py_ssize_t n, double lift, floating* out,
) noexcept nogil:
    cdef Py_ssize_t j
    cdef double factor = scale[i]
    if index[n - 1] - index[i] == n - 1 - i:
        entries += index[i] - i
        for j in range(i, n):
            out[j] = entries[j] * factor * scale[j] + lift
    else:
        for j in range(i, n):
            out[j] = entries[index[j]] * factor * scale[j] + lift


def gather(
    const double[:, ::1] matrix, const Py_ssize_t[::1] index, const double[::1] scale, double lift,
    floating[:, ::1] out, int threads,
):
    """Write the upper half of the block of the rising `index`, scaled, plus `lift`, to `out`."""
    cdef Py_ssize_t i, n = index.shape[0], previous = -1
    require_fit(scale.shape[0] == n and min(out.shape[0], out.shape[1]) >= n)
    for i in range(n):
        require_fit(previous < index[i] < min(matrix.shape[0], matrix.shape[1]))
        previous = index[i]
    for i in prange(n, nogil=True, num_threads=threads, schedule="dynamic", chunksize=32):
        _gather_row(&matrix[index[i], 0], &index[0], &scale[0], i, n, lift, &out[i, 0])


cdef int _factor_corner(floating* corner, int size, int stride) noexcept nogil:
    cdef int info
    if floating is double:
        dpotrf("L", &size, corner, &stride, &info)
    else:
        spotrf("L", &size, corner, &stride, &info)
    return info


cdef void _divide(floating* corner, floating* block, int width, int stride) noexcept nogil:
    cdef floating one = 1
    cdef int size = PANEL
    if floating is double:
        dtrsm("R", "L", "T", "N", &width, &size, &one, corner, &stride, block, &stride)
    else:
        strsm("R", "L", "T", "N", &width, &size, &one, corner, &stride, block, &stride)


cdef void _update(floating* panel, floating* strip, int height, int rest, int stride) noexcept nogil:
    cdef floating one = 1, minus = -1
    cdef int size = PANEL
    if floating is double:
        dsyrk("L", "N", &height, &size, &minus, panel, &stride, &one, strip, &stride)
        dgemm(
            "N", "T", &rest, &height, &size, &minus, panel + height, &stride, panel, &stride, &one,
            strip + height, &stride,
        )
    else:
        ssyrk("L", "N", &height, &size, &minus, panel, &stride, &one, strip, &stride)
        sgemm(
            "N", "T", &rest, &height, &size, &minus, panel + height, &stride, panel, &stride, &one,
            strip + height, &stride,
        )


def factor_panel(floating[:, ::1] matrix, Py_ssize_t first, int threads):
    """Turn the next panel of rows into those of R, where R'R is the matrix's upper half.

    Return whether the pivots were positive.
    """
    cdef int n = matrix.shape[0], stride = matrix.shape[1], info = 0
    cdef int after = first + PANEL, strip = STRIP if n - first > 1500 else PANEL
    cdef Py_ssize_t k, start, height
    require_fit(0 <= first < n <= stride and threads >= 1)
    if first == 0:
        info = _factor_corner(&matrix[0, 0], min(PANEL, n), stride)
    if info or after >= n:
        return info == 0
    for k in prange(threads, nogil=True, num_threads=threads):
        start = after + (n - after) * k // threads
        height = after + (n - after) * (k + 1) // threads - start
        _divide(&matrix[first, first], &matrix[first, start], height, stride)
    for k in prange(
        (n - after + strip - 1) // strip, nogil=True, num_threads=threads, schedule="dynamic"
    ):
        start = after + k * strip
        height = min(strip, n - start)
        _update(&matrix[first, start], &matrix[start, start], height, n - start - height, stride)
        if k == 0:
            # The next panel's corner is ready, and the other threads have work meanwhile.
            info += _factor_corner(&matrix[after, after], min(PANEL, n - after), stride)
    return info == 0
