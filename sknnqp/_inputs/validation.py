"""scikit-learn's input validation, with the gaps closed that would hurt compiled code."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.utils import check_array
from sklearn.utils.validation import validate_data

from sknnqp._core.naming import Array
from sknnqp._inputs.arrays import as_compressed, as_floats, as_vector, is_float_array, refuse_masked

ALL_WEIGHTS_ZERO = "sample_weight is all zero; at least one weight must be non-zero."
# Up to this many entries, a temporary of the same size is cheaper than scikit-learn's checks.
_SMALL = 2**18


def validate_matrix(
    estimator: Any, X: Any, *, reset: bool, finite: bool | str = True, **options: Any
) -> Any:
    """Return X as a float32 or float64 ndarray, or as a canonical CSR or CSC array.

    With `reset`, the estimator records the number and names of the features; without, they are
    compared. `finite=False` leaves NaN and infinity to a caller that reads X anyway. `options` go
    to `sklearn.utils.check_array`. With no estimator, only X is checked.
    """
    if not options and _needs_no_check(estimator, X, reset, finite):
        if reset and estimator is not None:
            estimator.n_features_in_ = X.shape[1]
            vars(estimator).pop("feature_names_in_", None)
        return X
    refuse_masked("X", X)
    if sp.issparse(X) and X.ndim == 2 and X.dtype.kind != "c":
        X = as_compressed("X", X, keep_single=True)
    elif isinstance(X, np.ndarray) and X.dtype == np.dtype(np.float32).newbyteorder():
        X = X.astype(np.float32)
    options |= {
        "accept_sparse": ("csr", "csc"),
        "dtype": [np.float64, np.float32],
        "ensure_all_finite": finite,
    }
    if estimator is None:
        X = check_array(X, input_name="X", **options)
    else:
        X = validate_data(estimator, X, reset=reset, **options)
    # A data frame of sparse columns arrives here as a sparse matrix of its own making.
    if sp.issparse(X):
        return X if isinstance(X, sp.sparray) else as_compressed("X", X, keep_single=True)
    return np.require(X, requirements="A")


def _needs_no_check(estimator: Any, X: Any, reset: bool, finite: bool | str) -> bool:
    """Recognise a plain array that scikit-learn would pass, at the cost of several small fits."""
    if not (is_float_array(X, keep_single=True) and X.ndim == 2 and X.size):
        return False
    if not reset and (
        hasattr(estimator, "feature_names_in_")
        or getattr(estimator, "n_features_in_", X.shape[1]) != X.shape[1]
    ):
        return False
    return not finite or (X.size <= _SMALL and bool(np.isfinite(X).all()))


def validate_targets(estimator: Any, y: Any, n_samples: int, *, finite: bool = True) -> Array:
    """Return a regressor's y as float64, of shape (n_samples,) or (n_samples, n_targets)."""
    if y is None:
        raise ValueError(
            f"{type(estimator).__name__} requires y to be passed, but the target y is None."
        )
    if not (is_float_array(y, keep_single=True) and 0 < y.ndim <= 2 and y.size):
        refuse_masked("y", y)
        y = check_array(
            y, ensure_2d=False, dtype=np.float64, ensure_all_finite=False, input_name="y"
        )
    y = as_floats("y", y, finite=finite)
    if y.ndim == 0 or len(y) != n_samples:
        raise ValueError(
            f"X and y have inconsistent numbers of samples: X has {n_samples} and y has shape "
            f"{y.shape}."
        )
    return y


def validate_weights(sample_weight: Any, n_samples: int) -> Array | None:
    """Return one finite, nonnegative weight for each sample, not all zero; or None."""
    if sample_weight is None:
        return None
    weights = as_floats("sample_weight", sample_weight)
    weights = np.full(n_samples, weights) if weights.ndim == 0 else weights
    weights = as_vector("sample_weight", weights, n_samples)
    if weights.min() < 0:
        raise ValueError("Negative values in sample_weight; weights must be nonnegative.")
    if not weights.any():
        raise ValueError(ALL_WEIGHTS_ZERO)
    return weights


def validate_coefficients(estimator: Any, n_features: int) -> tuple[Array, Any]:
    """Return `coef_` and `intercept_`, which may have been assigned by hand."""
    coef = as_floats("coef_", estimator.coef_)
    if coef.ndim not in (1, 2) or coef.shape[-1] != n_features or not coef.size:
        raise ValueError(
            f"coef_ must have shape ({n_features},) or (n_targets, {n_features}), because X has "
            f"{n_features} features, but its shape is {coef.shape}."
        )
    intercept = as_floats("intercept_", getattr(estimator, "intercept_", 0.0))
    if intercept.shape not in ((), (1,), coef.shape[:-1]):
        raise ValueError(
            f"intercept_ must be a number or have one for each row of coef_, but their shapes "
            f"are {intercept.shape} and {coef.shape}."
        )
    return coef, intercept
