# The variables that a round works on, and their Gram matrix or QR factorisation.

cdef enum:
    FEWEST_NEW = 32  # candidates that a round may add, at least


cdef struct WorkingSet:
    Py_ssize_t size
    Py_ssize_t* index
    Py_ssize_t* chosen  # the next round's
    unsigned char* marks  # by variable: whether it is among those
    bint is_whole  # whether it has every variable
    bint orthogonal  # whether the rounds go by QR
    bint has_gram  # whether `gram` holds the scaled Gram matrix of `index`
    bint has_factor  # whether `method` holds the last round's factor
    double* gram_memory
    double* gram
    double* method_memory
    ActiveSet method


cdef inline double _slope(Solve* v, Py_ssize_t j) noexcept nogil:
    """How steeply a variable is drawn off its bound: negative if it is held, infinite if free."""
    cdef double slope = corrected_gradient(v.evidence)[j] * v.inverse_norms[j]
    if v.inverse_norms[j] == 0 or v.below[j] == v.above[j]:
        return -INFINITY
    if v.below[j] == 0:
        return -slope
    return slope if v.above[j] == 0 else INFINITY


cdef Py_ssize_t _choose(Solve* v, WorkingSet* w, double noise) noexcept nogil:
    """Mark the free variables, and candidates among the bound ones; return how many are marked.

    Neighbouring columns tend to be alike, so the best of each stretch serve better than the best.
    """
    cdef Py_ssize_t n = v.problem.design.n, j, k, best, stretch
    cdef Py_ssize_t marked = 0, violators = 0, candidates = 0
    cdef double steepest = noise
    cdef double* slopes = v.step
    for j in range(n):
        slopes[j] = _slope(v, j)
        w.marks[j] = slopes[j] == INFINITY
        marked += w.marks[j]
        violators += noise < slopes[j] < INFINITY
        steepest = max(steepest, 0 if w.marks[j] else slopes[j])
    # The more columns a pass has to read, the more it pays to save a round by a larger set.
    cdef Py_ssize_t fewest = <Py_ssize_t>min(<double>v.problem.design.m, n / 8.0, sqrt(8.0 * n))
    cdef Py_ssize_t wanted = max(FEWEST_NEW, fewest, min(marked, 8 + 3 * violators))
    cdef double least = noise
    if violators < wanted:
        # All violators fit, and so do some of the variables that are about to join them.
        for j in range(n):
            w.marks[j] = slopes[j] > noise
        least, marked, wanted = -2 * steepest, marked + violators, wanted - violators
    for j in range(n):
        w.chosen[candidates] = j
        candidates += slopes[j] > least and not w.marks[j]
    wanted = min(wanted, candidates)
    for stretch in range(wanted):
        best = w.chosen[share(candidates, stretch, wanted)]
        for k in range(share(candidates, stretch, wanted), share(candidates, stretch + 1, wanted)):
            if slopes[w.chosen[k]] > slopes[best]:
                best = w.chosen[k]
        w.marks[best] = True
    return marked + wanted


cdef bint _covers_violators(Solve* v, WorkingSet* w, double noise) noexcept nogil:
    """Tell whether the present working set has every variable that wants to move."""
    cdef Py_ssize_t j, k, outside = 0
    if not w.is_whole:
        for j in range(v.problem.design.n):
            outside += _slope(v, j) > noise
        for k in range(w.size):
            outside -= _slope(v, w.index[k]) > noise
    return outside == 0


cdef void _scale_gram(Solve* v, WorkingSet* w, Py_ssize_t first_new) noexcept nogil:
    """Divide the upper half's new columns by the norms, which hold the ridge, and mirror it."""
    cdef Py_ssize_t i, j, stride = padded(w.size)
    cdef double* own
    cdef double* inverses = v.step
    for j in range(w.size):
        inverses[j] = v.inverse_norms[w.index[j]]
    for i in range(w.size):
        own = w.gram + i * stride
        for j in range(max(i, first_new), w.size):
            # A constant far below rounding keeps the factor's entries from turning subnormal.
            own[j] = own[j] * inverses[j] * inverses[i] + 1e-100
        own[i] = 1
    mirror(w.gram, w.size, stride)


