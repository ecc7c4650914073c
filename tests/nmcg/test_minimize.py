import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds, OptimizeResult, lsq_linear, minimize, rosen, rosen_der

from sknnqp import minimize_nmcg, solve_nnls

START = np.array([-1.2, 1.0, -0.5, 0.8])
SCHEMES = ["trigonometric", "ahookhosh", "amini"]


def algorithm_1(f, gradient, x, count, scheme, omega, memory):
    """The paper's formulas as printed. The first step, which it leaves open, has length one."""
    norm = np.linalg.norm
    g, values, path = gradient(x), [f(x)], []
    d, alpha, eta = -g, 1 / norm(g), 0.95
    for k in range(count):
        if scheme == "trigonometric":
            eta = 0.95 * np.sin(np.pi * norm(g) / (1 + 2 * norm(g))) + 0.01
        elif scheme == "ahookhosh":
            eta = 0.15 / 3 * (-0.5) ** k + 2 / 3 * 0.15
        elif k:
            eta = 2 / 3 * eta + 0.01 if norm(g, np.inf) <= 1e-3 else max(0.99 * eta, 0.5)
        reference = eta * max(values[-memory - 1 :]) + (1 - eta) * values[-1]
        while f(x + alpha * d) > reference + 1e-4 * alpha * g @ d:
            alpha *= 0.75
        s = alpha * d
        x = x + s
        y = gradient(x) - g
        ratio = abs((g + y) @ d) / -(g @ d)
        g = g + y
        weight = (0.999 if ratio >= 1 else ratio) if omega == "adaptive" else omega
        d = -g + weight * norm(g) / norm(d) * d
        long, short = s @ s / (s @ y), s @ y / (y @ y)
        K1, K2 = norm(long * y - s) ** 2, norm(s / short - y) ** 2
        alpha = (K2 * long + K1 * short) / (K1 + K2)
        values.append(f(x))
        path.append(x)
    return path


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(("omega", "memory"), [("adaptive", 5), (0.3, 2), (0.8, 0)])
def test_iterates_equal_the_papers(scheme, omega, memory):
    weights = np.geomspace(0.05, 5, 8)
    f = lambda x: weights @ (np.exp(x) - x)  # noqa: E731
    gradient = lambda x: weights * (np.exp(x) - 1)  # noqa: E731
    x0, path = np.linspace(-1, 2, 8), []
    settings = {"eta": scheme, "omega": omega, "memory": memory, "cap_step": False}
    minimize_nmcg(f, x0, jac=gradient, maxiter=25, callback=path.append, **settings)
    assert_allclose(path, algorithm_1(f, gradient, x0, 25, scheme, omega, memory), atol=1e-7)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_rosenbrock_directly_and_through_scipy(scheme):
    direct = minimize_nmcg(rosen, START, jac=rosen_der, eta=scheme)
    through = minimize(rosen, START, jac=rosen_der, method=minimize_nmcg, options={"eta": scheme})
    assert isinstance(direct, OptimizeResult)
    assert (direct.success, direct.status) == (True, 0)
    assert np.linalg.norm(rosen_der(direct.x)) <= 1e-6
    assert_array_equal(direct.x, through.x)
    assert_array_equal(direct.jac, rosen_der(direct.x))
    assert direct.fun == rosen(direct.x)


@pytest.mark.parametrize("jac", ["callable", True, None, False, "2-point", "3-point"])
def test_gradients_arguments_and_counts(jac):
    calls = {"fun": 0, "jac": 0}

    def gradient(x, centre):
        calls["jac"] += 1
        return np.sinh(x - centre)

    def fun(x, centre):
        calls["fun"] += 1
        value = np.sum(np.cosh(x - centre))
        return (value, gradient(x, centre)) if jac is True else value

    result = minimize_nmcg(fun, START, (2.0,), gradient if jac == "callable" else jac)
    assert result.success
    assert_allclose(result.x, 2, atol=1e-5)
    assert result.nfev == calls["fun"]
    assert result.njev == calls["jac"] or (not calls["jac"] and result.njev > result.nit)


@pytest.mark.parametrize("start", [[1000.0], [0.4], [1e6, -3e5, 7.0]])
def test_it_does_not_swing_about_a_round_minimum(start):
    result = minimize_nmcg(lambda x: x @ x, start, jac=lambda x: 2 * x)
    assert result.success
    assert result.nit < 40


def test_it_does_not_swing_where_bounds_leave_one_variable():
    result = minimize_nmcg(rosen, [-1.2, 1], jac=rosen_der, bounds=[(None, 0.5), (None, None)])
    assert result.success
    assert_allclose(result.x, [0.5, 0.25])


def test_tolerance():
    for tol in (1e-2, 1e-10):
        result = minimize(rosen, START, jac=rosen_der, method=minimize_nmcg, tol=tol)
        assert tol / 1e4 < np.linalg.norm(result.jac) <= tol


