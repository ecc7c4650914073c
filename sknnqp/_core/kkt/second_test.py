"""The second test: a tiny slope can hide a large gain along a direction of tiny curvature.

Columns that nearly cancel make such directions, and so does a heavy row, beside which all columns
are nearly parallel. The test bounds the gain by the least curvature. If that bound is too weak it
searches for a better point, and the relative gain that it finds counts as residual.
"""

from math import sqrt

import numpy as np

from sknnqp._core import subproblem
from sknnqp._core.kernels.kkt.rows import LEAST_CURVATURE
from sknnqp._core.kernels.linalg.cholesky import least_eigenvalues
from sknnqp._core.kkt.doubt import Doubt, floors, is_fitted, objective_rounding, relative_gain
from sknnqp._core.kkt.first_test import FLOOR, Reading, inward_slopes, read
from sknnqp._core.kkt.newton_step import newton_step
from sknnqp._core.kkt.verdict import WHOLE_GAIN
from sknnqp._core.naming import Array
from sknnqp._core.problem import LeastSquaresProblem, Point, Problem
from sknnqp._core.runtime.threads import thread_count
from sknnqp._core.units import EPS

# The most multiplications a target for bounding a hidden gain, and for searching for one.
_BOUND_BUDGET = 1e9
_SEARCH_BUDGET = 2e10
_FEW, _LARGEST_BLOCK = 400, 4096


def hidden_gain(problem: Problem, point: Point, reading: Reading, tol: float) -> float | None:
    """Return the largest relative fall that the test can show; None if it would cost too much."""
    doubt = Doubt(problem, point, reading, tol)
    doubt.settle(reading.clear)
    if problem.is_sum_of_squares:
        return _gain_in_least_squares(doubt, doubt.problem.least_squares)
    if not _can_bound(doubt):
        return None
    _settle_by_curvature(doubt)
    return _search_by_gram(doubt) if len(doubt) else 0.0


def _gain_in_least_squares(doubt: Doubt, problem: LeastSquaresProblem) -> float | None:
    doubt.worth = doubt.value + floors(problem, doubt.value) ** 2 / 2
    doubt.settle(is_fitted(doubt))
    if not len(doubt):
        return 0.0
    can_bound = _can_bound(doubt)
    # With a sparse, well-conditioned design, a few products cost less than a dense factor.
    is_worth_a_trial = problem.is_sparse and len(doubt) == 1 and problem.n > _FEW
    if can_bound and is_worth_a_trial:
        gain = _search_by_products(doubt, 0, patient=False)
        if gain is not None:
            return gain
    if can_bound and not problem.gram_free:
        _settle_by_curvature(doubt)
        if not len(doubt):
            return 0.0
    # In a close fit, heavy rows may be all that the first test has seen.
    terms = np.linalg.norm(doubt.x * problem.norms, axis=1)
    is_close = np.sqrt(2 * doubt.value) < FLOOR * (np.sqrt(2 * doubt.problem.origin.value) + terms)
    if not (can_bound or problem.is_checked_at_any_cost or is_close.any() or doubt.cancels.any()):
        return None
    if can_bound and (gain := _search_by_qr(doubt, _SEARCH_BUDGET)) is not None:
        return gain
    gains = [_search_by_products(doubt, k, patient=True) for k in range(len(doubt))]
    found = max((gain for gain in gains if gain is not None), default=0.0)
    if found > doubt.tol or None not in gains:
        return found
    return _search_by_qr(doubt, 5 * _SEARCH_BUDGET)


def _margins(doubt: Doubt) -> Array:
    """Return how firmly a bound must hold for its variable to be left out of the curvature."""
    return np.minimum(doubt.reach, 1e4 * sqrt(doubt.problem.n) * doubt.worst + 1e-6 * doubt.scale)


def _can_bound(doubt: Doubt) -> bool:
    size = int(np.count_nonzero(doubt.loose(_margins(doubt)).any(axis=0)))
    cost = size**3 / 3 + doubt.problem.block_cost(size)
    return size <= _LARGEST_BLOCK and cost <= _BOUND_BUDGET * len(doubt)


