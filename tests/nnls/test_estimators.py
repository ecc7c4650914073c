"""NonnegativeLeastSquares and ProjectedQuasiNewtonNNLS beside scikit-learn's linear models."""

import warnings
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_diabetes
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import ElasticNet, LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from sknnqp import NonnegativeLeastSquares, ProjectedQuasiNewtonNNLS
from tests.nnls.references import SOLVERS

MAKERS = {name: partial(NonnegativeLeastSquares, solver=name) for name in SOLVERS} | {
    "full-bfgs": partial(ProjectedQuasiNewtonNNLS, memory=None),
    "limited-minimization": partial(ProjectedQuasiNewtonNNLS, line_search="limited-minimization"),
}
each_model = pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
each_storage = pytest.mark.parametrize("kind", [np.asarray, sp.csr_array, sp.csc_array])


def data(n_targets=None, m=80, n=15):
    rng = np.random.default_rng(0)
    X = (1 + rng.random((m, n))) * (rng.random((m, n)) < 0.4)
    y = X @ rng.standard_normal((n, n_targets) if n_targets else n)
    weights = rng.random(m) * (rng.random(m) < 0.9)
    return X, y + 3 + rng.standard_normal(y.shape), weights


@parametrize_with_checks([NonnegativeLeastSquares(), ProjectedQuasiNewtonNNLS()])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@each_model
@each_storage
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("n_targets", [None, 1, 5])
def test_agrees_with_linear_regression(make, kind, fit_intercept, n_targets):
    X, y, weights = data(n_targets)
    for sample_weight in (None, weights):
        ours = make(fit_intercept=fit_intercept).fit(kind(X), y, sample_weight)
        theirs = LinearRegression(positive=True, fit_intercept=fit_intercept)
        theirs.fit(X, y, sample_weight)
        assert ours.coef_.shape == theirs.coef_.shape
        assert_allclose(ours.coef_, theirs.coef_, atol=1e-6)
        assert_allclose(ours.predict(kind(X)), theirs.predict(X), atol=1e-6)
        assert ours.converged_
        assert ours.kkt_residual_ <= 1e-8


@each_model
@each_storage
@pytest.mark.parametrize("l1_ratio", [0.0, 0.4, 1.0])
@pytest.mark.parametrize("positive", [True, False])
def test_agrees_with_elastic_net(make, kind, l1_ratio, positive):
    X, y, weights = data()
    penalty = {"alpha": 0.1, "l1_ratio": l1_ratio}
    ours = make(bounds=(0 if positive else None, None), **penalty).fit(kind(X), y, weights)
    theirs = ElasticNet(positive=positive, tol=0, max_iter=2000, **penalty)
    with warnings.catch_warnings(action="ignore"):
        theirs.fit(X, y, weights)
    w = theirs.coef_
    assert_allclose(ours.coef_, w, atol=1e-6)
    assert_array_equal(ours.coef_ == 0, w == 0)
    loss = np.average((y - theirs.predict(X)) ** 2, weights=weights) / 2
    loss += 0.1 * (l1_ratio * np.abs(w).sum() + (1 - l1_ratio) * w @ w / 2)
    assert ours.loss_curve_[-1] == pytest.approx(loss, rel=1e-10)


@each_storage
def test_wide_lasso(kind):
    X, y, _ = data(m=60, n=600)
    ours = NonnegativeLeastSquares(alpha=0.05, l1_ratio=1).fit(kind(X), y)
    theirs = ElasticNet(0.05, l1_ratio=1, positive=True, tol=1e-13, max_iter=100_000).fit(X, y)
    assert_allclose(ours.coef_, theirs.coef_, atol=1e-6)


@each_model
@each_storage
def test_huge_means_and_constant_columns_cost_no_accuracy(make, kind):
    X, y, _ = data()
    X = np.round(X * 1024) / 1024
    expected = LinearRegression(positive=True).fit(X, y).coef_
    shifted = np.c_[X + 2.0**30, np.full(len(X), 0.1)]
    assert_allclose(make().fit(kind(shifted), y).coef_, [*expected, 0], atol=1e-6)


@each_model
def test_iteration_limit_warns_and_warm_start_goes_on(make):
    X, y, _ = data()
    model = make(max_iter=2, warm_start=True)
    with pytest.warns(ConvergenceWarning, match="KKT residual of .* Increase max_iter") as caught:
        model.fit(X, y)
    assert caught[0].filename == __file__
    assert not model.converged_
    assert model.set_params(max_iter=None).fit(X, y).converged_
    assert model.fit(X, y).n_iter_ <= 2
    with pytest.raises(ValueError, match="warm_start=True, but coef_ has shape"):
        model.fit(X[:, 1:], y)


@pytest.mark.parametrize(
    "parameters",
    [
        {"alpha": -1},
        {"alpha": np.nan},
        {"l1_ratio": 2},
        {"fit_intercept": "yes"},
        {"tol": "small"},
        {"max_iter": 1.5},
        {"n_jobs": 0},
        {"verbose": -1},
        {"line_search": "wolfe"},
        {"memory": 0},
        {"step_size": 0},
        {"decrease": 0.5},
    ],
    ids=str,
)
def test_bad_parameters_are_named(parameters):
    with pytest.raises(ValueError, match=f"'{next(iter(parameters))}' parameter must be"):
        ProjectedQuasiNewtonNNLS(**parameters).fit(*data())


def test_grid_search_in_a_pipeline():
    X, y = load_diabetes(return_X_y=True)

    def scores(model):
        pipeline = make_pipeline(StandardScaler(), model)
        grid = {f"{pipeline.steps[-1][0]}__alpha": [0.01, 1.0]}
        return GridSearchCV(pipeline, grid, cv=3).fit(X, y).cv_results_["mean_test_score"]

    ours, theirs = NonnegativeLeastSquares(l1_ratio=0.5), ElasticNet(positive=True, tol=1e-12)
    assert_allclose(scores(ours), scores(theirs), rtol=1e-8)
