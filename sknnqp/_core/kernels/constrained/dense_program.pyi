from collections.abc import Iterator, Sequence

from sknnqp._core.naming import Array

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
) -> tuple[Array, Array, int, float, float, int] | None: ...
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
) -> Iterator[tuple[Array, Array, int, float, float, int] | None]: ...
def prefers_dual(lower: Array, upper: Array, m: int) -> bool: ...

Q_ROUNDING: float
Q_SMALLEST_DIAGONAL: float
