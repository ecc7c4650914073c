"""On every path, the check refuses an answer that has been spoilt."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.linalg import norm
from numpy.testing import assert_allclose

from sknnqp import ConstrainedLeastSquares, NonnegativeLeastSquares, nnls, solve_nnls, solve_qp
from sknnqp._core import batch
from sknnqp._core.bounded import direct
from sknnqp._core.constrained import dense_call
from sknnqp._core.constrained.small_band import solve_band
from sknnqp._core.constrained.sparse_conditions import SparseConditions
from sknnqp._core.in_lanes import LanePivoting
from sknnqp._core.kernels.bounded import direct as direct_kernel
from sknnqp._core.kkt import rows
from sknnqp._core.problem import GramProblem
from sknnqp._core.program import Constraints, Program
from sknnqp._core.runtime.threads import own_threads
from sknnqp._core.solve import solve
from sknnqp._core.solvers import FOR_BOUNDS, FOR_ROWS, SOLVERS, Solver, request
from sknnqp._core.step import When
from sknnqp._inputs.least_squares import least_squares_problem

N = 6
SUM = Constraints(np.ones((1, N)), np.ones(1), 1)
NONNEGATIVE = np.zeros(N), np.full(N, np.inf)
PATHS = [(name, None) for name in SOLVERS] + [(name, SUM) for name in FOR_ROWS]


def system(m=30, targets=()):
    rng = np.random.default_rng(0)
    A = rng.random((m, N))
    return A, A @ rng.dirichlet(np.ones(N), targets or None).T + 0.01 * rng.random((m, *targets))


def pose(kind):
    A, b = system(targets=(3,) if kind == "many targets" else ())
    if kind == "quadratic":
        return GramProblem(A.T @ A, -A.T @ b, *NONNEGATIVE)
    return least_squares_problem(A, b, *NONNEGATIVE)


def solve_with(name, spoil, problem, constraints):
    """Solve by the named solver, with each of its steps passed through `spoil`."""

    def spoilt(method):
        def steps(*arguments):
            return (spoil(step, arguments[0]) for step in method.steps(*arguments))

        return method and replace(method, steps=steps)

    entry = SOLVERS[name]
    asked = request(name, max_iter=20_000 if name in FOR_BOUNDS else 50)
    asked = replace(asked, solver=Solver(spoilt(entry.for_bounds), spoilt(entry.for_rows)))
    with own_threads():
        return solve(problem, asked, constraints=constraints)


@pytest.mark.parametrize("kind", ["least squares", "many targets", "quadratic"])
@pytest.mark.parametrize(("name", "constraints"), PATHS)
def test_a_solver_that_claims_a_wrong_point_is_refused(name, constraints, kind):
    def swap_two(step, posed):
        x = np.ascontiguousarray(step.x[..., [1, 0, *range(2, N)]])
        return replace(step, x=x, residual=0.0, check=When.now)

    assert solve_with(name, lambda step, posed: step, pose(kind), constraints).success
    result = solve_with(name, swap_two, pose(kind), constraints)
    assert result.status in ("stalled", "max_iter")
    assert result.kkt_residual > 1e-4


@pytest.mark.parametrize("constraints", [None, SUM])
@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_a_false_certificate_is_refused_and_the_run_goes_on(constraints, sign):
    def offer(step, posed):
        return replace(step, farkas=np.array([sign]), ray=sign * np.ones(N))

    assert solve_with("active-set", offer, pose("quadratic"), constraints).success


@pytest.mark.parametrize("kind", ["least squares", "quadratic"])
def test_a_solver_cannot_write_to_what_the_check_reads(kind):
    def try_to_write(step, program):
        problem = program.problem
        point = problem.evaluate(step.x)
        data = problem.matrix if kind == "quadratic" else problem.design.matrix
        given = problem.linear if kind == "quadratic" else problem.target
        read = data, given, problem.lower, problem.upper, problem.norms, problem.origin.gradient
        for array in (*read, point.x, point.gradient, program.constraints.rows, program.rhs):
            with pytest.raises(ValueError, match="read-only"):
                array[...] = 0
        return step

    assert solve_with("active-set", try_to_write, pose(kind), SUM).success


@pytest.mark.parametrize("total", [None, 1.0])
@pytest.mark.parametrize(
    ("m", "form"), [(30, np.array), (30, sp.csr_array), (5000, np.array)]
)  # The last is too tall to be checked in cache.
def test_a_spoilt_gram_matrix_does_not_get_past_the_check(monkeypatch, total, m, form):
    A, B = system(m, (100,))
    model = ConstrainedLeastSquares(sum_to=total, fit_intercept=False)
    passes, gram, settle = [], batch._gram, batch.settle

    def recorded(*arguments):
        passes.append(settle(*arguments))
        return passes[-1]

    monkeypatch.setattr(batch, "settle", recorded)
    expected = model.fit(form(A), B).coef_
    assert len(passes[0].pending) == 0

    monkeypatch.setattr(batch, "_gram", lambda problem: gram(problem) * (1 + 1e-3 * np.eye(N)))
    model.fit(form(A), B)
    assert len(passes[1].pending) == 100
    assert model.converged_
    assert_allclose(model.coef_, expected, atol=1e-10)


def test_a_spoilt_sum_does_not_get_past_the_check(monkeypatch):
    def off_by_a_little(grams, lower, upper, total, max_rounds):
        return LanePivoting(grams, lower, upper, total * (1 + 1e-6), max_rounds)

    monkeypatch.setattr(batch, "LanePivoting", off_by_a_little)
    model = ConstrainedLeastSquares(sum_to=1, fit_intercept=False).fit(*system(30, (100,)))
    assert_allclose(model.coef_.sum(axis=1), 1, rtol=1e-14)


def shifted(x, amount):
    """Move a little from one variable to the next, which keeps their sum."""
    return x + amount * (np.eye(N)[0] - np.eye(N)[1])


def spoil_the_direct_calls(monkeypatch, amount):
    """Shift each answer, and have its kernel judge that as a start, with no iteration allowed."""

    def solve(A, b, terms, start, damping, settings):
        x = shifted(direct_kernel.solve(A, b, terms, start, damping, settings)[0], amount)
        floor, tol, _, *others = settings
        return direct_kernel.solve(A, b, terms, x, damping, (floor, tol, 0, *others))

    def solve_box(Q, c, lower, upper, start, max_iter, threads):
        x = direct_kernel.solve_box(Q, c, lower, upper, start, max_iter, threads)[0]
        return direct_kernel.solve_box(Q, c, lower, upper, shifted(x, amount), 0, threads)

    monkeypatch.setattr(direct, "kernel", SimpleNamespace(solve=solve, solve_box=solve_box))


@pytest.mark.parametrize("targets", [(), (3,)])
@pytest.mark.parametrize("amount", [1e-6, 1e-3])
def test_the_direct_call_refuses_a_spoilt_fit(monkeypatch, amount, targets):
    A, b = system(targets=targets)
    expected = solve_nnls(A, b).x
    spoil_the_direct_calls(monkeypatch, amount)
    refused = direct.solve_dense(A, b, *NONNEGATIVE, None, None)
    assert refused.status == "stalled"
    misfit = A @ refused.x.T - b
    slopes = np.abs((A / norm(A, axis=0)).T @ misfit)
    residuals = slopes / (norm(misfit, axis=0) + 1e-4 * norm(b, axis=0))
    assert refused.kkt_residual == pytest.approx(residuals.max(), rel=1e-4)
    # Each caller heeds the refusal, and solves again.
    model = NonnegativeLeastSquares(fit_intercept=False).fit(A, b)
    for x in nnls(A, b)[0], solve_nnls(A, b).x, model.coef_.T:
        assert_allclose(x, expected, atol=1e-10)


@pytest.mark.parametrize("amount", [0.0, 1e-6])
def test_the_direct_call_refuses_a_spoilt_minimum_of_a_quadratic(monkeypatch, amount):
    A, b = system()
    spoil_the_direct_calls(monkeypatch, amount)
    result = direct.solve_box(A.T @ A, -A.T @ b, *NONNEGATIVE, None, None)
    assert (result is None) == (amount > 0)


@pytest.mark.parametrize("kind", ["least squares", "quadratic"])
def test_the_kernels_that_check_the_dense_call_refuse_its_spoilt_answer(kind):
    # The call cannot be opened between its solve and its check. tests/qp/test_dense_call.py has
    # programs on which its solvers go wrong by themselves.
    A, b = system()
    if kind == "quadratic":
        given = SUM.rows, SUM.rhs, None, None
        found = dense_call.solve_arrays(A.T @ A, -A.T @ b, given, NONNEGATIVE, None, None, None)
    else:
        found = dense_call.solve_fit(A, b, np.zeros((2, N)), SUM, NONNEGATIVE, None, None, None)
    program, x, y = Program(pose(kind), SUM), found.x, found.eq_multipliers
    assert rows.read(program, x, y).residual[0] <= 1e-8
    assert rows.read(program, shifted(x, 1e-6), y).residual[0] > 1e-8
    assert rows.read(program, x, y + 1e-5).residual[0] > 1e-8
    assert rows.read(program, x * (1 + 1e-6), y).infeasibility[0] > 1e-8


@pytest.mark.parametrize("given", [{}, {"A_eq": SUM.rows, "b_eq": SUM.rhs}])
def test_a_small_band_refuses_a_spoilt_answer(monkeypatch, given):
    monkeypatch.setattr("sknnqp._core.constrained.small_band._FEW", 0)
    Q = sp.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(N, N), format="csr")
    c = -np.linspace(1, 1.5, N)
    constraints = SUM if given else Constraints(np.empty((0, N)), np.empty(0), 0)
    expected = solve_band(Q, c, NONNEGATIVE, constraints, None, None, None)
    assert expected.success
    solution = SparseConditions.solution

    def spoilt(conditions):
        x, multipliers = solution(conditions)
        return shifted(x, 1e-6), multipliers

    monkeypatch.setattr(SparseConditions, "solution", spoilt)
    assert solve_band(Q, c, NONNEGATIVE, constraints, None, None, None).status == "stalled"
    assert_allclose(solve_qp(Q, c, **given).x, expected.x, atol=1e-8)
