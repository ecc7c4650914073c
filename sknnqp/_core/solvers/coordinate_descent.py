"""Coordinate descent in random order.

Sparse data is swept as it is. Dense and matrix-free data is swept through the Gram matrix of a
working set. Each round starts from the gradient that the data gives, so errors do not add up.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from sknnqp._core.designs.sparse import SparseDesign
from sknnqp._core.driver import Limits, Step
from sknnqp._core.kernels import coordinate_sweeps
from sknnqp._core.naming import Array
from sknnqp._core.optimality import read
from sknnqp._core.problem import GramProblem, LeastSquaresProblem, Point, Problem
from sknnqp._core.solvers.method import Method, NoSettings, Pace
from sknnqp._core.solvers.working_set import WorkingSet, fits_whole
from sknnqp._core.threads import thread_count

NAME = "cd"
_FIRST_ROUND = 16
# A round does at most about this many multiplications a thread, so that Ctrl-C gets through.
_SLICE = 3e8


def steps(problem: Problem, start: Array, settings: NoSettings, limits: Limits) -> Iterator[Step]:
    working = None if problem.is_sparse else WorkingSet(problem)
    point = problem.evaluate(start)
    reading = read(problem, point)
    pace = Pace(limits)
    n_iter = 0
    while True:
        goal = pace.goal(reading)
        allowed = min(max(_FIRST_ROUND, n_iter // 2), limits.max_iter - n_iter)
        x = point.x.copy()
        if working is None:
            allowed = min(allowed, 1 + int(_SLICE / problem.cost))
            n_iter += _sweep_sparse(problem, point, x, float(goal[0]), allowed, n_iter)
        else:
            n_iter += _sweep_gram(working, point, np.atleast_2d(x), goal, allowed, n_iter)
        moved = not np.array_equal(x, point.x)
        point = problem.evaluate(x)
        reading = read(problem, point)
        yield Step(point.x, n_iter, float(np.sum(point.value)), float(reading.residual.max()), NAME)
        if not moved or pace.is_spent(reading):
            return


def _sweep_sparse(
    problem: Problem, point: Point, x: Array, goal: float, allowed: int, seed: int
) -> int:
    common = problem.norms, problem.lower, problem.upper, x, goal, allowed, seed
    if isinstance(problem, GramProblem):
        parts = _compressed(problem.matrix)
        return coordinate_sweeps.sparse_hessian(*parts, point.gradient.copy(), *common)
    assert isinstance(problem, LeastSquaresProblem)
    design = problem.design
    assert isinstance(design, SparseDesign)
    return coordinate_sweeps.sparse_columns(
        *_compressed(design.weighted_columns),
        design.shape[0],
        design.centre,
        design.total_weight,
        problem.ridge,
        point.gradient,
        *common,
    )


def _compressed(matrix: sp.sparray) -> tuple[Array, Array, Array]:
    if not matrix.nnz:
        # The kernels take the address of the first entry.
        return np.zeros(1), np.zeros(1, matrix.indptr.dtype), matrix.indptr
    return matrix.data, matrix.indices, matrix.indptr


def _sweep_gram(
    working: WorkingSet, point: Point, x: Array, goal: Array, allowed: int, seed: int
) -> int:
    problem = working.problem
    index = working.choose(point)
    if not len(index):
        return 1
    working.move_to(index)
    allowed = min(allowed, 1 + int(_SLICE / len(index) ** 2))
    threads = min(thread_count(len(x) * allowed * working.gram.size), len(x))
    count = threads * (1 + int(_SLICE / (allowed * working.gram.size)))
    gradient = np.atleast_2d(point.gradient)
    limits = problem.norms[index], problem.lower[index], problem.upper[index]
    sweeps = 0
    for first in range(0, len(x), count):
        part = slice(first, first + count)
        moving, slopes = x[part].take(index, axis=1), gradient[part].take(index, axis=1)
        taken = coordinate_sweeps.dense_hessian(
            working.gram, slopes, *limits, moving, goal[part], allowed, seed, threads
        )
        x[part, index] = moving
        sweeps = max(sweeps, taken)
    return sweeps


METHODS = {
    NAME: Method(
        steps,
        max_iter=lambda problem: 100_000,
        takes_all_targets=lambda problem: not problem.is_sparse and fits_whole(problem),
    )
}
