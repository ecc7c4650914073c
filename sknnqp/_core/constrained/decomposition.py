"""The decomposition method of Takahashi, Kobayashi and Chen.

1. Find a feasible z by a linear program.
2. Keep the gradient g, updated by the columns of the variables that moved.
3. Solve LP (7): the multipliers y that make the worst KKT violation, delta, least. Stop if small.
4. Rank the variables by their violations at y, and take the worst q.
5. Minimise exactly over those, and go back to 2.

LP (7) is solved through its dual, the steepest feasible direction of unit 1-norm. That direction
has at most m + 1 entries, and with them in the working set every step lowers the objective.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sknnqp._core.constrained import diagnosis
from sknnqp._core.constrained.standard_form import StandardForm
from sknnqp._core.kernels.constrained.reduced_gradient import Halt, Role
from sknnqp._core.method import Method
from sknnqp._core.naming import Array
from sknnqp._core.parameters import ParameterError, check_integer
from sknnqp._core.program import Program
from sknnqp._core.step import Limits, Step, When
from sknnqp._core.subproblem import NEEDS_QR
from sknnqp._core.subprogram import (
    COSTLY_ROOT,
    Subprogram,
    cold_roles,
    feasible_descents,
    feasible_point,
    slope_noise,
)
from sknnqp._core.units import EPS

NAME = "decomposition"
# The paper's best size.
_DEFAULT_SIZE = 160
# With many more free variables than that, the steps zigzag. So a default size doubles, up to the
# largest, after each stretch of steps in which delta has not fallen tenfold.
_STRETCH = 100
_LARGEST_GROWN_SIZE = 1280
# The gradient is recomputed this often, so that the updates' rounding cannot pile up.
_REFRESH = 50
# The columns of LP (7) that join at a time, for each of its rows.
_PROMISING = 20
# With hundreds of rows, the simplex method can stall at LP (7)'s degenerate vertex. After this many
# pivots for each row, its multipliers serve as they are: any of them rank the variables.
_PIVOTS_PER_ROW = 10
# Steps in a row that may gain nothing but accuracy.
_PATIENCE = 4


@dataclass(frozen=True)
class DecompositionSettings:
    """`working_set_size` is the paper's q."""

    working_set_size: int | None = None

    def __post_init__(self) -> None:
        check_integer("working_set_size", self.working_set_size, 1, also=[None])

    def size(self, form: StandardForm) -> int:
        if self.working_set_size is None:
            return min(form.n, max(_DEFAULT_SIZE, 4 * form.m))
        m = np.count_nonzero(form.rows.any(axis=1))
        if self.working_set_size <= m and self.working_set_size < form.n:
            raise ParameterError(
                f"working_set_size must exceed the number of constraints, {m}, or no variable "
                f"could move. Got {self.working_set_size} instead."
            )
        return min(form.n, self.working_set_size)


