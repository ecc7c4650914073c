"""Build a least-squares problem from checked arrays.

NaN, infinity and extreme sizes show in the column lengths and in |b|, which every solve needs
anyway. So ordinary data costs no pass of its own, and is never copied.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from sknnqp._core.bounded.direct import is_cheap
from sknnqp._core.designs.base import Design
from sknnqp._core.designs.dense import DenseDesign
from sknnqp._core.designs.operator import OperatorDesign
from sknnqp._core.designs.sparse import SparseDesign
from sknnqp._core.naming import Array
from sknnqp._core.problem import LeastSquaresProblem, Problem
from sknnqp._core.program import Constraints
from sknnqp._core.sealing import read_only
from sknnqp._core.units import Units, is_moderate, power_of_two
from sknnqp._inputs.arrays import as_compressed, as_floats, require_finite

# With this many rows and columns, a Gram matrix costs several times a change of format.
_LARGE = 1000
_PROBED = 16
_MOSTLY_ZEROS = 0.1


def as_system(A: Any, b: Any) -> tuple[Any, Array]:
    """Return A as an array, a canonical sparse array or an operator, and b as a matching array."""
    if sp.issparse(A):
        A = as_compressed("A", A)
    elif not isinstance(A, LinearOperator):
        A = as_floats("A", A, keep_single=True, finite=False)
        if A.ndim != 2:
            raise ValueError(f"Expected a 2D array for A, but its shape is {A.shape}.")
    b = as_floats("b", b, finite=False)
    if b.ndim not in (1, 2):
        raise ValueError(f"Expected a 1D array or a 2D array for b, but its shape is {b.shape}.")
    if len(b) != A.shape[0]:
        raise ValueError(f"Incompatible dimensions: A has shape {A.shape} and b has {b.shape}.")
    return A, b


def dense_if_small(A: Any, b: Array) -> Any:
    """Return a sparse A as an array if that is quicker, and anything else as it is."""
    is_small = sp.issparse(A) and is_cheap(A.shape[0], A.shape[1], b.size // max(len(b), 1))
    return A.toarray() if is_small else A


def sparse_if_large(A: Any) -> Any:
    """Return a large array that is mostly zeros as CSR or CSC, and anything else as it is.

    Such a design, as of a blur, is quicker to multiply by, and has a sparse factor.
    """
    if type(A) is not np.ndarray or min(A.shape) < _LARGE:
        return A
    lines, kind = (A.T, sp.csc_array) if A.flags.f_contiguous else (A, sp.csr_array)
    for part in (lines[:: len(lines) // _PROBED], lines):
        if np.count_nonzero(stored := part != 0) > _MOSTLY_ZEROS * part.size:
            return A
    places, width = np.flatnonzero(stored), lines.shape[1]
    starts = np.searchsorted(places, width * np.arange(len(lines) + 1))
    index_type = np.int32 if max(len(places), width) < 2**31 else np.int64
    indices = (places % width).astype(index_type), starts.astype(index_type)
    return kind((lines[stored].astype(float, copy=False), *indices), A.shape)


def make_design(matrix: Any, scale: Array | None = None, centre: Array | None = None) -> Design:
    scale, centre = read_only(scale), read_only(centre)
    if isinstance(matrix, LinearOperator):
        return OperatorDesign(matrix.shape, _guarded(matrix.matvec), _guarded(matrix.rmatvec))
    if sp.issparse(matrix):
        return SparseDesign(read_only(matrix.astype(np.float64, copy=False)), scale, centre)
    return DenseDesign(read_only(matrix), scale, centre)


def least_squares_problem(
    matrix: Any,
    b: Array,
    lower: Array,
    upper: Array,
    *,
    scale: Array | None = None,
    centre: Array | None = None,
    linear: Array | None = None,
    ridge: Array | None = None,
    constraints: Constraints | None = None,
    names: tuple[str, str] = ("A", "b"),
) -> LeastSquaresProblem:
    """Return the problem for `b` of shape (m,) or (m, n_targets). Call it inside `own_threads`."""
    with np.errstate(all="ignore"):
        problem = LeastSquaresProblem(
            make_design(matrix, scale, centre), b.T, lower, upper, linear, ridge
        )
        if b.ndim == 1:
            size = np.sqrt(problem.origin.value)
        else:
            # Many targets may be solved in one pass, so a sample of them gives their size.
            size = DenseDesign(b[:, :: 1 + b.shape[1] // 32]).norms.max()
            problem.target_name = names[1]
        column_unit = _column_units(names[0], matrix, problem.design, ridge)
        keeps_columns = (column_unit == 1).all()
        if keeps_columns and is_moderate(size + _forced_size(problem, problem.norms, constraints)):
            return problem

        require_finite(names[1], b)
        design = problem.design
        if not keeps_columns:
            centre = None if centre is None else centre / column_unit
            design = make_design(_divide_columns(matrix, column_unit), scale, centre)
        forced = _forced_size(problem, column_unit * design.norms, constraints)
        target_unit = float(power_of_two(max(b.max(), -b.min(), forced)))
        units = Units(target_unit / column_unit, target_unit)
        problem = LeastSquaresProblem(
            design,
            b.T / target_unit,
            units.point_in(lower),
            units.point_in(upper),
            None if linear is None else units.slope_in(linear),
            None if ridge is None else units.curvature_in(ridge),
        )
        problem.units = units
        return problem


def _forced_size(problem: Problem, norms: Array, constraints: Constraints | None) -> float:
    """Return about the length of A x that the bounds and the rows force."""
    size = float((np.abs(problem.project(np.zeros(problem.n))) * norms).max())
    if constraints is None:
        return size
    return max(size, constraints.forced_size(norms))


def _column_units(name: str, matrix: Any, design: Design, ridge: Array | None) -> Array:
    units = np.ones(design.shape[1])
    suspect = np.flatnonzero(~is_moderate(design.norms))
    if not len(suspect):
        return units
    if isinstance(design, OperatorDesign):
        peaks = design.peaks()[suspect]
    elif sp.issparse(matrix):
        # Empty columns are common, and picking columns out is slow.
        if is_moderate(np.abs(matrix.data)).all():
            return units
        peaks = abs(matrix[:, suspect]).max(axis=0).toarray().ravel()
    elif len(suspect) < len(units) / 8:
        peaks = np.abs(matrix[:, suspect]).max(axis=0)
    else:
        peaks = np.maximum(matrix.max(axis=0), -matrix.min(axis=0))[suspect]
    require_finite(name, peaks)
    peaks = peaks.astype(float)
    if ridge is not None:
        peaks = np.maximum(peaks, np.sqrt(ridge[suspect]))
    units[suspect] = np.where((peaks > 1e-40) & (peaks < 1e40), 1.0, power_of_two(peaks))
    return units


def _divide_columns(matrix: Any, units: Array) -> Any:
    if isinstance(matrix, LinearOperator):
        return LinearOperator(
            matrix.shape,
            matvec=lambda x: matrix.matvec(x / units),
            rmatvec=lambda vector: matrix.rmatvec(vector) / units,
            dtype=float,
        )
    if not sp.issparse(matrix):
        return matrix / units
    columns = matrix.tocsc()
    values = columns.data / np.repeat(units, np.diff(columns.indptr))
    return sp.csc_array((values, columns.indices, columns.indptr), shape=matrix.shape)


def _guarded(product: Callable[[Array], Any]) -> Callable[[Array], Array]:
    """An operator may reuse its output, write to its input, or return anything at all."""

    def guarded(vector: Array) -> Array:
        try:
            image = product(vector.copy())
        except NotImplementedError as error:
            raise ValueError(
                "A is an operator without rmatvec, which the gradient needs."
            ) from error
        return np.array(as_floats("A's product with a vector", image))

    return guarded
