"""From the parameters of `NMF` to the settings of a fit, with errors in scikit-learn's words."""

from numbers import Integral
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from sknnqp._core.nmf.blocks import Rows
from sknnqp._core.nmf.fit import SOLVERS
from sknnqp._core.nmf.half_step import Penalty
from sknnqp._core.nmf.losses import loss_for
from sknnqp._core.nmf.settings import FitSettings
from sknnqp._core.parameters import (
    ParameterError,
    check_choice,
    check_flag,
    check_integer,
    check_n_jobs,
    check_real,
    check_verbose,
)

_BETAS = {"frobenius": 2, "kullback-leibler": 1, "itakura-saito": 0}
_INITS = ("random", "nndsvd", "nndsvda", "nndsvdar", "custom", None)


def check_parameters(model: Any) -> None:
    """Check everything but `n_components` that can be checked without the data."""
    check_choice("init", model.init, _INITS)
    check_choice("solver", model.solver, SOLVERS)
    check_real("beta_loss", model.beta_loss, also=_BETAS)
    check_real("tol", model.tol, 0)
    check_integer("max_iter", model.max_iter, 1)
    check_real("alpha_W", model.alpha_W, 0)
    check_real("alpha_H", model.alpha_H, 0, also=["same"])
    check_real("l1_ratio", model.l1_ratio, 0, 1)
    check_verbose(model.verbose)
    check_real("omega", model.omega, 0, 1, ends="()", also=["adaptive"])
    check_integer("memory", model.memory, 0)
    check_choice("stopping", model.stopping, ("auto", "projected-gradient"))
    check_integer("n_init", model.n_init, 1)
    check_n_jobs(model.n_jobs)
    check_choice("missing", model.missing, ("raise", "ignore"))
    check_choice("shrinkage", model.shrinkage, ("auto", None))
    for name in ("shuffle", "extrapolate", "warm_start"):
        check_flag(name, getattr(model, name))
    seed = model.random_state
    is_seed = isinstance(seed, Integral) and 0 <= int(seed) < 2**32
    if not (seed is None or is_seed or isinstance(seed, np.random.RandomState)):
        raise ParameterError(
            "The 'random_state' parameter must be an int in the range [0, 4294967295], a "
            f"numpy.random.RandomState or None. Got {seed!r} instead."
        )

    if model.solver == "cd" and not has_squared_loss(model):
        raise ValueError(
            f"Invalid beta_loss parameter: solver {model.solver!r} does not handle "
            f"beta_loss = {model.beta_loss!r}. Use solver='nmcg' or 'mu'."
        )
    if model.missing == "ignore":
        require_nmcg(model, "missing='ignore'")
    if model.stopping != "auto":
        require_nmcg(model, f"stopping={model.stopping!r}")


def require_nmcg(model: Any, option: str) -> None:
    if model.solver != "nmcg":
        raise ValueError(
            f"{option} is not supported with solver={model.solver!r}. Use solver='nmcg'."
        )


def has_squared_loss(model: Any) -> bool:
    return model.beta_loss in (2, "frobenius")


def seed_of(model: Any) -> Any:
    """Return an int or a RandomState; for None, NumPy's global one."""
    return check_random_state(None) if model.random_state is None else model.random_state


def make_settings(model: Any, rows: Rows, n_fixed: int = 0) -> FitSettings:
    alpha_H = model.alpha_W if model.alpha_H == "same" else model.alpha_H
    penalty_W, penalty_H = (
        Penalty(float(strength * model.l1_ratio), float(strength * (1 - model.l1_ratio)))
        for strength in (rows.shape[1] * float(model.alpha_W), rows.shape[0] * float(alpha_H))
    )
    return FitSettings(
        solver=model.solver,
        loss=loss_for(float(_BETAS.get(model.beta_loss, model.beta_loss))),
        tol=float(model.tol),
        max_iter=int(model.max_iter),
        penalty_W=penalty_W,
        penalty_H=penalty_H,
        shuffle=bool(model.shuffle),
        omega=None if model.omega == "adaptive" else float(model.omega),
        memory=int(model.memory),
        extrapolate=bool(model.extrapolate),
        stopping=model.stopping,
        n_fixed=n_fixed,
        shrinkage=model.shrinkage == "auto",
        expects_gaps=model.missing == "ignore",
    )
