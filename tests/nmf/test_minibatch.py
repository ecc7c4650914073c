import pickle

import numpy as np
import pytest
import scipy.sparse as sp
import sklearn.decomposition as theirs
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from sknnqp import NMF, MiniBatchNMF
from tests.nmf.problems import counts, noisy, objective, planted, relative, scipy_rows

each_method = pytest.mark.parametrize(
    "method", [{}, {"beta_loss": 1}, {"solver": "mu"}, {"solver": "mu", "beta_loss": 1}], ids=str
)


def streamed(model, X, size, passes=1):
    for _ in range(passes):
        for top in range(0, X.shape[0], size):
            model.partial_fit(X[top : top + size])
    return model


def loss(model, X):
    """Return the least loss of any W with the model's components, whoever fitted them."""
    judge = NMF(beta_loss=model.beta_loss)
    judge.components_ = model.components_
    return -judge.score(X)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("beta", [0, 0.5, 1, 1.5, 2, 3])
@pytest.mark.parametrize(
    "options",
    [
        {"tol": 1e-2},
        {"init": "random", "alpha_W": 0.01, "l1_ratio": 0.3, "max_no_improvement": 3},
        {"fresh_restarts": True, "forget_factor": 0.2, "transform_max_iter": 7, "max_iter": 2},
    ],
    ids=str,
)
def test_mu_gives_scikit_learns_iterates(form, beta, options):
    X = form(counts(50, 12) + (beta == 0))
    options = {"batch_size": 16, "beta_loss": beta, "random_state": 0, "max_iter": 20} | options
    ours, original = MiniBatchNMF(3, solver="mu", **options), theirs.MiniBatchNMF(3, **options)
    assert relative(ours.fit_transform(X), original.fit_transform(X)) < 1e-8
    assert (ours.n_iter_, ours.n_steps_) == (original.n_iter_, original.n_steps_)
    assert_allclose(ours.reconstruction_err_, original.reconstruction_err_, rtol=1e-4)
    assert relative(ours.transform(X), original.transform(X)) < 1e-8
    for pair in (ours, original), (clone(ours), clone(original)):
        found, expected = (streamed(model, X, 20) for model in pair)
        assert relative(found.components_, expected.components_) < 1e-8
        assert found.n_steps_ == expected.n_steps_


def test_it_has_scikit_learns_parameters_and_attributes():
    ours, original = MiniBatchNMF(2, tol=0.01), theirs.MiniBatchNMF(2, tol=0.01)
    assert ours.get_params() == original.get_params() | {"solver": "nmcg"}
    for method in ("partial_fit", "fit"):
        names = dir(getattr(original, method)(noisy()))
        assert {name for name in names if name[0] != "_"} <= set(
            dir(getattr(ours, method)(noisy()))
        )


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(("beta", "form"), [(1, sp.csr_array), (2, np.asarray)])
def test_the_default_solver_is_as_good_as_scikit_learns(beta, form):
    ours, original = (
        kind(4, batch_size=100, beta_loss=beta, random_state=0)
        for kind in (MiniBatchNMF, theirs.MiniBatchNMF)
    )
    ratios = []
    for X in (counts(400, 30, seed) for seed in range(4)):
        two_passes = streamed(clone(ours), form(X), 100, 2), streamed(clone(original), X, 100, 2)
        assert loss(two_passes[0], X) < loss(two_passes[1], X)
        ratios.append(loss(ours.fit(form(X)), X) / loss(original.fit(X), X))
        assert ours.converged_
    # On such noisy data either may find the better minimum.
    assert np.mean(ratios) < 1.005


def test_fit_transform_is_an_exact_solve_and_reports_its_objective():
    X, penalty = noisy(300), {"alpha_W": 1e-3, "alpha_H": 2e-3, "l1_ratio": 0.5}
    model = MiniBatchNMF(4, batch_size=64, random_state=0)
    W = model.fit_transform(X)
    assert_allclose(W, scipy_rows(X, model.components_), atol=1e-10)
    assert_allclose(model.reconstruction_err_, np.linalg.norm(X - W @ model.components_))
    W = model.set_params(**penalty).fit_transform(X)
    assert_allclose(model.loss_curve_[-1], objective(X, W, model.components_, **penalty))
    assert model.loss_curve_[-1] < 1.05 * NMF(4, **penalty).fit(X).loss_curve_[-1]


@pytest.mark.parametrize("beta", [0, 1, 2])
@pytest.mark.parametrize(("dtype", "unit"), [("f8", 4.0**-248), ("f8", 4.0**248), ("f4", 4.0**-40)])
def test_units_do_not_matter(beta, dtype, unit):
    # Both fits see the same digits, since rounding alone can lead to another local minimum.
    X = (noisy(120, 15) + 0.1).astype(dtype).astype(float)
    model = MiniBatchNMF(4, batch_size=30, beta_loss=beta, random_state=0)
    for learn in (lambda X: clone(model).fit(X), lambda X: streamed(clone(model), X, 30, 2)):
        scaled = learn((unit * X).astype(dtype))
        scaled.components_ = scaled.components_.astype(float) / unit**0.5
        assert_allclose(loss(scaled, X), loss(learn(X), X), rtol=0.02)


