"""The NNLS peers, each set to stop as soon as it has reached a given objective."""

import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.optimize
import scipy.sparse as sp
from sklearn.linear_model import ElasticNet

from benchmarks.harness import Call


def objective(A: Any, b: np.ndarray, x: np.ndarray) -> float:
    return float(np.sum((A @ x - b) ** 2) / 2)


def scipy_nnls(A: Any, b: np.ndarray) -> Call:
    """SciPy's active-set method, in a loop if there are many targets. Densifying is not timed."""
    dense = A.toarray(order="C") if sp.issparse(A) else A
    limit = 30 * A.shape[1]
    if b.ndim == 1:
        return lambda: scipy.optimize.nnls(dense, b, maxiter=limit)[0]
    targets = np.ascontiguousarray(b.T)
    return lambda: np.array([scipy.optimize.nnls(dense, t, maxiter=limit)[0] for t in targets]).T


def _rising_limits(seconds: float) -> Iterator[int]:
    """Yield iteration limits for runs from the start, until a run has taken over `seconds`."""
    limit = 8
    while True:
        start = time.perf_counter()
        yield limit
        took = time.perf_counter() - start
        if took > seconds:
            return
        limit = round(limit * np.clip(1.2 * seconds / took, 2, 6))


def scipy_in_time(A: Any, b: np.ndarray, goal: float, seconds: float) -> Call | None:
    """SciPy's method, or None if it takes over `seconds`. Only its iteration limit can stop it."""
    dense = A.toarray(order="C") if sp.issparse(A) else A
    for limit in _rising_limits(seconds):
        try:
            x = scipy.optimize.nnls(dense, b, maxiter=limit)[0]
        except RuntimeError:
            continue
        return scipy_nnls(dense, b) if objective(A, b, x) <= goal else None
    return None


def lbfgsb(A: Any, b: np.ndarray, goal: float, seconds: float) -> Call | None:
    """L-BFGS-B, told the goal, which no tolerance can beat. None if it takes over `seconds`."""
    transposed = A.T

    def value_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
        residual = A @ x - b
        return residual @ residual / 2, transposed @ residual

    def call(limit: float = np.inf) -> np.ndarray:
        deadline = time.perf_counter() + limit

        def stop(intermediate_result: Any) -> None:
            if intermediate_result.fun <= goal or time.perf_counter() > deadline:
                raise StopIteration

        return scipy.optimize.minimize(
            value_and_gradient,
            np.zeros(A.shape[1]),
            jac=True,
            method="L-BFGS-B",
            bounds=scipy.optimize.Bounds(0, np.inf),
            callback=stop,
            options={"ftol": 0, "gtol": 0, "maxiter": 10**6, "maxfun": 10**6},
        ).x

    return call if objective(A, b, call(seconds)) <= goal else None


def coordinate_descent(
    A: Any, b: np.ndarray, goal: float, seconds: float, precompute: bool = False
) -> Call | None:
    """scikit-learn's positive coordinate descent, with the fewest sweeps that reach the goal."""
    if precompute and sp.issparse(A):  # scikit-learn would ignore it.
        return None

    def call(sweeps: int) -> np.ndarray:
        model = ElasticNet(alpha=0, positive=True, fit_intercept=False, tol=0, max_iter=sweeps)
        model.set_params(precompute=precompute)
        with warnings.catch_warnings(action="ignore"):
            return model.fit(A, b).coef_

    too_few = 0
    for enough in _rising_limits(seconds):
        if objective(A, b, call(enough)) <= goal:
            break
        too_few = enough
    else:
        return None
    while enough - too_few > max(1, enough // 10):
        middle = (too_few + enough) // 2
        if objective(A, b, call(middle)) <= goal:
            enough = middle
        else:
            too_few = middle
    return lambda: call(enough)
