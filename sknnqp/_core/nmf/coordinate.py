"""Coordinate descent over the columns of each factor, with scikit-learn's stopping rule."""

from collections.abc import Iterator
from itertools import repeat
from typing import Any

from sknnqp._core.kernels.nmf.iterations import Sweeps
from sknnqp._core.naming import Array
from sknnqp._core.nmf.blocks import Rows
from sknnqp._core.nmf.settings import FitSettings, Reports, generator, reports_of
from sknnqp._core.nmf.work import iteration_threads
from sknnqp._core.runtime.threads import thread_count


def iterate(rows: Rows, W: Any, Ht: Array, settings: FitSettings, seed: Any) -> Reports:
    """Sweep W and H in turn. If all of H is fixed, the rows are one block, and are read once."""
    k = Ht.shape[1]
    if settings.n_fixed < k:
        posed_for_W, threads = None, iteration_threads(rows, k, settings)
    else:
        posed_for_W = rows.whole("a fixed H").by_rows.subproblem(Ht, settings.penalty_W)
        threads = thread_count(rows.shape[0] * k * (k + 16) / 4)
    orders = _shuffled(k, seed) if settings.shuffle else repeat(None)
    return reports_of(Sweeps(rows, W, Ht, settings, orders, posed_for_W, threads), settings)


def _shuffled(k: int, seed: Any) -> Iterator[list[int]]:
    rng = generator(seed)
    while True:
        yield rng.permutation(k).tolist()
