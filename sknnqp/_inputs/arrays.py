"""Turn what a caller passes into arrays that the kernels can trust."""

import copy
from typing import Any

import numpy as np
import scipy.sparse as sp

from sknnqp._core.kernels.linalg.sparse_products import is_canonical
from sknnqp._core.naming import Array

_SINGLE, _DOUBLE = np.dtype(np.float32), np.dtype(np.float64)
_INDEX_TYPES = np.dtype(np.int32), np.dtype(np.int64)
_ARRAY_KINDS = {
    sp.csr_array: sp.csr_array,
    sp.csr_matrix: sp.csr_array,
    sp.csc_array: sp.csc_array,
    sp.csc_matrix: sp.csc_array,
}
# Up to this many entries, a temporary costs less than setting up a reduction.
_FEW = 2**14


def refuse_masked(name: str, value: Any) -> None:
    """Raise if `value` hides entries behind a mask, which conversion would drop."""
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(
            f"{name} is a masked array with masked entries, and the mask cannot be honoured "
            "here. Fill or remove those entries first."
        )


def require_finite(name: str, values: Array) -> None:
    """Raise if `values` holds NaN or infinity."""
    if values.size <= _FEW and np.count_nonzero(np.isfinite(values)) == values.size:
        return
    # The extremes show both faults without a temporary of the array's size.
    low, high = values.min(), values.max()
    if np.isnan(low):
        raise ValueError(f"{name} contains NaN; it must not contain infs or NaNs.")
    if np.isinf(low) or np.isinf(high):
        raise ValueError(f"{name} contains infinity; it must not contain infs or NaNs.")


def as_floats(name: str, value: Any, *, keep_single: bool = False, finite: bool = True) -> Array:
    """Return a dense float64 array (or float32, if `keep_single`), copying only when needed."""
    if not is_float_array(value, keep_single):
        value = _converted(name, value, keep_single)
    array: Array = value
    if finite:
        require_finite(name, array)
    return array


def is_float_array(value: Any, keep_single: bool) -> bool:
    """Recognise an array that needs no conversion, which would cost as much as a small solve."""
    return (
        type(value) is np.ndarray
        and (value.dtype == _DOUBLE or (keep_single and value.dtype == _SINGLE))
        and value.flags.aligned
    )


def _converted(name: str, value: Any, keep_single: bool) -> Array:
    refuse_masked(name, value)
    if sp.issparse(value):
        check_sparse_structure(name, value)
    try:
        array = value.toarray() if sp.issparse(value) else np.asarray(value)
        if array.dtype.kind == "c":
            raise ValueError("complex numbers are not supported")
        if array.dtype.kind in "SUmM":
            raise ValueError(f"its dtype is {array.dtype}")
        single = keep_single and array.dtype.kind == "f" and array.dtype.itemsize == 4
        array = np.require(array, np.float32 if single else np.float64, "A")
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be an array of real numbers with none missing: {error}."
        ) from error
    return array


def as_vector(name: str, value: Any, length: int, *, finite: bool = True) -> Array:
    """Return a contiguous float64 vector of the given length."""
    vector = as_floats(name, value, finite=finite)
    if vector.shape != (length,):
        raise ValueError(f"{name} must have shape ({length},), but its shape is {vector.shape}.")
    return np.ascontiguousarray(vector)


def as_compressed(name: str, matrix: Any, *, keep_single: bool = False) -> Any:
    """Return a sound CSR or CSC array of floats, sorted and without duplicate entries.

    The caller's arrays are shared where they already qualify, and never changed. The values are
    not checked for NaN.
    """
    if matrix.ndim != 2:
        raise ValueError(f"{name} must be 2-D, but its shape is {matrix.shape}.")
    if (kind := _ARRAY_KINDS.get(type(matrix))) and _is_ready(matrix):
        return copy.copy(matrix) if type(matrix) is kind else kind(matrix)
    check_sparse_structure(name, matrix)
    if matrix.format not in ("csr", "csc"):
        # Duplicates are summed on conversion, which must not overflow a small integer type.
        entries = matrix.tocoo()
        values = as_floats(name, entries.data, keep_single=keep_single, finite=False)
        matrix = sp.coo_array((values, (entries.row, entries.col)), shape=matrix.shape).tocsr()
    stored = int(matrix.indptr[-1])
    values = as_floats(name, matrix.data[:stored], keep_single=keep_single, finite=False)
    kind = sp.csr_array if matrix.format == "csr" else sp.csc_array
    parts = (values, matrix.indices[:stored], matrix.indptr)
    result = kind(tuple(map(np.ascontiguousarray, parts)), shape=matrix.shape)
    if not result.has_canonical_format:
        result = result.copy()
        result.sum_duplicates()
    return result


def _is_ready(matrix: Any) -> bool:
    """Tell whether a CSR or CSC matrix has the arrays that `as_compressed` returns."""
    data, indices, indptr = matrix.data, matrix.indices, matrix.indptr
    count, width = matrix.shape if matrix.format == "csr" else matrix.shape[::-1]
    return (
        data.dtype == _DOUBLE
        and indices.dtype == indptr.dtype in _INDEX_TYPES
        and data.strides == (data.itemsize,)
        and indices.strides == indptr.strides == (indices.itemsize,)
        and (len(data), len(indptr)) == (len(indices), count + 1)
        and is_canonical(indices, indptr, width)
    )


def check_sparse_structure(name: str, matrix: Any) -> None:
    """Raise if a sparse matrix's index arrays would lead compiled code out of bounds."""
    fault = None
    if matrix.format in ("csr", "csc", "bsr") and matrix.ndim == 2:
        fault = _compressed_fault(matrix)
    elif matrix.format == "coo":
        for indices, size in zip(matrix.coords, matrix.shape, strict=True):
            if len(indices) != len(matrix.data):
                fault = "its indices and its data differ in length"
            fault = fault or _range_fault(indices, size)
    elif matrix.format == "lil":
        if any(len(a) != len(b) for a, b in zip(matrix.rows, matrix.data, strict=True)):
            fault = "its indices and its data differ in length"
        fault = fault or _range_fault(
            np.array([j for row in matrix.rows for j in row], np.int64), matrix.shape[1]
        )
    elif matrix.format == "dia" and len(matrix.offsets) != len(matrix.data):
        fault = "its offsets and its data differ in length"
    if fault:
        raise ValueError(f"{name} is a malformed {matrix.format.upper()} matrix: {fault}.")


def _compressed_fault(matrix: Any) -> str | None:
    major, minor = matrix.shape[::-1] if matrix.format == "csc" else matrix.shape
    if matrix.format == "bsr":
        major, minor = major // matrix.blocksize[0], minor // matrix.blocksize[1]
    indptr, indices = matrix.indptr, matrix.indices
    if indptr.dtype.kind not in "iu" or indptr.shape != (major + 1,):
        return f"indptr must hold {major + 1} integers"
    if indptr[0] != 0 or (indptr[1:] < indptr[:-1]).any():
        return "indptr must start at 0 and never fall"
    if len(indices) != len(matrix.data) or indptr[-1] > len(indices):
        return "indptr, indices and data disagree about the number of entries"
    return _range_fault(indices[: indptr[-1]], minor)


def _range_fault(indices: Array, size: int) -> str | None:
    if indices.dtype.kind not in "iu" or indices.ndim != 1:
        return "its indices must be a vector of integers"
    if indices.size and (indices.min() < 0 or indices.max() >= size):
        return f"its indices must lie in [0, {size})"
    return None
