from typing import Any

from sknnqp._core.naming import Array

def improve(
    subproblem: Any,
    settings: dict[str, float],
    ahead: Array,
    previous: Array,
    out: Array,
    momentum: float,
    threads: int,
) -> Array: ...
def measure(subproblem: Any, factor: Array, threads: int) -> tuple[Array, Array]: ...
def sweep(
    cross: Array,
    gram: Array,
    penalty: Any,
    n_fixed: int,
    permutation: list[int] | None,
    factor: Array,
    threads: int,
) -> tuple[float, float]: ...
def sweep_and_pose(
    by_rows: Any,
    by_columns: Any,
    W: Array,
    Ht: Array,
    penalty: Any,
    permutation: list[int] | None,
    threads: int,
) -> tuple[float, Array, Array]: ...
def newton_step(
    terms: Array, own: Array, damping: Array, n_fixed: int, settings: dict[str, float], threads: int
) -> tuple[Array, Array]: ...
def newton_models(terms: Array, own: Array, damping: Array, threads: int) -> tuple[Array, ...]: ...
def add_fit(terms: Array, own: Array, sums: Array, with_value: bool) -> None: ...
def magnitudes(terms: Array, own: Array) -> Array: ...
