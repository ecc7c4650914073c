"""The call of HiGHS, SciPy's solver of linear programs."""

import numpy as np
import scipy.sparse as sp

from sknnqp._core.constrained.matrix_form import scale_matrix
from sknnqp._core.naming import Array
from sknnqp._core.runtime.interrupts import in_thread
from sknnqp._core.units import power_of_two

_MOST_SECONDS = 30.0
_TOLERANCE = 1e-10
# HiGHS drops entries below 1e-9, so a row that has smaller ones than this is scaled up.
_SMALLEST_ENTRY = 1e-7
_LARGEST_ENTRY = 1e9


def minimize(
    cost: Array, rows: sp.csr_array, rhs: Array, n_eq: int, lower: Array, upper: Array
) -> tuple[Array, Array] | None:
    """Return x and the rows' multipliers, for rows with entries of up to one; None on failure."""
    from scipy.optimize import linprog

    gain = _row_gains(rows)
    rows, rhs = scale_matrix(rows, gain, np.ones(len(cost))), rhs * gain
    options = {
        "primal_feasibility_tolerance": _TOLERANCE,
        "dual_feasibility_tolerance": _TOLERANCE,
        "maxiter": 1000 + 30 * sum(rows.shape),
        "time_limit": _MOST_SECONDS,
    }
    bounds = np.column_stack([lower, upper])
    arguments = cost, rows[n_eq:], rhs[n_eq:], rows[:n_eq], rhs[:n_eq], bounds
    found = in_thread(lambda: linprog(*arguments, options=options))
    if not found.success:
        return None
    multipliers = -np.concatenate([found.eqlin.marginals, found.ineqlin.marginals])
    return np.clip(found.x, lower, upper), multipliers * gain


def _row_gains(rows: sp.csr_array) -> Array:
    smallest = np.ones(rows.shape[0])
    owners = np.repeat(np.arange(len(smallest)), np.diff(rows.indptr))
    np.minimum.at(smallest, owners, np.where(rows.data != 0, np.abs(rows.data), 1))
    return power_of_two(np.clip(_SMALLEST_ENTRY / smallest, 1, _LARGEST_ENTRY))
