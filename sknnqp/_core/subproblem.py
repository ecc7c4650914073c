"""Exact minimisation over a set of variables, by the compiled active-set method."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from sknnqp._core.kernels.bounded import pivots as kernel
from sknnqp._core.kernels.linalg.cholesky import least_eigenvalues
from sknnqp._core.naming import Array
from sknnqp._core.problem import LeastSquaresProblem, Problem
from sknnqp._core.runtime.threads import thread_count
from sknnqp._core.units import EPS

_UNFINISHED, _FLAT, _RAY = kernel.FLAGS
# A call of LAPACK does at most about this many multiplications, so that Ctrl-C gets through.
_SLICE = 1e9
# The share of each column's length whose square, as a ridge, keeps x moderate.
DAMPING = 1e-6
# Where the rounding of A x is over this share of the residual, x is also compared with a point that
# is large, but whose fit can still be measured.
BLURRED, LIGHT_DAMPING = 1e-3, 1e-12
# Condition numbers of a Gram matrix: past the first, x is refined against the design; past the
# second, the design's QR factor is used instead.
NEEDS_REFINING = 1e6
NEEDS_QR = 1e11
# Entries that may be made dense, however sparse the design.
_LARGEST_DENSE_COPY = 2**25


@dataclass(frozen=True)
class Minima:
    """The minimisers, one a row, and for each what the method met on its way."""

    x: Array
    pivots: Array
    flags: Array
    condition: Array  # of the free variables' scaled Hessian, roughly

    @property
    def unfinished(self) -> Array:
        """The pivots ran out."""
        return (self.flags & _UNFINISHED) != 0

    @property
    def flat(self) -> Array:
        """A direction of descent was left, because its curvature was lost in rounding."""
        return (self.flags & _FLAT) != 0

    @property
    def ray(self) -> Array:
        """Such a direction was clearly downhill and met no bound."""
        return (self.flags & _RAY) != 0


def minimize_gram(
    gram: Array,
    gradient: Array,
    x: Array,
    lower: Array,
    upper: Array,
    *,
    noise: Any = 0.0,
    max_pivots: int | None = None,
    norms: Array | None = None,
) -> Minima:
    """Minimise quadratics that share the semidefinite Hessian `gram`, each from a row of `x`.

    `x` is feasible, and `gradient` holds the gradients there. A slope below `noise` (one number,
    or one a row), once divided by the root of its diagonal entry, counts as zero.
    `norms` says that those roots have been divided out of a C-ordered `gram` already.
    """
    if norms is None:
        norms = _nonzero(np.sqrt(np.maximum(gram.diagonal(), 0), dtype=float))
        gram = divide_out(np.array(gram, float, order="C"), norms, norms)
    # Block exchanges fail on a singular matrix, which is worth knowing before many targets try.
    everything = np.ones((1, len(gram)), bool)
    by_blocks = len(x) == 1 or bool(least_eigenvalues(gram, everything, 1e-6, 1)[0] > 0)
    return _run(gram, None, gradient, norms, x, lower, upper, noise, max_pivots, by_blocks)


def divide_out(block: Array, of_rows: Array, of_columns: Array) -> Array:
    """Divide a C-ordered block of a Gram matrix by its variables' norms, in place."""
    block *= 1 / of_columns
    block *= (1 / of_rows)[:, None]
    return block


