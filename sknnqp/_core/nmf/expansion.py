"""A beta-divergence to second order, in each row of one factor."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sknnqp._core.naming import Array
from sknnqp._core.nmf.divergence import beta_kernels
from sknnqp._core.nmf.half_step import Side, step_kernels
from sknnqp._core.nmf.matrices import Sparse, column_sums
from sknnqp._core.runtime.threads import thread_count


@dataclass(slots=True)
class Expansion:
    """The value, the gradient and the Hessian of each row's loss, or only the first of these.

    The gradient is `push - pull`, and both parts are nonnegative. Each row of the factor has a
    column of `terms`, which ends with its Hessian's lower triangle.
    """

    terms: Array
    k: int
    order: int

    def __add__(self, part: Self) -> Self:
        """Join the expansions that two blocks of X's rows give for H."""
        return replace(self, terms=self.terms + part.terms)

    @property
    def value(self) -> Array:
        return self.terms[0]

    @property
    def pull(self) -> Array:
        return self.terms[1 : 1 + self.k].T

    @property
    def push(self) -> Array:
        return self.terms[1 + self.k : 1 + 2 * self.k].T

    def add(self, value: Array, pull: Array | float, push: Array | float, bend: Array) -> None:
        """Add a function of each variable alone, given its terms at each variable."""
        self.value[:] += value.sum(axis=1)
        if self.order >= 1:
            self.pull[:] += pull
            self.push[:] += push
        if self.order == 2:
            diagonal = 2 * self.k + np.cumsum(np.arange(1, self.k + 1))
            self.terms[diagonal] += bend.T

    def magnitude(self, own: Array) -> Array:
        """Return the size of the terms that cancel in each row's value."""
        return step_kernels(own).magnitudes(self.terms, own)


def expand(
    side: Side, own: Array, other: Array, beta: float, order: int, with_value: bool = True
) -> Expansion:
    """Expand the loss of the fit own @ other.T. The arithmetic is in the factors' precision.

    Single precision serves only Kullback-Leibler without weights.

    The value takes a logarithm of each entry, and means nothing unless it is asked for. For
    Kullback-Leibler with weights it is off by a constant: see `Loss.offset`.
    """
    if beta != 1:
        return _call_kernel(side, own, other, beta, order, with_value, omits_fit=False)
    # The loss is linear in the fit but for x log(fit), so zeros and weights need only sums.
    if side.weights is None:
        sums = column_sums(other)[None]
    else:
        sums = np.maximum(side.weights.times(other), 0, dtype=float)
        side = Side(side.matrix)
    found = _call_kernel(side, own, other, beta, order, with_value, omits_fit=True)
    step_kernels(own).add_fit(found.terms, own, sums, with_value)
    return found


def expand_every_term(side: Side, own: Array, other: Array, beta: float, order: int) -> Expansion:
    """As `expand`, from the whole loss of each entry that has a weight, so that nothing cancels."""
    return _call_kernel(side, own, other, beta, order, with_value=True, omits_fit=False)


def _call_kernel(
    side: Side, own: Array, other: Array, beta: float, order: int, with_value: bool, omits_fit: bool
) -> Expansion:
    matrix, weights, k = side.matrix, side.weights, own.shape[1]
    stored_only = isinstance(matrix, Sparse) and (omits_fit or side.stores_all_that_weighs)
    entries = matrix.stored if stored_only else len(own) * len(other)
    terms = beta_kernels(own).expand(
        matrix.operand,
        weights and weights.with_double_scales(),
        own,
        other,
        beta,
        order,
        with_value,
        stored_only,
        omits_fit,
        thread_count(entries * (k + 16)),
    )
    return Expansion(terms, k, order)
