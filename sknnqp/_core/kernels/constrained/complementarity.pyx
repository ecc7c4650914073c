"""The KKT conditions of a sparse program, as a complementarity problem in one vector.

The unknowns are the variables, with sign 1, and the rows' multipliers, with sign -1. The residual
``K @ unknowns + constant`` holds the Lagrangian's slopes and the rows' gaps. It vanishes for a free
unknown. Times the sign, it is nonnegative at a lower bound and nonpositive at an upper one.
"""

import numpy as np

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs

from sknnqp._core.kernels.simd.double cimport (
    LANES, keep, larger, less, load, pack, positive, splat, store, where
)
from sknnqp._core.kernels.simd.layout cimport pieces

# Violations of up to this many roundings count as none.
cdef double SLACK = 16
# A start's row is taken for tight if its gap is below this share of the largest variable.
cdef double TIGHT = 1e-12


cdef class Complementarity:
    """K comes from `symmetric.reorder`: place k holds unknown ``order[k]``, in units of
    ``scales[k]``. The arrays `unknowns` and `residual` are in that order too.
    """

    cdef readonly object unknowns, residual
    cdef object sizes
    cdef const Py_ssize_t[::1] starts, columns, order
    cdef const double[::1] values, diagonal, scales, given_lower, given_upper
    cdef double[:, ::1] memory
    cdef double* point  # the data of `unknowns`
    cdef double* sums  # of `residual`
    cdef double* wrong  # of `sizes`
    cdef double* terms
    cdef double* constant
    cdef double* signs
    cdef double* lower
    cdef double* upper
    cdef Py_ssize_t n, n_variables
    # Entry 0 is for the variables, and entry 1 for the multipliers:
    # the rounding of the largest, and of its residual.
    cdef double ulp[2]
    cdef double noise[2]
    cdef bint has_sizes  # whether `expect_sizes` has set the next two
    cdef double variable_size, multiplier_size
    cdef double curvature  # the largest diagonal entry

    def __init__(
        self, matrix, order, scales, const double[::1] linear, lower, upper, const double[::1] rhs,
        Py_ssize_t n_eq,
    ):
        cdef Py_ssize_t k, source, n = linear.shape[0]
        self.starts, self.columns, self.values, self.diagonal = matrix
        self.order, self.scales, self.given_lower, self.given_upper = order, scales, lower, upper
        self.n, self.n_variables = self.diagonal.shape[0], n
        for length in (self.order.shape[0], self.scales.shape[0], n + rhs.shape[0]):
            self.require_length(length)
        if not self.given_lower.shape[0] == self.given_upper.shape[0] == n > 0:
            raise ValueError("There must be two bounds for each variable.")
        # Each row has room for a last whole pack.
        self.memory = memory = np.zeros((8, self.n + LANES))
        shown = memory[:, : self.n]
        self.unknowns, self.residual, self.sizes = shown[0], shown[1], shown[2]
        self.point, self.sums = &self.memory[0, 0], &self.memory[1, 0]
        self.wrong, self.terms = &self.memory[2, 0], &self.memory[3, 0]
        self.constant, self.signs = &self.memory[4, 0], &self.memory[5, 0]
        self.lower, self.upper = &self.memory[6, 0], &self.memory[7, 0]
        self.has_sizes, self.curvature = False, 0
        for k in range(self.n):
            source = self.order[k]
            if not 0 <= source < self.n:
                raise ValueError("The order names an unknown that does not exist.")
            if source < n:
                self.signs[k], self.constant[k] = 1, linear[source] * self.scales[k]
                self.lower[k] = self.given_lower[source] / self.scales[k]
                self.upper[k] = self.given_upper[source] / self.scales[k]
            else:
                self.signs[k], self.constant[k] = -1, -rhs[source - n] * self.scales[k]
                self.lower[k], self.upper[k] = -INFINITY if source - n < n_eq else 0, INFINITY
            self.curvature = max(self.curvature, self.diagonal[k])

    cdef require_length(self, Py_ssize_t length):
        if length != self.n:
            raise ValueError("A vector must have one entry for each unknown.")

    def move_to(self, const double[::1] unknowns):
        """Take the variables, and then any multipliers, in the program's order and units."""
        cdef Py_ssize_t k
        for k in range(self.n):
            if self.order[k] < unknowns.shape[0]:
                self.point[k] = unknowns[self.order[k]] / self.scales[k]
            else:
                self.point[k] = 0
        self.measure()

    def start_from(self, x):
        """Move to x, which is within the bounds, and return a guess at the free unknowns."""
        cdef Py_ssize_t k
        guess = np.empty(self.n, bool)
        cdef unsigned char[::1] free = guess
        self.move_to(x)
        for k in range(self.n):
            free[k] = self.lower[k] < self.point[k] < self.upper[k]
        self.violations(free)
        cdef double room = TIGHT * self.ulp[0] / DBL_EPSILON
        for k in range(self.n):
            free[k] |= self.wrong[k] > 0 or (self.signs[k] < 0 and self.sums[k] > -room)
        return guess

    def set_linear(self, const double[::1] linear):
        cdef Py_ssize_t k
        if linear.shape[0] != self.n_variables:
            raise ValueError("There must be one coefficient for each variable.")
        for k in range(self.n):
            if self.signs[k] > 0:
                self.constant[k] = linear[self.order[k]] * self.scales[k]
        self.measure()

    def expect_sizes(self, double variable, double multiplier):
        """Let each unknown inherit the rounding of these sizes, not that of the largest of all."""
        self.has_sizes, self.variable_size, self.multiplier_size = True, variable, multiplier
        self.measure()

    def value(self):
        """Return the Lagrangian, which at a solution is the objective."""
        cdef Py_ssize_t k
        cdef double total = 0
        for k in range(self.n):
            total += self.point[k] * (self.sums[k] + self.constant[k])
        return total / 2

    def measure(self):
        """Compute the residual and its rounding; tell whether they are finite."""
        cdef Py_ssize_t k, at
        cdef double total, terms, term, everything = 0
        cdef double variable = 0, multiplier = 0
        cdef const double* unknowns = self.point
        with nogil:
            for k in range(self.n):
                term = self.diagonal[k] * unknowns[k]
                total, terms = self.constant[k] + term, fabs(self.constant[k]) + fabs(term)
                at = self.starts[k]
                while at < self.starts[k + 1]:
                    term = self.values[at] * unknowns[self.columns[at]]
                    total += term
                    terms += fabs(term)
                    at += 1
                self.sums[k], self.terms[k] = total, terms
                everything += terms
                if self.signs[k] > 0:
                    variable = max(variable, fabs(unknowns[k]))
                else:
                    multiplier = max(multiplier, fabs(unknowns[k]))
        if self.has_sizes:
            variable, multiplier = self.variable_size, self.multiplier_size
        self.ulp[0] = DBL_EPSILON * variable
        self.ulp[1] = DBL_EPSILON * max(multiplier, self.curvature * variable)
        self.noise[0], self.noise[1] = self.ulp[1] / 4, self.ulp[0] / 4
        return everything < INFINITY

    def error(self, const unsigned char[::1] free):
        """Return the largest residual of a free unknown, over its rounding."""
        cdef Py_ssize_t k
        cdef double noise, worst = 0
        self.require_length(free.shape[0])
        for k in range(self.n):
            noise = DBL_EPSILON * self.terms[k] + self.noise[self.signs[k] < 0] + 1e-300
            if fabs(self.sums[k]) * free[k] > worst * noise:
                worst = fabs(self.sums[k]) / noise
        return worst

    def violations(self, const unsigned char[::1] free):
        """Return the fields of `block_pivoting.Violations`. The next call overwrites the array."""
        self.require_length(free.shape[0])
        cdef Py_ssize_t k, group, outside = 0, wrong = 0
        cdef const unsigned char* is_free = &free[0]
        cdef double* out = self.wrong
        cdef pack value, slope, lower, upper, beyond, pull, noise, is_variable
        for k in range(self.n):
            out[k] = is_free[k]
        for group in range(pieces(self.n, LANES)):
            k = group * LANES
            value, lower, upper = load(self.point + k), load(self.lower + k), load(self.upper + k)
            slope = load(self.signs + k) * load(self.sums + k)
            is_variable = less(splat(0), load(self.signs + k))
            beyond = larger(lower - value, value - upper)
            beyond -= splat(SLACK) * where(is_variable, splat(self.ulp[0]), splat(self.ulp[1]))
            noise = splat(DBL_EPSILON) * load(self.terms + k)
            noise += where(is_variable, splat(self.noise[0]), splat(self.noise[1]))
            pull = larger(keep(less(value, upper), -slope), keep(less(lower, value), slope))
            pull -= splat(SLACK) * noise
            store(out + k, positive(where(less(splat(0), load(out + k)), beyond, pull)))
        for k in range(self.n):
            wrong += out[k] > 0
            outside += (out[k] > 0) & (is_free[k] != 0)
        return self.sizes, outside, wrong - outside

    def hold(self, const unsigned char[::1] free):
        """Move the unknowns that are not free into their bounds, and update the residual."""
        cdef Py_ssize_t k, at
        cdef double value, move
        self.require_length(free.shape[0])
        for k in range(self.n):
            value = min(max(self.point[k], self.lower[k]), self.upper[k])
            if (value != self.point[k]) & (free[k] == 0):
                move, self.point[k] = value - self.point[k], value
                for at in range(self.starts[k], self.starts[k + 1]):
                    self.sums[self.columns[at]] += self.values[at] * move

    def snapped(self):
        """Return the unknowns in the program's order and units.

        One that is outside a bound, or within rounding of it or of zero, is first put there.
        """
        cdef Py_ssize_t k, source
        cdef double tolerance, lower, upper
        result = np.empty(self.n)
        cdef double[::1] out = result
        for k in range(self.n):
            source, tolerance = self.order[k], SLACK * self.ulp[self.signs[k] < 0]
            # Scaling has rounded the variables' bounds.
            lower, upper = self.lower[k], self.upper[k]
            if source < self.n_variables:
                lower, upper = self.given_lower[source], self.given_upper[source]
            if fabs(self.point[k]) <= tolerance:
                self.point[k] = 0
            out[source] = min(max(self.point[k] * self.scales[k], lower), upper)
            if self.point[k] <= self.lower[k] + tolerance:
                self.point[k], out[source] = self.lower[k], lower
            elif self.point[k] >= self.upper[k] - tolerance:
                self.point[k], out[source] = self.upper[k], upper
        return result


