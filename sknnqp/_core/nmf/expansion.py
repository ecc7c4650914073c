"""A beta-divergence to second order, in each row of one factor."""

from dataclasses import dataclass

from sknnqp._core.kernels.nmf.iterations import expand_entries, expand_loss
from sknnqp._core.naming import Array
from sknnqp._core.nmf.blocks import SUMMAND_ENTRIES
from sknnqp._core.nmf.divergence import entries_read
from sknnqp._core.nmf.half_step import Side
from sknnqp._core.runtime.threads import thread_count


@dataclass(slots=True)
class Expansion:
    """The value, the gradient and the Hessian of each row's loss, or only the first of these.

    The gradient is `push - pull`, and both parts are nonnegative. Each row of the factor has a
    column of `terms`, which ends with its Hessian's lower triangle.
    """

    terms: Array
    k: int

    @property
    def value(self) -> Array:
        return self.terms[0]

    @property
    def pull(self) -> Array:
        return self.terms[1 : 1 + self.k].T

    @property
    def push(self) -> Array:
        return self.terms[1 + self.k : 1 + 2 * self.k].T


def expand(side: Side, own: Array, other: Array, beta: float, order: int) -> Expansion:
    """Expand the loss of the fit own @ other.T as Newton's method does: see `Loss.offset`."""
    threads = expansion_threads(side, own.shape[1], beta)
    return Expansion(expand_loss(side, other, beta, threads, own, order, True), own.shape[1])


def expand_every_term(side: Side, own: Array, other: Array, beta: float, order: int) -> Expansion:
    """As `expand`, from the whole loss of each entry that has a weight, so that nothing cancels."""
    threads = expansion_threads(side, own.shape[1], beta)
    terms = expand_entries(side, side.weights, own, other, beta, order, True, False, threads)
    return Expansion(terms, own.shape[1])


def expansion_threads(side: Side, k: int, beta: float) -> int:
    return thread_count(entries_read(side.matrix, beta) * (k + 16) + side.matrix.shape[0] * k * k)


def run_height(n_other: int, k: int, budget: int = SUMMAND_ENTRIES) -> int:
    """Return a number of rows whose Hessians are small, but outweigh the other factor."""
    return 2 * max(budget, 2 * n_other * k, 32 * k * k) // (k + 3) ** 2
