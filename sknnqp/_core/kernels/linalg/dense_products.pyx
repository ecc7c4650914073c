"""The products of a dense design, as Python calls them. `panels` does the work."""

import numpy as np

from cython.parallel cimport prange

from sknnqp._core.kernels.effort cimport Effort, effort_of, raise_if_interrupted
from sknnqp._core.kernels.linalg.blas cimport multiply
from sknnqp._core.kernels.linalg.panels cimport (
    ABSOLUTE, CORRELATE, MULTIPLY, SQUARE, Columns, Design, Sweep, add_cross, add_gram, copy_panel,
    design_of, leading, listed, sweep,
)
from sknnqp._core.kernels.linalg.products cimport mirror
from sknnqp._core.kernels.linalg.strided cimport view_of
from sknnqp._core.kernels.simd.layout cimport pieces, share

cdef enum:
    ROWS = 256  # in a panel
    TARGETS = 128  # in a block of residuals


cdef Design _describe(matrix, scale, centre) except *:
    if matrix.dtype not in (np.float32, np.float64) or not matrix.flags.aligned:
        raise ValueError("The kernel takes aligned float32 or float64 matrices.")
    m, n = matrix.shape
    if (scale is not None and len(scale) != m) or (centre is not None and len(centre) != n):
        raise ValueError("The weights or the centre do not fit the matrix.")
    return design_of(view_of(matrix, scale, centre), m, n)


cdef class DenseProducts:
    """Passes over ``A = scale[:, None] * (matrix - centre)``; either of the two may be None."""

    cdef Design design
    cdef tuple arrays

    def __init__(self, matrix, scale, centre):
        self.design, self.arrays = _describe(matrix, scale, centre), (matrix, scale, centre)

    def __reduce__(self):
        return DenseProducts, self.arrays

    cdef _sweep(self, int jobs, const double[::1] x, const double[::1] image, int threads):
        """Return the products and the squares, as far as the jobs ask for them."""
        if x.shape[0] != self.design.n or image.shape[0] != self.design.m:
            raise ValueError("A vector does not fit the matrix.")
        cdef double[:, ::1] sums = np.zeros((2, self.design.n))
        cdef Effort effort = effort_of(threads)
        cdef Sweep job
        job.jobs, job.columns = jobs, leading(self.design.n)
        job.x, job.image = &x[0], <double*>&image[0]
        job.products, job.squares = &sums[0, 0], &sums[1, 0]
        with nogil:
            sweep(&self.design, job, &effort)
        raise_if_interrupted(&effort)
        return sums.base

    def apply(self, x, bint absolute, int threads):
        """Return A x, or |A| x."""
        image = np.zeros(self.design.m)
        self._sweep(MULTIPLY | ABSOLUTE if absolute else MULTIPLY, x, image, threads)
        return image

    def adjoint(self, vector, int threads):
        return self._sweep(CORRELATE, np.empty(self.design.n), vector, threads)[0]

    def survey(self, vector, int threads):
        """Return A' vector, and the squared lengths of the columns."""
        return self._sweep(CORRELATE | SQUARE, np.empty(self.design.n), vector, threads)

    def misfit(self, x, double[::1] residual, int threads):
        """Add A x to the residual, and return A' residual."""
        return self._sweep(MULTIPLY | CORRELATE, x, residual, threads)[0]

    cdef Columns _columns(self, const Py_ssize_t[::1] index) except *:
        cdef Py_ssize_t k, count = index.shape[0]
        cdef bint contiguous = count > 0
        for k in range(count):
            if not 0 <= index[k] < self.design.n:
                raise IndexError("A column is out of range.")
            contiguous &= index[k] == index[0] + k
        return Columns(True, NULL, index[0], count) if contiguous else listed(&index[0], count)

    def columns(self, const Py_ssize_t[::1] index, int threads):
        """Return some columns in C order."""
        cdef Columns columns = self._columns(index)
        cdef Py_ssize_t block, top, m = self.design.m
        cdef double[:, ::1] out = np.empty((m, columns.count))
        for block in prange(pieces(m, 32), nogil=True, num_threads=threads, schedule="static"):
            top = block * 32
            copy_panel(
                &self.design, columns, top, min(32, m - top), True, 0, &out[top, 0], columns.count
            )
        return out.base

    def gram(self, const Py_ssize_t[::1] left, const Py_ssize_t[::1] right, int threads):
        """Return the products of the columns `left` with `right`, which defaults to `left`."""
        cdef bint square = right is None
        cdef Columns down = self._columns(left), across = down if square else self._columns(right)
        cdef double[:, ::1] out = np.zeros((down.count, across.count))
        cdef Effort effort = effort_of(threads)
        with nogil:
            if square:
                add_gram(&self.design, down, 0, &out[0, 0], down.count, &effort)
                mirror(&out[0, 0], down.count, down.count)
            else:
                add_cross(&self.design, down, across, &out[0, 0], across.count, &effort)
        raise_if_interrupted(&effort)
        return out.base

    def misfits(
        self, const double[:, ::1] x, targets, double[::1] squares, double[:, ::1] gradient,
        int threads,
    ):
        """For each row of `x` and column of `targets`, add up |A x - b|^2 and A'(A x - b).

        `x` None stands for zeros.
        """
        cdef Design wanted = _describe(targets, None, None)
        cdef bint moved = x is not None
        cdef Py_ssize_t m = self.design.m, total = wanted.n
        cdef int n = self.design.n
        shapes = {(gradient.shape[0], gradient.shape[1]), (squares.shape[0], n), (total, n)}
        if wanted.m != m or len(shapes | ({(x.shape[0], x.shape[1])} if moved else shapes)) > 1:
            raise ValueError("The targets do not fit the matrix.")
        cdef double[:, ::1] panels = np.empty((threads, min(ROWS, m) * n))
        cdef double[:, ::1] residuals = np.empty((threads, ROWS * TARGETS))
        cdef Py_ssize_t part, block, batch, top, rows, own, first, last, count
        for part in prange(threads, nogil=True, num_threads=threads):
            own, last = share(total, part, threads), share(total, part + 1, threads)
            for block in range(pieces(m, ROWS)):
                top = block * ROWS
                rows = min(ROWS, m - top)
                copy_panel(&self.design, leading(n), top, rows, True, 0, &panels[part, 0], n)
                for batch in range(pieces(last - own, TARGETS)):
                    first = own + batch * TARGETS
                    count = min(TARGETS, last - first)
                    copy_panel(
                        &wanted, Columns(True, NULL, first, count), top, rows, True, 0,
                        &residuals[part, 0], count,
                    )
                    if moved:
                        multiply(
                            False, True, rows, count, n, -1, &panels[part, 0], n, &x[first, 0], n,
                            1, &residuals[part, 0], count,
                        )
                    _add_squares(&residuals[part, 0], rows, count, &squares[first])
                    multiply(
                        True, False, count, n, rows, -1, &residuals[part, 0], count,
                        &panels[part, 0], n, 1, &gradient[first, 0], n,
                    )


cdef void _add_squares(
    const double* block, Py_ssize_t rows, Py_ssize_t count, double* out
) noexcept nogil:
    cdef Py_ssize_t i, j
    for i in range(rows):
        for j in range(count):
            out[j] += block[i * count + j] * block[i * count + j]
