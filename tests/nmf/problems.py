"""Matrices with a known structure, and plain statements of what the tests measure."""

import numpy as np
import scipy.optimize
import scipy.sparse as sp


def planted(m=60, n=40, k=4, noise=0.0, seed=0):
    """Return X, and the W and H that made it. Their zeros make them nearly unique."""
    rng = np.random.default_rng(seed)
    W = rng.random((m, k)) * (rng.random((m, k)) < 0.7)
    H = rng.random((k, n)) * (rng.random((k, n)) < 0.7)
    return W @ H + noise * rng.random((m, n)), W, H


def noisy(m=60, n=40, k=4, seed=0):
    return planted(m, n, k, noise=0.2, seed=seed)[0]


def counts(m=60, n=40, seed=0):
    """Return Poisson counts, of which about half are zero."""
    return np.random.default_rng(seed).poisson(1.5 * planted(m, n, seed=seed)[0]).astype(float)


def dense(X):
    return X.toarray() if sp.issparse(X) else np.asarray(X)


def relative(found, expected):
    return np.linalg.norm(dense(found) - dense(expected)) / np.linalg.norm(dense(expected))


def scipy_rows(X, H, weights=1.0):
    """Return the W of SciPy's NNLS, a row at a time."""
    roots = np.sqrt(np.broadcast_to(weights, X.shape))
    rows = zip(np.nan_to_num(dense(X)), roots, strict=True)
    return np.array([scipy.optimize.nnls((H * root).T, x * root)[0] for x, root in rows])


def objective(X, W, H, alpha_W=0.0, alpha_H=0.0, l1_ratio=0.0, weights=1.0):
    def penalty(F):
        return l1_ratio * F.sum() + (1 - l1_ratio) * np.sum(F**2) / 2

    loss = np.nansum(weights * (dense(X) - W @ H) ** 2) / 2
    return loss + X.shape[1] * alpha_W * penalty(W) + X.shape[0] * alpha_H * penalty(H)
