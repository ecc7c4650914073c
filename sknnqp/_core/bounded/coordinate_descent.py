"""Over-relaxed coordinate descent.

Sparse data is swept as it is. Dense and matrix-free data is swept through the Gram matrix of a
working set. Each round starts from the gradient that the data gives, so errors do not add up.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from sknnqp._core.bounded.pace import Pace
from sknnqp._core.bounded.working_set import WorkingSet, fits_whole
from sknnqp._core.designs.sparse import SparseDesign
from sknnqp._core.kernels.bounded import coordinate_sweeps as kernel
from sknnqp._core.kkt.first_test import Reading, read
from sknnqp._core.method import Method, NoSettings
from sknnqp._core.naming import Array
from sknnqp._core.problem import LeastSquaresProblem, Point, Problem
from sknnqp._core.runtime.threads import thread_count
from sknnqp._core.step import Limits, Step
from sknnqp._core.units import EPS

NAME = "cd"
# A kernel call does at most about this many multiplications a thread, so that Ctrl-C gets through.
_SLICE = 3e8
# From this residual, twice as many sweeps again reach rounding.
_WITHIN_REACH = 1e-6
# With up to about this many free variables, the check can afford its second test.
_ALWAYS_TESTED = 1400


class _ColumnSweeps:
    first_round = 40

    def __init__(self, problem: LeastSquaresProblem) -> None:
        self.problem, design = problem, cast(SparseDesign, problem.design)
        order, (data, rows, starts) = design.columns_by_length
        self.order = order
        self.variables = np.flatnonzero(problem.movable[order])
        self.limits = 1 / problem.divisors[order], problem.lower[order], problem.upper[order]
        centre, ridge = (None if v is None else v[order] for v in (design.centre, problem.ridge))
        self.terms = data, rows, starts, design.shape[0], centre, design.total_weight, ridge

    def sweep(
        self, point: Point, goal: Array, first: int, last: int, shuffle: bool
    ) -> tuple[Array, int]:
        last = min(last, first + 1 + int(_SLICE / self.problem.cost))
        run = min(1 + len(self.variables) // 128, 32) if shuffle else 0
        schedule = kernel.Schedule(self.variables, run, *self.limits, first, last)
        moving, slopes = point.x[self.order], point.gradient[self.order]
        reached = kernel.sparse_columns(schedule, *self.terms, slopes, moving, goal[0])
        x = np.empty_like(moving)
        x[self.order] = moving
        return x, reached


class _SparseHessianSweeps:
    first_round = 40

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def sweep(
        self, point: Point, goal: Array, first: int, last: int, shuffle: bool
    ) -> tuple[Array, int]:
        problem, matrix = self.problem, self.problem.given_hessian
        last = min(last, first + 1 + int(_SLICE / problem.cost))
        limits = 1 / problem.divisors, problem.lower, problem.upper
        schedule = kernel.Schedule(
            np.flatnonzero(problem.movable), int(shuffle), *limits, first, last
        )
        x, arrays = point.x.copy(), (matrix.data, matrix.indices, matrix.indptr)
        return x, kernel.sparse_hessian(schedule, *arrays, point.gradient.copy(), x, goal[0])


class _GramSweeps:
    first_round = 20

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.working = WorkingSet(problem, scaled=False)

    def sweep(
        self, point: Point, goal: Array, first: int, last: int, shuffle: bool
    ) -> tuple[Array, int]:
        problem, index = self.problem, self.working.choose(point)
        self.working.move_to(index)
        gram = self.working.gram
        last = min(last, first + 1 + int(_SLICE / gram.size))
        # An operator's norms are estimates, and a step needs the true diagonal.
        limits = 1 / np.sqrt(gram.diagonal()), problem.lower[index], problem.upper[index]
        schedule = kernel.Schedule(np.arange(len(index)), int(shuffle), *limits, first, last)
        x, gradient = np.atleast_2d(point.x.copy(), point.gradient)
        work = (last - first) * gram.size
        threads = min(thread_count(len(x) * work), len(x))
        count = threads * (1 + int(_SLICE / work))
        reached = first
        for start in range(0, len(x), count):
            part = slice(start, start + count)
            moving, slopes = x[part].take(index, axis=1), gradient[part].take(index, axis=1)
            taken = kernel.dense_hessian(schedule, gram, slopes, moving, goal[part], threads)
            x[part, index], reached = moving, max(reached, taken)
        return x.reshape(problem.shape), reached


class _Order:
    """Chooses between two orders by their latest rates, and now and then retries the loser.

    A shuffled order is far faster on positively correlated columns. A fixed one gains far more
    from over-relaxation on banded ones.
    """

    def __init__(self) -> None:
        self.shuffled = True
        self.rates = {True: 0.0, False: 0.0}
        self.rounds = 0

    def learn(self, before: float, after: float, sweeps: int) -> None:
        self.rates[self.shuffled] = (after / before) ** (1 / sweeps) if before else 1.0
        self.rounds += 1
        # The first round is always the fastest, and says nothing about the later ones.
        if self.rounds == 1:
            self.rates[True] = self.rates[True] ** 0.5
        shuffling_wins = self.rates[True] <= self.rates[False]
        retries_loser = self.rounds % 6 == 0
        self.shuffled = not shuffling_wins if retries_loser else shuffling_wins


def _sweeps_for(problem: Problem) -> _ColumnSweeps | _SparseHessianSweeps | _GramSweeps:
    if problem.is_sparse and problem.is_sum_of_squares:
        return _ColumnSweeps(problem.least_squares)
    if problem.is_sparse:
        return _SparseHessianSweeps(problem)
    return _GramSweeps(problem)


def _pays_to_polish(problem: Problem, point: Point, reading: Reading) -> bool:
    """Tell whether the point is nearly optimal, and the check would run its second test on it.

    That test costs several times the sweeps that leave only rounding of the slopes.
    """
    if not reading.residual.max() <= _WITHIN_REACH or reading.clear.all():
        return False
    free = int(np.count_nonzero((problem.lower < point.x) & (point.x < problem.upper)))
    return problem.is_sum_of_squares and (problem.is_checked_at_any_cost or free <= _ALWAYS_TESTED)


def steps(
    problem: Problem, start: Array, settings: NoSettings, limits: Limits, polishes: bool = False
) -> Iterator[Step]:
    sweeps = _sweeps_for(problem)
    point = problem.evaluate(start)
    reading = read(problem, point)
    pace = Pace(limits)
    n_iter = 0
    order = _Order()
    while True:
        first, before = n_iter, reading.residual.max()
        last = min(max(n_iter + sweeps.first_round, 3 * n_iter // 2), limits.max_iter)
        x, n_iter = sweeps.sweep(point, pace.goal(reading), first, last, order.shuffled)
        moved = not np.array_equal(x, point.x)
        point = problem.evaluate(x)
        reading = read(problem, point)
        if polishes and _pays_to_polish(problem, point, reading):
            goal = 6 * EPS * reading.scale
            last = min(2 * n_iter + sweeps.first_round, limits.max_iter)
            x, n_iter = sweeps.sweep(point, goal, n_iter, last, order.shuffled)
            point, polishes = problem.evaluate(x), False
            reading = read(problem, point)
        yield Step(point.x, n_iter, float(np.sum(point.value)), float(reading.residual.max()), NAME)
        if not moved or pace.is_spent(reading):
            return
        order.learn(before, reading.residual.max(), n_iter - first)


METHOD = Method(
    steps,
    max_iter=lambda problem, settings: 100_000,
    takes_all_targets=lambda problem: not problem.is_sparse and fits_whole(problem),
)
POLISHING = replace(METHOD, steps=partial(steps, polishes=True))
