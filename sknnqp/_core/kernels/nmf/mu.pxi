# The multiplicative update of a factor, given the two parts of its gradient, and whole iterations.

cdef struct Update:
    # As in `UpdateRule`.
    real l1
    real l2
    real degree
    real guard
    real least
    int threads


cdef struct Multiplication:
    real* factor
    const real* negative
    const real* positive
    bint repeats  # whether `positive` holds one block, which serves them all
    Py_ssize_t length
    Py_ssize_t block  # the entries of one task: whole rows, and whole packs
    Update update


cdef inline void multiply_pack(
    const Multiplication* job, Py_ssize_t at, const real* positive, Py_ssize_t count
) noexcept nogil:
    cdef const Update* update = &job.update
    cdef pack x = load_first(job.factor + at, count)
    cdef pack divisor = load_first(positive, count) + splat(update.l1) + splat(update.l2) * x
    divisor = where(equal(divisor, splat(0)), splat(update.guard), divisor)
    # Negative entries of X could turn the sign.
    cdef pack quotient = larger(load_first(job.negative + at, count), splat(0)) / divisor
    if update.degree == 0.5:
        x *= root(quotient)
    else:
        x *= power_or_zero(quotient, update.degree)
    store_first(job.factor + at, drop(less(x, splat(update.least)), x), count)


cdef void multiply_block(const void* untyped, Py_ssize_t task, int thread) noexcept nogil:
    cdef Multiplication job = (<const Multiplication*>untyped)[0]
    cdef Py_ssize_t start = task * job.block, count = min(job.block, job.length - start), i = 0
    cdef const real* positive = job.positive + (0 if job.repeats else start)
    while i + LANES <= count:
        multiply_pack(&job, start + i, positive + i, LANES)
        i += LANES
    if i < count:
        multiply_pack(&job, start + i, positive + i, count - i)


cpdef multiply(factor, negative, positive, rule):
    """Update the factor in place. `positive` may have a single row."""
    cdef Update update = Update(rule.l1, rule.l2, rule.degree, rule.guard, rule.least, rule.threads)
    cdef Py_ssize_t rows = length_of(factor, 0), k = length_of(factor, 1), i
    cdef bint repeats = length_of(positive, 0) == 1
    cdef Multiplication job = Multiplication(
        writable(factor, rows, k), readable(negative, rows, k),
        readable(positive, 1 if repeats else rows, k), repeats, rows * k, LANES * k, update,
    )
    cdef list held = []
    cdef real* repeated
    if repeats:
        repeated = reserve(held, job.block)
        for i in range(LANES):
            copy_row(job.positive, k, repeated + i * k)
        job.positive = repeated
    run_tasks(multiply_block, &job, pieces(rows, LANES), 8.0 * job.length, update.threads)


def multiply_in_turn(
    by_rows, by_columns, W, Ht, of_W, of_H, double beta, double floor, int n_iter, int threads
):
    """Iterate in place on X and its transpose, up to the last update of H; return its gradient.

    That update is the caller's, who may have the gradients of other rows to add.
    """
    negative = positive = None
    for turn in range(n_iter):
        if turn:
            multiply(Ht, negative, positive, of_H)
        negative, positive = gradient_parts(by_rows, W, Ht, beta, floor, threads)
        multiply(W, negative, positive, of_W)
        negative = positive = None  # frees them
        negative, positive = gradient_parts(by_columns, Ht, W, beta, floor, threads)
    return negative, positive
