"""From a regressor's data to a problem, and from its solution back."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import scipy.sparse as sp

from sknnqp._core.bounded import direct
from sknnqp._core.constrained import dense_call
from sknnqp._core.naming import Array
from sknnqp._core.problem import GramProblem, Problem
from sknnqp._core.program import Constraints
from sknnqp._core.result import Result
from sknnqp._core.solvers import Request
from sknnqp._inputs.least_squares import least_squares_problem
from sknnqp._inputs.sample import Sample

_NONE = np.empty(0, np.intp)


class Regression(ABC):
    """A problem whose objective is the estimator's times `total_weight`.

    An L1 penalty is linear only where the sign is known. So each coefficient in `split`, whose
    bounds allow both signs, is the sum of a nonnegative variable in its own place and a
    nonpositive one after the features.
    """

    shape: tuple[int, ...]  # of the coefficients
    total_weight = 1.0
    split: Array = _NONE

    @abstractmethod
    def problem(self, constraints: Constraints | None = None) -> Problem:
        """Return the problem, in units that suit the constraints too. Call it in `own_threads`.

        Raise if the data is not finite.
        """

    def solve_directly(self, asked: Request, x0: Array | None) -> Result | None:
        """Return the result of the one compiled call, if there is one for this data and solver."""
        return None

    def solve_constrained(
        self, constraints: Constraints, asked: Request, x0: Array | None
    ) -> Result | None:
        """Likewise with linear constraints."""
        return None

    def intercept(self, coef: Array) -> Any:
        return np.zeros(len(coef)) if coef.ndim == 2 else 0.0

    def variables(self, coef: Array) -> Array:
        """Return the problem's variables, before projection on its bounds."""
        return np.concatenate([coef, coef[..., self.split]], axis=-1)

    def coefficients(self, x: Array) -> Array:
        if not len(self.split):
            return np.ascontiguousarray(x)
        coef = x[..., : self.shape[-1]].copy()
        coef[..., self.split] += x[..., self.shape[-1] :]
        return coef


class GramRegression(Regression):
    """A quadratic that the caller has given as it is."""

    def __init__(self, problem: GramProblem) -> None:
        self._problem, self.shape = problem, problem.shape

    def problem(self, constraints: Constraints | None = None) -> Problem:
        return self._problem


class SampleRegression(Regression):
    """A sample's loss, with ElasticNet's penalty and bounds."""

    def __init__(
        self, sample: Sample, lower: Array, upper: Array, alpha: float, l1_ratio: float
    ) -> None:
        self.sample, self.total_weight = sample, sample.total_weight
        self.shape = (*sample.target.shape[1:], len(lower))
        self.X, self.centre, self.lower, self.upper = sample.X, sample.centre, lower, upper
        l1 = alpha * l1_ratio * sample.total_weight
        l2 = alpha * (1 - l1_ratio) * sample.total_weight
        if l1 and len(split := np.flatnonzero((lower < 0) & (upper > 0))):
            self._split(split)
        self.linear = np.where(self.lower < 0, -l1, l1) if l1 else None
        self.ridge = np.full(len(self.lower), l2) if l2 else None

    def problem(self, constraints: Constraints | None = None) -> Problem:
        return least_squares_problem(
            self.X,
            self.sample.target,
            self.lower,
            self.upper,
            scale=self.sample.scale,
            centre=self.centre,
            linear=self.linear,
            ridge=self.ridge,
            constraints=constraints,
            names=("X", "y"),
        )

    def solve_directly(self, asked: Request, x0: Array | None) -> Result | None:
        if not direct.suits(self.X, self.sample.target, asked.name, self.centre):
            return None
        return direct.solve_dense(
            self.X,
            self.sample.target,
            self.lower,
            self.upper,
            asked.tol,
            asked.max_iter,
            linear=self.linear,
            ridge=self.ridge,
            scale=self.sample.scale,
            centre=self.centre,
            x0=x0,
        )

    def solve_constrained(
        self, constraints: Constraints, asked: Request, x0: Array | None
    ) -> Result | None:
        design, target, scale = self.X, self.sample.target, self.sample.scale
        if asked.name not in dense_call.SOLVERS or not dense_call.suits_fit(design, target):
            return None
        if scale is not None or self.centre is not None:
            design = self._written_out()
        penalties = np.zeros((2, design.shape[1]))
        if self.linear is not None:
            penalties[0] = self.linear
        if self.ridge is not None:
            penalties[1] = self.ridge
        bounds = self.lower, self.upper
        return dense_call.solve_fit(
            design, target, penalties, constraints, bounds, x0, asked.tol, asked.max_iter
        )

    def intercept(self, coef: Array) -> Any:
        sample = self.sample
        intercept = sample.y_mean if sample.x_mean is None else sample.y_mean - coef @ sample.x_mean
        return intercept if coef.ndim == 2 else float(intercept)

    def _written_out(self) -> Array:
        """Return a dense design with its centring and weights applied."""
        scale, centre = self.sample.scale, self.centre
        with np.errstate(all="ignore"):
            design = self.X if centre is None else self.X - centre
            design = design if scale is None else design * scale[:, None]
            if centre is not None:
                # Of a constant column, centring leaves only rounding.
                design[:, np.abs(design).max(axis=0) <= 1e-14 * np.abs(centre)] = 0
        return design

    def _split(self, split: Array) -> None:
        X, self.split = self.X, split
        self.X = (
            sp.hstack([X, X[:, split]], "csc") if sp.issparse(X) else np.hstack([X, X[:, split]])
        )
        self.centre = None if self.centre is None else self.variables(self.centre)
        self.lower = self.variables(self.lower)
        self.lower[split] = 0
        self.upper = np.concatenate([self.upper, np.zeros(len(split))])


def predictions(X: Any, coef: Array, intercept: Any) -> Array:
    """Return ``X @ coef.T + intercept`` in double precision, without a whole copy of X in it."""
    if sp.issparse(X) or X.dtype == np.float64:
        return X @ coef.T + intercept
    out = np.empty((len(X), *coef.shape[:-1]))
    count = max(64, 2**16 // X.shape[1])
    for start in range(0, len(X), count):
        out[start : start + count] = X[start : start + count] @ coef.T + intercept
    return out
