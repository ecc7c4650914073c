"""The alternation of the squared loss where entries are missing, by variational Bayes.

After Lim and Teh, "Variational Bayesian approach to movie rating prediction". Each column of a
factor has a normal prior with that column's own mean and variance, and each entry keeps a variance
of its own. The noise's variance is learnt too, so nothing is tuned, and the pull of the prior fades
as the fit becomes exact. A row or a column of X that is complete is not pulled at all.

Counts are far noisier in their frequent features, and a component that rests on those would chase
that noise. So each column of W is weighed against the noise of its own component's features.
"""

from dataclasses import replace
from math import exp
from typing import Any

import numpy as np

from sknnqp._core.kernels.nmf.iterations import Subproblem
from sknnqp._core.naming import Array
from sknnqp._core.nmf.blocks import Coverage, Rows
from sknnqp._core.nmf.half_step import Penalty, Side, improve
from sknnqp._core.nmf.matrices import quotient
from sknnqp._core.nmf.prior import column_moments, prior_of_rows
from sknnqp._core.nmf.settings import FitSettings
from sknnqp._core.nmf.squared import SquaredAlternation

# At the start, what the weak components have yet to explain passes for noise, and a prior in full
# force would prune them. So the noise comes in by equal steps: this many, or fewer where there are
# so many entries for each unknown that the prior hardly acts.
_MOST_RAMP_STEPS, _PLENTY_OF_ENTRIES = 20, 200


class _Belief:
    """One factor's prior and the variances of its entries."""

    def __init__(
        self, side: Side, coverage: Coverage, penalty: Penalty, own: Array, n_fixed: int
    ) -> None:
        self.side, self.penalty, self.n_fixed = side, penalty, n_fixed
        self.is_seen, self.is_pulled = coverage.is_seen, coverage.is_incomplete[:, None]
        # A row with nothing observed only repeats the prior.
        self.informs = (coverage.is_seen & coverage.is_incomplete).astype(float)
        self.is_free = np.arange(own.shape[1]) >= n_fixed
        self.mean, self.variance = column_moments(own, self.is_seen)  # of each column
        self.uncertainty = np.zeros_like(own)  # the variance of each entry
        # Each entry's diagonal: from the prior, the other factor's variances, and all the data.
        self.pull = self.blur = self.curvature = self.uncertainty

    def pose(self, other: Array, other_uncertainty: Array, noise: Any) -> Subproblem:
        """Return the half-step with the prior added, and renew the variances of the entries."""
        assert self.side.weights is not None
        k, dtype = other.shape[1], other.dtype
        moments = np.concatenate([other * other, other_uncertainty], axis=1, dtype=dtype)
        sums = np.maximum(self.side.weights.astype(dtype).times(moments), 0)
        self.blur = sums[:, k:]
        self.curvature = sums[:, :k] + self.blur + dtype.type(self.penalty.l2)
        precision = quotient(noise * self.is_free, self.variance)
        self.pull = self.is_pulled * np.minimum(precision, np.finfo(dtype).max ** 0.5).astype(dtype)
        self.uncertainty = np.divide(
            np.asarray(noise, dtype),
            self.curvature + self.pull,
            out=np.zeros_like(self.pull),
            where=self.pull > 0,
        )
        posed = self.side.subproblem(other, self.penalty, self.n_fixed)
        posed.cross += self.pull * self.mean.astype(dtype)
        posed.ridge = self.blur + self.pull
        return posed

    def added_to_values(self, own: Array) -> Array:
        """Return what `pose` has added to each row's objective."""
        own = np.asarray(own, float)
        return np.einsum("ij,ij->i", own, self.blur * own / 2 + self.pull * (own / 2 - self.mean))

    def surplus(self, own: Array) -> float:
        """Return what the variances of both factors add to the expected loss."""
        terms = self.blur * own * own + self.curvature * self.uncertainty
        return float(terms.sum(dtype=float)) / 2

    def learn(self, own: Array) -> Array:
        """Renew the prior, and return each column's divergence from it."""
        self.mean, spread = column_moments(own, self.is_seen)
        uncertain = self.informs @ self.uncertainty
        self.variance = spread + uncertain / max(np.count_nonzero(self.is_seen), 1)
        live = uncertain > 0
        logarithms = self.informs @ np.log(self.uncertainty + np.finfo(self.uncertainty.dtype).tiny)
        squares = self.informs @ (own - self.mean) ** 2 + uncertain
        variance, count = self.variance[live], self.informs.sum()
        terms = squares[live] / variance + count * (np.log(variance) - 1) - logarithms[live]
        divergences = np.zeros(len(live))
        divergences[live] = terms / 2
        return divergences

    def rescale(self, scales: Array) -> None:
        self.mean, self.variance = self.mean * scales, self.variance * scales**2
        self.uncertainty = self.uncertainty * scales**2


