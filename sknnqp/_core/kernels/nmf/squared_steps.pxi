# The half-steps of the squared loss: a few conjugate gradient steps on every row.

# What the arithmetic must resolve when no `tol` asks for more.
USUAL_TOL = 1e-4


cdef class Subproblem:
    """Row i minimises x'Gx/2 - cross[i]'x + penalty(x) over x >= 0.

    G is grams[0], or with `weights` the row's own weighted Gram matrix of `other`, plus its row of
    `ridge` on the diagonal. The first `n_fixed` variables stay as they are.
    """

    cdef public object cross, grams, penalty, n_fixed, weights, other, ridge

    def __init__(self, cross, grams, penalty, n_fixed=0, weights=None, other=None, ridge=None):
        self.cross, self.grams, self.penalty, self.n_fixed = cross, grams, penalty, n_fixed
        self.weights, self.other, self.ridge = weights, other, ridge

    def __add__(self, Subproblem part not None):
        """Join the subproblems that two blocks of X's rows pose for H, which have no weights."""
        cross, grams = self.cross + part.cross, self.grams + part.grams
        return Subproblem(cross, grams, self.penalty, self.n_fixed)

    def __reduce__(self):
        shared = self.cross, self.grams, self.penalty, self.n_fixed
        return Subproblem, shared + (self.weights, self.other, self.ridge)


cpdef Subproblem pose(side, other, penalty, n_fixed, threads):
    """Return the subproblem of a `Side`, in the precision of `other`."""
    products = product_kernels(other)
    cross = products.product(side.operand, other, threads)
    if side.weights is None:
        return Subproblem(cross, products.gram(other, threads)[None], penalty, n_fixed)
    weights = side.weights.astype(other.dtype)
    return Subproblem(cross, weights.grams(other), penalty, n_fixed, weights, other)


def improve_W(block, state, Ht, settings, stepping, push, bint restart):
    """Take a block's half-step in W. Return its subproblem for H, and its penalty."""
    W, ahead = state
    if restart:
        ahead[:] = W
    threads = threads_here(stepping.threads)
    posed = pose(block.by_rows, Ht, settings.penalty_W, 0, threads)
    step_kernels(W).improve(posed, stepping.descent, ahead, W, W, push, threads)
    posed = None  # frees it
    posed = pose(block.by_columns, W, settings.penalty_H, settings.n_fixed, threads)
    return state, (posed, penalty_of(W, settings.penalty_W))


cdef class SquaredSteps(HalfSteps):
    cdef list squares_of_W  # for each component

    cpdef double advance(self, double push, bint restart) except? -1:
        stepping, last = self.stepping, self.Ht
        if restart:
            self.ahead[:] = last
        self.W, (posed, penalty) = self.rows.run(
            improve_W, self.W, self.ahead, self.settings, stepping, push, restart
        )
        self.squares_of_W, self.Ht = posed.grams[0].diagonal().tolist(), empty_like(last)
        self.feature_values = step_kernels(last).improve(
            posed, stepping.descent, self.ahead, last, self.Ht, push, stepping.threads
        )
        posed = last = None  # frees them
        return self.resolved(self.baseline + total_of(self.feature_values) + penalty)

    cpdef double resolved(self, double objective) except? -1:
        """Return the objective, found anew if its rounding could mislead the stop."""
        self.rounding = 2 * (FLT_EPSILON if is_single(self.Ht) else DBL_EPSILON) * self.baseline
        if self.rounding <= least_gain(objective, self.baseline, self.settings.tol or USUAL_TOL):
            return objective
        return self.refined(objective)

    cpdef bint is_exact(self, double objective, double tol) except -1:
        return objective <= tol * tol * self.baseline and self.fits_every_part(objective, tol)

    cpdef list unused(self):
        return HalfSteps.unused(self) if 0 in self.squares_of_W else []
