"""What every design offers. Weights and centring are applied on the fly, without a copy."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import scipy.sparse as sp

from sknnqp._core.naming import Array
from sknnqp._core.runtime.lazy import is_computed, lazy_property
from sknnqp._core.units import EPS


class Design(ABC):
    """The matrix ``scale[:, None] * (matrix - centre)``; either of the two may be None.

    Vectors are contiguous float64. Where there are many, each is a row.
    """

    is_sparse = False
    is_matrix_free = False

    def __init__(self, shape: tuple[int, int], scale: Array | None, centre: Array | None) -> None:
        self.shape = shape
        self.scale = scale
        self.centre = centre

    @property
    def cost(self) -> float:
        """The multiplications in one product."""
        return float(self.shape[0]) * self.shape[1]

    @lazy_property
    def norms(self) -> Array:
        """The columns' lengths; zero for a column that is constant and has been centred."""
        return self._norms_from(self._squares())

    def _norms_from(self, squares: Array) -> Array:
        norms = np.sqrt(squares)
        if self.centre is not None:
            norms[norms <= 4 * EPS * self.offsets] = 0
        return norms

    @lazy_property
    def offsets(self) -> Array:
        """The length of what centring takes from each column."""
        if self.centre is None:
            return np.zeros(self.shape[1])
        ones = np.sqrt(self.shape[0]) if self.scale is None else np.linalg.norm(self.scale)
        return np.abs(self.centre) * ones

    @lazy_property
    def gram_entries(self) -> float:
        """About how many entries `sparse_gram` has."""
        return float(self.shape[1]) ** 2

    @lazy_property
    def sparse_gram(self) -> Any:
        """The Gram matrix as CSR.

        Centring would fill a sparse one. There, a last row and column belong to an intercept, and
        minimising over that leaves the centred Gram matrix.
        """
        return sp.csr_array(self.gram(np.arange(self.shape[1])))

    @abstractmethod
    def apply(self, x: Array) -> Array:
        """Return ``A @ x``, as a new array."""

    @abstractmethod
    def adjoint(self, residual: Array) -> Array:
        """Return ``A.T @ residual``, as a new array."""

    def row_terms(self, x: Array) -> Array:
        """Return the size of the terms in each row of ``A @ x``, which sets its rounding.

        Without the entries, the columns' terms are taken to be spread evenly over the rows.
        """
        return np.abs(self.apply(x)) + self.norms @ np.abs(x) / np.sqrt(self.shape[0])

    def misfit(self, x: Array, target: Array | None) -> tuple[float, Array]:
        """Return ``|A x - b|^2`` and ``A'(A x - b)``; no target stands for b = 0."""
        residual = self.apply(x) if x.any() else np.zeros(self.shape[0])
        if target is not None:
            residual -= target
        return float(residual @ residual), self.adjoint(residual)

    def misfits(self, x: Array, targets: Array) -> tuple[Array, Array]:
        """Return `misfit` for each row of `x` and of `targets`."""
        squares, gradient = np.empty(len(x)), np.empty(x.shape)
        for k, target in enumerate(targets):
            squares[k], gradient[k] = self.misfit(x[k], np.ascontiguousarray(target))
        return squares, gradient

    @abstractmethod
    def columns(self, index: Array) -> Array:
        """Return the columns that the rising `index` names, as a dense array."""

    @abstractmethod
    def gram(self, left: Array, right: Array | None = None) -> Array:
        """Return ``A[:, left].T @ A[:, right]`` for rising indices; `right` defaults to `left`."""

    @abstractmethod
    def restricted(self, index: Array) -> "Design":
        """Return the design of the columns that the rising `index` names, for faster products."""

    @abstractmethod
    def _squares(self) -> Array:
        """Return the columns' squared lengths."""

    def _begins(self, x: Array) -> bool:
        """Tell whether this is a solve's first product, whose pass can find the norms as well."""
        return not is_computed(self, "norms") and not x.any()
