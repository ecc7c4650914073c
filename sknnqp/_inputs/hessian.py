"""Turn a caller's Q into a symmetric matrix that is not clearly indefinite.

Both tests look at Q scaled to a unit diagonal, so that the variables' units do not matter.
"""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from sknnqp._core import cholesky
from sknnqp._core.kernels.constrained import dense_hessian
from sknnqp._core.kernels.constrained.dense_program import Q_ROUNDING, Q_SMALLEST_DIAGONAL
from sknnqp._core.kernels.linalg import symmetric
from sknnqp._core.naming import Array
from sknnqp._core.runtime.threads import own_threads, thread_count
from sknnqp._core.sparse_factor import OrderedMatrix, index_arrays
from sknnqp._inputs.arrays import as_compressed, as_floats, require_finite

# Up to these sizes a factorisation settles definiteness; above them Lanczos steps probe it.
_LARGEST_FACTORED = 4096
_LARGEST_SPARSE_FACTORED = 1024
_LANCZOS_STEPS = 80
# Up to this size even a full factor costs less than finding a better order.
_LARGEST_UNORDERED = 256


def as_hessian(name: str, Q: Any) -> Any:
    """Return Q as a symmetric, C-contiguous float64 array, or as a canonical CSR or CSC array.

    The caller's array is shared where it already qualifies, and never changed.
    """
    Q = as_compressed(name, Q) if sp.issparse(Q) else as_floats(name, Q, finite=False)
    if Q.ndim != 2 or Q.shape[0] != Q.shape[1]:
        raise ValueError(f"{name} must be a square matrix, but its shape is {Q.shape}.")
    if not sp.issparse(Q):
        Q = Q.T if Q.flags.f_contiguous else np.ascontiguousarray(Q)
    elif _is_plainly_sound(Q):
        return Q
    values = Q.data if sp.issparse(Q) else Q
    diagonal = Q.diagonal()
    # Off a dense Q's diagonal, NaN and infinity show in the test of symmetry.
    require_finite(name, values if sp.issparse(Q) else diagonal)
    largest = diagonal.max(initial=0)
    if largest == 0:
        require_finite(name, values)
        if values.any():
            raise _indefinite(name)
        return Q
    scale = 1 / np.sqrt(np.maximum(diagonal, max(Q_SMALLEST_DIAGONAL * largest, 1e-307)))
    with np.errstate(over="ignore", invalid="ignore"), own_threads():
        Q = _symmetrised(name, Q, scale)
        if not _is_semidefinite(Q, scale, Q_ROUNDING * np.sqrt(len(scale))):
            raise _indefinite(name)
    return Q


def _is_plainly_sound(Q: Any) -> bool:
    """Tell whether a sparse Q is finite and symmetric, and is shown to be semidefinite cheaply."""
    is_symmetric, lowest, scale = symmetric.survey(index_arrays(Q), Q_SMALLEST_DIAGONAL)
    slack = Q_ROUNDING * len(scale) ** 0.5
    return is_symmetric and (lowest >= -slack or bool(_by_envelope(Q, scale, slack)))


def _by_envelope(Q: Any, scale: Array, slack: float) -> bool | None:
    """Tell whether a banded Q is semidefinite; None if its factor costs more than a probe."""
    is_small = len(scale) <= _LARGEST_UNORDERED
    matrix = OrderedMatrix(Q, scales=scale, may_reorder=not is_small)
    if is_small or (matrix.is_banded and matrix.factor_time < _LANCZOS_STEPS * 4 * matrix.entries):
        return matrix.is_definite(slack)
    return None


def _indefinite(name: str) -> ValueError:
    return ValueError(
        f"{name} must be positive semidefinite, but it is indefinite: it has a negative "
        "eigenvalue that rounding does not explain, so the problem is not convex."
    )


def _symmetrised(name: str, Q: Any, scale: Array) -> Any:
    if sp.issparse(Q):
        gaps = sp.coo_array(Q - Q.T)
        gap = np.max(np.abs(gaps.data) * scale[gaps.row] * scale[gaps.col], initial=0)
    else:
        gap = dense_hessian.asymmetry(Q, scale, thread_count(Q.size))
    if not gap <= 4 * Q_ROUNDING:
        require_finite(name, Q.data if sp.issparse(Q) else Q)
        raise ValueError(
            f"{name} must be symmetric, but it differs from its transpose. If only one triangle "
            f"is filled in, mirror it; otherwise pass ({name} + {name}.T) / 2."
        )
    if gap == 0:
        return Q
    mean = Q / 2 + Q.T / 2
    return as_compressed(name, mean) if sp.issparse(Q) else np.ascontiguousarray(mean)


def _is_semidefinite(Q: Any, scale: Array, slack: float) -> bool:
    """Tell whether no eigenvalue of the scaled Q is found below `-slack`."""
    n = len(scale)
    if sp.issparse(Q) and (found := _by_envelope(Q, scale, slack)) is not None:
        return found
    if n > (_LARGEST_SPARSE_FACTORED if sp.issparse(Q) else _LARGEST_FACTORED):
        return bool(np.min(Q.diagonal() * scale * scale) >= -slack) and _probe(Q, scale) >= -slack
    dense = Q.toarray(order="C") if sp.issparse(Q) else Q
    # Single precision is twice as fast, and is believed when it finds a factor.
    return any(
        cholesky.factor(dense, np.arange(n), scale, slack, dtype) is not None
        for dtype in (np.float32, np.float64)
    )


def _probe(Q: Any, scale: Array) -> float:
    """Return an upper bound on the scaled Q's lowest eigenvalue, by the Lanczos recurrence."""
    vector = np.random.default_rng(0).standard_normal(len(scale))
    vector /= np.linalg.norm(vector)
    previous, length = vector, 0.0
    diagonal, beside = [], []
    for _ in range(_LANCZOS_STEPS):
        image = scale * (Q @ (scale * vector)) - length * previous
        diagonal.append(vector @ image)
        image -= diagonal[-1] * vector
        beside.append(length := float(np.linalg.norm(image)))
        if not np.isfinite(length):
            return -np.inf
        if length < 1e-10:
            break
        previous, vector = vector, image / length
    return float(scipy.linalg.eigvalsh_tridiagonal(diagonal, beside[:-1])[0])
