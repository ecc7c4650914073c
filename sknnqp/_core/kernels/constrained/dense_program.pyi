from collections.abc import Iterator, Sequence
from typing import TypeAlias

from sknnqp._core.naming import Array

_Answer: TypeAlias = tuple[Array, Array, int, int, tuple[float, float] | None]

def solve(
    Q: object,
    is_convex: bool,
    c: object,
    rows: tuple[object, ...],
    lower: Array,
    upper: Array,
    x0: object,
    tol: float,
    max_iter: int,
    threads: int,
) -> _Answer | None: ...
def solve_fit(
    design: Array,
    targets: Array,
    penalties: Array,
    floor: float,
    rows: tuple[object, ...],
    lower: Array,
    upper: Array,
    starts: Sequence[object] | Array,
    tol: float,
    max_iter: int,
) -> Iterator[_Answer | None]: ...
def prefers_dual(lower: Array, upper: Array, m: int) -> bool: ...

Q_ROUNDING: float
Q_SMALLEST_DIAGONAL: float

def prefers_interior(n_ub: int, n: int) -> bool: ...
