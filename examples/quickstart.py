"""NMF in a grid search, and nonnegative regression, beside scikit-learn and SciPy."""

import time
import warnings

import numpy as np
import scipy.optimize
import sklearn.decomposition
from sklearn.datasets import load_digits
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LinearRegression, RidgeClassifier
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline

from sknnqp import NMF, NonnegativeLeastSquares


def report(name, fit_and_get_residual):
    """Print the best time of three, and half the squared residual."""
    times = []
    for _ in range(3):
        start = time.perf_counter()
        residual = fit_and_get_residual()
        times.append(time.perf_counter() - start)
    print(f"  {name:44}{1000 * min(times):8.1f} ms   loss {residual**2 / 2:.6g}")


X, digits = load_digits(return_X_y=True)

pipeline = Pipeline([("nmf", NMF(16, random_state=0)), ("classify", RidgeClassifier())])
search = GridSearchCV(pipeline, {"nmf__omega": [0.2, 0.8, "adaptive"]}, cv=3).fit(X, digits)
omega = search.best_params_["nmf__omega"]
print(f"Digits from 16 parts: accuracy {search.best_score_:.3f} with omega={omega!r}\n")

print(f"NMF of {len(X):,} images, 16 components")
report("sknnqp.NMF", lambda: NMF(16, omega=omega, random_state=0).fit(X).reconstruction_err_)
with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
    peer = sklearn.decomposition.NMF(16, random_state=0)
    report("sklearn.decomposition.NMF", lambda: peer.fit(X).reconstruction_err_)

A, B = X[:20].T, X[20:].T
print(f"\nEach of {B.shape[1]:,} images as a nonnegative mix of {A.shape[1]} others")
for name, model in [
    ("sknnqp.NonnegativeLeastSquares", NonnegativeLeastSquares(fit_intercept=False)),
    (
        "scikit-learn's LinearRegression(positive)",
        LinearRegression(fit_intercept=False, positive=True),
    ),
]:
    report(name, lambda model=model: np.linalg.norm(model.fit(A, B).predict(A) - B))
report("SciPy's nnls", lambda: np.linalg.norm([scipy.optimize.nnls(A, b)[1] for b in B.T]))
