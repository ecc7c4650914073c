"""Each row of W to convergence, for a given H and a loss that is not squared.

The first Newton steps are those of the alternation. The later ones minimise the model exactly,
since conjugate gradients crawl where components are nearly dependent. Each row has its own caution,
which falls while its steps succeed: up to 1 it scales the damping, and beyond it shortens the step.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from sknnqp._core.in_lanes import WIDEST, LanePivoting
from sknnqp._core.kernels.nmf import double
from sknnqp._core.kernels.nmf.iterations import RowProblems, problems_of_W
from sknnqp._core.naming import Array
from sknnqp._core.nmf.blocks import Block
from sknnqp._core.nmf.expansion import Expansion, expansion_threads, run_height
from sknnqp._core.nmf.half_step import Descent, Side
from sknnqp._core.nmf.matrices import column_sums, quotient, spans
from sknnqp._core.nmf.precision import fits_single, is_plain_kullback_leibler
from sknnqp._core.nmf.prior import Barrier
from sknnqp._core.nmf.settings import FitSettings
from sknnqp._core.runtime.lazy import lazy_property
from sknnqp._core.runtime.threads import thread_count

_MULTIPLICATIVE_STEPS, _ROUGH_STEPS, _MOST_STEPS = 2, 3, 300
# In single precision, these take the place of the rough steps.
_SINGLE_STEPS = 6
# A row is solved once its model promises to gain less than this share of the loss's terms. The
# step that it then takes doubles the digits.
_SOLVED_GAIN = 1e-12
_CAUTION_FACTOR, _LEAST_CAUTION = 10, 1e-8
# On a unit diagonal: a row with fewer entries than components has a singular Hessian.
_RIDGE = 1e-8
# The solved rows are dropped from the passes once they are this share of them.
_WORTH_DROPPING = 0.25


def solve_rows(
    block: Block,
    Ht: Array,
    settings: FitSettings,
    start: Array | None = None,
    most_steps: int = _MOST_STEPS,
) -> tuple[Array, bool]:
    """Return the best W for this H, and whether every row converged. No row feels the others."""
    Ht = np.ascontiguousarray(Ht, float)
    side = without_uncovered_features(block, Ht).by_rows
    barrier = None if settings.prior is None else settings.prior.barrier(side)
    whole = _RowsToSolve(side, barrier, Ht, settings)
    W, converged = np.empty((block.shape[0], Ht.shape[1])), True
    for rows in spans(len(W), 1, run_height(*Ht.shape)):
        part = whole.take(rows)
        first = part.opening_point() if start is None else np.array(start[rows], float, order="C")
        rough_steps = _ROUGH_STEPS
        if start is None and part.suits_single:
            first, rough_steps = part.approached_in_single(first), 0
        W[rows], solved = _solve(part, first, rough_steps, most_steps)
        converged = converged and solved
    return W, converged


def without_uncovered_features(block: Block, Ht: Array) -> Block:
    """Drop what X has of features that no component has. Its loss is the same for every W."""
    covered = Ht.sum(axis=1) > 0
    if covered.all() or not block.by_rows.matrix.times(1.0 - covered[:, None]).any():
        return block
    return block.rescaled(np.ones(block.shape[0]), covered)


@dataclass(frozen=True)
class _RowsToSolve:
    side: Side
    barrier: Barrier | None
    Ht: Array
    settings: FitSettings

    @lazy_property
    def problems(self) -> RowProblems:
        threads = expansion_threads(self.side, self.Ht.shape[1], self.settings.loss.beta)
        return problems_of_W(self.side, self.Ht, self.settings, self.barrier, threads)

    def expand(self, own: Array, order: int) -> Expansion:
        return Expansion(self.problems.expand(own, order, True), own.shape[1])

    def take(self, rows: Any) -> Self:
        barrier = self.barrier and self.barrier.take(rows)
        return replace(self, side=self.side.take(rows), barrier=barrier)

    def opening_point(self) -> Array:
        """Share each row's sum equally among the components, and take multiplicative steps."""
        shares = quotient(np.ones(self.Ht.shape[1]), column_sums(self.Ht))
        own = self.side.row_scales(self.Ht @ shares)[:, None] * shares
        if self.barrier is not None:
            own = self.barrier.inside(own)
        for _ in range(_MULTIPLICATIVE_STEPS):
            own = self.problems.opening_step(own)
        return own

    @property
    def suits_single(self) -> bool:
        """X has no say in this, or a row would feel the others."""
        is_bare = self.side.weights is None and self.barrier is None
        return is_bare and is_plain_kullback_leibler(self.settings) and fits_single(self.Ht.max())

    def approached_in_single(self, own: Array) -> Array:
        """Take unchecked Newton steps. A row that they fail to improve, or cannot hold, stays."""
        in_single = replace(self, Ht=self.Ht.astype(np.float32))
        descent = self.descent(12, 0.02)
        with np.errstate(all="ignore"):
            point = own.astype(np.float32)
            before = in_single.expand(point, 0).value
            for _ in range(_SINGLE_STEPS):
                point = in_single.problems.newton_step(point, descent, checked=False).point
            improved = (in_single.expand(point, 0).value < before) & np.isfinite(before)
        return np.where(improved[:, None], point, own)

    def descent(self, steps: int, reduction: float) -> Descent:
        return Descent(steps, min(self.settings.memory, steps), self.settings.omega, reduction)


