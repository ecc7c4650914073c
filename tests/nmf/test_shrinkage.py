"""Missing values that predict, and weights without units."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

from sknnqp import NMF, NMFCV
from tests.nmf.problems import noisy, planted, relative, scipy_rows


def hide(X, share, seed=1):
    hidden = np.random.default_rng(seed).random(X.shape) < share
    return np.where(hidden, np.nan, X), hidden


def gappy_model(k, **options):
    return NMF(k, missing="ignore", random_state=0, **options)


@pytest.mark.parametrize(("seed", "beta"), [(0, 2), (1, 2), (2, 2), (3, 1), (4, 0)])
def test_with_most_entries_missing_the_guesses_beat_the_column_means(seed, beta):
    rng = np.random.default_rng(seed)
    X = rng.random((150, 5)) @ rng.random((5, 60)) * rng.gamma(25, 0.04, (150, 60))
    seen, hidden = hide(X, 0.85, seed)
    model = gappy_model(5, beta_loss=beta)
    guesses = model.inverse_transform(model.fit_transform(seen))
    means = np.broadcast_to(np.nanmean(seen, axis=0), X.shape)
    assert relative(guesses[hidden], X[hidden]) < 0.9 * relative(means[hidden], X[hidden])


def test_ratings_of_rare_films_stay_in_range():
    rng = np.random.default_rng(3)
    stars = 3.5 + 0.3 * rng.normal(size=(200, 3)) @ rng.normal(size=(3, 150))
    stars += 0.5 * rng.normal(size=150) + 0.7 * rng.normal(size=stars.shape)
    stars = np.clip(stars.round(), 1, 5)
    rated = rng.random(stars.shape) < 0.1 * rng.lognormal(0, 1.3, 150)
    seen = rated & (rng.random(stars.shape) < 0.7)
    model = NMF(5, random_state=0)
    W = model.fit_transform(sp.csr_array(stars * seen), weights=sp.csr_array(seen * 1.0))
    guesses = model.inverse_transform(W)
    assert 1 < guesses.min() < guesses.max() < 6
    assert np.sqrt(np.mean((guesses - stars)[rated & ~seen] ** 2)) < stars[rated & ~seen].std()


@pytest.mark.parametrize("beta", [2, 1, 0])
def test_exact_data_stays_exact(beta):
    W, H = planted(80, 50, 3)[1:]
    X = (W + 0.01) @ (H + 0.01)
    model = gappy_model(3, beta_loss=beta, max_iter=1000)
    assert relative(model.inverse_transform(model.fit_transform(hide(X, 0.4)[0])), X) < 1e-3


@pytest.mark.parametrize("beta", [2, 1])
def test_complete_data_is_left_alone(beta):
    X, weights = noisy(), np.linspace(1, 2, 40)
    shrunk, bare = (gappy_model(3, beta_loss=beta, shrinkage=how) for how in ("auto", None))
    W = shrunk.fit_transform(X, weights=weights)
    assert_array_equal(W, bare.fit_transform(X, weights=weights))
    assert_array_equal(shrunk.components_, bare.components_)


def test_the_reported_error_is_the_bare_loss_though_a_row_is_all_prior():
    seen = hide(noisy(), 0.3)[0]
    seen[3] = np.nan
    model = gappy_model(3, alpha_W=0.01)
    residual = seen - model.fit_transform(seen) @ model.components_
    assert_allclose(model.reconstruction_err_**2, np.nansum(residual**2))


def test_one_missing_entry_changes_little():
    X = noisy()
    seen = X.copy()
    seen[0, 0] = np.nan
    model = gappy_model(4, tol=1e-7, max_iter=1000)
    whole, gappy = (model.inverse_transform(model.fit_transform(A)) for A in (X, seen))
    assert relative(gappy, whole) < 0.003


@pytest.mark.parametrize("beta", [2, 1])
@pytest.mark.parametrize("weights", [None, np.geomspace(1e3, 1e5, 40)])
def test_transform_repeats_the_fit_a_row_at_a_time_and_after_pickling(beta, weights):
    seen = hide(noisy(), 0.5)[0]
    seen[3] = seen[:, 5] = np.nan
    model = gappy_model(3, beta_loss=beta)
    W = model.fit_transform(seen, weights=weights)
    assert_array_equal(pickle.loads(pickle.dumps(model)).transform(seen), W)
    assert_allclose(model.transform(seen[6:7]), W[6:7], rtol=1e-7)
    # With nothing to go by, a row is the typical one, and so is a column.
    assert_allclose(W[3], W.mean(axis=0), rtol=0.05)
    assert_allclose(model.components_[:, 5], model.components_.mean(axis=1), rtol=0.05)


@pytest.mark.parametrize("share", [0, 0.3])
def test_new_rows_are_shrunk_only_if_they_have_gaps(share):
    X = noisy(200)
    model = gappy_model(4).fit(hide(X[:150], share)[0])
    assert_allclose(model.transform(X[150:]), scipy_rows(X[150:], model.components_), atol=1e-9)
    seen = hide(X[150:], 0.88)[0]
    shrunk = model.inverse_transform(model.transform(seen))
    bare = model.inverse_transform(model.set_params(shrinkage=None).transform(seen))
    assert relative(shrunk, X[150:]) < 0.8 * relative(bare, X[150:])


def test_a_prior_is_dropped_with_its_components_and_learnt_for_known_ones():
    X, _, H = planted(200, noise=0.2)
    seen, hidden = hide(X, 0.88)
    model = gappy_model(4).fit(seen)
    model.components_ = H
    bare = model.transform(seen)
    residuals = (np.nansum((seen - W @ H) ** 2) for W in (bare, scipy_rows(seen, H, ~hidden)))
    assert_allclose(*residuals)
    shrunk = gappy_model(4, fixed_components=H).fit_transform(seen)
    assert relative(shrunk @ H, X) < 0.8 * relative(bare @ H, X)


@pytest.mark.parametrize("beta", [2, 1])
@pytest.mark.parametrize(
    ("dtype", "unit", "weight_unit"),
    [("f4", 1e-15, 1e45), ("f4", 1e20, 1e-60), ("f8", 1e170, 1e-200)],
)
def test_weights_and_gaps_have_no_units(beta, dtype, unit, weight_unit):
    seen, weights = hide(noisy(), 0.5)[0], np.random.default_rng(0).uniform(0.5, 2, (60, 40))
    model = gappy_model(3, beta_loss=beta)
    model.fit(seen, weights=weights)
    error, expected = model.reconstruction_err_, model.transform(seen) @ model.components_
    scaled = (unit * seen).astype(dtype)
    model.fit(scaled, weights=weight_unit * weights)
    found = model.transform(scaled).astype(float) @ (model.components_.astype(float) / unit)
    assert relative(found, expected) < 0.02
    assert_allclose(
        model.reconstruction_err_ / unit ** (beta / 2) / weight_unit**0.5, error, rtol=0.01
    )


@pytest.mark.parametrize(("dtype", "unit"), [("f4", 1e-25), ("f8", 1e200)])
def test_the_chosen_rank_has_no_units(dtype, unit):
    X = planted(50, 30, 3)[0] * np.random.default_rng(0).uniform(0.9, 1.1, (50, 30))
    X = (unit * X).astype(dtype)
    assert NMFCV([2, 3, 5], cv=3, random_state=0).fit(X).n_components_ == 3


@pytest.mark.parametrize("baseline", [30, 1e5])
def test_a_baseline_hides_no_rank(baseline):
    X = planted(60, 30, 3, noise=0.01)[0] + baseline
    assert NMFCV([1, 2, 4], cv=3, random_state=0).fit(X).n_components_ == 4


@pytest.mark.filterwarnings("ignore:.*dead")
@pytest.mark.parametrize("beta", [2, 1, 0])
def test_nothing_observed_gives_zeros(beta):
    assert not gappy_model(2, beta_loss=beta).fit_transform(np.full((4, 3), np.nan)).any()


@pytest.mark.parametrize("k", [2, 10])
def test_held_out_film_ratings_are_predicted(data_folder, k):
    ratings = sp.coo_array(sp.load_npz(data_folder / "ratings_movielens.npz"))
    held = np.random.default_rng(0).random(ratings.nnz) < 0.2
    X = sp.csr_array((ratings.data[~held], (ratings.row[~held], ratings.col[~held])), ratings.shape)
    model = NMF(k, random_state=0)
    W = model.fit_transform(X, weights=X.sign())
    guesses = np.einsum("ij,ji->i", W[ratings.row[held]], model.components_[:, ratings.col[held]])
    assert np.sqrt(np.mean((guesses - ratings.data[held]) ** 2)) <= 0.9


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("dtype", "fd")
@pytest.mark.parametrize("beta", [0, 1, 2])
def test_a_penalty_beyond_the_range_of_floats_collapses_the_fit(beta, dtype):
    X = hide(np.random.default_rng(0).random((30, 12)), 0.2)[0].astype(dtype)
    with pytest.warns(UserWarning, match="collapsed") as caught:
        W = gappy_model(3, beta_loss=beta, alpha_W=1e300).fit_transform(X)
    assert RuntimeWarning not in [warning.category for warning in caught]
    assert W.max() < 1e-3
