"""The factor L D L' of a sparse symmetric matrix, stored from each row's first entry onwards.

This envelope, or skyline, suits bands, and a dense row that comes last costs only its own length.
Nothing is pivoted, so the matrix must be definite or quasi-definite. Long rows are eliminated in
panels, one in each SIMD lane.
"""

import numpy as np

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport fabs
from libc.string cimport memset

from sknnqp._core.kernels.simd.double cimport LANES, keep, less, load, magnitude, pack, splat, store
from sknnqp._core.kernels.simd.vectors cimport axpy, dot

# A pivot below this share of its terms is rounding, and is replaced by the second share.
cdef double LOST_PIVOT = 1e-14, SAFE_PIVOT = 1e-7
# Entries that decay along a band are cut off here, since subnormal numbers are very slow.
cdef double TINY_ENTRY = 1e-100, TINY_SOLUTION = 1e-200
cdef double WORK_BETWEEN_SIGNALS = 1e8
cdef enum:
    SHORT_ROW = 12
    NARROW_BAND = 6
    # In a wider band, reading the earlier rows is the main cost, and a taller panel shares it.
    WIDE_BAND = 96
    TALL_PANEL = 3  # packs
    GROUP = 4  # earlier rows that share one reading of a tall panel


include "envelope_panels.pxi"


