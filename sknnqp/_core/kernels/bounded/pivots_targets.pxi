# The method as Python calls it: for many targets that share the matrix, across threads.

import numpy as np

from cython.parallel cimport prange, threadid

from sknnqp._core.kernels.effort cimport effort_of, raise_if_interrupted
from sknnqp._core.kernels.shapes cimport require_fit

FLAGS = (UNFINISHED, FLAT, RAY)


cdef struct Shared:
    Py_ssize_t n, rows, max_pivots, max_dependent
    bint from_gram
    const double* matrix
    const double* norms
    const double* lower
    const double* upper


cdef ActiveSet _minimize_target(
    const Shared* p, const double* residual, const double* linear, double noise, double* x,
    double* memory, Effort* effort,
) noexcept nogil:
    cdef ActiveSet s = lay_out(memory, p.n, p.rows, effort)
    cdef Py_ssize_t i
    s.max_pivots, s.max_dependent = p.max_pivots, p.max_dependent
    pose_step(&s, x, linear, p.lower, p.upper, p.norms)
    if p.from_gram:
        s.from_gram, s.gram, s.gram_stride = True, p.matrix, p.n
        s.noise = s.goal = noise
    else:
        s.exact_fit = noise
        for i in range(p.rows):
            memcpy(row(s.factor, i), p.matrix + i * p.n, p.n * sizeof(double))
            row(s.factor, i)[p.n] = residual[i]
    minimize(&s)
    take_step(&s, x, p.lower, p.upper, p.norms)
    return s


def minimize_targets(
    const double[:, ::1] matrix, const double[:, ::1] residual, const double[:, ::1] linear,
    const double[::1] norms, const double[::1] lower, const double[::1] upper,
    const double[::1] noise, Py_ssize_t max_pivots, bint by_blocks, double[:, ::1] x,
    Py_ssize_t[::1] pivots, Py_ssize_t[::1] flags, double[::1] condition, int threads,
):
    """Move each row of `x` to its minimum, and write its pivots, flags and condition.

    `matrix` has been divided by `norms`. With `residual` None it is a Gram matrix, and `linear`
    is the gradient at x. Otherwise it is a design, `residual` is b - A x, and `linear` is the
    objective's linear term.
    """
    cdef Py_ssize_t k, count = x.shape[0], n = x.shape[1]
    require_fit(count > 0 and threads > 0 and matrix.shape[1] == linear.shape[1] == n > 0)
    require_fit(norms.shape[0] == lower.shape[0] == upper.shape[0] == n)
    require_fit(linear.shape[0] == noise.shape[0] == count)
    require_fit(pivots.shape[0] == flags.shape[0] == condition.shape[0] == count)
    if residual is None:
        require_fit(matrix.shape[0] == n)
    else:
        require_fit(residual.shape[0] == count and residual.shape[1] == matrix.shape[0])
    cdef Py_ssize_t chunk = max(1, count // (16 * threads))
    cdef Shared p = Shared(
        n, matrix.shape[0], max_pivots, n // 16 if by_blocks else -1, residual is None,
        &matrix[0, 0], &norms[0], &lower[0], &upper[0],
    )
    if residual is None:
        residual = linear
    cdef double[:, ::1] memory = np.empty((threads, workspace(n, p.rows)))
    # One target has all the threads. Of many, each has one, and only the first thread listens.
    cdef Effort first = effort_of(threads if x.shape[0] == 1 else 1), other
    cdef ActiveSet s
    threads = min(threads, x.shape[0])
    for k in prange(
        x.shape[0], nogil=True, num_threads=threads, schedule="dynamic", chunksize=chunk
    ):
        other = Effort(1, False, first.interrupted, 0)
        s = _minimize_target(
            &p, &residual[k, 0], &linear[k, 0], noise[k], &x[k, 0], &memory[threadid(), 0],
            _effort_of_thread(threadid(), &first, &other),
        )
        pivots[k], flags[k], condition[k] = s.pivots, s.flags, s.condition
    raise_if_interrupted(&first)


cdef inline Effort* _effort_of_thread(int thread, Effort* first, Effort* other) noexcept nogil:
    return first if thread == 0 else other
