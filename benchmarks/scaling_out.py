"""NMF on a Dask array that is several times larger than its workers' memory."""

import numpy as np

import sknnqp
from benchmarks.harness import Row, timed

CHUNKS, CHUNK_SHAPE, RANK = 100, (4000, 1000), 5
WORKERS, WORKER_BYTES = 2, 500e6


def chunk(number: int) -> np.ndarray:
    """Stands in for reading a file: every pass over X makes each chunk again."""
    H = np.random.default_rng(0).gamma(0.5, size=(RANK, CHUNK_SHAPE[1]))
    rng = np.random.default_rng(1 + number)
    rows = rng.random(CHUNK_SHAPE)
    rows += rng.gamma(0.5, size=(CHUNK_SHAPE[0], RANK)) @ H
    return rows


def larger_than_memory(repeats: int) -> list[Row]:
    """One run each, whatever `repeats` is. The peer holds all of X in this process."""
    import dask
    import dask.array as da
    from distributed import Client, LocalCluster

    X = da.concatenate(
        [da.from_delayed(dask.delayed(chunk)(n), CHUNK_SHAPE, float) for n in range(CHUNKS)]
    )
    with (
        LocalCluster(
            n_workers=WORKERS,
            threads_per_worker=1,
            memory_limit=int(WORKER_BYTES),
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        Client(cluster),
    ):
        our_time, spread = timed(lambda: sknnqp.NMF(RANK, random_state=0).fit(X))

    whole = np.empty(X.shape)
    for number, rows in enumerate(np.split(whole, CHUNKS)):
        rows[:] = chunk(number)
    peer_time, local = timed(lambda: sknnqp.NMF(RANK, random_state=0).fit(whole))
    excess = (spread.reconstruction_err_ / local.reconstruction_err_) ** 2 - 1
    label = f"{X.nbytes / 1e9:g} GB on {WORKERS} workers of {WORKER_BYTES / 1e9:g} GB, k={RANK}"
    accuracy = f"excess loss {excess:+.0e}; {spread.n_iter_} iterations beside {local.n_iter_}"
    return [Row(label, "our fit in memory", peer_time, our_time, accuracy, abs(excess) < 0.005)]


WORKLOADS = {"larger_than_memory": larger_than_memory}
