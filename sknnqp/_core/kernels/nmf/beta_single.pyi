from typing import Any

from sknnqp._core.naming import Array

def gradient_parts(
    matrix: Any, own: Array, other: Array, beta: float, floor: float, threads: int
) -> tuple[Array, Array]: ...
def divergences(
    matrix: Any, own: Array, other: Array, beta: float, floor: float, threads: int
) -> Array: ...
def multiply(factor: Array, negative: Array, positive: Array, rule: Any) -> None: ...
def multiply_in_turn(
    by_rows: Any,
    by_columns: Any,
    W: Array,
    Ht: Array,
    of_W: Any,
    of_H: Any,
    beta: float,
    floor: float,
    n_iter: int,
    threads: int,
) -> tuple[Array, Array]: ...
def expand(
    matrix: Any,
    weights: Any,
    own: Array,
    other: Array,
    beta: float,
    order: int,
    with_value: bool,
    stored_only: bool,
    omits_fit: bool,
    threads: int,
) -> Array: ...
