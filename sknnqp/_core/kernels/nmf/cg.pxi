# The non-monotone conjugate gradient method of Hafshejani, Gaur, Hossain and Benkoczi, projected
# onto x >= 0. Numbers in brackets are their equations.

from libc.math cimport M_PI


cdef struct Settings:
    int steps
    int memory
    bint is_adaptive
    real omega  # unless it is adaptive
    real reduction  # a row rests once its projected gradient has shrunk by this factor


cdef Settings settings_of(descent) except *:
    """Read a `Descent`."""
    cdef bint is_adaptive = descent.omega is None
    cdef real omega = 0 if is_adaptive else descent.omega
    return Settings(descent.steps, descent.memory, is_adaptive, omega, descent.reduction)


cdef inline pack sine(pack angle) noexcept nogil:
    """Taylor's series, good to 1e-11 up to a right angle."""
    cdef pack square = angle * angle, total = splat(1)
    cdef int n
    for n in range(7, 0, -1):
        total = splat(1) - splat(1.0 / (2 * n * (2 * n + 1))) * square * total
    return angle * total


cdef inline pack allowance(
    const pack* values, int step, int memory, pack progress
) noexcept nogil:
    """How far the reference value (8) lies above the current one."""
    cdef pack highest = values[step]
    cdef pack eta = splat(0.95) * sine(  # (11)
        splat(M_PI) * progress / (splat(1) + progress + progress)
    ) + splat(0.01)
    cdef int earlier
    for earlier in range(max(0, step - memory), step):  # (9)
        highest = larger(highest, values[earlier])
    return eta * (highest - values[step])


cdef inline pack excess(pack length, pack slope, pack curvature) noexcept nogil:
    """How far a step ends above Armijo's line."""
    return length * (splat(1 - 1e-4) * slope + splat(0.5) * length * curvature)


cdef inline pack backtrack(pack moving, pack slope, pack curvature, pack slack) noexcept nogil:
    """The longest of 1, rho, rho^2, ... that passes (7). On a quadratic a trial costs nothing."""
    cdef pack length = keep(moving, splat(1)), fails
    cdef int trial
    for trial in range(100):
        fails = less(slack, excess(length, slope, curvature))
        if not any_lane(fails):
            return length
        length = where(fails, splat(0.75) * length, length)
    return drop(fails, length)


cdef inline pack composite_step(pack ss, pack sy, pack yy) noexcept nogil:
    """(12). K1 and K2 share a factor that may be zero; without it, mu = y'y / (s's + y'y)."""
    cdef pack mu = yy / (ss + yy)
    cdef pack alpha = mu * ss / sy + (splat(1) - mu) * sy / yy
    return where(less(splat(1e-6) * ss, sy), alpha, splat(1))


cdef pack descend(
    Tile* t, Py_ssize_t first, Py_ssize_t k, const Settings* settings
) noexcept nogil:
    """Improve the tile's x, whose gradient is set. Return the change in the objective."""
    cdef pack* x = t.x
    cdef pack* g = t.gradient
    cdef pack* d = t.direction
    cdef pack* s = t.step
    cdef pack* y = t.bent
    cdef pack* values = t.spare
    cdef pack zero = splat(0), alpha = splat(1), beta = zero
    cdef pack gg = zero, bb = zero, dd, gd, next_gd, gs, ss, sy, yy
    cdef pack entry, move, first_gg, enough, active, moving, length, omega
    cdef Py_ssize_t a
    cdef int step = 0

    for a in range(first, k):
        entry = keep(can_move(x[a], g[a]), g[a])
        gg += entry * entry
        bb += t.b[a] * t.b[a]
        d[a] = zero
    first_gg, values[0] = gg, zero
    enough = larger(
        splat(settings.reduction * settings.reduction) * gg, splat(4 * EPSILON * EPSILON) * bb
    )
    active = less(enough, gg)

    while step < settings.steps and any_lane(active):
        dd = gd = gs = ss = zero
        for a in range(first, k):
            entry = keep(can_move(x[a], g[a]), beta * d[a] - g[a])  # (5)
            move = positive(x[a] + alpha * entry) - x[a]
            dd += entry * entry
            gd += g[a] * entry
            gs += g[a] * move
            ss += move * move
            d[a], s[a] = entry, move
        apply_gram(t, first, k, s, y)
        sy = yy = zero
        for a in range(first, k):
            entry = keep(less(zero, s[a] * s[a]), y[a])
            sy += s[a] * entry
            yy += entry * entry

        # Projection can spoil a descent direction: then the row stays, and restarts with beta = 0.
        moving = keep(active, less(gs, zero))
        if step == 0 or step == settings.steps - 1:
            length = keep(moving, where(less(zero - gs, sy), (zero - gs) / sy, splat(1)))
        elif not any_lane(keep(moving, less(zero, excess(splat(1), gs, sy)))):
            length = keep(moving, splat(1))  # it passes with no allowance, which is slow to compute
        else:
            length = backtrack(
                moving, gs, sy, allowance(values, step, settings.memory, root(ratio(gg, first_gg)))
            )
        values[step + 1] = values[step] + length * (gs + splat(0.5) * length * sy)
        alpha = composite_step(ss, sy, yy)

        gg = next_gd = zero
        for a in range(first, k):
            move, entry = x[a] + length * s[a], g[a] + length * y[a]
            x[a], g[a] = move, entry
            entry = keep(can_move(move, entry), entry)
            gg += entry * entry
            next_gd += entry * d[a]
        omega = splat(settings.omega)
        if settings.is_adaptive:  # section 6.1
            omega = ratio(magnitude(next_gd), zero - gd)
            omega = where(less(omega, splat(1)), omega, splat(0.999))
            # The paper's 0.001 is for a ratio of zero, which an exact step gives but for rounding.
            omega = larger(omega, splat(0.001))
        beta = keep(moving, omega * root(ratio(gg, dd)))  # (13)
        active = keep(active, less(enough, gg))
        step += 1
    return values[step]


