# The iterations of "cd": a sweep of cd.pxi over each factor, and scikit-learn's stopping rule.

def sweep_W(block, W, Ht, settings, order, wanted_threads):
    """Sweep a block's W. Return the violation, the block's subproblem for H, and W's penalty."""
    threads = threads_here(wanted_threads)
    posed = pose(block.by_rows, Ht, settings.penalty_W, 0, threads)
    violation = step_kernels(W).sweep(posed, order, W, threads)[0]
    posed = None  # frees it
    posed = pose(block.by_columns, W, settings.penalty_H, settings.n_fixed, threads)
    return W, (violation, posed, penalty_of(W, settings.penalty_W))


cdef class Sweeps(Iterations):
    """`orders` yields each sweep's order. If all of H is fixed, `posed_for_W` stands for X."""

    cdef object rows, settings, orders, posed_for_W, threads
    cdef double at_zero, first_violation

    def __init__(self, rows, W, Ht, settings, orders, posed_for_W, threads):
        self.rows, self.W, self.Ht, self.settings = rows, W, Ht, settings
        self.orders, self.posed_for_W, self.threads = orders, posed_for_W, threads
        self.at_zero = rows.summary.squares / 2

    cdef int iterate(self) except -1:
        settings, sweep, threads = self.settings, step_kernels(self.Ht).sweep, self.threads
        cdef double violation, in_H, value, penalty
        if self.posed_for_W is not None:
            violation, value = sweep(self.posed_for_W, next(self.orders), self.W, threads)
            penalty = penalty_of(self.Ht, settings.penalty_H)
        else:
            self.W, (violation, posed, penalty) = self.rows.run(
                sweep_W, self.W, self.Ht, settings, next(self.orders), threads
            )
            in_H, value = sweep(posed, next(self.orders), self.Ht, threads)
            violation += in_H
        self.n_iter += 1
        self.value = max(self.at_zero + value + penalty, 0.0)
        self.first_violation = self.first_violation or violation
        self.residual = violation / self.first_violation if self.first_violation else 0
        # scikit-learn counts reaching the limit as failure, whatever the last iteration did.
        self.converged = self.residual <= settings.tol and self.n_iter < settings.max_iter
        return 0
