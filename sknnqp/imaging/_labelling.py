"""The quadratic program behind `segment`, and its two solvers.

Over probabilities x of shape (n_classes, height, width) that sum to one at each pixel, minimise
``x'L x / 2 + costs'x``, with L the grid's Laplacian. Scribbled pixels are fixed.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count

import numpy as np

from sknnqp._core.driver import drive
from sknnqp._core.kernels import imaging as kernel
from sknnqp._core.kkt.verdict import Verdict, of_point
from sknnqp._core.naming import Array
from sknnqp._core.result import Result
from sknnqp._core.step import Limits, Step
from sknnqp.imaging._grid import Grid

_RELAXATION = 1.9
# Iterations between two reports; fewer where they would touch more than `_SLICE` entries.
_STRIDE, _SLICE = 25, 4e7
# Keeps probabilities away from subnormal numbers, which are slow.
_FLOOR = 1e-30
# A picture with more pixels starts from the solution at half its size.
_COARSEST = 64


@dataclass(frozen=True)
class Labelling:
    """`marks` holds one-hot probabilities at the scribbled pixels, and zeros elsewhere."""

    grid: Grid
    costs: Array
    marks: Array

    @property
    def free(self) -> Array:
        return np.asarray(~self.marks.any(axis=0))

    def measure(self, x: Array) -> tuple[float, float]:
        """Return the objective, and the duality gap per pixel."""
        gradient = self.grid.laplacian(x) + self.costs
        gaps = np.einsum("kij,kij->ij", x, gradient) - gradient.min(axis=0)
        value = np.vdot(x, gradient + self.costs) / 2
        return float(value), float(np.mean(gaps * self.free))

    def solve(self, solver: str, limits: Limits) -> Result:
        def judge(step: Step) -> Verdict:
            return of_point(*self.measure(step.x), limits.tol)

        return drive(SOLVERS[solver](self, limits), judge, limits).result()


def _strides(problem: Labelling, limits: Limits) -> Iterator[tuple[int, int]]:
    """Yield the iterations to take next, and their total after that."""
    stride = int(np.clip(_SLICE / problem.costs.size, 1, _STRIDE))
    for done in count(0, stride):
        total = min(done + stride, limits.max_iter)
        yield total - done, total


def _report(problem: Labelling, x: Array, n_iter: int, solver: str) -> Step:
    return Step(x.copy(), n_iter, *problem.measure(x), solver)


def _two_step(problem: Labelling, limits: Limits) -> Iterator[Step]:
    """Xiao and Chen's Algorithm 1: their update of x, and an update of the sums' multipliers."""
    grid, free = problem.grid, problem.free
    x = np.where(free, 1 / len(problem.marks), problem.marks)
    # A constant at each pixel changes no minimiser. This one keeps the multipliers positive.
    costs = problem.costs - problem.costs.min(axis=0) + grid.degrees
    for stride, n_iter in _strides(problem, limits):
        for _ in range(stride):
            neighbours = grid.neighbour_sums(x)
            ratios = x / (grid.degrees * x + neighbours + costs)
            # With these, the updated probabilities sum to one.
            missing = 1 - 2 * np.einsum("kij,kij->ij", ratios, neighbours)
            multipliers = missing / ratios.sum(axis=0)
            np.copyto(x, np.maximum(ratios * (2 * neighbours + multipliers), _FLOOR), where=free)
        yield _report(problem, x, n_iter, "multiplicative")


def _relaxation(problem: Labelling, limits: Limits) -> Iterator[Step]:
    """Projected successive over-relaxation, a pixel at a time, from coarse to fine."""
    grid, free = problem.grid, problem.free
    x = np.full(problem.costs.shape, 1 / len(problem.marks))
    if free.size > _COARSEST:
        coarse = _halved(problem).solve("relaxation", limits).x
        x = coarse.repeat(2, axis=1).repeat(2, axis=2)[:, : free.shape[0], : free.shape[1]]
    x = np.ascontiguousarray(np.where(free, x, problem.marks))
    steps, (down, across) = free / grid.degrees, grid.weights
    for stride, n_iter in _strides(problem, limits):
        kernel.relax_labels(x, problem.costs, down, across, steps, _RELAXATION, stride)
        yield _report(problem, x, n_iter, "relaxation")


def _halved(problem: Labelling) -> Labelling:
    """Return the problem at half the resolution, with one pixel for each 2 x 2 square."""

    def squares(layers: Array) -> Array:
        _, height, width = layers.shape
        layers = np.pad(layers, ((0, 0), (0, height % 2), (0, width % 2)), "edge")
        corners = [layers[:, i::2, j::2] for i in (0, 1) for j in (0, 1)]
        return np.array(corners)

    # Weights combine like conductances: in series along an edge's direction, in parallel across it.
    with np.errstate(divide="ignore"):
        down, across = np.moveaxis(1 / squares(problem.grid.weights), 1, 0)
    weights = [
        1 / (down[0] + down[2]) + 1 / (down[1] + down[3]),
        1 / (across[0] + across[1]) + 1 / (across[2] + across[3]),
    ]
    marks = squares(problem.marks).sum(axis=0)
    marks /= np.maximum(marks.sum(axis=0), 1)
    return Labelling(Grid(np.array(weights)), squares(problem.costs).sum(axis=0), marks)


SOLVERS = {"relaxation": _relaxation, "multiplicative": _two_step}
