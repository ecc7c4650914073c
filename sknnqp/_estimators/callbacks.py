"""The one adapter from the core's progress reports to `verbose` and scikit-learn's callbacks."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

from sknnqp._core.step import Progress

try:
    from sklearn.callback import CallbackSupportMixin, with_callbacks
except ImportError:  # scikit-learn before 1.9 has no callbacks, so there is nothing to tell.

    class CallbackSupportMixin:  # type: ignore[no-redef]
        pass

    def with_callbacks(method: Any) -> Any:
        return method


__all__ = ["CallbackSupportMixin", "Reporter", "is_watched", "reporting", "with_callbacks"]

# Returns the fitted attributes as they stand, if there are any, for callbacks that score the model.
Snapshot: TypeAlias = Callable[[], dict[str, Any] | None]


class Reporter:
    """The observer of one fit. Each report is one task for the callbacks.

    `task` holds the keyword arguments of scikit-learn's hooks, and `root` is the fit's context, if
    it has callbacks. `stopped` tells whether one has asked to stop, which ends the whole fit.
    """

    def __init__(
        self,
        task: dict[str, Any],
        root: Any,
        verbose: int,
        snapshot: Snapshot | None,
        max_reports: int | None,
    ) -> None:
        self.task, self.root, self.verbose, self.snapshot = task, root, verbose, snapshot
        self.out_of = "" if max_reports is None else f" of {max_reports}"
        self.started = self.next_line = time.perf_counter()
        self.stopped = False

    def __call__(self, progress: Progress) -> bool:
        now = time.perf_counter()
        if self.verbose > 1 or (self.verbose and now >= self.next_line):
            self.next_line = now + 1
            print(
                f"[{type(self.task['estimator']).__name__}] iteration {progress.n_iter}"
                f"{self.out_of}: loss {progress.loss:.6e}, residual {progress.residual:.1e}, "
                f"{now - self.started:.2f} s"
            )
        if self.root is not None and not self.stopped:
            context = self.root.subcontext(task_name="iteration")
            context.call_on_fit_task_begin(**self.task)
            self.stopped = bool(
                context.call_on_fit_task_end(**self.task, reconstruction_attributes=self.snapshot)
            )
        return self.stopped


def is_watched(estimator: Any) -> bool:
    """Tell whether the estimator has callbacks."""
    return hasattr(estimator, "_skl_callbacks")


@contextmanager
def reporting(
    estimator: Any,
    *,
    X: Any = None,
    y: Any = None,
    max_reports: int | None = None,
    verbose: int = 0,
    snapshot: Snapshot | None = None,
) -> Iterator[Reporter | None]:
    """Yield the observer of one fit, or None when nobody listens.

    With `verbose=1` a line is printed at most once a second, and from 2 on for every report. The
    method must be decorated with `fitting`, and store its attributes before this block ends.
    """
    task = {"estimator": estimator, "X": X, "y": y}
    if not is_watched(estimator):
        yield Reporter(task, None, verbose, None, max_reports) if verbose else None
        return
    root = estimator._init_callback_context(max_subtasks=max_reports)
    root.call_on_fit_task_begin(**task)
    yield Reporter(task, root, verbose, snapshot, max_reports)
    # The estimator is fitted by now, so its copy needs no attribute replaced.
    root.call_on_fit_task_end(**task, reconstruction_attributes={})
