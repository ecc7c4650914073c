"""The start of a fit, and the checks of every factor that the caller supplies."""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.utils import check_array

from sknnqp._core.naming import Array
from sknnqp._core.nmf.blocks import Rows
from sknnqp._core.nmf.fit import Start
from sknnqp._core.runtime.memory import require_memory
from sknnqp._estimators.nmf.nmf_parameters import seed_of
from sknnqp._inputs.arrays import as_floats, is_float_array, refuse_masked, require_finite
from sknnqp._inputs.warning import warn


def make_start(
    model: Any, rows: Rows, n_components: Any, W: Any = None, H: Any = None, update_H: bool = True
) -> Start:
    """Resolve the rank, and check the factors that the caller supplies."""
    m, n = rows.shape
    k = _stated_rank(n_components, n)
    if not update_H:
        return _all_fixed(model, rows, k, W, H)
    if model.init != "custom" and (W is not None or H is not None):
        warn(
            "When init!='custom', provided W or H are ignored. Set  init='custom' to use them as "
            "initialization.",
            RuntimeWarning,
        )
        W = H = None
    if W is None and H is None and (warm := warm_components(model, k, n)) is not None:
        return replace(fresh_start(model, rows, len(warm), "custom"), Ht=warm.T)
    if model.init != "custom":
        return fresh_start(model, rows, n_components, model.init)
    H = _checked_factor("H", H, (k, n))
    W = _checked_factor("W", W, (m, len(H)))
    if H.dtype != rows.dtype or W.dtype != rows.dtype:
        raise TypeError(
            f"H and W should have the same dtype as X. Got H.dtype = {H.dtype} and "
            f"W.dtype = {W.dtype}."
        )
    return replace(fresh_start(model, rows, len(H), "custom"), W=W, Ht=H.T)


def _stated_rank(n_components: Any, n_features: int) -> int | None:
    if n_components == "auto":
        return None
    return n_features if n_components is None else int(n_components)


def warm_components(model: Any, k: int | None, n_features: int) -> Array | None:
    """Return the last fit's components if a warm start asks for them. None for k is any rank."""
    if not (model.warm_start and hasattr(model, "components_")):
        return None
    components = checked_components(model)
    needed = (k or len(components), n_features)
    if components.shape != needed:
        raise ValueError(
            f"warm_start=True, but components_ has shape {components.shape} and this fit needs "
            f"{needed}. Set warm_start=False to start afresh."
        )
    return components


def fresh_start(model: Any, rows: Rows, n_components: Any, init: str | None) -> Start:
    """Return a start that holds none of the caller's factors but the fixed components."""
    m, n = rows.shape
    fixed = _fixed_components(model.fixed_components, rows)
    k = _stated_rank(n_components, n) or (n if fixed is None else fixed.shape[1])
    if fixed is not None and fixed.shape[1] > k:
        raise ValueError(
            f"fixed_components has {fixed.shape[1]} rows, more than n_components={k}, which "
            "counts the fixed components too."
        )
    if init is None and k > min(m, n):
        init = "random"
    elif init is None:
        # Conjugate gradients move a zero as readily as any value, so filling only costs them time.
        init = "nndsvd" if model.solver == "nmcg" else "nndsvda"
    if init.startswith("nndsvd") and k > min(m, n):
        raise ValueError(
            f"init = {init!r} can only be used when n_components <= min(n_samples, n_features)"
        )
    if model.solver == "mu" and init == "nndsvd":
        warn(
            "The multiplicative update ('mu') solver cannot update zeros present in the "
            "initialization, and so leads to poorer results when used jointly with init='nndsvd'. "
            "You may try init='nndsvda' or init='nndsvdar' instead.",
        )
    held = n + k + (m if rows.is_one_block else 0)
    require_memory(4 * held * k * rows.dtype.itemsize, f"A rank of {k}", "Lower n_components.")
    return Start(k, init, seed_of(model), fixed=fixed)


def _all_fixed(model: Any, rows: Rows, k: int | None, W: Any, H: Any) -> Start:
    if model.fixed_components is not None:
        raise ValueError("fixed_components is not supported with update_H=False, which fixes H.")
    if W is not None:
        warn("When update_H=False, the provided initial W is not used.", RuntimeWarning)
    H = _checked_factor("H", H, (k, rows.shape[1]))
    if H.dtype != rows.dtype:
        raise TypeError(f"H should have the same dtype as X. Got H.dtype = {H.dtype}.")
    return Start(len(H), "custom", seed_of(model), fixed=H.T.copy())


def _checked_factor(name: str, factor: Any, shape: tuple[int | None, int]) -> Array:
    """Return a caller's W or H; None in `shape` allows any length."""
    whom = f"NMF (input {name})"
    if factor is None:
        raise ValueError(
            f"No array was passed to {whom}; init='custom' and update_H=False need it."
        )
    refuse_masked(name, factor)
    if not (is_float_array(factor, keep_single=True) and factor.ndim == 2 and factor.size):
        factor = check_array(factor, input_name=name)
    require_finite(name, factor)
    for axis, wanted, found in zip(("first", "second"), shape, factor.shape, strict=True):
        if wanted not in (None, found):
            raise ValueError(
                f"Array with wrong {axis} dimension passed to {whom}. Expected {wanted}, but got "
                f"{found}."
            )
    if factor.min() < 0:
        raise ValueError(f"Negative values in data passed to {whom}.")
    if not factor.any():
        raise ValueError(f"Array passed to {whom} is full of zeros.")
    return factor


def checked_components(model: Any) -> Array:
    """Return the model's `components_`, which its user may have assigned."""
    components = as_floats("components_", model.components_, keep_single=True)
    if components.ndim != 2 or not components.size:
        raise ValueError(
            "components_ must have shape (n_components, n_features), but its shape is "
            f"{components.shape}."
        )
    if components.min() < 0:
        raise ValueError("Negative values in components_; they must be nonnegative.")
    return components


def check_width(components: Array, rows: Rows) -> None:
    if components.shape[1] != rows.shape[1]:
        raise ValueError(
            f"X has {rows.shape[1]} features, but components_ has shape {components.shape}."
        )


def _fixed_components(components: Any, rows: Rows) -> Array | None:
    if components is None:
        return None
    fixed = np.atleast_2d(as_floats("fixed_components", components))
    if fixed.ndim != 2 or fixed.shape[1] != rows.shape[1]:
        raise ValueError(
            f"fixed_components must have shape (n_fixed, {rows.shape[1]}), one column for each "
            f"feature, but its shape is {fixed.shape}."
        )
    if (fixed < 0).any():
        raise ValueError("Negative values in fixed_components; they must be nonnegative.")
    if fixed.max(initial=0) > np.finfo(rows.dtype).max:
        raise ValueError(f"fixed_components has a value too large for X's dtype, {rows.dtype}.")
    fixed = np.array(fixed.T, rows.dtype, order="C")
    if not fixed.any(axis=0).all():
        raise ValueError("fixed_components has a row that is full of zeros.")
    return fixed if fixed.size else None
