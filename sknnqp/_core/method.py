"""What a solver consists of, and how one solver hands over to another."""

from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, replace
from typing import Any

from sknnqp._core.driver import until_stalled
from sknnqp._core.kkt.verdict import DEFAULT_TOL
from sknnqp._core.naming import Array
from sknnqp._core.step import Limits, Step


def default_max_iter(size: int) -> int:
    return 10_000 + 30 * size


@dataclass(frozen=True)
class NoSettings:
    """The settings of a solver that has none."""


@dataclass(frozen=True)
class Method:
    """A solver and its defaults. It takes a `Problem` or, if it is for rows, a `Program`.

    Attributes
    ----------
    steps
        The algorithm, called as ``steps(problem, start, settings, limits)``. The start is within
        the bounds: the caller's x0, or else the point nearest to zero. With bounds alone, each
        variable without curvature is at its best value, and at least one variable is movable.
    settings
        A frozen dataclass whose fields are the keys of ``options``. It checks them when built.
    prepare
        Raises ValueError for a problem that the solver cannot take, before any long work.
        Returns the problem to solve and check, and what the other fields get as their settings,
        which may hold work that the targets share.
    max_iter, tol
        The default limits.
    takes_all_targets
        Whether `steps` wants this problem's targets at once; if not, it gets them one by one.
    """

    steps: Callable[[Any, Array, Any, Limits], Iterator[Step]]
    settings: type = NoSettings
    prepare: Callable[[Any, Any], tuple[Any, Any]] = lambda problem, settings: (problem, settings)
    max_iter: Callable[[Any, Any], int] = lambda problem, settings: default_max_iter(problem.size)
    tol: Callable[[Any], float] = lambda settings: DEFAULT_TOL
    takes_all_targets: Callable[[Any], bool] = lambda problem: False


class Relay:
    """Runs methods one after another, each from the last one's point, on one count of iterations.

    The driver asks for another step only while the check is not satisfied.
    """

    def __init__(self, start: Array, limits: Limits) -> None:
        self.x, self.limits = start, limits
        self.n_iter = 0

    def run(
        self,
        method: Method,
        problem: Any,
        enough: Callable[[Step], bool] | None = None,
        max_iter: int | None = None,
    ) -> Generator[Step, None, bool]:
        """Run a method for at most `max_iter` iterations; tell whether `enough` stopped it."""
        before, left = self.n_iter, self.limits.max_iter - self.n_iter
        allowed = left if max_iter is None else min(left, max_iter)
        # A method that stalls must hand over before the driver gives up on them all.
        limits = Limits(self.limits.tol, allowed, self.limits.patience // 2)
        problem, settings = method.prepare(problem, method.settings())
        steps = until_stalled(method.steps(problem, self.x, settings, limits), limits.patience)
        for n_reports, step in enumerate(steps):
            self.x, self.n_iter = step.x, before + max(step.n_iter, n_reports)
            yield replace(step, n_iter=self.n_iter)
            if enough is not None and enough(step):
                return True
            if self.n_iter - before >= allowed:
                break
        return False
