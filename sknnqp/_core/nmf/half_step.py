"""The half-step: with one factor held still, each row of the other solves a small quadratic."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sknnqp._core.in_lanes import WIDEST, LanePivoting, Pivoted
from sknnqp._core.kernels.nmf import double
from sknnqp._core.kernels.nmf.iterations import Subproblem, penalty_of, pose, step_kernels
from sknnqp._core.naming import Array
from sknnqp._core.nmf.matrices import Matrix, aligned, quotient, spans
from sknnqp._core.nmf.weights import Weights
from sknnqp._core.runtime.lazy import lazy_property
from sknnqp._core.runtime.threads import thread_count
from sknnqp._core.subproblem import minimize_gram

# The rows' own Gram matrices are written out this many entries at a time.
_GRAM_ENTRIES = 2**19
# From this rank on, pivoting is so slow that a close guess in single precision saves time.
_LEAST_RANK_FOR_SINGLE = 24


@dataclass(frozen=True)
class Penalty:
    """l1 * sum(F) + l2 * |F|^2 / 2 on a factor F."""

    l1: float = 0.0
    l2: float = 0.0

    def __bool__(self) -> bool:
        return bool(self.l1 or self.l2)

    def times(self, scale: float) -> "Penalty":
        return Penalty(scale * self.l1, scale * self.l2)

    def of(self, factor: Array) -> float:
        return penalty_of(aligned(factor), self) if self else 0.0


@dataclass(frozen=True)
class Side:
    """X, which poses the subproblem for W, or its transpose, which poses that for H.

    With weights, the matrix holds X times them.
    """

    matrix: Matrix
    weights: Weights | None = None

    @lazy_property
    def operand(self) -> Any:
        return self.matrix.operand

    @lazy_property
    def runs(self) -> dict[tuple[int, int], "Side"]:
        """The runs of rows that the Newton half-steps have taken, by their ends."""
        return {}

    def take(self, rows: Any) -> "Side":
        """Return a run of rows, or those in an array of indices."""
        if isinstance(rows, slice) and rows.stop - rows.start == self.matrix.shape[0]:
            return self
        return Side(self.matrix.take(rows), self.weights and self.weights.take(rows))

    def weighted_sums(self, profile: Array) -> Array:
        """Return the sum of `profile` under each row's weights."""
        if self.weights is None:
            return np.full(self.matrix.shape[0], profile.sum())
        return self.weights.times(profile[:, None])[:, 0]

    def row_scales(self, profile: Array) -> Array:
        """Return the multiple of `profile` that has each row's weighted sum."""
        sums = self.matrix.times(np.ones((len(profile), 1)))[:, 0]
        return quotient(sums, self.weighted_sums(profile))

    def subproblem(self, other: Array, penalty: Penalty, n_fixed: int = 0) -> Subproblem:
        """Pose the half-step in the precision of `other`."""
        return pose(self, other, penalty, n_fixed, self.matrix.threads(other))


@dataclass(frozen=True)
class Descent:
    """The conjugate gradient steps of one half-step. An `omega` of None is the adaptive rule."""

    steps: int
    memory: int = 5
    omega: float | None = None
    reduction: float = 0.0  # a row rests once its projected gradient has shrunk by this factor


def improve(
    subproblem: Subproblem,
    descent: Descent,
    ahead: Array,
    previous: Array,
    out: Array,
    momentum: float,
) -> Array:
    """Descend from `ahead` to `out`, and return each row's objective there.

    `ahead` becomes max(0, out + momentum * (out - previous)). `previous` may be `out`.
    """
    threads = _threads(subproblem, descent.steps + 1)
    kernel = step_kernels(ahead).improve
    return kernel(subproblem, descent, ahead, previous, out, momentum, threads)


def measure(subproblem: Subproblem, factor: Array) -> tuple[float, float]:
    """Return the objective at `factor`, and the squared norm of its projected gradient."""
    values, slopes = step_kernels(factor).measure(subproblem, factor, _threads(subproblem, 1))
    return float(values.sum()), float(slopes.sum())


