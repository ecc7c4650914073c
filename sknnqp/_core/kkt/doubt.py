"""The targets that await the second test, and how much of their objectives is rounding."""

import numpy as np

from sknnqp._core.kkt.first_test import FLOOR, Reading, inward_slopes
from sknnqp._core.naming import Array
from sknnqp._core.problem import LeastSquaresProblem, Point, Problem
from sknnqp._core.units import EPS


class Doubt:
    """The targets that the test has not settled yet, as rows."""

    def __init__(self, problem: Problem, point: Point, reading: Reading, tol: float) -> None:
        self.problem, self.tol = problem, tol
        self.x, self.gradient = np.atleast_2d(point.x, point.gradient)
        self.value = np.atleast_1d(point.value)
        self.slopes = np.atleast_2d(inward_slopes(problem, point))
        self.noise, self.scale, self.cancels = reading.noise, reading.scale, reading.cancels
        self.worst = reading.noise + reading.residual * reading.scale
        # What a gain is compared with.
        self.worth = reading.scale**2 / 2

    def __len__(self) -> int:
        return len(self.x)

    def settle(self, settled: Array) -> None:
        if not settled.any():
            return
        rest = np.flatnonzero(~settled)
        if len(rest):
            self.problem = self.problem.select(rest)
        self.x, self.gradient, self.slopes = self.x[rest], self.gradient[rest], self.slopes[rest]
        self.value, self.worth = self.value[rest], self.worth[rest]
        self.noise, self.scale, self.worst = self.noise[rest], self.scale[rest], self.worst[rest]
        self.cancels = self.cancels[rest]

    @property
    def reach(self) -> Array:
        """A gain within the tolerance changes no scaled slope by more than this."""
        return 2 * np.sqrt(self.tol * self.worth) + 100 * self.noise

    def loose(self, margin: Array) -> Array:
        """Return the mask of the variables that no bound holds more firmly than the margin."""
        return self.slopes >= -margin[:, None]

    def evaluate(self, x: Array) -> Point:
        return self.problem.evaluate(x.reshape(self.problem.shape))


def is_negligible(problem: Problem, values: Array, tol: float) -> Array:
    """Tell which targets' objectives are sums of squares too near zero to hide a gain."""
    if not problem.is_sum_of_squares:
        return np.zeros(len(values), bool)
    return values <= tol * floors(problem.least_squares, values) ** 2 / 2


def floors(problem: LeastSquaresProblem, values: Array) -> Array:
    """Return the residual lengths that stand in for that of an exact fit.

    They come from the lower quartile of b's nonzero entries, so that no heavy row sets them.
    """
    lengths = np.sqrt(2 * np.atleast_1d(problem.origin.value))
    found = np.zeros(len(values))
    close = np.flatnonzero(np.sqrt(2 * values) < 10 * FLOOR * lengths)
    if not len(close):
        return found
    targets, scale = np.atleast_2d(problem.target)[close], problem.design.scale
    scale = np.ones(problem.n_rows) if scale is None else scale
    # Centring spreads a heavy row over all the others, and a median undoes that.
    medians = np.median(targets[:, scale > 0] / scale[scale > 0], axis=1, keepdims=True)
    typical = np.minimum(_typical_lengths(targets), _typical_lengths(targets - scale * medians))
    found[close] = FLOOR * np.minimum(typical, lengths[close])
    return found


def _typical_lengths(rows: Array) -> Array:
    """Return each row's length if all its nonzeros were their lower quartile; infinite if none."""
    sizes = np.sort(np.abs(rows), axis=1)
    counts = np.count_nonzero(sizes, axis=1)
    quartiles = sizes[np.arange(len(rows)), sizes.shape[1] - counts + (counts - 1) // 4]
    return np.where(counts > 0, quartiles * np.sqrt(counts), np.inf)


def is_fitted(doubt: Doubt) -> Array:
    """Tell which objectives are negligible, or nothing but rounding, so that no gain is left."""
    fitted = doubt.value <= doubt.tol * doubt.worth
    for k in np.flatnonzero(~fitted & (doubt.value <= 2 * doubt.noise**2)).tolist():
        fitted[k] = doubt.value[k] <= objective_rounding(doubt, k, doubt.x[k])
    return fitted & ~doubt.cancels


def objective_rounding(doubt: Doubt, k: int, x: Array, size: float = 1.0) -> float:
    """Return how much of target k's objective at x is rounding, row by row.

    The terms of A x count at `size` times their own.
    """
    problem = doubt.problem.least_squares
    target = np.atleast_2d(problem.target)[k]
    residual = np.abs(problem.design.apply(x) - target)
    terms = np.abs(target) + size * problem.design.row_terms(x)
    explained = np.minimum(residual, 2 * EPS * terms)
    return float(explained @ (residual / 2 + 8 * explained))


def relative_gain(doubt: Doubt, k: int, better: Array, fall: float) -> float:
    """Return the share of target k's objective that a better point takes off beyond rounding."""
    if not fall > doubt.tol * doubt.worth[k]:
        return 0.0
    size = 1.0
    if doubt.cancels[k]:
        # A huge x is excused by its rounding only as far as the better point is huge too.
        own, other = np.abs([doubt.x[k], better]) @ doubt.problem.norms
        size = min(1.0, 10 * other / own)
    fall -= objective_rounding(doubt, k, doubt.x[k], size) + objective_rounding(doubt, k, better)
    return max(fall, 0.0) / float(doubt.worth[k])