def minimize_orthogonal(
    problem: Problem, x: Array, index: Array, *, max_pivots: int | None = None
) -> Minima:
    """Minimise over the variables of the rising `index`, from the rows of `x`, by QR.

    It costs more than `minimize_gram`, and does not square the condition number. The result
    holds those variables alone.
    """
    problem = problem.least_squares
    exact_fit = EPS * np.sqrt(2 * problem.origin.value) / 8
    columns = problem.columns(index)
    others = x.copy()
    others[:, index] = 0
    residual = np.atleast_2d(problem.target) - x[:, index] @ columns.T
    for k in np.flatnonzero(others.any(axis=1)):
        residual[k] -= problem.design.apply(others[k])
    if problem.ridge is not None:
        root = np.sqrt(problem.ridge[index])
        columns = np.vstack([columns, np.diag(root)])
        residual = np.hstack([residual, -root * x[:, index]])

    # With the interior variables first, LAPACK's triangle is already the kernel's first factor.
    interior = (problem.lower < x) & (x < problem.upper)
    order = np.argsort(~interior[:, index].any(axis=0), kind="stable")
    chosen = index[order]
    norms = _nonzero(np.linalg.norm(columns, axis=0))[order]
    residual, triangle = _triangularise(columns[:, order] / norms, residual)
    linear = np.zeros(len(index)) if problem.linear is None else problem.linear[chosen]
    solved = _run(
        triangle,
        residual,
        np.tile(linear, (len(x), 1)),
        norms,
        x[:, chosen],
        problem.lower[chosen],
        problem.upper[chosen],
        exact_fit,
        max_pivots,
        by_blocks=False,
    )
    return Minima(solved.x[:, np.argsort(order)], solved.pivots, solved.flags, solved.condition)


def minimize_damped(problem: Problem, index: Array, damping: float = DAMPING) -> Array:
    """Return a moderate x for each target, as rows: the minimiser under a small ridge.

    It is a start from which a basis can be chosen that needs no cancellation, if there is one.
    """
    problem = problem.least_squares
    ridge = (damping * problem.norms) ** 2 + (0 if problem.ridge is None else problem.ridge)
    bounds = problem.lower, problem.upper
    damped = LeastSquaresProblem(problem.design, problem.target, *bounds, problem.linear, ridge)
    x = np.atleast_2d(problem.project(np.zeros(problem.shape)))
    x[:, index] = minimize_orthogonal(damped, x, index).x
    return x


def affords_orthogonal(problem: Problem, n_variables: int, n_targets: int, budget: float) -> bool:
    """Tell whether `minimize_orthogonal` fits in memory, and in `budget` products a target."""
    if not problem.is_sum_of_squares:
        return False
    problem = problem.least_squares
    fits = problem.design.shape[0] * n_variables <= max(_LARGEST_DENSE_COPY, problem.design.cost)
    m = problem.design.shape[0] + (0 if problem.ridge is None else n_variables)
    side = min(m, n_variables)
    cost = m * n_variables * (side + n_targets + 16) + n_targets * side**2 * n_variables
    return fits and cost <= budget * n_targets


def _triangularise(columns: Array, residual: Array) -> tuple[Array, Array]:
    """Return Q'residual and R of columns = QR, a panel of rows at a time for Ctrl-C's sake."""
    width = columns.shape[1]
    count = max(2 * width, int(_SLICE / (width * (width + len(residual)))))
    triangle, reduced = columns[:0], residual[:, :0]
    for start in range(0, len(columns), count):
        panel = np.vstack([triangle, columns[start : start + count]])
        pending = np.hstack([reduced, residual[:, start : start + count]])
        reduced, triangle = scipy.linalg.qr_multiply(panel, pending, "right")
    return np.ascontiguousarray(reduced), np.ascontiguousarray(triangle)


def _nonzero(norms: Array) -> Array:
    return np.where(norms > 0, norms, 1.0)


def _run(
    matrix: Array,
    residual: Array | None,
    linear: Array,
    norms: Array,
    x: Array,
    lower: Array,
    upper: Array,
    noise: Any,
    max_pivots: int | None,
    by_blocks: bool,
) -> Minima:
    """`matrix` is a Gram matrix or, if there is a `residual`, the triangle of a QR factor."""
    n_targets, n = x.shape
    x = np.array(x, dtype=float, order="C")
    pivots, flags = np.zeros((2, n_targets), np.intp)
    condition, most = np.ones(n_targets), 100 + 30 * n
    if x.size:
        kernel.minimize_targets(
            matrix,
            residual,
            np.ascontiguousarray(linear, dtype=float),
            norms,
            np.ascontiguousarray(lower),
            np.ascontiguousarray(upper),
            np.full(n_targets, noise),
            min(most, max_pivots or most),
            by_blocks,
            x,
            pivots,
            flags,
            condition,
            thread_count(n_targets * n * (matrix.size + 100)),
        )
    return Minima(x, pivots, flags, condition)