cdef bint _new_gram(WorkingSet* w, Py_ssize_t size, Effort* effort) noexcept nogil:
    w.gram_memory = allocate(effort, size * padded(size) + 8)
    if w.gram_memory != NULL:
        w.gram = aligned(w.gram_memory)
        memset(w.gram, 0, size * padded(size) * sizeof(double))
    return w.gram_memory != NULL


cdef void _move_to_marked(Solve* v, WorkingSet* w, Py_ssize_t size) noexcept nogil:
    """Make the marked variables the working set, computing only the Gram entries that are new."""
    cdef Py_ssize_t i, j, kept = 0, stride = padded(size), old_stride = padded(w.size)
    cdef Py_ssize_t* places = w.chosen
    cdef const double* old = w.gram
    cdef double* old_memory = w.gram_memory
    cdef const Design* design = &v.problem.design
    cdef Columns columns
    if w.has_gram and not w.orthogonal:
        for i in range(w.size):
            if w.marks[w.index[i]]:
                w.marks[w.index[i]], w.index[kept], places[kept] = False, w.index[i], i
                kept += 1
    w.size = kept
    for j in range(design.n):
        if w.marks[j]:
            w.index[w.size] = j
            w.size += 1
    w.is_whole, w.has_factor, w.has_gram = size == design.n, False, not w.orthogonal
    if w.orthogonal:
        return
    if _new_gram(w, size, v.effort):
        for i in range(kept):
            for j in range(i, kept):
                w.gram[i * stride + j] = old[places[i] * old_stride + places[j]]
        columns = listed(w.index, size) if kept else _columns(w)
        add_gram(design, columns, kept, w.gram, stride, v.effort)
        _scale_gram(v, w, kept)
    free(old_memory)


cdef inline Columns _columns(const WorkingSet* w) noexcept nogil:
    """The columns of a working set that has kept none of the last one's, so that they rise."""
    return leading(w.size) if w.is_whole else listed(w.index, w.size)


cdef bint _lay_out_method(Solve* v, WorkingSet* w, Py_ssize_t rows) noexcept nogil:
    free(w.method_memory)
    w.method_memory = allocate(v.effort, workspace(w.size, rows))
    if w.method_memory != NULL:
        w.method = lay_out(w.method_memory, w.size, rows, v.effort)
    return w.method_memory != NULL


cdef void _pose_by_gram(Solve* v, WorkingSet* w) noexcept nogil:
    if _lay_out_method(v, w, w.size):
        w.method.from_gram, w.method.gram, w.method.gram_stride = True, w.gram, padded(w.size)


cdef void _pose_by_qr(Solve* v, WorkingSet* w) noexcept nogil:
    """Give the method the scaled columns and the residual, or the triangle that stands for them."""
    cdef const LeastSquares* p = v.problem
    cdef const double* residual = corrected_residual(v.evidence)
    cdef Py_ssize_t i, j, k, size = w.size
    cdef bint compresses = p.design.m > size or v.has_ridge
    cdef Py_ssize_t rows = size if compresses else p.design.m
    cdef double* own
    if not _lay_out_method(v, w, rows):
        return
    cdef Triangle r = Triangle(w.method.factor.data, w.method.factor.stride, size)
    if compresses:
        memset(r.data, 0, rows * r.stride * sizeof(double))
        for k in range(size):
            j = w.index[k]
            row(r, k)[k] = sqrt(p.ridge[j])
            row(r, k)[size] = row(r, k)[k] * (v.evidence.x[j] + v.evidence.correction[j])
        triangularise(&p.design, _columns(w), residual, r, v.effort)
    else:
        copy_panel(&p.design, _columns(w), 0, rows, True, 1e-150, r.data, r.stride)
        for i in range(rows):
            row(r, i)[size] = residual[i]
    for k in range(size):
        v.step[k] = v.inverse_norms[w.index[k]]
    for i in range(rows):
        own = row(r, i)
        for k in range(size):
            own[k] *= v.step[k]
        own[size] = -own[size]
