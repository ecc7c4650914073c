"""Timing, data and result rows for every group of benchmarks."""

import os
import statistics
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

# Before each call; set by --pause.
PAUSE_SECONDS = 0.0
# Times this short are noisy, and cheap to repeat.
SHORT_SECONDS = 0.2


@dataclass(frozen=True)
class Row:
    """One comparison. Times are in seconds; `must` and `goal` are targets for peer / ours."""

    workload: str
    peer: str
    peer_time: float
    our_time: float
    accuracy: str  # ours beside the peer's
    accurate: bool  # whether the time counts
    must: float | None = None
    goal: float | None = None

    @property
    def speedup(self) -> float:
        return self.peer_time / self.our_time

    @property
    def verdict(self) -> str:
        if not self.accurate:
            return "MISSED: accuracy"
        if self.must is None:
            return ""
        if self.speedup < self.must:
            return "MISSED"
        return "goal met" if self.goal and self.speedup >= self.goal else "met"


# Takes the number of repeats. A group's module maps names to these in WORKLOADS, and may have
# `summarise(rows) -> list[Row]` for rows such as geometric means.
Workload = Callable[[int], Sequence[Row]]


class MissingDataError(Exception):
    """A workload's data file is not there."""


def data_path(name: str) -> Path:
    """Return a file of the folder that SKNNQP_DATA names."""
    path = Path(os.environ.get("SKNNQP_DATA", ""), name)
    if "SKNNQP_DATA" not in os.environ or not path.exists():
        raise MissingDataError(f"set SKNNQP_DATA to a folder that holds {name}")
    return path


def load_arrays(name: str) -> Any:
    return np.load(data_path(f"{name}.npz"))


def load_sparse(name: str) -> Any:
    return sp.load_npz(data_path(f"{name}.npz")).astype(np.float64)


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    """Return the seconds that one call takes, and its result."""
    if PAUSE_SECONDS:
        time.sleep(PAUSE_SECONDS)
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result


def race(calls: Sequence[Callable[[], Any]], repeats: int) -> list[tuple[float, Any]]:
    """Run the calls in turn, `repeats` times over; return each one's median time and result.

    If all are short, they run five times as often.
    """
    rounds = [[timed(call) for call in calls] for _ in range(repeats)]
    if max(seconds for seconds, _ in rounds[-1]) < SHORT_SECONDS:
        rounds += [[timed(call) for call in calls] for _ in range(4 * repeats)]
    return [
        (statistics.median(seconds for seconds, _ in runs), runs[-1][1])
        for runs in zip(*rounds, strict=True)
    ]


def format_time(seconds: float) -> str:
    if seconds >= 1:
        return f"{seconds:.3g} s"
    return f"{seconds * 1e3:.3g} ms" if seconds >= 1e-3 else f"{seconds * 1e6:.3g} us"


HEADER = (
    "| Workload | Peer | Peer's time | Ours | Speed-up | Must; goal | Verdict | Accuracy |\n"
    "|---|---|--:|--:|--:|---|---|---|"
)


def format_row(row: Row) -> str:
    """Return the row as a line of a Markdown table under `HEADER`."""
    targets = "; ".join(f"{target:g}x" for target in (row.must, row.goal) if target is not None)
    cells = (
        row.workload,
        row.peer,
        format_time(row.peer_time),
        format_time(row.our_time),
        f"{row.speedup:.3g}x",
        targets,
        row.verdict,
        row.accuracy,
    )
    return f"| {' | '.join(cells)} |"
