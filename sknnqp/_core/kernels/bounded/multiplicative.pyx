"""Multiplicative updates for ``x'Qx / 2 - h'x``, with Q = P - N and both parts nonnegative.

Each target has a `state` of three rows (x, P x, N x) and `terms` of six: h, the rule's own vector
(Xiao and Chen's delta, Brand and Chen's r), the floor, the ceiling, delta1 and delta2.
"""

from cython.parallel cimport prange
from libc.math cimport fabs, sqrt
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memset

import numpy as np

from sknnqp._core.kernels.shapes cimport require_fit
from sknnqp._core.kernels.simd.double cimport (
    LANES, load, load_first, pack, positive as positive_part, splat, store_first, sum_lanes
)
from sknnqp._core.kernels.simd.layout cimport first_or_null, share


cdef enum:
    SHA, XIAO_CHEN, BRAND_CHEN
    # The last rows of the triangle are too short to repay their sums.
    CORNER = 16
    STATE_ROWS = 3
    TERM_ROWS = 6

RULES = SHA, XIAO_CHEN, BRAND_CHEN


cdef struct Entries:
    Py_ssize_t n
    const double* values
    const int32_t* indices
    const int64_t* starts  # NULL for a dense matrix
    const double* mean


cdef class Matrix:
    """The symmetric ``S - mean mean'``; S is dense and row-major, or CSR. `mean` may be None."""

    cdef Entries entries
    cdef object owners

    def __init__(
        self, Py_ssize_t n, const double[::1] values, const int32_t[::1] indices,
        const int64_t[::1] starts, const double[::1] mean,
    ):
        require_fit(mean is None or mean.shape[0] == n)
        if starts is None:
            require_fit(values.shape[0] == n * n)
        else:
            require_fit(indices is not None and starts.shape[0] == n + 1)
            require_fit(starts[n] <= min(values.shape[0], indices.shape[0]))
        self.owners = values, indices, starts, mean
        self.entries = Entries(n, NULL, NULL, NULL, first_or_null(mean))
        if values.shape[0]:
            self.entries.values = &values[0]
        if starts is not None:
            self.entries.starts = &starts[0]
            if indices.shape[0]:
                self.entries.indices = &indices[0]


cdef inline void _split_rows(
    const double* rows, Py_ssize_t n, Py_ssize_t j, Py_ssize_t count, const pack* own,
    const double* x, double* sums, pack* row_sums,
) noexcept nogil:
    """Add `count` columns of four rows to the rows' sums and, by symmetry, to the columns'."""
    cdef pack entry, plus, minus, other = load_first(x + j, count)
    cdef pack column_plus = load_first(sums + j, count)
    cdef pack column_minus = load_first(sums + n + j, count)
    cdef Py_ssize_t row
    for row in range(4):
        entry = load_first(rows + row * n + j, count)
        plus = positive_part(entry)
        minus = plus - entry
        row_sums[row] += plus * other
        row_sums[4 + row] += minus * other
        column_plus += plus * own[row]
        column_minus += minus * own[row]
    store_first(sums + j, column_plus, count)
    store_first(sums + n + j, column_minus, count)


cdef inline void _split_four_rows(
    const double* matrix, Py_ssize_t n, Py_ssize_t top, const double* x, double* sums
) noexcept nogil:
    """Add the share of four rows, right of their own square on the diagonal."""
    cdef pack own[4]
    cdef pack row_sums[8]
    cdef Py_ssize_t row, j = top + 4
    for row in range(4):
        own[row] = splat(x[top + row])
        row_sums[row] = row_sums[4 + row] = splat(0)
    while j + LANES <= n:
        _split_rows(matrix + top * n, n, j, LANES, own, x, sums, row_sums)
        j += LANES
    if j < n:
        _split_rows(matrix + top * n, n, j, n - j, own, x, sums, row_sums)
    for row in range(4):
        sums[top + row] += sum_lanes(row_sums[row])
        sums[n + top + row] += sum_lanes(row_sums[4 + row])


cdef inline void _split_square(
    const double* matrix, Py_ssize_t n, Py_ssize_t start, Py_ssize_t stop, const double* x,
    double* sums,
) noexcept nogil:
    """Add the share of the square on the diagonal from start to stop."""
    cdef Py_ssize_t i, j
    cdef double entry, plus
    for j in range(start, stop):
        for i in range(start, stop):
            entry = matrix[j * n + i]
            plus = entry if entry > 0 else 0
            sums[i] += plus * x[j]
            sums[n + i] += (plus - entry) * x[j]


