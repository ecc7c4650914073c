"""Every call ends with a true status, on kinds of program that once hung or were misjudged."""

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse as sp
from scipy.optimize import linprog

from sknnqp import solve_qp
from sknnqp._core.constrained import diagnosis
from sknnqp._core.kkt import judge
from sknnqp._core.problem import GramProblem
from sknnqp._core.program import Program
from sknnqp._core.step import Step
from tests.qp.programs import SOLVERS, as_program, assert_kkt, planted

each_solver = pytest.mark.parametrize("solver", SOLVERS)
inf = np.inf


def tenths(rng, *shape):
    """Numbers that are not exact in binary, yet often cancel."""
    return rng.integers(-9, 10, shape) / 10


@each_solver
def test_small_linear_programs_with_free_variables_end_as_in_highs(solver):
    seen = set()
    for seed in range(40):
        rng = np.random.default_rng(seed)
        lower = rng.choice([0, -inf], 4)
        rows = {"A_ub": tenths(rng, seed % 5 + 2, 4), "b_ub": tenths(rng, seed % 5 + 2)}
        c = tenths(rng, 4)
        theirs = scipy.optimize.linprog(
            c, **rows, bounds=[(low, None) for low in lower], options={"presolve": False}
        )
        if theirs.status != 4:
            result = solve_qp(np.zeros((4, 4)), c, **rows, bounds=(lower, None), solver=solver)
            assert result.status == {0: "optimal", 2: "infeasible", 3: "unbounded"}[theirs.status]
            seen.add(result.status)
    assert len(seen) == 3


@each_solver
def test_exact_fits_posed_with_residuals_as_variables(solver):
    for seed in range(30):
        rng = np.random.default_rng(seed)
        m, n = 2 + seed % 3, 3 + seed % 4
        A = tenths(rng, m, n)
        result = solve_qp(
            np.diag(np.repeat([0.0, 1], [n, m])),
            np.zeros(n + m),
            A_eq=np.hstack([A, -np.eye(m)]),
            b_eq=A @ np.maximum(tenths(rng, n), 0),
            bounds=(np.repeat([0, -inf], [n, m]), None),
            solver=solver,
        )
        assert result.success
        assert result.fun < 1e-20


@each_solver
def test_an_objective_of_zero_is_optimal(solver):
    bounds = [-inf, 0], [inf, 100]
    result = solve_qp(
        np.diag([1.0, 0]), [0, 0], A_eq=[[1, -0.3]], b_eq=[-0.7], bounds=bounds, solver=solver
    )
    assert result.success
    np.testing.assert_allclose(result.x, [0, 7 / 3], atol=1e-12)


@each_solver
@pytest.mark.parametrize("huge", [1e13, 1e20])
@pytest.mark.parametrize("link", [0, 1])
@pytest.mark.parametrize("gap", [1, 1e-4])
def test_a_huge_variable_hides_no_row(solver, huge, link, gap):
    rows = {"A_eq": [[1, link, 0]], "b_eq": [huge], "A_ub": [[0, 1, 1], [0, -1, -1]]}
    Q, c = np.diag([1.0 - link, 1, 1]), np.zeros(3)
    assert solve_qp(Q, c, **rows, b_ub=[1, -1 - gap], solver=solver).status == "infeasible"
    result = solve_qp(Q, c, **rows, b_ub=[1 + gap, -1], solver=solver)
    assert result.success
    np.testing.assert_allclose(result.x[1:], 0.5, rtol=1e-7)


@each_solver
@pytest.mark.parametrize("small", [1e-9, 1e-12, 1e-18])
def test_a_small_coefficient_counts(solver, small):
    result = solve_qp(np.eye(2), [0, 0], A_ub=[[-small, 1], [-1, -1]], b_ub=[-1, 0], solver=solver)
    assert result.success
    np.testing.assert_allclose(result.x, [1 / small, 0])


