"""The default solver on losses that are not squared."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
import sklearn.decomposition
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import kl_div

from sknnqp import NMF, NMFCV
from sknnqp._core.nmf.blocks import Block
from sknnqp._core.nmf.expansion import expand, expand_every_term
from sknnqp._core.nmf.weights import weigh
from tests.memory import peak_bytes
from tests.nmf.problems import counts, planted, relative

pytestmark = pytest.mark.kernels

BETAS = [-1, 0, 0.5, 1, 1.5, 3]
TIGHT = {"tol": 1e-10, "max_iter": 1000, "random_state": 0}


def positive(m=40, n=25, k=3, seed=0):
    noise = np.random.default_rng(seed).gamma(10, 0.1, (m, n))
    return (planted(m, n, k, seed=seed)[0] + 0.05) * noise


def data_for(beta):
    return counts(40, 25) if beta > 0 else positive()


def entry_losses(X, Y, beta):
    if beta in (0, 1):
        return kl_div(X, Y) if beta else kl_div(1, X / Y)
    cross = X * np.where(X > 0, Y, 1) ** (beta - 1)
    return (X**beta + (beta - 1) * Y**beta - beta * cross) / (beta * (beta - 1))


def divergence(X, W, H, beta, weights=1.0):
    observed = np.broadcast_to(weights, X.shape) * np.isfinite(X)
    kept = observed > 0
    return observed[kept] @ entry_losses(X[kept], (W.astype(float) @ H)[kept], beta)


def slopes(X, Y, beta):
    Y = np.maximum(Y, 1e-100)
    return Y ** (beta - 2) * (Y - X)


@settings(max_examples=100)
@given(
    shape=st.tuples(st.integers(2, 40), st.integers(2, 150), st.integers(1, 21)),
    beta=st.sampled_from(BETAS),
    form=st.sampled_from([np.asarray, np.asfortranarray, sp.csr_array]),
    kind=st.sampled_from(["none", "rows", "entries", "sparse"]),
    missing=st.sampled_from([0, 0.2, 0.8]),
)
def test_the_expansion_is_that_of_the_formulas(shape, beta, form, kind, missing):
    (m, n, k), rng = shape, np.random.default_rng(shape)
    W, Ht = rng.random((m, k)) + 0.1, rng.random((n, k)) + 0.1
    X = rng.gamma(2, size=(m, n)) * (rng.random((m, n)) < 0.6 if beta > 0 else 1)
    weights = {
        "none": np.ones((1, 1)),
        "rows": rng.uniform(0.1, 3, (m, 1)),
        "entries": rng.uniform(0.1, 3, (m, n)),
        "sparse": rng.uniform(0.1, 3, (m, n)) * (rng.random((m, n)) < 0.5) + np.eye(m, n),
    }[kind]
    hidden = rng.random((m, n)) < missing
    as_given = sp.csr_array(weights) if kind == "sparse" else weights
    block = Block(*weigh(form(np.where(hidden, np.nan, X)), as_given))
    if kind == "none" and not missing:
        block = Block(form(X))
    weights = weights * ~hidden / weights[weights > 0].mean()

    Y, convex = W @ Ht.T, max(beta, 1)
    bend = np.maximum(convex - 1 + (2 - convex) * X / Y, beta > 2) * Y ** (beta - 2)
    hessians = np.einsum("ij,ja,jb->abi", weights * bend, Ht, Ht)[np.tril_indices(k)]
    values = np.sum(weights * entry_losses(X, Y, beta), axis=1)
    for expander in expand, expand_every_term:
        found = expander(block.by_rows, W, Ht, beta, 2)
        assert_allclose(found.pull, (weights * X * Y ** (beta - 2)) @ Ht, rtol=1e-9)
        assert_allclose(found.push, (weights * Y ** (beta - 1)) @ Ht, rtol=1e-9, atol=1e-11)
        assert_allclose(found.terms[1 + 2 * k :], hessians, rtol=1e-9)
    assert_allclose(found.value, values, rtol=1e-9)
    by_columns = expand_every_term(block.by_columns, Ht, W, beta, 0)
    assert_allclose(by_columns.value.sum(), values.sum(), rtol=1e-9)


@pytest.mark.parametrize("beta", BETAS)
def test_the_fit_beats_multiplicative_updates_and_reports_its_true_loss(beta):
    X, model = data_for(beta), NMF(3, beta_loss=beta, random_state=0)
    ours = divergence(X, model.fit_transform(X), model.components_, beta)
    assert model.converged_
    assert_allclose(model.reconstruction_err_**2 / 2, ours, rtol=1e-10)
    assert (np.diff(model.loss_curve_) <= 0).all()
    peer = sklearn.decomposition.NMF(3, solver="mu", beta_loss=beta, tol=0, random_state=0)
    assert ours <= 1.005 * divergence(X, peer.fit_transform(X), peer.components_, beta)


@pytest.mark.parametrize(
    ("beta", "form", "shape", "alpha"),
    [
        (1, np.asarray, (40, 1), 0),
        (1, sp.csr_array, (25,), 0.01),
        (1, sp.csc_array, (40, 25), 0),
        (0, np.asarray, (40, 25), 0.01),
        (1.5, sp.csr_array, (), 0),
        (3, np.asfortranarray, (25,), 0.01),
    ],
)
def test_a_weighted_and_penalised_fit_with_gaps_is_stationary(beta, form, shape, alpha):
    rng = np.random.default_rng(1)
    X, weights = data_for(beta), rng.uniform(0.2, 5, shape)
    hidden = rng.random(X.shape) < 0.15
    options = {"missing": "ignore", "shrinkage": None, "alpha_W": alpha, "l1_ratio": 0.5}
    model = NMF(2, beta_loss=beta, **options, **TIGHT)
    W = model.fit_transform(form(np.where(hidden, np.nan, X)), weights=weights)
    H, weights = model.components_, weights * ~hidden
    pull = weights * slopes(X, W @ H, beta)
    for gradient, F, length in (pull @ H.T, W, 25), (W.T @ pull, H, 40):
        assert abs(np.minimum(gradient + length * alpha * (1 + F) / 2, F)).max() < 1e-2
    assert_allclose(model.reconstruction_err_**2 / 2, divergence(X, W, H, beta, weights))


@pytest.mark.parametrize("beta", BETAS)
def test_transform_solves_each_row_whatever_comes_with_it(beta):
    X, model = data_for(beta), NMF(4, beta_loss=beta, random_state=0)
    W, H = model.fit_transform(X), model.components_
    assert_array_equal(model.transform(X), W)
    assert_allclose(model.transform(X[[7, 2]]), W[[7, 2]], rtol=1e-9)
    assert_allclose(model.transform(sp.csr_array(X)), W, rtol=1e-6, atol=1e-9)
    assert (W == 0).any()
    for x, w in zip(X[:5], W, strict=False):
        polished = scipy.optimize.minimize(
            lambda v, x=x: (entry_losses(x, v @ H, beta).sum(), H @ slopes(x, v @ H, beta)),
            w + 1e-9,
            jac=True,
            bounds=[(1e-30, None)] * 4,
            tol=1e-14,
        )
        assert entry_losses(x, w @ H, beta).sum() <= polished.fun * (1 + 1e-9)


def test_transform_finishes_on_nearly_equal_components():
    rng = np.random.default_rng(0)
    W, model = rng.random((20, 4)), NMF(beta_loss=1)
    model.components_ = rng.random(30) + 0.003 * rng.random((4, 30))
    assert_allclose(model.transform(W @ model.components_), W, atol=1e-4)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("beta", [0.5, 1, 1.5])
def test_zero_rows_and_columns_give_zeros(form, beta):
    X, model = counts(30, 20), NMF(3, beta_loss=beta, random_state=0)
    new = X[:4].copy()
    X[3] = X[:, 5] = 0
    assert not model.fit_transform(form(X))[3].any()
    assert not model.components_[:, 5].any()
    # No W can explain a feature that no component has.
    without = new * (np.arange(20) != 5)
    assert_allclose(model.transform(form(new + np.eye(20)[5])), model.transform(form(without)))


@pytest.mark.parametrize("beta", [0, 1, 3])
@pytest.mark.parametrize(
    ("dtype", "unit"), [("f4", 1e-25), ("f4", 1e25), ("f8", 1e-200), ("f8", 7)]
)
def test_the_fit_has_no_units(beta, dtype, unit):
    X, model = positive(), NMF(3, beta_loss=beta, tol=1e-7, random_state=0)
    expected = model.fit_transform(X) @ model.components_
    W = model.fit_transform((unit * X).astype(dtype))
    assert W.dtype == model.components_.dtype == dtype
    assert relative(W.astype(float) @ (model.components_.astype(float) / unit), expected) < 0.01


def test_a_spectrogram_of_any_range_is_fitted_throughout():
    X = positive(60, 30)
    levels = np.geomspace(1, 1e-24, 30)
    model = NMF(3, beta_loss="itakura-saito", random_state=0)
    loud = model.fit(X).reconstruction_err_
    assert model.fit((X * levels).astype(np.float32)).reconstruction_err_ < 1.3 * loud


@pytest.mark.parametrize("beta", [0, 1])
def test_known_components_stay_and_exact_data_comes_back(beta):
    W, H = planted(40, 25, 3)[1:]
    X, known = (W + 0.01) @ (H + 0.01), 1e3 * (H[1:2] + 0.01)
    model = NMF(3, beta_loss=beta, fixed_components=known, max_iter=1000, random_state=0)
    assert relative(model.fit_transform(X) @ model.components_, X) < 1e-3
    assert_array_equal(model.components_[:1], known)


def test_a_known_component_may_lie_where_x_is_zero():
    X = counts(30, 20)
    X[:, 0] = 0
    W = NMF(3, beta_loss=1, fixed_components=np.eye(20)[:1], random_state=0).fit_transform(X)
    assert not W[:, 0].any()
    assert W[:, 1:].any(axis=0).all()


def test_a_dominant_entry_does_not_hide_the_rest_of_its_row():
    model = NMF(beta_loss=1.5)
    model.components_ = np.array([[1.0, 0, 0], [0, 1, 2]])
    assert_allclose(model.transform([[1e5, 1e-3, 2e-3]]), [[1e5, 1e-3]], rtol=1e-3)


@pytest.mark.parametrize("beta", [0, 1, 3])
def test_a_given_start_may_have_zeros_and_any_scale(beta):
    X, (_, W, H) = data_for(beta), planted(40, 25, 3, seed=5)
    W[0] = H[:, 0] = 0
    model = NMF(3, beta_loss=beta, init="custom").fit(X, W=1e-6 * W, H=H)
    best = NMF(3, beta_loss=beta, random_state=0).fit(X)
    assert model.reconstruction_err_ < 1.1 * best.reconstruction_err_


def test_restarts_and_warm_starts_only_improve():
    X, options = counts(), {"beta_loss": 1, "random_state": 0}
    errors = [NMF(6, n_init=n, **options).fit(X).reconstruction_err_ for n in (1, 4)]
    assert errors[1] <= errors[0]
    model = NMF(6, warm_start=True, max_iter=2, tol=0, **options)
    assert (np.diff([model.fit(X).reconstruction_err_ for _ in range(3)]) < 0).all()


@pytest.mark.parametrize(
    "option",
    [{"omega": 0.5}, {"memory": 0}, {"extrapolate": False}, {"stopping": "projected-gradient"}],
)
def test_the_solvers_options_act(option):
    X = counts()
    usual, other = (NMF(8, beta_loss=1, random_state=0, **o).fit(X) for o in ({}, option))
    assert not np.array_equal(usual.components_, other.components_)
    assert_allclose(other.reconstruction_err_, usual.reconstruction_err_, rtol=0.02)


def test_kullback_leibler_touches_only_the_nonzeros():
    X = sp.random_array((20_000, 20_000), density=1e-4, random_state=np.random.default_rng(0))
    model = NMF(2, beta_loss=1, max_iter=2, tol=0, random_state=0)
    assert peak_bytes(lambda: model.fit(X)) < 20e6


def test_a_zero_that_weighs_nothing_is_allowed_for_itakura_saito():
    X = positive()
    seen = np.random.default_rng(0).random(X.shape) < 0.7
    model = NMF(3, beta_loss=0, random_state=0)
    W = model.fit_transform(sp.csr_array(X * seen), weights=sp.csr_array(seen * 1.0))
    assert_allclose(model.reconstruction_err_**2 / 2, divergence(X, W, model.components_, 0, seen))
    with pytest.raises(ValueError, match="contains zeros"):
        model.fit(X * seen, weights=np.ones(25))


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_the_rank_of_sparse_counts_comes_back(form):
    rng = np.random.default_rng(0)
    X = form(rng.poisson(rng.gamma(0.2, 2, (120, 3)) @ rng.gamma(0.3, 1, (3, 80))))
    search = NMFCV([2, 3, 5], cv=3, beta_loss="kullback-leibler", random_state=0).fit(X)
    assert search.n_components_ == 3
    assert np.isfinite(search.cv_errors_).all()


def test_an_infinite_held_out_loss_is_named():
    with pytest.raises(ValueError, match="shrinkage='auto'"):
        NMFCV([1, 2], cv=3, beta_loss=1, shrinkage=None, random_state=0).fit(np.eye(6))


def test_the_planted_mutational_signatures_are_found(data_folder):
    arrays = np.load(data_folder / "mut_synthetic_kidney_ovary.npz")
    X = np.random.default_rng(0).poisson(arrays["X"].T)
    found = NMF(11, beta_loss="kullback-leibler", random_state=0).fit(X).components_
    true, found = (F / np.linalg.norm(F, axis=1)[:, None] for F in (arrays["signatures"].T, found))
    assert np.count_nonzero((true @ found.T).max(axis=1) >= 0.9) >= 10


@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, sp.csr_array])
@pytest.mark.parametrize("k", [1, 7, 16, 35])
def test_the_expansion_in_single_precision_is_that_of_the_formulas(form, k):
    rng = np.random.default_rng(k)
    X, W, Ht = (
        rng.poisson(1.0, (83, 150)) / 1,
        rng.random((83, k)) + 0.1,
        rng.random((150, k)) + 0.1,
    )
    found = expand(Block(form(X)).by_rows, W.astype(np.float32), Ht.astype(np.float32), 1, 2)
    Y, (a, b) = W @ Ht.T, np.tril_indices(k)
    assert_allclose(found.value, kl_div(X, Y).sum(axis=1), rtol=1e-5)
    assert_allclose(found.pull, (X / Y) @ Ht, rtol=1e-5)
    assert_allclose(found.terms[1 + 2 * k :].T, (X / Y**2) @ (Ht[:, a] * Ht[:, b]), rtol=1e-5)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_a_large_exact_fit_goes_beyond_single_precision(form):
    rng = np.random.default_rng(0)
    X = rng.gamma(0.5, size=(150, 3)) @ rng.gamma(0.5, size=(3, 100))
    model = NMF(3, beta_loss=1, random_state=0, max_iter=1000)
    W = model.fit_transform(form(X))
    assert divergence(X, W, model.components_, 1) < 1e-10 * X.sum()


def test_transform_solves_rows_beyond_the_range_of_single_precision():
    X = counts(40, 25)
    model = NMF(3, beta_loss=1, random_state=0).fit(X)
    scales = np.resize([1, 1e-50, 1e-38, 1e-20, 1e20, 1e37, 1e45], (40, 1))
    W = model.transform(X)
    assert_allclose(model.transform(X * scales) / scales, W, atol=1e-6 * W.max())


def test_isolated_counts_do_not_claim_the_components():
    ratios = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        mean = rng.exponential(size=(60, 7)) ** 2 @ rng.exponential(size=(7, 30)) ** 2
        X = rng.poisson(0.05 * mean / mean.mean()).astype(float)
        peer = sklearn.decomposition.NMF(4, beta_loss=1, solver="mu", random_state=0).fit(X)
        ours = NMF(4, beta_loss=1, random_state=0).fit(X)
        ratios.append(ours.reconstruction_err_ / peer.reconstruction_err_)
    assert np.mean(ratios) < 1.005
    assert max(ratios) < 1.05


@pytest.mark.parametrize("beta", [2.5, 3, 4])
def test_rows_that_a_penalty_empties_become_exact_zeros(beta):
    rng = np.random.default_rng(0)
    X = rng.random((600, 20)) * rng.random((600, 1)) ** 2
    model = NMF(3, beta_loss=beta, alpha_W=0.03, l1_ratio=1)
    model.components_ = rng.random((3, 20))
    W = model.transform(X)
    assert (W == 0).all(axis=1).mean() > 0.5
    assert W.min(initial=1, where=W > 0) > 1e-10
