"""The contracts of `nnls` and `solve_nnls`."""

import dataclasses
import importlib
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import LinAlgWarning
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from sknnqp import nnls, solve_nnls
from tests.nnls.references import OLD_SCIPY, SOLVERS, gaussian, scipy_x

KINDS = [np.asarray, np.asfortranarray, sp.csr_array, sp.csc_matrix, aslinearoperator]
SCIPY_TESTS = importlib.import_module("scipy.optimize.tests.test_nnls")
# We have no deprecated argument, and we take many targets.
NOT_OURS = ("atol", "not_singleton")


@pytest.mark.skipif(OLD_SCIPY, reason="these tests pass the `atol` that SciPy has since dropped")
@pytest.mark.parametrize(
    "name",
    [
        name
        for name in vars(SCIPY_TESTS.TestNNLS)
        if name.startswith("test") and not any(word in name for word in NOT_OURS)
    ],
)
def test_passes_scipys_own_tests(name, monkeypatch):
    monkeypatch.setattr(SCIPY_TESTS, "nnls", nnls)
    suite = SCIPY_TESTS.TestNNLS()
    suite.setup_method()
    getattr(suite, name)()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("shape", [(30, 10), (400, 250)])
def test_nnls_matches_scipy(kind, shape):
    A, b = gaussian(*shape)
    x, rnorm = nnls(kind(A), b)
    assert_allclose(x, scipy_x(A, b), atol=1e-12)
    assert type(rnorm) is float
    assert rnorm == pytest.approx(np.linalg.norm(A @ x - b), rel=1e-13)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("shape", [(40, 12, 9), (400, 170, 5)])
def test_many_targets(shape, kind, solver):
    m, n, n_targets = shape
    A, B = gaussian(m, n)[0], gaussian(m, n_targets, 1)[0]
    B[:, 1], B[:, 2] = 0, 1e-9 * B[:, 2]
    expected = np.array([scipy_x(A, b) for b in B.T]).T
    result = solve_nnls(kind(A), B, solver=solver)
    assert result.success
    assert np.all(np.abs(result.x - expected) <= 1e-6 * expected.max(axis=0))
    assert result.fun == pytest.approx(np.sum((A @ expected - B) ** 2) / 2)


def test_targets_of_very_different_sizes():
    A, b = gaussian(30, 8)
    sizes = np.array([1e-50, 1e-20, 1.0, 1e80])
    x, rnorm = nnls(A, np.outer(b, sizes))
    assert_allclose(x / sizes, np.outer(scipy_x(A, b), np.ones(4)), atol=1e-12)
    assert_allclose(rnorm / sizes, np.linalg.norm(A @ scipy_x(A, b) - b))


@pytest.mark.parametrize("shape", [(0, 3), (3, 0), (0, 0)])
@pytest.mark.parametrize("kind", [np.asarray, sp.csr_array])
def test_empty_design(kind, shape):
    A, b = kind(np.zeros(shape)), np.full(shape[0], 2.0)
    x, rnorm = nnls(A, b)
    assert_array_equal(x, np.zeros(shape[1]))
    assert rnorm == np.linalg.norm(b)
    result = solve_nnls(A, b, bounds=(1, 2))
    assert_array_equal(result.x, np.ones(shape[1]))
    assert (result.success, result.fun) == (True, b @ b / 2)


@pytest.mark.parametrize("solver", SOLVERS)
def test_warm_starts(solver):
    A, b = gaussian(80, 40)
    cold = solve_nnls(A, b, solver=solver)
    assert solve_nnls(A, b, solver=solver, x0=cold.x).n_iter <= 2 < cold.n_iter
    for x0 in (np.full(40, -1.0), np.full(40, 1e6), np.full(40, 1e300)):
        result = solve_nnls(A, b, solver=solver, x0=x0)
        assert result.success
        assert_allclose(result.x, cold.x, atol=1e-7)


@pytest.mark.parametrize("solver", SOLVERS)
def test_arguments_are_left_alone(solver):
    A, b = gaussian(30, 10)
    arguments = [A, b, np.zeros(10), np.ones(10), np.full(10, 3.0)]
    copies = [argument.copy() for argument in arguments]
    result = solve_nnls(A, b, bounds=arguments[2:4], x0=arguments[4], solver=solver)
    result.x[:] = -1
    for argument, copy in zip(arguments, copies, strict=True):
        assert_array_equal(argument, copy)


