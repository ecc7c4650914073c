"""Coordinate descent over the columns of each factor, with scikit-learn's stopping rule."""

from collections.abc import Generator
from itertools import count
from typing import Any

import numpy as np

from sknnqp._core.naming import Array
from sknnqp._core.nmf.half_step import Subproblem, measure, sweep
from sknnqp._core.nmf.plan import Iterate, Plan, generator
from sknnqp._core.nmf.rows import Block, Rows


def iterate(rows: Rows, W: Any, Ht: Array, plan: Plan, seed: Any) -> Generator[Iterate, None, None]:
    """Report after each sweep of W and H. If all of H is fixed, X is read once."""
    k = Ht.shape[1]
    learns = plan.n_fixed < k
    posed_for_W = None if learns else rows.ask(pose_for_W, None, Ht, plan)
    first, rng = 0.0, generator(seed)
    for n_iter in count(1):
        order = rng.permutation(k) if plan.shuffle else np.arange(k)
        if posed_for_W is not None:
            violation = sweep(posed_for_W, order, W)
            value = measure(posed_for_W, W)[0] + plan.penalty_H.of(Ht)
        else:
            W, (violation, value, posed) = rows.run(_update_W, W, Ht, order, plan)
            violation += sweep(posed, rng.permutation(k) if plan.shuffle else order, Ht)
            value += measure(posed, Ht)[0]
            del posed
        first = first or violation
        residual = violation / first if first else 0.0
        objective = max(rows.summary.squares / 2 + value, 0.0)
        yield Iterate(n_iter, objective, residual, residual <= plan.tol, W, Ht)


def pose_for_W(block: Block, state: None, Ht: Array, plan: Plan) -> tuple[None, Subproblem]:
    return None, block.by_rows.subproblem(Ht, plan.penalty_W)


def _update_W(
    block: Block, W: Array, Ht: Array, order: Array, plan: Plan
) -> tuple[Array, tuple[float, float, Subproblem]]:
    violation = sweep(block.by_rows.subproblem(Ht, plan.penalty_W), order, W)
    posed = block.by_columns.subproblem(W, plan.penalty_H, plan.n_fixed)
    return W, (violation, plan.penalty_W.of(W), posed)
