"""Learn the strokes that handwritten digits are made of, and watch two solvers converge."""

from pathlib import Path

from sklearn.datasets import load_digits

from sknnqp import NMF
from sknnqp.plotting import ComponentsDisplay, ConvergenceDisplay

output = Path(__file__).parent / "output"
output.mkdir(exist_ok=True)
X = load_digits().data

model = NMF(n_components=18, random_state=0).fit(X)
print(f"{model.n_iter_} iterations, error {model.reconstruction_err_:.1f}")
parts = ComponentsDisplay.from_estimator(model, image_shape=(8, 8))
parts.figure_.savefig(output / "digit_parts.png")

ax = None
for solver in "nmcg", "cd":
    fit = NMF(18, solver=solver, init="random", random_state=0, tol=0, max_iter=60).fit(X)
    ax = ConvergenceDisplay.from_estimator(fit, name=solver, ax=ax).ax_
ax.set(xlabel="Iteration", title="Digits, 18 components")
ax.figure.savefig(output / "digit_convergence.png")
