from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

from sknnqp._core.naming import Array

_Runs: TypeAlias = list[tuple[slice, RowProblems]]

USUAL_TOL: float

class OneBlock:
    def run(self, task: Callable[..., Any], state: Any, *arguments: Any) -> tuple[Any, Any]: ...
    def ask(self, task: Callable[..., Any], state: Any, *arguments: Any) -> Any: ...
    def change(self, task: Callable[..., Any], state: Any, *arguments: Any) -> tuple[Any, Any]: ...

class Iterations:
    n_iter: int
    value: float
    residual: float
    converged: bool
    W: Any
    Ht: Array
    prior: Any
    def run(self, last: float) -> list[float]: ...

class Extrapolation(Iterations):
    def __init__(self, factors: HalfSteps, confirmations: int) -> None: ...

class Sweeps(Iterations):
    def __init__(
        self,
        rows: Any,
        W: Any,
        Ht: Array,
        settings: Any,
        orders: Iterator[list[int] | None],
        posed_for_W: Subproblem | None,
        threads: int,
    ) -> None: ...

class HalfSteps:
    rows: Any
    settings: Any
    stepping: Any
    W: Any
    Ht: Array
    ahead: Array
    prior: Any
    feature_values: Array
    baseline: float
    rounding: float
    def advance(self, push: float, restart: bool) -> float: ...
    def is_exact(self, objective: float, tol: float) -> bool: ...
    def unused(self) -> list[int]: ...
    def rescale(self, scales: Array) -> None: ...

class SquaredSteps(HalfSteps):
    def resolved(self, objective: float) -> float: ...

class NewtonSteps(HalfSteps):
    barrier_W: Any
    barrier_H: Any
    rank_one_loss: float
    offset: float
    def runs_of_H(self) -> _Runs: ...

class Subproblem:
    cross: Array
    grams: Array
    penalty: Any
    n_fixed: int
    weights: Any
    other: Array | None
    ridge: Array | None
    def __init__(
        self,
        cross: Array,
        grams: Array,
        penalty: Any,
        n_fixed: int = 0,
        weights: Any = None,
        other: Array | None = None,
        ridge: Array | None = None,
    ) -> None: ...
    def __add__(self, part: Subproblem) -> Subproblem: ...

class Move:
    point: Array

class RowProblems:
    def expand(self, own: Array, order: int, with_value: bool) -> Array: ...
    def opening_step(self, own: Array) -> Array: ...
    def newton_step(self, own: Array, descent: Any, checked: bool) -> Move: ...

def product_kernels(factor: Array) -> Any: ...
def step_kernels(factor: Array) -> Any: ...
def beta_kernels(factor: Array) -> Any: ...
def cut_into_runs(n_rows: int, height: int) -> list[slice]: ...
def damping_root(beta: float, has_l2: bool = False, has_barrier: bool = False) -> float: ...
def penalty_of(factor: Array, penalty: Any) -> float: ...
def pose(side: Any, other: Array, penalty: Any, n_fixed: int, threads: int) -> Subproblem: ...
def expand_entries(
    side: Any,
    weights: Any,
    own: Array,
    other: Array,
    beta: float,
    order: int,
    with_value: bool,
    omits_fit: bool,
    threads: int,
) -> Array: ...
def expand_loss(
    side: Any, other: Array, beta: float, threads: int, own: Array, order: int, with_value: bool
) -> Array: ...
def problems_of_W(
    side: Any, Ht: Array, settings: Any, barrier: Any, threads: int
) -> RowProblems: ...
def runs_of_W(block: Any, Ht: Array, settings: Any, stepping: Any, barrier: Any) -> _Runs: ...
