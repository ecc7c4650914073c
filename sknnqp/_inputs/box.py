"""Turn the forms of `bounds` into a vector of lower and a vector of upper bounds."""

from collections.abc import Sequence
from math import inf
from typing import Any

import numpy as np

from sknnqp._core.kernels.bounded import plain_bounds
from sknnqp._core.naming import Array
from sknnqp._inputs.arrays import as_floats
from sknnqp._inputs.warning import warn


def as_bounds(bounds: Any, n: int) -> tuple[Array, Array]:
    """Return the lower and the upper bounds of `n` variables; None stands for no bound.

    `bounds` is ``(lower, upper)``, a `scipy.optimize.Bounds`, or a pair for each variable, as
    `scipy.optimize.linprog` takes.
    """
    if bounds is None:
        bounds = (None, None)
    elif type(bounds) is not tuple and hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        bounds = (np.squeeze(bounds.lb), np.squeeze(bounds.ub))
    if isinstance(bounds, tuple) and len(bounds) == 2:
        if plain := plain_bounds.expand(bounds[0], bounds[1], n):
            return plain
        lower, upper = _sides(*bounds, n)
    else:
        lower, upper = _from_sequence(bounds, n)
    if (empty := _is_empty(lower, upper)).any():
        first = int(empty.argmax())
        raise ValueError(
            f"bounds leave no value for variable {first}: its lower bound is {lower[first]} and "
            f"its upper bound is {upper[first]}."
        )
    return lower, upper


def _from_sequence(bounds: Any, n: int) -> tuple[Array, Array]:
    if hasattr(bounds, "__array__"):
        bounds = np.asarray(bounds)
    length = len(bounds) if _is_sequence(bounds) else None
    if length == 2:
        lower, upper = _sides(bounds[0], bounds[1], n)
        # Only a list of tuples or of lists is linprog's form; two arrays are two sides.
        if n != 2 or not all(isinstance(entry, list | tuple) for entry in bounds):
            return lower, upper
        # With two variables, two pairs can be read either way.
        if _is_empty(lower, upper).any() or (lower == upper).all():
            return _from_pairs(bounds, n)
        warn(
            f"bounds={bounds!r} is ambiguous with two variables. It is read as [lower, upper], so "
            f"that {lower[0]} <= x[0] <= {upper[0]} and {lower[1]} <= x[1] <= {upper[1]}, and not "
            "as one pair for each variable. Pass a tuple (lower, upper) to say which you mean."
        )
        return lower, upper
    if length == 1 and _holds_pairs(bounds):
        low, high = bounds[0]
        return _sides(low, high, n)
    if length == n and n and _holds_pairs(bounds):
        return _from_pairs(bounds, n)
    given = repr(bounds) if length is None or length < 10 else f"{length} entries"
    raise ValueError(
        "bounds must be a pair (lower, upper), each None, a number or one number for each "
        f"variable, or a list of one pair for each of the {n} variables. Got {given} instead."
    )


def _is_sequence(value: Any) -> bool:
    listed = isinstance(value, Sequence) and not isinstance(value, str | bytes)
    return listed or (isinstance(value, np.ndarray) and value.ndim > 0)


def _holds_pairs(bounds: Any) -> bool:
    return all(_is_sequence(entry) and len(entry) == 2 for entry in bounds)


def _from_pairs(pairs: Any, n: int) -> tuple[Array, Array]:
    return _sides([low for low, _ in pairs], [high for _, high in pairs], n)


def _sides(lower: Any, upper: Any, n: int) -> tuple[Array, Array]:
    return _side("lower", lower, -inf, n), _side("upper", upper, inf, n)


def _side(side: str, value: Any, absent: float, n: int) -> Array:
    if value is None:
        return _filled(n, absent)
    if isinstance(value, list | tuple) or getattr(value, "dtype", None) == np.dtype(object):
        value = [absent if entry is None else entry for entry in value]
    name = f"The {side} side of bounds"
    array = as_floats(name, value, finite=False)
    if array.shape not in ((), (n,)):
        raise ValueError(f"{name} must be a number or have shape ({n},), not {array.shape}.")
    if np.isnan(array).any():
        raise ValueError(f"{name} contains NaN; use None or infinity for no bound.")
    return _filled(n, array)


def _filled(n: int, value: Any) -> Array:
    vector = np.empty(n)
    vector[...] = value
    return vector


def _is_empty(lower: Array, upper: Array) -> Array:
    return (lower > upper) | (lower == inf) | (upper == -inf)
