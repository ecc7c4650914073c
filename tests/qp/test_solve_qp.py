import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from sklearn.datasets import make_classification
from sklearn.metrics.pairwise import pairwise_kernels
from sklearn.svm import SVC

from sknnqp import solve_qp
from sknnqp._core.method import Method
from sknnqp._core.solvers import FOR_BOUNDS as NAMES
from sknnqp._core.step import Step
from tests.qp.programs import SOLVERS, assert_kkt, paper_problem, planted, rescaled

each_solver = pytest.mark.parametrize("solver", SOLVERS)
seeds = st.integers(0, 10**6)
shapes = st.tuples(st.integers(1, 20), st.integers(0, 25), st.integers(0, 8), st.integers(0, 15))
MENDED = "interior-point", "active-set"


@each_solver
@given(seeds, shapes, st.booleans(), st.booleans())
def test_planted_optima(solver, seed, shape, degenerate, whole):
    program, _, objective = planted(seed, *shape, degenerate=degenerate, whole=whole)
    result = solve_qp(**program, solver=solver)
    assert_kkt(program, result)
    assert result.fun == pytest.approx(objective, rel=1e-9, abs=1e-9)
    # Where the interior-point method finds a wrong face, pivoting mends it and is named.
    assert solver in ("auto", result.solver) or (solver, result.solver) == MENDED


@each_solver
@given(seeds, shapes, st.sampled_from([1e-30, 1, 1e30]))
def test_units_do_not_matter(solver, seed, shape, worth):
    program, _, objective = planted(seed, *shape, degenerate=True)
    program = rescaled(program, seed, decades=5)
    program["Q"], program["c"] = worth * program["Q"], worth * program["c"]
    result = solve_qp(**program, solver=solver)
    assert result.success
    assert result.fun / worth == pytest.approx(objective, rel=1e-8, abs=1e-8)


@each_solver
@pytest.mark.parametrize("shape", [(260, 400, 5, 6), (260, 30, 5, 6), (200, 0, 12, 0)])
@pytest.mark.parametrize("form", [np.array, sp.csr_array])
def test_larger_planted_optima(solver, shape, form):
    program, x, objective = planted(1, *shape)
    given = {key: form(v) if key[0] in "QA" else v for key, v in program.items()}
    result = solve_qp(**given, solver=solver)
    assert_kkt(program, result)
    assert result.fun == pytest.approx(objective, rel=1e-10)
    if shape[1] > shape[0]:
        np.testing.assert_array_equal(result.x == program["bounds"][0], x == program["bounds"][0])


@each_solver
@given(seeds, st.integers(1, 7), st.integers(0, 3), st.integers(0, 6))
def test_linear_programs_end_as_they_do_in_highs(solver, seed, n, n_eq, n_ub):
    rng = np.random.default_rng(seed)
    sizes = {"c": n, "A_eq": (n_eq, n), "b_eq": n_eq, "A_ub": (n_ub, n), "b_ub": n_ub}
    program = {key: rng.integers(-3, 4, size) for key, size in sizes.items()}
    theirs = scipy.optimize.linprog(**program, options={"presolve": False})
    if theirs.status == 4:  # Older releases need the presolve to tell the two failures apart.
        theirs = scipy.optimize.linprog(**program)
    result = solve_qp(np.zeros((n, n)), **program, solver=solver)
    assert result.status == {0: "optimal", 2: "infeasible", 3: "unbounded"}[theirs.status]
    assert result.x.min() >= 0
    if theirs.success:
        assert result.fun == pytest.approx(theirs.fun, abs=1e-10)


@each_solver
@pytest.mark.parametrize("form", [np.array, sp.csr_array])
@pytest.mark.parametrize(("seed", "n"), [(0, 3), (1, 12), (2, 40), (3, 200)])
def test_a_ray_without_curvature_is_unbounded(solver, form, seed, n):
    rng = np.random.default_rng(seed)
    ray = rng.random(n) / np.sqrt(n)
    P, A, c = (
        M - np.multiply.outer(M @ ray, ray) / (ray @ ray)
        for M in (rng.normal(size=size) for size in ((n, n), (1, n), n))
    )
    constraints = {"A_eq": A, "b_eq": A @ rng.random(n), "solver": solver, "max_iter": 300}
    assert solve_qp(form(P.T @ P), c - ray, **constraints).status == "unbounded"
    assert solve_qp(form(P.T @ P), c - ray, solver=solver, max_iter=300).status == "unbounded"
    assert solve_qp(form(P.T @ P), c + ray, **constraints).status != "unbounded"


