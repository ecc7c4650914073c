"""The sentences of `Result.message`. They are constants, so that they cost a solve nothing."""

from enum import IntEnum


class Ending(IntEnum):
    """Why a run ended without a proof. Of many targets' endings, the last here is reported."""

    limit = 0
    stall = 1
    stop = 2


_HOLD = "The KKT conditions, recomputed from x and the data, hold within tol"
_MISSED = "; the best point found does not pass the KKT check at this tol."

# By status, and then by what became of the second test.
PROVED = {
    "optimal": (
        f"{_HOLD}, and bound the error of the objective.",
        f"{_HOLD}, and a second test, of the objective, found no better point.",
        f"{_HOLD}; the second test, of the objective, was skipped for its cost.",
    ),
    "infeasible": (
        "No point satisfies the constraints: a Farkas certificate was checked on the data.",
    ),
    "unbounded": (
        "The objective has no minimum: a feasible point and a ray of descent were checked on the "
        "data.",
    ),
}
UNPROVED = {
    Ending.limit: f"The iteration limit was reached{_MISSED}",
    Ending.stall: f"The solver could make no more progress{_MISSED}",
    Ending.stop: f"A callback stopped the solver{_MISSED}",
}