class ShrunkAlternation(SquaredAlternation):
    """Its objective is the free energy, on a scale on which it is the loss if nothing is pulled."""

    def __init__(self, rows: Rows, W: Any, Ht: Array, settings: FitSettings) -> None:
        super().__init__(rows, W, Ht, settings)
        block = rows.whole("shrinkage")
        of_rows, of_columns = block.coverage
        self.of_W = _Belief(block.by_rows, of_rows, settings.penalty_W, W, 0)
        self.of_H = _Belief(block.by_columns, of_columns, settings.penalty_H, Ht, settings.n_fixed)
        self.n_observed = max(block.census.n_observed, 1)
        entries_per_unknown = self.n_observed / (W.size + Ht.size)
        self.ramp_step = min(max(1 / _MOST_RAMP_STEPS, entries_per_unknown / _PLENTY_OF_ENTRIES), 1)
        self.share = self.ramp_step
        self.counts = of_columns.counts
        self.excess = np.ones(Ht.shape[1])  # of each component's noise, as a factor
        self.continuity = 1.0  # keeps a change in the excess from passing for a gain or a loss
        self.fitted = settings.loss.value(block, W, Ht)  # the loss and the penalties
        self.noise = self.share * 2 * self.fitted / self.n_observed

    def advance(self, push: float, restart: bool) -> float:
        (W, W_ahead), last, of_W, of_H = self.W, self.Ht, self.of_W, self.of_H
        if restart:
            W_ahead[:], self.ahead[:] = W, last
        posed = of_W.pose(self.ahead, of_H.uncertainty, self.noise * self.excess)
        improve(posed, self.stepping.descent, W_ahead, W, W, push)
        del posed
        posed, self.Ht = of_H.pose(W, of_W.uncertainty, self.noise), np.empty_like(last)
        self.feature_values = improve(posed, self.stepping.descent, self.ahead, last, self.Ht, push)
        self.feature_values -= of_H.added_to_values(self.Ht)
        self.fitted = self.resolved(
            self.baseline + float(self.feature_values.sum()) + self.settings.penalty_W.of(W)
        )

        expected = max(self.fitted, 0) + of_H.surplus(self.Ht)
        in_W, in_H = of_W.learn(W), of_H.learn(self.Ht).sum()
        inflation = self.continuity * self._inflation(in_W @ self.excess + in_H)
        self.excess = self._excess_noise()
        self.continuity = inflation / self._inflation(in_W @ self.excess + in_H)

        self.share = min(self.share + self.ramp_step, 1)
        self.noise = self.share * 2 * expected / self.n_observed
        prior = prior_of_rows(of_W.mean, of_W.variance, self.noise * self.excess, of_H.is_seen)
        self.prior = replace(prior, deviations=np.sqrt(of_H.uncertainty, dtype=float))
        self.rounding *= inflation
        return expected * inflation

    def _inflation(self, information: float) -> float:
        """Return the factor on the loss that stands for a divergence from the priors."""
        return exp(min(2 * information / self.n_observed, 300))

    def _excess_noise(self) -> Array:
        """Return how much noisier than the average the features of each component are."""
        losses = np.maximum(self.feature_losses(), 0)
        squares = np.square(self.Ht, dtype=float)
        own = quotient(losses @ squares, self.counts @ squares)
        return np.maximum(own * self.n_observed / (losses.sum() or 1), 1)

    def is_exact(self, objective: float, tol: float) -> bool:
        return super().is_exact(self.fitted, tol)

    def unused(self) -> list[int]:
        return np.flatnonzero(self.of_W.mean == 0).tolist()

    def rescale(self, scales: Array) -> None:
        super().rescale(scales)
        self.of_W.rescale(scales)
        self.of_H.rescale(1 / scales)
