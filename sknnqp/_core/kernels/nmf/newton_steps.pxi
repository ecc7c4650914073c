# The half-steps of a loss that is not squared: one Newton step on every row. The rows come in
# runs, so that their Hessians take little memory.

# Steps go unchecked once no more than this share of them is refused.
cdef double FEW_REFUSED = 0.002
# Of the objective in single precision, relative to its terms: the rows' errors mostly cancel.
cdef double SINGLE_ROUNDING = FLT_EPSILON / 2


cpdef list cut_into_runs(Py_ssize_t n_rows, Py_ssize_t height):
    return [slice(top, min(top + height, n_rows)) for top in range(0, n_rows, height)]


cdef run_of(side, rows):
    """Return some rows of a `Side`, which keeps them for the next iteration."""
    if rows.stop - rows.start == side.matrix.shape[0]:
        return side
    ends = rows.start, rows.stop
    if ends not in side.runs:
        side.runs[ends] = side.take(rows)
    return side.runs[ends]


cpdef list runs_of_W(block, Ht, settings, stepping, barrier):
    """Return each run of a block's rows of W, with its `RowProblems`."""
    cdef list runs = []
    threads = threads_here(stepping.threads)
    for rows in cut_into_runs(block.shape[0], stepping.run_of_W):
        side, part = run_of(block.by_rows, rows), barrier and barrier.take(rows)
        runs.append((rows, problems_of_W(side, Ht, settings, part, threads)))
    return runs


def step_W(block, state, Ht, settings, stepping, barrier, bint checked, push, bint restart):
    """Take a block's half-step in W. Return its penalties, and how many steps were refused."""
    last, ahead = state
    start, W = last if restart else ahead, empty_like(last)
    cdef Py_ssize_t n_refused = 0
    cdef RowProblems problems
    cdef Move move
    for rows, problems in runs_of_W(block, Ht, settings, stepping, barrier):
        move = problems.newton_step(start[rows], stepping.descent, checked)
        W[rows], n_refused = move.point, n_refused + move.n_refused
    penalty = penalty_of(W, settings.penalty_W) + (0 if barrier is None else barrier.of(W))
    return (W, step_kernels(W).extrapolated_inside(W, last, push)), (penalty, n_refused)


def expand_columns(block, state, rows, beta, threads, own, order, with_value):
    """Return a block's part of the terms of some rows of Ht."""
    side = run_of(block.by_columns, rows)
    return state, expand_loss(side, state[0], beta, threads_here(threads), own, order, with_value)


cdef class NewtonSteps(HalfSteps):
    """No array is overwritten, so an iteration can be taken again."""

    cdef public object barrier_W, barrier_H
    cdef public double rank_one_loss
    cdef public double offset  # what the rows' values lack, in all
    cdef double objective
    cdef bint checks, always_checks
    cdef Py_ssize_t n_refused

    def __cinit__(self):
        self.objective, self.checks = INFINITY, True

    cpdef double advance(self, double push, bint restart) except? -1:
        """Repeat the iteration in double precision, and stay there, if single could mislead."""
        before = self.W, self.Ht, self.ahead
        cdef double objective = self.safe_half_steps(push, restart)
        cdef double resolution = least_gain(objective, self.baseline, self.settings.tol)
        if is_single(self.Ht) and not (objective < INFINITY and self.rounding <= resolution):
            self.W, self.Ht, self.ahead = before
            self.convert(np.float64)
            objective = self.safe_half_steps(push, restart)
        self.objective = objective
        return objective

    cdef double safe_half_steps(self, double push, bint restart) except? -1:
        """Check each row's step only while some are refused, since that doubles the passes over X.

        If an unchecked iteration raises the objective by its own fault, it is taken again, and the
        checks stay on for good.
        """
        if restart:
            self.ahead = self.Ht.copy()
        before = self.W, self.Ht, self.ahead
        cdef double objective = self.half_steps(push, restart)
        cdef double limit = self.objective + self.rounding if restart else DBL_MAX
        if not (self.checks or objective <= limit):
            self.checks = self.always_checks = True
            self.W, self.Ht, self.ahead = before
            objective = self.half_steps(push, restart)
        self.checks = self.always_checks or self.n_refused > FEW_REFUSED * sum(self.rows.shape)
        return objective

    cdef double half_steps(self, double push, bint restart) except? -1:
        cdef double penalty_W, magnitude = abs(self.offset)
        cdef RowProblems problems
        cdef Move move
        self.W, (penalty_W, self.n_refused) = self.rows.run(
            step_W, self.W, self.ahead, self.settings, self.stepping, self.barrier_W, self.checks,
            push, restart,
        )
        last, steps, self.Ht = self.Ht, step_kernels(self.Ht), empty_like(self.Ht)
        for rows, problems in self.runs_of_H():
            start = self.ahead[rows]
            move = problems.newton_step(start, self.stepping.descent, self.checks)
            values = move.values if self.checks else problems.expand(move.point, 0, True)[0]
            self.Ht[rows], self.feature_values[rows] = move.point, values
            magnitude += total_of(steps.magnitudes(move.model, start))
            self.n_refused += move.n_refused
        self.ahead = steps.extrapolated_inside(self.Ht, last, push)
        self.rounding = (SINGLE_ROUNDING if is_single(last) else steps.ROW_ROUNDING) * magnitude
        return total_of(self.feature_values) + self.offset + penalty_W

    cpdef list runs_of_H(self):
        """Return each run of the rows of Ht, with its `RowProblems`, to which all blocks add."""
        cdef list runs = []
        settings, threads, beta = self.settings, self.stepping.threads, self.settings.loss.beta
        for rows in cut_into_runs(len(self.Ht), self.stepping.run_of_H):
            terms_of_loss = partial(self.rows.ask, expand_columns, self.W, rows, beta, threads)
            barrier = self.barrier_H and self.barrier_H.take(rows)
            problems = RowProblems(
                terms_of_loss, beta, settings.penalty_H, barrier, settings.n_fixed, threads
            )
            runs.append((rows, problems))
        return runs

    cpdef bint is_exact(self, double objective, double tol) except -1:
        if objective <= self.rounding:
            return True
        return objective <= tol * tol * self.rank_one_loss and self.fits_every_part(objective, tol)
