# The two phases of the reduced-gradient method, each repeated until refinement changes nothing.

cdef enum:
    MOST_PASSES = 8


cdef Halt run_phases(Descent* d, Attempt* attempt) noexcept nogil:
    cdef Basis* b = &d.basis
    cdef Py_ssize_t moves, pivots, passes = 0
    cdef Halt halt, last = MINIMUM
    choose_basis(b)
    while True:
        halt = _seek_feasibility(d, attempt.multipliers)
        if halt == MINIMUM:
            _snap_and_correct(b)
            _refresh_gradient(d, attempt)
            _write_multipliers(d, attempt.multipliers)
            if last == LIMIT:
                return LIMIT
            if passes >= MOST_PASSES:
                return MINIMUM
            if not d.hessian.size:
                _release_interior(d)
            moves, pivots = d.moves, d.pivots
            halt = last = descend(d)
            if d.moves == moves and halt != STALE:
                return halt
            snap(b)
            if halt != STALE:
                # A pass without a pivot only refines, and three of those are enough.
                passes += 1 if d.pivots > pivots else 3
        elif halt != STALE:
            return halt
        if halt == STALE:
            d.hessian.size = 0
            d.pivots += 1
            choose_basis(b)


cdef void _snap_and_correct(Basis* b) noexcept nogil:
    """Make the zeros and the bounds exact, where that leaves the rows satisfied."""
    cdef Py_ssize_t j
    snap(b)
    _correct(b, b.x, b.tolerance, b.row_terms, 256 * DBL_EPSILON)
    for j in range(b.n + b.m):
        b.x[j] = min(max(b.x[j], b.lower[j]), b.upper[j])
        if b.role[j] != BASIC:
            b.tolerance[j] = 0


cdef void _refresh_gradient(Descent* d, const Attempt* attempt) noexcept nogil:
    """Compute the Lagrangian's gradient and its rounding from the move since the start."""
    cdef Basis* b = &d.basis
    cdef ReducedHessian* h = &d.hessian
    cdef Py_ssize_t j, n = b.n
    cdef double* move = b.spare
    cdef RowMatrix matrix = RowMatrix(n, h.depth, True, NULL, NULL, h.matrix)
    memcpy(d.gradient, attempt.gradient, n * sizeof(double))
    memset(d.noise, 0, n * sizeof(double))
    for j in range(n):
        move[j] = b.x[j] - attempt.x[j] if h.norms[j] else 0
    if h.rooted:
        memset(h.image, 0, h.depth * sizeof(double))
        for j in range(n):
            axpy(move[j], h.matrix + j * h.depth, h.image, h.depth)
        for j in range(n):
            d.gradient[j] += dot_and_terms(h.matrix + j * h.depth, h.image, h.depth, d.noise + j)
    else:
        add_rows(&matrix, move, d.gradient, d.noise)
    for j in range(n):
        d.noise[j] = attempt.noise[j] + 4 * DBL_EPSILON * d.noise[j]
    d.drift = 0
    absorb_multipliers(b, d.gradient, d.noise, d.reduced)


cdef void _write_multipliers(const Descent* d, double* multipliers) noexcept nogil:
    cdef const Basis* b = &d.basis
    cdef Py_ssize_t i, j
    for i in range(b.m):
        j = b.n + i
        multipliers[i] = 0 - d.gradient[j]  # never a negative zero
        if b.lower[j] < b.upper[j] and (b.x[j] < b.upper[j] or multipliers[i] < 0):
            multipliers[i] = 0


cdef void _release_interior(Descent* d) noexcept nogil:
    """Free the variables that are off their bounds, those with the larger pivots first."""
    cdef Basis* b = &d.basis
    cdef ReducedHessian* h = &d.hessian
    cdef Py_ssize_t j, k, _
    cdef double share, least = 1e-2
    cdef double* shares = b.spare  # a variable's pivot only falls as others are freed
    for k in range(b.n):
        j = b.nonbasic[k]
        shares[k] = h.depth and b.role[j] == HELD and b.lower[j] < b.x[j] < b.upper[j]
    for _ in range(5 if h.rooted else 3):
        for k in range(b.n):
            if shares[k] >= least and h.size < h.capacity - 1 and not b.effort.interrupted:
                shares[k] = share = release(h, b, k)
                if share < least:
                    hold(h, b, h.size - 1)
                else:
                    shares[k], d.condition = 0, max(d.condition, 1 / share)
        least *= 1e-3


