"""What the default solver promises, including where scikit-learn's goes wrong."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
import sklearn.decomposition
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_digits
from sklearn.model_selection import GridSearchCV
from threadpoolctl import threadpool_limits

from benchmarks.nmf import DATA
from sknnqp import NMF, non_negative_factorization
from tests.memory import peak_bytes
from tests.nmf.problems import (
    counts,
    dense,
    noisy,
    objective,
    planted,
    scipy_rows,
)

INITS = [None, "random", "nndsvda", "nndsvdar"]
FORMS = [np.asarray, np.asfortranarray, sp.csr_array, sp.csc_array]
dead_is_fine = pytest.mark.filterwarnings("ignore:.*components are dead")
slow_is_fine = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


@slow_is_fine
def test_it_fits_digits_as_well_as_scikit_learn():
    X = load_digits().data
    ours, theirs = (kind(12, random_state=0).fit(X) for kind in (NMF, sklearn.decomposition.NMF))
    assert ours.converged_
    assert ours.reconstruction_err_ < 1.002 * theirs.reconstruction_err_


@pytest.mark.parametrize("name", DATA)
def test_the_defaults_converge_on_real_data(name, request):
    if name != "digits":
        request.getfixturevalue("data_folder")
    load, k = DATA[name]
    assert NMF(k, random_state=0).fit(load()).converged_


@pytest.mark.parametrize("init", INITS)
@pytest.mark.parametrize("options", [{}, {"omega": 0.5}, {"memory": 0}, {"extrapolate": False}])
def test_planted_factors_come_back(init, options):
    X, _, H = planted()
    model = NMF(4, init=init, random_state=0, tol=1e-10, max_iter=3000, **options).fit(X)
    found = model.components_ / np.linalg.norm(model.components_, axis=1, keepdims=True)
    assert_allclose((H @ found.T).max(axis=1), np.linalg.norm(H, axis=1), rtol=1e-6)


@pytest.mark.parametrize("init", INITS)
@pytest.mark.parametrize(
    ("unit", "dtype"),
    [(1e-6, float), (1e6, float), (1e-200, float), (1e250, float), (1e-25, "f"), (1e25, "f")],
)
def test_units_do_not_matter(init, unit, dtype):
    X = noisy()
    # Barzilai-Borwein steps magnify rounding, so two fits agree only as far as they converge.
    plain = NMF(3, init=init, random_state=0, tol=1e-6).fit(X)
    model = NMF(3, init=init, random_state=0, tol=1e-6)
    scaled = (X * unit).astype(dtype)
    W = model.fit_transform(scaled)
    tolerance = 1e-4 if dtype is float else 1e-3
    assert_allclose(model.reconstruction_err_ / unit, plain.reconstruction_err_, rtol=tolerance)
    error = np.linalg.norm(X - W.astype(float) @ model.components_ / unit)
    assert_allclose(error, plain.reconstruction_err_, rtol=tolerance)
    assert_allclose(model.transform(scaled), W, atol=1e-6 * W.max())


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_transform_is_exact_and_rows_stand_alone(form, dtype):
    X = counts().astype(dtype)
    model = NMF(9, random_state=0)
    W = model.fit_transform(form(X))
    assert W.dtype == model.components_.dtype == dtype
    assert_array_equal(W, model.transform(form(X)))
    assert_allclose(W, scipy_rows(X, model.components_.astype(float)), rtol=1e-6, atol=1e-10)
    alone = np.vstack([model.transform(form(row)) for row in X[:9, None]])
    assert_allclose(alone, W[:9], rtol=1e-9, atol=1e-12)
    other = model.transform(form(X.astype(np.float32 if dtype == np.float64 else np.float64)))
    assert other.dtype != dtype
    assert_allclose(other, W, rtol=1e-6, atol=1e-10)


@pytest.mark.parametrize(("k", "n"), [(6, 30), (25, 8), (110, 150), (120, 20)])
@pytest.mark.parametrize("alike", [0, 1e-3, 1])
def test_a_given_h_gets_scipys_residual_even_if_singular(k, n, alike):
    rng = np.random.default_rng(k)
    X, H = rng.random((15, n)), rng.random((k, n)) ** 2
    H[1], H[2] = H[0] + alike * H[1], 0
    W, same, n_iter = non_negative_factorization(X, H=H, update_H=False)
    assert_array_equal(same, H)
    assert (n_iter, W.min(), W[:, 2].any()) == (1, 0, False)
    assert_allclose(W @ H, scipy_rows(X, H) @ H, atol=1e-7)


@pytest.mark.parametrize("solver", ["nmcg", "cd", "mu"])
@slow_is_fine
def test_the_callers_arrays_are_only_read(solver):
    X, W, H = planted(noise=0.1)
    for array in X, W, H:
        array.flags.writeable = False
    model = NMF(init="custom", solver=solver)
    assert not np.shares_memory(model.fit_transform(X, W=W, H=H), W)
    assert not np.shares_memory(model.components_, H)


def with_empty_lines():
    X = noisy(12, 8)
    X[[0, 5]] = X[:, [2, 7]] = 0
    return X


@dead_is_fine
@slow_is_fine
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("init", INITS)
@pytest.mark.parametrize("solver", ["nmcg", "cd", "mu"])
@pytest.mark.parametrize(
    "X", [with_empty_lines(), np.zeros((4, 3)), np.ones((5, 4)), np.array([[0, 1.0], [0, 0]])]
)
def test_degenerate_data_gives_finite_factors(form, init, solver, X):
    model = NMF(min(X.shape), init=init, solver=solver, random_state=0)
    W = model.fit_transform(form(X))
    assert np.isfinite(W).all()
    assert np.isfinite(model.components_).all()
    assert_allclose(
        model.reconstruction_err_, np.linalg.norm(X - W @ model.components_), atol=1e-12
    )
    if solver == "nmcg":
        assert model.reconstruction_err_ <= 0.01 * np.linalg.norm(X)
        assert not W[~X.any(axis=1)].any()


@dead_is_fine
@slow_is_fine
@given(
    X=arrays(float, array_shapes(min_dims=2, max_dims=2, max_side=7), elements=st.integers(0, 3)),
    k=st.integers(1, 9),
    form=st.sampled_from(FORMS),
    dtype=st.sampled_from("fd"),
)
def test_any_small_matrix_gets_at_least_its_best_rank_one_fit(X, k, form, dtype):
    model = NMF(k, random_state=0)
    W = model.fit_transform(form(X.astype(dtype))).astype(float)
    assert min(W.min(), model.components_.min()) >= 0
    error = np.linalg.norm(X - W @ model.components_)
    assert_allclose(model.reconstruction_err_, error, rtol=1e-5, atol=1e-9)
    assert error <= 1.01 * np.linalg.norm(np.linalg.svd(X, compute_uv=False)[1:]) + 0.01


def test_a_dead_component_is_revived():
    X, W, H = planted()
    W[:, 1:3] = H[1:3] = 0
    model = NMF(init="custom").fit(X, W=W, H=H)
    assert model.reconstruction_err_ < 1e-3 * np.linalg.norm(X)


def test_a_component_that_stays_dead_is_reported():
    with pytest.warns(UserWarning, match="1 of 2 components are dead.*n_components"):
        NMF(2, init="nndsvd").fit([[0, 1], [0, 0]])


@pytest.mark.parametrize("solver", ["nmcg", "cd"])
@pytest.mark.parametrize(
    ("penalty", "named"),
    [({"alpha_W": 1e3, "alpha_H": 0}, "alpha_W"), ({"alpha_H": 1e3}, "alpha_H")],
)
def test_a_penalty_that_collapses_the_factors_is_named(solver, penalty, named):
    with pytest.warns(UserWarning, match=f"collapsed.*Lower {named}\\."):
        NMF(3, solver=solver, l1_ratio=1, **penalty).fit(noisy())


def test_a_square_penalty_that_only_shrinks_the_factors_towards_zero_is_named():
    with pytest.warns(UserWarning, match="collapsed.*alpha_W"):
        NMF(3, alpha_W=1.0).fit(noisy())


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_error_is_right_near_an_exact_fit(form, dtype):
    X = planted()[0].astype(dtype)
    model = NMF(4, tol=0, max_iter=150, random_state=0)
    W = model.fit_transform(form(X)).astype(np.longdouble)
    error = float(np.sqrt(np.sum((X - W @ model.components_) ** 2)))
    assert error < (1e-7 if dtype == np.float64 else 1e-3) * np.linalg.norm(X)
    assert_allclose(model.reconstruction_err_, error, rtol=1e-3, atol=1e-14 * np.linalg.norm(X))
    assert model.n_iter_ == 150


@pytest.mark.parametrize("extrapolate", [False, True])
def test_the_papers_stopping_rule_bounds_the_projected_gradient(extrapolate):
    rng = np.random.default_rng(0)
    X, W0, H0 = rng.random((50, 25)), rng.random((50, 5)), rng.random((5, 25))

    def slope(W, H):
        parts = [((W @ H - X) @ H.T, W), (W.T @ (W @ H - X), H)]
        return np.sqrt(sum(np.sum(g[(F > 0) | (g < 0)] ** 2) for g, F in parts))

    options = {"init": "custom", "stopping": "projected-gradient", "extrapolate": extrapolate}
    for tol in 1e-3, 1e-6:
        W, H, _ = non_negative_factorization(X, W0, H0, tol=tol, max_iter=5000, **options)
        assert 0.03 * tol < slope(W, H) / slope(W0, H0) < 1.5 * tol


def test_the_curve_falls_to_the_objective_and_score_is_its_mean():
    X = noisy()
    model = NMF(3, random_state=0)
    loss = objective(X, model.fit_transform(X), model.components_)
    assert len(model.loss_curve_) == model.n_iter_
    assert (np.diff(model.loss_curve_) <= 1e-12).all()
    assert_allclose([model.loss_curve_[-1], -model.score(X) * X.size], loss)


def test_a_grid_search_needs_no_scorer():
    search = GridSearchCV(NMF(random_state=0), {"n_components": [1, 4], "omega": [0.2, 0.8]}, cv=2)
    assert search.fit(noisy()).best_params_["n_components"] == 4


@pytest.mark.parametrize("init", INITS)
def test_no_result_depends_on_the_layout_of_a_small_x(init):
    X = noisy() * (counts() > 0)
    first, *others = (NMF(6, init=init, random_state=0).fit_transform(form(X)) for form in FORMS)
    for W in others:
        assert_array_equal(W, first)


@pytest.mark.parametrize("form", FORMS)
def test_no_result_depends_on_threads(form):
    X = form(counts(700, 600))

    def fit(_=None):
        return NMF(10, random_state=3, max_iter=8, tol=0).fit_transform(X)

    with threadpool_limits(1):
        alone = fit()
    with ThreadPoolExecutor(3) as pool:
        for W in pool.map(fit, range(3)):
            assert_array_equal(W, alone)


@pytest.mark.parametrize("solver", ["nmcg", "cd", "mu"])
@pytest.mark.parametrize(("dtype", "order"), [("d", "C"), ("d", "F"), ("f", "C")])
def test_a_memory_map_is_not_copied(solver, dtype, order, tmp_path):
    np.save(tmp_path / "X.npy", np.array(noisy(3000, 2000), dtype, order=order))
    X = np.load(tmp_path / "X.npy", mmap_mode="r")
    model = NMF(4, solver=solver, max_iter=2, tol=0)
    assert peak_bytes(lambda: model.fit(X).transform(X)) < X.nbytes / 4


@pytest.mark.parametrize("options", [{}, {"solver": "mu", "beta_loss": 1}])
@pytest.mark.parametrize("form", [sp.csr_array, sp.csc_array])
def test_sparse_x_is_copied_once(options, form):
    X = form(counts(3000, 2000))
    model = NMF(4, max_iter=2, tol=0, **options)
    assert peak_bytes(lambda: model.fit(X)) < 1.3 * (X.data.nbytes + X.indices.nbytes)
    assert_array_equal(dense(X), counts(3000, 2000))


def test_a_callback_can_score_the_model_and_stop_the_fit():
    callback = pytest.importorskip("sklearn.callback")
    scores = []

    class StopAtThree(callback.FitCallback):
        def setup(self, estimator, context): ...
        def teardown(self, estimator, context): ...
        def on_fit_task_begin(self, estimator, context): ...

        def on_fit_task_end(self, estimator, context, *, X=None, fitted_estimator=None):
            scores.append(fitted_estimator.score(X))
            return len(scores) == 3

    model = NMF(3, init="random", random_state=0).set_callbacks(StopAtThree()).fit(noisy())
    assert (model.n_iter_, model.converged_) == (3, False)
    assert scores[0] < scores[2] == scores[-1]
