"""The factorisers must solve their own systems: their callers would hide a fault by going on."""

import numpy as np
import pytest

from sknnqp import ConstrainedLeastSquares
from sknnqp._core import cholesky
from sknnqp._core.constrained import schur_complement
from sknnqp._core.constrained.schur_complement import BorderedConditions
from sknnqp._core.kkt.rows import read
from sknnqp._core.problem import GramProblem
from sknnqp._core.program import Constraints, Program
from sknnqp._core.runtime import memory
from tests.qp.programs import paper_problem


@pytest.fixture(scope="module")
def program():
    """Six equalities, one of them redundant, and three inequalities."""
    Q, c, rows, rhs = paper_problem(300, 9).values()
    rows[5], rhs[5] = rows[0] + rows[1], rhs[0] + rhs[1]
    problem = GramProblem(Q, c, np.zeros(300), np.full(300, np.inf))
    return Program(problem, Constraints(rows, rhs, 6))


@pytest.mark.parametrize(("dtype", "tol"), [(np.float32, 1e-3), (np.float64, 1e-11)])
def test_a_step_solves_the_kkt_system_as_variables_come_and_go(program, dtype, tol):
    Q, c, rows = program.hessian(), program.problem.linear, program.dense_rows
    conditions = BorderedConditions(program, Q, dtype, np.zeros(300), np.zeros(9))
    for first, last, loose in (0, 160, []), (3, 160, [307]), (0, 165, [306]), (2, 163, []):
        free = np.zeros(309, bool)
        free[first:last] = free[300:] = True
        free[loose] = False
        conditions.x[:] = 0
        assert conditions.factor(free, 0.0)
        assert conditions.correct()
        x, y = conditions.x, conditions.y
        residuals = np.append(Q @ x + c + y @ rows, rows @ x - program.rhs)
        np.testing.assert_allclose(residuals[free], 0, atol=tol)


def test_pivoting_finishes_in_a_few_guesses(program):
    guess = np.arange(300) % 2 == 0
    (x, y), guesses = schur_complement.solve(program, np.zeros(300), np.zeros(9), guess, 30)
    assert guesses <= 12
    assert read(program, x, y).residual[0] < 1e-12


@pytest.mark.parametrize("n", [1, 128, 129, 257, 1700])
def test_the_threaded_cholesky_factor(n):
    rng = np.random.default_rng(0)
    P = rng.normal(size=(5, n + 9))
    Q, index, scale = P.T @ P, np.sort(rng.permutation(n + 9)[:n]), rng.random(n) + 0.5
    expected = Q[np.ix_(index, index)] * np.outer(scale, scale) + np.eye(n)
    upper = np.triu(cholesky.factor(Q, index, scale, 1.0, np.float64))
    np.testing.assert_allclose(upper, np.linalg.cholesky(expected).T, atol=1e-11)
    Q[index[-1], index[-1]] = -9
    assert cholesky.factor(Q, index, scale, 1.0, np.float32) is None


def test_a_wide_fit_goes_on_by_working_sets_if_its_gram_matrix_does_not_fit(monkeypatch):
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((150, 1000)), 0.1 * rng.standard_normal(150)
    model = ConstrainedLeastSquares(sum_to=1, alpha=0.01)
    expected = model.fit(X, y).coef_
    monkeypatch.setattr(memory, "_installed", lambda: 1e7)
    np.testing.assert_allclose(model.fit(X, y).coef_, expected, atol=1e-10)
    assert np.count_nonzero(expected) > 100  # so many that block pivoting is tried
