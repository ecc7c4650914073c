"""Problems with what is known of their answers, and the objections that an answer can meet.

A claim of optimality is refuted by a witness: a feasible point that is clearly better. The
allowance for rounding comes from the witness, so a huge answer gains nothing by its size.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.linalg import norm

from tests.generated.programs import peers
from tests.generated.programs.draws import dense

EPS = np.finfo(float).eps
# Objectives are compared in extended precision, where the platform has it.
LONG_EPS = float(np.finfo(np.longdouble).eps)
# Rounding the data of an infeasible or unbounded program can give it an optimum this far out.
FAR = 1e10


@dataclass
class Answer:
    status: str
    x: Any
    fun: float | None = None
    multipliers: Any = None
    remark: str = ""


def outside(x, lower, upper):
    return not np.all(np.isfinite(x) & (lower <= x) & (x <= upper))


@dataclass
class LeastSquares:
    """Minimise |A x - b| for each column of b. Each column of `point` is feasible."""

    A: Any
    b: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    point: np.ndarray
    sums_to_one: bool = False
    peer_points: dict | None = None

    def consult_peers(self):
        """Keep a peer's solution for up to four targets, unless A is too large for the peers."""
        self.peer_points = {}
        m, n = self.A.shape
        if m * n * min(m, n) > 3e8:
            return
        A = dense(self.A)
        for target in {int(t) for t in np.linspace(0, self.b.shape[1] - 1, 4)}:
            if self.sums_to_one:
                x = peers.simplex_point(A, self.b[:, target])
            else:
                x = peers.least_squares_point(A, self.b[:, target], self.lower, self.upper)
            if x is not None:
                self.peer_points[target] = x

    def peer_solves(self, tol):
        answer, targets = Answer("optimal", self._from_peers()), list(self.peer_points)
        return bool(targets) and not self.objection(answer, tol, targets)

    def refutes_peers(self, x, tol):
        """Tell whether x fits clearly better than a peer's point, which is then no solution."""
        ours, terms = self._misfit(x.reshape(self.point.shape))
        theirs, their_terms = self._misfit(self._from_peers())
        margin = tol * norm(self.b, axis=0) + LONG_EPS * (terms + their_terms)
        return bool(np.any((theirs - ours > margin)[list(self.peer_points)]))

    def _from_peers(self):
        x = self.point.copy()
        for target, found in self.peer_points.items():
            x[:, target] = found
        return x

    def _misfit(self, x):
        """Return each target's residual norm, and the norm of the terms that it is summed from."""
        residual = self.A @ x.astype(np.longdouble) - self.b
        terms = abs(self.A) @ np.abs(x) + np.abs(self.b)
        return norm(residual, axis=0).astype(float), norm(terms, axis=0)

    def _after_best_coordinate_step(self, x):
        curvature = np.asarray((self.A * self.A).sum(axis=0)).reshape(-1, 1)
        gradient = self.A.T @ (self.A @ x - self.b)
        goal = x - gradient / np.where(curvature > 0, curvature, 1)
        goal = np.clip(goal, self.lower[:, None], self.upper[:, None])
        change = (goal - x) * (gradient + curvature * (goal - x) / 2)
        return np.where(np.arange(len(x))[:, None] == change.argmin(axis=0), goal, x)

    def _witnesses(self, x):
        yield self.point
        yield self._from_peers()
        if not self.sums_to_one:
            yield self._after_best_coordinate_step(x)

    def objection(self, answer, tol, targets=slice(None)):
        """Return what is false in the answer, or an empty string."""
        x = answer.x.reshape(self.point.shape)
        if outside(x.T, self.lower, self.upper):
            return "x is outside its bounds"
        if answer.status in ("infeasible", "unbounded"):
            return f"{answer.status}, but there is an optimum"
        if answer.status != "optimal":
            return ""
        if self.sums_to_one and np.abs(x.sum(axis=0) - 1).max() > tol:
            return "optimal, but the sum is not one"

        misfit, terms = self._misfit(x)
        growth = 16 * np.sqrt(len(x))
        # A quartile, unlike the norm, is blind to a few heavy rows. Where it is zero, the least
        # other entry stands in, or an exact fit would have to be exact to the last bit.
        sizes = np.abs(self.b)
        least = sizes.min(axis=0, initial=np.inf, where=sizes > 0)
        quartile = np.maximum(np.quantile(sizes, 0.75, axis=0, method="lower"), least)
        typical = np.sqrt(len(self.b)) * quartile
        floor = tol / 10 * np.minimum(typical, norm(self.b, axis=0))
        for witness in self._witnesses(x):
            reached, its_terms = self._misfit(witness)
            allowed = reached * (1 + tol) + floor + growth * (EPS * its_terms + LONG_EPS * terms)
            worst = np.arange(len(misfit))[targets][np.argmax((misfit - allowed)[targets])]
            if misfit[worst] > allowed[worst]:
                return (
                    f"optimal, but a point fits better: residual {misfit[worst]:.9g} beside "
                    f"{reached[worst]:.9g}, |b| = {norm(self.b[:, worst]):.3g}"
                )
        if answer.fun is not None:
            error = abs(np.sqrt(2 * max(answer.fun, 0)) - norm(misfit))
            if not error <= tol * norm(misfit) + norm(floor) + growth * EPS * norm(terms):
                return f"the objective is not that of x: {answer.fun:.9g}"
        return ""


