import tracemalloc

import joblib
import numpy as np
import psutil
import pytest
import scipy.sparse as sp
from sklearn.base import clone
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV

from sknnqp import (
    ConstrainedLeastSquares,
    MultiplicativeNNQP,
    NonnegativeLeastSquares,
    ProjectedQuasiNewtonNNLS,
)
from sknnqp._dask import reduction

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")

REGRESSORS = [
    NonnegativeLeastSquares(),
    ProjectedQuasiNewtonNNLS(),
    MultiplicativeNNQP(),
    ConstrainedLeastSquares(sum_to=2),
]
each_regressor = pytest.mark.parametrize("model", REGRESSORS, ids=lambda m: type(m).__name__)
CHUNKS = (3, 70, 0, 1, 60, 40, 66)


@pytest.fixture
def in_process():
    with dask.config.set(scheduler="synchronous"):
        yield


def data(targets=()):
    rng = np.random.default_rng(0)
    X = rng.random((sum(CHUNKS), 6)) * (rng.random((sum(CHUNKS), 6)) < 0.6)
    y = X @ rng.normal(0.5, 1, (6, *targets)) + rng.normal(3, 0.1, (len(X), *targets))
    weights = rng.random(len(X))
    weights[:80] = 0
    return X, y, weights


def chunked(X, form=np.asarray):
    return da.from_array(X, (CHUNKS, -1)).map_blocks(form, meta=form(X[:0]))


def assert_same_fit(ours, theirs, atol=1e-6):
    assert ours.converged_
    assert ours.loss_curve_[-1] == pytest.approx(theirs.loss_curve_[-1], rel=1e-9)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=atol)
    np.testing.assert_allclose(ours.intercept_, theirs.intercept_, atol=atol)
    assert np.shape(ours.intercept_) == np.shape(theirs.intercept_)


@each_regressor
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_a_fit_on_a_cluster_is_the_fit_in_memory(dask_client, model, form):
    X, y, weights = data()
    lazy = chunked(X, form), da.from_array(y, 50), da.from_array(weights, 33)
    ours, theirs = clone(model).fit(*lazy), clone(model).fit(X, y, weights)
    assert_same_fit(ours, theirs)
    np.testing.assert_allclose(ours.predict(lazy[0]).compute(), theirs.predict(X), atol=1e-6)
    assert ours.score(*lazy) == pytest.approx(theirs.score(X, y, weights))


@pytest.mark.parametrize("targets", [(), (1,), (3,), (40,)])
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("form", [np.asarray, sp.csc_matrix, sp.coo_array])
def test_targets_penalties_and_formats(in_process, monkeypatch, targets, fit_intercept, form):
    monkeypatch.setattr(reduction, "_PANEL", 1)
    X, y, weights = data(targets)
    model = NonnegativeLeastSquares(
        fit_intercept=fit_intercept, alpha=0.01, l1_ratio=0.5, bounds=(-0.2, 1)
    )
    ours = clone(model).fit(chunked(X, form), y, weights)
    assert_same_fit(ours, model.fit(X, y, weights), atol=1e-10)
    predicted = ours.predict(chunked(X, form))
    assert predicted.shape == predicted.compute().shape == y.shape
    assert ours.score(chunked(X, form), y) == pytest.approx(r2_score(y, model.predict(X)))


def test_the_condition_number_is_not_squared(in_process):
    t = np.linspace(0, 1, sum(CHUNKS))
    X = t[:, None] ** np.arange(13)
    y = X @ np.ones(13)
    assert np.linalg.cond(X) > 1e8
    model = NonnegativeLeastSquares(fit_intercept=False).fit(chunked(X), y)
    np.testing.assert_allclose(model.coef_, np.ones(13), atol=1e-5)


def test_constant_columns_far_means_and_small_integers(in_process):
    X, y, _ = data()
    X[:, 0], X[:, 1] = 0.1, X[:, 1] + 1e6
    model = NonnegativeLeastSquares().fit(chunked(X), y)
    assert model.coef_[0] == 0
    assert_same_fit(model, NonnegativeLeastSquares().fit(X, y), atol=1e-3)
    counts = (255 * data()[0]).astype(np.uint8)
    assert_same_fit(model.fit(chunked(counts), y), NonnegativeLeastSquares().fit(counts, y))


def test_the_score_of_a_constant_target(in_process):
    X = data()[0]
    model = NonnegativeLeastSquares().fit(chunked(X), np.full(len(X), 0.1))
    assert model.score(chunked(X), np.full(len(X), 0.1)) == 1
    assert model.score(chunked(X), np.ones(len(X))) == 0


