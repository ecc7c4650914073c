"""What the user of a finished factorisation should be told."""

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from sknnqp._core.nmf.factors import Factors
from sknnqp._core.nmf.settings import FitSettings, Iterate
from sknnqp._inputs.warning import warn


def warn_of_outcome(found: Factors, settings: FitSettings) -> None:
    """Warn of the iteration limit, unless a callback ended the fit; and of the components."""
    if not found.stopped:
        warn_unless_converged(found, settings)
    warn_of_floors(found.floors_spoil)
    warn_of_components(found, settings)


def warn_of_floors(floors_spoil: bool) -> None:
    if floors_spoil:
        warn(
            "solver='mu' keeps scikit-learn's fixed floors, which treat entries of X and of W @ H "
            "below 1.2e-7 as zero. Here they hide much of the loss, and spoil the fit and its "
            "stop. Multiply X by a large number, or use solver='nmcg'."
        )


def warn_unless_converged(ending: Factors | Iterate, settings: FitSettings) -> None:
    if ending.is_W_unsolved:
        message = "Newton's method did not converge for some rows of W, which may not be optimal."
    elif settings.tol and not ending.converged:
        message = (
            f"Maximum number of iterations {settings.max_iter} reached. Increase it to improve "
            "convergence."
        )
        if np.isfinite(ending.residual):
            message += (
                f" The stopping rule stands at {ending.residual:.1e}, and tol is {settings.tol:g}."
            )
    else:
        return
    warn(message, ConvergenceWarning)


def warn_of_components(found: Factors, settings: FitSettings) -> None:
    """Report a penalty that wiped out the factors; for "nmcg" also dead or escaping components."""
    penalties = {"alpha_W": settings.penalty_W, "alpha_H": settings.penalty_H}
    names = " or ".join(name for name, penalty in penalties.items() if penalty)
    if names and found.dead.all() and found.error:
        warn(f"The penalty has collapsed the factors to zero. Lower {names}.")
        return
    if settings.solver != "nmcg":
        return
    dead = settings.n_fixed + np.flatnonzero(found.dead[settings.n_fixed :])
    if dead.size:
        numbers = ", ".join(map(str, dead[:10])) + (", ..." if dead.size > 10 else "")
        warn(
            f"{dead.size} of {len(found.dead)} components are dead: they add nothing to the fit "
            f"(numbers {numbers}). Lower {names or 'n_components'}."
        )
    if settings.n_fixed < len(found.dead):
        warn_of_one_sided_penalty(settings)


def warn_of_one_sided_penalty(settings: FitSettings) -> None:
    if bool(settings.penalty_W) != bool(settings.penalty_H):
        penalised, free = ("W", "H") if settings.penalty_W else ("H", "W")
        warn(
            f"A penalty on {penalised} alone has no minimum: {penalised} can shrink while {free} "
            f"grows, until alpha_{penalised} has no effect. Make alpha_{free} positive too."
        )
