# Block principal pivoting on x'Gx/2 + linear'x within bounds, perhaps with
# sum(x) = total. A round minimises over the free variables, and then exchanges those that are on
# the wrong side. Unless there are few variables, each lane moves its free ones to the front, so
# the Cholesky factor is only as large as the largest free set.
# No lane's arithmetic depends on its neighbours.

cdef enum:
    # Exchanging everything can cycle. After so many rounds a step ends at the first bound that it
    # meets, and nothing enters until a whole step fits, so that the objective can only fall.
    BLOCK_ROUNDS = 7
    # Up to this many variables, masking the held ones is cheaper than leaving them out.
    WIDEST_MASKED = 24


cdef void _begin(const Family* family, Tile* t, bint warm) noexcept nogil:
    """Free the variables that a warm start has between their bounds, or else all that can move."""
    cdef Py_ssize_t j
    cdef pack low, high
    for j in range(family.n):
        low, high = splat(family.lower[j]), splat(family.upper[j])
        t.free[j] = keep(less(splat(0), t.norms[j]), less(low, high))
        if warm:
            t.free[j] = keep(t.free[j], keep(less(low, t.x[j]), less(t.x[j], high)))
        else:
            t.x[j] = splat(0)
        t.x[j] = smaller(larger(low, t.x[j]), high)


cdef pack _share_that_fits(const Family* family, const Tile* t) noexcept nogil:
    """Return how much of the move from the last x to the new one stays within the bounds."""
    cdef Py_ssize_t j
    cdef pack share = splat(1), reached
    for j in range(family.n):
        reached = smaller(larger(t.x[j], splat(family.lower[j])), splat(family.upper[j]))
        share = where(
            equal(reached, t.x[j]),
            share,
            smaller(share, (reached - t.last[j]) / (t.x[j] - t.last[j])),
        )
    return share


cdef pack _hold(
    const Family* family, Tile* t, pack pending, pack share, pack noise, pack tolerance
) noexcept nogil:
    """Take that share of the move, and put the variables that it takes outside on their bounds.

    Those within rounding of a bound go too, so that zeros are exact. Return the lanes that had any.
    """
    cdef Py_ssize_t j
    cdef pack shortened = less(share, splat(1)), changed = shortened
    cdef pack x, low, high, margin, below, above
    for j in range(family.n):
        low, high = splat(family.lower[j]), splat(family.upper[j])
        margin = noise
        if family.has_sum:
            margin = smaller(noise, tolerance * t.norms[j])
        x = where(shortened, t.last[j] + share * (t.x[j] - t.last[j]), t.x[j])
        # Both the whole move and the part that is taken must reach the same bound.
        below = less((larger(x, t.x[j]) - low) * t.norms[j], margin)
        above = less((high - smaller(x, t.x[j])) * t.norms[j], margin)
        t.leaving[j] = keep(keep(pending, t.free[j]), either(below, above))
        x = where(t.leaving[j], where(less(x - low, high - x), low, high), x)
        t.x[j] = smaller(larger(x, low), high)
        changed = either(changed, t.leaving[j])
    return changed


cdef void _settle_vertices(const Family* family, Tile* t) noexcept nogil:
    """Where no free variable is left to set the multiplier, put it midway between its limits."""
    cdef Py_ssize_t j
    cdef pack anchored = splat(0), rising = splat(INFINITY), falling = splat(-INFINITY)
    for j in range(family.n):
        anchored = either(anchored, drop(t.leaving[j], t.free[j]))
    if not any_lane(drop(anchored, equal(splat(0), splat(0)))):
        return
    for j in range(family.n):
        rising = where(less(t.x[j], splat(family.upper[j])), smaller(rising, t.gradient[j]), rising)
        falling = where(
            less(splat(family.lower[j]), t.x[j]), larger(falling, t.gradient[j]), falling
        )
    rising = where(less(rising, splat(INFINITY)), rising, larger(falling, splat(0)))
    falling = where(less(splat(-INFINITY), falling), falling, rising)
    t.multiplier = where(anchored, t.multiplier, splat(-0.5) * (rising + falling))


cdef pack _release(
    const Family* family, Tile* t, pack lanes, pack noise, pack lacks, pack exceeds
) noexcept nogil:
    """In these lanes, free the held variables that the slope or the sum draws off their bounds.

    Return the lanes that had any.
    """
    cdef Py_ssize_t j
    cdef pack changed = splat(0), slope, margin, rises, falls, enters
    for j in range(family.n):
        slope = t.gradient[j] + t.multiplier
        margin = splat(2) * noise * t.norms[j] + splat(8 * EPSILON) * magnitude(t.multiplier)
        rises = either(lacks, drop(exceeds, less(margin, -slope)))
        falls = either(exceeds, drop(lacks, less(margin, slope)))
        enters = either(
            keep(rises, less(t.x[j], splat(family.upper[j]))),
            keep(falls, less(splat(family.lower[j]), t.x[j])),
        )
        enters = keep(keep(lanes, less(splat(0), t.norms[j])), drop(t.free[j], enters))
        t.free[j] = either(drop(t.leaving[j], t.free[j]), enters)
        changed = either(changed, enters)
    return changed


cdef pack _exchange(
    const Family* family, Tile* t, pack pending, pack unmet, bint careful
) noexcept nogil:
    """Exchange the variables on the wrong side, and return the mask of the lanes that had any."""
    cdef Py_ssize_t j
    cdef pack share = splat(1), noise = splat(0), tolerance = splat(fabs(family.total))
    # The rounding in a scaled slope, and in the sum.
    for j in range(family.n):
        noise += t.norms[j] * magnitude(t.x[j])
        tolerance += magnitude(t.x[j])
    noise, tolerance = splat(4 * EPSILON) * noise, splat(4 * EPSILON) * tolerance
    if careful:
        share = _share_that_fits(family, t)
    cdef pack held = _hold(family, t, pending, share, noise, tolerance)
    if family.has_sum:
        _settle_vertices(family, t)
    cdef pack whole_step = drop(less(share, splat(1)), pending)
    cdef pack lacks = less(tolerance, unmet), exceeds = less(tolerance, -unmet)
    return either(held, _release(family, t, whole_step, noise, lacks, exceeds))


cdef void pivot(const Family* family, Tile* t, Py_ssize_t count, bint warm) noexcept nogil:
    """Leave an x within the bounds in `count` lanes, starting from the tile's x if `warm`."""
    cdef pack pending = splat(1), singular, unmet
    cdef Py_ssize_t turn
    cdef bint compressed
    pending = less(splat(0), load_first(<double*>&pending, count))
    _begin(family, t, warm)
    t.multiplier, t.rounds, t.solved = splat(0), splat(0), pending
    for turn in range(family.max_rounds):
        t.rounds += keep(pending, splat(1))
        compressed = family.n > WIDEST_MASKED and (warm or turn > 0)
        singular = _minimize_free(family, t, pending, compressed, &unmet)
        pending = drop(singular, _exchange(family, t, pending, unmet, turn >= BLOCK_ROUNDS))
        t.solved = drop(singular, t.solved)
        if not any_lane(pending):
            break
    t.solved = drop(pending, t.solved)
