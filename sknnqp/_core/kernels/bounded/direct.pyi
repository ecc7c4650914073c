from typing import Any

from sknnqp._core.naming import Array

def takes(A: object, b: object) -> bool: ...
def solve(
    A: Array,
    b: Array,
    terms: tuple[Array | None, ...],
    start: Array | None,
    damping: float,
    settings: tuple[Any, ...],
) -> tuple[Array, float, float, int, float, bool, float] | None: ...
def solve_box(
    Q: Array, c: Array, lower: Array, upper: Array, start: Array | None, max_iter: int, threads: int
) -> tuple[Array, float, int, float]: ...
