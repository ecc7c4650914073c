"""The other solvers, `transform`, memory, and the options that scikit-learn lacks."""

import time
import tracemalloc
from collections.abc import Sequence
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import scipy.sparse as sp
import sklearn.decomposition
from sklearn.model_selection import GridSearchCV

import sknnqp
from benchmarks.harness import Row, load_sparse, race, timed
from benchmarks.nmf import DATA, fitted, geometric_mean, quietly, squared_residual
from sknnqp._core.nmf.matrices import Dense, Sparse

KINDS = (sklearn.decomposition.NMF, sknnqp.NMF)
# Enough to outweigh the start, and few enough to keep the group short.
ITERATIONS = 40


def same_iterations(label: str, X: Any, repeats: int, targets: tuple, **options: Any) -> list[Row]:
    models = [kind(random_state=0, tol=0, **options) for kind in KINDS]
    (peer_time, (expected, _)), (our_time, (W, _)) = race(
        [partial(fitted, model, X) for model in models], repeats
    )
    gap = np.linalg.norm(W - expected) / np.linalg.norm(expected)
    accuracy = f"W differs by {gap:.0e}"
    return [Row(label, "scikit-learn", peer_time, our_time, accuracy, gap < 1e-6, *targets)]


def coordinate_descent(name: str, repeats: int) -> list[Row]:
    load, k = DATA[name]
    options = {"n_components": k, "solver": "cd", "max_iter": ITERATIONS}
    return same_iterations(f"cd, {ITERATIONS} iterations: {name}", load(), repeats, (), **options)


