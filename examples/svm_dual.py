"""Train a support vector machine by solving its dual, and compare with scikit-learn's SVC.

The dual minimises ``a'Qa / 2 - sum(a)`` over ``0 <= a <= C`` with ``y'a = 0``, where
``Q = K * outer(y, y)``. The multiplier of the equality is the intercept.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import make_moons
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.svm import SVC

from sknnqp import solve_qp

C, gamma = 5.0, 1.0
X, labels = make_moons(500, noise=0.25, random_state=0)
y = 2.0 * labels - 1
Q = rbf_kernel(X, gamma=gamma) * np.outer(y, y)

result = solve_qp(Q, -np.ones(len(y)), A_eq=[y], b_eq=[0], bounds=(0, C))
support, intercept = result.x > 0, result.eq_multipliers[0]

svc = SVC(C=C, gamma=gamma, tol=1e-9).fit(X, y)
theirs = np.zeros(len(y))
theirs[svc.support_] = np.abs(svc.dual_coef_[0])
objective = theirs @ Q @ theirs / 2 - theirs.sum()
print(f"solve_qp: objective {result.fun:.6f}, intercept {intercept:.4f}, {result.status}")
print(f"SVC:      objective {objective:.6f}, intercept {svc.intercept_[0]:.4f}")
assert np.isclose(result.fun, objective, rtol=1e-7)

across, up = np.meshgrid(np.linspace(-1.8, 2.8, 150), np.linspace(-1.4, 1.8, 150))
grid = np.column_stack([across.ravel(), up.ravel()])
margin = rbf_kernel(grid, X[support], gamma=gamma) @ (result.x * y)[support] + intercept

figure, axes = plt.subplots(figsize=(7, 5), layout="constrained")
axes.scatter(*X.T, c=y, cmap="coolwarm", s=12)
axes.scatter(*X[support].T, s=55, facecolors="none", edgecolors="0.3", label="support vectors")
axes.contour(
    across, up, margin.reshape(up.shape), [-1, 0, 1], colors="k", linestyles=["--", "-", "--"]
)
axes.set_title(f"Dual objective {result.fun:.4f}; SVC's {objective:.4f}")
axes.legend()

output = Path(__file__).parent / "output"
output.mkdir(exist_ok=True)
figure.savefig(output / "svm_dual.png", dpi=110)
