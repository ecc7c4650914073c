"""A caller's function and its gradient, checked and counted."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sknnqp._core.bounded.nonmonotone_cg import AcceptedPoint, Box
from sknnqp._core.naming import Array
from sknnqp._core.parameters import ParameterError
from sknnqp._core.units import EPS
from sknnqp._inputs.arrays import as_floats


class SmoothFunction:
    """The `Objective` behind `minimize_nmcg`. The caller's code only ever sees copies."""

    def __init__(self, fun: Callable[..., Any], jac: Any, args: Any, box: Box) -> None:
        if not callable(fun):
            raise ParameterError(f"The 'fun' parameter must be callable. Got {fun!r} instead.")
        schemes = ("2-point", "3-point")
        named = isinstance(jac, str) and jac in schemes
        if not (named or callable(jac) or jac is None or isinstance(jac, bool | np.bool_)):
            raise ParameterError(
                "The 'jac' parameter must be callable, a bool, '2-point', '3-point' or None. "
                f"Got {jac!r} instead."
            )
        self.n_values = 0
        self.n_gradients = 0
        self._fun, self._jac, self._box = fun, jac, box
        self._args = args if isinstance(args, tuple) else (args,)
        self._paired = isinstance(jac, bool | np.bool_) and bool(jac)
        self._latest: tuple[float, Any] = np.nan, None

    def start(self, x: Array) -> tuple[float, Array]:
        """Return the value and gradient at the start, which must be finite."""
        self._latest = self._call(x)
        if not np.isfinite(self._latest[0]):
            raise ValueError(f"fun must be finite at x0, but it returned {self._latest[0]}.")
        value, gradient = self.accept(x)
        if not np.isfinite(gradient).all():
            raise ValueError("The gradient must be finite at x0, but it holds NaN or infinity.")
        return value, gradient

    def change(self, origin: AcceptedPoint, x: Array) -> float:
        self._latest = self._call(x)
        change = self._latest[0] - origin.value
        if np.isnan(change) or abs(change) > 16 * EPS * abs(origin.value):
            return change
        # The values differ by rounding alone, but the slopes still tell.
        self._latest = self.accept(x)
        return float((origin.gradient + self._latest[1]) @ (x - origin.x)) / 2

    def accept(self, x: Array) -> tuple[float, Array]:
        value, gradient = self._latest
        if gradient is None:
            self.n_gradients += 1
            if callable(self._jac):
                gradient = _as_gradient(self._jac(x.copy(), *self._args), len(x))
            else:
                gradient = self._differences(x, value)
        return value, gradient

    def _call(self, x: Array) -> tuple[float, Array | None]:
        self.n_values += 1
        returned, gradient = self._fun(x.copy(), *self._args), None
        if self._paired:
            if not isinstance(returned, tuple | list) or len(returned) != 2:
                raise ValueError("With jac=True, fun must return the value and the gradient.")
            self.n_gradients += 1
            returned, gradient = returned[0], _as_gradient(returned[1], len(x))
        value = as_floats("fun's value", returned, finite=False)
        if value.size != 1:
            raise ValueError(f"fun must return one number, but it returned shape {value.shape}.")
        return value.item(), gradient

    def _differences(self, x: Array, value: float) -> Array:
        """Return central differences, or one-sided ones beside a bound or a non-finite value."""
        forward = self._jac == "2-point"
        width = EPS ** (1 / 2 if forward else 1 / 3) * np.maximum(np.abs(x), 1)
        ends = np.array([x + width, x - width])
        if self._box is not None:
            np.clip(ends, *self._box, out=ends)
        gradient, probe = np.zeros(len(x)), x.copy()

        def slope_to(j: int, end: float) -> float:
            probe[j] = end
            slope = np.nan if end == x[j] else (self._call(probe)[0] - value) / (end - x[j])
            probe[j] = x[j]
            return slope

        for j in np.flatnonzero(ends[0] > ends[1]).tolist():
            up, down = ends[:, j]
            above = slope_to(j, up)
            if forward:
                gradient[j] = above if np.isfinite(above) else slope_to(j, down)
                continue
            below = slope_to(j, down)
            if not np.isfinite(above):
                above = slope_to(j, up := (x[j] + down) / 2)
            elif not np.isfinite(below):
                below = slope_to(j, down := (x[j] + up) / 2)
            # The slope at x of the parabola through the three points.
            gradient[j] = (above * (x[j] - down) + below * (up - x[j])) / (up - down)
        return gradient


def _as_gradient(returned: Any, n: int) -> Array:
    gradient = as_floats("The gradient", returned, finite=False)
    if gradient.size != n:
        raise ValueError(f"The gradient must have shape ({n},), not {gradient.shape}.")
    return gradient.flatten()
