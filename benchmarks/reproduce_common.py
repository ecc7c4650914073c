"""What the reproductions share: one thread's CPU time, tables, and a folder for their output."""

import json
import time
from pathlib import Path

from threadpoolctl import threadpool_limits

OUTPUT = Path("build", "reproductions")


def one_thread():
    """The papers give the CPU time of serial programs."""
    return threadpool_limits(1)


def cpu_timed(function, *arguments, **options):
    """Return the CPU seconds that a call takes, and its result."""
    start = time.process_time()
    result = function(*arguments, **options)
    return time.process_time() - start, result


def remembered(name, compute, *arguments):
    """Compute once and keep the result on disk, so that a run can go on where it was stopped."""
    path = OUTPUT / f"{name}.json"
    if not path.exists():
        OUTPUT.mkdir(parents=True, exist_ok=True)
        with one_thread():
            path.write_text(json.dumps(compute(*arguments), default=lambda number: number.item()))
    return json.loads(path.read_text())


def print_header(*titles):
    print_row(*titles)
    print("|---" + "|--:" * (len(titles) - 1) + "|")


def print_row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def save(figure, name):
    figure.savefig(OUTPUT / name, dpi=80)
    print(f"\nSaved {OUTPUT / name}")