@cython.final
cdef class Envelope:
    """Factors principal submatrices of a matrix from `symmetric.reorder`, with entries up to one.

    `signs` are those that the pivots should have, and `size` is the whole matrix's envelope.
    """

    cdef const Py_ssize_t[::1] starts, columns
    cdef const double[::1] values, diagonal, signs
    cdef Py_ssize_t count
    cdef Py_ssize_t[::1] chosen, place  # from the submatrix's rows to the matrix's, and back
    cdef Py_ssize_t[::1] first, origin  # L[k, j] is entries[origin[k] + j], for first[k] <= j < k
    cdef double[::1] entries, inverse_pivots, panel, solution
    cdef double[::1] band  # of a narrow matrix, its own entries laid out like `entries`
    cdef readonly Py_ssize_t replaced  # the pivots that were lost or had the wrong sign

    def __init__(self, matrix, signs, Py_ssize_t size):
        self.starts, self.columns, self.values, self.diagonal = matrix
        self.signs = signs
        n = self.diagonal.shape[0]
        if self.signs.shape[0] != n:
            raise ValueError("There must be one sign for each row.")
        self.chosen, self.place, self.first, self.origin = np.empty((4, n), np.intp)
        self.inverse_pivots, self.solution = np.empty((2, n))
        self.entries = np.empty(size + 1)
        self.band = None
        if size <= NARROW_BAND * n:
            self.panel = np.empty(n + 1)
            self.lay_out(np.ones(n, bool))
            self.fill_band()
        else:
            self.panel = np.empty((n * TALL_PANEL + 1) * LANES)

    def factor(self, const unsigned char[::1] mask, double shift):
        """Factor the rows and columns in `mask`, with the diagonal moved away from zero."""
        cdef Py_ssize_t top = 0
        cdef double work
        if mask.shape[0] != self.diagonal.shape[0]:
            raise ValueError("The mask must have one entry for each row.")
        self.replaced = 0
        if self.band is not None:
            with nogil:
                self.eliminate_rows(&mask[0], shift)
            return
        self.lay_out(mask)
        while top < self.count:
            with nogil:
                work = 0
                while top < self.count and work < WORK_BETWEEN_SIGNALS:
                    if top - self.first[top] > WIDE_BAND:
                        work += TALL_PANEL * self.eliminate_panel(top, TALL_PANEL, shift)
                        top += TALL_PANEL * LANES
                    else:
                        work += self.eliminate_panel(top, 1, shift)
                        top += LANES
            PyErr_CheckSignals()

    def subtract_solution(self, const double[::1] rhs, double[::1] out):
        """Solve for the factored entries of `rhs`, and subtract that from those of `out`."""
        if not rhs.shape[0] == out.shape[0] == self.diagonal.shape[0]:
            raise ValueError("Both vectors must have one entry for each row.")
        with nogil:
            self.substitute_forward(&rhs[0])
            self.substitute_backward(&out[0])

    cdef lay_out(self, const unsigned char[::1] mask):
        """Number the chosen rows, and find their envelope."""
        cdef Py_ssize_t row, at, first, count = 0, size = 0
        for row in range(self.diagonal.shape[0]):
            self.place[row] = count if mask[row] else -1
            if not mask[row]:
                continue
            first = count
            for at in range(self.starts[row], self.starts[row + 1]):
                if self.columns[at] > row:
                    break
                if mask[self.columns[at]]:
                    first = self.place[self.columns[at]]
                    break
            self.chosen[count], self.first[count], self.origin[count] = row, first, size - first
            size += count - first
            count += 1
        self.count = count
        if size >= self.entries.shape[0]:
            raise ValueError("The envelope is larger than its stated size.")

    cdef fill_band(self):
        cdef Py_ssize_t k, at
        self.band = np.zeros(self.entries.shape[0])
        for k in range(self.count):
            for at in range(self.starts[k], self.starts[k + 1]):
                if self.columns[at] < k:
                    self.band[self.origin[k] + self.columns[at]] = self.values[at]

    cdef inline double invert(self, double pivot, double terms, double sign) noexcept nogil:
        if sign * pivot > LOST_PIVOT * terms:
            return 1 / pivot
        self.replaced += 1
        return sign / (SAFE_PIVOT * (terms if terms > 0 else 1))

    cdef void eliminate_rows(self, const unsigned char* mask, double shift) noexcept nogil:
        """Compute a narrow band's factor one row at a time, which has the least latency.

        A row outside the mask stays in place with an inverse pivot of zero, which cuts it off. So
        the loops' lengths do not depend on the mask, and the processor can predict them.
        """
        cdef Py_ssize_t i, j, k, first
        cdef double pivot, terms, entry, term, sign, chosen
        cdef double* entries = &self.entries[0]
        cdef double* inverse_pivots = &self.inverse_pivots[0]
        cdef double* scaled = &self.panel[0]  # the row of L D
        cdef const double* band = &self.band[0]
        cdef const Py_ssize_t* firsts = &self.first[0]
        cdef const Py_ssize_t* origins = &self.origin[0]
        for k in range(self.count):
            first, sign, chosen = firsts[k], self.signs[k], mask[k] != 0
            pivot = self.diagonal[k] + sign * shift
            terms = fabs(pivot)
            for j in range(first, k):
                entry = band[origins[k] + j]
                i = max(first, firsts[j])
                while i < j:
                    entry -= entries[origins[j] + i] * scaled[i]
                    i += 1
                if j - first > SHORT_ROW and fabs(entry) < TINY_ENTRY:
                    entry = 0
                scaled[j], entries[origins[k] + j] = entry, entry * inverse_pivots[j]
                term = entry * entry * inverse_pivots[j]
                pivot -= term
                terms += fabs(term)
            pivot = chosen * pivot + (1 - chosen) * sign
            inverse_pivots[k] = chosen * self.invert(pivot, chosen * terms, sign)

    cdef inline double eliminate_panel(
        self, Py_ssize_t top, int packs, double shift
    ) noexcept nogil:
        """Compute so many packs of the factor's rows from `top` on; return the work for each."""
        cdef Py_ssize_t height = packs * LANES, end = min(top + height, self.count)
        cdef Py_ssize_t j, k, lane, start, count, left = top
        cdef int p
        cdef double pivot, terms, entry, multiplier, sign, work = 0
        cdef double* row
        cdef double* inverse_pivots = &self.inverse_pivots[0]
        cdef pack column[TALL_PANEL]
        for k in range(top, end):
            left = min(left, self.first[k])
        # The panel holds these rows of L D by columns, from `left` on, aligned to a pack.
        cdef double* panel = &self.panel[0]
        panel += (LANES - <size_t>panel // sizeof(double) % LANES) % LANES - left * height
        self.fill_panel(panel, height, left, top, end)

        k = left
        while k < top:
            if packs > 1 and k + GROUP <= top and self.eliminate_group(panel, left, k):
                count = GROUP
            else:
                start, count = max(self.first[k], left), 1
                subtract_columns(self.row(k), panel, start, k, k, packs)
            work += count * (k - max(self.first[k], left))
            k += count

        for k in range(top, end):
            lane, row = k - top, self.row(k)
            sign = self.signs[self.chosen[k]]
            pivot = self.diagonal[self.chosen[k]] + sign * shift
            terms = fabs(pivot)
            for p in range(packs):
                column[p] = load(panel + k * height + p * LANES)
            for j in range(self.first[k], k):
                entry = panel[j * height + lane]
                multiplier = entry * inverse_pivots[j]
                row[j] = multiplier
                for p in range(packs):
                    column[p] -= splat(multiplier) * load(panel + j * height + p * LANES)
                pivot -= multiplier * entry
                terms += fabs(multiplier * entry)
            for p in range(packs):
                store(panel + k * height + p * LANES, column[p])
            inverse_pivots[k] = self.invert(pivot, terms, sign)
        return work

    cdef inline double* row(self, Py_ssize_t k) noexcept nogil:
        return &self.entries[0] + self.origin[k]

    cdef bint eliminate_group(self, double* panel, Py_ssize_t left, Py_ssize_t k) noexcept nogil:
        """Finish some columns of a tall panel from k on; False if a row is too short to share."""
        cdef const double* rows[GROUP]
        cdef Py_ssize_t i, shared = left
        for i in range(GROUP):
            rows[i], shared = self.row(k + i), max(shared, self.first[k + i])
        if shared >= k:
            return False
        subtract_from_group(rows, panel, shared, k)
        for i in range(GROUP):
            if max(self.first[k + i], left) < shared:
                subtract_columns(
                    rows[i], panel, max(self.first[k + i], left), shared, k + i, TALL_PANEL
                )
            subtract_columns(rows[i], panel, k, k + i, k + i, TALL_PANEL)
        return True

    cdef void fill_panel(
        self, double* panel, Py_ssize_t height, Py_ssize_t left, Py_ssize_t top, Py_ssize_t end
    ) noexcept nogil:
        cdef Py_ssize_t k, at, row, column
        cdef const Py_ssize_t* place = &self.place[0]
        memset(panel + left * height, 0, (end - left) * height * sizeof(double))
        for k in range(top, end):
            row = self.chosen[k]
            for at in range(self.starts[row], self.starts[row + 1]):
                column = self.columns[at]
                if column > row:
                    break
                if place[column] >= 0:
                    panel[place[column] * height + k - top] = self.values[at]

    cdef void substitute_forward(self, const double* rhs) noexcept nogil:
        cdef Py_ssize_t j, k, first
        cdef double total
        cdef double* solution = &self.solution[0]
        cdef const double* row
        for k in range(self.count):
            first, row = self.first[k], self.row(k)
            total = rhs[self.chosen[k]]
            if k - first > SHORT_ROW:
                total -= dot(row + first, solution + first, k - first)
            else:
                j = first
                while j < k:
                    total -= row[j] * solution[j]
                    j += 1
            solution[k] = without_tiny(total)

    cdef void substitute_backward(self, double* out) noexcept nogil:
        cdef Py_ssize_t j, k, first
        cdef double known
        cdef double* solution = &self.solution[0]
        cdef const double* row
        for k in range(self.count):
            solution[k] *= self.inverse_pivots[k]
        for k in range(self.count - 1, -1, -1):
            first, row = self.first[k], self.row(k)
            known = without_tiny(solution[k])
            out[self.chosen[k]] -= known
            if k - first > SHORT_ROW:
                axpy(-known, row + first, solution + first, k - first)
            else:
                j = k
                while j > first:
                    j -= 1
                    solution[j] -= row[j] * known


cdef inline double without_tiny(double value) noexcept nogil:
    # Exact zeros are common and irregular, so they must not take the branch.
    return 0 if (value != 0) & (fabs(value) < TINY_SOLUTION) else value
