# One sweep of exact coordinate descent (Cichocki and Phan's HALS), a pack of rows at a time.

cdef inline pack weighted_sum(const real* weights, const pack* terms, Py_ssize_t n) noexcept nogil:
    # Four chains hide the latency of an addition.
    cdef pack sums[4]
    cdef Py_ssize_t i = 0, chain
    for chain in range(4):
        sums[chain] = splat(0)
    while i + 4 <= n:
        for chain in range(4):
            sums[chain] += splat(weights[i + chain]) * terms[i + chain]
        i += 4
    sums[0] = (sums[0] + sums[1]) + (sums[2] + sums[3])
    while i < n:
        sums[0] += splat(weights[i]) * terms[i]
        i += 1
    return sums[0]


cdef struct Sweep:
    const Problem* problem  # whose Gram matrix is permuted already, and has the L2 penalty
    const Py_ssize_t* order
    real* factor
    real* scratch
    Py_ssize_t room  # of one thread
    double* totals  # the violation and the objective of each task


cdef void sweep_rows(const void* untyped, Py_ssize_t task, int thread) noexcept nogil:
    cdef const Sweep* job = <const Sweep*>untyped
    cdef const Problem* p = job.problem
    cdef const Py_ssize_t* order = job.order
    cdef Py_ssize_t k = p.k, top = task * TASK_ROWS, end = min(p.rows, top + TASK_ROWS), count, a
    cdef pack* columns = <pack*>(job.scratch + thread * job.room)
    cdef pack* b = columns + k
    cdef pack* x = columns + 2 * k
    cdef const real* row
    cdef pack settled, gradient, violation, value
    cdef double total_violation = 0, total_value = 0
    while top < end:
        count = min(<Py_ssize_t>LANES, end - top)
        gather(p.cross + top * k, k, count, k, b)
        gather(job.factor + top * k, k, count, k, columns)
        for a in range(k):
            x[a] = columns[order[a]]
        violation = value = splat(0)
        for a in range(k):
            row = p.grams + a * k
            # The terms of the variables that have had their turn also give the objective.
            settled = weighted_sum(row, x, a) - (b[order[a]] - splat(p.l1))
            if a >= p.first:
                gradient = settled + weighted_sum(row + a, x + a, k - a)
                violation += keep(can_move(x[a], gradient), magnitude(gradient))
                if row[a] != 0:
                    x[a] = positive(x[a] - gradient / splat(row[a]))
            value += x[a] * (settled + splat(0.5 * row[a]) * x[a])
            columns[order[a]] = x[a]
        scatter(columns, k, count, k, job.factor + top * k)
        for a in range(count):
            total_violation += lane_of(violation, a)
            total_value += lane_of(value, a)
        top += count
    job.totals[2 * task], job.totals[2 * task + 1] = total_violation, total_value


cdef int fill_order(permutation, Py_ssize_t first, Py_ssize_t k, Py_ssize_t* order) except -1:
    """List the fixed variables, and then the others as they come in the permutation, if any."""
    cdef Py_ssize_t a, turn = first
    for a in range(k):
        order[a] = a
    if permutation is None:
        return 0
    if sorted(permutation) != list(range(k)):
        raise ValueError(f"The order of a sweep must be a permutation of {k} variables.")
    for a in permutation:
        if a >= first:
            order[turn] = a
            turn += 1
    return 0


def sweep(subproblem, permutation, factor, int threads):
    """Minimise over each free column of the factor in turn, in their own order or a given one.

    Return the 1-norm of the projected gradients that were met, and the objective at the end.
    """
    cdef Problem p = problem_of(subproblem)
    cdef Py_ssize_t k = p.k, n_tasks = pieces(p.rows, TASK_ROWS), a, b
    cdef real* entries = writable(factor, p.rows, k)
    cdef list held = [new_totals(2 * n_tasks)]
    cdef double* totals = totals_of(held[0])
    cdef Py_ssize_t* order = <Py_ssize_t*>reserve(held, 2 * k)
    cdef Py_ssize_t room = 3 * k * LANES + CACHE_LINE
    cdef real* scratch = reserve(held, threads * room)
    cdef real* permuted = reserve(held, k * k)
    fill_order(permutation, p.first, k, order)
    for a in range(k):
        for b in range(k):
            permuted[a * k + b] = p.grams[order[a] * k + order[b]]
        permuted[a * k + a] += p.l2
    p.grams = permuted
    cdef Sweep job = Sweep(&p, order, entries, scratch, room, totals)
    run_tasks(sweep_rows, &job, n_tasks, p.rows * k * (k + 16) / 4.0, threads)
    cdef double violation = 0, value = 0
    for a in range(n_tasks):
        violation += totals[2 * a]
        value += totals[2 * a + 1]
    return violation, value
