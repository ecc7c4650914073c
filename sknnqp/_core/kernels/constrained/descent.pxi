# The steps of Wolfe's reduced-gradient method, with exact Newton directions.
#
# The free variables are kept at their minimum, and the held variable with the steepest edge joins
# them. A direction without curvature is followed to the first bound, so on a linear objective this
# is the simplex method.

# A blocking variable's rate below this share of the fastest may be the tableau's rounding.
cdef double TINY_PIVOT = 1e-6


cdef enum Move:
    STILL  # no step was taken
    ARRIVED  # at the minimum along the direction
    BLOCKED  # by a bound
    ENDLESS  # the direction is a ray


cdef struct Descent:
    Basis basis
    ReducedHessian hessian
    # For each of the n + m variables:
    double* gradient
    double* noise  # the rounding in the gradient when it was computed
    double* direction
    double* rounding  # of the direction, once refined
    double* far_bound  # the other bound, while a violated one is reversed
    signed char* violated  # +1 above the upper bound and -1 below the lower one, in phase 1
    double* reduced  # the slope along each edge
    double drift  # the rounding that moves have added to the gradient, over a variable's norm
    double condition  # an estimate from below of the condition number of R'R
    bint bounded_below  # so that a ray can only be rounding
    Py_ssize_t violations, moves
    Py_ssize_t pivots, max_pivots
    Py_ssize_t idle  # the pivots since the last real move
    double max_work


cdef Halt descend(Descent* d) noexcept nogil:
    """Minimise from a point within the bounds; in phase 1, only until none is violated."""
    cdef ReducedHessian* h = &d.hessian
    cdef Py_ssize_t column
    cdef bint seeks_feasibility = d.violations > 0
    cdef Move move = BLOCKED
    d.idle = 0
    while True:
        while move == BLOCKED and h.size and not d.basis.effort.interrupted:
            move = _settle(d)
        if move == ENDLESS:
            return RAY
        # The rounding of a long step would hide the tiny slopes that a root can resolve.
        if move == ARRIVED and h.rooted and h.size and _newton(d) == BLOCKED:
            move = BLOCKED
            continue
        column = _steepest_edge(d)
        if column < 0 or (seeks_feasibility and not d.violations):
            return MINIMUM
        if d.pivots >= d.max_pivots or d.basis.work > d.max_work or h.size == h.capacity:
            return LIMIT
        if d.basis.effort.interrupted:
            return LIMIT
        if d.basis.exchanges > 200 + 4 * min(d.basis.m, d.basis.n) + h.size:
            return STALE
        release(h, &d.basis, column)
        move = _follow_last(d, True)
        d.pivots += move != STILL


cdef Py_ssize_t _steepest_edge(const Descent* d) noexcept nogil:
    cdef const Basis* b = &d.basis
    cdef Py_ssize_t j, k, best = -1
    cdef double slope, square, steepest = 0
    cdef unsigned int draw = d.pivots
    cdef bint cycling = d.idle > 40 + b.m
    for k in range(b.n):
        j, slope = b.nonbasic[k], d.reduced[k]
        square = slope * (slope / b.lengths[k])
        if cycling:
            # Random weights end a cycle among the bases of one degenerate point.
            draw = draw * 1664525u + 1013904223u
            square *= ((draw >> 16) + 1.0) ** 4
        if square > steepest and b.role[j] == HELD and fabs(slope) > d.noise[j]:
            if (slope < 0 and b.x[j] < b.upper[j]) or (slope > 0 and b.x[j] > b.lower[j]):
                # Rounding must not decide a tie, or equal problems end at different vertices.
                best, steepest = k, square * (1 + 1e-9)
    return best


cdef Move _settle(Descent* d) noexcept nogil:
    """Step towards the free variables' minimum. Only the last one's pivot can be zero."""
    cdef Py_ssize_t last = d.hessian.size - 1
    if factor_row(&d.hessian, last)[last] ** 2 > _aim_along_last(d):
        return _newton(d)
    return ENDLESS if _follow_last(d, False) == ENDLESS else BLOCKED


cdef Move _newton(Descent* d) noexcept nogil:
    cdef ReducedHessian* h = &d.hessian
    cdef Py_ssize_t k
    # The first step is always taken: a gradient from a design is better than its noise says.
    cdef bint is_stationary = d.moves > 0
    for k in range(h.size):
        h.column[k] = -d.reduced[h.order[k]]
        is_stationary &= fabs(h.column[k]) <= d.noise[d.basis.nonbasic[h.order[k]]]
    if is_stationary or not dot(h.column, h.column, h.size):
        return STILL
    solve_transposed(leading(h, h.size), h.column)
    solve_upper(leading(h, h.size), h.column)
    if not isfinite(dot(h.column, h.column, h.size)):
        d.condition = INFINITY
        return STILL
    _set_direction(d)
    return _advance(d, 1, True)


