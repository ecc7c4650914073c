"""The one compiled call for dense problems."""

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import ElasticNet
from threadpoolctl import threadpool_limits

from sknnqp import nnls, solve_nnls
from sknnqp._core.bounded import direct
from sknnqp._core.kernels.bounded import direct as kernel
from sknnqp._core.kkt.first_test import FLOOR
from tests.nnls.hard_kinds import KINDS, hard_problem
from tests.nnls.references import OLD_SCIPY, gaussian, residual, scipy_x

pytestmark = pytest.mark.kernels


def nonnegative(n):
    return np.zeros(n), np.full(n, np.inf)


def rounding(A, b, x):
    return 4e-15 * np.linalg.norm(np.abs(A) @ np.abs(x) + np.abs(b))


@pytest.mark.parametrize("kind", KINDS)
def test_scipys_residual_and_nearly_always_from_the_kernel_alone(kind):
    left_over = 0
    for seed in range(40):
        A, b = hard_problem(kind, seed, largest=60)
        left_over += not direct.solve_dense(A, b, *nonnegative(A.shape[1]), None, None).success
        ours, x = nnls(A, b)[0], scipy_x(A, b)
        assert residual(A, b, ours) <= (1 + 1e-7) * residual(A, b, x) + rounding(A, b, x), seed
    assert left_over <= 2


# Both sides of each choice: rows or columns as lines, packed or not, whole Gram matrix or not.
@pytest.mark.parametrize(
    "shape",
    [(7, 3), (300, 15), (300, 33), (9000, 15), (7000, 17), (60, 250), (420, 270), (90, 1300)],
)
@pytest.mark.parametrize("form", ["C", "F", "float32", "reversed"])
def test_every_layout(shape, form):
    rng = np.random.default_rng(0)
    A, b = rng.random(shape).astype(np.float32).astype(float), rng.random(shape[0])
    given = {
        "C": A,
        "F": np.asfortranarray(A),
        "float32": A.astype(np.float32),
        "reversed": A[::-1, ::-1].copy()[::-1, ::-1],
    }[form]
    result = direct.solve_dense(given, b, *nonnegative(shape[1]), None, None)
    assert result.success
    assert_allclose(result.x, scipy_x(A, b), atol=1e-9)


def test_threads_change_only_rounding():
    A, b = gaussian(2500, 520)
    with threadpool_limits(1):
        alone = nnls(A, b)[0]
    with threadpool_limits(4):
        assert_allclose(nnls(A, b)[0], alone, atol=1e-12)
    gradient = A.T @ (A @ alone - b)
    assert_allclose(np.minimum(alone, gradient), 0, atol=1e-10)


@pytest.mark.parametrize("shape", [(50, 7), (20, 60), (3000, 40)])
def test_weights_centring_and_penalties(shape):
    X, y = gaussian(*shape)
    X, (m, n), weights = X + 2, shape, np.random.default_rng(1).random(shape[0])
    centre, scale = np.average(X, 0, weights), np.sqrt(weights)
    target = scale * (y - np.average(y, 0, weights))
    penalty = np.full(n, 0.005 * weights.sum())
    terms = {"linear": penalty, "ridge": penalty, "scale": scale, "centre": centre}
    result = direct.solve_dense(X, target, *nonnegative(n), None, None, **terms)
    expected = ElasticNet(0.01, positive=True, tol=1e-13, max_iter=100 * m).fit(X, y, weights)
    assert result.success
    assert_allclose(result.x, expected.coef_, atol=1e-7)


def checked(A, b, x):
    """The compiled check's residual at x, which no iteration may improve."""
    found = kernel.solve(A, b, (None,) * 6, x, 0.0, (FLOOR, 1e-8, 0, A.shape[1], False, 1))
    assert_array_equal(found[0], x)
    return found[4]


def test_the_compiled_check_refuses_spoilt_answers():
    A, b = gaussian(40, 10)
    x = scipy_x(A, b)
    assert checked(A, b, x) <= 1e-8
    assert checked(A, b, x * (1 + 1e-6)) > 1e-8
    assert checked(A, b, np.where(x == x.max(), 0, x)) > 1e-2