def exchange(unsigned char[::1] free, const double[::1] violations, bint hold, bint release):
    """Hold the free unknowns that are outside, or release the others that are drawn, or both."""
    cdef Py_ssize_t k
    if free.shape[0] != violations.shape[0]:
        raise ValueError("There must be one violation for each unknown.")
    cdef unsigned char* flags = &free[0]
    cdef const double* sizes = &violations[0]
    # Without branches, which would be mispredicted.
    for k in range(free.shape[0]):
        flags[k] ^= (sizes[k] > 0) & ((hold & (flags[k] != 0)) | (release & (flags[k] == 0)))


def flip_peaks(
    unsigned char[::1] free, const double[::1] violations, const Py_ssize_t[:, ::1] neighbours,
    bint among_free,
):
    """Among the free unknowns, or the held, flip each that is more wrong than its two neighbours.

    A neighbour that is out of range stands for none.
    """
    cdef Py_ssize_t k, n = free.shape[0]
    if not (violations.shape[0] == neighbours.shape[1] == n and neighbours.shape[0] == 2):
        raise ValueError("There must be one violation and two neighbours for each unknown.")
    cdef double[::1] sizes = np.zeros(n + 1)
    cdef double before, after
    for k in range(n):
        sizes[k] = violations[k] * (free[k] == among_free)
    for k in range(n):
        before = sizes[min(<size_t>neighbours[0, k], <size_t>n)]
        after = sizes[min(<size_t>neighbours[1, k], <size_t>n)]
        free[k] ^= (sizes[k] > before) & (sizes[k] >= after)


def find_neighbours(matrix, const double[::1] signs):
    """Return the previous and the next unknown of the same sign that each is coupled to, or -1.

    Variables are coupled by the Hessian, and rows by a variable that they share.
    """
    cdef const Py_ssize_t[::1] starts = matrix[0], columns = matrix[1]
    cdef Py_ssize_t k, at, other, before, n = starts.shape[0] - 1
    if signs.shape[0] != n:
        raise ValueError("There must be one sign for each unknown.")
    result = np.full((2, n), -1, np.intp)
    cdef Py_ssize_t[:, ::1] neighbours = result
    cdef Py_ssize_t[::1] latest_row = np.full(n, -1, np.intp)
    for k in range(n):
        before = -1
        for at in range(starts[k], starts[k + 1]):
            other = columns[at]
            if signs[k] < 0:
                before, latest_row[other] = max(before, latest_row[other]), k
            elif other < k and signs[other] > 0:
                before = other
        neighbours[0, k] = before
        if before >= 0 and neighbours[1, before] < 0:
            neighbours[1, before] = k
    return result
