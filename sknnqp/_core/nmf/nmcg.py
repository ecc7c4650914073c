"""The default solver: alternating half-steps by non-monotone conjugate gradients.

Its iterations are in kernels/nmf/alternation.pxi.
"""

from collections.abc import Callable
from typing import Any

from sknnqp._core.kernels.nmf.iterations import Extrapolation
from sknnqp._core.naming import Array
from sknnqp._core.nmf.alternation import Alternation
from sknnqp._core.nmf.blocks import Rows
from sknnqp._core.nmf.newton_alternation import NewtonAlternation, ShrunkNewtonAlternation
from sknnqp._core.nmf.settings import FitSettings, Reports, reports_of
from sknnqp._core.nmf.shrunk import ShrunkAlternation
from sknnqp._core.nmf.squared import SquaredAlternation
from sknnqp._core.nmf.work import dense_work

# Most plateaus end within so many iterations. They may take about a millisecond in all.
_MOST_CONFIRMATIONS, _CONFIRMING_WORK = 20, 7e6


def iterate(rows: Rows, W: Any, Ht: Array, settings: FitSettings, seed: Any) -> Reports:
    """Report the best H so far. The W that goes with it is left to an exact solve."""
    shrinks = settings.shrinkage and rows.has_gaps
    kind: Callable[[Rows, Any, Array, FitSettings], Alternation]
    if settings.loss.is_squared:
        kind = ShrunkAlternation if shrinks else SquaredAlternation
    else:
        kind = ShrunkNewtonAlternation if shrinks else NewtonAlternation
    confirmations = _confirmations(rows, Ht.shape[1], settings)
    return reports_of(Extrapolation(kind(rows, W, Ht, settings), confirmations), settings)


def _confirmations(rows: Rows, k: int, settings: FitSettings) -> int:
    """Return for how many further iterations the stopping rule must hold. X's form has no say."""
    if not settings.confirms or settings.stopping != "auto":
        return 0
    return min(_MOST_CONFIRMATIONS, int(_CONFIRMING_WORK / dense_work(rows.shape, k, settings)))