def _settle_by_curvature(doubt: Doubt) -> None:
    """Settle the targets whose gain is bounded by their slopes over the least curvature."""
    margins = _margins(doubt)
    loose = doubt.loose(margins)
    index = np.flatnonzero(loose.any(axis=0))
    if not len(index):
        doubt.settle(np.ones(len(doubt), bool))
        return
    block, loose = doubt.problem.block(index), loose[:, index]
    norms = np.sqrt(block.diagonal())
    subproblem.divide_out(block, norms, norms)

    def is_bounded(rows: Array | slice, masks: Array) -> Array:
        least = least_eigenvalues(block, masks, LEAST_CURVATURE, thread_count()) / 4
        # A move that gains so little is also too short to release any other variable.
        allowed = np.minimum(2 * doubt.tol * doubt.worth[rows], margins[rows] ** 2)
        steepness = loose[rows].sum(axis=1) * doubt.worst[rows] ** 2
        return (steepness <= allowed * least) & (least > LEAST_CURVATURE)

    settled = is_bounded(slice(None), np.ones((1, len(index)), bool))
    if len(doubt) > 1 and not settled.all():
        rest = np.flatnonzero(~settled)
        settled[rest] = is_bounded(rest, loose[rest])
    doubt.settle(settled & ~doubt.cancels)


def _search_by_gram(doubt: Doubt) -> float:
    problem = doubt.problem
    index = np.flatnonzero(doubt.loose(_margins(doubt)).any(axis=0))
    solved = subproblem.minimize_gram(
        problem.block(index),
        doubt.gradient[:, index],
        doubt.x[:, index],
        problem.lower[index],
        problem.upper[index],
        noise=doubt.noise,
    )
    if solved.ray.any():
        return WHOLE_GAIN
    witness = doubt.x.copy()
    witness[:, index] = solved.x
    better = doubt.evaluate(witness)
    error = np.maximum(doubt.noise, read(problem, better).noise)
    rounding = error * doubt.scale / 4 + doubt.noise**2 / (8 * EPS)
    gain = doubt.value - better.value - rounding
    found = gain > 0
    return float(np.max(gain[found] / np.maximum(doubt.worth, gain)[found], initial=0))


def _search_by_qr(doubt: Doubt, budget: float) -> float | None:
    problem = doubt.problem.least_squares
    start, loose = doubt.x.copy(), doubt.loose(doubt.reach)
    loose[doubt.cancels] = problem.movable
    index = np.flatnonzero(loose.any(axis=0))
    if not len(index):
        return 0.0
    if not subproblem.affords_orthogonal(problem, len(index), len(doubt), budget):
        return None
    if doubt.cancels.any():
        # From a huge x, a search would inherit its rounding.
        start[doubt.cancels] = subproblem.minimize_damped(problem, index)[doubt.cancels]
    start[:, index] = subproblem.minimize_orthogonal(problem, start, index).x
    gain = _largest_gain(doubt, start)
    is_blurred = doubt.cancels & (doubt.noise > subproblem.BLURRED * np.sqrt(2 * doubt.value))
    if gain <= doubt.tol and is_blurred.any():
        damped = subproblem.minimize_damped(problem, index, subproblem.LIGHT_DAMPING)
        return max(gain, _largest_gain(doubt, damped))
    return gain


def _largest_gain(doubt: Doubt, witnesses: Array) -> float:
    falls = doubt.value - doubt.evaluate(witnesses).value
    return max(relative_gain(doubt, k, witnesses[k], falls[k]) for k in range(len(doubt)))


def _search_by_products(doubt: Doubt, k: int, patient: bool) -> float | None:
    """Search by conjugate gradients, which need no matrix; None if they settle nothing.

    Once they have left only rounding of the slopes, their gain is all that there is.
    """
    problem = doubt.problem.select(k) if len(doubt.problem.shape) == 2 else doubt.problem
    x, gradient = doubt.x[k], doubt.gradient[k]
    goal = 16 * EPS * sqrt(2 * doubt.value[k])
    chosen = doubt.slopes[k] > goal
    for _ in range(4):
        index = np.flatnonzero(chosen)
        move = np.zeros(problem.n)
        move[index], converged = newton_step(problem, index, gradient[index], goal / 2, patient)
        slopes = gradient + problem.hessian_product(move)
        beyond_tol = -move @ (gradient + slopes) / 2 - doubt.tol * doubt.worth[k]
        if beyond_tol > 0 and beyond_tol > objective_rounding(doubt, k, x):
            return _gain_along(doubt, k, problem, move)
        released = inward_slopes(problem, Point(x, doubt.value[k], slopes)) > goal
        if not converged or doubt.cancels[k]:
            return None
        if not (released & ~chosen).any():
            return 0.0
        chosen |= released
    return None


def _gain_along(doubt: Doubt, k: int, problem: Problem, move: Array) -> float | None:
    """Return the gain of a feasible point towards x + move; None if the bounds leave none."""
    for length in 0.25 ** np.arange(12):
        witness = problem.project(doubt.x[k] + length * move)
        gain = relative_gain(doubt, k, witness, doubt.value[k] - problem.evaluate(witness).value)
        if gain > doubt.tol:
            return gain
    return None
