"""Regression on a Dask array: each chunk shrinks to a triangle, and a tree merges the triangles.

The triangle R of the QR factorisation of ``[X y]``, weighted and centred, has the same loss as the
data for every choice of coefficients. Unlike a Gram matrix it does not square the condition number.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from sknnqp._core.naming import Array
from sknnqp._core.runtime.memory import require_memory
from sknnqp._dask.chunks import (
    is_dask_array,
    merge_in_a_tree,
    require_declared_shape,
    require_known_chunks,
    row_chunks,
    validate_chunk,
)
from sknnqp._inputs.arrays import as_floats
from sknnqp._inputs.sample import Sample
from sknnqp._inputs.validation import ALL_WEIGHTS_ZERO, validate_targets, validate_weights

# The entries that are dense at one time, of a chunk that may be sparse or in single precision.
_PANEL = 2**21
_FAN_IN = 4


@dataclass(frozen=True)
class Reduced:
    """Some rows of ``[X y]``, as a factor of at most n_features rows.

    The rows' weights are relative to `peak`, so that their sum cannot overflow.
    """

    factor: Array
    rest: Array  # for each target, the length of the part that no coefficients can fit
    mean: Array  # zeros without an intercept
    weight: float
    peak: float


def refuse_unsupported(estimator: Any) -> None:
    for name in ("update", "solver"):
        if getattr(estimator, name, None) == "isra":
            raise ValueError(
                f"{name}='isra' is not supported with a Dask array, because the reduced data "
                f"has negative entries. Use {name}='xiao-chen', which extends it to those."
            )


def reduced_sample(estimator: Any, X: Any, y: Any, sample_weight: Any, centred: bool) -> Sample:
    """Read a validated Dask X once, and return a small sample with the same loss."""
    import dask

    n = X.shape[1]
    targets, weights = _aligned(estimator, X, y, sample_weight)
    width = n + int(np.prod(targets.shape[1:]))
    require_memory(
        3 * _FAN_IN * 8.0 * min(n, X.shape[0]) * width,
        f"Merging the triangular factors of a Dask array with {n:,} features",
        "Fit a SciPy sparse matrix in memory instead.",
    )
    chunks = zip(row_chunks(X), row_chunks(targets), row_chunks(weights), strict=True)
    parts = [
        dask.delayed(_reduce_chunk)(*chunk, (height, n), centred)
        for chunk, height in zip(chunks, X.chunks[0], strict=True)
        if height
    ]
    whole = merge_in_a_tree(partial(_merge, n=n), parts, _FAN_IN).compute()
    if whole is None:
        raise ValueError(ALL_WEIGHTS_ZERO)
    design = np.vstack([whole.factor[:, :n], np.zeros(n)])
    target = np.vstack([whole.factor[:, n:], whole.rest]).reshape(-1, *targets.shape[1:])
    y_mean = whole.mean[n:].reshape(targets.shape[1:])
    return Sample(design, target, None, None, whole.weight, whole.mean[:n], y_mean)


def predict(X: Any, predictions: Callable[..., Array], coef: Array, intercept: Any) -> Any:
    """Return ``predictions(chunk, coef, intercept)`` over a validated Dask X, lazily."""
    # Blocks stay matrices, because older releases of Dask cannot drop an axis of sparse ones.
    chunks = X.chunks[0], (len(np.atleast_2d(coef)),)
    predict_chunk = partial(_predict_chunk, predictions, np.atleast_2d(coef), intercept)
    predicted = X.map_blocks(predict_chunk, meta=np.empty((0, 0)), chunks=chunks)
    return predicted[:, 0] if coef.ndim == 1 else predicted


def r2_score(estimator: Any, predicted: Any, y: Any, sample_weight: Any) -> float:
    """Return `sklearn.metrics.r2_score` of lazy predictions, from two sums for each target."""
    import dask

    targets, weights = _aligned(estimator, predicted, y, sample_weight)
    if np.prod(targets.shape[1:]) != np.prod(predicted.shape[1:]):
        raise ValueError(f"y has shape {targets.shape}, and the predictions {predicted.shape}.")
    chunks = zip(*map(row_chunks, (predicted, targets, weights)), strict=True)
    parts = dask.compute(*(dask.delayed(_score_chunk)(*chunk) for chunk in chunks))
    # With no features to fit, `rest` is the whole length: of y about its mean, and of the errors.
    whole = _merge([spread for spread, _ in parts], 0)
    errors = _merge([error for _, error in parts], 0)
    if whole is None or errors is None:
        raise ValueError(ALL_WEIGHTS_ZERO)
    if len(targets) < 2:
        return np.nan
    varies = whole.rest > 0
    unexplained = np.where(varies, errors.rest / np.where(varies, whole.rest, 1), errors.rest > 0)
    return float(np.mean(1 - unexplained**2))


def _aligned(estimator: Any, X: Any, y: Any, sample_weight: Any) -> tuple[Any, Any]:
    """Return y and the weights as Dask arrays with the row chunks of X."""
    import dask.array as da

    m = X.shape[0]
    if not is_dask_array(y):
        y = validate_targets(estimator, y, m)
    if not is_dask_array(sample_weight):
        sample_weight = validate_weights(sample_weight, m)
    if sample_weight is None:
        sample_weight = da.ones(m, chunks=X.chunks[:1])
    aligned = []
    for name, array, max_ndim in ("y", y, 2), ("sample_weight", sample_weight, 1):
        require_known_chunks(name, array)
        if not (0 < array.ndim <= max_ndim and len(array) == m and array.size):
            raise ValueError(
                f"X and {name} have inconsistent numbers of samples: X has {m} and {name} has "
                f"shape {array.shape}."
            )
        chunks = (X.chunks[0], *array.shape[1:])
        aligned.append(
            array.rechunk(chunks) if is_dask_array(array) else da.from_array(array, chunks)
        )
    return aligned[0], aligned[1]


def _predict_chunk(
    predictions: Callable[..., Array], coef: Array, intercept: Any, chunk: Any
) -> Array:
    return predictions(validate_chunk(chunk), coef, intercept)


def _score_chunk(predicted: Array, y: Any, weights: Any) -> tuple[Reduced | None, Reduced | None]:
    if not len(predicted):
        return None, None
    y, no_features = as_floats("y", y).reshape(predicted.shape), np.empty((len(predicted), 0))
    spread = _reduce(no_features, y, weights, centred=True)
    return spread, _reduce(no_features, y - predicted, weights, centred=False)


def _reduce_chunk(
    X: Any, y: Any, weights: Any, shape: tuple[int, int], centred: bool
) -> Reduced | None:
    X = validate_chunk(X)
    require_declared_shape(X, shape)
    return _reduce(X.tocsr() if sp.issparse(X) else X, as_floats("y", y), weights, centred)


def _reduce(X: Any, y: Array, weights: Any, centred: bool) -> Reduced | None:
    """Return the reduced rows; None if they have no weight."""
    weights = as_floats("sample_weight", weights)
    if not weights.any():
        return None
    weights, y = validate_weights(weights, len(y)), y.reshape(len(y), -1)
    n, whole = X.shape[1], None
    count = max(4 * n, _PANEL // (n + y.shape[1]), 1)
    for start in range(0, len(y), count):
        rows = start + np.flatnonzero(weights[start : start + count])
        if not len(rows):
            continue
        panel = np.hstack([X[rows].toarray() if sp.issparse(X) else X[rows], y[rows]])
        peak = weights[rows].max()
        shares, mean = weights[rows] / peak, np.zeros(panel.shape[1])
        if centred:
            # Taking a row away first leaves exact zeros in a constant column.
            mean = panel[shares.argmax()].copy()
            panel -= mean
            drift = shares @ panel / shares.sum()
            panel -= drift
            mean += drift
        panel *= np.sqrt(shares)[:, None]
        part = Reduced(*_triangularise(panel, n), mean, shares.sum(), peak)
        whole = _merge([whole, part], n)
    return whole


def _merge(parts: list[Any], n: int) -> Reduced | None:
    """Return the reduced form of all the parts' rows. Each part's mean counts as one more row."""
    parts = [part for part in parts if part is not None]
    if len(parts) < 2:
        return parts[0] if parts else None
    peak = max(part.peak for part in parts)
    roots = np.sqrt([part.peak / peak for part in parts])
    weights = roots**2 * [part.weight for part in parts]
    anchor = parts[weights.argmax()].mean
    offsets = np.array([part.mean - anchor for part in parts])
    drift = weights @ offsets / weights.sum()
    stacked = [root * part.factor for root, part in zip(roots, parts, strict=True)]
    factor, rest = _triangularise(
        np.vstack([*stacked, np.sqrt(weights)[:, None] * (offsets - drift)]), n
    )
    rest = _lengths(np.vstack([rest, roots[:, None] * [part.rest for part in parts]]))
    return Reduced(factor, rest, anchor + drift, weights.sum(), peak)


def _triangularise(panel: Array, n: int) -> tuple[Array, Array]:
    """Return the top rows of ``Q'panel``, by QR of its first n columns, and the rest's size."""
    if n == 0:
        return panel[:0], _lengths(panel)
    if panel.shape[1] <= 2 * n:
        triangle = np.asarray(np.linalg.qr(panel, mode="r"))
        return triangle[:n], _lengths(triangle[n:, n:])
    # With many targets, their own triangle would be most of the work.
    basis, triangle = np.linalg.qr(panel[:, :n])
    fitted = basis.T @ panel[:, n:]
    return np.hstack([triangle, fitted]), _lengths(panel[:, n:] - basis @ fitted)


def _lengths(columns: Array) -> Array:
    """Return the columns' lengths, even where their squares would leave the range of a double."""
    peaks = np.abs(columns).max(axis=0, initial=0)
    return peaks * np.linalg.norm(columns / np.where(peaks > 0, peaks, 1), axis=0)