def test_result_is_frozen_and_names_the_solver_that_ran():
    A, b = gaussian(30, 10)
    assert [solve_nnls(A, b, solver=name).solver for name in SOLVERS] == [
        "active-set",
        *SOLVERS[1:],
    ]
    with pytest.raises(dataclasses.FrozenInstanceError):
        solve_nnls(A, b).fun = 0


def test_nnls_raises_rather_than_return_an_unconverged_point():
    with pytest.raises(RuntimeError, match="Maximum number of iterations"):
        nnls(*gaussian(400, 200), maxiter=3)


def test_operator_may_reuse_its_buffers():
    A, b = gaussian(30, 10)
    image, back = np.empty(30), np.empty(10)
    operator = LinearOperator(
        A.shape, lambda x: np.dot(A, x, out=image), lambda r: np.dot(r, A, out=back), dtype=float
    )
    assert_allclose(solve_nnls(operator, b, solver="pqn").x, scipy_x(A, b), atol=1e-7)


def spoilt(array, value):
    array = array.copy()
    array.flat[3] = value
    return array


A, B = gaussian(6, 4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"A": spoilt(A, np.nan)}, "A contains NaN"),
        ({"A": spoilt(A, -np.inf)}, "A contains infinity"),
        ({"A": sp.csr_array(spoilt(A, np.nan))}, "A contains NaN"),
        ({"A": aslinearoperator(spoilt(A, np.nan))}, "A's product with a vector contains NaN"),
        ({"A": LinearOperator(A.shape, A.dot)}, "A is an operator without rmatvec"),
        ({"A": A + 1j}, "A must be an array of real numbers.*complex"),
        ({"A": A[0]}, "2D array for A"),
        ({"A": np.ma.masked_less(A, 0)}, "A is a masked array"),
        ({"b": spoilt(B, np.nan)}, "b contains NaN"),
        ({"b": spoilt(B, np.inf)}, "b contains infinity"),
        ({"b": np.c_[B, spoilt(B, np.nan)]}, "b contains NaN"),
        ({"b": B[1:]}, "Incompatible dimensions"),
        ({"b": list("abcdef")}, "b must be an array of real numbers"),
        ({"bounds": (1, 0)}, "bounds leave no value for variable 0"),
        ({"bounds": (np.nan, 1)}, "lower side of bounds contains NaN"),
        ({"bounds": (0, [1, 2])}, r"upper side of bounds must .* shape \(4,\)"),
        ({"bounds": [(0, 1)] * 3}, "bounds must be a pair"),
        ({"x0": np.ones(3)}, r"x0 must have shape \(4,\)"),
        ({"x0": np.full(4, np.nan)}, "x0 contains NaN"),
        ({"solver": "simplex"}, "'solver' parameter must be"),
        ({"tol": -1}, "'tol' parameter must be"),
        ({"max_iter": 0}, "'max_iter' parameter must be"),
        ({"options": {"memory": 3}}, "unknown key 'memory'"),
        ({"solver": "pqn", "options": {"shrink": 1}}, "'shrink' parameter must be"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        solve_nnls(**{"A": A, "b": B} | arguments)
    if set(arguments) <= {"A", "b"}:
        with pytest.raises(ValueError, match=message):
            nnls(**{"A": A, "b": B} | arguments)


@pytest.mark.parametrize("mean", [10, 100])
def test_nnls_warns_and_answers_where_centred_columns_cancel_to_rounding(mean):
    warned = 0
    for seed in range(10):
        rng = np.random.default_rng(seed)
        A, b = rng.normal(mean, 1, (10, 50)), rng.normal(2, 1, 10)
        A -= A.mean(axis=0)
        with warnings.catch_warnings(record=True, action="always") as caught:
            x, rnorm = nnls(A, b)
        assert [w.category for w in caught] in ([], [LinAlgWarning])
        assert bool(caught) or x.max() < 1e3 or rnorm < 0.1 * np.linalg.norm(b)
        # Without cancellation, no x can fit the mean of b.
        assert rnorm <= (1 + 1e-9) * np.sqrt(10) * abs(b.mean())
        warned += len(caught)
    assert warned
