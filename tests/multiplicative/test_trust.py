"""What has broken other solvers, for the multiplicative updates and the non-monotone CG."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import lsq_linear

from sknnqp import solve_nnls, solve_qp
from tests.multiplicative.references import SIGNED, UPDATES, optimum, system

every_solver = pytest.mark.parametrize("solver", [*UPDATES, "nmcg"])


@every_solver
@pytest.mark.parametrize("of_A", [1e-150, 1e-50, 1, 1e50, 1e150])
@pytest.mark.parametrize("of_b", [1e-150, 1e-50, 1e50, 1e150])
def test_scale(solver, of_A, of_b):
    A, b = system(solver)
    result = solve_nnls(A * of_A, b * of_b, solver=solver)
    assert result.success
    assert_allclose(result.x * of_A / of_b, optimum(A, b)[0], atol=1e-5)


@every_solver
@pytest.mark.parametrize("scale", [1e-150, 1e150])
def test_scale_of_a_quadratic(solver, scale):
    A, b = system(solver)
    result = solve_qp(A.T @ A * scale**2, -A.T @ b * scale**2, solver=solver)
    assert result.success
    assert_allclose(result.x, optimum(A, b)[0], atol=1e-5)


@every_solver
def test_column_scales(solver):
    A, b = system(solver)
    scales = np.logspace(-6, 7, 23)
    result = solve_nnls(A * scales, b, solver=solver)
    assert result.success
    assert_allclose(result.x * scales, optimum(A, b)[0], atol=1e-5)


@pytest.mark.parametrize("update", UPDATES)
def test_absolute_settings_are_in_the_callers_units(update):
    A, b = system(update)

    def solve(scale):
        options = {"epsilon": 1e-3, "delta1": 1e-3 * scale**2, "delta2": 1e-4 * scale**2}
        options |= {"delta": 5 * scale**2} if update == "xiao-chen" else {}
        return solve_nnls(A * scale, b * scale, solver=update, options=options)

    assert solve(1e-100).n_iter == solve(1).n_iter == solve(1e100).n_iter
    assert_allclose(solve(1e100).x, solve(1).x)


def awkward(kind, solver):
    A, b = system(solver, 30, 12)
    if kind == "zero columns":
        A[:, [0, 5]] = 0
    elif kind == "duplicates":
        A[:, 6:] = A[:, :6]
    elif kind == "zero rows":
        A[::3] = 0
    elif kind == "wide":
        A, b = A[:5], b[:5]
    elif kind == "exact fit":
        b = A @ (np.arange(12) % 3)
    elif kind == "ties":
        A, b = np.ones((4, 12)), np.ones(4)
    elif kind == "zero A":
        A *= 0
    elif kind == "zero b":
        b *= 0
    return A, b


@every_solver
@pytest.mark.parametrize(
    "kind",
    [
        "zero columns",
        "duplicates",
        "zero rows",
        "wide",
        "exact fit",
        "ties",
        "zero A",
        "zero b",
    ],
)
def test_degenerate_problems(solver, kind):
    A, b = awkward(kind, solver)
    result = solve_nnls(A, b, solver=solver)
    assert result.success
    assert result.fun == pytest.approx(optimum(A, b)[1], rel=1e-9, abs=1e-16 * (b @ b))
    assert_array_equal(result.x[~A.any(axis=0)], 0)


@pytest.mark.parametrize("solver", [*SIGNED, "nmcg"])
@pytest.mark.parametrize("condition", [1e4, 1e8, 1e12])
@pytest.mark.parametrize("seed", range(3))
def test_never_optimal_at_a_wrong_point(solver, condition, seed):
    rng = np.random.default_rng(seed)
    U, _, V = np.linalg.svd(rng.standard_normal((20, 8)), full_matrices=False)
    A, b = U * np.geomspace(1, 1 / condition, 8) @ V, rng.standard_normal(20)
    x, best = optimum(A, b)
    # From cold these solvers rarely finish, so also start where a false claim is within reach.
    starts = [None, 1.1 * x, 1.01 * x, x, solve_nnls(A, b).x]
    results = [solve_nnls(A, b, solver=solver, max_iter=300, x0=x0) for x0 in starts]
    assert min(result.x.min() for result in results) >= 0
    assert max(result.fun for result in results) <= b @ b / 2
    claimed = [result.fun for result in results if result.success]
    assert claimed
    assert max(claimed) <= best * (1 + 1e-5)


@pytest.mark.parametrize("solver", [*SIGNED, "nmcg"])
def test_hard_cases(solver, data_folder):
    for path in sorted((data_folder / "hard_cases").glob("*.npz")):
        case = np.load(path)
        A, b, lower, upper = (case[key] for key in ("A", "b", "lower", "upper"))
        if solver != "nmcg" and np.isinf(lower).any():
            continue
        result = solve_nnls(A, b, bounds=(lower, upper), solver=solver)
        assert np.all((lower <= result.x) & (result.x <= upper))
        close = np.sqrt(2 * result.fun) <= case["residual"] + 1e-6 * np.linalg.norm(b)
        assert close or not result.success, path.name


@every_solver
@pytest.mark.parametrize("max_iter", [1, 2, 5, 13])
def test_the_best_feasible_point_comes_back_at_the_limit(solver, max_iter):
    A, b = system(solver)
    result = solve_nnls(A, b, solver=solver, max_iter=max_iter)
    assert (result.status, result.n_iter) == ("max_iter", max_iter)
    assert result.x.min() >= 0
    assert result.fun == pytest.approx(np.sum((A @ result.x - b) ** 2) / 2)
    assert result.fun <= result.history.min() * (1 + 1e-12)


@every_solver
def test_bounds(solver):
    A, b = system(solver)
    lower, upper = np.resize([-0.1, 0, 0.02, 0.05], 23), np.resize([-0.01, np.inf, 0.1, 0.06], 23)
    expected = lsq_linear(A, b, (lower, upper), method="bvls", tol=1e-14)
    result = solve_nnls(A, b, bounds=(lower, upper), solver=solver, tol=1e-9)
    assert result.success
    assert_allclose(result.x, expected.x, atol=1e-7)
    assert_array_equal(result.x == lower, expected.active_mask < 0)
    assert_array_equal(result.x == upper, expected.active_mask > 0)


@every_solver
def test_a_warm_start_saves_iterations_and_frees_zeros(solver):
    A, b = system(solver)
    x = optimum(A, b)[0]
    assert solve_nnls(A, b, solver=solver, x0=x).n_iter == 1
    result = solve_nnls(A, b, solver=solver, x0=np.where(x > 0, 0, 1.0))
    assert result.success
    assert_allclose(result.x, x, atol=1e-5)


@pytest.mark.parametrize("solver", [*SIGNED, "nmcg"])
def test_an_unbounded_quadratic(solver):
    Q = [[1, -1, 0], [-1, 1, 0], [0, 0, 1]]
    assert solve_qp(Q, [-1, -0.5, -1], solver=solver).status == "unbounded"


@every_solver
@given(m=st.integers(1, 6), n=st.integers(1, 5), seed=st.integers(0, 10**6))
def test_small_integer_problems(solver, m, n, seed):
    rng = np.random.default_rng(seed)
    low = 0 if solver == "isra" else -2
    A, b = rng.integers(low, 3, (m, n)), rng.integers(low, 3, m)
    result = solve_nnls(A, b, solver=solver)
    assert result.success
    assert result.fun == pytest.approx(solve_nnls(A, b, solver="active-set").fun, abs=1e-8)