cdef void _dense_share(
    const Entries* matrix, const double* x, double* sums, Py_ssize_t part, Py_ssize_t parts,
    bint upwards,
) noexcept nogil:
    cdef Py_ssize_t k, block, n = matrix.n, blocks = max(n - CORNER, 0) // 4
    # The cuts give each thread an equal area of the triangle.
    cdef Py_ssize_t first = blocks - <Py_ssize_t>(blocks * sqrt(1 - part / <double>parts))
    cdef Py_ssize_t last = blocks - <Py_ssize_t>(blocks * sqrt(1 - (part + 1) / <double>parts))
    memset(sums, 0, 2 * n * sizeof(double))
    for k in range(last - first):
        block = last - 1 - k if upwards else first + k
        _split_square(matrix.values, n, 4 * block, 4 * block + 4, x, sums)
        _split_four_rows(matrix.values, n, 4 * block, x, sums)
    if part == parts - 1:
        _split_square(matrix.values, n, 4 * blocks, n, x, sums)


cdef void _sparse_share(
    const Entries* matrix, const double* x, double* sums, Py_ssize_t part, Py_ssize_t parts
) noexcept nogil:
    cdef Py_ssize_t i, k, n = matrix.n
    cdef double positive, negative, term
    for i in range(share(n, part, parts), share(n, part + 1, parts)):
        positive = negative = 0
        for k in range(matrix.starts[i], matrix.starts[i + 1]):
            # As x is nonnegative, a term has its entry's sign. This form has no branch.
            term = matrix.values[k] * x[matrix.indices[k]]
            positive += fabs(term) + term
            negative += fabs(term) - term
        sums[i], sums[n + i] = positive / 2, negative / 2


cdef inline void _any_share(
    const Entries* matrix, double* state, double* spare, Py_ssize_t part, Py_ssize_t parts,
    bint upwards,
) noexcept nogil:
    cdef Py_ssize_t n = matrix.n
    if matrix.starts:
        _sparse_share(matrix, state, state + n, part, parts)
    else:
        spare = spare + 2 * n * (part - 1) if part else state + n
        _dense_share(matrix, state, spare, part, parts, upwards)


cdef void _threaded_shares(
    const Entries* matrix, double* state, double* spare, int threads, bint upwards
) noexcept nogil:
    cdef Py_ssize_t part, j, n = matrix.n
    for part in prange(threads, num_threads=threads):
        _any_share(matrix, state, spare, part, threads, upwards)
    if not matrix.starts:
        for part in range(threads - 1):
            for j in range(2 * n):
                state[n + j] += spare[2 * n * part + j]


cdef void _split(
    const Entries* matrix, double* state, double* spare, int threads, bint upwards
) noexcept nogil:
    cdef Py_ssize_t j, n = matrix.n
    cdef double up = 0, down = 0
    if threads == 1:
        _any_share(matrix, state, spare, 0, 1, upwards)
    else:
        _threaded_shares(matrix, state, spare, threads, upwards)
    if matrix.mean:
        for j in range(n):
            up += max(matrix.mean[j], 0) * state[j]
            down += max(-matrix.mean[j], 0) * state[j]
        for j in range(n):
            state[n + j] += fabs(matrix.mean[j]) * (down if matrix.mean[j] > 0 else up)
            state[2 * n + j] += fabs(matrix.mean[j]) * (up if matrix.mean[j] > 0 else down)


cdef inline double _moved(
    double x, double above, double below, const double* terms, Py_ssize_t n
) noexcept nogil:
    cdef double floor = terms[2 * n], ceiling = terms[3 * n]
    cdef double moved = x / below * above
    moved = moved if below > 0 else x
    # Subnormal numbers would slow every later pass a hundredfold.
    moved = moved if moved > 1e-290 else 0
    return min(max(moved, floor), ceiling)


