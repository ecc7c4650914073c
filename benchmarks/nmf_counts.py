"""NMF of counts and audio at its defaults, beside scikit-learn's multiplicative updates."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
import sklearn.decomposition
from scipy.special import xlogy
from sklearn.datasets import load_digits

import sknnqp
from benchmarks.harness import (
    Options,
    Row,
    format_ratio,
    format_time,
    load_arrays,
    load_sparse,
    mean_row,
    timed,
    verdict,
)
from benchmarks.nmf import warm_up

KULLBACK_LEIBLER, ITAKURA_SAITO = 1, 0
# Our loss must be within half a percent of that after so many multiplicative iterations.
LONG_RUN = {KULLBACK_LEIBLER: 1000, ITAKURA_SAITO: 200}
# scikit-learn's start hardly depends on the seed, so a fit slower than this runs for one only.
SLOW_SECONDS = 2
# On these scikit-learn takes minutes, so its time is worked out from its first iterations.
ESTIMATED, TIMED_ITERATIONS = {"News", "Single cells"}, 10


def divergence(X: Any, W: np.ndarray, H: np.ndarray, beta: int) -> float:
    """Return the loss by neither contender's arithmetic, and without their floors."""
    if beta == ITAKURA_SAITO:
        ratio = X / (W @ H)
        return float(np.sum(ratio - np.log(ratio) - 1))
    entries = sp.coo_array(X)
    fitted = sum(w[entries.row] * h[entries.col] for w, h in zip(W.T, H, strict=True))
    logs = xlogy(entries.data, entries.data / np.maximum(fitted, 1e-300))
    return float(logs.sum() - entries.data.sum() + W.sum(axis=0) @ H.sum(axis=1))


def _median_fit(model: Any, X: Any, seeds: Sequence[int], patience: float = np.inf) -> Any:
    """Return the median time and loss over the seeds."""
    runs = []
    for seed in seeds:
        seconds, W = timed(partial(model.set_params(random_state=seed).fit_transform, X))
        runs.append((seconds, divergence(X, W, model.components_, model.beta_loss)))
        if seconds > patience:
            break
    return np.median(runs, axis=0)


def _estimated_fit(peer: Any, X: Any, seed: int) -> tuple[float, float]:
    """Return the peer's time and loss. Our "mu" has its iterates, and tells where it would stop."""
    twin = sknnqp.NMF(**peer.set_params(random_state=seed).get_params())
    loss = divergence(X, twin.fit_transform(X), twin.components_, twin.beta_loss)
    one, more = (
        timed(partial(peer.set_params(max_iter=count).fit, X))[0]
        for count in (1, 1 + TIMED_ITERATIONS)
    )
    return one + (more - one) / TIMED_ITERATIONS * (twin.n_iter_ - 1), loss


def compare(label: str, load: Callable[[], Any], k: int, beta: int, options: Options) -> list[Row]:
    X, seeds = load(), options.seeds
    peer = sklearn.decomposition.NMF(k, beta_loss=beta, solver="mu")
    model, is_estimated = sknnqp.NMF(k, beta_loss=beta), label in ESTIMATED
    warm_up(peer, model)
    if is_estimated:
        peer_time, theirs = _estimated_fit(peer, X, seeds[0])
    else:
        peer_time, theirs = _median_fit(peer, X, seeds, SLOW_SECONDS)
    our_time, ours = _median_fit(model, X, seeds)
    # Our "mu" has scikit-learn's iterates, and is quicker about them.
    long_run = sknnqp.NMF(k, beta_loss=beta, solver="mu", tol=0, max_iter=LONG_RUN[beta])
    reference = _median_fit(long_run, X, seeds, SLOW_SECONDS)[1]
    speedup, accurate = peer_time / our_time, ours <= 1.005 * reference
    cells = {
        "Workload": f"{label}, k={k}" + (", Itakura-Saito" if beta == ITAKURA_SAITO else ""),
        "Our time": format_time(our_time),
        "Speed-up": ("about " if is_estimated else "") + format_ratio(speedup),
        "Extra loss": f"{ours / theirs - 1:+.1%}",
        "Over a long run": f"{ours / reference - 1:+.1%}",
    }
    must = 1 if beta == KULLBACK_LEIBLER else 2
    remark = f"peer {format_time(peer_time)}; {verdict(speedup, must, accurate)}"
    return [Row(cells, remark, speedup, accurate)]


def summarise(rows: Sequence[Row]) -> list[Row]:
    audio = [row for row in rows if "Itakura-Saito" in row.cells["Workload"]]
    counts = [row for row in rows if row not in audio]
    return [
        mean_row("Kullback-Leibler, geometric mean", counts, 5, at_worst=1),
        mean_row("Itakura-Saito, geometric mean", audio, 4, at_worst=2),
    ]


def _columns(name: str, power: int = 1) -> Callable[[], np.ndarray]:
    return lambda: np.ascontiguousarray(load_arrays(name)["X"].T, float) ** power


def _counts(name: str) -> Callable[[], Any]:
    return lambda: load_sparse(name).tocsr()


_ROWS = {
    "digits": ("Digits", lambda: load_digits().data, 16, KULLBACK_LEIBLER),
    "mut_breast21": ("21 genomes", _columns("mut_breast21"), 4, KULLBACK_LEIBLER),
    "mut_pcawg": ("2,780 genomes", _columns("mut_pcawg"), 20, KULLBACK_LEIBLER),
    "text_classic4": ("Abstracts", _counts("text_classic4"), 10, KULLBACK_LEIBLER),
    "text_fbis": ("News", _counts("text_fbis"), 50, KULLBACK_LEIBLER),
    "scrna_pbmc_facs": ("Single cells", _counts("scrna_pbmc_facs"), 8, KULLBACK_LEIBLER),
    "piano": ("Piano chords", _columns("audio_piano_fevotte"), 7, KULLBACK_LEIBLER),
    "piano_power": ("Piano chords", _columns("audio_piano_fevotte", 2), 7, ITAKURA_SAITO),
    "melody_power": ("Piano melody", _columns("audio_piano_mary", 2), 4, ITAKURA_SAITO),
}
WORKLOADS = {name: partial(compare, *row) for name, row in _ROWS.items()}
