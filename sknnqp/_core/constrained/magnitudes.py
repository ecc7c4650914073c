"""The sizes at which a program is put to an outside solver, whose thresholds are absolute.

A limit of 1e20 usually means "none", and would drown all others. So limits far beyond the size
being tried are first left out. If they do bind, they are drawn in: the constraints that bind are
nearly always the same for a large limit as for a huge one.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import norm

from sknnqp._core.constrained.matrix_form import MatrixForm
from sknnqp._core.naming import Array
from sknnqp._core.program import Constraints
from sknnqp._core.units import power_of_two

# A limit is far if it is this many times the size of x.
_FAR = 2.0**20
# Drawing in leaves no wider gap than this between the sizes of the limits.
_WIDEST_GAP = 2.0**9
_LARGEST = 1e20
_MOST_SIZES = 6
# A limit below this share of one that x must reach may be the rounding of a zero.
_NEGLIGIBLE = 1e-12


@dataclass(frozen=True)
class StandIn:
    """A program in units in which x should be of size one, and what a solver gets instead."""

    whole: MatrixForm
    posed: MatrixForm  # the same variables, with some limits left out or drawn in
    kept: Array  # the rows of `whole` that `posed` has
    is_whole: bool  # whether `posed` is no different
    is_drawn_in: bool = False

    def multipliers(self, of_posed: Array) -> Array:
        multipliers = np.zeros(self.whole.m)
        multipliers[self.kept] = of_posed
        return multipliers


def typical(values: Array) -> float:
    """Return the median size of the finite values that are not zero, or zero if there are none."""
    sizes = np.abs(values[(values != 0) & np.isfinite(values)])
    return float(np.partition(sizes, len(sizes) // 2)[len(sizes) // 2]) if len(sizes) else 0.0


def for_optimum(form: MatrixForm, rounded_zeros: Array) -> Iterator[StandIn]:
    """Yield stand-ins whose solutions may show the optimal face, the likeliest first.

    The limits of the rows in the mask `rounded_zeros` say nothing about the size of x.
    """
    slope, curvature = typical(form.linear), typical(form.hessian.diagonal())
    newton_step = slope / curvature if curvature else 0.0
    limits, forcing = _limits(form), _forcing(form)
    limits[: form.m][rounded_zeros] = 0
    forced = float(limits[forcing].max(initial=0))

    def resized(size: float, reached: Array) -> MatrixForm:
        # The multipliers should be about as large as x. The data's lengths stand for theirs.
        size = float(power_of_two(size))
        cost, reach = norm(form.linear, check_finite=False), norm(reached, check_finite=False)
        return form.resized(size, size * max(cost / max(reach, size), curvature) or 1.0)

    least = max(forced, newton_step) or float(limits.min(initial=np.inf, where=limits > 0))
    near = typical(limits[(limits > _NEGLIGIBLE * forced) & (limits <= _FAR * least)])
    likely = min((size for size in (near, newton_step) if size), default=0.0)
    first = max(likely, 1e-3 * forced) or 1.0
    # At the size of one huge equality, the other variables would drift where their rows are lost.
    widths = form.upper - form.lower
    is_dwarfed = _has_gap(np.concatenate([limits[: form.m], widths, [newton_step]]), forced)
    if not is_dwarfed:
        yield _without(resized(first, limits[forcing]), (limits > _FAR * first) & ~forcing)

    sizes = list(_sizes(np.append(limits, newton_step)))
    if is_dwarfed or len(sizes) > 1:
        for size in sizes:
            yield _drawn_in(resized(size, limits[forcing & (limits <= _FAR * size)]))


def for_feasibility(form: MatrixForm) -> Iterator[StandIn]:
    """Yield relaxations at each size of the limits, from the least on."""
    limits = _limits(form)
    for size in list(_sizes(limits)) or [1.0]:
        yield _without(form.resized(size), limits > _FAR * size)


def _limits(form: MatrixForm) -> Array:
    """Return the sizes of the right-hand sides, the lower bounds and the upper bounds."""
    return np.abs(np.concatenate([form.rhs, form.lower, form.upper]))


def _forcing(form: MatrixForm) -> Array:
    """Return a mask of the equalities, and of the other limits that x = 0 violates."""
    rows = Constraints(form.rows, form.rhs, form.n_eq).forcing
    return np.concatenate([rows, form.lower > 0, form.upper < 0])


def _has_gap(sizes: Array, largest: float) -> bool:
    """Tell whether the sizes up to `largest` fall into groups that are very far apart."""
    sizes = np.append(np.sort(sizes[(sizes > 0) & (sizes < largest)]), largest)
    return bool((sizes[1:] > _FAR * sizes[:-1]).any())


def _sizes(limits: Array) -> Iterator[float]:
    """Yield a power of two among the least limits, then one among those far from it, and so on."""
    limits = limits[(limits > 0) & np.isfinite(limits)]
    for _ in range(_MOST_SIZES):
        if not len(limits):
            return
        size = float(power_of_two(typical(limits[limits <= _WIDEST_GAP**2 * limits.min()])))
        yield size
        limits = limits[limits > _WIDEST_GAP**2 * size]


def _without(form: MatrixForm, far: Array) -> StandIn:
    m, n = form.m, form.n
    kept = np.flatnonzero(~far[:m])
    lower = np.where(far[m : m + n], -np.inf, form.lower)
    posed = replace(form, lower=lower, upper=np.where(far[m + n :], np.inf, form.upper))
    if len(kept) < m:
        n_eq = int(np.count_nonzero(kept < form.n_eq))
        posed = replace(posed, rows=form.rows[kept], rhs=form.rhs[kept], n_eq=n_eq)
    is_whole = not np.isfinite(_limits(form)[far]).any()
    return StandIn(form, posed, kept, is_whole)


def _drawn_in(form: MatrixForm) -> StandIn:
    """Narrow the wide gaps between the limits above one. Those close together keep their ratios."""
    limits = np.concatenate([form.rhs, form.lower, form.upper])
    large = (np.abs(limits) > 1) & np.isfinite(limits)
    levels, places = np.unique(np.log2(np.abs(limits[large])), return_inverse=True)
    excess = np.ceil(np.diff(levels, prepend=0) - np.log2(_WIDEST_GAP)).clip(0)
    limits[large] *= np.exp2(-np.cumsum(excess))[places]
    rhs, lower, upper = np.split(limits.clip(-_LARGEST, _LARGEST), [form.m, form.m + form.n])
    lower[np.isinf(form.lower)], upper[np.isinf(form.upper)] = -np.inf, np.inf
    posed = replace(form, rhs=rhs, lower=lower, upper=upper)
    return StandIn(form, posed, np.arange(form.m), not excess.any(), is_drawn_in=True)
