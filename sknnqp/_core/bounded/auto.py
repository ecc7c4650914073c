"""The choice behind solver="auto".

The active-set method is exact, and fastest while few variables are off their bounds. With many,
an iterative method is faster if it converges quickly. So it gets a trial, and hands its point to
the active-set method once finishing exactly looks cheaper than going on.
"""

from bisect import bisect_right
from collections.abc import Generator, Iterator
from math import inf, log

import numpy as np

from sknnqp._core.bounded import active_set, coordinate_descent, quasi_newton
from sknnqp._core.bounded.working_set import fits_whole
from sknnqp._core.kkt.first_test import inward_slopes
from sknnqp._core.method import Method, NoSettings, Relay
from sknnqp._core.naming import Array
from sknnqp._core.problem import Problem
from sknnqp._core.runtime.memory import memory_limit
from sknnqp._core.step import Limits, Step

_EXACT = active_set.METHOD
_SWEEPS = coordinate_descent.METHOD
_QUASI_NEWTON = quasi_newton.METHOD

# Up to this many variables, or this many off their bounds, no iterative method is worth a trial.
FEW = 400
_FEW_WITH_MANY_TARGETS = 100
_FEW_IF_SPARSE = 64
_PROBED = 16
# An exact finish of up to this many nanoseconds costs about what the KKT check would.
_CHEAP = 3e7
# Coordinate descent that has this many more sweeps to go is slower than the quasi-Newton method.
_MANY_SWEEPS = 500


class _Trial:
    """Judges an iterative method by its rate. Costs are in nanoseconds, roughly."""

    def __init__(self, problem: Problem, tol: float, most_left: float = inf) -> None:
        self.problem, self.tol, self.most_left = problem, tol, most_left
        self.n_iters, self.lowest, self.judged = [0], [0.1], 0
        self.exact_is_cheaper = False

    def __call__(self, step: Step) -> bool:
        lowest = min(step.residual, self.lowest[-1])
        self.n_iters.append(step.n_iter)
        self.lowest.append(lowest)
        if step.n_iter < 20 or step.n_iter < self.judged + 10:
            return False
        self.judged = step.n_iter
        # The rate over about the latter half of the run.
        middle = bisect_right(self.n_iters, step.n_iter // 2) - 1
        then, residual = self.n_iters[middle], self.lowest[middle]
        rate = log(residual / lowest) / (step.n_iter - then) if residual > lowest > 0 else 0
        # Past tol and still running, the method has failed the check: slopes no longer guide it.
        left = log(lowest / max(self.tol, 1e-16)) / rate if rate and lowest > self.tol else inf
        cost = _exact_cost(self.problem, step.x)
        exact = cost / iteration_cost(self.problem)
        # A third of the exact method's cost, spent here first, saves it more in pivots.
        self.exact_is_cheaper = left > exact and step.n_iter > exact / 3
        # Where the check would factorise anyway, the same work can make the answer exact.
        self.exact_is_cheaper |= cost < _CHEAP and lowest < 1e-4
        return self.exact_is_cheaper or (step.n_iter >= 100 and left > self.most_left)


class _Outgrown:
    """Judges the active-set method: it is stopped if a large support is still growing fast."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.size = inf

    def __call__(self, step: Step) -> bool:
        before, self.size = self.size, _n_interior(self.problem, step.x)
        return self.size > max(FEW, 1.3 * before)


def _n_interior(problem: Problem, x: Array) -> float:
    return np.count_nonzero((problem.lower < x) & (x < problem.upper)) / problem.n_targets


def iteration_cost(problem: Problem) -> float:
    if problem.n_targets > 1:
        return problem.n**2 / 8
    return problem.cost * (0.7 if problem.is_sparse else 0.15) + 20 * problem.n + 2e4


def _exact_cost(problem: Problem, x: Array) -> float:
    """Return the cost of the active-set method from x: its Gram matrix, factors and pivots."""
    free = _n_interior(problem, x)
    size = min(1.5 * free + 128, problem.n)
    if 32 * size**2 > memory_limit() / 2:
        return inf
    if problem.n_targets > 1:
        return free**3 / 20
    gram = 5 * size**2
    if problem.is_matrix_free:
        gram += size * iteration_cost(problem)
    else:
        gram += problem.block_cost(size) / 25
    # A factor too large for the cache makes every pivot slow.
    return gram + free**3 / (40 if free < 1000 else 10)


def _seems_orthogonal(problem: Problem, start: Array) -> bool:
    """Tell whether the columns with the steepest slopes are nearly orthogonal."""
    slopes = np.atleast_2d(inward_slopes(problem, problem.evaluate(start)))[0]
    index = np.sort(np.argpartition(slopes, -_PROBED)[-_PROBED:])
    return are_nearly_orthogonal(problem.block(index))


def are_nearly_orthogonal(gram: Array) -> bool:
    """Tell it of a few columns, from their Gram matrix."""
    norms = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
    cosines = gram / np.outer(norms, norms)
    return bool(np.isfinite(cosines).all() and np.linalg.norm(cosines, 2) < 2)


def _is_small(problem: Problem) -> bool:
    if problem.n_targets > 1:
        return problem.n <= (FEW if problem.is_sparse else _FEW_WITH_MANY_TARGETS)
    if not problem.is_sparse:
        return problem.n <= FEW or fits_whole(problem)
    # A round of sweeps costs less than the Gram matrix would, and is often all that is needed.
    return problem.n <= (_FEW_IF_SPARSE if problem.is_sum_of_squares else FEW)


def steps(problem: Problem, start: Array, settings: NoSettings, limits: Limits) -> Iterator[Step]:
    relay = Relay(start, limits)
    finished = not _is_small(problem) and (yield from _try_faster(relay, problem))
    if not finished:
        yield from relay.run(_EXACT, problem)


def _try_faster(relay: Relay, problem: Problem) -> Generator[Step, None, bool]:
    """Tell whether nothing is left for the active-set method to do."""
    tol = relay.limits.tol
    if relay.x.ndim == 2:
        if _seems_orthogonal(problem, relay.x):
            yield from relay.run(_SWEEPS, problem, _Trial(problem, tol))
        return False
    if problem.is_sparse:
        trial = _Trial(problem, tol, _MANY_SWEEPS)
        yield from relay.run(coordinate_descent.POLISHING, problem, trial)
        if trial.exact_is_cheaper:
            return False
    elif not (problem.is_matrix_free or _seems_orthogonal(problem, relay.x)):
        outgrown = yield from relay.run(_EXACT, problem, _Outgrown(problem))
        if not outgrown:
            return True
    yield from relay.run(_QUASI_NEWTON, problem, _Trial(problem, tol))
    return _exact_cost(problem, relay.x) == inf


def _takes_all_targets(problem: Problem) -> bool:
    return fits_whole(problem) and (not problem.is_sparse or problem.n <= FEW)


METHOD = Method(steps, takes_all_targets=_takes_all_targets)