def _solve(
    whole: _RowsToSolve, own: Array, rough_steps: int, most_steps: int
) -> tuple[Array, bool]:
    """Return the solved rows, and whether they all converged."""
    # What each row stands at, and the step that it has yet to be checked at.
    accepted, proposed = own.copy(), own.copy()
    values, magnitudes = np.empty(len(own)), np.empty(len(own))
    part, rows, unsolved = whole, np.arange(len(own)), np.ones(len(own), bool)
    model, caution = part.expand(own, 2), np.ones(len(own))

    for step in range(1, most_steps + 1):
        sizes = double.magnitudes(model.terms, own)
        if step <= rough_steps:
            trial = _descend(model, own, None, part.descent(12, 0.02))[0]
        else:
            trial, gains = _model_minimum(part, model, own, np.minimum(caution, 1))
        short = caution > 1
        trial[short] = own[short] + (trial[short] - own[short]) / caution[short, None]
        at = rows[unsolved]
        accepted[at], proposed[at] = own[unsolved], trial[unsolved]
        values[at], magnitudes[at] = model.value[unsolved], sizes[unsolved]
        if step > rough_steps:
            # A step that caution has cut to the value's rounding can do no more either.
            unsolved &= gains > np.maximum(_SOLVED_GAIN, double.ROW_ROUNDING * caution) * sizes
        if step == most_steps or not unsolved.any():
            break

        left = np.arange(len(own))
        if unsolved.mean() <= 1 - _WORTH_DROPPING:
            left = np.flatnonzero(unsolved)
            part = part.take(left)
            own, trial, caution = own[left], trial[left], caution[left]
            rows, unsolved = rows[left], unsolved[left]
        last, model = model, part.expand(trial, 2)
        refused = _rises(model.value, last.value[left], sizes[left])
        trial[refused], model.terms[:, refused] = own[refused], last.terms[:, left[refused]]
        own, caution = trial, _next_caution(caution, refused)

    refused = _rises(whole.expand(proposed, 0).value, values, magnitudes)
    proposed[refused] = accepted[refused]
    return proposed, not unsolved.any()


def _rises(values: Array, before: Array, sizes: Array) -> Array:
    # Where a row's fit tends to zero, its loss comes from the large logarithm of x / y, and so has
    # hundreds of rounding errors.
    is_vanishing = sizes < 0.01 * before
    return double.rises(values, before, np.where(is_vanishing, 32 * before, sizes))


def _next_caution(caution: Array, refused: Array) -> Array:
    lower = np.maximum(caution / _CAUTION_FACTOR, _LEAST_CAUTION)
    return np.where(refused, np.maximum(caution * _CAUTION_FACTOR / 2, 1), lower)


def _descend(
    model: Expansion, own: Array, damping: Array | None, descent: Descent
) -> tuple[Array, Array]:
    """Take conjugate gradient steps on each row's model. Return where they end, and its fall."""
    threads = thread_count(model.terms.size * descent.steps)
    return double.newton_step(model.terms, own, damping, 0, descent, threads)


def _model_minimum(
    part: _RowsToSolve, model: Expansion, own: Array, damping: Array
) -> tuple[Array, Array]:
    """Return the minimiser of each row's model, and how far the model falls."""
    k = model.k
    thorough = part.descent(20 + 2 * k, 1e-6)
    if k > WIDEST:
        return _descend(model, own, damping, thorough)
    threads = thread_count(model.terms.size)
    x, gradient, lower, unit, hessians = double.newton_models(model.terms, own, damping, threads)
    hessians.reshape(len(own), -1)[:, :: k + 1] += _RIDGE
    linear = gradient - np.matmul(hessians, x[:, :, None])[:, :, 0]
    found = LanePivoting(hessians, np.zeros(k), np.full(k, np.inf)).minimize(linear, x)
    move = found.x - x
    halfway = gradient + np.matmul(hessians, move[:, :, None])[:, :, 0] / 2
    point, gains = lower + unit * found.x, -np.einsum("ij,ij->i", halfway, move)
    failed = found.rounds <= 0
    if failed.any():
        rest = Expansion(np.ascontiguousarray(model.terms[:, failed]), k)
        point[failed], gains[failed] = _descend(rest, own[failed], damping[failed], thorough)
    return point, gains
