"""The version, shared names, and the mark of a public object."""

from typing import Any, TypeAlias, TypeVar

from numpy.typing import NDArray

VERSION = "0.1.0"
# `Result.solver` for every exact method: primal, dual, or by block pivoting.
ACTIVE_SET = "active-set"

Array: TypeAlias = NDArray[Any]

_Named = TypeVar("_Named")


def public(member: _Named) -> _Named:
    """Make a class or function pickle as ``sknnqp.NAME``, so its private module may move."""
    member.__module__ = "sknnqp"
    return member
