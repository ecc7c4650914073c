"""Each build of the kernels against plain NumPy."""

from importlib import import_module

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sknnqp._core.nmf.half_step import Descent, Penalty, Side, solve
from sknnqp._core.nmf.matrices import Dense
from tests.nmf.problems import scipy_rows

pytestmark = pytest.mark.kernels

DOUBLES = ["double"]


def build(name):
    return import_module(f"sknnqp._core.kernels.nmf.{name}")


def papers_steps(G, b, x, steps, memory, omega):
    """Minimise x'Gx/2 - b'x over x >= 0. Numbers in brackets are the paper's equations.

    Also returns whether a step was shortened, and whether one went uphill.
    """

    def f(x):
        return x @ G @ x / 2 - b @ x

    def projected(v, x):
        return np.where((x > 0) | (G @ x - b < 0), v, 0)

    values, d, alpha, beta = [f(x)], np.zeros_like(x), 1.0, 0.0
    first = np.linalg.norm(projected(G @ x - b, x))
    shortened = False
    for step in range(steps):
        g = G @ x - b
        d = projected(-g + beta * d, x)  # (5)
        s = np.maximum(x + alpha * d, 0) - x
        size = np.linalg.norm(projected(g, x)) / first
        eta = 0.95 * np.sin(np.pi * size / (1 + 2 * size)) + 0.01  # (11)
        reference = eta * max(values[-memory - 1 :]) + (1 - eta) * values[-1]  # (8), (9)
        length = 1.0 if g @ s < 0 else 0.0
        if length and step in (0, steps - 1):
            length = min(1.0, -(g @ s) / (s @ G @ s))
        elif length:
            while f(x + length * s) > reference + 1e-4 * length * g @ s:  # (7)
                length, shortened = 0.75 * length, True
        x = x + length * s
        values.append(f(x))

        y = np.where(s != 0, G @ s, 0)
        long, short = s @ s / (s @ y), s @ y / (y @ y)
        K1, K2 = np.sum((long * y - s) ** 2), np.sum((s / short - y) ** 2)
        mu = K2 / (K1 + K2) if 1e-20 * (s @ s) < K1 else 0.5
        alpha = mu * long + (1 - mu) * short  # (12)
        new = projected(G @ x - b, x)
        ratio = abs(new @ d) / -(g @ d)
        weight = omega or (0.999 if ratio >= 1 else max(ratio, 0.001))  # 6.1
        beta = weight * np.linalg.norm(new) / np.linalg.norm(d) if length else 0.0  # (13)
    return x, values[-1], shortened, max(np.diff(values)) > 1e-9


@pytest.mark.parametrize("name", DOUBLES)
@pytest.mark.parametrize("omega", [None, 0.3, 0.9])
@pytest.mark.parametrize("memory", [0, 2, 5])
def test_conjugate_gradients_follow_the_formulas_step_by_step(name, omega, memory):
    rng = np.random.default_rng(0)
    X, Ht = rng.random((21, 30)), rng.random((30, 9)) * rng.uniform(0.1, 10, 9)
    start = rng.random((21, 9)) * (rng.random((21, 9)) < 0.7) / np.linalg.norm(Ht, axis=0)
    penalty = Penalty(0.2, 0.1)
    posed = Side(Dense(X)).subproblem(Ht, penalty)
    G = Ht.T @ Ht + penalty.l2 * np.eye(9)
    size = np.sqrt(G.diagonal())
    G, linear = G / size / size[:, None], (X @ Ht - penalty.l1) / size

    for steps in range(1, 10):
        ahead, out = start.copy(), np.empty_like(start)
        values = build(name).improve(
            posed, Descent(steps, memory, omega), ahead, start, out, 0.4, 2
        )
        rows = zip(linear, start * size, strict=True)
        found = [papers_steps(G, b, x, steps, memory, omega) for b, x in rows]
        expected, expected_values, shortened, climbed = map(np.array, zip(*found, strict=True))
        assert_allclose(out * size, expected, atol=1e-7)
        assert_allclose(values, expected_values, atol=1e-7)
        assert_allclose(ahead, np.maximum(out + 0.4 * (out - start), 0), atol=1e-14)
    assert shortened.any()
    assert climbed.any() == (memory > 0)


@given(m=st.integers(1, 40), k=st.integers(1, 28))
def test_pivoting_finds_scipys_rows(m, k):
    rng = np.random.default_rng(100 * m + k)
    X, H = rng.random((m, 30)) ** 3, rng.random((k, 30))
    posed = Side(Dense(X)).subproblem(H.T.copy(), Penalty())
    assert_allclose(solve(posed), scipy_rows(X, H), atol=1e-10)


def test_the_guess_in_single_precision_takes_any_sizes():
    rng = np.random.default_rng(0)
    X, H = rng.random((9, 60)) ** 3, rng.random((30, 60))
    X[0] = H[0] = 0
    of_rows, of_components = np.logspace(-100, 100, 9)[:, None], np.logspace(-50, 50, 30)
    posed = Side(Dense(X * of_rows)).subproblem((H.T * of_components).copy(), Penalty())
    assert_allclose(solve(posed) / of_rows * of_components, scipy_rows(X, H), atol=1e-10)