@each_solver
@pytest.mark.parametrize("far", [1e9, 1e20, 1e30])
def test_a_far_limit_binds_only_where_it_should(solver, far):
    # The first two variables have a whole face of optima that ends at the far bound.
    result = solve_qp(
        np.zeros((3, 3)), [1, -1, -1], A_ub=[[-1, 1, 0]], b_ub=[-1], bounds=(0, far), solver=solver
    )
    assert result.success
    assert result.x[0] - result.x[1] == pytest.approx(1)
    assert result.x[2] == far


@each_solver
def test_an_empty_row_may_miss_its_limit_by_the_rounding_of_the_others(solver):
    rows = {"A_ub": [[0.0, 0], [1, 1]], "solver": solver}
    assert solve_qp(np.eye(2), [-1, -1], **rows, b_ub=[-7e-18, 0.06]).success
    assert solve_qp(np.eye(2), [-1, -1], **rows, b_ub=[-1e-9, 1e30]).status == "infeasible"
    assert solve_qp(np.eye(2), [-1, -1], **rows, b_ub=[-9e-16, 2.0]).status == "infeasible"


@pytest.mark.parametrize("solver", ["auto", "decomposition"])
def test_free_variables_of_a_smooth_kernel_are_chosen_by_their_pivots(solver):
    A = np.exp(-np.outer(np.logspace(-3, 1, 10), np.logspace(-1, 3, 25)))
    rows = {"A_eq": A, "b_eq": A.sum(axis=1), "bounds": None, "solver": solver}
    result = solve_qp(np.zeros((25, 25)), np.zeros(25), **rows)
    assert result.success
    assert np.abs(result.x).max() < 1e3


@pytest.mark.parametrize("form", [sp.csr_array, sp.csc_array, sp.coo_matrix, sp.dia_array])
@pytest.mark.parametrize("solver", SOLVERS[:3])
def test_any_sparse_format_of_Q(form, solver):
    Q = sp.diags_array([-1.0, 3, -1], offsets=[-1, 0, 1], shape=(200, 200))
    c, rows = -np.random.default_rng(0).random(200), {"A_eq": np.ones((1, 200)), "b_eq": [100]}
    result = solve_qp(form(Q), c, **rows, solver=solver)
    assert_kkt({"Q": Q, "c": c, **rows}, result)


@each_solver
@pytest.mark.parametrize("max_iter", [1, 3, 10])
def test_no_method_passes_the_iteration_limit(solver, max_iter):
    for seed in range(4):
        program = planted(seed, 30, 15 * seed, 4, 40, degenerate=True)[0]
        result = solve_qp(**program, solver=solver, max_iter=max_iter)
        assert result.n_iter <= max_iter
        assert result.status in ("optimal", "max_iter")


@pytest.mark.parametrize("solver", ["auto", "cd", "pqn", "nmcg", "sha", "xiao-chen"])
@pytest.mark.parametrize("huge", [1e6, 1e12])
def test_a_huge_variable_hides_no_other_within_bounds(solver, huge):
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(43, 40)), rng.normal(size=43)
    best, least = scipy.optimize.nnls(A, b)
    Q, c = scipy.linalg.block_diag(A.T @ A, 1), np.append(-b @ A, -huge)
    starts = [None, np.append(1.1 * best, huge), np.append(best, huge)]
    results = [solve_qp(Q, c, solver=solver, x0=x0, max_iter=300) for x0 in starts]
    claimed = [np.linalg.norm(A @ result.x[:-1] - b) for result in results if result.success]
    assert max(claimed) <= least * (1 + 1e-6)


def test_the_check_refuses_a_point_that_has_drifted_along_a_flat_direction():
    root, flat = np.array([[0.3, 0.7, -1.0], [0.9, -1.1, 0.2]]), np.ones(3)
    best = np.array([1.0, 2.0, 0.5])
    Q = root.T @ root
    problem = GramProblem(Q, -Q @ best, np.zeros(3), np.full(3, np.inf))
    for distance, status in [(0, "optimal"), (10, "optimal"), (1e7, None)]:
        step = Step(best + distance * flat, 1, 0.0, 0.0, "active-set")
        assert judge.with_bounds(problem, step, 1e-8).status == status
        assert judge.with_rows(Program.without_rows(problem), step, 1e-8).status == status


