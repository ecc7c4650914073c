"""A finished fit, from its solver's last report."""

from dataclasses import dataclass, replace
from math import inf
from typing import Any

import numpy as np

from sknnqp._core.naming import Array
from sknnqp._core.nmf.blocks import Block, Rows
from sknnqp._core.nmf.losses import error_from
from sknnqp._core.nmf.matrices import column_sums
from sknnqp._core.nmf.prior import Prior, prior_of_complete_fit
from sknnqp._core.nmf.projection import Projection, best_W
from sknnqp._core.nmf.rescaling import largest_penalty
from sknnqp._core.nmf.settings import FitSettings, Iterate


@dataclass(frozen=True)
class Factors:
    """A finished fit. W is a state of the `Rows`."""

    W: Any
    Ht: Array
    error: float  # the root of twice the loss
    n_iter: int
    converged: bool
    residual: float
    objectives: Array
    dead: Array  # for each component, whether it adds nothing to W H
    stopped: bool = False  # whether a watcher ended the fit
    floors_spoil: bool = False  # whether the floors of "mu" hide much of the loss
    is_W_unsolved: bool = False  # whether Newton's method gave up on some rows
    prior: Prior | None = None  # for new rows with missing entries


def finish(
    rows: Rows, last: Iterate, history: list[float], settings: FitSettings, *, stopped: bool
) -> Factors:
    """Return the factors of the last report, with W solved if it has none, and their true loss."""
    Ht = last.Ht.astype(rows.dtype, copy=False)
    prior = last.prior
    if prior is not None:
        settings = replace(settings, prior=prior)
    W, (loss, penalty, used, failures) = rows.run(_judge, last.W, Ht, settings)
    if prior is None and settings.shrinkage and settings.expects_gaps:
        dispersion = settings.loss.dispersion(loss, rows.whole("missing='ignore'").census)
        prior = prior_of_complete_fit(W, dispersion, len(Ht))
    history[-1] = loss + penalty + settings.penalty_H.of(Ht)
    # Only rounding can have put a record low below the last objective.
    objectives = np.maximum(history, history[-1]) if last.W is None else np.array(history)
    return Factors(
        W,
        Ht,
        error_from(loss),
        last.n_iter,
        bool(last.converged) and not failures,
        last.residual,
        objectives,
        dead=np.asarray((used == 0) | (column_sums(Ht) == 0) | _has_faded(rows, loss, settings)),
        stopped=stopped,
        floors_spoil=last.floors_spoil,
        is_W_unsolved=last.is_W_unsolved or bool(failures),
        prior=prior,
    )


def _has_faded(rows: Rows, loss: float, settings: FitSettings) -> bool:
    """Whether penalties have left a negligible fit, though they need not make it zero."""
    if settings.loss.is_squared:
        return 0 < (1 - 1e-6) * rows.summary.squares <= 2 * loss < inf
    weaker = min(max(p.l1, p.l2) for p in (settings.penalty_W, settings.penalty_H))
    return weaker > 0 and weaker >= largest_penalty(rows.dtype)


def _judge(block: Block, W: Array | None, Ht: Array, settings: FitSettings) -> tuple[Array, Any]:
    """Return W, solved if not given; its loss, penalty and column sums; and whether it failed."""
    found = best_W(block, Ht, settings) if W is None else Projection(W)
    W, loss = found.W, found.loss(block, Ht, settings)
    return W, (loss, settings.penalty_W.of(W), column_sums(W), int(not found.converged))


def finish_without_W(rows: Rows, last: Iterate, history: list[float], *, stopped: bool) -> Factors:
    """Return H alone, with the solver's own objective."""
    Ht = last.Ht.astype(rows.dtype, copy=False)
    return Factors(
        W=None,
        Ht=Ht,
        error=error_from(last.value),
        n_iter=last.n_iter,
        converged=bool(last.converged),
        residual=last.residual,
        objectives=np.array(history),
        dead=np.count_nonzero(Ht, axis=0) == 0,
        stopped=stopped,
        floors_spoil=last.floors_spoil,
    )
