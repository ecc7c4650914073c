"""Turn a caller's linear constraints into one system, which is sparse if a part of it is."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from sknnqp._core.kernels.constrained.region import forgiving_limits
from sknnqp._core.naming import Array
from sknnqp._core.program import Constraints
from sknnqp._inputs.arrays import as_compressed, as_floats, as_vector, require_finite


def as_constraints(
    n: int, A_eq: Any, b_eq: Any, A_ub: Any, b_ub: Any, total: float | None = None
) -> Constraints:
    """Return ``sum(x) = total``, the equalities and then the inequalities on `n` variables."""
    if A_eq is b_eq is A_ub is b_ub is None:
        rhs = np.array([] if total is None else [total], float)
        return Constraints(np.ones((len(rhs), n)), rhs, len(rhs))
    given = _from_pairs(n, A_eq, b_eq, A_ub, b_ub)
    if total is None:
        return given
    rhs = np.concatenate([[float(total)], given.rhs])
    return Constraints(_stack_rows(np.ones((1, n)), given.rows), rhs, given.n_eq + 1)


def _from_pairs(n: int, A_eq: Any, b_eq: Any, A_ub: Any, b_ub: Any) -> Constraints:
    equal, targets = _as_pair("eq", A_eq, b_eq, n)
    unequal, limits = _as_pair("ub", A_ub, b_ub, n)
    if not (len(targets) or len(limits)):
        return Constraints(unequal, limits, 0)
    require_finite("b_eq", targets)
    if np.count_nonzero(finite := np.isfinite(limits)) < len(limits):
        require_finite("b_ub", limits[limits != np.inf])
        # A limit of infinity keeps its place among the multipliers, as 0 <= 1.
        unequal = sp.diags_array(finite.astype(float), format="csr") @ unequal
        unequal = unequal.sorted_indices() if sp.issparse(unequal) else unequal
        limits = np.where(finite, limits, 1.0)
    rows, rhs = _stack_rows(equal, unequal), np.concatenate([targets, limits])
    return Constraints(
        rows, forgiving_limits(rows, rhs) if np.count_nonzero(rhs) else rhs, len(targets)
    )


def _stack_rows(top: Any, bottom: Any) -> Any:
    """Join two C-ordered or CSR arrays."""
    if not (top.shape[0] and bottom.shape[0]):
        return top if top.shape[0] else bottom
    if sp.issparse(top) or sp.issparse(bottom):
        return sp.vstack([sp.csr_array(top), sp.csr_array(bottom)], "csr")
    return np.concatenate([top, bottom])


def _as_pair(kind: str, matrix: Any, rhs: Any, n: int) -> tuple[Any, Array]:
    if matrix is None and rhs is None:
        return np.empty((0, n)), np.empty(0)
    left, right = f"A_{kind}", f"b_{kind}"
    if matrix is None or rhs is None:
        given, missing = (right, left) if matrix is None else (left, right)
        raise ValueError(f"{given} was given without {missing}; pass both or neither.")
    if sp.issparse(matrix) and matrix.ndim == 2:
        matrix = as_compressed(left, matrix).tocsr()
        require_finite(left, matrix.data)
    else:
        matrix = as_floats(left, matrix)
        matrix = np.empty((0, n)) if matrix.shape == (0,) else np.atleast_2d(matrix)
        matrix = np.ascontiguousarray(matrix)
    if matrix.ndim != 2 or matrix.shape[1] != n:
        raise ValueError(
            f"{left} must have one column for each of the {n} variables, but its shape is "
            f"{matrix.shape}."
        )
    rhs = np.atleast_1d(as_floats(right, rhs, finite=False))
    return matrix, as_vector(right, rhs, matrix.shape[0], finite=False)
