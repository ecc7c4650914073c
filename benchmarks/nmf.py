"""NMF beside scikit-learn's, both at their defaults, on seven data sets."""

import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
import sklearn.decomposition
from sklearn.base import clone
from sklearn.datasets import load_digits
from sklearn.feature_extraction.text import TfidfTransformer

import sknnqp
from benchmarks.harness import (
    Options,
    Row,
    format_ratio,
    format_time,
    load_arrays,
    load_sparse,
    mean_row,
    race,
    timed,
    verdict,
)


def _images(name: str) -> np.ndarray:
    return np.ascontiguousarray(load_arrays(name)["X"].T / 255)


def _jasper() -> np.ndarray:
    scene = load_arrays("hsi_jasper")
    return np.ascontiguousarray(scene["Y"].T / float(scene["scale"]))


def _tfidf(name: str) -> Any:
    return TfidfTransformer().fit_transform(load_sparse(name))


# Each data set's loader and rank.
DATA: dict[str, tuple[Callable[[], Any], int]] = {
    "digits": (lambda: load_digits().data, 16),
    "faces_orl": (partial(_images, "faces_orl"), 40),
    "faces_cbcl": (partial(_images, "faces_cbcl"), 49),
    "hsi_jasper": (_jasper, 4),
    "text_20news": (partial(_tfidf, "text_20news"), 20),
    "text_classic4": (partial(_tfidf, "text_classic4"), 20),
    "scrna_pbmc_facs": (lambda: load_sparse("scrna_pbmc_facs").tocsr().log1p(), 15),
}
LABELS = {
    "digits": "Digits",
    "faces_orl": "ORL faces",
    "faces_cbcl": "CBCL faces",
    "hsi_jasper": "Hyperspectral scene",
    "text_20news": "Newsgroups",
    "text_classic4": "Abstracts",
    "scrna_pbmc_facs": "Single cells",
}
LARGEST_EXCESS = 0.005
# A peer that takes longer than this runs for the first seed only.
SLOW_SECONDS = 8


def warm_up(*models: Any) -> None:
    """Fit copies of the models to a little data, so that no import is timed."""
    X = 1 + np.random.default_rng(0).random((40, 30))
    for model in models:
        clone(model).set_params(n_components=2).fit(X)


def squared_norm(X: Any) -> float:
    return float(np.sum((X.data if sp.issparse(X) else X) ** 2))


def squared_residual(X: Any, W: np.ndarray, H: np.ndarray) -> float:
    """Return |X - W H|^2, by neither contender's arithmetic."""
    return squared_norm(X) - 2 * np.vdot(X @ H.T, W) + np.vdot(W.T @ W, H @ H.T)


def excess(X: Any, ours: float, theirs: float) -> float:
    """Return our extra loss as a share of their loss, or of what they explain if that is less."""
    return (ours - theirs) / min(theirs, squared_norm(X) - theirs)


@dataclass(frozen=True, kw_only=True)
class FitRow(Row):
    to_same_loss: float
    excess: float
    in_mean: bool


def iterations_to_reach(X: Any, loss: float, k: int, seed: int) -> int:
    """Return how many of scikit-learn's iterations bring its squared residual down to `loss`."""
    model = sklearn.decomposition.NMF(k, random_state=seed, tol=0, max_iter=1)
    W, count = model.fit_transform(X), 1
    while squared_residual(X, W, model.components_) > loss and count < 200:
        model.set_params(init="custom", max_iter=1 + count // 25)
        W, count = model.fit_transform(X, W=W, H=model.components_), count + model.max_iter
    return count


def _one_seed(X: Any, k: int, seed: int) -> tuple[float, float, float, float]:
    """Return the peer's time, its time to our loss if it gets there, our time and our excess."""
    models = [kind(k, random_state=seed) for kind in (sklearn.decomposition.NMF, sknnqp.NMF)]
    warm_up(*models)
    runs = race([partial(model.fit_transform, X) for model in models], 1)
    theirs, ours = (
        squared_residual(X, W, model.components_)
        for (_, W), model in zip(runs, models, strict=True)
    )
    peer_time = to_our_loss = runs[0][0]
    if theirs < ours:
        models[0].set_params(tol=0, max_iter=iterations_to_reach(X, ours, k, seed))
        to_our_loss = min(peer_time, timed(partial(models[0].fit_transform, X))[0])
    return peer_time, to_our_loss, runs[1][0], excess(X, ours, theirs)


def defaults(name: str, k: int, options: Options) -> list[Row]:
    load, usual_k = DATA[name]
    X, runs = load(), []
    for seed in options.seeds:
        runs.append(_one_seed(X, k, seed))
        if runs[-1][0] > SLOW_SECONDS:
            break
    peer_time, to_our_loss, our_time, extra = np.median(runs, axis=0)
    speedup, to_same_loss = peer_time / our_time, to_our_loss / our_time
    cells = {
        "Workload": f"{LABELS[name]}, k={k}",
        "Our time": format_time(our_time),
        "Speed-up": format_ratio(speedup),
        "To the same loss": ("over " if extra < 0 else "") + format_ratio(to_same_loss),
        "Extra loss": f"{extra:+.2%}",
    }
    accurate = extra <= LARGEST_EXCESS
    is_usual = k == usual_k
    judged = verdict(speedup, 4 if is_usual else None, accurate)
    remark = f"peer {format_time(peer_time)}; seeds: {len(runs)}; {judged}"
    figures = {"to_same_loss": to_same_loss, "excess": extra, "in_mean": is_usual}
    return [FitRow(cells, remark, speedup, accurate, **figures)]


def summarise(rows: Sequence[FitRow]) -> list[Row]:
    rows = [row for row in rows if row.in_mean]
    mean = mean_row("Geometric mean, without k=150", rows, 10, at_worst=4)
    bound = "over " if any(row.excess < 0 for row in rows) else ""
    to_same_loss = statistics.geometric_mean(row.to_same_loss for row in rows)
    mean.cells["To the same loss"] = bound + format_ratio(to_same_loss)
    mean.cells["Extra loss"] = f"{statistics.mean(row.excess for row in rows):+.2%}"
    return [mean]


WORKLOADS = {name: partial(defaults, name, k) for name, (_, k) in DATA.items()}
WORKLOADS["high_rank"] = partial(defaults, "faces_cbcl", 150)
