"""Hold BLAS to one thread while solves run, and then leave it as it was.

threadpoolctl finds the libraries, but their own functions set the limits. threadpoolctl lets only
one Python thread control OpenBLAS, and the last solve to end may be on any thread.
"""

import os
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import Any

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS before the libraries are listed)
from threadpoolctl import ThreadpoolController


@dataclass(frozen=True)
class _Pool:
    """A library's one limit for the whole process."""

    get: Callable[[], int]
    set: Callable[[int], object]


@cache
def _libraries() -> tuple[list[_Pool], list[Callable[[int], int]]]:
    """Return the process-wide pools, and the functions that swap a limit of the calling thread."""
    pools, swaps = [], []
    for library in ThreadpoolController().select(user_api="blas").lib_controllers:
        if library.internal_api == "mkl":
            swaps.append(library.dynlib.MKL_Set_Num_Threads_Local)
        elif library.internal_api != "openblas":
            pools.append(_Pool(library.get_num_threads, library.set_num_threads))
        # An OpenBLAS threaded by OpenMP shares the kernels' pool, and limiting it would limit them.
        elif library.threading_layer != "openmp":
            pools.append(_Pool(_openblas(library, "get"), _openblas(library, "set")))
    return pools, swaps


def _openblas(library: Any, verb: str) -> Any:
    for prefix, suffix in product(("", "scipy_"), ("", "64_", "_64")):
        name = f"{prefix}openblas_{verb}_num_threads{suffix}"
        if hasattr(library.dynlib, name):
            return getattr(library.dynlib, name)
    return getattr(library, f"{verb}_num_threads")


class _Holders:
    """The threads that are in a solve. The first one in sets the limits, the last lifts them."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.own_limits: dict[int, list[int]] = {}
        self.lowered: list[tuple[_Pool, int]] = []

    def enter(self) -> None:
        pools, swaps = _libraries()
        with self.lock:
            self.own_limits[threading.get_ident()] = [swap(1) for swap in swaps]
            for pool in pools:
                if (count := pool.get()) > 1:
                    self.lowered.append((pool, count))
                    pool.set(1)

    def leave(self) -> None:
        with self.lock:
            own_limits = self.own_limits.pop(threading.get_ident(), [])
            for swap, count in zip(_libraries()[1], own_limits, strict=False):
                swap(count)
            self._lift_if_idle()

    def after_fork(self) -> None:
        """Forget the other threads, which the child does not have."""
        self.lock = threading.Lock()
        for other in set(self.own_limits) - {threading.get_ident()}:
            del self.own_limits[other]
        self._lift_if_idle()

    def _lift_if_idle(self) -> None:
        # The latest count comes first. A limit above one that someone has set since then stays.
        while self.lowered and not self.own_limits:
            pool, count = self.lowered.pop()
            if pool.get() == 1:
                pool.set(count)


holders = _Holders()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=holders.after_fork)
