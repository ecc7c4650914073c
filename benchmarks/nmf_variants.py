"""The named solvers, `transform`, the other estimators, and missing values."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import sklearn.decomposition

import sknnqp
from benchmarks.harness import Options, Row, comparison, load_sparse, mean_row, race
from benchmarks.nmf import DATA, LABELS, squared_residual, warm_up
from benchmarks.quality import mutation_counts

LIBRARIES = (sklearn.decomposition, sknnqp)
PEER = "scikit-learn"
BATCH = 1024  # scikit-learn's default


def _same_iterations(X: Any, options: Options, **settings: Any) -> tuple[Any, str, bool]:
    models = [library.NMF(random_state=0, tol=0, **settings) for library in LIBRARIES]
    warm_up(*models)
    calls = [partial(model.fit_transform, X) for model in models]
    times, (expected, W) = zip(*race(calls, options.repeats), strict=True)
    gap = np.linalg.norm(W - expected) / np.linalg.norm(expected)
    return times, f"W differs by {gap:.0e}", gap < 1e-6


def coordinate_descent(name: str, options: Options) -> list[Row]:
    load, k = DATA[name]
    measured = _same_iterations(load(), options, n_components=k, solver="cd", max_iter=40)
    return [comparison(f"cd: {name}", PEER, *measured, published=False)]


def multiplicative(options: Options) -> list[Row]:
    settings = {"n_components": 10, "solver": "mu", "beta_loss": 1, "max_iter": 10}
    measured = _same_iterations(load_sparse("scrna_pbmc_facs"), options, **settings)
    return [comparison('`solver="mu"`, Kullback-Leibler, single cells', PEER, *measured, 10)]


def transform(name: str, options: Options) -> list[Row]:
    load, k = DATA[name]
    X = load()
    ours = sknnqp.NMF(k, random_state=0).fit(X)
    peer = sklearn.decomposition.NMF(k, max_iter=1, init="random").fit(X).set_params(max_iter=200)
    peer.components_ = H = ours.components_
    runs = race([partial(model.transform, X) for model in (peer, ours)], options.repeats)
    times, excess = [seconds for seconds, _ in runs], _excess(X, [(W, H) for _, W in runs])
    accuracy = f"loss {excess:+.0e}", excess <= 1e-12
    return [comparison(f"transform: {name}", PEER, times, *accuracy, published=False)]


def _excess(X: Any, factors: Sequence[tuple[np.ndarray, np.ndarray]]) -> float:
    theirs, ours = (squared_residual(X, W, H) for W, H in factors)
    return ours / theirs - 1


def mini_batch(name: str, options: Options) -> list[Row]:
    """Each model's components are scored with the best W for them."""
    load, k = DATA[name]
    X = load()
    batches = [X[start : start + BATCH] for start in range(0, X.shape[0], BATCH)]

    def fit(library: Any) -> np.ndarray:
        return library.MiniBatchNMF(k, random_state=0).fit(X).components_

    def partial_fit(library: Any) -> np.ndarray:
        model = library.MiniBatchNMF(k, random_state=0)
        for batch in 2 * batches:
            model.partial_fit(batch)
        return model.components_

    warm_up(*(library.MiniBatchNMF() for library in LIBRARIES))
    rows = []
    for method in fit, partial_fit:
        runs = race([partial(method, library) for library in LIBRARIES], options.repeats)
        best_W = partial(sknnqp.non_negative_factorization, X, n_components=k, update_H=False)
        excess = _excess(X, [(best_W(H=H)[0], H) for _, H in runs])
        label, times = f"`MiniBatchNMF.{method.__name__}`: {LABELS[name]}", [t for t, _ in runs]
        rows.append(comparison(label, PEER, times, f"loss {excess:+.1%}", excess <= 0, 3, False))
    return rows


def consensus(options: Options) -> list[Row]:
    """The peer's thirty fits are timed as ten times three."""
    X, _ = mutation_counts()
    peer = partial(sklearn.decomposition.NMF, 11, solver="mu", beta_loss=1, init="random")
    model = sknnqp.ConsensusNMF(11, beta_loss=1, random_state=0)
    warm_up(peer(), model)
    calls = [lambda: [peer(random_state=seed).fit(X) for seed in range(3)], partial(model.fit, X)]
    (peer_time, _), (our_time, _) = race(calls, options.repeats)
    times, accuracy = (10 * peer_time, our_time), f"least stability {model.stability_.min():.2f}"
    return [comparison("`ConsensusNMF`", "30 scikit-learn fits", times, accuracy, True, 8)]


def incomplete(options: Options) -> list[Row]:
    """scikit-learn has neither option, so these rows are their costs."""
    rng = np.random.default_rng(0)
    X = rng.gamma(0.5, size=(4000, 10)) @ rng.gamma(0.5, size=(10, 1000)) + rng.random((4000, 1000))
    gappy, weights = np.where(rng.random(X.shape) < 0.2, np.nan, X), rng.uniform(0.5, 2, X.shape)
    model = partial(sknnqp.NMF, 10, random_state=0)
    fits = {
        "20% missing, 4,000 x 1,000": partial(model(missing="ignore").fit, gappy),
        "A weight for each entry": partial(model().fit, X, weights=weights),
    }
    (plain_time, _), *runs = race([partial(model().fit, X), *fits.values()], options.repeats)
    return [
        comparison(label, "our plain fit", (plain_time, t), f"{m.n_iter_} iterations", m.converged_)
        for label, (t, m) in zip(fits, runs, strict=True)
    ]


def summarise(rows: Sequence[Row]) -> list[Row]:
    means = {
        "cd:": ('`solver="cd"`, mean of seven', 1.5),
        "transform:": ("`transform`, mean of seven", 8),
        "`MiniBatchNMF.fit`": ("`MiniBatchNMF.fit`, mean of three", 3),
        "`MiniBatchNMF.partial_fit`": ("`partial_fit`, two passes, mean of three", 3),
    }
    return [
        mean_row(label, [row for row in rows if row.cells["Workload"].startswith(start)], must)
        for start, (label, must) in means.items()
    ]


WORKLOADS = {
    **{f"cd_{name}": partial(coordinate_descent, name) for name in DATA},
    "mu": multiplicative,
    **{f"transform_{name}": partial(transform, name) for name in DATA},
    **{
        f"mini_batch_{name}": partial(mini_batch, name)
        for name in ("hsi_jasper", "faces_cbcl", "text_20news")
    },
    "consensus": consensus,
    "incomplete": incomplete,
}