cdef double _aim_along_last(Descent* d) noexcept nogil:
    """Raise the last free variable, the others at their minimum; return the curvature's noise."""
    cdef ReducedHessian* h = &d.hessian
    cdef Py_ssize_t k, last = h.size - 1
    cdef double length = 0
    for k in range(last):
        h.column[k] = -factor_row(h, k)[last]
    solve_upper(leading(h, last), h.column)
    h.column[last] = 1
    _set_direction(d)
    if not h.depth:
        return 0
    for k in range(d.basis.n):
        length += (d.direction[k] * h.norms[k]) ** 2
    return length * (1024 * DBL_EPSILON * DBL_EPSILON if h.rooted else 16 * DBL_EPSILON)


cdef void _set_direction(Descent* d) noexcept nogil:
    """Spread the free variables' rates, which are in the Hessian's `column`, to all variables."""
    cdef Basis* b = &d.basis
    cdef const ReducedHessian* h = &d.hessian
    cdef Py_ssize_t i, k
    cdef double rate, terms, term
    cdef const double* entries
    memset(d.direction, 0, (b.n + b.m) * sizeof(double))
    for k in range(h.size):
        d.direction[b.nonbasic[h.order[k]]] = h.column[k]
    for i in range(b.m):
        rate, terms, entries = 0, 0, tableau_row(b, i)
        for k in range(h.size):
            term = entries[h.order[k]] * h.column[k]
            rate += term
            terms += fabs(term)
        d.direction[b.basic[i]] = rate if fabs(rate) > 4 * DBL_EPSILON * terms else 0
    spend(b, h.size * (h.size + 4.0 * b.m) + 30 * (b.n + b.m))


cdef double _slope_noise(const Descent* d) noexcept nogil:
    """Return the rounding in the slope along the direction, with that of the tableau."""
    cdef const Basis* b = &d.basis
    cdef Py_ssize_t j
    cdef double rate, noise = 0, fastest = 0, steepest = 0
    for j in range(b.n + b.m):
        rate = fabs(d.direction[j])
        if rate:
            noise += rate * (d.noise[j] + 4 * DBL_EPSILON * fabs(d.gradient[j]))
            if j < b.n:
                noise += rate * d.drift * d.hessian.norms[j]
            fastest = max(fastest, rate * b.scale[j])
            if b.role[j] == BASIC:
                steepest = max(steepest, fabs(d.gradient[j]) / b.scale[j])
    return noise + 1e-12 * fastest * steepest


cdef Move _follow_last(Descent* d, bint entering) noexcept nogil:
    """Move downhill along the last free variable's direction, or else hold that variable."""
    cdef ReducedHessian* h = &d.hessian
    cdef Py_ssize_t k, last = h.size - 1, column = h.order[last]
    cdef double least = _aim_along_last(d), curvature = factor_row(h, last)[last] ** 2, slope = 0
    cdef bint curved = curvature > least
    cdef Move move = STILL
    for k in range(h.size):
        slope += h.column[k] * d.reduced[h.order[k]]
    # Without curvature the move may be very long, and its slope must be beyond doubt.
    cdef bint is_clear = fabs(slope) > _slope_noise(d) * (1 if curved or h.rooted else 32)
    # A variable that has just been freed must move the way for which it was chosen.
    if is_clear and (not entering or (slope > 0) == (d.reduced[column] > 0)):
        if slope > 0:
            for k in range(d.basis.n + d.basis.m):
                d.direction[k] = -d.direction[k]
        move = _advance(d, fabs(slope) / max(curvature, least), curved)
        if move == STILL:
            d.condition = INFINITY
        elif move == ARRIVED and not h.rooted:
            d.condition = max(d.condition, least / (16 * DBL_EPSILON * curvature))
    if move == STILL:
        hold(h, &d.basis, last)
        d.reduced[column] = 0
    return move


cdef inline double _room(const Descent* d, Py_ssize_t j) noexcept nogil:
    cdef const Basis* b = &d.basis
    return b.upper[j] - b.x[j] if d.direction[j] > 0 else b.x[j] - b.lower[j]


