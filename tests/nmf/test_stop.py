"""The stop follows the residual, and the reported loss is the true one, in any units."""

from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
import sklearn.decomposition
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning

from sknnqp import NMF
from sknnqp._core.nmf import projection
from tests.nmf.problems import noisy, planted, relative

slow_is_fine = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def dominated(kind, seed):
    """Return X, the rank that fits it, and the norm of its noise."""
    _, W, H = planted(120, 50, 5, seed=seed)
    noise = 0.02 * np.random.default_rng(seed).random((120, 50))
    if kind == "rows":
        W[:3] *= 2000
    if kind == "columns":
        H[:, :3] *= 2000
    X = W @ H + noise + 3000 * (kind == "baseline")
    if kind == "entry":
        X[7, 3] = 99_999
    return X, 5 + (kind in ("entry", "baseline")), norm(noise)


def error_of(model, X, given):
    return norm(X - model.fit_transform(given).astype(float) @ model.components_)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("dtype", "fd")
@pytest.mark.parametrize("kind", ["entry", "rows", "columns", "baseline"])
def test_a_dominant_part_does_not_hide_the_rest(kind, dtype, form, seed):
    X, k, noise = dominated(kind, seed)
    X, model = X.astype(dtype), NMF(k, random_state=0)
    error = error_of(model, X, form(X))
    assert model.converged_
    assert error < noise
    assert_allclose(model.reconstruction_err_, error, rtol=1e-6)


@pytest.mark.parametrize("kind", ["rows", "columns"])
def test_nor_does_it_under_weights(kind):
    X, k, noise = dominated(kind, 0)
    model, weights = NMF(k, random_state=0), np.random.default_rng(0).uniform(1, 2, X.shape)
    assert norm(X - model.fit_transform(X, weights=weights) @ model.components_) < noise


def test_a_dominant_entry_in_a_very_sparse_matrix():
    rng = np.random.default_rng(0)
    blocks = [sp.coo_array(np.outer(rng.random(9), rng.random(9))) for _ in range(4)]
    X = sp.block_diag(blocks).tolil()
    X.resize((200, 200))
    X[0, 1] += 0.01
    X[150, 150] = 1e7
    model = NMF(5, random_state=0)
    error = error_of(model, X.toarray(), X)
    assert error < 0.01
    assert_allclose(model.reconstruction_err_, error, rtol=1e-6)


@pytest.mark.parametrize("noise", [0.3, 1e-3, 1e-5])
def test_beginning_in_single_precision_costs_no_accuracy(noise):
    X = planted(500, 150, 10, noise=noise)[0]
    model = NMF(10, random_state=0)
    W = model.fit_transform(X)
    longer = NMF(10, init="custom", tol=0, max_iter=100).fit(X, W=W, H=model.components_)
    assert model.converged_
    assert W.dtype == model.components_.dtype == np.float64
    assert model.reconstruction_err_ < 1.01 * longer.reconstruction_err_
    assert_array_equal(W, model.transform(X))
    assert (np.diff(model.loss_curve_) <= 0).all()


@pytest.mark.filterwarnings("ignore:.*components are dead")
@pytest.mark.parametrize("k", [4, 6])
@pytest.mark.parametrize("dtype", "fd")
def test_an_exact_fit_converges(k, dtype):
    X = planted()[0].astype(dtype)
    model = NMF(k, random_state=0).fit(X)
    assert model.converged_
    assert model.reconstruction_err_ < 1e-5 * norm(X)


@slow_is_fine
@pytest.mark.parametrize(("beta", "unit"), [(0, 1e-8), (0.5, 1e-8), (1, 1e-9)])
def test_mu_reports_the_true_loss_and_warns_of_its_floors(beta, unit):
    X = unit * (0.1 + noisy() ** 4)
    model = NMF(3, solver="mu", beta_loss=beta, init="random", random_state=0, max_iter=3)
    with pytest.warns(UserWarning, match="floors.*Multiply X"):
        Y = model.fit_transform(X) @ model.components_
    ratio = X / Y
    terms = {
        0: ratio - np.log(ratio) - 1,
        0.5: 2 * (np.sqrt(X) - np.sqrt(Y)) ** 2 / np.sqrt(Y),
        1: X * np.log(ratio) - X + Y,
    }
    assert_allclose(model.reconstruction_err_, np.sqrt(2 * terms[beta].sum()), rtol=1e-9)
    with pytest.warns(UserWarning, match="floors"):
        model.transform(X)


