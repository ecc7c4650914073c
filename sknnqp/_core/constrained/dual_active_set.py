"""The dual active-set method, for a dense definite Hessian with many rows or few bounds."""

from collections.abc import Iterator

import numpy as np

from sknnqp._core.constrained.reduced_gradient import NAME
from sknnqp._core.kernels.constrained import dense_program
from sknnqp._core.kernels.constrained import dual_active_set as kernel
from sknnqp._core.method import Method, NoSettings
from sknnqp._core.naming import Array
from sknnqp._core.program import Program
from sknnqp._core.runtime.memory import memory_limit
from sknnqp._core.runtime.threads import thread_count
from sknnqp._core.step import Limits, Step, When


def fits(n: int) -> bool:
    """Tell whether the method's three matrices take at most half of the memory."""
    return 48.0 * n * n <= memory_limit()


def suits(program: Program) -> bool:
    problem = program.problem
    if not (fits(problem.n) and problem.norms.all()):
        return False
    return dense_program.prefers_dual(problem.lower, problem.upper, program.m)


def steps(program: Program, start: Array, settings: NoSettings, limits: Limits) -> Iterator[Step]:
    """Report once, or not at all if the Hessian is not definite. The start is of no use."""
    problem = program.problem
    hessian, linear = program.block(np.arange(problem.n)), problem.origin.gradient
    threads = thread_count(problem.n**3)
    found = kernel.solve(program.region, hessian, linear, problem.norms, limits.max_iter, threads)
    if found is None:
        return
    x, multipliers, pivots, ended = found
    value = float(problem.evaluate(x).value)
    check = When.now if ended else When.later
    yield Step(x, max(pivots, 1), value, np.nan, NAME, check, multipliers, feasible=ended)


METHOD = Method(steps)