def test_a_large_constant_does_not_stop_it_short():
    result = minimize_nmcg(lambda x: 1e8 + rosen(x), START, jac=rosen_der)
    assert result.success


@pytest.mark.parametrize("bounds", [[(0, 0.5)] * 4, (0, 0.5), Bounds(0, 0.5), [(0, 0.5)]])
@pytest.mark.parametrize("jac", [rosen_der, None])
def test_bounds_hold_at_every_evaluation(bounds, jac):
    def fun(x):
        assert 0 <= x.min() <= x.max() <= 0.5
        return rosen(x)

    result = minimize(fun, START, jac=jac, bounds=bounds, method=minimize_nmcg)
    expected = minimize(rosen, START, jac=rosen_der, bounds=[(0, 0.5)] * 4, tol=1e-14)
    assert result.success
    assert result.x[0] == 0.5
    assert_allclose(result.x, expected.x, atol=1e-5)


@given(n=st.integers(1, 6), seed=st.integers(0, 10**6))
def test_bounded_least_squares(n, seed):
    rng = np.random.default_rng(seed)
    A, b = rng.standard_normal((2 * n + 2, n)), rng.standard_normal(2 * n + 2)
    lower, upper = rng.choice([-np.inf, -0.2, 0], n), rng.choice([np.inf, 0.1], n)
    expected = lsq_linear(A, b, (lower, upper), method="bvls", tol=1e-14).x
    fun = lambda x: (np.sum((A @ x - b) ** 2) / 2, A.T @ (A @ x - b))  # noqa: E731
    result = minimize_nmcg(fun, np.ones(n), jac=True, bounds=Bounds(lower, upper), tol=1e-9)
    assert_allclose(result.x, expected, atol=1e-7)
    assert_allclose(solve_nnls(A, b, bounds=(lower, upper), solver="nmcg").x, expected, atol=1e-6)


@pytest.mark.parametrize("outside", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("jac", [lambda x: 100 - 1 / x, None])
def test_it_backs_off_from_a_non_finite_value(outside, jac):
    strays = []

    def fun(x):
        strays.append(x.min() <= 0)
        return outside if strays[-1] else np.sum(100 * x - np.log(x))

    result = minimize_nmcg(fun, [0.3, 5.0], jac=jac)
    assert any(strays)
    assert result.success
    assert_allclose(result.x, 0.01, rtol=1e-5)


def test_it_backs_off_from_a_non_finite_gradient():
    jac = lambda x: np.where(x < -0.1, np.nan, 2 * x)  # noqa: E731
    assert minimize_nmcg(lambda x: x @ x, [0.6], jac=jac).success


def test_failures_are_reported():
    values = []
    note = lambda intermediate_result: values.append(intermediate_result.fun)  # noqa: E731
    limited = minimize_nmcg(rosen, START, jac=rosen_der, maxiter=30, callback=note)
    assert (limited.status, limited.nit, limited.success) == (1, 30, False)
    assert limited.fun == min(values)
    assert minimize_nmcg(rosen, START, jac=lambda x: -rosen_der(x)).status == 2
    assert minimize_nmcg(np.sum, START, jac=np.ones_like).status == 2


def test_a_callback_can_stop_it():
    def stop(x):
        raise StopIteration

    result = minimize(rosen, START, jac=rosen_der, method=minimize_nmcg, callback=stop)
    assert (result.status, result.nit, result.success) == (99, 1, False)


def test_the_callers_code_may_write_to_its_arrays():
    shared = np.empty(4)

    def jac(x):
        shared[:], x[:] = rosen_der(x), 0
        return shared

    start = START.copy()
    result = minimize_nmcg(rosen, start, jac=jac, callback=lambda x: x.fill(0))
    assert_array_equal(result.x, minimize_nmcg(rosen, START, jac=rosen_der).x)
    assert_array_equal(start, START)


def test_memory_is_a_dozen_vectors():
    n = 200_000
    tracemalloc.start()
    try:
        result = minimize_nmcg(lambda x: np.sum(np.exp(x) - x), np.ones(n), jac=np.expm1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert result.success
    assert peak <= 12.5 * 8 * n


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x0": [[1, 2]]}, "x0 must be a vector"),
        ({"x0": [np.nan, 1]}, "x0 contains NaN"),
        ({"fun": lambda x: np.inf}, "finite at x0"),
        ({"fun": lambda x: x}, "one number"),
        ({"jac": lambda x: x[:2]}, "gradient must have shape"),
        ({"jac": True}, "value and the gradient"),
        ({"jac": "exact"}, "'jac'"),
        ({"bounds": [(0, 1)] * 3}, "bounds must be"),
        ({"bounds": (1, 0)}, "no value"),
        ({"omega": 1}, "'omega'"),
        ({"eta": "sine"}, "'eta'"),
        ({"max_iter": 5}, "no option 'max_iter'"),
        ({"constraints": {"type": "eq"}}, "no other constraints"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        minimize_nmcg(**{"fun": rosen, "x0": START, **arguments})
