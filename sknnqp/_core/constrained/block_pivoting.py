"""Block principal pivoting: guess the free unknowns, solve for them, and exchange wrong guesses.

The unknowns are the variables and the rows' multipliers. A variable is held on a bound, and an
inequality's multiplier at zero. A guess is wrong if a free unknown is outside its bounds (primal
infeasible), or if a held one's slope draws it inside them (dual infeasible). Exchanging all wrong
guesses is fast but can cycle, so each rule gives up once it stops gaining, and its caller carries
on by other means.
"""

from abc import ABC, abstractmethod
from math import inf
from typing import NamedTuple, Protocol

import numpy as np

from sknnqp._core.kernels.constrained import complementarity
from sknnqp._core.naming import Array

_REFINEMENTS = 12
# Residuals, over their rounding, that need no refinement, and that count as solved after it.
_EXACT = 2
_SOLVED = 1e4
# A residual is at most its terms, so above this it cannot show progress. A few steps go on anyway.
_SATURATED = 1e14
_SATURATED_STEPS = 4


class Violations(NamedTuple):
    sizes: Array  # how far a free unknown is outside, or how hard a held one is drawn; else zero
    outside: int
    drawn: int

    @property
    def total(self) -> int:
        return self.outside + self.drawn


class Conditions(Protocol):
    """The KKT conditions of a program, at an iterate that they keep. `free` is a boolean mask."""

    def factor(self, free: Array, damping: float) -> bool:
        """Clip the held unknowns, and factor the equations of the others; tell whether it could.

        `damping` weighs the squared length of a step, beside a Hessian with a unit diagonal.
        """

    def correct(self) -> bool:
        """Take a Newton step in the free unknowns; tell whether the new iterate is finite."""

    def error(self, free: Array) -> float:
        """Return the largest residual of a free unknown's equation, over its rounding."""

    def violations(self, free: Array) -> Violations:
        """Return the violations that rounding does not explain."""


class Rule(ABC):
    """Which wrong guesses to exchange."""

    damping = 0.0
    may_end = True  # whether a right guess at this damping ends the run
    refines = False  # whether wrong guesses are refined too, before they are judged

    @abstractmethod
    def exchange(self, free: Array, wrong: Violations) -> bool:
        """Change `free` in place, or else give up and return False."""


class Pivoting:
    """`free` is the current guess, and `count` the rounds so far, each with one factorisation.

    `exact` tells whether the latest refinement solved the guess's equations to rounding.
    """

    def __init__(self, conditions: Conditions, free: Array, count: int = 0) -> None:
        self.conditions, self.free, self.count = conditions, free.copy(), count
        self.exact = False

    def run(self, rule: Rule, max_count: int) -> bool:
        """Go on until `count` is `max_count` at most; tell whether a guess was right."""
        conditions, free = self.conditions, self.free
        while self.count < max_count:
            self.count += 1
            if not (conditions.factor(free, rule.damping) and conditions.correct()):
                return False
            wrong = conditions.violations(free)
            if rule.refines or (rule.may_end and not wrong.total):
                if not self.refine():
                    return False
                wrong = conditions.violations(free)
                if not wrong.total:
                    return True
            if not rule.exchange(free, wrong):
                return False
        return False

    def settle(self) -> bool:
        """Refine after a slight change of the data; tell whether the guess is still right."""
        is_finite = self.conditions.correct() and self.refine()
        wrong = self.conditions.violations(self.free)
        return is_finite and self.exact and not wrong.total

    def refine(self) -> bool:
        """Repeat the step on the true residuals while they fall; tell whether all stayed finite."""
        before, error = inf, self.conditions.error(self.free)
        for count in range(_REFINEMENTS):
            is_falling = error < before / 2 or (error > _SATURATED and count < _SATURATED_STEPS)
            if not (error > _EXACT and is_falling):
                break
            if not self.conditions.correct():
                self.exact = False
                return False
            before, error = error, self.conditions.error(self.free)
        self.exact = error < _SOLVED
        return True


