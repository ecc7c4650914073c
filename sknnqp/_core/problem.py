"""A convex quadratic with bounds, backed by a Gram matrix or by a design.

A problem has one target, and then x has shape (n,), or many that share the Hessian and the
bounds, and then x has shape (n_targets, n).
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from sknnqp._core.designs.base import Design
from sknnqp._core.designs.dense import DenseDesign
from sknnqp._core.designs.sparse import SparseDesign
from sknnqp._core.kernels.constrained import dense_hessian
from sknnqp._core.naming import Array
from sknnqp._core.runtime.lazy import lazy_property
from sknnqp._core.sealing import read_only
from sknnqp._core.units import CALLERS, Units


@dataclass(frozen=True)
class Point:
    """The objective (one value for each target) and its gradient at x."""

    x: Array
    value: Any
    gradient: Array


@dataclass
class _Shared:
    """What a problem has computed for all its targets, and shares with its selections."""

    hessian: Array | None = None


def _sealed(point: Point) -> Point:
    """The check reads the points that a problem remembers, so no solver may write to them."""
    value = read_only(point.value) if isinstance(point.value, np.ndarray) else point.value
    return Point(read_only(point.x), value, read_only(point.gradient))


class Problem(ABC):
    """Minimise a convex quadratic over ``lower <= x <= upper``.

    Data so large or small that its squares would leave the range of a double is rescaled first,
    as `units` records.
    """

    units: Units = CALLERS
    target_name = "b"  # for error messages
    is_sum_of_squares = False  # and therefore bounded below
    given_hessian: Any = None  # Q, if the problem was posed with one
    n_rows = 0  # of the design, if there is one
    is_matrix_free = False  # so that each entry of the Hessian costs whole products
    gram_free = False  # whether even the check must do without any Gram matrix
    is_checked_at_any_cost = False  # whether the second test runs however large the problem

    def __init__(self, shape: tuple[int, ...], lower: Array, upper: Array) -> None:
        self.shape = shape
        self.n = self.size = shape[-1]
        self.lower, self.upper = read_only(lower), read_only(upper)
        self._shared = _Shared()
        self._latest: Point | None = None
        self._origin: Point | None = None

    @property
    def n_targets(self) -> int:
        return self.shape[0] if len(self.shape) == 2 else 1

    @property
    def origin(self) -> Point:
        """The point x = 0, whose gradient is the objective's linear term."""
        if self._origin is None:
            self._origin = _sealed(self._evaluate(np.zeros(self.shape)))
        return self._origin

    def evaluate(self, x: Array) -> Point:
        """Return the objective and gradient at x, computed from the data.

        The latest point is remembered, so a check that follows a solver costs no second pass.
        """
        if self._latest is None or not np.array_equal(x, self._latest.x):
            x = np.array(x, float, order="C")
            self._latest = _sealed(self._evaluate(x)) if x.any() else self.origin
        return self._latest

    def select(self, targets: int | Array) -> Self:
        """Return the problem of the target with that index, or of those with these indices."""
        chosen = copy.copy(self)
        if (origin := self._origin) is not None:
            own = Point(origin.x[targets], origin.value[targets], origin.gradient[targets])
            chosen._origin = _sealed(own)
        chosen._latest = None
        chosen.shape = (*np.shape(targets), self.n)
        chosen._keep_targets(targets)
        return chosen

    def with_bounds(self, lower: Array, upper: Array) -> Self:
        changed = copy.copy(self)
        changed.lower, changed.upper = read_only(lower), read_only(upper)
        return changed

    def project(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self.lower), self.upper)

    @lazy_property
    def divisors(self) -> Array:
        """`norms` with ones for zeros: dividing by them gives the Hessian a unit diagonal."""
        return read_only(np.where(self.norms > 0, self.norms, 1.0))

    @property
    def magnitudes(self) -> Array:
        """`norms`, enlarged by whatever else adds to the rounding in a gradient."""
        return self.norms

    @property
    def least_squares(self) -> "LeastSquaresProblem":
        """The design, target and penalties of a problem that `is_sum_of_squares`."""
        raise TypeError("This problem was posed by its Hessian, and has no design.")

    def whole_hessian(self) -> Array:
        """Return the dense Hessian, which is computed once for all targets. It is read-only."""
        if self._shared.hessian is None:
            self._shared.hessian = read_only(self.block(np.arange(self.n)))
        return self._shared.hessian

    def block_cost(self, size: float) -> float:
        """Return the multiplications in a square `block` of this size."""
        return 0.0

    @property
    def movable(self) -> Array:
        """Which variables are left to a solver: those with curvature and with room."""
        return (self.norms > 0) & (self.lower < self.upper)

    @property
    def has_sparse_hessian(self) -> bool:
        """Whether `sparse_hessian` is mostly zeros, judged without forming it."""
        return self.is_sparse and self.hessian_entries < self.n**2 / 5

    @property
    @abstractmethod
    def hessian_entries(self) -> float:
        """About how many entries `sparse_hessian` has."""

    @property
    @abstractmethod
    def sparse_hessian(self) -> Any:
        """The Hessian of sparse data, compressed; for a centred design, see its `sparse_gram`."""

    @property
    @abstractmethod
    def norms(self) -> Array:
        """The square roots of the Hessian's diagonal."""

    @property
    @abstractmethod
    def cost(self) -> float:
        """The multiplications in one Hessian product."""

    @property
    @abstractmethod
    def is_sparse(self) -> bool:
        """Whether the data is a compressed sparse matrix."""

    @abstractmethod
    def hessian_product(self, vector: Array) -> Array:
        """Return the Hessian times one contiguous vector."""

    @abstractmethod
    def restricted_product(self, index: Array) -> Callable[[Array], Array]:
        """Return `hessian_product` for the rising `index` alone; it may copy that much data."""

    @abstractmethod
    def block(self, left: Array, right: Array | None = None) -> Array:
        """Return a new C-ordered block of the Hessian for rising indices, by default square."""

    @abstractmethod
    def _evaluate(self, x: Array) -> Point: ...

    @abstractmethod
    def _keep_targets(self, targets: int | Array) -> None: ...


