"""NMF beside scikit-learn's, both at their defaults, on seven data sets."""

import statistics
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
import sklearn.decomposition
from sklearn.datasets import load_digits
from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_extraction.text import TfidfTransformer

import sknnqp
from benchmarks.harness import Row, load_arrays, load_sparse, race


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
LARGEST_EXCESS = 0.005


def squared_norm(X: Any) -> float:
    return float(np.sum((X.data if sp.issparse(X) else X) ** 2))


def squared_residual(X: Any, W: np.ndarray, H: np.ndarray) -> float:
    """Return |X - W H|^2, by neither contender's arithmetic."""
    return squared_norm(X) - 2 * np.vdot(X @ H.T, W) + np.vdot(W.T @ W, H @ H.T)


def excess(X: Any, ours: float, theirs: float) -> float:
    """Return our extra loss as a share of their loss, or of what they explain if that is less."""
    return (ours - theirs) / min(theirs, squared_norm(X) - theirs)


def quietly(method: Callable[[Any], Any], X: Any) -> Any:
    """scikit-learn's defaults often end at the iteration limit."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return method(X)


def fitted(model: Any, X: Any) -> tuple[np.ndarray, Any]:
    return quietly(model.fit_transform, X), model


def defaults(name: str, repeats: int) -> list[Row]:
    """Each repeat is another seed."""
    load, k = DATA[name]
    X = load()
    times, excesses, converged = [], [], True
    for seed in range(repeats):
        models = [kind(k, random_state=seed) for kind in (sklearn.decomposition.NMF, sknnqp.NMF)]
        runs = race([partial(fitted, model, X) for model in models], 1)
        theirs, ours = (squared_residual(X, W, model.components_) for _, (W, model) in runs)
        times.append([seconds for seconds, _ in runs])
        excesses.append(excess(X, ours, theirs))
        converged &= models[1].converged_
    median = _EXCESSES[name] = statistics.median(excesses)
    return [
        Row(
            f"{name}, k={k}",
            "scikit-learn",
            *np.median(times, axis=0),
            accuracy=f"excess loss {median:+.4f}",
            accurate=median <= LARGEST_EXCESS and converged,
            must=2,
            goal=5,
        )
    ]


def geometric_mean(label: str, rows: Sequence[Row], must: float, goal: float) -> Row:
    return Row(
        label,
        "scikit-learn",
        statistics.geometric_mean(row.peer_time for row in rows),
        statistics.geometric_mean(row.our_time for row in rows),
        f"{len(rows)} workloads",
        all(row.accurate for row in rows),
        must,
        goal,
    )


def summarise(rows: Sequence[Row]) -> list[Row]:
    mean = statistics.mean(_EXCESSES.values())
    row = geometric_mean("geometric mean", rows, 5, 15)
    accuracy = f"mean excess loss {mean:+.4f} over {row.accuracy}"
    return [replace(row, accuracy=accuracy, accurate=row.accurate and mean <= 0)]


_EXCESSES: dict[str, float] = {}
WORKLOADS = {name: partial(defaults, name) for name in DATA}
