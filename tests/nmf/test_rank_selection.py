import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

from sknnqp import NMF, NMFCV
from sknnqp._core.nmf.rank import folds
from tests.memory import peak_bytes
from tests.nmf.problems import noisy, planted


@pytest.mark.parametrize("rank", [2, 5])
@pytest.mark.parametrize("noise", [0.0, 0.05, 0.5])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_a_planted_rank_comes_back(rank, noise, form):
    W, H = planted(100, 60, rank, seed=rank)[1:]
    X = W @ H * (1 + noise * np.random.default_rng(0).uniform(-0.5, 0.5, (100, 60)))
    assert NMFCV([8, 1, 2, 3, 4, 5, 6], random_state=0).fit(form(X)).n_components_ == rank


def test_a_planted_rank_comes_back_from_sparse_counts():
    rng = np.random.default_rng(0)
    X = sp.csr_array(rng.poisson(rng.gamma(0.2, 1, (400, 4)) @ rng.gamma(0.3, 1, (4, 300))))
    assert NMFCV(range(2, 8), random_state=0).fit(X).n_components_ == 4


@pytest.mark.parametrize("form", [np.asarray, sp.csc_array])
@pytest.mark.parametrize("shape", [None, (40,), (60, 40)])
def test_the_errors_are_those_of_fits_with_the_entries_missing(form, shape):
    rng = np.random.default_rng(0)
    X = np.where(rng.random((60, 40)) < 0.1, np.nan, noisy())
    weights = shape and rng.uniform(0.5, 2, shape)
    options = {"missing": "ignore", "random_state": 0, "tol": 1e-8, "max_iter": 2000}
    search = NMFCV([1, 3], cv=4, **options).fit(form(X), weights=weights)

    squares, times_held = np.zeros(2), np.zeros(X.shape)
    weight = np.isfinite(X) * (1 if weights is None else weights)
    for fold in folds(X.shape, 4, np.random.RandomState(0)):
        held = fold.row_groups[:, None] == fold.column_groups
        times_held += held
        for place, rank in enumerate([1, 3]):
            model = NMF(rank, **options)
            W = model.fit_transform(np.where(held, np.nan, X), weights=weights)
            squares[place] += np.nansum(weight * held * (X - W @ model.components_) ** 2)
    assert_array_equal(times_held, 1)
    assert_allclose(search.cv_errors_, squares / weight.sum(), rtol=1e-3)


def test_the_refit_is_nmf_at_that_rank_whatever_runs_the_folds():
    X = noisy()
    search, parallel = (NMFCV([1, 2, 4], random_state=0, n_jobs=n).fit(X) for n in (None, 2))
    assert_array_equal(search.cv_errors_, parallel.cv_errors_)
    assert_array_equal(search.transform(X), NMF(4, random_state=0).fit_transform(X))


def test_sparse_x_stays_sparse():
    X = sp.random_array((5000, 4000), density=0.002, random_state=np.random.default_rng(0))
    search = NMFCV([1, 2], cv=3, max_iter=2, tol=0)
    assert peak_bytes(lambda: search.fit(X)) < 5000 * 4000 / 2


@pytest.mark.parametrize(
    "bad",
    [
        {"n_components": []},
        {"n_components": [2, 0]},
        {"n_components": "auto"},
        {"cv": 2},
        {"init": "custom"},
    ],
    ids=str,
)
def test_bad_parameters_are_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        NMFCV(**bad).fit(noisy())