cdef Halt _seek_feasibility(Descent* d, double* farkas) noexcept nogil:
    """Bring the basic variables within their bounds; return MINIMUM if that was done."""
    cdef Basis* b = &d.basis
    cdef Py_ssize_t moves, _
    cdef Halt halt
    for _ in range(MOST_PASSES):
        refine_point(b)
        if _largest_violation(b) <= 1:
            return MINIMUM
        moves = d.moves
        halt = _reduce_violations(d, farkas)
        if halt != MINIMUM:
            return UNFINISHED if halt == LIMIT else halt
        if d.moves == moves:
            break
    # Rows that were rounded apart by far less than the check allows are not inconsistent.
    refine_point(b)
    return MINIMUM if _largest_violation(b) <= 1e6 else INCONSISTENT


cdef double _largest_violation(const Basis* b) noexcept nogil:
    """Return how far a basic variable is outside its bounds, over its tolerance."""
    cdef Py_ssize_t i, j
    cdef double distance, largest = 0
    for i in range(b.m):
        j = b.basic[i]
        distance = max(b.lower[j] - b.x[j], b.x[j] - b.upper[j])
        if distance > largest * b.tolerance[j]:
            largest = distance / b.tolerance[j]
    return largest


cdef Halt _reduce_violations(Descent* d, double* farkas) noexcept nogil:
    """Minimise the sum of the scaled violations, and write the multipliers at the start."""
    cdef Basis* b = &d.basis
    cdef ReducedHessian* h = &d.hessian
    cdef RowMatrix rows = RowMatrix(b.m, b.n, True, NULL, NULL, b.rows)
    cdef Py_ssize_t i, j, depth = h.depth
    cdef bint rooted = h.rooted
    cdef double condition = d.condition
    while h.size:
        hold(h, b, h.size - 1)
    for i in range(b.m):
        j = b.basic[i]
        if max(b.lower[j] - b.x[j], b.x[j] - b.upper[j]) > b.tolerance[j]:
            _reverse_bound(d, j)
        b.x[j] = min(max(b.x[j], b.lower[j]), b.upper[j])
    for j in range(b.n):
        d.gradient[j] = d.violated[j] * b.scale[j]
        d.noise[j] = fabs(d.gradient[j])
    for i in range(b.m):
        farkas[i] = d.violated[b.n + i] * b.scale[b.n + i]
    add_rows(&rows, farkas, d.gradient, d.noise)
    for j in range(b.n):
        d.noise[j] *= 4 * DBL_EPSILON
    absorb_multipliers(b, d.gradient, d.noise, d.reduced)
    for i in range(b.m):
        farkas[i] -= d.gradient[b.n + i]

    h.depth, h.rooted, d.drift = 0, False, 0
    cdef Halt halt = descend(d)
    h.depth, h.rooted, d.condition = depth, rooted, condition
    for j in range(b.n + b.m):
        if d.violated[j]:
            restore_bounds(d, j)
    return halt


cdef void _reverse_bound(Descent* d, Py_ssize_t j) noexcept nogil:
    """For phase 1, let a variable outside its bounds move only up to the one that it violates."""
    cdef Basis* b = &d.basis
    d.violations += 1
    if b.x[j] > b.upper[j]:
        d.violated[j], d.far_bound[j] = 1, b.lower[j]
        b.lower[j], b.upper[j] = b.upper[j], INFINITY
    else:
        d.violated[j], d.far_bound[j] = -1, b.upper[j]
        b.lower[j], b.upper[j] = -INFINITY, b.lower[j]


cdef void restore_bounds(Descent* d, Py_ssize_t j) noexcept nogil:
    cdef Basis* b = &d.basis
    if d.violated[j] > 0:
        b.lower[j], b.upper[j] = d.far_bound[j], b.lower[j]
    else:
        b.lower[j], b.upper[j] = b.upper[j], d.far_bound[j]
    d.violated[j] = 0
    d.violations -= 1