@pytest.mark.parametrize("far", [1e9, 1e15, 1e30])
@pytest.mark.parametrize("miss", [0, 3e-16])
def test_a_huge_variable_excuses_no_drift_of_the_others(far, miss):
    # A linear program with a ray of optima, and beside it a variable that one row holds.
    rng, n, m = np.random.default_rng(0), 8, 3
    for _ in range(30):
        best, ray = 0.1 + rng.random((2, n))
        A, y = rng.normal(size=(m, n)), rng.normal(size=m)
        A -= np.outer(A @ ray, ray) / (ray @ ray)
        rows, rhs = scipy.linalg.block_diag(A, 1), np.append(A @ best, far)
        program = as_program(np.zeros((n + 1, n + 1)), np.append(-y @ A, -1), rows, rhs, m)
        for distance, status in [(0, "optimal"), (10, "optimal"), (1e9, None)]:
            x = np.append(best + distance * ray, far * (1 - miss))
            step = Step(x, 1, 0.0, 0.0, "active-set", multipliers=np.append(y, 1))
            assert judge.with_rows(program, step, 1e-8).status == status


@pytest.mark.parametrize("solver", ["auto", "active-set"])
@pytest.mark.parametrize(("n", "m"), [(3, 1200), (3, 1400), (10, 4000), (40, 300)])
def test_many_violated_rows_take_few_pivots(solver, n, m):
    rng = np.random.default_rng(n)
    A, c = rng.normal(size=(m, n)), rng.normal(size=n)
    b = A @ (5 * rng.random(n)) + rng.random(m)
    result = solve_qp(np.zeros((n, n)), c, A_ub=A, b_ub=b, solver=solver)
    assert result.success
    assert result.fun == pytest.approx(linprog(c, A, b).fun, rel=1e-8)
    assert result.n_iter < 20 * n
    contradicted = {"A_ub": np.r_[A, -A[:1]], "b_ub": np.r_[b, -b[0] - 1]}
    assert solve_qp(np.zeros((n, n)), c, **contradicted, solver=solver).status == "infeasible"


@pytest.mark.parametrize("decades", [3, 6])
def test_the_shortest_x_for_columns_in_mixed_units(decades):
    # As in a hard-margin SVM on raw features: the multipliers are huge, and rightly so.
    for seed in range(100):
        rng = np.random.default_rng(seed)
        n = rng.integers(2, 20)
        A, units = rng.normal(size=(n, n)), 10 ** rng.uniform(-decades, decades, n)
        b = rng.normal(size=n)
        result = solve_qp(np.eye(n), np.zeros(n), A_eq=A * units, b_eq=b, bounds=None)
        assert result.success
        assert result.x * units == pytest.approx(np.linalg.solve(A, b), rel=1e-6)


def test_a_dense_degenerate_program_gets_its_ray_without_a_phase_one_by_highs(monkeypatch):
    # HiGHS can spend its whole time limit on finding a feasible point of such a program.
    monkeypatch.setattr(diagnosis.magnitudes, "for_feasibility", lambda form: [])
    rng = np.random.default_rng(0)
    ray, A = rng.normal(size=60), rng.normal(size=(180, 60))
    A[A @ ray > 0] *= -1
    b = A @ rng.normal(size=60) + rng.random(180) * (rng.random(180) < 0.5)
    program = as_program(np.zeros((60, 60)), -ray, A, b, 0, (-inf, inf))
    offered = diagnosis.offer(program, Step(np.zeros(60), 1, 0.0, 0.0, "interior-point"))
    assert judge.with_rows(program, offered, 1e-8).status == "unbounded"
