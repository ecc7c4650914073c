"""The one table of solvers, and a caller's checked request for one of them."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

from sknnqp._core.bounded import active_set, coordinate_descent, multiplicative, nmcg, quasi_newton
from sknnqp._core.bounded import auto as bounded_auto
from sknnqp._core.constrained import auto as constrained_auto
from sknnqp._core.constrained import decomposition, reduced_gradient, structure
from sknnqp._core.method import Method, NoSettings, Relay, default_max_iter
from sknnqp._core.naming import ACTIVE_SET, Array
from sknnqp._core.parameters import ParameterError, check_choice, check_integer, check_real
from sknnqp._core.problem import Problem
from sknnqp._core.program import Program
from sknnqp._core.step import Limits, Step

# No run gets this far, and sums with it still fit the kernels' integers.
_MOST_ITERATIONS = 2**62


@dataclasses.dataclass(frozen=True)
class Solver:
    """What a name stands for, with bounds alone and with rows; None if it has no such form.

    `batches` lets many targets try a compiled pass of the active-set method first.
    """

    for_bounds: Method | None
    for_rows: Method | None
    batches: bool = False


def _auto_for_bounds(
    problem: Problem, start: Array, settings: NoSettings, limits: Limits
) -> Iterator[Step]:
    relay = Relay(start, limits)
    # A given Hessian may be too degenerate for the methods for bounds. So n iterations of the
    # default limit are kept for the interior-point method.
    may_fail = not problem.is_sum_of_squares and start.ndim == 1
    max_iter = default_max_iter(problem.n) - problem.n if may_fail else None
    if problem.is_sparse and start.ndim == 1:
        yield from structure.with_bounds(relay, problem, max_iter)
    else:
        yield from relay.run(bounded_auto.METHOD, problem, max_iter=max_iter)
    if may_fail:
        yield from relay.run(constrained_auto.FROM_THE_INTERIOR, Program.without_rows(problem))


_AUTO = dataclasses.replace(bounded_auto.METHOD, steps=_auto_for_bounds)
SOLVERS = {
    "auto": Solver(_AUTO, constrained_auto.METHOD, batches=True),
    ACTIVE_SET: Solver(active_set.METHOD, reduced_gradient.METHOD, batches=True),
    "cd": Solver(coordinate_descent.METHOD, None),
    "pqn": Solver(quasi_newton.METHOD, None),
    "nmcg": Solver(nmcg.METHOD, None),
    **{name: Solver(method, None) for name, method in multiplicative.METHODS.items()},
    "decomposition": Solver(None, decomposition.METHOD),
    "interior-point": Solver(None, constrained_auto.FROM_THE_INTERIOR),
}
FOR_BOUNDS = tuple(name for name, solver in SOLVERS.items() if solver.for_bounds)
FOR_ROWS = tuple(name for name, solver in SOLVERS.items() if solver.for_rows)
NAMES = tuple(SOLVERS)


@dataclasses.dataclass(frozen=True)
class Request:
    """A solver with its settings and limits, all checked. None stands for the solver's default."""

    name: str
    solver: Solver
    settings: Any
    tol: float | None
    max_iter: int | None


def request(
    solver: str = "auto",
    options: Mapping[str, Any] | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    among: tuple[str, ...] = NAMES,
) -> Request:
    """Check the arguments that need no data. The solver must be `among` these names."""
    is_auto = isinstance(solver, str) and solver == "auto"
    if is_auto and options is None and tol is None and max_iter is None:
        return _DEFAULT
    check_choice("solver", solver, among)
    check_real("tol", tol, 0, also=[None])
    check_integer("max_iter", max_iter, 1, also=[None])
    # Arithmetic on a narrow NumPy scalar would keep its type, and could overflow it.
    tol = None if tol is None else float(tol)
    max_iter = None if max_iter is None else min(int(max_iter), _MOST_ITERATIONS)
    entry = SOLVERS[solver]
    method = entry.for_bounds or entry.for_rows
    assert method is not None
    return Request(solver, entry, _settings(solver, method.settings, options), tol, max_iter)


def _settings(name: str, kind: type, options: Mapping[str, Any] | None) -> Any:
    if options is None:
        return kind()
    if not isinstance(options, Mapping):
        raise ParameterError(f"The 'options' parameter must be a dict or None. Got {options!r}.")
    known = [field.name for field in dataclasses.fields(kind)]
    for key in options:
        if key not in known:
            raise ParameterError(
                f"options has the unknown key {key!r}; solver={name!r} takes "
                f"{', '.join(map(repr, known)) or 'no options'}."
            )
    return kind(**options)


_DEFAULT = Request("auto", SOLVERS["auto"], NoSettings(), None, None)