@each_solver
@pytest.mark.parametrize("gap", [1, 1e-6])
@pytest.mark.parametrize("size", [1e-12, 1, 1e12])
def test_infeasible_programs(solver, gap, size):
    Q, c, ones = np.eye(3), -np.ones(3), np.ones((1, 3))
    for constraints in [
        {"A_eq": np.ones((2, 3)), "b_eq": [size, size * (1 + gap)], "bounds": None},
        {"A_eq": ones, "b_eq": [3 * size * (1 + gap)], "bounds": (0, size)},
        {"A_eq": ones, "b_eq": [size], "A_ub": ones, "b_ub": [size * (1 - gap / 2)]},
        {"A_ub": 0 * ones, "b_ub": [-gap * size]},
        {"A_eq": ones, "b_eq": [size * (3 + gap)], "bounds": (size, size)},
    ]:
        assert solve_qp(Q, c * size, **constraints, solver=solver).status == "infeasible"


@each_solver
def test_infeasible_comes_before_unbounded(solver):
    result = solve_qp(np.zeros((2, 2)), [-1, 0], A_eq=[[0, 1]], b_eq=[-1], solver=solver)
    assert result.status == "infeasible"


@each_solver
def test_a_small_curvature_is_not_taken_for_none(solver):
    Q = np.diag([1, 1e-12, 0])
    result = solve_qp(Q, [1, -1, 0], A_eq=[[1, -1, 1]], b_eq=[1], solver=solver)
    assert result.success
    assert result.fun == pytest.approx(-5e11)


@each_solver
@pytest.mark.parametrize("loose", [1e9, 1e20, np.inf])
def test_loose_limits_change_nothing(solver, loose):
    program = paper_problem(30, 3)
    expected = solve_qp(**program).x
    rows = {"A_ub": np.ones((1, 30)), "b_ub": [loose], "bounds": (0, loose)}
    result = solve_qp(**program, **rows, solver=solver)
    assert result.success
    np.testing.assert_allclose(result.x, expected, atol=1e-9)
    assert result.ub_multipliers[0] == 0


@each_solver
def test_multipliers_are_the_objectives_slopes(solver):
    program = planted(4, 40, 80, 2, 6)[0]
    result = solve_qp(**program, solver=solver)
    assert result.ub_multipliers.max() > 0
    for key, multipliers in ("b_eq", result.eq_multipliers), ("b_ub", result.ub_multipliers):
        for nudge, multiplier in zip(np.eye(len(multipliers)), multipliers, strict=True):
            moved = solve_qp(**program | {key: program[key] + 1e-7 * nudge})
            assert (moved.fun - result.fun) / 1e-7 == pytest.approx(-multiplier, abs=1e-3)


@pytest.mark.parametrize("solver", ["auto", "decomposition"])
@pytest.mark.parametrize("kernel", ["linear", "rbf"])
def test_an_svm_dual_matches_svc(solver, kernel):
    X, labels = make_classification(400, 8, random_state=0)
    K, signs = pairwise_kernels(X, metric=kernel), 2.0 * labels - 1
    theirs = SVC(kernel="precomputed", tol=1e-9).fit(K, signs)
    weights, support = theirs.dual_coef_[0], theirs.support_
    objective = weights @ K[np.ix_(support, support)] @ weights / 2 - np.abs(weights).sum()
    result = solve_qp(
        K * np.outer(signs, signs),
        -np.ones(400),
        A_eq=[signs],
        b_eq=[0],
        bounds=(0, 1),
        solver=solver,
    )
    assert result.success
    assert result.fun == pytest.approx(objective, rel=1e-7)
    assert result.eq_multipliers[0] == pytest.approx(theirs.intercept_[0], abs=1e-4)


@pytest.mark.parametrize("solver", [*NAMES, "decomposition", "interior-point"])
def test_with_bounds_only_every_solver_runs(solver):
    rng = np.random.default_rng(0)
    A, b = rng.random((40, 6)) ** 3, rng.random(40)
    result = solve_qp(A.T @ A, -A.T @ b, solver=solver)
    assert result.success
    assert solver in ("auto", result.solver)
    assert result.eq_multipliers is None
    assert result.ub_multipliers is None
    np.testing.assert_allclose(result.x, scipy.optimize.nnls(A, b)[0], atol=1e-4)


def test_what_auto_chooses():
    few = solve_qp(**paper_problem(400, 10))
    assert_kkt(paper_problem(400, 10), few)
    assert few.solver == "active-set"
    assert solve_qp(**planted(0, 100, 100, 20, 150)[0]).solver == "active-set"
    many = planted(0, 180, 20, 20, 200)[0]
    assert solve_qp(**many | {"A_ub": sp.csr_array(many["A_ub"])}).solver == "interior-point"


