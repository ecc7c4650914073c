"""When data in double precision may be worked on in single, which is nearly twice as fast."""

from sknnqp._core.nmf.blocks import Rows
from sknnqp._core.nmf.settings import FitSettings

# Single precision gains nothing on an iteration of fewer multiplications, nor up to a rank whose
# products only wait for X to arrive from memory.
_WORTH_SINGLE, _MEMORY_BOUND_RANK = 1e6, 8
# Sizes between this and its inverse can be multiplied, squared and summed in single precision.
_MODERATE = 2.0**22
# For Newton steps: the fewest entries that gain, and the most terms that a gradient can sum.
_WORTH_SINGLE_NEWTON, _LONGEST_SUM = 10_000, 2**18
_LEAST_SINGLE_TOL = 1e-5


def fits_single(size: float) -> bool:
    return 1 / _MODERATE < size < _MODERATE


def suits_single(rows: Rows, k: int) -> bool:
    """Whether the fit is large enough to gain, and all entries of X are well within range."""
    work = rows.stored * k + 8 * sum(rows.shape) * k * k
    return work >= _WORTH_SINGLE and k > _MEMORY_BOUND_RANK and _is_in_range(rows)


def is_plain_kullback_leibler(settings: FitSettings) -> bool:
    """The curvatures of other losses, of penalties and of weights may outrange single precision."""
    return settings.loss.is_kullback_leibler and not (settings.penalty_W or settings.penalty_H)


def suits_single_newton(rows: Rows, settings: FitSettings) -> bool:
    """Whether a fit's Newton steps should begin in single precision."""
    if rows.is_weighted or not is_plain_kullback_leibler(settings):
        return False
    is_rough = settings.tol >= _LEAST_SINGLE_TOL and settings.stopping == "auto"
    is_sizeable = rows.stored >= _WORTH_SINGLE_NEWTON and max(rows.shape) <= _LONGEST_SUM
    return is_rough and is_sizeable and not settings.n_fixed and _is_in_range(rows)


def _is_in_range(rows: Rows) -> bool:
    return fits_single(rows.summary.size) and rows.summary.least > _MODERATE**-2
