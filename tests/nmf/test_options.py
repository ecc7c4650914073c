"""Missing values, weights, fixed components, restarts and warm starts."""

import numpy as np
import pytest
import scipy.sparse as sp
from joblib import parallel_config
from numpy.testing import assert_allclose, assert_array_equal

from sknnqp import NMF, non_negative_factorization
from tests.nmf.problems import counts, noisy, objective, planted, relative, scipy_rows

FORMS = [np.asarray, np.asfortranarray, sp.csr_array, sp.csc_array]


def hide(X, share, seed=1):
    hidden = np.random.default_rng(seed).random(X.shape) < share
    return np.where(hidden, np.nan, X), hidden


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("share", [0.3, 0.6])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_hidden_entries_of_a_rank_five_matrix_come_back(seed, share, dtype):
    rng = np.random.default_rng(seed)
    X = rng.random((200, 5)) @ rng.random((5, 100))
    seen, hidden = hide(X, share, seed + 10)
    model = NMF(5, missing="ignore", random_state=0)
    filled = model.inverse_transform(model.fit_transform(seen.astype(dtype)))
    assert relative(filled[hidden], X[hidden]) < 0.01


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("share", [0.2, 0.7])
def test_transform_and_score_use_the_observed_entries(form, share):
    X, hidden = hide(counts(), share)
    X[3] = X[:, 5] = np.nan
    X[4, 2:] = np.nan
    given = form(X)
    model = NMF(3, missing="ignore", shrinkage=None, random_state=0, tol=1e-3)
    W, H = model.fit_transform(given), model.components_
    assert not W[3].any()
    assert not H[:, 5].any()
    assert_array_equal(model.transform(given), W)
    loss = objective(X, W, H)
    assert_allclose(loss, objective(X, scipy_rows(X, H, ~np.isnan(X)), H), rtol=1e-9)
    assert_allclose(model.reconstruction_err_**2 / 2, loss)
    assert_allclose(model.score(given), -loss / np.isfinite(X).sum())
    assert np.isnan(X[hidden]).all()


def test_a_mask_marks_missing_entries():
    X, hidden = hide(counts(), 0.2)
    masked = np.ma.masked_array(counts().astype(int), hidden)
    model = NMF(3, missing="ignore", random_state=0)
    assert_array_equal(model.fit_transform(masked), model.fit_transform(X))
    with pytest.raises(ValueError, match="mask"):
        NMF(3).fit(masked)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("shape", [(), (60, 1), (40,), (1, 40), (60, 40), "sparse"])
@pytest.mark.parametrize("share", [0, 0.2])
@pytest.mark.parametrize("alpha", [0, 0.003])
def test_a_weighted_fit_is_stationary_for_the_weighted_objective(form, shape, share, alpha):
    rng = np.random.default_rng(2)
    weights = rng.uniform(0.1, 5, (60, 40) if shape == "sparse" else shape)
    given = sp.coo_array(weights := weights * (weights > 1)) if shape == "sparse" else weights
    X = hide(noisy(), share)[0]
    bare = {"missing": "ignore", "shrinkage": None}
    model = NMF(3, alpha_W=alpha, tol=1e-12, max_iter=5000, random_state=0, **bare)
    W, H = model.fit_transform(form(X), weights=given), model.components_
    pull = np.nan_to_num(weights * (W @ H - X))
    for gradient, F in (pull @ H.T + 40 * alpha * W, W), (W.T @ pull + 60 * alpha * H, H):
        assert abs(np.minimum(gradient, F)).max() < 1e-3
    assert_allclose(model.loss_curve_[-1], objective(X, W, H, alpha, alpha, weights=weights))


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_a_weight_of_zero_is_a_missing_entry(form):
    seen, hidden = hide(noisy(), 0.25)
    spoilt = np.where(hidden, 1e6, seen)
    one, other = (
        NMF(4, missing=how, random_state=0, max_iter=3, tol=0) for how in ("ignore", "raise")
    )
    W = other.fit_transform(form(spoilt), weights=~hidden)
    assert relative(W, one.fit_transform(form(seen))) < 1e-8
    assert_allclose(one.reconstruction_err_, other.reconstruction_err_)


def test_a_missing_block_is_filled_in():
    X = planted(120, 80, 5)[0]
    hidden = (np.arange(120)[:, None] - np.arange(80)) % 4 == 0
    model = NMF(5, missing="ignore", random_state=0)
    filled = model.inverse_transform(model.fit_transform(np.where(hidden, np.nan, X)))
    assert relative(filled[hidden], X[hidden]) < 0.01


def test_whole_weights_on_samples_repeat_them():
    X, repeats = noisy(), np.arange(60) % 4
    tight = {"n_components": 4, "tol": 1e-9, "max_iter": 2000, "random_state": 0}
    weighted = NMF(**tight).fit(X, weights=repeats[:, None])
    repeated = NMF(**tight).fit(np.repeat(X, repeats, axis=0))
    assert_allclose(weighted.reconstruction_err_, repeated.reconstruction_err_, rtol=1e-5)


