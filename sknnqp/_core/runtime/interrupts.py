"""Let Ctrl-C end a long call into a library that never looks for it."""

import multiprocessing
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any, TypeVar

# The nanoseconds from which a call is worth making interruptible.
LONG = 4e9

_Value = TypeVar("_Value")


def in_thread(call: Callable[[], _Value]) -> _Value:
    """For a call that releases the interpreter. If interrupted, it runs to its end unheeded."""
    if not _gets_signals():
        return call()
    future: Future[_Value] = Future()

    def run() -> None:
        try:
            future.set_result(call())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    # On Windows, a wait without a limit ignores Ctrl-C.
    while not future.done():
        wait([future], timeout=0.1)
    return future.result()


def in_process(function: Callable[..., _Value], *arguments: Any) -> _Value:
    """For a call that holds the interpreter. If interrupted, its process is ended."""
    from joblib import Parallel, delayed

    if multiprocessing.parent_process() or not _gets_signals():
        return function(*arguments)
    # With one job, joblib would make the call in this process.
    return Parallel(2, "loky", max_nbytes=None)([delayed(function)(*arguments)])[0]


def _gets_signals() -> bool:
    return threading.current_thread() is threading.main_thread()
