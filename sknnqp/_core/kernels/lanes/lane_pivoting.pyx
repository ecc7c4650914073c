"""Block principal pivoting for many small problems, one in each SIMD lane."""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.math cimport INFINITY, fabs, isfinite, sqrt

from sknnqp._core.kernels.kkt.definite_fits cimport Fit, FitReader
from sknnqp._core.kernels.linalg.products cimport aligned
from sknnqp._core.kernels.shapes cimport require_fit
from sknnqp._core.kernels.simd.double cimport *
from sknnqp._core.kernels.simd.layout cimport pieces, prefetch

cdef enum:
    BLOCK = 64  # problems that a thread takes at a time: a multiple of any number of lanes

include "../linalg/lane_products.pxi"
include "../linalg/lane_cholesky.pxi"
include "tiles.pxi"
include "free_step.pxi"
include "rounds.pxi"
include "targets.pxi"


cdef class Problems:
    """Rows of x to be found, each within the same bounds and, unless it is None, summing to total.

    `grams` holds one symmetric matrix for all, or one for each. If `warm`, x holds the starts.
    `multipliers` gets the sum's, and `rounds` their count, negated where no optimum was reached.
    """

    cdef Family family
    cdef const double[:, :, ::1] grams
    cdef const double[::1] lower, upper
    cdef double[:, ::1] x
    cdef double[::1] multipliers, rounds
    cdef bint warm

    def __init__(
        self, const double[:, :, ::1] grams, const double[::1] lower, const double[::1] upper,
        total, Py_ssize_t max_rounds, bint warm, double[:, ::1] x,
        double[::1] multipliers, double[::1] rounds,
    ):
        cdef Py_ssize_t count = x.shape[0], n = x.shape[1], j
        require_fit(count > 0 and n > 0 and lower.shape[0] == upper.shape[0] == n)
        require_fit(grams.shape[0] in (1, count) and grams.shape[1] == grams.shape[2] == n)
        require_fit(multipliers.shape[0] == rounds.shape[0] == count)
        self.grams, self.lower, self.upper, self.warm = grams, lower, upper, warm
        self.x, self.multipliers, self.rounds = x, multipliers, rounds
        self.family = Family(
            n, NULL, &lower[0], &upper[0], True, total is not None, total or 0.0, max_rounds
        )
        if grams.shape[0] == 1:
            self.family.gram = &grams[0, 0, 0]
        for j in range(n):
            if (lower[j] and isfinite(lower[j])) or (upper[j] and isfinite(upper[j])):
                self.family.zero_bounds = False

    cdef void _solve_tile(self, Tile* t, Py_ssize_t first, Py_ssize_t count) noexcept nogil:
        """Solve some problems, whose linear terms are in the tile."""
        cdef Py_ssize_t n = self.family.n
        if self.family.gram == NULL:
            load_own_grams(t, &self.grams[first, 0, 0], count, n)
        if self.warm:
            rows_to_lanes(&self.x[first, 0], n, count, n, t.x)
        pivot(&self.family, t, count, self.warm)
        lanes_to_rows(t.x, count, n, &self.x[first, 0])
        store_first(&self.multipliers[first], t.multiplier, count)
        store_first(&self.rounds[first], where(t.solved, t.rounds, -t.rounds), count)

    cdef void _solve_block(
        self, double* memory, const double* linear, Py_ssize_t first
    ) noexcept nogil:
        cdef Py_ssize_t n = self.family.n, end = min(first + BLOCK, self.x.shape[0]), count
        cdef Tile t
        lay_out(&self.family, &t, <pack*>aligned(memory))
        while first < end:
            count = min(<Py_ssize_t>LANES, end - first)
            rows_to_lanes(linear + first * n, n, count, n, t.linear)
            self._solve_tile(&t, first, count)
            first += count

    def solve(self, const double[:, ::1] linear, int threads):
        """Minimise x'Gx/2 + linear'x for each row of `linear`."""
        require_fit(linear.shape[0] == self.x.shape[0] and linear.shape[1] == self.family.n)
        cdef double[:, ::1] memory = self._workspace(0, threads)
        cdef Py_ssize_t block
        for block in prange(
            pieces(self.x.shape[0], BLOCK), nogil=True, num_threads=threads, schedule="dynamic"
        ):
            self._solve_block(&memory[threadid(), 0], &linear[0, 0], block * BLOCK)

    cdef void _fit_block(
        self, double* memory, const Data* data, FitReader reader, Py_ssize_t first, double* values,
        double* residuals,
    ) noexcept nogil:
        cdef Py_ssize_t n = data.n, end = min(first + BLOCK, self.x.shape[0]), count, lane
        cdef pack* targets = <pack*>aligned(memory)
        cdef double* gradients = <double*>targets + data.m * BLOCK
        cdef double* spare = gradients + n * LANES
        cdef pack origin_value, value
        cdef Fit fit
        cdef Tile t
        lay_out(&self.family, &t, <pack*>aligned(spare + n))
        if data.step == 1:
            load_columns(data, first, end - first, targets)
        while first < end:
            count = min(<Py_ssize_t>LANES, end - first)
            if data.step != 1:
                load_rows(data, first, self.x.shape[0], targets)
            origin_value = correlate(data, targets, t.linear)
            self._solve_tile(&t, first, count)
            value = evaluate(data, t.x, targets, t.gradient)
            lanes_to_rows(t.gradient, count, n, gradients)
            for lane in range(count):
                fit = Fit(
                    &self.x[first + lane, 0], gradients + lane * n, lane_of(value, lane),
                    lane_of(origin_value, lane), self.multipliers[first + lane],
                    data.targets + (first + lane) * data.step, data.m, data.row_step,
                )
                values[first + lane], residuals[first + lane] = fit.value, reader.read(&fit, spare)
            first += count
            if data.step == 1:
                targets += data.m

    def fit(
        self, const double[:, ::1] design, const double[:, :] targets, const double[::1] linear,
        const double[::1] ridge, FitReader reader not None, double[::1] values,
        double[::1] residuals, int threads,
    ):
        """Minimise |A x - b|^2 / 2 + linear'x + sum(ridge x^2) / 2 for each row b of `targets`.

        While a target is in cache, its objective and gradient are computed from the data alone,
        and `reader` gives its KKT residual.
        """
        cdef Py_ssize_t count = self.x.shape[0], n = self.family.n, m = design.shape[0], block
        require_fit(m > 0 and design.shape[1] == linear.shape[0] == ridge.shape[0] == reader.n == n)
        require_fit(targets.shape[0] == values.shape[0] == residuals.shape[0] == count)
        require_fit(targets.shape[1] == m and (targets.strides[0] == 8 or targets.strides[1] == 8))
        cdef const double[:, ::1] negated = np.negative(np.asarray(design).T, order="C")
        cdef Data data = Data(
            m, n, targets.strides[0] // 8, targets.strides[1] // 8, &targets[0, 0], &design[0, 0],
            &negated[0, 0], &linear[0], &ridge[0],
        )
        cdef Py_ssize_t space = m * BLOCK + n * LANES + n
        cdef double[:, ::1] memory = self._workspace(space, threads)
        for block in prange(
            pieces(count, BLOCK), nogil=True, num_threads=threads, schedule="guided"
        ):
            self._fit_block(
                &memory[threadid(), 0], &data, reader, block * BLOCK, &values[0], &residuals[0]
            )

    cdef _workspace(self, Py_ssize_t more, int threads):
        require_fit(threads > 0)
        packs = tile_packs(self.family.n, self.family.gram != NULL)
        return np.empty((threads, packs * LANES + more + 32))
