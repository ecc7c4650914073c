"""Many fits at once through joblib, and the best of several starts."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from joblib import Parallel, delayed, effective_n_jobs

from sknnqp._core.nmf.blocks import Rows
from sknnqp._core.nmf.factors import Factors
from sknnqp._core.nmf.fit import Start, Watcher, factorize
from sknnqp._core.nmf.settings import FitSettings, Iterate, generator
from sknnqp._core.runtime.threads import own_threads, thread_count

# Fewer leave workers idle at the end of each round; more hold more factors and report later.
_TASKS_PER_WORKER = 4


class _Cancellation:
    """A watcher that ends the fits in other threads, which Ctrl-C does not reach."""

    is_requested = False

    def __call__(self, report: Iterate) -> bool:
        return self.is_requested


def in_parallel(job: Callable[..., Any], tasks: Sequence[Any], n_jobs: int | None) -> Iterator[Any]:
    """Yield job(task, watch) for each task. The jobs share this call's threads among them.

    Some of joblib's backends pickle the job, so it cannot be a lambda or a local function. The
    tasks run in rounds, and a caller that stops reading starts no more of them.
    """
    workers = min(effective_n_jobs(n_jobs), len(tasks))
    if workers <= 1:
        yield from (job(task, None) for task in tasks)
        return
    threads = max(1, thread_count() // workers)
    per_round = _TASKS_PER_WORKER * workers
    cancellation = _Cancellation()
    try:
        # The kernels release the GIL, so threads run side by side without a copy of X.
        with Parallel(workers, prefer="threads") as parallel:
            for first in range(0, len(tasks), per_round):
                yield from parallel(
                    delayed(_run)(job, task, threads, cancellation)
                    for task in tasks[first : first + per_round]
                )
    finally:
        cancellation.is_requested = True


def _run(job: Callable[..., Any], task: Any, threads: int, watch: Watcher) -> Any:
    with own_threads(threads):
        return job(task, watch)


def jobs_for(rows: Rows, n_jobs: int | None) -> int | None:
    """Return how many fits of these rows may run at once. Remote rows are spread out already."""
    return n_jobs if rows.is_one_block else 1


def draw_seeds(seed: Any, count: int) -> list[int]:
    """Return a seed for each of many fits, so that the order in which they run changes nothing."""
    return [int(drawn) for drawn in generator(seed).randint(2**31 - 1, size=count)]


def best_of(
    n_init: int,
    rows: Rows,
    begin: Start,
    settings: FitSettings,
    n_jobs: int | None,
    watch: Watcher | None,
) -> Factors:
    """Fit from `begin`, and then from random starts: the SVD would give the same one again.

    `watch` is told of each iteration of the first start, and then of each other start's end. Its
    first true answer ends them all.
    """
    best = factorize(rows, begin, settings, watch)
    if n_init == 1 or begin.n_fixed == begin.k or best.stopped:
        return best
    starts = [
        replace(begin, init="random", seed=seed, W=None, Ht=None)
        for seed in draw_seeds(begin.seed, n_init - 1)
    ]
    for found in in_parallel(partial(_fit_from, rows, settings), starts, jobs_for(rows, n_jobs)):
        best = min(best, found, key=lambda factors: factors.objectives[-1])
        objective = found.objectives[-1]
        report = Iterate(found.n_iter, objective, found.residual, found.converged, None, best.Ht)
        if watch is not None and watch(report):
            return replace(best, stopped=True)
    return best


def _fit_from(rows: Rows, settings: FitSettings, begin: Start, watch: Watcher | None) -> Factors:
    return factorize(rows, begin, settings, watch)