cdef Py_ssize_t _first_bound(const Descent* d, double* step, double* share) noexcept nogil:
    """Shorten `step` to the first bound, by Harris's two passes; return that variable, or -1.

    `share` gets its rate over the fastest one, both scaled.
    """
    cdef const Basis* b = &d.basis
    cdef Py_ssize_t j, blocking = -1
    cdef double rate, fastest = 0, chosen = 0, limit = step[0]
    for j in range(b.n + b.m):
        rate = fabs(d.direction[j])
        if rate:
            fastest = max(fastest, rate * b.scale[j])
            limit = min(limit, (_room(d, j) + b.tolerance[j]) / rate)
    if limit < step[0]:
        for j in range(b.n + b.m):
            rate = fabs(d.direction[j])
            if rate * b.scale[j] > chosen and _room(d, j) / rate <= limit:
                blocking, chosen = j, rate * b.scale[j]
    if blocking >= 0:
        step[0] = _room(d, blocking) / fabs(d.direction[blocking])
    share[0] = chosen / fastest
    return blocking


cdef Move _advance(Descent* d, double longest, bint has_minimum) noexcept nogil:
    """Go `longest` along the direction, or to a bound; without a minimum, only to a bound."""
    cdef Basis* b = &d.basis
    cdef double share, step = longest if has_minimum else INFINITY
    cdef Py_ssize_t blocking = _first_bound(d, &step, &share)
    if blocking >= 0 and d.violated[blocking] and mend_on_the_way(d):
        step = INFINITY
        blocking = _first_bound(d, &step, &share)
    cdef bint is_ray = blocking < 0 and not has_minimum
    if share < TINY_PIVOT and (is_ray or (blocking >= 0 and b.role[blocking] == BASIC)):
        # A tiny pivot, or a ray, is believed only if the rows themselves confirm it.
        refine_direction(b, d.direction, d.rounding)
        step = longest if has_minimum else INFINITY
        blocking = _first_bound(d, &step, &share)
    # The rounding of a ray meets some bound too, very far out. The check can tell the two apart.
    if not has_minimum and (blocking < 0 or (step > longest and share < TINY_PIVOT)):
        return STILL if d.bounded_below or d.violations else ENDLESS
    if step > longest:
        # A curvature that is lost in rounding would turn the slope around before that bound.
        return STILL
    d.idle = 0 if blocking < 0 or _room(d, blocking) > b.tolerance[blocking] else d.idle + 1
    d.moves += 1
    _move(d, step)
    if blocking >= 0:
        b.x[blocking] = b.upper[blocking] if d.direction[blocking] > 0 else b.lower[blocking]
        _bind(d, blocking)
        if share < TINY_PIVOT:
            b.exchanges += 50
    price(b, d.gradient, d.reduced)
    return ARRIVED if blocking < 0 else BLOCKED


cdef void _move(Descent* d, double step) noexcept nogil:
    cdef Basis* b = &d.basis
    cdef ReducedHessian* h = &d.hessian
    cdef Py_ssize_t j
    cdef double change
    cdef double* image = h.image if h.rooted else d.gradient
    if step == 0:
        return
    memset(h.image, 0, h.depth * sizeof(double))
    for j in range(b.n + b.m):
        change = step * d.direction[j]
        if change:
            b.x[j] = min(max(b.x[j] + change, b.lower[j]), b.upper[j])
            b.tolerance[j] = max(b.tolerance[j], 8 * DBL_EPSILON * fabs(change))
            if j < b.n and h.depth and h.norms[j]:
                axpy(change, h.matrix + j * h.depth, image, h.depth)
                if not h.rooted:
                    d.drift += DBL_EPSILON * fabs(change) * h.norms[j] / 4
                spend(b, h.depth)
    if h.rooted and h.depth:
        for j in range(b.n):
            d.gradient[j] += dot(h.matrix + j * h.depth, image, h.depth)
            spend(b, h.depth)


cdef void _count_as_mended(Descent* d, Py_ssize_t variable) noexcept nogil:
    """Take a violation out of the objective of phase 1."""
    d.gradient[variable] -= d.violated[variable] * d.basis.scale[variable]
    restore_bounds(d, variable)


cdef void _bind(Descent* d, Py_ssize_t variable) noexcept nogil:
    """Hold a variable that has met its bound."""
    cdef Basis* b = &d.basis
    cdef ReducedHessian* h = &d.hessian
    cdef Py_ssize_t k
    if d.violated[variable]:
        _count_as_mended(d, variable)
    for k in range(h.size):
        if b.nonbasic[h.order[k]] == variable:
            hold(h, b, k)
            return
    for k in range(b.m):
        if b.basic[k] == variable:
            if not exchange(h, b, k):
                # The tableau has lost an entry that the rows have, so it counts as stale.
                hold(h, b, h.size - 1)
                b.exchanges += 1000 + 5 * b.n
            return
