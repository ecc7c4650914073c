"""The kinds of problem on which other solvers have gone wrong in silence."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal

from sknnqp import nnls, solve_nnls
from sknnqp._core.kkt import bounds as optimality
from sknnqp._core.kkt import first_test
from sknnqp._inputs.least_squares import least_squares_problem
from tests.nnls.references import (
    AWKWARD,
    EXACT,
    SOLVERS,
    awkward,
    brute_force,
    conditioned,
    gaussian,
    residual,
    scipy_x,
)

# Explicit bounds take the general path, which small problems would otherwise skip.
GENERAL = (0, np.inf)


def assert_honest(result, A, b, best, must_solve):
    """The exact solvers must reach the best residual; the others must not claim it falsely."""
    assert np.isfinite(result.x).all()
    assert result.success or not must_solve
    if result.success:
        # A residual is only known up to the rounding of the terms of A x.
        rounding = 1e-15 * np.linalg.norm(np.abs(A) @ np.abs(result.x))
        assert residual(A, b, result.x) <= best + 1e-7 * np.linalg.norm(b) + rounding


def assert_honest_from_cold_and_nearby(design, A, b, solver, limit, **arguments):
    """From cold an iterative solver rarely finishes, so also start within reach of a claim."""
    x, best, is_exact = scipy_x(A, b), scipy_residual(A, b), solver in EXACT
    claims = 0
    for x0 in [None] if is_exact else [None, 1.001 * x, solve_nnls(A, b).x]:
        result = solve_nnls(
            design, b, solver=solver, x0=x0, max_iter=None if is_exact else limit, **arguments
        )
        assert_honest(result, A, b, best, is_exact)
        claims += result.success
    assert claims


def scipy_residual(A, b):
    x = scipy_x(A, b)
    return residual(A, b, x) + 1e-15 * np.linalg.norm(np.abs(A) @ x)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("kind", AWKWARD)
def test_awkward_structure(kind, solver):
    hard = kind.startswith("nearly") or kind == "powers"
    for seed in range(3):
        A, b = awkward(kind, seed)
        for design, bounds in [(A, {}), (A, {"bounds": GENERAL}), (sp.csr_array(A), {})]:
            result = solve_nnls(design, b, solver=solver, max_iter=400 if hard else None, **bounds)
            assert result.x.min() >= 0
            assert_honest(result, A, b, scipy_residual(A, b), solver in EXACT or not hard)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("condition", [1e3, 1e6, 1e9, 1e12])
@pytest.mark.parametrize("shape", [(40, 20), (20, 40), (300, 200)])
def test_bad_conditioning(shape, condition, solver):
    for seed in range(3 if solver in EXACT else 1):
        A, b = conditioned(*shape, condition, seed)
        assert_honest_from_cold_and_nearby(A, A, b, solver, 300, bounds=GENERAL)


@pytest.mark.parametrize("condition", [1e6, 1e12])
@pytest.mark.parametrize("kind", [np.asarray, sp.csc_array])
def test_auto_survives_bad_conditioning_where_it_tries_iterating(kind, condition):
    A, b = conditioned(520, 450, condition, 0)
    assert_honest(solve_nnls(kind(A), b), A, b, scipy_residual(A, b), must_solve=True)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("kind", [np.asarray, sp.csc_array])
def test_nearly_opposite_columns_in_a_well_conditioned_crowd(kind, solver):
    A, noise = gaussian(800, 450)
    A[:, :20] = -A[:, -20:] + 1e-11 * gaussian(800, 20, 1)[0]
    b = A.sum(axis=1) + 0.01 * noise
    assert_honest_from_cold_and_nearby(kind(A), A, b, solver, 100)


def test_check_sees_a_large_gain_behind_a_tiny_slope():
    A, b = np.array([[1.0, -1.0], [0.0, 1e-10]]), np.array([1.0, 1.0])
    problem = least_squares_problem(A, b, np.zeros(2), np.full(2, np.inf))
    trap = np.array([1.0, 0.0])
    assert first_test.read(problem, problem.evaluate(trap)).residual[0] < 1e-8
    assert optimality.check(problem, trap, 1e-8).kkt_residual > 0.5
    assert_allclose(nnls(A, b)[0], [1e10 + 1, 1e10], rtol=1e-12)


def test_check_refuses_points_near_the_optimum_or_outside_the_bounds():
    A, b = gaussian(30, 10)
    x = scipy_x(A, b)
    problem = least_squares_problem(A, b, np.zeros(10), np.full(10, np.inf))
    assert optimality.check(problem, x, 1e-8).kkt_residual <= 1e-14
    assert optimality.check(problem, x * (1 + 1e-6), 1e-8).kkt_residual > 1e-8
    assert optimality.check(problem, np.where(x == 0, -1e-300, x), 1e-8).kkt_residual == np.inf


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("kind", [np.asarray, sp.csr_array, sp.linalg.aslinearoperator])
def test_units_change_the_answer_by_their_ratio_alone(kind, solver):
    A, b = gaussian(40, 12)
    expected = scipy_x(A, b)
    for of_A in (1e-150, 1e-40, 1.0, 1e150):
        for of_b in (1e-150, 1.0, 1e70, 1e150):
            result = solve_nnls(kind(A * of_A), b * of_b, solver=solver)
            assert result.success
            assert_allclose(result.x / (of_b / of_A), expected, atol=1e-7)
            assert_array_equal(result.x == 0, expected == 0)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("kind", [np.asarray, sp.csc_array])
@pytest.mark.parametrize("n", [14, 450])
def test_column_scales_change_their_own_coefficients_alone(n, kind, solver):
    A, b = gaussian(2 * n, n)
    scales = np.random.default_rng(1).permutation(np.geomspace(1e-6, 1e7, n))
    result = solve_nnls(kind(A * scales), b, solver=solver)
    assert result.success
    assert_allclose(result.x * scales, scipy_x(A, b), atol=1e-7)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("shape", [(25, 8), (500, 420)])
def test_layout_and_dtype_do_not_matter(shape, solver):
    rng = np.random.default_rng(0)
    A, b = rng.integers(-100, 100, shape), rng.integers(-100, 100, shape[0])
    expected = scipy_x(A.astype(float), b.astype(float))
    for dtype in (np.int8, np.float32, np.float64):
        for order in "CF":
            x = solve_nnls(A.astype(dtype, order=order), b.astype(dtype), solver=solver).x
            assert_allclose(x, expected, atol=1e-6)


@pytest.mark.parametrize("solver", SOLVERS)
def test_iteration_limit_returns_the_best_feasible_point(solver):
    A, b = conditioned(120, 60, 100, 0)
    values = []
    for limit in (1, 3, 6):
        result = solve_nnls(A, b, bounds=(0, 5), solver=solver, max_iter=limit)
        assert (result.status, result.success, result.n_iter) == ("max_iter", False, limit)
        assert 0 <= result.x.min() <= result.x.max() <= 5
        assert result.kkt_residual > 1e-8
        assert result.fun == pytest.approx(residual(A, b, result.x) ** 2 / 2)
        assert result.fun <= result.history.min() * (1 + 1e-12)
        values.append(result.fun)
    assert b @ b / 2 > values[0] >= values[1] >= values[2]


@pytest.mark.parametrize("solver", SOLVERS)
def test_zero_tolerance_ends(solver):
    A, b = gaussian(30, 12)
    result = solve_nnls(A, b, solver=solver, tol=0)
    assert result.status in ("optimal", "stalled")
    assert_allclose(result.x, scipy_x(A, b), atol=1e-8)


@pytest.mark.parametrize("solver", SOLVERS)
def test_published_hard_cases(solver, data_folder):
    paths = sorted((data_folder / "hard_cases").glob("*.npz"))
    assert len(paths) == 11
    for path in paths:
        case = np.load(path)
        A, b, bounds = case["A"], case["b"], (case["lower"], case["upper"])
        limit = None if solver in EXACT else 1000
        result = solve_nnls(A, b, bounds=bounds, solver=solver, max_iter=limit)
        assert np.all((bounds[0] <= result.x) & (result.x <= bounds[1]))
        assert_honest(result, A, b, case["residual"], solver in EXACT)


@st.composite
def small_problems(draw):
    m, n = draw(st.integers(1, 6)), draw(st.integers(1, 4))
    entries = st.integers(-3, 3)
    A, b = draw(arrays(int, (m, n), elements=entries)), draw(arrays(int, m, elements=entries))
    kinds = [(0, np.inf), (0, np.inf), (-np.inf, np.inf), (-np.inf, -1), (-0.5, 1), (2, 2)]
    bounds = np.array(draw(st.lists(st.sampled_from(kinds), min_size=n, max_size=n))).T
    return A.astype(float), b.astype(float), *bounds


@pytest.mark.parametrize("solver", SOLVERS)
@given(problem=small_problems(), sparse=st.booleans())
def test_agrees_with_enumeration_of_supports(solver, problem, sparse):
    A, b, lower, upper = problem
    result = solve_nnls(sp.csc_array(A) if sparse else A, b, bounds=(lower, upper), solver=solver)
    assert result.success
    assert np.all((lower <= result.x) & (result.x <= upper))
    assert residual(A, b, result.x) == pytest.approx(brute_force(A, b, lower, upper), abs=1e-7)


@given(problem=small_problems())
def test_nnls_agrees_with_enumeration_of_supports(problem):
    A, b = problem[:2]
    best = brute_force(A, b, np.zeros(A.shape[1]), np.full(A.shape[1], np.inf))
    x, rnorm = nnls(A, b)
    assert [rnorm, residual(A, b, x)] == pytest.approx([best, best], abs=1e-12)


@pytest.mark.parametrize("solver", SOLVERS)
def test_mixed_bounds_agree_with_scipy(solver):
    A, b = gaussian(400, 200)
    rng = np.random.default_rng(1)
    lower = rng.choice([-np.inf, -0.03, 0, 0.02], 200)
    upper = np.maximum(lower, 0) + rng.choice([0.01, 0.05, np.inf], 200)
    expected = scipy.optimize.lsq_linear(A, b, (lower, upper), method="bvls", tol=1e-14).x
    assert_allclose(solve_nnls(A, b, bounds=(lower, upper), solver=solver).x, expected, atol=1e-7)