def solve(subproblem: Subproblem) -> Array:
    """Return the exact minimiser of each row, for a subproblem in double precision."""
    n_rows, k = subproblem.cross.shape
    # A few conjugate gradient steps guess the support, and pivoting corrects it.
    x, solved = _guess(subproblem), np.zeros(n_rows, bool)
    if k <= WIDEST:
        for rows in spans(n_rows, 0 if subproblem.weights is None else k * k, _GRAM_ENTRIES):
            found = _pivot(_slab(subproblem, rows), x[rows])
            x[rows], solved[rows] = found.x, found.rounds > 0
        x[~solved] = 0

    left = np.flatnonzero(~solved)
    if subproblem.weights is None and left.size:
        x[left] = _active_set(subproblem, left, x[left])
    elif left.size:
        for row in left[:, None]:
            x[row] = _active_set(subproblem, row, x[row])
    return x


def _guess(subproblem: Subproblem) -> Array:
    """Return rows that are near their minimisers."""
    n_rows, k = subproblem.cross.shape
    if subproblem.weights is not None or k < _LEAST_RANK_FOR_SINGLE:
        x = np.zeros((n_rows, k))
        improve(subproblem, Descent(2 + k // 2 if k <= WIDEST else 50, reduction=1e-4), x, x, x, 0)
        return x
    # With a unit diagonal, and each row at its own scale, single precision holds any problem.
    hessian = _gram_of(subproblem, 0)
    units = quotient(np.ones(k), np.sqrt(hessian.diagonal()))
    linear = (subproblem.cross - subproblem.penalty.l1) * units
    sizes = np.maximum(abs(linear).max(axis=1, keepdims=True), np.finfo(float).tiny)
    linear /= sizes
    hessian *= units
    hessian *= units[:, None]
    scaled = Subproblem(linear.astype(np.float32), hessian.astype(np.float32)[None], Penalty())
    x = np.zeros_like(scaled.cross)
    improve(scaled, Descent(min(2 * k, 100), reduction=1e-5), x, x, x, 0)
    return x * sizes * units


def _threads(subproblem: Subproblem, products: float) -> int:
    """Return the threads for work worth so many products with G in each row."""
    n_rows, k = subproblem.cross.shape
    if subproblem.weights is not None:
        products += 4 + subproblem.weights.listed.stored / n_rows
    return thread_count(n_rows * products * k * (k + 16) / 4)


def _slab(whole: Subproblem, rows: slice) -> Subproblem:
    if rows.stop - rows.start == len(whole.cross):
        return whole
    weights = whole.weights and whole.weights.take(rows)
    ridge = None if whole.ridge is None else whole.ridge[rows]
    return Subproblem(
        whole.cross[rows], whole.grams, whole.penalty, whole.n_fixed, weights, whole.other, ridge
    )


def _gram_of(subproblem: Subproblem, row: int) -> Array:
    """Return one row's G, with the L2 penalty."""
    own, other = subproblem.grams[0], subproblem.other
    if other is not None:
        weights = np.maximum(subproblem.weights.take(slice(row, row + 1)).toarray(), 0)
        own = (other.T * weights) @ other
    if subproblem.ridge is not None:
        own = own + np.diag(subproblem.ridge[row])
    return own + subproblem.penalty.l2 * np.eye(len(own))


def _pivot(subproblem: Subproblem, start: Array) -> Pivoted:
    n_rows, k = start.shape
    if subproblem.weights is None:
        grams = _gram_of(subproblem, 0)[None]
    else:
        work = k * k * (n_rows + subproblem.weights.listed.stored) / 8
        grams = double.row_grams(subproblem, thread_count(work))
    pivoting = LanePivoting(grams, np.zeros(k), np.full(k, np.inf))
    return pivoting.minimize(subproblem.penalty.l1 - subproblem.cross, start)


def _active_set(subproblem: Subproblem, rows: Array, x: Array) -> Array:
    """Solve rows that share their G by a method that neither cycles nor minds a singular G."""
    hessian, linear = _gram_of(subproblem, rows[0]), subproblem.cross[rows] - subproblem.penalty.l1
    norms = np.sqrt(hessian.diagonal())
    noise = 1e-14 * np.divide(abs(linear), norms, out=np.zeros_like(x), where=norms > 0).max(axis=1)
    bounds = np.zeros(len(hessian)), np.where(norms > 0, np.inf, 0)
    left = np.arange(len(rows))
    for _ in range(100 + len(hessian)):
        gradient = x[left] @ hessian - linear[left]
        solved = minimize_gram(hessian, gradient, x[left], *bounds, noise=noise[left])
        x[left] = solved.x
        left = left[solved.unfinished]
        if not left.size:
            return x
    raise RuntimeError("The exact solve of W did not finish; please report this.")
