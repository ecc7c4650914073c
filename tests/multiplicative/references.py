"""The published formulas in plain NumPy, and problems to try them on."""

import numpy as np

from tests.nnls.references import residual, scipy_x

UPDATES = ["sha", "xiao-chen", "brand-chen", "isra"]
SIGNED = UPDATES[:3]


def step(update, Q, h, x, epsilon=0.0, delta=0.0):
    plus, minus = np.maximum(Q, 0), np.maximum(-Q, 0)
    a, c, up, down = plus @ x, minus @ x, np.maximum(h, 0), np.maximum(-h, 0)
    if update == "sha":
        factor = (h + np.sqrt(h * h + 4 * a * c)) / (2 * a)
    elif update == "xiao-chen":
        factor = (2 * c + up + delta) / (np.abs(Q) @ x + down + delta)
    elif update == "brand-chen":
        r = np.sqrt(np.diag(Q)) * (minus @ np.diag(Q) ** -0.5)
        factor = (up + c + r * x) / (down + a + r * x)
    else:
        factor = h / (Q @ x)
    return np.maximum(epsilon, x * factor)


def system(update, m=60, n=23, seed=0):
    """Return A and b of any signs that the update takes, with some zeros at the optimum."""
    rng = np.random.default_rng(seed)
    if update == "isra":
        return rng.random((m, n)) ** 4, rng.random(m) ** 4
    return rng.standard_normal((m, n)), rng.standard_normal(m)


def optimum(A, b):
    x = scipy_x(A, b)
    return x, residual(A, b, x) ** 2 / 2