def test_fit_reads_each_chunk_once_and_predict_none(in_process):
    X, y, _ = data()
    reads = []
    lazy = da.from_array(X, (40, -1)).map_blocks(lambda c: (reads.append(1), c)[1], meta=X[:0])
    predicted = NonnegativeLeastSquares().fit(lazy, y).predict(lazy)
    assert isinstance(predicted, da.Array)
    assert len(reads) == 6


def test_only_reduced_matrices_travel(dask_client):
    X = da.random.default_rng(0).random((200_000, 10), chunks=(25_000, -1)).persist()
    y = (X @ np.arange(10.0)).persist()
    float(y.sum())

    def sent():
        totals = dask_client.run(lambda dask_worker: dask_worker.transfer_outgoing_bytes_total)
        return sum(totals.values())

    before = sent()
    model = NonnegativeLeastSquares().fit(X, y)
    assert model.score(X, y) == pytest.approx(1)
    np.testing.assert_allclose(model.coef_, np.arange(10), atol=1e-10)
    # The scheduler may move a chunk to an idle worker, but never gathers them.
    assert 0 < sent() - before < X.nbytes / 2


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (MultiplicativeNNQP(precomputed=True), "precomputed=True is not supported with a Dask"),
        (MultiplicativeNNQP(update="isra"), "update='isra' is not supported with a Dask"),
        (NonnegativeLeastSquares(solver="isra"), "solver='isra' is not supported with a Dask"),
    ],
)
def test_unsupported_combinations_are_named(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(da.ones((6, 6), chunks=(3, -1)), np.ones(6))


def test_a_chunk_with_more_rows_than_declared_is_refused(in_process):
    X = da.ones((6, 2), chunks=(3, -1)).map_blocks(np.repeat, 2, 0, dtype=float)
    with pytest.raises(ValueError, match=r"has shape \(6, 2\), but the Dask array declares"):
        NonnegativeLeastSquares().fit(X, np.arange(6))


def test_bad_input_is_named(in_process):
    X, y, weights = data()
    lazy, model = chunked(X), NonnegativeLeastSquares()
    for arguments, message in [
        ((lazy.rechunk((50, 3)), y), "chunked by rows only"),
        ((lazy[lazy[:, 0] > 0], y), "X.compute_chunk_sizes"),
        ((lazy[:, 0], y), "Expected a 2D array"),
        ((lazy * 1j, y), "real numbers"),
        ((da.where(lazy > 0.99, np.nan, lazy), y), "X contains NaN"),
        ((da.ma.masked_greater(lazy, 0.9), y), "masked"),
        ((lazy, None), "requires y"),
        ((lazy, da.from_array(y[1:])), "inconsistent numbers of samples"),
        ((lazy, da.from_array(np.append(y[1:], np.inf))), "y contains infinity"),
        ((lazy, y, da.from_array(-weights)), "Negative values in sample_weight"),
        ((lazy, y, da.zeros(len(y))), "all zero"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.fit(*arguments)
        assert not hasattr(model, "n_features_in_")
    with pytest.raises(ValueError, match="expecting 6 features"):
        model.fit(lazy, y).predict(lazy[:, :5])


def test_a_grid_search_under_the_dask_backend(dask_client):
    X, y, _ = data()
    search = GridSearchCV(NonnegativeLeastSquares(), {"alpha": [0, 0.01, 1]}, cv=3, n_jobs=-1)
    serial = clone(search).set_params(n_jobs=None).fit(X, y)
    with joblib.parallel_config(backend="dask"):
        search.fit(X, y)
    scores = (s.cv_results_["mean_test_score"] for s in (search, serial))
    np.testing.assert_allclose(*scores)


def test_the_cluster_listens_on_the_loopback_interface_alone(dask_client):
    processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
    sockets = [c for p in processes for c in p.net_connections() if c.status == "LISTEN"]
    assert {c.laddr.ip for c in sockets} == {"127.0.0.1"}


@each_regressor
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_memory_map_is_not_copied(tmp_path, model, dtype):
    rng = np.random.default_rng(0)
    values = rng.random((30_000, 100)).astype(dtype)
    values.tofile(tmp_path / "X")
    X = np.memmap(tmp_path / "X", dtype, "r", shape=values.shape)
    y = values @ rng.random(100)
    expected = clone(model).fit(values, y).coef_
    tracemalloc.start()
    try:
        fitted = clone(model).fit(X, y)
        fitted.predict(X)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < X.nbytes / 3
    np.testing.assert_allclose(fitted.coef_, expected)