def test_the_compiled_check_sees_behind_a_heavy_row_and_a_tiny_slope():
    A, b = np.abs(gaussian(40, 4)[0]), np.abs(gaussian(40, 4)[1])
    A[0] = b[0] = 1e9
    assert checked(A, b, np.full(4, 0.25)) > 1e-2
    assert checked(np.array([[1, -1], [0, 1e-10]]), np.ones(2), np.array([1.0, 0])) > 0.5


@pytest.mark.parametrize("seed", range(4))
def test_the_rounds_do_not_creep_behind_a_heavy_row(seed):
    rng = np.random.default_rng(seed)
    A = rng.random((70, 700))
    b = A @ rng.dirichlet(np.full(700, 0.3)) + 0.01 * rng.normal(size=70)
    A[0] = b[0] = 1e7
    result = solve_nnls(A, b)
    assert result.success
    assert np.linalg.norm(A @ result.x - b) <= rounding(A, b, result.x)
    assert result.n_iter < 3 * len(A)


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e200, 1e-200])
def test_data_out_of_range_is_left_to_the_general_path(bad):
    A, b = gaussian(20, 5)
    A[:, 2] *= bad
    for target in (b, 0 * b):
        assert direct.solve_dense(A, target, *nonnegative(5), None, None) is None


def test_a_zero_target():
    A = gaussian(50, 20)[0]
    x, rnorm = nnls(A, np.zeros(50))
    assert (rnorm, x.any()) == (0, False)
    expected = scipy.optimize.lsq_linear(A, np.zeros(50), (1, 2), method="bvls").x
    assert_allclose(solve_nnls(A, np.zeros(50), bounds=(1, 2)).x, expected, atol=1e-12)


@pytest.mark.skipif(OLD_SCIPY, reason="older SciPy ran another algorithm")
def test_of_many_optima_nnls_finds_scipys():
    for seed in range(20):
        A, b = gaussian(8, 30, seed)
        assert_allclose(nnls(A, b)[0], scipy.optimize.nnls(A, b)[0], atol=1e-9)


def test_maxiter_by_position():
    A, b = gaussian(30, 8)
    assert_array_equal(nnls(A, b, 100)[0], nnls(A, b)[0])
    with pytest.raises(RuntimeError, match="Maximum number of iterations"):
        nnls(A, A.sum(axis=1), 1)


def test_columns_that_nearly_cancel_in_a_large_design():
    A, hidden = gaussian(700, 350)
    A[:, 0] = -A[:, 1] + 1e-9 * hidden
    assert nnls(A, A[:, 2:].sum(axis=1) + hidden)[1] < 1e-4


@pytest.mark.parametrize("n", [1, 5, 30, 150])
def test_a_box_with_a_definite_hessian(n):
    A, b = gaussian(2 * n, n)
    bounds = np.full(n, -0.02), np.full(n, 0.05)
    expected = scipy.optimize.lsq_linear(A, b, bounds, method="bvls", tol=1e-14).x
    assert_allclose(
        direct.solve_box(A.T @ A, -A.T @ b, *bounds, None, None).x, expected, atol=1e-12
    )


@pytest.mark.parametrize(
    "Q", [[[1, 2], [2, 1]], [[1, 1], [1, 1]], [[2, 1], [0, 2]], [[1, np.nan], [np.nan, 1]]]
)
def test_a_box_needs_a_symmetric_definite_hessian(Q):
    assert direct.solve_box(np.array(Q, float), -np.ones(2), *nonnegative(2), None, None) is None


@pytest.mark.parametrize("order", "CF")
def test_a_working_set_that_outgrows_a_tile_of_the_gram_matrix(order):
    rng = np.random.default_rng(0)
    A = np.asarray(rng.normal(size=(900, 1300)), order=order)
    x = (1 + rng.random(1300)) * (np.arange(1300) % 4 == 0)
    result = direct.solve_dense(A, A @ x, *nonnegative(1300), None, None)
    assert result.success
    assert result.n_iter < 200  # A wrong Gram matrix would end in QR and single pivots.
    np.testing.assert_allclose(result.x, x, atol=1e-9)
