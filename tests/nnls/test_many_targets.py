"""The path that solves many targets of a narrow design as SIMD lanes."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import ElasticNet

from sknnqp import NonnegativeLeastSquares, nnls, solve_nnls
from tests.nnls.references import AWKWARD, awkward, conditioned, gaussian, residual, scipy_x


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(("m", "n"), [(5, 1), (30, 4), (200, 20), (2500, 40), (80, 64), (80, 65)])
def test_matches_scipy(m, n, order):
    A, B = conditioned(m, n, 50, 0)[0], gaussian(m, 301, 1)[0].copy(order)
    B[:, 7], B[:, 8] = 0, A[:, 0]
    result = solve_nnls(A, B)
    expected = np.array([scipy_x(A, b) for b in B.T]).T
    assert result.success
    assert_allclose(result.x, expected, atol=1e-9)
    assert_array_equal(result.x[:, 9:] == 0, expected[:, 9:] == 0)
    assert result.fun == pytest.approx(np.sum((A @ expected - B) ** 2) / 2, rel=1e-12)


def test_mixed_bounds_and_strided_targets():
    A, B = gaussian(30, 6)[0], gaussian(60, 200, 1)[0][::2, ::-2]
    bounds = [0, -np.inf, -0.1, 0.05, -np.inf, 0], [np.inf, np.inf, 0.1, np.inf, -0.05, 0.1]
    expected = [scipy.optimize.lsq_linear(A, b, bounds, method="bvls").x for b in B.T]
    assert_allclose(solve_nnls(sp.csr_array(A), B, bounds=bounds).x.T, expected, atol=1e-12)


@pytest.mark.parametrize("kind", AWKWARD)
def test_awkward_structure(kind):
    A, b = awkward(kind, 0)
    B = b[:, None] + 0.1 * gaussian(len(b), 40, 1)[0]
    for target, rnorm in zip(B.T, nnls(A, B)[1], strict=True):
        x = scipy_x(A, target)
        assert rnorm <= residual(A, target, x) + 1e-14 * np.linalg.norm(np.abs(A) @ x + 1)


def test_targets_left_unsolved_go_on_by_single_pivots():
    A, B = conditioned(30, 25, 500, 0)[0], gaussian(30, 400, 1)[0]
    expected = np.array([scipy_x(A, b) for b in B.T]).T
    assert_allclose(solve_nnls(A, B).x, expected, atol=1e-8)
    result = solve_nnls(A, B, max_iter=2)
    assert (result.status, result.n_iter, result.x.min()) == ("max_iter", 2, 0)
    assert result.fun == pytest.approx(np.sum((A @ result.x - B) ** 2) / 2)


def test_estimator_with_intercept_weights_and_penalty():
    X, Y = gaussian(50, 7)[0] + 2, gaussian(50, 40, 1)[0]
    weights = np.random.default_rng(2).random(50)
    ours = NonnegativeLeastSquares(alpha=0.05, l1_ratio=0.5).fit(X, Y, weights)
    theirs = ElasticNet(0.05, positive=True, tol=1e-14).fit(X, Y, weights)
    assert_allclose(ours.coef_, theirs.coef_, atol=1e-7)
    assert_allclose(ours.intercept_, theirs.intercept_, atol=1e-6)


@pytest.mark.parametrize("solver", ["auto", "cd", "sha", "isra"])
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_one_bad_entry_among_many_targets_is_named(value, solver):
    A, B = np.abs(gaussian(10, 3)[0]), np.abs(gaussian(10, 100)[0])
    B[4, 77] = value
    with pytest.raises(ValueError, match="b contains (NaN|infinity)"):
        solve_nnls(A, B, solver=solver)