class SteepestDirection:
    """The dual of LP (7): ``min g'(u - v)`` with ``A (u - v) = 0`` and ``sum(u + v) <= 1``.

    Only variables that can rise have a u, and only those that can fall a v. The rows never
    change, so each solve starts from the last one's vertex. `shares` is u, v and the sum's slack.
    """

    def __init__(self, form: StandardForm) -> None:
        self.form = form
        self.rows = np.ones((form.m + 1, 2 * form.n + 1))
        self.rows[:-1] = np.hstack([form.rows, -form.rows, np.zeros((form.m, 1))])
        self.rhs = np.append(np.zeros(form.m), 1.0)
        self.y = np.zeros(form.m + 1)
        self._restart()

    def _restart(self) -> None:
        self.shares = np.append(np.zeros(2 * self.form.n), 1.0)
        self.roles = cold_roles(len(self.shares), len(self.rhs))

    def solve(self, z: Array, gradient: Array) -> tuple[float, Array, Array]:
        """Return delta, the multipliers y, and the variables that the direction moves."""
        form = self.form
        allowed = np.concatenate([z < form.upper, z > form.lower, [True]])
        # Where the last vertex uses a move that a bound now bars, a penalty drives that move out.
        penalty = 1e3 * np.abs(gradient).max()
        cost = np.where(allowed, np.concatenate([gradient, -gradient, [0.0]]), penalty)
        chosen = self._in_use()
        chosen[-1] = True
        slopes = np.where(allowed, cost + self.y @ self.rows, np.inf)
        # Few columns are ever basic: pivot among the most promising, and then price them all.
        count = min(_PROMISING * (form.m + 1), len(cost))
        # Each pass adds a column, but for at most one that starts afresh.
        for _ in range(2 * len(cost)):
            best = np.argpartition(slopes, count - 1)[:count]
            chosen[best] |= allowed[best]
            has_stalled = self._descend(np.flatnonzero(chosen), cost) == Halt.LIMIT
            slopes = np.where(allowed & ~chosen, cost + self.y @ self.rows, np.inf)
            if (self._in_use() & ~allowed).any():
                chosen &= allowed
                self._restart()
            elif (
                has_stalled
                or not (slopes < -64 * EPS * (np.abs(cost) + np.abs(self.y).sum())).any()
            ):
                break
        return max(self.y[-1], 0.0), self.y[:-1], np.flatnonzero(self.shares[:-1]) % form.n

    def _in_use(self) -> Array:
        return (self.shares > 0) | (self.roles[: len(self.shares)] == Role.BASIC)

    def _descend(self, index: Array, cost: Array) -> Halt:
        m, n = len(self.rhs), len(index)
        rows, bounds = self.rows.take(index, axis=1), (np.zeros(n), np.full(n, np.inf))
        program = Subprogram.linear(rows, self.rhs, m, *bounds, np.ones(n), np.ones(m))
        places = np.append(index, len(cost) + np.arange(m))
        noise, most = 4 * EPS * np.abs(cost[index]), 100 + _PIVOTS_PER_ROW * m
        solved = program.minimize(self.shares[index], cost[index], noise, self.roles[places], most)
        self.shares[index], self.roles[places], self.y = solved.x, solved.roles, solved.multipliers
        return Halt(solved.halt)


def working_set(violations: Array, support: Array, size: int) -> Array:
    """Return the `support` and the worst violators, `size` variables in all, rising."""
    ranks = violations.copy()
    ranks[support] = np.inf
    return np.sort(np.argpartition(ranks, -size)[-size:])


