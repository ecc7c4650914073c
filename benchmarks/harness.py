"""Timing, data and result rows for every group of benchmarks."""

import os
import statistics
import time
import tracemalloc
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

Call = Callable[[], Any]

# A short call is repeated until it has filled this time; a slow one runs only once.
_SAMPLE_SECONDS, _SLOW_SECONDS = 0.02, 1.5


@dataclass(frozen=True)
class Options:
    """What the command line sets."""

    repeats: int = 3
    seeds: Sequence[int] = (0, 1, 2)
    points: int | None = None
    kinds: Sequence[str] = ()
    figures: Path = Path("build", "benchmarks")


@dataclass(frozen=True)
class Row:
    """A line of a table. Only `cells` reach the docs, and only if `published`."""

    cells: dict[str, str]
    remark: str = ""  # the accuracy reached, and the verdict on the project's target
    speedup: float = np.nan
    accurate: bool = True
    published: bool = True


# A group is a module whose WORKLOADS maps names to these.
Workload = Callable[[Options], Sequence[Row]]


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


def _wait_for_idle_threads() -> None:
    """The threads of BLAS and OpenMP spin after a call, and would slow the next contender."""
    for _ in range(30):
        before = time.process_time()
        time.sleep(0.01)
        if time.process_time() - before < 0.002:
            return


def timed(call: Call) -> tuple[float, Any]:
    """Return the seconds that a call takes, and its result."""
    _wait_for_idle_threads()
    times: list[float] = []
    while sum(times) < _SAMPLE_SECONDS and len(times) < 200:
        start = time.perf_counter()
        result = call()
        times.append(time.perf_counter() - start)
    return statistics.median(times), result


def race(
    calls: Sequence[Call], repeats: int, first_round: Sequence[tuple[float, Any]] = ()
) -> list[tuple[float, Any]]:
    """Run the calls in turn, `repeats` times over; return each one's median time and result.

    A caller that has timed them all already passes those runs as the `first_round`.
    """
    runs = [[run] for run in first_round or map(timed, calls)]
    for _ in range(repeats - 1):
        for call, past in zip(calls, runs, strict=True):
            if past[-1][0] < _SLOW_SECONDS:
                past.append(timed(call))
    return [(statistics.median(seconds for seconds, _ in past), past[-1][1]) for past in runs]


def peak_bytes(call: Call) -> int:
    """Return the most that Python and NumPy hold for a call at one time."""
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def format_time(seconds: float) -> str:
    if seconds >= 0.9995:
        return f"{seconds:.3g} s"
    return f"{seconds * 1e3:.3g} ms" if seconds >= 0.9995e-3 else f"{seconds * 1e6:.3g} us"


def format_ratio(ratio: float) -> str:
    return f"{ratio:,.0f}x" if ratio >= 9.95 else f"{ratio:#.2g}x"


def verdict(speedup: float, must: float | None, accurate: bool = True) -> str:
    if not accurate:
        return "MISSED: accuracy"
    if must is None:
        return "no target"
    return f"{'met' if speedup >= must else 'MISSED'}: {must:g}x"


def comparison(
    workload: str,
    peer: str,
    times: Sequence[float],
    accuracy: str,
    accurate: bool,
    must: float | None = None,
    published: bool = True,
) -> Row:
    """Return the usual row, from the peer's time and ours."""
    speedup = times[0] / times[1]
    cells = {
        "Workload": workload,
        "Peer": peer,
        "Our time": format_time(times[1]),
        "Speed-up": format_ratio(speedup) + ("" if accurate else ", less accurate"),
    }
    remark = f"peer {format_time(times[0])}; {accuracy}; {verdict(speedup, must, accurate)}"
    return Row(cells, remark, speedup, accurate, published)


def mean_row(label: str, rows: Sequence[Row], must: float, at_worst: float | None = None) -> Row:
    """Return the geometric mean of the rows' speed-ups, under the same columns."""
    speedups, accurate = [row.speedup for row in rows], all(row.accurate for row in rows)
    mean = statistics.geometric_mean(speedups)
    cells = dict.fromkeys(rows[0].cells, "") | {"Workload": label}
    cells["Speed-up"] = format_ratio(mean) + ("" if accurate else ", some less accurate")
    if "Peer" in cells:
        cells["Peer"] = rows[0].cells["Peer"]
    worst = f"worst {format_ratio(min(speedups))}, {verdict(min(speedups), at_worst)}"
    return Row(cells, f"{verdict(mean, must, accurate)}; {worst}", mean, accurate)
