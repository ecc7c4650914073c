# A Newton step for each row, from the terms of expansion.pxi: the quadratic model is minimised by
# the conjugate gradients of cg.pxi.
#
# A logarithm is steeper near zero than its model, so a plain step often lands on zero and loses an
# entry of X. Hence a variable w that its gradient g pushes down gains the curvature g / w, as in
# Coleman and Li, "An interior trust region approach for nonlinear minimization subject to bounds".
# That makes the step exact for a lone variable. It also keeps a share of its size. Once it carries
# a negligible part of its row's curvature it is rid of both, and may become zero.

cdef real KEPT_SHARE = 0.01
cdef real NEGLIGIBLE_SHARE = 1e-10


cdef struct NewtonJob:
    const real* terms
    const real* own
    const real* damping  # for each row, the share of g / w that it gains; NULL for all of it
    Py_ssize_t n_rows
    Py_ssize_t first  # the variables before this one are fixed
    Py_ssize_t k
    Settings settings
    real* scratch
    Py_ssize_t room  # of one thread
    real* out
    real* gains


cdef Tile pose_newton_model(
    const NewtonJob* job, Py_ssize_t top, Py_ssize_t count, int thread
) noexcept nogil:
    """Return some rows' models at a unit diagonal. Their x is the excess over `lower_bounds`."""
    cdef Py_ssize_t k = job.k, stride = job.n_rows, a, b
    cdef Tile t = place_vectors(<pack*>(job.scratch + thread * job.room), k)
    t.own = t.spare + job.settings.steps + 1
    cdef pack* lower = lower_bounds(&t, k)
    cdef const real* terms = job.terms + top
    cdef const real* hessian = terms + (1 + 2 * k) * stride
    cdef pack damping = splat(1), total = splat(0), matters, pull, gradient
    if job.damping != NULL:
        damping = load_first(job.damping + top, count)
    gather(job.own + top * k, k, count, k, t.x)
    for a in range(k):
        t.size[a] = load_first(hessian + a * (a + 3) // 2 * stride, count)
        total += t.x[a] * t.size[a] * t.x[a]
    for a in range(job.first, k):
        pull = load_first(terms + (1 + a) * stride, count)
        gradient = load_first(terms + (1 + k + a) * stride, count) - pull
        matters = less(splat(NEGLIGIBLE_SHARE) * total, t.x[a] * t.size[a] * t.x[a])
        lower[a] = keep(matters, splat(KEPT_SHARE) * t.x[a])
        t.size[a] = root(t.size[a] + keep(matters, damping * positive(gradient) / t.x[a]))
        t.unit[a] = ratio(splat(1), t.size[a])
        t.x[a] = (t.x[a] - lower[a]) * t.size[a]
        t.gradient[a], t.b[a] = gradient * t.unit[a], pull * t.unit[a]
        for b in range(job.first, a):
            t.own[a * k + b] = (
                load_first(hessian + (a * (a + 1) // 2 + b) * stride, count) * t.unit[a] * t.unit[b]
            )
            t.own[b * k + a] = t.own[a * k + b]
        t.own[a * k + a] = splat(1)
    return t


cdef inline pack* lower_bounds(const Tile* t, Py_ssize_t k) noexcept nogil:
    return t.own + k * k


cdef void step_rows(const void* untyped, Py_ssize_t task, int thread) noexcept nogil:
    cdef const NewtonJob* job = <const NewtonJob*>untyped
    cdef Py_ssize_t k = job.k, top = task * LANES, a
    cdef Py_ssize_t count = min(<Py_ssize_t>LANES, job.n_rows - top)
    cdef Tile t = pose_newton_model(job, top, count, thread)
    store_first(job.gains + top, -descend(&t, job.first, k, &job.settings), count)
    for a in range(job.first, k):
        t.x[a] = lower_bounds(&t, k)[a] + positive(t.x[a]) * t.unit[a]
    scatter(t.x, k, count, k, job.out + top * k)


cdef void write_models(const void* untyped, Py_ssize_t task, int thread) noexcept nogil:
    cdef const NewtonJob* job = <const NewtonJob*>untyped
    cdef Py_ssize_t k = job.k, top = task * LANES, size = job.n_rows * k
    cdef Py_ssize_t count = min(<Py_ssize_t>LANES, job.n_rows - top)
    cdef Tile t = pose_newton_model(job, top, count, thread)
    scatter(t.x, k, count, k, job.out + top * k)
    scatter(t.gradient, k, count, k, job.out + size + top * k)
    scatter(lower_bounds(&t, k), k, count, k, job.out + 2 * size + top * k)
    scatter(t.unit, k, count, k, job.out + 3 * size + top * k)
    scatter(t.own, k * k, count, k * k, job.out + 4 * size + top * k * k)


cdef NewtonJob newton_job(terms, own, damping, int steps, int threads, list held) except *:
    cdef NewtonJob job
    cdef Py_ssize_t n_rows = length_of(own, 0), k = length_of(own, 1)
    job.n_rows, job.k, job.first, job.settings.steps = n_rows, k, 0, steps
    job.terms = readable(terms, 1 + 2 * k + k * (k + 1) // 2, n_rows)
    job.own = readable(own, n_rows, k)
    job.damping = NULL
    if damping is not None:
        job.damping = <const real*>vector_of(damping, real_type(), n_rows)
    job.room = ((VECTORS + 1 + k) * k + steps + 1) * LANES
    job.scratch = reserve(held, threads * job.room)
    return job


def newton_step(terms, own, damping, Py_ssize_t n_fixed, descent, int threads):
    """Return where each row of `own` steps to, and how far its model falls on the way."""
    cdef Settings settings = settings_of(descent)
    if not 0 <= n_fixed <= length_of(own, 1) or settings.steps < 0:
        raise ValueError("There is no such step.")
    cdef list held = []
    cdef NewtonJob job = newton_job(terms, own, damping, settings.steps, threads, held)
    cdef cnp.ndarray points = new_matrix(job.n_rows, job.k), gains = new_matrix(1, job.n_rows)
    job.first, job.settings = n_fixed, settings
    job.out, job.gains = data_of(points), data_of(gains)
    cdef double work = job.n_rows * job.k * job.k * settings.steps
    run_tasks(step_rows, &job, pieces(job.n_rows, LANES), work, threads)
    return points, gains[0]


def newton_models(terms, own, damping, int threads):
    """Return each row's x, gradient, lower, unit and Hessian: the row is lower + unit * x."""
    cdef list held = []
    cdef NewtonJob job = newton_job(terms, own, damping, 0, threads, held)
    cdef Py_ssize_t n_rows = job.n_rows, k = job.k
    out = new_matrix((4 + k) * n_rows, k)
    job.out = data_of(out)
    run_tasks(write_models, &job, pieces(n_rows, LANES), n_rows * k * k, threads)
    return (*out[: 4 * n_rows].reshape(4, n_rows, k), out[4 * n_rows :].reshape(n_rows, k, k))


def add_fit(terms, own, sums, bint with_value):
    """Add own @ sums to the values, and make `sums` the push. All rows may share one row of them."""
    cdef Py_ssize_t n_rows = length_of(own, 0), k = length_of(own, 1), i, a
    cdef Py_ssize_t n_terms = length_of(terms, 0), down = 0 if length_of(sums, 0) == 1 else k
    cdef real* values = writable(terms, max(n_terms, 1), n_rows)
    cdef const real* x = readable(own, n_rows, k)
    cdef Py_ssize_t n_sums = n_rows * k if down else k
    cdef const double* given = <const double*>vector_of(sums, cnp.NPY_DOUBLE, n_sums)
    cdef real* push
    cdef double total
    for i in range(n_rows if with_value else 0):
        total = values[i]
        for a in range(k):
            total += x[i * k + a] * given[i * down + a]
        values[i] = <real>total
    for a in range(k if n_terms > 2 * k else 0):
        push = values + (1 + k + a) * n_rows
        for i in range(n_rows):
            push[i] = <real>given[i * down + a]


def magnitudes(terms, own):
    """Return own @ (pull + push) for each row."""
    cdef Py_ssize_t n_rows = length_of(own, 0), k = length_of(own, 1), p, count, a
    cdef const real* first = readable(terms, max(length_of(terms, 0), 1 + 2 * k), n_rows)
    cdef const real* x = readable(own, n_rows, k)
    cdef list held = [new_matrix(1, n_rows)]
    cdef pack* columns = <pack*>reserve(held, k * LANES)
    cdef const real* pull
    cdef pack total
    for p in range(pieces(n_rows, LANES)):
        count, total = min(<Py_ssize_t>LANES, n_rows - p * LANES), splat(0)
        gather(x + p * LANES * k, k, count, k, columns)
        for a in range(k):
            pull = first + (1 + a) * n_rows + p * LANES
            total += columns[a] * (load_first(pull, count) + load_first(pull + k * n_rows, count))
        store_first(data_of(held[0]) + p * LANES, total, count)
    return held[0][0]