@dataclass
class Program:
    """A convex program and its true status.

    If that is "optimal", `point` is feasible and as good as any known. `scale` is each variable's
    natural size. Unless `exact`, the status is that of the data before they were rounded.
    """

    Q: Any
    c: np.ndarray
    A_eq: Any
    b_eq: np.ndarray
    A_ub: Any
    b_ub: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    status: str
    point: np.ndarray
    scale: np.ndarray
    exact: bool

    def violation(self, x):
        """Return the worst violation of a row, over that row's terms at their natural sizes."""
        x = x.astype(np.longdouble)
        excess = np.r_[np.abs(self.A_eq @ x - self.b_eq), self.A_ub @ x - self.b_ub]
        terms = np.r_[abs(self.A_eq) @ self.scale, abs(self.A_ub) @ self.scale]
        terms += np.abs(np.r_[self.b_eq, self.b_ub])
        return float(np.max(excess[excess > 0] / terms[excess > 0], initial=0))

    def excess(self, x):
        """Return how far the objective at x is above that at `point`, at the least."""
        step = x.astype(np.longdouble) - self.point
        middle = self.point + step / 2
        terms = np.abs(step) @ (abs(self.Q) @ np.abs(middle) + np.abs(self.c))
        return float(step @ (self.Q @ middle + self.c) - 4 * LONG_EPS * terms)

    def adopt_peer_point(self):
        """Replace `point` by a peer's, if that is better and feasible far within the tolerance."""
        for peer in peers.PROGRAM_PEERS:
            status, x = peer(self)
            if status == "optimal" and np.isfinite(x).all():
                x = np.clip(x, self.lower, self.upper)
                if self.violation(x) < 1e-12 and self.excess(x) <= 0:
                    self.point, self.scale = x, np.maximum(self.scale, np.abs(x))
                    return

    def peer_solves(self, tol):
        for peer in peers.PROGRAM_PEERS:
            status, x = peer(self)
            if status == self.status != "optimal":
                return True
            if status == self.status:
                answer = Answer(status, np.clip(x, self.lower, self.upper))
                if not self.objection(answer, tol):
                    return True
        return False

    def objection(self, answer, tol):
        """Return what is false in the answer, or an empty string."""
        x = answer.x
        if outside(x, self.lower, self.upper):
            return "x is outside its bounds"
        if answer.status in ("stalled", "max_iter"):
            return ""
        if answer.status != self.status:
            far_out = not self.exact and np.max(np.abs(x) / self.scale) > FAR
            if far_out and self.status != "optimal" and answer.status == "optimal":
                return ""
            return f"{answer.status}, but it is {self.status}"
        if answer.status != "optimal":
            return ""
        if self.violation(x) > tol:
            return f"optimal, but a row is violated: by {self.violation(x):.3g} of its terms"
        worth = self.scale * (np.abs(self.c) + self.Q.diagonal() * self.scale)
        if self.excess(x) > tol * worth[x != self.point].sum():
            return f"optimal, but a point is better: by {self.excess(x):.3g} in {worth.sum():.3g}"
        if answer.fun is not None:
            terms = np.abs(x) @ (abs(self.Q) @ np.abs(x) + np.abs(self.c))
            if not abs(answer.fun - x @ (self.Q @ x / 2 + self.c)) <= 1e-9 * (terms + worth.sum()):
                return f"the objective is not that of x: {answer.fun:.9g}"
        if answer.multipliers is not None and worth.any():
            return self._objection_to_multipliers(x, *answer.multipliers, 10 * tol, worth.sum())
        return ""

    def _objection_to_multipliers(self, x, of_eq, of_ub, tol, worth):
        if np.any(of_ub < 0):
            return "optimal, but a multiplier is negative"
        slopes = self.Q @ x + self.c + of_eq @ self.A_eq + of_ub @ self.A_ub
        room = np.where(slopes > 0, x - self.lower, self.upper - x)
        gap = np.abs(slopes) @ np.minimum(room, self.scale) + of_ub @ (self.b_ub - self.A_ub @ x)
        terms = abs(self.Q) @ np.abs(x) + np.abs(of_eq) @ abs(self.A_eq) + of_ub @ abs(self.A_ub)
        if not gap <= tol * (worth + terms @ np.maximum(self.scale, np.abs(x))):
            return f"optimal, but the multipliers leave a gap: {gap:.3g} in {worth:.3g}"
        return ""
