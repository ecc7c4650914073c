"""The default online solver: solve a batch's W, add it to fading sums, and improve H from them.

For the squared loss this is Mairal, Bach, Ponce and Sapiro's "Online learning for matrix
factorization and sparse coding", with non-monotone conjugate gradients for both factors. Other
losses have no sums that determine them, so those of the multiplicative majoriser are kept.
"""

from abc import abstractmethod
from dataclasses import replace
from typing import ClassVar

import numpy as np

from sknnqp._core.kernels.nmf.iterations import Subproblem
from sknnqp._core.naming import Array
from sknnqp._core.nmf.blocks import Block
from sknnqp._core.nmf.divergence import gradient_parts
from sknnqp._core.nmf.half_step import Descent, Penalty, improve
from sknnqp._core.nmf.matrices import column_sums, column_totals
from sknnqp._core.nmf.newton_projection import solve_rows
from sknnqp._core.nmf.online.online_mu import majorised, with_penalty
from sknnqp._core.nmf.online.stream import ENOUGH_ROWS_PER_COMPONENT, Learner, Stream

_DESCENT_FOR_W = Descent(steps=8, reduction=0.05)
_DESCENT_FOR_H = Descent(steps=3, memory=3, reduction=0.1)
# The kernel keeps a value for each step, and does not answer Ctrl-C within a row.
_MOST_FRESH_STEPS = 1000
_IDLE_SHARE = 1e-6  # of the fit's squares
# For other losses than the squared.
_NEWTON_STEPS_FROM_NOTHING = 2
_MAJORISATIONS = 2
_LEAST_SMOOTHING, _MOST_SMOOTHING = 1e-9, 0.5
_UNSEEN_SHARE = 1e-3


class _SolvingLearner(Learner):
    # Early batches were fitted to a poor H, so a young stream forgets in this share of its rows.
    young_horizon: ClassVar[float]

    def update_H(self, batch: Block, W: Array, stream: Stream, horizon: float) -> Stream:
        if not batch.summary.size:
            return stream
        n_rows = stream.n_rows + len(W)
        decay = self.online.forget_factor ** (len(W) / min(self.young_horizon * n_rows, horizon))
        stream = replace(stream, n_rows=n_rows, weight=decay * stream.weight + len(W))
        return self._improve_H(batch, W, stream, decay)

    @abstractmethod
    def _improve_H(self, batch: Block, W: Array, stream: Stream, decay: float) -> Stream:
        """As `update_H`, with the factor for the past."""


class SquaredLearner(_SolvingLearner):
    young_horizon = 0.1

    def begin(self, Ht: Array) -> tuple[Array, Array, Array]:
        return Ht, np.zeros_like(Ht), np.zeros((Ht.shape[1], Ht.shape[1]))

    def update_W(self, batch: Block, W: Array | None, Ht: Array) -> tuple[Array, float]:
        posed = batch.by_rows.subproblem(Ht, self.settings.penalty_W)
        descent = _DESCENT_FOR_W
        if W is None:
            steps = min(self.online.fresh_restarts_max_iter, _MOST_FRESH_STEPS)
            descent = Descent(steps, min(descent.memory, steps), reduction=self.settings.tol)
            W = np.zeros_like(posed.cross)
        value = improve(posed, descent, W, W, W, 0).sum()
        return W, max(batch.summary.squares / 2 + value, 0.0) + self.penalty_H(len(W)).of(Ht)

    def _improve_H(self, batch: Block, W: Array, stream: Stream, decay: float) -> Stream:
        posed = batch.by_columns.subproblem(W, Penalty())
        cross, gram = posed.cross, posed.grams[0] + decay * stream.denominator
        cross += decay * stream.numerator
        Ht, penalty = stream.Ht.copy(), self.penalty_H(stream.weight)
        improve(Subproblem(cross, gram[None], penalty), _DESCENT_FOR_H, Ht, Ht, Ht, 0)
        has_seen_enough = stream.n_rows > ENOUGH_ROWS_PER_COMPONENT * len(gram)
        if not has_seen_enough:
            # A few rows need not use every good component, and would fit such a one to rounding.
            shares = gram.diagonal() * column_totals(stream.Ht)[1]
            is_idle = shares < _IDLE_SHARE * shares.sum()
            Ht[:, is_idle] = stream.Ht[:, is_idle]
        dead = np.flatnonzero((has_seen_enough & (gram.diagonal() == 0)) | (column_sums(Ht) == 0))
        # With both factors penalised, a dead component may be just what the objective asks for.
        if dead.size and not (self.settings.penalty_W and penalty and has_seen_enough):
            cross[:, dead] = gram[dead] = gram[:, dead] = 0
            _revive(Ht, dead, batch, W)
        return replace(stream, Ht=Ht, numerator=cross, denominator=gram)