class GramProblem(Problem):
    """``x'Qx / 2 + linear'x``, for a symmetric float64 Q: an array, or canonical CSR or CSC."""

    def __init__(self, matrix: Any, linear: Array, lower: Array, upper: Array) -> None:
        super().__init__(linear.shape, lower, upper)
        self.matrix = self.given_hessian = read_only(matrix)
        self.linear = read_only(linear)
        self._product = _symmetric_product(matrix)
        self._norms = read_only(np.sqrt(np.maximum(matrix.diagonal(), 0)))

    @property
    def norms(self) -> Array:
        return self._norms

    @property
    def cost(self) -> float:
        return float(self.matrix.size + self.n)

    @property
    def is_sparse(self) -> bool:
        return bool(sp.issparse(self.matrix))

    @property
    def hessian_entries(self) -> float:
        return self.matrix.size

    @property
    def sparse_hessian(self) -> Any:
        return self.matrix

    def hessian_product(self, vector: Array) -> Array:
        return self._product(vector)

    def restricted_product(self, index: Array) -> Callable[[Array], Array]:
        if sp.issparse(self.matrix):
            return _symmetric_product(self.matrix[index][:, index])
        return _symmetric_product(self.block(index))

    def block(self, left: Array, right: Array | None = None) -> Array:
        right = left if right is None else right
        if sp.issparse(self.matrix):
            return self.matrix[left][:, right].toarray(order="C")
        # It is symmetric, so either order of storage will do.
        matrix = self.matrix if self.matrix.flags.c_contiguous else self.matrix.T
        return dense_hessian.block(matrix, left, right)

    def _evaluate(self, x: Array) -> Point:
        if not x.any():
            curved = np.zeros(x.shape)
        else:
            curved = self._product(x) if x.ndim == 1 else np.ascontiguousarray(x @ self.matrix)
        return Point(x, np.einsum("...j,...j", x, curved / 2 + self.linear), curved + self.linear)

    def _keep_targets(self, targets: int | Array) -> None:
        self.linear = read_only(self.linear[targets])


def _symmetric_product(matrix: Any) -> Callable[[Array], Array]:
    # Of the two equal products, the one that adds up stored lines skips the zeros of x.
    if sp.issparse(matrix):
        design: Design = SparseDesign(matrix)
        return design.adjoint if matrix.format == "csr" else design.apply
    design = DenseDesign(matrix)
    return design.apply if matrix.flags.f_contiguous else design.adjoint