class _Minimum:
    """The lowest count so far, and its age. A new one must be below that `share` of the last."""

    def __init__(self, share: float = 1.0) -> None:
        self.share, self.lowest, self.age = share, inf, 0

    def note(self, count: int) -> int:
        """Return the minimum's age after this count."""
        self.age += 1
        if count < self.share * self.lowest:
            self.lowest, self.age = count, 0
        return self.age


class ExchangeAll(Rule):
    """The fastest rule from a good guess, or on a well-conditioned problem."""

    def __init__(
        self, patience: int = 3, share: float = 1.0, damping: float = 0.0, refines: bool = False
    ) -> None:
        self.patience, self.fewest = patience, _Minimum(share)
        self.damping, self.refines = damping, refines

    def exchange(self, free: Array, wrong: Violations) -> bool:
        complementarity.exchange(free, wrong.sizes, hold=True, release=True)
        return self.fewest.note(wrong.total) < self.patience


class HoldPeaks(Rule):
    """For stiff problems along a line, such as splines, where one hold brings its neighbours in.

    Unknowns are released until none is drawn. Only then are some held: those further outside than
    their neighbours. Where that fails to gain, they are released by the ratio test of an ordinary
    active-set method. `residual` is the array in which the conditions keep theirs, and
    `neighbours` has a row of the previous and a row of the next unknowns.
    """

    _RELEASING_PATIENCE = 16
    _HOLDING_PATIENCE = 12

    def __init__(self, residual: Array, neighbours: Array) -> None:
        self.residual, self.neighbours = residual, neighbours
        self.fewest_outside, self.fewest_drawn = _Minimum(), _Minimum()
        self.anchor: Array | None = None  # a residual at which nothing is drawn

    def exchange(self, free: Array, wrong: Violations) -> bool:
        if not wrong.drawn:
            age = self.fewest_outside.note(wrong.outside)
            self.anchor = np.where(free, 0.0, self.residual) if age else None
            self.fewest_drawn = _Minimum()
            complementarity.flip_peaks(free, wrong.sizes, self.neighbours, among_free=True)
            return age < self._HOLDING_PATIENCE
        if self.anchor is None:
            complementarity.exchange(free, wrong.sizes, hold=False, release=True)
        else:
            self._release_first(free, np.flatnonzero((wrong.sizes > 0) & ~free), self.anchor)
        return self.fewest_drawn.note(wrong.drawn) < self._RELEASING_PATIENCE

    def _release_first(self, free: Array, drawn: Array, anchor: Array) -> None:
        """Move the anchor towards the residual, and release what is drawn first on the way."""
        before, after = anchor[drawn], self.residual[drawn]
        shares = np.where(before * after < 0, before / (before - after), 0)
        anchor += shares.min() * (self.residual - anchor)
        free[drawn[shares == shares.min()]] = True


class ReleasePeaks(Rule):
    """For nearly equal columns, as in deblurring, where one release satisfies its neighbours.

    All that are outside are held, and those drawn harder than their neighbours are released. The
    steps are damped, as by Levenberg and Marquardt, and less so each time that the wrong guesses
    have not grown.
    """

    _FALL = 0.6
    # Above this damping the equations are well conditioned, and few guesses go wrong.
    _FIRM_DAMPING = 1e-3
    _FALL_WHILE_FIRM = 0.2
    _FALL_WHEN_RIGHT = 1e-3
    _NO_DAMPING = 1e-14
    _PATIENCE = 25

    def __init__(self, neighbours: Array) -> None:
        self.neighbours = neighbours
        self.damping, self.may_end = 1.0, False
        self.previous, self.fewest = inf, _Minimum()

    def exchange(self, free: Array, wrong: Violations) -> bool:
        count = wrong.total
        if count <= self.previous and self.damping:
            fall = self._FALL_WHILE_FIRM if self.damping > self._FIRM_DAMPING else self._FALL
            self.damping *= fall if count else self._FALL_WHEN_RIGHT
            self.fewest = _Minimum()
        if self.damping < self._NO_DAMPING:
            self.damping, self.may_end = 0.0, True
        self.previous = count
        outside = free & (wrong.sizes > 0)
        complementarity.flip_peaks(free, wrong.sizes, self.neighbours, among_free=False)
        free[outside] = False
        return self.fewest.note(count) < self._PATIENCE