def test_weights_on_features_apply_to_new_rows():
    X, weights = noisy(), np.geomspace(1e-3, 1e3, 40)
    model = NMF(3, random_state=0)
    assert_array_equal(model.fit_transform(X, weights=weights), model.transform(X))
    assert_allclose(model.transform(X), scipy_rows(X, model.components_, weights), atol=1e-8)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (np.ones(60), r"\(60, 1\) for samples"),
        (np.ones((2, 60, 40)), "does not broadcast"),
        (-np.ones(40), "Negative values in weights"),
        (np.zeros(40), "all zero"),
        (np.full(40, np.nan), "weights contains NaN"),
    ],
)
def test_bad_weights_are_named(weights, message):
    with pytest.raises(ValueError, match=message):
        NMF(2).fit(noisy(), weights=weights)


@pytest.mark.parametrize("solver", ["cd", "mu"])
def test_unsupported_combinations_are_named(solver):
    with pytest.raises(
        ValueError, match=f"missing='ignore' is not supported with solver='{solver}'"
    ):
        NMF(2, solver=solver, missing="ignore").fit(noisy())
    with pytest.raises(ValueError, match=f"weights is not supported with solver='{solver}'"):
        NMF(2, solver=solver).fit(noisy(), weights=2.0)
    with pytest.raises(ValueError, match="projected-gradient"):
        NMF(2, solver=solver, stopping="projected-gradient").fit(noisy())


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"init": "random", "n_init": 2},
        {"missing": "ignore"},
        {"alpha_W": 1e-7},
        {"solver": "cd"},
        {"solver": "mu", "beta_loss": 1},
    ],
    ids=str,
)
def test_fixed_components_stay_and_the_others_are_learnt(options):
    X, _, H = planted()
    known = H[[2, 0]] * [[1e3], [0.01]] if "alpha_W" not in options else H[[2, 0]]
    model = NMF(4, fixed_components=known, random_state=0, max_iter=1000, **options)
    W = model.fit_transform(hide(X, 0.1)[0] if "missing" in options else X)
    assert_array_equal(model.components_[:2], known)
    assert relative(W @ model.components_, X) < (0.02 if options.get("solver") == "mu" else 0.002)


def test_with_all_components_fixed_the_fit_is_nnls():
    X, _, H = planted(noise=0.3)
    for model in NMF(fixed_components=H), NMF(4, fixed_components=H.tolist(), n_init=3):
        assert_allclose(model.fit_transform(X), scipy_rows(X, H), atol=1e-11)
        assert_array_equal(model.components_, H)
        assert model.converged_


@pytest.mark.parametrize(
    ("fixed", "message"),
    [
        (np.ones((3, 40)), "more than n_components"),
        (-np.ones((1, 40)), "Negative"),
        (np.zeros((1, 40)), "full of zeros"),
        (np.full((1, 40), np.inf), "infinity"),
    ],
)
def test_bad_fixed_components_are_named(fixed, message):
    with pytest.raises(ValueError, match=f"fixed_components.*{message}|{message}.*fixed_comp"):
        NMF(2, fixed_components=fixed).fit(noisy())


def test_restarts_keep_the_best_whatever_runs_them():
    X = np.random.default_rng(1).random((60, 50)) ** 8

    def fit(**options):
        return NMF(8, random_state=0, **options).fit(X)

    errors = [fit(n_init=n_init).reconstruction_err_ for n_init in (1, 4, 12)]
    assert errors[0] >= errors[1] >= errors[2] < errors[0]
    serial = fit(n_init=12)
    assert_array_equal(fit(n_init=12, n_jobs=2).components_, serial.components_)
    with parallel_config("loky"):
        assert_array_equal(fit(n_init=12, n_jobs=2).components_, serial.components_)


@pytest.mark.parametrize("solver", ["nmcg", "cd", "mu"])
def test_a_warm_start_goes_on(solver):
    X = noisy()
    model = NMF(4, solver=solver, init="random", warm_start=True, max_iter=3, tol=0, random_state=0)
    errors = [model.fit(X).reconstruction_err_ for _ in range(4)]
    assert (np.diff(errors) < 0).all()
    assert model.set_params(warm_start=False).fit(X).reconstruction_err_ == errors[0]
    with pytest.raises(ValueError, match="warm_start=True, but components_ has shape"):
        model.set_params(warm_start=True, n_components=5).fit(X)


def test_the_function_takes_the_options_too():
    X, _, H = planted(noise=0.1)
    X, weights = hide(X, 0.2)[0], np.linspace(1, 3, 40)
    bare = {"missing": "ignore", "shrinkage": None}
    W = non_negative_factorization(X, H=H, update_H=False, weights=weights, **bare)[0]
    assert_allclose(W, scipy_rows(X, H, weights * np.isfinite(X)), atol=1e-10)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_a_mask_and_nan_hide_entries_together(form):
    X, rng = noisy(), np.random.default_rng(0)
    X[rng.random(X.shape) < 0.3] = 0
    absent, masked = rng.random((2, *X.shape)) < 0.15
    model = NMF(4, missing="ignore", random_state=0)
    W = model.fit_transform(form(np.where(absent, np.nan, X)), weights=3.0 * ~masked)
    residual = (X - W @ model.components_)[~absent & ~masked]
    assert_allclose(model.reconstruction_err_, np.sqrt(3) * np.linalg.norm(residual))
