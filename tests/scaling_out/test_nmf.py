"""NMF on Dask arrays, on a cluster of two worker processes."""

import joblib
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GridSearchCV

from sknnqp import NMF, NMFCV, ConsensusNMF, MiniBatchNMF
from tests.memory import peak_bytes
from tests.nmf.problems import counts, noisy, planted, relative

da = pytest.importorskip("dask.array")
pytestmark = pytest.mark.usefixtures("dask_client")

SHORT = {"n_components": 3, "random_state": 0, "max_iter": 4, "tol": 0}


def chunked(X, heights=None, sparse=False):
    array = da.from_array(X, chunks=(heights or len(X) // 3 + 1, -1))
    return array.map_blocks(sp.csr_array, meta=sp.csr_array((0, 0))) if sparse else array


@pytest.mark.parametrize("sparse", [False, True])
def test_the_fit_matches_the_one_in_memory(sparse):
    X = counts(200, 30)
    spread, local = chunked(X, (70, 0, 1, 129), sparse), NMF(4, random_state=0).fit(X)
    model = NMF(4, random_state=0)
    W = model.fit_transform(spread)
    assert isinstance(W, da.Array)
    # The sums differ in their rounding, which grows until it is as large as a late step.
    assert_allclose(model.loss_curve_[:4], local.loss_curve_[:4], rtol=1e-10)
    assert_allclose(model.reconstruction_err_, local.reconstruction_err_, rtol=model.tol)
    assert relative(W.compute(), model.transform(X)) < 1e-10
    assert_allclose(model.score(spread), model.score(X))


@pytest.mark.parametrize(
    ("X", "options"),
    [
        (noisy(), {"init": "random", "n_init": 2, "alpha_W": 0.01}),
        (noisy(20, 50), {"init": "nndsvdar", "stopping": "projected-gradient"}),
        (noisy().astype(np.float32), {"fixed_components": planted()[2][:1]}),
        (noisy() * 1e200, {}),
        (counts().astype(np.uint8), {"solver": "cd"}),
        (counts(), {"solver": "mu", "beta_loss": 1}),
        (counts(), {"beta_loss": 1, "alpha_W": 0.01}),
        # Its first steps magnify float32's rounding to 1e-4, so both fits run to the minimum.
        (noisy().astype(np.float32), {"beta_loss": 0, "max_iter": 200, "tol": 1e-6}),
    ],
)
def test_options_match_too_on_dasks_own_threads(X, options):
    import dask

    local = NMF(**SHORT | options).fit(X)
    with dask.config.set(scheduler="threads"):
        model = NMF(**SHORT | options).fit(chunked(X))
    assert model.components_.dtype == local.components_.dtype
    assert_allclose(model.reconstruction_err_, local.reconstruction_err_, rtol=1e-4)


def test_x_is_read_no_more_often_than_the_manual_says():
    import dask

    reads = []

    def read():
        reads.append(1)
        return noisy()

    with dask.config.set(scheduler="synchronous"):
        NMF(**SHORT).fit(da.from_delayed(dask.delayed(read)(), (60, 40), float))
    assert len(reads) == 1 + 3 + SHORT["max_iter"] + 1


def test_transform_is_lazy():
    X = noisy()
    model = NMF(**SHORT).fit(X)
    W = model.transform(chunked(X))
    assert isinstance(model.inverse_transform(W), da.Array)
    assert_allclose(W.compute(), model.transform(X), atol=1e-12)
    unchecked = model.transform(chunked(-X))
    with pytest.raises(ValueError, match="Negative values"):
        unchecked.compute()


def test_neither_x_nor_w_reaches_the_client_or_the_scheduler():
    X = da.random.default_rng(0).random((600_000, 8), chunks=(300_000, -1)).persist()
    NMF(**SHORT).fit(X[:100])  # the imports
    # Both run in this process.
    assert peak_bytes(lambda: NMF(**SHORT).fit_transform(X)) < 300_000 * 3 * 8 / 2


def test_a_worker_is_restarted_during_a_fit(dask_client, monkeypatch):
    from sknnqp._dask.nmf_rows import DaskRows

    X = noisy(200, 30)
    expected = NMF(**SHORT).fit(chunked(X, 25)).loss_curve_
    run, updates = DaskRows.run, []

    def run_with_a_restart(rows, task, state, *arguments):
        updates.append(task.__name__ == "improve_W")
        if updates[-1] and sum(updates) == 3:
            (holder, *_), *_ = dask_client.who_has(dask_client.futures_of(state)).values()
            assert dask_client.restart_workers([holder]) == {holder: "OK"}
        return run(rows, task, state, *arguments)

    monkeypatch.setattr(DaskRows, "run", run_with_a_restart)
    assert_array_equal(NMF(**SHORT).fit(chunked(X, 25)).loss_curve_, expected)
    assert sum(updates) == 4


def test_a_grid_search_runs_on_the_cluster():
    search = GridSearchCV(NMF(**SHORT), {"omega": [0.1, 0.9]}, cv=2)
    expected = search.fit(noisy()).cv_results_["mean_test_score"]
    with joblib.parallel_config("dask"):
        search.set_params(n_jobs=2).fit(noisy())
    assert_array_equal(search.cv_results_["mean_test_score"], expected)


def test_consensus_runs_on_the_cluster_and_on_a_dask_array():
    X, model = counts(), ConsensusNMF(**SHORT, n_runs=2)
    expected = model.fit(X).components_
    assert relative(model.fit(chunked(X, 30)).components_, expected) < 1e-6
    expected = model.set_params(resample=True).fit(X).components_
    with joblib.parallel_config("dask"):
        assert_array_equal(model.set_params(n_jobs=2).fit(X).components_, expected)


@pytest.mark.parametrize(
    ("fit", "message"),
    [
        (lambda X: NMF(2, missing="ignore").fit(X), "missing='ignore' is not supported.*Dask"),
        (lambda X: NMF(2).fit(X, weights=2.0), "weights is not supported.*Dask"),
        (lambda X: NMFCV().fit(X), "NMFCV is not supported.*Dask"),
        (lambda X: NMF(2).fit(X.rechunk({1: 10})), "chunked by rows"),
        (lambda X: MiniBatchNMF(2).partial_fit(X), "MiniBatchNMF is not supported.*Dask"),
        (lambda X: ConsensusNMF(2, resample=True).fit(X), "resample=True is not supported.*Dask"),
        (lambda X: NMF(2).fit(X.map_blocks(lambda x: x[:, 1:])), "the Dask array declares"),
        (lambda X: NMF(2).fit(-X), "Negative values"),
        (lambda X: NMF(2).fit(X * np.nan), "NaN"),
    ],
)
def test_what_cannot_be_done_is_named(fit, message):
    with pytest.raises(ValueError, match=message):
        fit(chunked(noisy()))
