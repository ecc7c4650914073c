# Alternating half-steps, with extrapolation between them.
#
# The alternation is that of Hafshejani, Gaur, Hossain and Benkoczi. The extrapolation and its
# restarts follow Ang and Gillis, "Accelerating nonnegative matrix factorization algorithms using
# extrapolation". Only H is extrapolated for the other factor's sake; the extrapolated W is just
# where its next half-step starts. Pushing both doubles the momentum, which then keeps overshooting.

cdef enum:
    MOST_REVIVALS = 3  # for each component

# While iterations are left, a fit counts as exact only within this share of `tol`.
cdef double EXACT = 0.01
# Within this share of `tol`, a stop needs no confirmation.
cdef double SETTLED = 0.02


cdef class HalfSteps:
    """Holds both factors, and for each an extrapolated guess at where it is heading.

    What only a rare iteration needs is left to the `Alternation` that extends this: `convert`,
    `revive`, `slope`, `fits_every_part` and, for the squared loss, `refined`.
    """

    cdef public object rows, settings, stepping  # `Rows`, `FitSettings` and `Stepping`
    cdef public object W  # a state of the rows: each block's W and its guess
    cdef public object Ht  # a new array after every change, so that an earlier one can be kept
    cdef public object ahead  # the guess for Ht
    cdef public object prior  # that goes with Ht
    cdef public object feature_values  # what each column of X adds to the objective
    cdef public double baseline  # the objective of a trivial fit
    cdef public double rounding  # how far off the last objective may be

    cpdef double advance(self, double push, bint restart) except? -1:
        """Take a half-step in W and one in H, and return the objective.

        Each factor is then extrapolated by the share `push` of its step. A `restart` first drops
        the last extrapolation.
        """
        raise NotImplementedError

    cpdef bint is_exact(self, double objective, double tol) except -1:
        """Whether the fit is exact to within `tol`, however fast the objective still falls."""
        raise NotImplementedError

    cpdef list unused(self):
        """Return the components that no row of W uses."""
        squares = self.rows.change(totals_of_W, self.W)[1][1].tolist()
        return [a for a, square in enumerate(squares) if square == 0]

    cpdef rescale(self, scales):
        """Multiply the columns of W by the scales, and divide those of Ht."""
        scales = scales.astype(self.Ht.dtype)
        self.W = self.rows.change(rescaled_W, self.W, scales)[0]
        self.Ht, self.ahead = self.Ht / scales, self.ahead / scales

    cdef balance(self):
        """Share each component's size between W and H so as to lower the penalties.

        The loss does not feel such a change, so the half-steps alone would make it very slowly.
        """
        pulls_W = pulls(self.rows.change(totals_of_W, self.W)[1], self.settings.penalty_W)
        pulls_H = pulls(product_kernels(self.Ht).column_totals(self.Ht), self.settings.penalty_H)
        cdef list scales = [1.0] * len(pulls_W)
        cdef double on_W, on_H
        for a in range(self.settings.n_fixed, len(scales)):
            on_W, on_H = pulls_W[a], pulls_H[a]
            if on_W > 0 and on_H > 0:
                # The minimiser if both penalties are squares, and short of it otherwise.
                scales[a] = pow(on_H / on_W, 0.25)
        self.rescale(np.array(scales))


cdef pulls(totals, penalty):
    """Return each column's slope of the penalty, in the logarithm of its size."""
    return (penalty.l1 * totals[0] + penalty.l2 * totals[1]).tolist()


def totals_of_W(state):
    return state, product_kernels(state[0]).column_totals(state[0])


def rescaled_W(state, scales):
    for factor in state:
        factor *= scales
    return state, None


cdef class Extrapolation(Iterations):
    """The iterations of "nmcg". `Ht` is the best so far, and its W is left to an exact solve."""

    cdef HalfSteps factors
    cdef Lows lows
    cdef list lives  # for each component, the revivals that it has left
    cdef double momentum, cap  # the share of its last step by which a factor is pushed on
    cdef double previous, first_slope, tol, max_iter
    cdef bint restart, by_gradient, penalises_both
    cdef Py_ssize_t n_met, confirmations  # iterations in a row that have met the rule, and must

    def __init__(self, HalfSteps factors not None, confirmations):
        settings, self.confirmations = factors.settings, confirmations
        self.factors, self.lows, self.Ht, self.prior = factors, Lows(), factors.Ht, factors.prior
        self.tol, self.max_iter = settings.tol, settings.max_iter
        self.momentum, self.cap = 0.5 if settings.extrapolate else 0, 1
        self.previous, self.restart = INFINITY, True
        self.by_gradient = settings.stopping == "projected-gradient"
        self.first_slope = (factors.slope() if self.by_gradient else 0) or 1
        self.penalises_both = settings.penalty_W and settings.penalty_H
        # With both factors penalised, a dead component may be just what the objective asks for.
        self.lives = [0 if self.penalises_both else MOST_REVIVALS] * self.Ht.shape[1]
        self.lives[: settings.n_fixed] = [0] * settings.n_fixed

    cdef int iterate(self) except -1:
        cdef HalfSteps factors = self.factors
        if self.penalises_both and self.n_iter:
            factors.balance()
        cdef double objective = factors.advance(0 if self.restart else self.momentum, self.restart)
        self.n_iter += 1
        self.restart, self.previous = objective > self.previous, objective
        if self.restart:
            self.momentum, self.cap = self.momentum / 1.3, self.momentum
        elif self.n_iter > 1:
            self.momentum, self.cap = min(self.cap, 1.15 * self.momentum), min(1.0, 1.1 * self.cap)

        cdef bint is_lowest = self.lows.admit(objective, factors.rounding)
        self.value, self.residual = self.lows.lowest, self.measure(objective)
        if is_lowest or (self.by_gradient and self.residual <= self.tol):
            self.Ht, self.prior = factors.Ht, factors.prior
        if self.revives():
            self.residual = INFINITY
        self.n_met = self.n_met + 1 if self.tol > 0 and self.residual <= self.tol else 0
        # A small gain may be a plateau's, which a few more iterations would leave.
        cdef bint looks_on = self.residual > SETTLED * self.tol and self.n_iter < self.max_iter
        self.converged = self.n_met > (self.confirmations if looks_on else 0)
        return 0

    cdef double measure(self, double objective) except? -1:
        """Return what the stopping rule compares with `tol`."""
        if self.by_gradient:
            return self.factors.slope() / self.first_slope
        cdef double share = 1 if self.n_iter == self.max_iter else EXACT
        if self.factors.is_exact(objective, share * self.tol):
            return 0
        return self.lows.residual(self.factors.baseline)

    cdef bint revives(self) except -1:
        dead = [a for a in self.factors.unused() if self.lives[a]]
        for a in dead:
            self.lives[a] -= 1
        if dead:
            self.factors.revive(dead)
        return len(dead) > 0
