"""A small banded program, from its checked arrays to a checked answer without the driver.

The pivoting and the check are those of the general path, whose objects would take longer to set up
than such a program takes to solve.
"""

from typing import Any

import numpy as np

from sknnqp._core.constrained import sparse_pivoting
from sknnqp._core.constrained.matrix_form import MatrixForm
from sknnqp._core.constrained.sparse_conditions import SparseConditions
from sknnqp._core.driver import conclude
from sknnqp._core.kkt.rows import check_first_order
from sknnqp._core.kkt.verdict import DEFAULT_TOL
from sknnqp._core.messages import Ending
from sknnqp._core.naming import Array
from sknnqp._core.program import Constraints
from sknnqp._core.result import Result
from sknnqp._core.sparse_factor import OrderedMatrix

# With up to this many variables, the dense call is over before a band has been ordered.
_FEW = 64
_MOST_ENTRIES = 100_000
# Nanoseconds for one factorisation, within which even a wide band is no slower than iterating.
_QUICK = 5e5


def solve_band(
    Q: Any,
    c: Array,
    bounds: tuple[Array, Array],
    constraints: Constraints,
    x0: Array | None,
    tol: float | None,
    max_iter: int | None,
) -> Result | None:
    """Return how pivoting ended, or None if it does not suit the program. Q is compressed."""
    if len(c) <= _FEW:
        return None
    rows = constraints.sparse_rows if len(constraints.rhs) else None
    if len(Q.data) + (0 if rows is None else len(rows.data)) > _MOST_ENTRIES:
        return None
    form = MatrixForm(Q, c, *bounds, rows, constraints.rhs, constraints.n_eq, len(c))
    matrix = OrderedMatrix(Q, rows, may_reorder=False)
    # Among many inequalities that do not lie along a line, pivoting mostly cycles.
    has_few_limits = form.m - form.n_eq <= form.n / 5
    is_quick = matrix.is_narrow or (
        has_few_limits and matrix.is_banded and matrix.factor_time < _QUICK
    )
    if not (is_quick and sparse_pivoting.may_suit(matrix.diagonal, *bounds, form.n_eq)):
        return None

    start = np.minimum(np.maximum(0.0 if x0 is None else x0, form.lower), form.upper)
    conditions = SparseConditions(form, matrix)
    # Whatever overflows is for the check to refuse.
    with np.errstate(all="ignore"):
        pivoting, won = sparse_pivoting.pivot(conditions, start, max_iter or np.inf)
        x, multipliers = conditions.solution() if won else (start, np.zeros(form.m))
    norms = np.sqrt(np.abs(matrix.diagonal))
    verdict = check_first_order(
        Q, c, norms, bounds, constraints, x, multipliers, DEFAULT_TOL if tol is None else tol
    )
    ending = Ending.limit if pivoting.count == max_iter else Ending.stall
    return conclude(
        x, verdict, pivoting.count, sparse_pivoting.NAME, multipliers, form.n_eq, ending=ending
    )