cdef void _update(int rule, Py_ssize_t n, double* x, const double* terms) noexcept nogil:
    cdef const double* positive = x + n
    cdef const double* negative = x + 2 * n
    cdef Py_ssize_t j
    cdef double h, a, c, own, size, shrink, root
    if rule == SHA:
        for j in range(n):
            h, a, c = terms[j], positive[j], negative[j]
            # Scaled, so that no square overflows; each sign of h has a form that does not cancel.
            size = fabs(h) + a + c + 1e-300
            shrink = 1 / size
            root = fabs(h) + size * sqrt(
                (h * shrink) * (h * shrink) + 4 * (a * shrink) * (c * shrink)
            )
            x[j] = _moved(x[j], 2 * c if h < 0 else root, root if h < 0 else 2 * a, terms + j, n)
    elif rule == XIAO_CHEN:
        for j in range(n):
            h, a, c, own = terms[j], positive[j], negative[j], terms[n + j]
            x[j] = _moved(x[j], 2 * c + max(h, 0) + own, a + c + max(-h, 0) + own, terms + j, n)
    else:
        for j in range(n):
            h, a, c, own = terms[j], positive[j], negative[j], terms[n + j] * x[j]
            x[j] = _moved(x[j], max(h, 0) + c + own, max(-h, 0) + a + own, terms + j, n)


cdef bint _stops(Py_ssize_t n, const double* state, const double* terms) noexcept nogil:
    """Katayama and Takahashi's (8) and (9). A variable at its ceiling may be drawn upwards."""
    cdef Py_ssize_t j
    cdef double slope
    for j in range(n):
        slope = state[n + j] - state[2 * n + j] - terms[j]
        if slope < 0 and state[j] >= terms[3 * n + j]:
            continue
        if slope < -terms[4 * n + j]:
            return False
        if not fabs(slope * (state[j] - terms[2 * n + j])) < terms[5 * n + j]:
            return False
    return True


cdef Py_ssize_t _iterate(
    const Entries* matrix, int rule, double* state, const double* terms, Py_ssize_t count,
    double* spare, int threads,
) noexcept nogil:
    cdef Py_ssize_t done
    if not count:
        _split(matrix, state, spare, threads, False)
    for done in range(count):
        _update(rule, matrix.n, state, terms)
        # A large matrix is read to and fro, so that each pass begins with rows still in cache.
        _split(matrix, state, spare, threads, matrix.n > 512 and done % 2 == 1)
        if _stops(matrix.n, state, terms):
            return done + 1
    return count


def iterate(
    Matrix matrix not None, int rule, double[:, :, ::1] state, const double[:, :, ::1] terms,
    Py_ssize_t count, Py_ssize_t[::1] taken, int threads,
):
    """Update each target `count` times or until it `stops`. A count of 0 fills in P x and N x."""
    cdef Py_ssize_t k, n_targets = state.shape[0]
    cdef double[::1] spare
    require_fit(threads > 0 and terms.shape[0] == taken.shape[0] == n_targets)
    require_fit(state.shape[1] == STATE_ROWS and (count == 0 or terms.shape[1] == TERM_ROWS))
    require_fit(state.shape[2] == terms.shape[2] == matrix.entries.n)
    if n_targets >= 4 * threads or (n_targets > 1 and matrix.entries.n < 512):
        for k in prange(n_targets, nogil=True, num_threads=threads, schedule="dynamic"):
            taken[k] = _iterate(
                &matrix.entries, rule, &state[k, 0, 0], &terms[k, 0, 0], count, NULL, 1
            )
        return
    spare = np.empty(1 if matrix.entries.starts else 2 * threads * matrix.entries.n)
    with nogil:
        for k in range(n_targets):
            taken[k] = _iterate(
                &matrix.entries, rule, &state[k, 0, 0], &terms[k, 0, 0], count, &spare[0], threads
            )


cdef _require_one_target(const double[:, ::1] state, const double[:, ::1] terms):
    require_fit(state.shape[0] == STATE_ROWS and terms.shape[0] == TERM_ROWS)
    require_fit(state.shape[1] == terms.shape[1])


def update(int rule, double[:, ::1] state, const double[:, ::1] terms):
    """Update one target's x, for a caller that computes P x and N x itself."""
    _require_one_target(state, terms)
    with nogil:
        _update(rule, state.shape[1], &state[0, 0], &terms[0, 0])


def stops(const double[:, ::1] state, const double[:, ::1] terms):
    """Tell whether one target meets the rule of delta1 and delta2."""
    _require_one_target(state, terms)
    return _stops(state.shape[1], &state[0, 0], &terms[0, 0])
