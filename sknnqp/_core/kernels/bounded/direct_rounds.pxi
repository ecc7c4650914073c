# The rounds of the method. Each minimises over the working set, from the gradient that the check
# has computed from the data. So a round on an unchanged set is a step of iterative refinement.


cdef bint _survey(Solve* v, WorkingSet* w, double* norms, bint with_gram) noexcept nogil:
    """Find the norms and A'b, and perhaps A'A, in one pass; False if a size is out of range."""
    cdef const LeastSquares* p = v.problem
    cdef Py_ssize_t j, n = p.design.n
    cdef Sweep job
    cdef double least
    job.jobs, job.columns = GRAM if with_gram else SQUARE, leading(n)
    if p.target_norm > 0:
        job.jobs |= CORRELATE
    job.image, job.products, job.squares = <double*>p.target, v.next, norms
    memset(v.next, 0, n * sizeof(double))
    memset(norms, 0, n * sizeof(double))
    if with_gram:
        if not _new_gram(w, n, v.effort):
            return False
        job.gram, job.gram_stride, job.known = w.gram, padded(n), 0
    sweep(&p.design, job, v.effort)
    for j in range(n):
        if with_gram:
            norms[j] = w.gram[j * (job.gram_stride + 1)]
        least = SHORTEST_COLUMN * SHORTEST_COLUMN
        if v.original.view.centre != NULL:
            # Centring leaves only rounding of a column that is all but constant.
            least = max(least, p.design.m * (4 * DBL_EPSILON * v.original.view.centre[j]) ** 2)
        if not norms[j] + p.ridge[j] < LARGEST * LARGEST or 0 < p.ridge[j] < SMALLEST * SMALLEST:
            return False
        if norms[j] <= least and not is_zero_column(&v.original, j):
            return False
        v.ridge[j] += v.damping * v.damping * norms[j]
        norms[j] = sqrt(norms[j] + p.ridge[j])
        v.inverse_norms[j] = 1 / norms[j] if norms[j] else 0
    if with_gram:
        for j in range(n):
            w.index[j] = j
        w.size, w.is_whole, w.has_gram = n, True, True
        _scale_gram(v, w, 0)
    return True


cdef bint _begin(Solve* v, const double* start) noexcept nogil:
    """Examine the feasible point nearest to `start`; False if its size is out of range."""
    cdef const LeastSquares* p = v.problem
    cdef Py_ssize_t j
    cdef double nearest, mass = 0, forced = 0
    examine_origin(p, v.evidence, v.next)
    for j in range(p.design.n):
        nearest = min(max(0.0, p.lower[j]), p.upper[j])
        v.next[j] = min(max(start[j], p.lower[j]), p.upper[j]) if p.norms[j] else nearest
        forced += fabs(nearest) * p.norms[j]
        mass += fabs(v.next[j]) * p.norms[j]
    # From far away, rounding costs more digits than a start can save.
    if not mass <= 1e6 * (p.target_norm + forced):
        for j in range(p.design.n):
            v.next[j] = min(max(0.0, p.lower[j]), p.upper[j])
    if not (forced + p.target_norm < LARGEST and not 0 < forced + p.target_norm < SMALLEST):
        return False
    for j in range(p.design.n):
        if v.next[j] != 0:
            examine(p, v.evidence, v.next, False, v.effort)
            break
    _measure_room(v)
    return True


cdef void _measure_room(Solve* v) noexcept nogil:
    cdef const LeastSquares* p = v.problem
    cdef Py_ssize_t j
    for j in range(p.design.n):
        # A column of zeros stays where it is.
        v.below[j] = (p.lower[j] - v.evidence.x[j]) * p.norms[j] if p.norms[j] else 0
        v.above[j] = (p.upper[j] - v.evidence.x[j]) * p.norms[j] if p.norms[j] else 0


cdef void _prepare_round(Solve* v, WorkingSet* w, double noise) noexcept nogil:
    """Choose the working set, unless the present one will do, and give the method its matrix."""
    cdef Py_ssize_t size, n = v.problem.design.n
    cdef bint is_usable = w.has_factor or (w.has_gram and not w.orthogonal)
    if not (is_usable and _covers_violators(v, w, noise)):
        size = n if v.is_classic else _choose(v, w, noise)
        # Where nearly all variables are wanted, or all are cheap, choosing saves nothing.
        if 3 * size > 2 * n or (n <= 48 and v.problem.design.m < 10 * n):
            size = n
            memset(w.marks, True, n)
        if size > v.largest:
            v.outgrown = True
            return
        _move_to_marked(v, w, size)
    if not w.has_factor and not v.effort.interrupted:
        if w.orthogonal:
            _pose_by_qr(v, w)
        else:
            _pose_by_gram(v, w)


cdef double _take_round(Solve* v, WorkingSet* w, double goal) noexcept nogil:
    """Find the step, and return by about how much it lowers the objective."""
    cdef const LeastSquares* p = v.problem
    cdef const double* gradient = corrected_gradient(v.evidence)
    cdef ActiveSet* s = &w.method
    cdef bint has_residual = w.orthogonal and not w.has_factor
    cdef Py_ssize_t j, k
    cdef double gain = 0
    for k in range(w.size):
        j = w.index[k]
        s.linear[k] = (p.linear[j] if has_residual else gradient[j]) * v.inverse_norms[j]
        s.lower[k], s.upper[k] = v.below[j], v.above[j]
        s.priority[k] = p.norms[j] if v.like_scipy and p.norms[j] else 1
    s.goal, s.exact_fit = goal, DBL_EPSILON * p.target_norm if v.n_iter == 0 else 0
    s.max_pivots = min(v.max_iter - v.n_iter, 100 + 30 * w.size)
    if w.size <= 2 * p.design.m or v.has_ridge:
        s.max_dependent = <Py_ssize_t>(v.max_dependent * w.size)
    if w.has_factor:
        minimize_again(s)
    else:
        minimize(s)
    w.has_factor = True
    v.n_iter += max(1, s.pivots)
    memset(v.step, 0, p.design.n * sizeof(double))
    for k in range(w.size):
        j = w.index[k]
        v.step[j] = s.x[k] * v.inverse_norms[j]
        v.below[j] -= s.x[k]
        v.above[j] -= s.x[k]
        gain -= gradient[j] * v.step[j]
    return gain


