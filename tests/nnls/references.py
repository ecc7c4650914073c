"""Optima found without sknnqp, and problems that have broken other solvers."""

import contextlib
import itertools

import numpy as np
import scipy.optimize

# Before 1.15, SciPy's nnls had an `atol` and failed on dependent columns.
OLD_SCIPY = np.lib.NumpyVersion(scipy.__version__) < "1.15.0"
EXACT = ["auto", "active-set"]
ITERATIVE = ["cd", "pqn", "nmcg"]
SOLVERS = EXACT + ITERATIVE


def residual(A, b, x):
    return np.linalg.norm(A @ x - b)


def scipy_x(A, b):
    if not OLD_SCIPY or (A.shape[0] >= A.shape[1] and np.linalg.cond(A) < 1e5):
        with contextlib.suppress(RuntimeError):
            return scipy.optimize.nnls(A, b, maxiter=100 * A.shape[1])[0]
    found = scipy.optimize.lsq_linear(A, b, (0, np.inf), method="bvls", tol=1e-15, max_iter=300)
    return np.maximum(found.x, 0)


def brute_force(A, b, lower, upper):
    """The least residual over every way of fixing variables at their bounds."""
    choices = [
        [None, *(bound for bound in pair if np.isfinite(bound))]
        for pair in zip(lower, upper, strict=True)
    ]
    best = np.inf
    for choice in itertools.product(*choices):
        free = np.array([value is None for value in choice])
        x = np.array([value or 0.0 for value in choice])
        x[free] = np.linalg.lstsq(A[:, free], b - A @ x, rcond=1e-10)[0]
        best = min(best, residual(A, b, np.clip(x, lower, upper)))
    return best


def gaussian(m, n, seed=0):
    rng = np.random.default_rng(seed)
    return rng.standard_normal((m, n)), rng.standard_normal(m)


def conditioned(m, n, condition, seed):
    rng = np.random.default_rng(seed)
    side = min(m, n)
    left = np.linalg.qr(rng.standard_normal((m, side)))[0]
    right = np.linalg.qr(rng.standard_normal((n, side)))[0]
    return left * np.geomspace(1, 1 / condition, side) @ right.T, rng.standard_normal(m)


def awkward(kind, seed):
    rng = np.random.default_rng(seed)
    A, b = gaussian(30, 12, seed)
    if kind == "duplicate columns":
        A[:, 6:] = A[:, :6]
    elif kind == "opposite columns":
        A[:, 9:] = -A[:, :3]
    elif kind == "nearly duplicate columns":
        A[:, 6:] = A[:, :6] + 1e-9 * rng.standard_normal((30, 6))
    elif kind == "nearly opposite columns":
        A[:, 9:] = -A[:, :3] + 1e-9 * rng.standard_normal((30, 3))
    elif kind == "zero columns":
        A[:, ::3] = 0
    elif kind == "zero rows":
        A[::2] = 0
    elif kind == "wide":
        A, b = rng.random((15, 200)), rng.random(15)
    elif kind == "wide exact fit":
        A, b = gaussian(15, 200, seed)
    elif kind == "exact fit":
        b = A @ np.maximum(rng.standard_normal(12), 0)
    elif kind == "ties":
        A, b = rng.integers(0, 2, (12, 20)).astype(float), np.ones(12)
    elif kind == "zero target":
        b[:] = 0
    elif kind == "zero design":
        A[:] = 0
    elif kind == "nearly low rank":
        A = gaussian(30, 3, seed)[0] @ gaussian(3, 60, seed + 1)[0] + 1e-10 * rng.random((30, 60))
        b = A.sum(axis=1) + 1e-5 * b
    elif kind == "powers":
        A, b = np.vander(np.linspace(0, 1, 30), 12), rng.random(30)
    else:
        raise AssertionError(kind)
    return A, b


AWKWARD = [
    "duplicate columns",
    "opposite columns",
    "nearly duplicate columns",
    "nearly opposite columns",
    "zero columns",
    "zero rows",
    "wide",
    "wide exact fit",
    "exact fit",
    "ties",
    "zero target",
    "zero design",
    "nearly low rank",
    "powers",
]