def _revive(Ht: Array, dead: Array, batch: Block, W: Array) -> None:
    """Give each dead component what is left unexplained of one of the worst fitted rows."""
    size = Ht.max() or np.sqrt(batch.summary.size)
    live = np.delete(np.arange(Ht.shape[1]), dead)
    W, basis = W[:, live], np.ascontiguousarray(Ht[:, live])
    losses = Block(batch.X.T).column_squares
    if live.size:
        posed = batch.by_rows.subproblem(basis, Penalty())
        losses = losses + np.einsum("ij,ij->i", W, W @ posed.grams[0] - 2 * posed.cross)
    for component, row in zip(dead, np.argsort(-losses, kind="stable"), strict=False):
        x = batch.by_rows.matrix.take(slice(row, row + 1)).toarray()[0]
        left = np.maximum(x - basis @ W[row], 0)
        if left.max() > 1e-6 * abs(x).max():
            Ht[:, component] = size / left.max() * left


class DivergenceLearner(_SolvingLearner):
    young_horizon = 0.05  # a majoriser holds H closer to where it was than the loss does

    def begin(self, Ht: Array) -> tuple[Array, Array, Array]:
        return _smoothed(Ht, _UNSEEN_SHARE), np.zeros_like(Ht), np.zeros_like(Ht[:1])

    def update_W(self, batch: Block, W: Array | None, Ht: Array) -> tuple[Array, float]:
        settings = self.settings
        steps = _NEWTON_STEPS_FROM_NOTHING if W is None else 1
        W = solve_rows(batch, Ht, settings, start=W, most_steps=steps)[0]
        penalties = settings.penalty_W.of(W) + self.penalty_H(len(W)).of(Ht)
        return W, settings.loss.value(batch, W, Ht) + penalties

    def _improve_H(self, batch: Block, W: Array, stream: Stream, decay: float) -> Stream:
        beta, matrix, Ht = self.settings.loss.beta, batch.by_columns.matrix, stream.Ht
        for _ in range(_MAJORISATIONS):
            negative, positive = gradient_parts(matrix, Ht, W, beta, 1e-30 * batch.summary.size)
            positive = with_penalty(positive, Ht, self.penalty_H(len(W)))
            updated = majorised(stream, Ht, (negative, positive), decay, beta)
            Ht = updated.Ht
        # The more parameters H has for each nonzero seen, the less its zeros can be trusted.
        n_nonzeros = batch.census.n_positive * stream.n_rows / len(W)
        share = min(max((Ht.size / n_nonzeros) ** 2, _LEAST_SMOOTHING), _MOST_SMOOTHING)
        return replace(updated, Ht=_smoothed(Ht, share))


def _smoothed(Ht: Array, share: float) -> Array:
    """Raise each component to a share of the mean one, and give unseen features a little too.

    An entry that is zero could never grow again, and might leave a later batch unexplained.
    """
    sums = column_sums(Ht)
    if not sums.any():
        return Ht
    sums[sums == 0] = sums.mean()
    profile = Ht @ (1 / sums) / len(sums) + _UNSEEN_SHARE / len(Ht)
    return np.maximum(Ht, np.outer(profile, share * sums), out=Ht)