def test_mu_warns_when_the_floor_of_its_start_flattens_the_components():
    with pytest.warns(UserWarning, match="floors"):
        NMF(3, solver="mu").fit(1e-14 * noisy())


@pytest.mark.parametrize("beta", [1, 2, 3])
def test_mu_stays_finite_where_scikit_learn_overflows(beta):
    model = NMF(3, solver="mu", beta_loss=beta, tol=0, max_iter=5)
    assert np.isfinite(model.fit_transform(1e27 * noisy().astype(np.float32))).all()
    assert np.isfinite(model.reconstruction_err_)


@slow_is_fine
@pytest.mark.filterwarnings("ignore:.*floors")
@pytest.mark.parametrize("init", ["random", "nndsvda"])
@pytest.mark.parametrize("unit", [1e-8, 1e9])
@pytest.mark.parametrize(
    "options",
    [{"solver": "cd"}, {"solver": "mu"}, *({"solver": "mu", "beta_loss": b} for b in (0, 1))],
    ids=str,
)
def test_a_change_of_units_keeps_scikit_learns_iterates(options, unit, init):
    if (options["solver"], init) == ("cd", "nndsvda") and unit > 1:
        init = "nndsvd"  # a sweep would cancel that fill, and leave only its rounding
    X = ((0.1 + noisy()) * unit).astype(np.float32)
    ours, theirs = (
        kind(3, init=init, random_state=0, tol=0, max_iter=5, **options)
        for kind in (NMF, sklearn.decomposition.NMF)
    )
    W, expected = ours.fit_transform(X), theirs.fit_transform(X.astype(float))
    assert relative(W @ ours.components_, expected @ theirs.components_) < 1e-3
    assert relative(ours.transform(X), theirs.transform(X.astype(float))) < 1e-2


@pytest.mark.parametrize(("unit", "dtype"), [(2.0**-80, "f"), (2.0**80, "f"), (2.0**-900, "d")])
@pytest.mark.parametrize("options", [{}, {"solver": "cd"}], ids=str)
def test_transform_takes_any_units_of_x_and_of_the_components(options, unit, dtype):
    X = noisy().astype(dtype)
    model = NMF(3, random_state=0, tol=1e-3, **options).fit(X)
    W = model.transform(X)
    assert_allclose(model.transform(X * unit) / unit, W, atol=1e-5)
    model.components_ = model.components_ * unit
    assert_allclose(model.transform(X) * unit, W, atol=1e-5)


@pytest.mark.parametrize("beta", [1, 2])
@pytest.mark.parametrize(("size", "dtype"), [(1e200, "d"), (1e-200, "d"), (1e25, "f")])
def test_a_given_w_may_have_any_size(size, dtype, beta):
    X, W, H = (F.astype(dtype) for F in planted(noise=0.2))
    plain, odd = (
        NMF(4, init="custom", beta_loss=beta).fit(X, W=start, H=H) for start in (W, size * W)
    )
    assert_allclose(odd.reconstruction_err_, plain.reconstruction_err_, rtol=0.01)


def test_fixed_components_must_fit_the_precision_of_x():
    with pytest.raises(ValueError, match="fixed_components has a value too large"):
        NMF(3, fixed_components=np.full(40, 1e50)).fit(noisy().astype("f"))


@pytest.mark.parametrize("options", [{"tol": 0}, {"max_iter": 1}], ids=str)
def test_unsolved_rows_are_reported_as_such(options, monkeypatch):
    monkeypatch.setattr(projection, "solve_rows", partial(projection.solve_rows, most_steps=1))
    model = NMF(beta_loss=1, **options)
    model.components_ = planted()[2]
    with pytest.warns(ConvergenceWarning, match="Newton's method"):
        model.transform(noisy())
