"""The random choices that all families share: sizes, numbers, bounds, units and storage."""

import numpy as np
import scipy.sparse as sp

BOUNDS = ["nonnegative"] * 3 + ["none", "one-sided", "two-sided", "fixed", "huge"]
SPARSE_FORMATS = [sp.csr_array, sp.csc_array, sp.coo_array, sp.csr_matrix, sp.csc_matrix]
# Ranges of sizes, each with its share of the cases. Within a range sizes are log-uniform, so any
# threshold in the library has cases on both sides, wherever it lies.
SIZES = {(1, 13): 0.745, (13, 70): 0.225, (70, 270): 0.026, (270, 700): 0.003, (700, 6000): 0.001}


class Draw:
    """One case's random numbers, and a record of its choices.

    With `numbers` "integers" or "dyadic", entries have so few bits that sums of their products are
    exact, and so is an optimum or a certificate planted with them.
    """

    def __init__(self, seed, index, largest, smallest=None):
        self.rng = np.random.default_rng([seed, index])
        self.largest = largest
        self.sizes = SIZES if smallest is None else {(smallest, largest): 1.0}
        self.choices = {}
        self.numbers = self.choose("numbers", ["integers", "dyadic", "real", "real"])
        self.bounds = self.choose("bounds", BOUNDS)

    def pick(self, options):
        return options[self.rng.integers(len(options))]

    def choose(self, name, options):
        self.choices[name] = self.pick(options)
        return self.choices[name]

    def chance(self, probability, shape=None):
        return self.rng.random(shape) < probability

    def count(self, low, high):
        """Return a log-uniform integer from `low` to `high`, both included."""
        return int(np.exp(self.rng.uniform(np.log(low + 1), np.log(max(low, high) + 2)))) - 1

    def size(self, least=1, most=1100):
        low, high = list(self.sizes)[self.rng.choice(len(self.sizes), p=[*self.sizes.values()])]
        size = self.count(low, high) if low > 1 else self.rng.integers(low, high)
        if size > 12 and self.chance(0.3):  # Blocks and SIMD lanes end at powers of two.
            size = 2 ** round(np.log2(size)) + self.pick([-1, 0, 1])
        return int(max(least, min(size, most, self.largest)))

    def normal(self, *shape):
        if self.numbers == "integers":
            return self.rng.integers(-2, 3, shape).astype(float)
        values = self.rng.normal(size=shape)
        return np.round(64 * values) / 64 if self.numbers == "dyadic" else values

    def positive(self, *shape):
        return np.abs(self.normal(*shape)) + (1 if self.numbers == "integers" else 0.125)

    def matrix(self, m, n):
        """Return a dense array, often with most entries zero."""
        return self.normal(m, n) * self.chance(self.pick([1, 1, 0.5, 3 / n]), (m, n))

    def box(self, n):
        """Return lower and upper bounds, and a point that touches about half of them."""
        lower, upper = np.full(n, -np.inf), np.full(n, np.inf)
        point = self.normal(n)
        below = self.positive(n) * self.chance(0.6, n)
        above = self.positive(n) * (self.chance(0.6, n) | (below == 0))
        if self.bounds == "nonnegative":
            return np.zeros(n), upper, below
        if self.bounds == "none":
            return lower, upper, point
        if self.bounds == "two-sided":
            return point - below, point + above, point
        has_lower, has_upper = self.chance(0.6, n), self.chance(0.4, n)
        if self.bounds == "one-sided":
            has_upper &= ~has_lower
        lower[has_lower], upper[has_upper] = (point - below)[has_lower], (point + above)[has_upper]
        if self.bounds == "fixed":
            fixed = self.chance(0.3, n)
            lower[fixed] = upper[fixed] = point[fixed]
        return lower, upper, point

    def huge(self):
        """Return a limit such as users write for "none"."""
        return 10.0 ** self.pick([9, 10, 12, 15, 19, 20, 21, 25, 30])

    def choose_units(self):
        self.base = self.choose("base of units", [2, 10])
        self.decades = self.choose("decades of units", [0, 0, 0, 1, 3, 6, 12])

    def units(self, *shape):
        """Return units; in base 2 they change no bit of any mantissa."""
        units = 10 ** self.rng.uniform(-self.decades, self.decades, shape)
        return 2.0 ** np.round(np.log2(units)) if self.base == 2 else units

    def stored(self, name, matrix):
        """Return a copy of the matrix in a random format."""
        large_and_sparse = sp.issparse(matrix) and matrix.shape[1] > 500
        if large_and_sparse or self.chance(0.3):
            layout = self.pick(SPARSE_FORMATS)
            self.choices[name] = layout.__name__
            return layout(matrix, copy=True)
        return np.array(dense(matrix), order=self.choose(name, ["C", "C", "F"]))


def dense(matrix):
    return matrix.toarray() if sp.issparse(matrix) else matrix


def scaled(matrix, rows, columns):
    if sp.issparse(matrix):
        entries = sp.coo_array(matrix)
        values = entries.data * (rows[entries.row] * columns[entries.col])
        return sp.csr_array((values, (entries.row, entries.col)), matrix.shape)
    return matrix * np.outer(rows, columns)


def differences(n, order):
    stencil = {1: [1.0, -1.0], 2: [1.0, -2.0, 1.0]}[order]
    return sp.diags_array(stencil, offsets=range(order + 1), shape=(n - order, n)).tocsr()
