"""The one adapter from the core's progress reports to `verbose` and scikit-learn's callbacks."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from sknnqp._core.driver import Observer, Progress

try:
    from sklearn.callback import CallbackSupportMixin, with_callbacks
except ImportError:  # scikit-learn before 1.9 has no callbacks, so there is nothing to tell.

    class CallbackSupportMixin:  # type: ignore[no-redef]
        pass

    def with_callbacks(method: Any) -> Any:
        return method


__all__ = ["CallbackSupportMixin", "reporting", "with_callbacks"]


@contextmanager
def reporting(
    estimator: Any,
    *,
    X: Any = None,
    y: Any = None,
    max_reports: int | None = None,
    verbose: int = 0,
    snapshot: Callable[[], dict[str, Any]] | None = None,
) -> Iterator[Observer | None]:
    """Yield the observer of one fit, or None when nobody listens.

    Each report is one task for the callbacks. `snapshot` returns the fitted attributes as they
    stand, for callbacks that score the model. With `verbose=1` a line is printed at most once a
    second, and from 2 on for every report. The method must be decorated with `fitting`.
    """
    task = {"estimator": estimator, "X": X, "y": y}
    root = None
    if hasattr(estimator, "_skl_callbacks"):
        root = estimator._init_callback_context(max_subtasks=max_reports)
        root.call_on_fit_task_begin(**task)
    started = time.perf_counter()
    next_line = started

    def observe(progress: Progress) -> bool:
        nonlocal next_line
        now = time.perf_counter()
        if verbose > 1 or (verbose and now >= next_line):
            next_line = now + 1
            print(
                f"[{type(estimator).__name__}] iteration {progress.n_iter}: loss "
                f"{progress.loss:.6e}, residual {progress.residual:.1e}, {now - started:.2f} s"
            )
        if root is None:
            return False
        context = root.subcontext(task_name="iteration").call_on_fit_task_begin(**task)
        return bool(context.call_on_fit_task_end(**task, reconstruction_attributes=snapshot))

    yield observe if verbose or root is not None else None
    if root is not None:
        root.call_on_fit_task_end(**task, reconstruction_attributes=snapshot)