class LeastSquaresProblem(Problem):
    """``|A x - target|^2 / 2 + linear'x + sum(ridge * x^2) / 2``, with ``linear'x >= 0``.

    `linear` and `ridge` have one entry for each variable, or are None.
    """

    is_sum_of_squares = True

    def __init__(
        self,
        design: Design,
        target: Array,
        lower: Array,
        upper: Array,
        linear: Array | None = None,
        ridge: Array | None = None,
    ) -> None:
        super().__init__((*target.shape[:-1], design.shape[1]), lower, upper)
        self.design = design
        self.target = read_only(np.ascontiguousarray(target) if target.ndim == 1 else target)
        self.linear, self.ridge = read_only(linear), read_only(ridge)
        self.n_rows, self.is_matrix_free = design.shape[0], design.is_matrix_free

    @lazy_property
    def norms(self) -> Array:
        if self.ridge is None:
            return read_only(self.design.norms)
        return read_only(np.sqrt(self.design.norms**2 + self.ridge))

    @lazy_property
    def magnitudes(self) -> Array:
        # The rounding of a very long sum grows with the root of its length.
        growth = max(1.0, self.design.shape[0] ** 0.5 / 100)
        return read_only(growth * (self.norms + self.design.offsets))

    @property
    def least_squares(self) -> "LeastSquaresProblem":
        return self

    def columns(self, index: Array) -> Array:
        """Return the design's columns for the rising `index`, as a new dense array."""
        columns = self.design.columns(index)
        # Of a constant column, centring leaves only rounding.
        columns[:, self.design.norms[index] == 0] = 0
        return columns

    def block_cost(self, size: float) -> float:
        if self.is_sparse or self._shared.hessian is not None:
            return 0.0
        return self.design.shape[0] * size**2 / 2

    @property
    def cost(self) -> float:
        return 2 * self.design.cost

    @property
    def is_sparse(self) -> bool:
        return self.design.is_sparse

    @property
    def hessian_entries(self) -> float:
        return self.design.gram_entries

    @property
    def sparse_hessian(self) -> Any:
        gram = self.design.sparse_gram
        if self.ridge is None:
            return gram
        return gram + sp.diags_array(np.pad(self.ridge, (0, gram.shape[0] - self.n)), format="csr")

    def hessian_product(self, vector: Array) -> Array:
        product = self.design.misfit(vector, None)[1]
        return product if self.ridge is None else product + self.ridge * vector

    def restricted_product(self, index: Array) -> Callable[[Array], Array]:
        ridge = None if self.ridge is None else self.ridge[index]
        design = self.design.restricted(index)
        bounds = self.lower[index], self.upper[index]
        return LeastSquaresProblem(design, self.target, *bounds, ridge=ridge).hessian_product

    def block(self, left: Array, right: Array | None = None) -> Array:
        if (whole := self._shared.hessian) is not None:
            across = left if right is None else right
            rows = whole if len(left) == self.n else whole.take(left, axis=0)
            return rows.copy() if len(across) == self.n else rows.take(across, axis=1)
        block = self.design.gram(left, right)
        if self.ridge is not None:
            both, down, across = np.intersect1d(
                left, left if right is None else right, assume_unique=True, return_indices=True
            )
            block[down, across] += self.ridge[both]
        return block

    def _evaluate(self, x: Array) -> Point:
        misfit = self.design.misfit if x.ndim == 1 else self.design.misfits
        squares, gradient = misfit(x, self.target)
        value = np.float64(0.5) * squares
        if self.design.centre is not None:
            # Of a constant column, centring leaves only rounding.
            gradient[..., self.design.norms == 0] = 0
        if self.linear is not None:
            value += x @ self.linear
            gradient += self.linear
        if self.ridge is not None:
            value += (x * x) @ self.ridge / 2
            gradient += self.ridge * x
        return Point(x, value, gradient)

    def _keep_targets(self, targets: int | Array) -> None:
        target = self.target[targets]
        self.target = read_only(np.ascontiguousarray(target) if target.ndim == 1 else target)
