"""What an iteration costs, and how many threads that is worth."""

from sknnqp._core.nmf.blocks import Rows
from sknnqp._core.nmf.settings import FitSettings
from sknnqp._core.runtime.threads import thread_count

# An iteration of about half a millisecond. Shorter ones gain little from threads, and lose much
# when a core is busy, as it is for a tenth of a second after any threaded BLAS call.
WORTH_THREADS = 6e6
_NEWTON_COST, _POWERS_COST = 16, 3  # in iterations of the squared loss
_SCATTERED_COST = 4  # of an entry of a sparse X, in those of a dense one
# The multiplications of a dense product that take as long as one operation of `thread_count`.
_PER_OPERATION = 16


def iteration_work(rows: Rows, k: int, settings: FitSettings) -> float:
    """Estimate the cost of an iteration, in multiplications of a dense product."""
    m, n = rows.shape
    entries = min(_SCATTERED_COST * rows.stored, m * n) if settings.loss.skips_zeros else m * n
    return _work(entries, m + n, k, settings)


def dense_work(shape: tuple[int, int], k: int, settings: FitSettings) -> float:
    """As `iteration_work`, for a dense X of this shape."""
    return _work(shape[0] * shape[1], sum(shape), k, settings)


def _work(entries: int, n_factor_rows: int, k: int, settings: FitSettings) -> float:
    work = entries * (k + 16) + (1 if settings.is_classic else 8) * n_factor_rows * k * k
    if settings.loss.is_squared:
        return work
    return work * (_POWERS_COST if settings.is_classic else _NEWTON_COST)


def iteration_threads(rows: Rows, k: int, settings: FitSettings) -> int:
    return thread_count(iteration_work(rows, k, settings) / _PER_OPERATION)
