"""Search over the papers' constants with GridSearchCV, and plot each one's effect."""

import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_diabetes, load_digits
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.preprocessing import scale

from sknnqp import NMF, MultiplicativeNNQP

# The loose ends of these grids stop short on purpose.
warnings.simplefilter("ignore", ConvergenceWarning)


def search(estimator, grid, *data):
    scoring = {
        "score": lambda model, *held_out: model.score(*held_out),
        "iterations": lambda model, *held_out: model.n_iter_,
    }
    found = GridSearchCV(estimator, grid, scoring=scoring, refit="score", cv=3).fit(*data)
    print(f"{type(estimator).__name__}: score {found.best_score_:.3f} at {found.best_params_}")
    return found


def draw(axis, found, rows, columns, score_name):
    """Show the mean score and iterations over two parameters, with the rest at their best."""
    results, down, across = found.cv_results_, found.param_grid[rows], found.param_grid[columns]
    scores = np.empty((len(down), len(across)))
    for i, j in np.ndindex(scores.shape):
        cell = results["params"].index(found.best_params_ | {rows: down[i], columns: across[j]})
        scores[i, j] = results["mean_test_score"][cell]
        text = f"{scores[i, j]:.3f}\n({results['mean_test_iterations'][cell]:.0f})"
        axis.text(j, i, text, ha="center", va="center")
    axis.imshow(scores, cmap="Wistia_r", aspect="auto")
    axis.set_xticks(range(len(across)), across)
    axis.set_yticks(range(len(down)), down)
    axis.set(xlabel=columns, ylabel=rows, title=f"{score_name} (iterations)")


X, y = load_diabetes(return_X_y=True)
# The four constants are absolute, so their useful ranges follow the scale of X'X and X'y.
constants = {
    "epsilon": [1e-6, 1e-2, 1e-1],
    "delta": [1e-6, 1e2, 1e4],
    "delta1": [1e-4, 1.0, 100.0],
    "delta2": [1e-4, 1.0, 100.0],
}
updates = search(MultiplicativeNNQP("xiao-chen"), constants, scale(X), scale(y))
settings = {"omega": ["adaptive", 0.1, 0.5, 0.9], "tol": [1e-1, 1e-2, 1e-4]}
factorisations = search(NMF(10, random_state=0), settings, load_digits().data)

figure, axes = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
draw(axes[0], updates, "epsilon", "delta", "MultiplicativeNNQP: $R^2$")
draw(axes[1], updates, "delta1", "delta2", "MultiplicativeNNQP: $R^2$")
draw(axes[2], factorisations, "omega", "tol", "NMF: score")
output = Path(__file__).parent / "output"
output.mkdir(exist_ok=True)
figure.savefig(output / "grid_search.png")
