from typing import Any

from sknnqp._core.kernels.nmf.single import *  # noqa: F403
from sknnqp._core.naming import Array

def solve(subproblem: Any, settings: dict[str, float], threads: int) -> tuple[Array, Array]: ...
def sparse_squared_residual(matrix: Any, W: Array, Ht: Array) -> float: ...
