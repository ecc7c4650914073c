# Newton's method on the rows of one factor, for a loss that is not squared.
#
# Each row's quadratic model is minimised by the non-monotone conjugate gradients that serve the
# squared loss. A row whose loss would rise takes a multiplicative step instead, which cannot raise
# it (Fevotte and Idier, "Algorithms for nonnegative matrix factorization with the
# beta-divergence"). The terms of a model are those of expansion.pxi.

cpdef expand_entries(side, weights, own, other, beta, order, with_value, bint omits_fit, threads):
    """Return the terms of a `Side`'s entries under these weights, in the factors' precision."""
    operand = side.operand
    cdef bint stored_only = not cnp.PyArray_Check(operand) and (
        omits_fit or (weights is not None and weights.follows_data)
    )
    return beta_kernels(own).expand(
        operand, weights and weights.with_double_scales(), own, other, beta, order, with_value,
        stored_only, omits_fit, threads,
    )


cpdef expand_loss(side, other, double beta, threads, own, order, with_value):
    """Return the terms of the loss of the fit own @ other.T.

    Single precision serves only Kullback-Leibler without weights.

    The value takes a logarithm of each entry, and means nothing unless it is asked for. For
    Kullback-Leibler with weights it is off by a constant: see `Loss.offset`.
    """
    if beta != 1:
        return expand_entries(
            side, side.weights, own, other, beta, order, with_value, False, threads
        )
    # The loss is linear in the fit but for x log(fit), so zeros and weights need only sums.
    if side.weights is None:
        sums = product_kernels(other).column_totals(other)[:1]
    else:
        sums = np.maximum(side.weights.times(other), 0, dtype=float)
    terms = expand_entries(side, None, own, other, beta, order, with_value, True, threads)
    step_kernels(own).add_fit(terms, own, sums, with_value)
    return terms


cpdef double damping_root(double beta, bint has_l2=False, bint has_barrier=False) noexcept:
    """Return which root of the gradient's ratio is sure to descend.

    It is the highest power of a variable in the objective's upper bound, less the lowest.
    """
    return max(beta, 2.0 if has_l2 else 1.0) - min(beta - 1, 0.0 if has_barrier else 1.0)


cdef class Move:
    """What a Newton step did to each row."""

    cdef readonly object point
    cdef object model  # at the start
    cdef object values  # of the objective, if checked; where refused, a bound on it
    cdef Py_ssize_t n_refused


cdef class RowProblems:
    """Each row minimises its own loss and penalties. The first `n_fixed` variables stay.

    `terms_of_loss` takes a point, an order, and whether the value is wanted.
    """

    cdef object terms_of_loss, barrier, threads
    cdef double beta, l1, l2
    cdef Py_ssize_t n_fixed

    def __init__(self, terms_of_loss, beta, penalty, barrier, n_fixed, threads):
        self.terms_of_loss, self.beta = terms_of_loss, beta
        self.l1, self.l2, self.barrier = penalty.l1, penalty.l2, barrier
        self.n_fixed, self.threads = n_fixed, threads

    cpdef expand(self, own, order, with_value):
        """Return the terms of each row's objective."""
        terms = self.terms_of_loss(own, order, with_value)
        if self.l1 or self.l2:
            step_kernels(own).add_elastic_net(terms, own, self.l1, self.l2)
        if self.barrier is not None:
            self.barrier.add_to(terms, own)
        return terms

    cdef multiply(self, model, own, chosen, out):
        """Move the chosen rows to the minimum of a bound that touches the objective from above."""
        cdef double spread = damping_root(self.beta, self.l2 != 0, self.barrier is not None)
        # A row that is free to scale has a best scale that is known, and needs no such caution.
        cdef bint is_free = not (self.l1 or self.l2 or self.n_fixed) and self.barrier is None
        step_kernels(own).multiplicative_step(
            model, own, spread, is_free and spread > 1, self.n_fixed, chosen, out
        )

    cpdef opening_step(self, own):
        """Take a multiplicative step: it mends sizes that Newton's method would only double."""
        point = empty_like(own)
        self.multiply(self.expand(own, 1, False), own, None, point)
        return point

    cpdef Move newton_step(self, own, descent, bint checked):
        """Step towards each model's minimum. A `checked` step is sure to raise no row's loss."""
        cdef Move move = Move()
        steps, model = step_kernels(own), self.expand(own, 2, checked)
        found = steps.newton_step(model, own, None, self.n_fixed, descent, self.threads)
        move.model, move.point = model, found[0]
        if not checked:
            return move
        move.values = self.expand(move.point, 0, True)[0]
        refused = steps.rises(move.values, model[0], steps.magnitudes(model, own))
        move.n_refused = <Py_ssize_t>total_of(refused)
        if move.n_refused:
            self.multiply(model, own, refused, move.point)
            move.values[refused] = model[0][refused]
        return move


cpdef RowProblems problems_of_W(side, Ht, settings, barrier, threads):
    """Return the problems of the rows of W that a `Side` holds."""
    beta = settings.loss.beta
    terms_of_loss = partial(expand_loss, side, Ht, beta, threads)
    return RowProblems(terms_of_loss, beta, settings.penalty_W, barrier, 0, threads)
