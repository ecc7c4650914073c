"""The general path and its check, where slopes alone would hide a gain."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear
from scipy.sparse.linalg import aslinearoperator
from sklearn.exceptions import ConvergenceWarning

from sknnqp import NonnegativeLeastSquares, nnls, solve_nnls
from sknnqp._core.kkt import bounds, second_test
from sknnqp._core.kkt.verdict import SecondTest
from sknnqp._core.solve import solve
from sknnqp._core.solvers import request
from sknnqp._inputs.box import as_bounds
from sknnqp._inputs.least_squares import least_squares_problem
from tests.nnls.hard_kinds import KINDS, hard_problem
from tests.nnls.references import gaussian, residual, scipy_x

FORMS = [np.asarray, sp.csr_array, aslinearoperator]


def posed(A, b, limits=(0, None)):
    return least_squares_problem(A, b, *as_bounds(limits, A.shape[1]))


@pytest.fixture(params=["by default", "without a Gram matrix", "by products"])
def check(request, monkeypatch):
    if request.param == "by products":
        monkeypatch.setattr(second_test, "_BOUND_BUDGET", 0)

    def run(problem, x):
        problem.is_checked_at_any_cost = True
        if request.param != "by default":
            problem.gram_free = True
            monkeypatch.setattr(type(problem.design), "gram", None)
        return bounds.check(problem, np.array(x, float), 1e-8)

    return run


@pytest.mark.parametrize("kind", KINDS)
def test_the_general_path_reaches_scipys_residual(kind):
    for seed in range(10):
        A, b = hard_problem(kind, seed)
        result, x = solve(posed(sp.csr_array(A), b), request()), scipy_x(A, b)
        rounding = 1e-14 * np.linalg.norm(np.abs(A) @ x + np.abs(b))
        assert result.success, seed
        assert residual(A, b, result.x) <= (1 + 1e-7) * residual(A, b, x) + rounding, seed


@pytest.mark.parametrize("form", FORMS)
def test_a_heavy_row_hides_no_other(form, check):
    A, b = map(np.abs, gaussian(60, 5))
    A[7] = b[7] = 1e9
    assert check(posed(form(A), b), np.full(5, 0.2)).kkt_residual > 1e-2
    assert check(posed(form(A), b), nnls(A, b)[0]).status == "optimal"


@pytest.mark.parametrize("form", FORMS[:2])
def test_a_huge_variable_hides_no_row_that_it_is_not_in(form, check):
    A, b = form(np.eye(2)), np.array([1e13, 1])
    assert check(posed(A, b), [1e13, 1.001]).status is None
    assert check(posed(A, b), [1e13, 1]).status == "optimal"


@pytest.mark.parametrize("form", FORMS)
def test_columns_that_nearly_cancel_hide_no_gain(form, check):
    A, hidden = gaussian(60, 12)
    A[:, 0] = -A[:, 1] + 1e-9 * hidden
    b = A[:, 1:].sum(axis=1) + hidden
    assert check(posed(form(A), b), np.r_[0, scipy_x(A[:, 1:], b)]).kkt_residual > 1e-2


def test_a_huge_x_buys_no_excuse():
    A, b = np.array([[0.1, -0.1], [0.7, -0.7]]), np.array([0.1, 0.7]) / 3
    assert bounds.check(posed(A, b), np.array([1e13 + 1 / 3, 1e13]), 1e-8).status is None
    assert bounds.check(posed(A, b), np.array([1 / 3, 0]), 1e-8).status == "optimal"


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.skipif(np.finfo(np.longdouble).eps > 1e-18, reason="the residuals need more digits")
def test_an_optimal_huge_x_fits_as_well_as_scipys_under_a_slight_ridge(form):
    n = 64
    t = np.linspace(0, 1, n)
    A = 1 / (1 + n * np.add.outer(t, t))
    stacked = np.vstack([A, np.diag(1e-10 * np.linalg.norm(A, axis=0))])
    compared = 0
    for seed in range(150):
        rng = np.random.default_rng(seed)
        b = A @ rng.normal(size=n) + 1e-3 * rng.normal(size=n)
        limits = np.where(rng.random(n) < 0.3, -np.inf, 0), np.where(rng.random(n) < 0.5, np.inf, 1)
        result = solve_nnls(form(A), b, bounds=limits)
        if result.success and np.abs(result.x).max() > 1e11:
            compared += 1
            peer = lsq_linear(stacked, np.pad(b, (0, n)), limits, "bvls", tol=1e-15).x
            ours, theirs = (
                np.linalg.norm(A @ x.astype(np.longdouble) - b) for x in (result.x, peer)
            )
            assert ours <= 1.001 * theirs
    assert compared >= 20


def test_a_zero_objective_that_the_bounds_make_hard_to_reach():
    A = gaussian(3, 8)[0]
    limits = [1.3, *[None] * 7], None
    for result in (
        solve_nnls(A, np.zeros(3), bounds=limits),
        solve(posed(A, np.zeros(3), limits), request()),
    ):
        assert result.success
        assert result.fun < 1e-28


def test_a_test_that_is_skipped_for_its_cost_says_so(monkeypatch):
    A, b = gaussian(30, 10)
    x = scipy_x(A, b) * (1 + 1e-11)
    assert bounds.check(posed(A, b), x, 1e-8).second_test is SecondTest.done
    monkeypatch.setattr(second_test, "_BOUND_BUDGET", 0)
    assert bounds.check(posed(A, b), x, 1e-8).second_test is SecondTest.skipped
    assert "skipped" in solve_nnls(A, b, solver="cd").message


def test_no_solver_can_write_to_what_the_check_reads():
    problem = posed(*gaussian(10, 3))
    point = problem.evaluate(np.ones(3))
    read = point.x, point.gradient, problem.origin.gradient, problem.whole_hessian()
    for array in (*read, problem.lower, problem.upper, problem.norms, problem.target):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0


@pytest.mark.parametrize("form", FORMS)
def test_free_variables_of_a_wide_design_need_no_huge_coefficients(form):
    for m, n in [(10, 25), (8, 60), (14, 30)]:
        A = np.exp(-np.outer(np.logspace(-3, 1, m), np.logspace(-1, 3, n)))
        b = A.sum(axis=1)
        for result in solve_nnls(A, b, bounds=None), solve(posed(form(A), b, None), request()):
            assert result.success
            assert np.abs(result.x).max() < 100
            assert_allclose(A @ result.x, b, atol=1e-9)


@pytest.mark.parametrize("solver", ["auto", "pqn", "nmcg"])
@pytest.mark.parametrize("weighted", [False, True])
def test_an_intercept_does_not_let_a_heavy_row_hide_the_others(solver, weighted):
    rng = np.random.default_rng(0)
    X, coef = rng.normal(size=(35, 12)), rng.random(12)
    X[0] *= 1e10
    weights = rng.uniform(0.1, 10, 35) if weighted else None
    model = NonnegativeLeastSquares(solver=solver, max_iter=300)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        model.fit(X, X @ coef, weights)
    assert model.converged_ == np.allclose(model.coef_, coef, atol=1e-3)