@pytest.mark.parametrize("beta", [1, 2])
@pytest.mark.parametrize("first", ["one row", "zeros", "rank one", "rank two"])
def test_a_poor_first_batch_is_outgrown(beta, first):
    X = noisy(600, 20)
    rows = {"one row": [0], "zeros": [0] * 9, "rank one": [0] * 9, "rank two": [0, 1] * 9}[first]
    model = MiniBatchNMF(4, beta_loss=beta, random_state=1).partial_fit(
        X[rows] * (first != "zeros")
    )
    assert np.isfinite(model.transform(X)).all()
    assert loss(streamed(model, X, 20, 3), X) < 1.15 * loss(NMF(4, beta_loss=beta).fit(X), X)


def test_assigned_components_outlast_a_poor_first_batch():
    X, _, H = planted(100, 20)
    model = MiniBatchNMF(4)
    model.components_ = H
    assert_allclose(streamed(model.partial_fit(X[:1]), X, 50).components_, H, atol=0.02)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(("beta", "unit"), [(2, 1e-300), (2, 1e-20), (1, 1e-300), (0, 1e-9)])
@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_mu_warns_of_data_below_its_floors(method, beta, unit):
    model = MiniBatchNMF(3, solver="mu", beta_loss=beta, max_iter=2, random_state=0)
    with pytest.warns(UserWarning, match="floors.*Multiply X"):
        getattr(model, method)(unit * noisy())
    with pytest.warns(UserWarning, match="floors"):
        model.transform(unit * noisy())


def test_a_limit_that_is_never_reached_may_be_huge():
    X = planted(noise=0.1)[0]
    huge, ample = (
        MiniBatchNMF(4, fresh_restarts_max_iter=limit, random_state=0).partial_fit(X)
        for limit in (2**31 - 1, 500)
    )
    assert_array_equal(huge.components_, ample.components_)


def test_a_first_batch_too_small_for_the_svd_starts_at_random():
    X = noisy()[:2]
    found, expected = (MiniBatchNMF(4, init=init, random_state=0) for init in ("nndsvda", "random"))
    assert_array_equal(found.partial_fit(X).components_, expected.partial_fit(X).components_)


@each_method
def test_zero_batches_and_changes_of_dtype_and_form_do_no_harm(method):
    X = noisy(200, 20)
    steady, model = (MiniBatchNMF(4, random_state=0, **method) for _ in range(2))
    model.partial_fit(np.zeros((3, 20), "f4"))
    for top in range(0, 200, 40):
        batch = X[top : top + 40]
        steady.partial_fit(batch)
        model.partial_fit(sp.csc_array(batch) if top % 80 else batch.astype("f4"))
        assert model.components_.dtype == ("f8" if top else "f4")
    model.partial_fit(sp.csr_array((5, 20)))
    assert_allclose(loss(model, X), loss(steady, X), rtol=0.02)
    assert model.n_steps_ == 7


@each_method
def test_a_stream_keeps_its_size_and_survives_refusals_and_pickling(method):
    X = counts(200, 20)
    model = streamed(MiniBatchNMF(4, random_state=0, **method), X, 50)
    saved = pickle.dumps(model)
    for bad in (-X, X + np.nan, X[:, 1:], X[:0]):
        with pytest.raises(ValueError, match=r"Negative|NaN|features|0 sample"):
            model.partial_fit(bad)
    assert pickle.dumps(model) == saved
    resumed = streamed(pickle.loads(saved), X, 10)
    assert_array_equal(resumed.components_, streamed(model, X, 10).components_)
    assert len(pickle.dumps(model)) < len(saved) + 20


@each_method
def test_a_stream_goes_on_from_other_components_or_another_method(method):
    X, _, H = planted(noise=0.01)
    model = MiniBatchNMF(2, solver="mu", beta_loss=0.5, random_state=0).partial_fit(X)
    model.set_params(**{"solver": "nmcg", "beta_loss": 2} | method).partial_fit(X)
    for one in (model, clone(model)):
        one.components_ = H
        assert relative(one.partial_fit(X).components_, H) < 0.1
        one.components_ = H[:, 1:]
        with pytest.raises(ValueError, match="components_ has shape"):
            one.partial_fit(X)


def test_forgetting_follows_a_stream_that_changes():
    before, after = (noisy(400, 20, k=3, seed=seed) for seed in (0, 1))
    losses = [
        loss(streamed(streamed(model, before, 20), after, 20, passes=2), after)
        for model in (
            MiniBatchNMF(3, random_state=0),
            theirs.MiniBatchNMF(3, random_state=0),
            MiniBatchNMF(3, forget_factor=1, random_state=0),
        )
    ]
    assert losses[0] < losses[1] < losses[2]


@pytest.mark.parametrize(
    "bad",
    [
        {"solver": "cd"},
        {"batch_size": 0},
        {"forget_factor": 1.5},
        {"max_no_improvement": 0},
        {"fresh_restarts": None},
        {"fresh_restarts_max_iter": 0},
        {"transform_max_iter": 0},
    ],
    ids=str,
)
def test_a_bad_parameter_is_named(bad):
    for method in (MiniBatchNMF(**bad).fit, MiniBatchNMF(**bad).partial_fit):
        with pytest.raises(ValueError, match=next(iter(bad))):
            method(noisy())


@pytest.mark.parametrize("size", [np.float64(1e300), np.float32(1e30)])
def test_multiplicative_updates_refuse_data_that_overflows_them(size):
    X = size * np.random.default_rng(0).random((30, 12)).astype(size.dtype)
    with pytest.raises(ValueError, match="X is too large for solver='mu'"):
        MiniBatchNMF(3, solver="mu", random_state=0).fit(X)
