"""Recognise and validate Dask arrays, without importing Dask for those who have none."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.utils.validation import validate_data

from sknnqp._inputs.validation import validate_matrix


def is_dask_array(value: Any) -> bool:
    module = sys.modules.get("dask.array")
    return module is not None and isinstance(value, getattr(module, "Array", ()))


def refuse_dask_array(X: Any, option: str, reason: str) -> None:
    if is_dask_array(X):
        raise ValueError(
            f"{option} is not supported with a Dask array, because {reason}. Pass X.compute()."
        )


def validate_row_chunks(estimator: Any, X: Any, *, reset: bool) -> None:
    """Require a real, 2-D Dask array of known shape that is chunked by rows alone.

    With `reset`, the estimator records the number of features; without, it is compared. Nothing
    is computed: the values are for `validate_chunk` to check, on the workers.
    """
    if X.ndim != 2:
        raise ValueError(f"Expected a 2D array for X, but this Dask array has shape {X.shape}.")
    require_known_chunks("X", X)
    if X.numblocks[1] != 1:
        raise ValueError(
            f"A Dask array X must be chunked by rows only, but its columns are in "
            f"{X.numblocks[1]} chunks. Pass X.rechunk({{1: -1}})."
        )
    if X.dtype.kind not in "biuf":
        raise ValueError(f"X must hold real numbers, but its dtype is {X.dtype}.")
    if 0 in X.shape:
        raise ValueError(f"X must have a sample and a feature, but its shape is {X.shape}.")
    if estimator is not None:
        validate_data(estimator, np.empty((1, X.shape[1])), reset=reset, skip_check_array=True)


def require_known_chunks(name: str, array: Any) -> None:
    if np.isnan(array.shape).any():
        raise ValueError(
            f"{name} is a Dask array with unknown chunk sizes. Call {name}.compute_chunk_sizes() "
            "first."
        )


def validate_chunk(chunk: Any, **options: Any) -> Any:
    """Return one chunk, which may have no rows, as `validate_matrix` returns a whole X."""
    if hasattr(chunk, "to_scipy_sparse"):  # an array of the `sparse` package
        chunk = chunk.to_scipy_sparse()
    return validate_matrix(None, chunk, reset=False, ensure_min_samples=0, **options)


def require_declared_shape(chunk: Any, declared: tuple[int, ...]) -> None:
    """Dask does not check what `map_blocks` or `from_delayed` was told about a chunk."""
    if chunk.shape != declared:
        raise ValueError(
            f"A chunk of X has shape {chunk.shape}, but the Dask array declares {declared}."
        )


def merge_in_a_tree(merge: Callable[[list[Any]], Any], parts: list[Any], fan_in: int) -> Any:
    """Return the delayed merger of all delayed parts, of which each task takes `fan_in`."""
    from dask import delayed

    while len(parts) > 1:
        parts = [delayed(merge)(parts[k : k + fan_in]) for k in range(0, len(parts), fan_in)]
    return parts[0]


def row_chunks(array: Any) -> list[Any]:
    """Return the chunks of an array that is chunked by rows, as delayed objects."""
    return list(array.to_delayed().ravel())