def kullback_leibler(repeats: int) -> list[Row]:
    options = {"n_components": 10, "solver": "mu", "beta_loss": 1, "max_iter": ITERATIONS // 2}
    label = f"mu, Kullback-Leibler, {options['max_iter']} iterations: scrna_pbmc_facs counts"
    return same_iterations(label, load_sparse("scrna_pbmc_facs"), repeats, (10, 30), **options)


def transform(name: str, repeats: int) -> list[Row]:
    """Both transform with the same components."""
    load, k = DATA[name]
    X = load()
    models = [kind(k, random_state=0, max_iter=1, init="random") for kind in KINDS]
    H = sknnqp.NMF(k, random_state=0).fit(X).components_
    for model in models:
        fitted(model, X)[1].set_params(max_iter=200).components_ = H
    runs = race([partial(quietly, model.transform, X) for model in models], repeats)
    theirs, ours = (squared_residual(X, W, H) for _, W in runs)
    accuracy = f"loss {ours / theirs - 1:+.0e} relative"
    times = (seconds for seconds, _ in runs)
    return [
        Row(f"transform: {name}", "scikit-learn", *times, accuracy, ours <= theirs * (1 + 1e-12))
    ]


def memory(repeats: int) -> list[Row]:
    """Print the peak allocation of a fit, less eight copies of the factors, in copies of X."""
    for name, (load, k) in DATA.items():
        X = load()
        size = X.data.nbytes + X.indices.nbytes + X.indptr.nbytes if sp.issparse(X) else X.nbytes
        sknnqp.NMF(2, max_iter=1, tol=0).fit(X[:9])  # the imports
        tracemalloc.start()
        sknnqp.NMF(k, random_state=0).fit_transform(X)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        copies = max(peak - 8 * sum(X.shape) * k * X.dtype.itemsize, 0) / size
        verdict = "met" if copies <= (1 if sp.issparse(X) else 0.5) else "MISSED"
        print(
            f"| memory: {name} ||||| | {verdict} | {peak / 1e6:.1f} MB; {copies:.2f} copies of X |"
        )
    return []


def products(repeats: int) -> list[Row]:
    """Print the share of a default fit that its products with X take, start included."""
    for name, (load, k) in DATA.items():
        X, spent = load(), []

        def timing(times: Any, X: Any = X, spent: list = spent) -> Any:
            def timed_times(matrix: Any, factor: np.ndarray) -> np.ndarray:
                began, result = time.perf_counter(), times(matrix, factor)
                if sorted(matrix.shape) == sorted(X.shape):
                    spent.append(time.perf_counter() - began)
                return result

            return timed_times

        kind = Sparse if sp.issparse(X) else Dense
        with mock.patch.object(kind, "times", timing(kind.times)):
            fit = partial(sknnqp.NMF(k, random_state=0).fit, X)
            total = sum(timed(fit)[0] for _ in range(repeats))
        print(f"| products with X: {name} ||||||| {sum(spent) / total:.0%} of the time |")
    return []


def against_ourselves(label: str, peer: str, calls: list, repeats: int, must: float | None) -> Row:
    (peer_time, plain), (our_time, model) = race(calls, repeats)
    accuracy = f"{model.n_iter_} iterations beside {plain.n_iter_}"
    return Row(label, peer, peer_time, our_time, accuracy, model.converged_, must)


def options(repeats: int) -> list[Row]:
    """Each option beside our own plain fit, at k=10 on a noisy 4,000 x 1,000 matrix."""
    rng = np.random.default_rng(0)
    W, H = rng.gamma(0.5, size=(4000, 10)), rng.gamma(0.5, size=(10, 1000))
    X = W @ H + rng.random((4000, 1000))
    gappy = np.where(rng.random(X.shape) < 0.2, np.nan, X)

    def fit(X: Any = X, weights: Any = None, **chosen: Any) -> Any:
        return sknnqp.NMF(10, random_state=0, **chosen).fit(X, weights=weights)

    cases = {
        "20% missing": partial(fit, gappy, missing="ignore"),
        "weights on samples": partial(fit, weights=rng.uniform(0.5, 2, (4000, 1))),
        "weights on features": partial(fit, weights=rng.uniform(0.5, 2, 1000)),
        "weights on entries": partial(fit, weights=rng.uniform(0.5, 2, X.shape)),
        "3 fixed components": partial(fit, fixed_components=H[:3]),
        "n_init=4, n_jobs=2": partial(fit, n_init=4, n_jobs=2),
        "NMFCV, 5 ranks x 5 folds": lambda: sknnqp.NMFCV([6, 8, 10, 12, 14], random_state=0).fit(X),
    }
    return [
        against_ourselves(
            label, "our plain fit", [fit, call], repeats, 1 / 5 if "missing" in label else None
        )
        for label, call in cases.items()
    ]


def grid_search(repeats: int) -> list[Row]:
    X = DATA["faces_cbcl"][0]()
    grid = {"n_components": [10, 20, 30], "omega": [0.5, "adaptive"]}
    searches = [GridSearchCV(sknnqp.NMF(random_state=0), grid, n_jobs=n) for n in (1, 2)]
    searches[1].fit(X[:200])  # starts joblib's workers
    (serial, _), (parallel, _) = race([partial(search.fit, X) for search in searches], repeats)
    same = np.array_equal(*(search.cv_results_["mean_test_score"] for search in searches))
    accuracy = "the same scores" if same else "other scores"
    return [
        Row("GridSearchCV(n_jobs=2): faces_cbcl", "n_jobs=1", serial, parallel, accuracy, same, 1)
    ]


def summarise(rows: Sequence[Row]) -> list[Row]:
    return [
        geometric_mean(f"{kind}: geometric mean", chosen, *targets)
        for kind, targets in {"cd": (1.5, 3), "transform": (3, 10)}.items()
        if (chosen := [row for row in rows if row.workload.startswith(kind)])
    ]


WORKLOADS = {
    **{f"cd_{name}": partial(coordinate_descent, name) for name in DATA},
    "kullback_leibler": kullback_leibler,
    **{f"transform_{name}": partial(transform, name) for name in DATA},
    "memory": memory,
    "products": products,
    "options": options,
    "grid_search": grid_search,
}
