"""The decomposition method beside a plain statement of the paper's steps."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp

from sknnqp import solve_qp
from sknnqp._core.constrained.decomposition import SteepestDirection
from sknnqp._core.constrained.standard_form import StandardForm
from sknnqp._core.problem import GramProblem
from sknnqp._core.program import Constraints, Program
from tests.qp.programs import assert_kkt, paper_problem


def decompose(program, q, **more):
    return solve_qp(**program, solver="decomposition", options={"working_set_size": q}, **more)


def lp_7(A, x, gradient):
    """Return delta, lambda, and the variables whose constraints have a multiplier."""
    signs = np.vstack([-np.eye(len(x)), np.eye(len(x))[x > 0]])
    rows = np.column_stack([signs @ A.T, -np.ones(len(signs))])
    found = scipy.optimize.linprog(
        np.eye(len(A) + 1)[-1], rows, -signs @ gradient, bounds=(None, None)
    )
    return found.fun, found.x[:-1], np.abs(signs[found.ineqlin.marginals != 0]).argmax(axis=1)


def plain_step(Q, c, A, x, q):
    gradient = Q @ x + c
    _, multipliers, _ = lp_7(A, x, gradient)
    slopes = gradient + multipliers @ A
    chosen = np.argsort(-np.where(x > 0, np.abs(slopes), -slopes))[:q]
    block = Q[np.ix_(chosen, chosen)]
    move = scipy.optimize.minimize(
        lambda d: (d @ block @ d / 2 + gradient[chosen] @ d, block @ d + gradient[chosen]),
        np.zeros(q),
        jac=True,
        method="SLSQP",
        bounds=scipy.optimize.Bounds(-x[chosen]),
        constraints=scipy.optimize.LinearConstraint(A[:, chosen], 0, 0),
        tol=1e-15,
    ).x
    x = x.copy()
    x[chosen] += move
    return np.where(x > 1e-10, x, 0)


def form_of(Q, c, rows, rhs, n_eq, lower):
    problem = GramProblem(Q, c, np.full(len(c), lower), np.full(len(c), np.inf))
    return StandardForm(Program(problem, Constraints(sp.csr_array(rows), rhs, n_eq)))


@pytest.mark.parametrize("seed", range(3))
def test_the_iterates_are_the_papers(seed):
    Q, c, A, _ = (program := paper_problem(40, 3, seed)).values()
    x = start = np.random.default_rng(seed).random(40) * (np.arange(40) % 2)
    program["b_eq"] = A @ start
    for n_iter in range(1, 6):
        x = plain_step(Q, c, A, x, 10)
        np.testing.assert_allclose(
            decompose(program, 10, x0=start, max_iter=n_iter).x, x, atol=1e-5
        )


def test_the_warm_lp_7_is_highss_cold_one():
    Q, c, A, b = paper_problem(300, 6).values()
    form, rng = form_of(Q, c, A, b, 6, 0.0), np.random.default_rng(0)
    direction = SteepestDirection(form)
    for _ in range(8):
        z, gradient = rng.random(300) * (rng.random(300) < 0.4), rng.normal(size=300)
        ours, theirs = direction.solve(z, gradient), lp_7(form.rows, z, gradient)
        assert ours[0] == pytest.approx(theirs[0])
        np.testing.assert_allclose(ours[1], theirs[1], atol=1e-8)
        assert set(ours[2]) == set(theirs[2])


def test_the_standard_form_is_the_appendixs():
    Q, c, rows, rhs = paper_problem(5, 5).values()
    form = form_of(Q, c, rows, rhs, 2, -np.inf)
    units = np.concatenate([*2 * [form.program.column_scale], 1 / form.program.row_scale[2:]])
    hessian = np.pad(np.block([[Q, -Q], [-Q, Q]]), (0, 3))
    np.testing.assert_array_equal(
        form.matrix(np.arange(13), rooted=False) * np.outer(units, units), hessian
    )
    np.testing.assert_array_equal(form.slopes(c) * units, np.concatenate([c, -c, np.zeros(3)]))
    np.testing.assert_array_equal(
        form.rows * np.outer(form.program.row_scale, units),
        np.hstack([rows, -rows, np.eye(5)[:, 2:]]),
    )
    # The paper's slack is ours plus its row's limit.
    np.testing.assert_array_equal(form.lower / units, np.append(np.zeros(10), -rhs[2:]))
    np.testing.assert_array_equal(form.rhs * form.program.row_scale, np.append(rhs[:2], [0, 0, 0]))
    assert np.isinf(form.upper).all()


@pytest.mark.parametrize("q", [4, 10, 16, 1000])
def test_every_size_above_m_descends_to_the_optimum(q):
    program = paper_problem(40, 3)
    result = decompose(program, q)
    assert_kkt(program, result)
    assert result.fun == pytest.approx(solve_qp(**program).fun, rel=1e-10)
    assert np.all(np.diff(result.history) <= 1e-12)
    assert (result.n_iter == 1) == (q >= 40)


def test_ties_among_the_violators_do_not_stall_it():
    # Twenty variables tie in wanting to rise, and a step needs the one that can fall.
    c = np.append(-np.ones(20), 0)
    program = {"Q": np.eye(21), "c": c, "A_eq": np.ones((1, 21)), "b_eq": [1]}
    assert_kkt(program, decompose(program, 2, x0=np.eye(21)[-1]))


def test_a_working_set_that_cannot_move_is_refused():
    with pytest.raises(ValueError, match="must exceed the number of constraints, 3"):
        decompose(paper_problem(40, 3), 3)


@pytest.mark.parametrize("far", [1e12, 1e20, 1e30])
def test_the_slack_of_a_far_limit_does_not_absorb_its_row(far):
    for seed in range(25):
        rng = np.random.default_rng(seed)
        y = np.linspace(0, 1, 20) + rng.normal(size=20) / 5
        rows = np.vstack([-np.diff(np.eye(20), axis=0), rng.normal(size=20)])
        program = {"Q": np.eye(20), "c": -y, "A_ub": rows, "b_ub": np.append(np.zeros(19), far)}
        result = decompose(program, None, bounds=(-far, far))
        assert result.success
        np.testing.assert_allclose(result.x, scipy.optimize.isotonic_regression(y).x, atol=1e-9)


@pytest.mark.parametrize("limit", [2.0, 1e30])
def test_variables_without_a_cost_whose_rows_do_not_bind(limit):
    # A portfolio, and variables above its trades. Their sum never needs to exceed 2.
    n, eye = 6, np.eye(6)
    rows = np.block([[eye, -eye], [-eye, -eye], [np.zeros(n), np.ones(n)]])
    for seed in range(150):
        rng = np.random.default_rng(seed)
        factors, held = rng.normal(size=(n, 3)), rng.dirichlet(np.ones(n))
        Q, c = factors @ factors.T / 100 + np.diag(rng.random(n) / 50), -rng.random(n) / 50
        program = {"Q": np.pad(Q, (0, n)), "c": np.pad(c, (0, n)), "A_ub": rows, "b_eq": [1]}
        program |= {"b_ub": [*held, *-held, limit], "A_eq": [np.pad(np.ones(n), (0, n))]}
        result = decompose(program, None)
        assert result.success
        # On the simplex, the optimum holds only the assets of least marginal cost.
        slopes = Q @ result.x[:n] + c
        assert result.x[:n] @ slopes == pytest.approx(slopes.min(), abs=1e-12)
