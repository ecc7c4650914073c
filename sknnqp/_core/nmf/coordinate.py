"""Coordinate descent over the columns of each factor, with scikit-learn's stopping rule."""

from collections.abc import Generator, Iterator
from itertools import count, repeat
from typing import Any

from sknnqp._core.naming import Array
from sknnqp._core.nmf.blocks import Block, Rows
from sknnqp._core.nmf.half_step import Penalty, step_kernels
from sknnqp._core.nmf.settings import FitSettings, Iterate, generator
from sknnqp._core.runtime.threads import thread_count


def iterate(
    rows: Rows, W: Any, Ht: Array, settings: FitSettings, seed: Any
) -> Generator[Iterate, None, None]:
    """Report after each sweep of W and H. If all of H is fixed, X is read once."""
    (m, n), k, n_fixed = rows.shape, Ht.shape[1], settings.n_fixed
    penalty_W, penalty_H = settings.penalty_W, settings.penalty_H
    posed_for_W = rows.ask(_pose_for_W, None, Ht) if n_fixed == k else None
    sweep, threads = step_kernels(Ht).sweep, _sweep_threads(m if n_fixed == k else n, k)
    orders = _shuffled(k, seed) if settings.shuffle else repeat(None)
    at_zero, first = rows.summary.squares / 2, 0.0
    for n_iter in count(1):
        if posed_for_W is not None:
            violation, value = sweep(*posed_for_W, penalty_W, 0, next(orders), W, threads)
            penalty = penalty_H.of(Ht)
        else:
            W, ((in_W, cross, gram), penalty) = rows.run(_update_W, W, Ht, next(orders), penalty_W)
            in_H, value = sweep(cross, gram, penalty_H, n_fixed, next(orders), Ht, threads)
            violation = in_W + in_H
            del cross
        first = first or violation
        residual = violation / first if first else 0.0
        # scikit-learn counts reaching the limit as failure, whatever the last iteration did.
        converged = residual <= settings.tol and n_iter < settings.max_iter
        yield Iterate(n_iter, max(at_zero + value + penalty, 0.0), residual, converged, W, Ht)


def _shuffled(k: int, seed: Any) -> Iterator[list[int]]:
    rng = generator(seed)
    while True:
        yield rng.permutation(k).tolist()


def _sweep_threads(n_rows: int, k: int) -> int:
    return thread_count(n_rows * k * (k + 16) / 4)


def _pose_for_W(block: Block, state: None, Ht: Array) -> tuple[None, tuple[Array, Array]]:
    return None, block.by_rows.matrix.times_and_gram(Ht)


def _update_W(
    block: Block, W: Array, Ht: Array, order: list[int] | None, penalty: Penalty
) -> tuple[Array, tuple[tuple[float, Array, Array], float]]:
    """Sweep W. Return it, with the violation and the products that H needs, and its penalty."""
    by_rows, by_columns = block.by_rows.matrix, block.by_columns.matrix
    threads = max(by_rows.threads(Ht), _sweep_threads(*W.shape))
    sweep_and_pose = step_kernels(W).sweep_and_pose
    found = sweep_and_pose(by_rows.operand, by_columns.operand, W, Ht, penalty, order, threads)
    return W, (found, penalty.of(W))
