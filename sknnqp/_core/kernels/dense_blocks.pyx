"""Matrix-matrix work on a dense design, a block of rows at a time.

A block is copied to a buffer in cache, where it is centred, weighted and made float64, and BLAS
does the rest on one thread. The design itself is never copied.
"""

import numpy as np

from cython cimport floating
from cython.parallel cimport prange

from sknnqp._core.kernels.blas cimport add_gram, multiply
from sknnqp._core.kernels.simd cimport dispatched, first_or_null, share

cdef enum:
    ROWS = 256  # in a block
    TARGETS = 128


cdef inline Py_ssize_t _blocks(Py_ssize_t count, Py_ssize_t size) noexcept nogil:
    return (count + size - 1) // size


cdef struct View:
    const char* data
    Py_ssize_t row_stride, column_stride  # in bytes
    bint single
    const double* scale  # one for each row, or NULL
    const double* centre  # one for each column, or NULL


cdef View _view(matrix, const double[::1] scale, const double[::1] centre) except *:
    cdef View view
    cdef size_t address = matrix.__array_interface__["data"][0]
    view.data = <const char*>address
    view.row_stride, view.column_stride = matrix.strides
    view.single = matrix.itemsize == 4
    view.scale = first_or_null(scale)
    view.centre = first_or_null(centre)
    return view


cdef inline void _copy(
    const floating* data, Py_ssize_t row_step, Py_ssize_t column_step, Py_ssize_t rows,
    const Py_ssize_t* index, Py_ssize_t count, double* out,
) noexcept nogil:
    cdef Py_ssize_t i, j, first
    cdef const floating* row
    if column_step == 1 and index[count - 1] - index[0] == count - 1:
        for i in range(rows):
            row = data + i * row_step + index[0]
            for j in range(count):
                out[i * count + j] = row[j]
    elif column_step == 1:
        for i in range(rows):
            row = data + i * row_step
            for j in range(count):
                out[i * count + j] = row[index[j]]
    else:
        # Eight columns at a time fill whole cache lines of the buffer.
        for first in range(0, count, 8):
            for i in range(rows):
                for j in range(first, min(first + 8, count)):
                    out[i * count + j] = data[i * row_step + index[j] * column_step]


cdef dispatched _gather(
    const View* view, Py_ssize_t start, Py_ssize_t rows, const Py_ssize_t* index,
    Py_ssize_t count, double* out,
) noexcept nogil:
    """Fill `out` (rows by count) with the columns that the rising `index` names."""
    cdef const char* data = view.data + start * view.row_stride
    cdef Py_ssize_t i, j
    if view.single:
        _copy(
            <const float*>data, view.row_stride // 4, view.column_stride // 4, rows, index, count,
            out,
        )
    else:
        _copy(
            <const double*>data, view.row_stride // 8, view.column_stride // 8, rows, index, count,
            out,
        )
    if view.centre:
        for i in range(rows):
            for j in range(count):
                out[i * count + j] -= view.centre[index[j]]
    if view.scale:
        for i in range(rows):
            for j in range(count):
                out[i * count + j] *= view.scale[start + i]


def gather(matrix, scale, centre, const Py_ssize_t[::1] index, double[:, ::1] out, int threads):
    """out = scale[:, None] * (matrix - centre)[:, index]."""
    cdef View view = _view(matrix, scale, centre)
    cdef Py_ssize_t block, start, rows = out.shape[0]
    for block in prange(_blocks(rows, ROWS), nogil=True, num_threads=threads, schedule="static"):
        start = block * ROWS
        _gather(&view, start, min(ROWS, rows - start), &index[0], index.shape[0], &out[start, 0])


def gram(
    matrix, scale, centre, const Py_ssize_t[::1] left, const Py_ssize_t[::1] right,
    double[:, :, ::1] parts,
):
    """parts += the products of the columns `left` with the columns `right`.

    With `right` None they are the products among `left`, and only the upper half is written.
    """
    cdef View view = _view(matrix, scale, centre)
    cdef bint square = right is None
    cdef int threads = parts.shape[0], height = parts.shape[1], width = parts.shape[2]
    cdef double[:, ::1] lefts = np.empty((threads, ROWS * height))
    cdef double[:, ::1] rights = np.empty((threads, 1 if square else ROWS * width))
    cdef Py_ssize_t part, block, first, start, stop, rows, total = matrix.shape[0]
    for part in prange(threads, nogil=True, num_threads=threads):
        first, stop = share(total, part, threads), share(total, part + 1, threads)
        for block in range(_blocks(stop - first, ROWS)):
            start = first + block * ROWS
            rows = min(ROWS, stop - start)
            _gather(&view, start, rows, &left[0], height, &lefts[part, 0])
            if square:
                add_gram(False, height, rows, 1, &lefts[part, 0], height, &parts[part, 0, 0], width)
            else:
                _gather(&view, start, rows, &right[0], width, &rights[part, 0])
                multiply(
                    True, False, height, width, rows, 1, &lefts[part, 0], height,
                    &rights[part, 0], width, 1, &parts[part, 0, 0], width,
                )


cdef dispatched _add_squares(
    const double* block, Py_ssize_t rows, Py_ssize_t count, double* out
) noexcept nogil:
    cdef Py_ssize_t i, j
    for i in range(rows):
        for j in range(count):
            out[j] += block[i * count + j] * block[i * count + j]


def misfits(
    matrix, scale, centre, const double[:, ::1] x, targets, double[::1] squares,
    double[:, ::1] gradient, int threads,
):
    """For each row of `x` and column of `targets`, add up |A x - b|^2 and A'(A x - b).

    `x` None stands for zeros.
    """
    cdef View view = _view(matrix, scale, centre), wanted = _view(targets, None, None)
    cdef bint moved = x is not None
    cdef Py_ssize_t total = matrix.shape[0], n_targets = gradient.shape[0]
    cdef int n = gradient.shape[1]
    cdef const Py_ssize_t[::1] index = np.arange(max(n, n_targets))
    cdef double[:, ::1] blocks = np.empty((threads, min(ROWS, total) * n))
    cdef double[:, ::1] residuals = np.empty((threads, ROWS * TARGETS))
    cdef Py_ssize_t part, block, batch, start, rows, own, first, last, count
    for part in prange(threads, nogil=True, num_threads=threads):
        own, last = share(n_targets, part, threads), share(n_targets, part + 1, threads)
        for block in range(_blocks(total, ROWS)):
            start = block * ROWS
            rows = min(ROWS, total - start)
            _gather(&view, start, rows, &index[0], n, &blocks[part, 0])
            for batch in range(_blocks(last - own, TARGETS)):
                first = own + batch * TARGETS
                count = min(TARGETS, last - first)
                _gather(&wanted, start, rows, &index[first], count, &residuals[part, 0])
                if moved:
                    multiply(
                        False, True, rows, count, n, -1, &blocks[part, 0], n, &x[first, 0], n,
                        1, &residuals[part, 0], count,
                    )
                _add_squares(&residuals[part, 0], rows, count, &squares[first])
                multiply(
                    True, False, count, n, rows, -1, &residuals[part, 0], count,
                    &blocks[part, 0], n, 1, &gradient[first, 0], n,
                )