cdef pack objective(const Tile* t, Py_ssize_t k) noexcept nogil:
    """x'Gx/2 - b'x, for a tile whose gradient is set."""
    cdef pack value = splat(0)
    cdef Py_ssize_t a
    for a in range(k):
        value += t.x[a] * (t.gradient[a] - t.b[a])
    return splat(0.5) * value


cdef inline void store_lanes(pack values, Py_ssize_t count, double* out) noexcept nogil:
    cdef Py_ssize_t lane
    for lane in range(count):
        out[lane] = lane_of(values, lane)


cdef struct Improvement:
    const Problem* problem
    const Tile* tiles
    Settings settings
    real* ahead
    const real* previous
    real* out
    real momentum
    double* values


cdef inline void extrapolate(
    const Improvement* job, Py_ssize_t at, Py_ssize_t count
) noexcept nogil:
    cdef pack solved = load_first(job.ahead + at, count)
    cdef pack step = solved - load_first(job.previous + at, count)
    store_first(job.ahead + at, positive(solved + splat(job.momentum) * step), count)
    store_first(job.out + at, solved, count)


cdef void improve_rows(const void* untyped, Py_ssize_t task, int thread) noexcept nogil:
    cdef const Improvement* job = <const Improvement*>untyped
    cdef const Problem* p = job.problem
    cdef Tile t = job.tiles[thread]
    cdef Py_ssize_t top = task * TASK_ROWS, end = min(p.rows, top + TASK_ROWS), count
    cdef Py_ssize_t at = top * p.k, stop = end * p.k
    cdef pack value
    while top < end:
        count = min(<Py_ssize_t>LANES, end - top)
        load_tile(p, &t, top, count, job.ahead)
        set_gradient(&t, p.k)
        value = objective(&t, p.k)
        value += descend(&t, p.first, p.k, &job.settings)
        store_lanes(value, count, job.values + top)
        store_tile(p, &t, top, count, job.ahead)
        top += count
    while at + LANES <= stop:
        extrapolate(job, at, LANES)
        at += LANES
    extrapolate(job, at, stop - at)


def improve(subproblem, descent, ahead, previous, out, real momentum, int threads):
    """Descend from `ahead` to `out`, and return each row's objective there.

    `ahead` becomes max(0, out + momentum * (out - previous)). `previous` may be `out`.
    """
    cdef Settings settings = settings_of(descent)
    cdef Tiles tiles = Tiles(subproblem, settings.steps + 1, threads)
    cdef const Problem* p = &tiles.problem
    cdef cnp.ndarray values = new_totals(p.rows)
    cdef Improvement job = Improvement(
        p, tiles.by_thread, settings, writable(ahead, p.rows, p.k), readable(previous, p.rows, p.k),
        writable(out, p.rows, p.k), momentum, totals_of(values),
    )
    tiles.run(improve_rows, &job, settings.steps + 1, threads)
    return values


cdef struct Measurement:
    const Problem* problem
    const Tile* tiles
    const real* factor
    double* values
    double* slopes


cdef void measure_rows(const void* untyped, Py_ssize_t task, int thread) noexcept nogil:
    cdef const Measurement* job = <const Measurement*>untyped
    cdef const Problem* p = job.problem
    cdef Tile t = job.tiles[thread]
    cdef Py_ssize_t top = task * TASK_ROWS, end = min(p.rows, top + TASK_ROWS), count, a
    cdef pack slope, entry
    while top < end:
        count = min(<Py_ssize_t>LANES, end - top)
        load_tile(p, &t, top, count, job.factor)
        set_gradient(&t, p.k)
        slope = splat(0)
        for a in range(p.first, p.k):
            entry = keep(can_move(t.x[a], t.gradient[a]), t.gradient[a]) * t.size[a]
            slope += entry * entry
        store_lanes(objective(&t, p.k), count, job.values + top)
        store_lanes(slope, count, job.slopes + top)
        top += count


def measure(subproblem, factor, int threads):
    """Return each row's objective, and the squared norm of its projected gradient."""
    cdef Tiles tiles = Tiles(subproblem, 0, threads)
    cdef const Problem* p = &tiles.problem
    values, slopes = new_totals(p.rows), new_totals(p.rows)
    cdef Measurement job = Measurement(
        p, tiles.by_thread, readable(factor, p.rows, p.k), totals_of(values), totals_of(slopes)
    )
    tiles.run(measure_rows, &job, 1, threads)
    return values, slopes