class Decomposition:
    """Steps 2 to 5, from a feasible x."""

    def __init__(self, form: StandardForm, x: Array, size: int, may_grow: bool = False) -> None:
        self.form, self.problem, self.size = form, form.program.problem, size
        self.largest_size = max(size, min(form.n, _LARGEST_GROWN_SIZE)) if may_grow else size
        self.least_delta = self.earlier_delta = np.inf  # so far, and when this stretch began
        self.direction = SteepestDirection(form)
        self.linear = form.slopes(self.problem.origin.gradient)
        self.z, self.y = form.lift(x), np.zeros(form.m)
        self.support = np.empty(0, np.intp)
        self.ray: Array | None = None
        self.rooted, self.bounded_below = False, self.problem.is_sum_of_squares
        self.last_change = 0.0  # the gradient's largest, in the latest step
        self.idle = 0  # the steps in a row that have only moved by rounding
        self.cycles = 0  # the subproblems that have used up their pivots, as on a blurred ray

    def run(self, max_iter: int) -> Iterator[Step]:
        for n_iter in range(max_iter + 1):
            if self.idle or self.rooted or n_iter % _REFRESH == 0:
                self._recompute_gradient()
            delta, violations = self._solve_lp_7(is_first=n_iter == 0)
            yield self._report(n_iter, delta)
            # If the run goes on after a ray, the check has refused it.
            self.bounded_below |= self.ray is not None
            if max(self.idle, self.cycles) >= _PATIENCE:
                return
            self._grow_if_slow(n_iter, delta)
            if not self._minimize_over(working_set(violations, self.support, self.size)):
                return

    def _grow_if_slow(self, n_iter: int, delta: float) -> None:
        self.least_delta = min(self.least_delta, delta)
        if n_iter % _STRETCH == 0:
            if self.least_delta > 0.1 * self.earlier_delta:
                self.size = min(2 * self.size, self.largest_size)
            self.earlier_delta = self.least_delta

    def _recompute_gradient(self) -> None:
        form = self.form
        point = self.problem.evaluate(form.to_x(self.z))
        self.value, self.gradient = float(point.value), form.slopes(point.gradient)
        self.noise = np.abs(form.slopes(slope_noise(form.program, point, self.rooted)))

    def _violations(self, y: Array) -> Array:
        form = self.form
        return feasible_descents(self.z, self.gradient + y @ form.rows, form.lower, form.upper)

    def _solve_lp_7(self, is_first: bool) -> tuple[float, Array]:
        """Return delta, and each variable's violation."""
        # At a set point the gradient is only the rounding of the last step, and y = 0 solves it.
        if not self.idle and np.abs(self.gradient).max() < 1e3 * EPS * self.last_change:
            self.y = np.zeros(self.form.m)
            return 0.0, self._violations(self.y)
        # The last subproblem's multipliers are feasible in LP (7), and may already solve it.
        violations = self._violations(self.y)
        noise = self.noise + EPS * np.abs(self.y) @ np.abs(self.form.rows)
        if not is_first and (violations <= 1e3 * noise).all():
            return float(violations.max()), violations
        delta, y, self.support = self.direction.solve(self.z, self.gradient)
        # LP (7) spreads the largest slope's rounding over all the others, which the check may
        # refuse. So once x is at rest, the subproblem's multipliers are offered in turn.
        if self.idle % 2 == 0:
            self.y = y
        return delta, self._violations(y)

    def _report(self, n_iter: int, delta: float) -> Step:
        form = self.form
        scale = max(np.abs(self.gradient - self.linear).max(), np.abs(self.y).max(initial=0))
        estimate = max(delta, 0) / (scale or 1.0)
        check = When.now if self.idle else When.close
        # On a variable without a cost, multipliers that are only rounding are its whole slope. So
        # each kind is offered a second time, without those.
        least = 64 * EPS * np.abs(self.y).max(initial=0) if self.idle > _PATIENCE // 2 else 0
        y = np.where(np.abs(self.y) < least, 0, self.y)
        x, multipliers = form.to_x(self.z), form.to_multipliers(self.z, y)
        return Step(x, n_iter, self.value, estimate, NAME, check, multipliers, ray=self.ray)

    def _minimize_over(self, index: Array) -> bool:
        """Take step 5; tell whether the rows could be kept satisfied."""
        form, z = self.form, self.z
        subprogram = form.subprogram(index, z, self.rooted, self.bounded_below)
        solved = subprogram.minimize(z[index], self.gradient[index], self.noise[index])
        if not solved.is_feasible:
            return False
        move, ray = np.zeros((2, form.n))
        move[index], ray[index] = solved.x - z[index], solved.ray
        z[index], self.y = solved.x, solved.multipliers
        self.ray = form.to_x(ray) if solved.halt == Halt.RAY else None
        self._follow(move)
        self.cycles += solved.halt == Halt.LIMIT
        if not self.rooted and (solved.condition > NEEDS_QR or self.idle == _PATIENCE):
            self.rooted = form.program.affords_root(min(self.size, self.problem.n), COSTLY_ROOT)
            if self.rooted:
                self.idle = 0
        return True

    def _follow(self, move: Array) -> None:
        """Update the objective and its gradient by the columns that have moved."""
        form, z = self.form, self.z
        change = form.slopes(self.problem.hessian_product(form.to_x(move)))
        fall = float(-move @ (self.gradient + change / 2))
        rounding = np.abs(move) @ self.noise + 8 * EPS * np.abs(self.gradient * z) @ (move != 0)
        self.value, self.gradient = self.value - fall, self.gradient + change
        self.last_change = float(np.abs(change).max())
        is_at_rest = fall <= rounding and np.abs(move).max() <= 1e-10 * np.abs(z).max()
        self.idle = self.idle + 1 if is_at_rest else 0


def steps(
    program: Program, start: Array, settings: DecompositionSettings, limits: Limits
) -> Iterator[Step]:
    form = StandardForm(program)
    size = settings.size(form)
    first = feasible_point(program, start)
    if first.is_feasible:
        may_grow = settings.working_set_size is None
        run = Decomposition(form, first.x, size, may_grow).run(limits.max_iter)
        yield from diagnosis.when_slow(program, run)
    else:
        value = float(program.problem.evaluate(first.x).value)
        yield Step(first.x, 0, value, np.nan, NAME, feasible=False, farkas=first.multipliers)


METHOD = Method(steps, DecompositionSettings)
