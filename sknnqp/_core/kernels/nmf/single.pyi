from typing import Any

from sknnqp._core.naming import Array

ROW_ROUNDING: float

def improve(
    subproblem: Any,
    descent: Any,
    ahead: Array,
    previous: Array,
    out: Array,
    momentum: float,
    threads: int,
) -> Array: ...
def measure(subproblem: Any, factor: Array, threads: int) -> tuple[Array, Array]: ...
def sweep(
    subproblem: Any, permutation: list[int] | None, factor: Array, threads: int
) -> tuple[float, float]: ...
def newton_step(
    terms: Array,
    own: Array,
    damping: Array | None,
    n_fixed: int,
    descent: Any,
    threads: int,
) -> tuple[Array, Array]: ...
def newton_models(terms: Array, own: Array, damping: Array, threads: int) -> tuple[Array, ...]: ...
def add_fit(terms: Array, own: Array, sums: Array, with_value: bool) -> None: ...
def magnitudes(terms: Array, own: Array) -> Array: ...
def elastic_net(factor: Array, l1: float, l2: float) -> float: ...
def add_elastic_net(terms: Array, own: Array, l1: float, l2: float) -> None: ...
def add_barrier(terms: Array, own: Array, strengths: Array, means: Array) -> None: ...
def multiplicative_step(
    terms: Array,
    own: Array,
    spread: float,
    rescales: bool,
    n_fixed: int,
    chosen: Array | None,
    out: Array,
) -> None: ...
def rises(values: Array, before: Array, magnitudes: Array) -> Array: ...
def extrapolated_inside(factor: Array, last: Array, push: float) -> Array: ...
