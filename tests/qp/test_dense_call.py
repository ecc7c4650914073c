"""The one compiled call must solve ordinary programs itself, and decline whatever is in doubt."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from sknnqp import ConstrainedLeastSquares, solve_qp
from sknnqp._core import solve
from sknnqp._core.constrained import dense_call
from sknnqp._core.kernels.constrained import dual_active_set
from sknnqp._core.program import Constraints
from sknnqp._inputs.box import as_bounds
from tests.qp.programs import as_program, assert_kkt, planted

pytestmark = pytest.mark.kernels

ROWS = "A_eq", "b_eq", "A_ub", "b_ub"


def directly(Q, c, bounds=(0, None), x0=None, **given):
    rows = tuple(given.get(name) for name in ROWS)
    return dense_call.solve_arrays(Q, c, rows, as_bounds(bounds, len(Q)), x0, None, None)


def fit_directly(X, y):
    n = X.shape[1]
    simplex = Constraints(np.ones((1, n)), np.ones(1), 1)
    bounds = as_bounds((0, None), n)
    return dense_call.solve_fit(X, y, np.zeros((2, n)), simplex, bounds, None, None, None)


@pytest.mark.parametrize("rank", [0, 5, 90])
@pytest.mark.parametrize("shape", [(3, 1, 1), (20, 2, 0), (40, 5, 70), (70, 1, 2)])
@pytest.mark.parametrize("degenerate", [False, True])
def test_planted_programs_need_no_other_path(rank, shape, degenerate):
    for seed in range(5):
        program, _, objective = planted(seed, shape[0], rank, *shape[1:], degenerate=degenerate)
        result = directly(**program)
        assert_kkt(program, result)
        assert result.fun == pytest.approx(objective, rel=1e-9, abs=1e-9)


@given(st.integers(0, 10**6), st.integers(1, 25), st.integers(0, 6), st.integers(0, 50))
def test_the_dual_method_finds_planted_optima(seed, n, n_eq, n_ub):
    p, expected, _ = planted(seed, n, 2 * n + 5, n_eq, n_ub)
    rows, rhs = np.vstack([p["A_eq"], p["A_ub"]]), np.append(p["b_eq"], p["b_ub"])
    program = as_program(
        p["Q"], p["c"], rows, rhs + 1e-10 * (np.arange(len(rhs)) >= n_eq), n_eq, p["bounds"]
    )
    x = dual_active_set.solve(program.region, p["Q"], p["c"], program.problem.norms, 1000, 1)[0]
    np.testing.assert_allclose(x, expected, atol=1e-6)


def test_the_check_refuses_what_the_dual_method_overlooks():
    # The method passes over an equality that depends on the earlier ones, and reports success.
    rows, rhs = np.ones((2, 3)), np.array([1, 1.001])
    program = as_program(np.eye(3), np.zeros(3), rows, rhs, 2, None)
    assert dual_active_set.solve(program.region, np.eye(3), np.zeros(3), np.ones(3), 9, 1)[3]
    assert directly(np.eye(3), np.zeros(3), None, A_eq=rows, b_eq=rhs).status == "stalled"


def test_the_check_refuses_a_fit_whose_gram_matrix_has_lost_the_light_rows():
    rng = np.random.default_rng(0)
    X = rng.random((30, 5))
    y = X @ np.full(5, 0.2) + 0.01 * rng.normal(size=30)
    expected = fit_directly(X, y).x
    X, y = np.vstack([np.full(5, 1e9), X]), np.append(1e9, y)
    assert fit_directly(X, y).status == "stalled"
    model = ConstrainedLeastSquares(sum_to=1, fit_intercept=False).fit(X, y)
    np.testing.assert_allclose(model.coef_, expected, atol=1e-6)


@pytest.mark.parametrize("shape", [(60, 8), (12, 30)])
def test_a_fit_is_that_of_the_general_path(shape):
    rng = np.random.default_rng(0)
    X, y, weights = rng.random(shape), 3 * rng.random(shape[0]), rng.random(shape[0])
    X[:, 0] = 0.1
    rows = {"A_ub": np.eye(shape[1])[1:3], "b_ub": [0.1, np.inf], "bounds": (-0.2, None)}
    model = ConstrainedLeastSquares(sum_to=1, alpha=0.01, l1_ratio=0.3, **rows)
    expected = model.fit(sp.csr_array(X), y, weights).coef_
    np.testing.assert_allclose(model.fit(X, y, weights).coef_, expected, atol=1e-10)
    assert fit_directly(X, y).success


@pytest.mark.parametrize("n", [4, 40])
@pytest.mark.parametrize(
    ("name", "place", "value", "message"),
    [
        ("Q", (1, 2), np.nan, "Q contains NaN"),
        ("Q", (1, 2), 0.5, "Q must be symmetric"),
        ("Q", ([1, 2], [2, 1]), 1.5, "indefinite"),
        ("c", 1, np.inf, "c contains infinity"),
        ("A_ub", (0, 1), np.nan, "A_ub contains NaN"),
        ("b_ub", 1, np.nan, "b_ub contains NaN"),
        ("x0", 1, np.nan, "x0 contains NaN"),
    ],
)
def test_bad_arrays_get_their_errors(n, name, place, value, message):
    given = {"Q": np.eye(n), "c": np.ones(n), "x0": np.ones(n)}
    if name.endswith("ub"):
        given |= {"A_ub": np.ones((2, n)), "b_ub": np.array([np.inf, 1])}
    given[name][place] = value
    with pytest.raises(ValueError, match=message):
        solve_qp(**given)


@pytest.mark.parametrize(
    "form", [np.asfortranarray, np.float32, lambda a: np.repeat(a, 2, -1)[..., ::2]]
)
def test_any_layout_and_type_of_array(form):
    program = planted(0, 12, 20, 2, 5, whole=True)[0]
    given = {
        name: form(value) if name in ("Q", *ROWS) else value for name, value in program.items()
    }
    np.testing.assert_array_equal(directly(**given).x, directly(**program).x)


@pytest.mark.parametrize("warm", [False, True])
@pytest.mark.parametrize("n_targets", [1, 2, 7])
def test_each_of_a_few_targets_meets_its_own_conditions(n_targets, warm):
    rng = np.random.default_rng(n_targets)
    X, y = rng.random((24, 8)), rng.random((24, n_targets))
    rows = {"A_ub": rng.random((2, 8)) - 0.6, "b_ub": np.zeros(2)}
    model = ConstrainedLeastSquares(sum_to=1, warm_start=warm, **rows).fit(X, y[::-1]).fit(X, y)
    assert model.coef_.shape == (n_targets, 8)
    X, y = X - X.mean(axis=0), y - y.mean(axis=0)
    for coef, target in zip(model.coef_, y.T, strict=True):
        simplex = {"A_eq": np.ones((1, 8)), "b_eq": [1]}
        expected = solve_qp(X.T @ X, -target @ X, **simplex, **rows, solver="interior-point")
        np.testing.assert_allclose(coef, expected.x, atol=1e-9)
    assert model.loss_curve_[-1] == pytest.approx(np.sum((X @ model.coef_.T - y) ** 2) / 48)
    assert fit_directly(X, y).success


def test_a_bad_target_among_a_few_gets_its_error():
    y = np.ones((5, 3))
    y[2, 2] = np.nan
    with pytest.raises(ValueError, match="y contains NaN"):
        ConstrainedLeastSquares(sum_to=1, fit_intercept=False).fit(np.eye(5), y)


def test_the_pivots_of_a_declined_call_are_counted(monkeypatch):
    # The call gives up once many variables are free.
    rng, n = np.random.default_rng(0), 250
    program = {"Q": np.eye(n), "c": rng.random(n) / n, "A_eq": np.ones((1, n)), "b_eq": [1]}
    declined = directly(**program)
    assert declined.status == "stalled"
    whole = solve_qp(**program)
    assert solve_qp(**program, max_iter=declined.n_iter + 3).n_iter <= declined.n_iter + 3
    monkeypatch.setattr(dense_call, "SOLVERS", ())
    assert whole.success
    assert declined.x.sum() == pytest.approx(1)
    assert whole.n_iter == declined.n_iter + solve_qp(**program, x0=declined.x).n_iter


@pytest.mark.parametrize("rows_as", [np.asarray, sp.csr_array])
def test_a_large_program_with_few_free_variables_needs_no_driver(monkeypatch, rows_as):
    rng, n = np.random.default_rng(0), 1100
    labels = np.resize([1.0, -1], n)
    signed = rng.standard_normal((n, 4)) + 2
    program = {"Q": signed @ signed.T, "c": -np.ones(n), "b_eq": np.zeros(1), "bounds": (0, 1)}
    monkeypatch.setattr(solve, "solve", None)
    result = solve_qp(**program, A_eq=rows_as(labels[None]))
    assert_kkt(program | {"A_eq": labels[None]}, result)


@pytest.mark.parametrize("shape", [(12, 0, 0), (40, 3, 10), (90, 2, 45)])
@pytest.mark.parametrize("rank", [0, 5, 90])
def test_a_small_sparse_program_needs_no_driver(monkeypatch, rank, shape):
    monkeypatch.setattr(solve, "solve", None)
    program, _, objective = planted(0, shape[0], rank, *shape[1:])
    sparse = {name: sp.csc_array(value) for name, value in program.items() if name[0] in "QA"}
    result = solve_qp(**program | sparse)
    assert_kkt(program, result)
    assert result.fun == pytest.approx(objective, rel=1e-9, abs=1e-9)


@pytest.mark.parametrize("bounds", [(0, 1), (None, None)])
def test_a_large_indefinite_hessian_is_refused(bounds):
    Q = np.eye(450)
    Q[-1, -2] = Q[-2, -1] = 1.01
    with pytest.raises(ValueError, match="indefinite"):
        solve_qp(Q, np.ones(450), A_eq=np.eye(1, 450), b_eq=[1], bounds=bounds)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("targets", [(), (3,), (200,)])
@pytest.mark.parametrize(("scale", "total"), [(1e200, 1), (1, 1e200), (1e150, 1e-20)])
def test_a_sum_that_dwarfs_the_targets_picks_the_shortest_mixture(scale, total, targets, form):
    rng = np.random.default_rng(0)
    X, y = rng.random((24, 8)), rng.random((24, *targets))
    # The shortest mixture is in proportion to the nonnegative fit of a last row of ones.
    expected = scipy.optimize.nnls(np.vstack([X, np.ones(8)]), np.eye(25)[-1])[0]
    model = ConstrainedLeastSquares(sum_to=total, fit_intercept=False).fit(form(scale * X), y)
    assert model.converged_
    np.testing.assert_allclose(model.coef_ / total - expected / expected.sum(), 0, atol=1e-9)
