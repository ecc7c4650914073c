"""Hafshejani et al.'s Table 1: NMF of uniform random matrices, stopped by their rule S1.

The paper gives neither its tolerance nor its start. Here they are 1e-4 and uniform factors.
scikit-learn's coordinate descent, with its own like rule, stands in for the paper's rival.
"""

import numpy as np
from sklearn import decomposition

from benchmarks.reproduce_common import cpu_timed, print_header, print_row, remembered
from sknnqp import NMF

# (m, n, k), and the paper's outer iterations and error for its own method.
PAPER = {
    (50, 25, 5): (26.7, 0.014),
    (100, 50, 5): (22.3, 0.12),
    (100, 200, 15): (17.5, 0.085),
    (200, 100, 10): (17.1, 0.08),
    (300, 100, 20): (20.6, 0.08),
    (300, 500, 20): (25.8, 0.054),
    (500, 100, 20): (31.7, 0.05),
    (1000, 500, 50): (32.4, 0.03),
}
N_RUNS = 10
SHARED = {"init": "custom", "tol": 1e-4, "max_iter": 20_000}


def projected_gradient_norm(V, W, H):
    misfit = W @ H - V
    pairs = (W, misfit @ H.T), (H, W.T @ misfit)
    return np.sqrt(
        sum(np.sum(slopes[(factor > 0) | (slopes < 0)] ** 2) for factor, slopes in pairs)
    )


def measure(m, n, k):
    """Return each solver's mean iterations, projected gradient, seconds and relative error."""
    models = [
        NMF(k, stopping="projected-gradient", extrapolate=False, **SHARED),
        decomposition.NMF(k, **SHARED),
    ]
    figures = np.empty((N_RUNS, len(models), 4))
    for seed in range(N_RUNS):
        rng = np.random.default_rng(seed)
        V, W0, H0 = rng.random((m, n)), rng.random((m, k)), rng.random((k, n))
        for row, model in zip(figures[seed], models, strict=True):
            seconds, W = cpu_timed(model.fit_transform, V, W=W0.copy(), H=H0.copy())
            H = model.components_
            error = np.linalg.norm(V - W @ H) / np.linalg.norm(V)
            row[:] = model.n_iter_, projected_gradient_norm(V, W, H), seconds, error
    return figures.mean(axis=0).tolist()


def main():
    measures = ("Iterations", "Projected gradient", "CPU seconds", "Relative error")
    print_header("m x n x k", "Paper: iterations; error", *(f"{m}: nmcg; cd" for m in measures))
    for shape, claims in PAPER.items():
        name = " x ".join(map(str, shape))
        pairs = zip(*remembered(f"nmf {name}", measure, *shape), strict=True)
        styles = (",.0f", ".2g", ".2g", ".4f")
        cells = (f"{a:{style}}; {b:{style}}" for (a, b), style in zip(pairs, styles, strict=True))
        print_row(name, "; ".join(map(str, claims)), *cells)


if __name__ == "__main__":
    main()