cdef void _commit(Solve* v, bint keep_dual) noexcept nogil:
    """Round x plus the correction and the step to a new x, with exact bounds."""
    cdef const LeastSquares* p = v.problem
    cdef Py_ssize_t j
    cdef double moved
    for j in range(p.design.n):
        moved = v.evidence.x[j] + (v.evidence.correction[j] + v.step[j])
        if p.norms[j] and v.below[j] == 0:
            moved = p.lower[j]
        elif p.norms[j] and v.above[j] == 0:
            moved = p.upper[j]
        v.next[j] = min(max(moved, p.lower[j]), p.upper[j])
    examine(p, v.evidence, v.next, keep_dual, v.effort)
    _measure_room(v)


cdef double _steepest_slope(Solve* v) noexcept nogil:
    cdef const double* gradient = corrected_gradient(v.evidence)
    cdef double steepest = 0
    cdef Py_ssize_t j
    for j in range(v.problem.design.n):
        if (v.below[j] if gradient[j] > 0 else v.above[j]) != 0:
            steepest = max(steepest, fabs(gradient[j]) * v.inverse_norms[j])
    return steepest


cdef bint _correction_matters(Solve* v) noexcept nogil:
    """Tell whether it changes more than x's last digits, or takes a variable to a bound."""
    cdef const LeastSquares* p = v.problem
    cdef const Evidence* e = v.evidence
    cdef double size = 0, change = 0
    cdef Py_ssize_t j
    for j in range(p.design.n):
        if e.correction[j] != 0 and (v.below[j] == 0 or v.above[j] == 0):
            return True
        size = max(size, fabs(e.x[j]) * p.norms[j])
        change = max(change, fabs(e.correction[j]) * p.norms[j])
    return change > 1e-13 * size


cdef double _conclude(Solve* v) noexcept nogil:
    """Return the check's residual for the best x at hand."""
    cdef double residual = INFINITY
    if not _correction_matters(v):
        residual = kkt_residual(v.problem, v.evidence, v.tol, v.effort)
    if residual > v.tol and v.evidence.is_corrected:
        memset(v.step, 0, v.problem.design.n * sizeof(double))
        _commit(v, True)
        residual = kkt_residual(v.problem, v.evidence, v.tol, v.effort)
    return residual


cdef bint _gram_has_failed(const WorkingSet* w, double slope_before) noexcept nogil:
    # A round cannot take the slopes below the rounding of its step, so then the rounds would creep.
    cdef bint creeps = w.method.rounding > slope_before / 32
    return creeps or w.method.flags & FLAT or w.method.condition > 1e14


cdef bint _needs_no_correction(Solve* v, const WorkingSet* w, double noise) noexcept nogil:
    """Tell whether x itself, for all its rounding, can take the slopes down to the noise."""
    return not w.orthogonal and w.method.condition < 1e8 and v.evidence.reading.noise < 16 * noise


cdef double _take_rounds(Solve* v, WorkingSet* w) noexcept nogil:
    """Go on until the slopes are rounding or nothing more is gained; return the KKT residual."""
    cdef const LeastSquares* p = v.problem
    cdef Evidence* e = v.evidence
    cdef double noise, steepest, goal, gain, lowest = INFINITY, flattest = INFINITY
    cdef double slope_before = INFINITY
    cdef bint has_progressed, polished = False
    cdef int idle = 0
    while v.n_iter < v.max_iter and not v.effort.interrupted:
        noise, steepest = dual_noise(p, e), _steepest_slope(v)
        if steepest <= noise or is_fitted(p, e, v.effort):
            break
        has_progressed = e.dual_value < lowest * (1 - 1e-13) or steepest < flattest / 4
        lowest, flattest = min(lowest, e.dual_value), min(flattest, steepest)
        idle = 0 if has_progressed else idle + 1
        if w.has_factor and not w.orthogonal and (idle > 1 or _gram_has_failed(w, slope_before)):
            w.orthogonal, w.has_factor, idle, flattest = True, False, 0, INFINITY
        elif idle > 4:
            break

        slope_before, goal = steepest, noise / 4
        if not polished and sqrt(2 * e.value) < 1e4 * e.reading.noise:
            # An exact fit most likely needs no pivots to become one to the last digit.
            goal, polished = e.reading.noise, True
        _prepare_round(v, w, noise / 4)
        if v.outgrown or v.effort.interrupted:
            break
        gain = _take_round(v, w, goal) + e.distance
        if idle < 2 and (
            _needs_no_correction(v, w, noise)
            or rounding_gap(p, e, fabs(gain) / 2, v.effort) > GAIN_TO_COMMIT * e.value
        ):
            _commit(v, False)
        else:
            correct(p, e, v.step, v.effort)
    return _conclude(v)