def test_auto_falls_back_where_the_solvers_for_bounds_stall(monkeypatch):
    Q, c, _, _ = paper_problem(30, 0).values()
    expected = solve_qp(Q, c)
    monkeypatch.setattr("sknnqp._core.constrained.dense_call.SOLVERS", ())
    idle = Method(lambda problem, start, *_: iter([Step(start, 1, 0.0, 1.0, "active-set")]))
    monkeypatch.setattr("sknnqp._core.bounded.auto.METHOD", idle)
    assert solve_qp(Q, c).solver == "interior-point"
    np.testing.assert_allclose(solve_qp(Q, c).x, expected.x)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_a_long_interior_point_solve_runs_where_ctrl_c_can_end_it():
    script = """
import os, signal, threading, time
from sknnqp import solve_qp
from sknnqp._core.constrained import interior_point
from tests.qp.programs import assert_kkt, paper_problem

interior_point.LONG = 0
program = paper_problem(20, 2)
assert_kkt(program, solve_qp(**program, solver="interior-point"))
# Like PIQP, this never lets go of the interpreter.
interior_point.estimate = lambda *_: sum(range(10**10))
threading.Timer(0.5, os.kill, [os.getpid(), signal.SIGINT]).start()
try:
    solve_qp(**program, solver="interior-point")
except KeyboardInterrupt:
    print("interrupted")
"""
    root = Path(__file__).parents[2]
    command = [sys.executable, "-c", script]
    done = subprocess.run(command, cwd=root, capture_output=True, text=True, timeout=60)
    assert done.stdout == "interrupted\n", done.stderr


def test_a_large_sparse_program_stays_sparse():
    n = 30_000
    y = np.random.default_rng(0).normal(np.linspace(0, 3, n))
    rises = sp.eye_array(n - 1, n) - sp.eye_array(n - 1, n, k=1)
    result = solve_qp(sp.eye_array(n), -y, A_ub=rises, b_ub=np.zeros(n - 1), bounds=None)
    assert result.success
    np.testing.assert_allclose(result.x, scipy.optimize.isotonic_regression(y).x, atol=1e-8)


@pytest.mark.parametrize("solver", SOLVERS[:3])
def test_a_warm_start_saves_iterations_and_a_wild_one_does_no_harm(solver):
    program = paper_problem(400, 4)
    cold = solve_qp(**program, solver=solver)
    assert solve_qp(**program, solver=solver, x0=cold.x).n_iter <= 2 < cold.n_iter
    for wild in (-5, 1e3, 1e8, 1e200):
        result = solve_qp(**program, solver=solver, x0=np.full(400, wild))
        assert_kkt(program, result)


@each_solver
def test_the_iteration_limit(solver):
    result = solve_qp(**paper_problem(300, 5), solver=solver, max_iter=2)
    assert (result.status, result.n_iter) == ("max_iter", 2)
    assert result.x.min() >= 0
    assert result.kkt_residual > 1e-8


@each_solver
def test_threads_get_the_serial_result_and_no_input_changes(solver):
    program = paper_problem(200, 4)
    for array in program.values():
        array.flags.writeable = False
    expected = solve_qp(**program, solver=solver).x
    with ThreadPoolExecutor(3) as pool:
        for result in pool.map(lambda _: solve_qp(**program, solver=solver), range(3)):
            np.testing.assert_array_equal(result.x, expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"Q": [[1, 2], [2, 1]]}, "Q must be positive semidefinite"),
        ({"Q": [[1, 0.5], [0, 1]]}, "Q must be symmetric"),
        ({"Q": np.empty((0, 0)), "c": []}, "at least one row"),
        ({"c": [1, 2, 3]}, "c must have shape"),
        ({"c": [1, np.nan]}, "c contains NaN"),
        ({"A_eq": [[1, 1]]}, "A_eq was given without b_eq"),
        ({"A_eq": [[1, 1, 1]], "b_eq": [1]}, "A_eq must have one column"),
        ({"A_eq": [[1, 1]], "b_eq": [1, 2]}, "b_eq must have shape"),
        ({"A_eq": [[1, 1]], "b_eq": [np.inf]}, "b_eq contains infinity"),
        ({"A_ub": sp.csr_array([[1, np.nan]]), "b_ub": [1]}, "A_ub contains NaN"),
        ({"A_ub": [[1, 1]], "b_ub": [-np.inf]}, "b_ub contains infinity"),
        ({"A_ub": [[1, 1]], "b_ub": [1], "solver": "pqn"}, "'pqn' takes bounds only"),
        ({"bounds": (1, 0)}, "bounds leave no value"),
        ({"x0": [1]}, "x0 must have shape"),
        ({"solver": "newton"}, "'interior-point'"),
        ({"solver": "interior-point", "tol": -1}, "'tol'"),
        ({"solver": "decomposition", "options": {"q": 3}}, "unknown key 'q'"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        solve_qp(**{"Q": np.eye(2), "c": [1, 1], **change})
