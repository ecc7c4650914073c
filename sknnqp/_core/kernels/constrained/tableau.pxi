# The basis of the reduced-gradient method, and the refinement of what is computed from it.
#
# Row i gets a logical variable ``n + i`` that equals the row times x and carries its limits. Of the
# n + m variables, m are basic: they keep the rows satisfied as the other n move. Column k of the
# tableau is the edge of the k-th nonbasic variable: how fast each basic one rises with it.
#
# All is in the caller's units. `scale` makes the variables comparable where a pivot is chosen.


cdef struct Basis:
    Py_ssize_t n, m
    const double* rows
    const double* row_terms  # the size of the terms that were moved to the right-hand sides
    # For each of the n + m variables:
    double* x
    double* lower
    double* upper
    double* scale
    double* tolerance  # the distance from a bound that rounding explains
    signed char* role
    Py_ssize_t* basic  # the variable of each row of the tableau
    Py_ssize_t* nonbasic  # and of each column
    double* tableau
    double* lengths  # each edge's squared length, scaled
    double* spare  # 3 n + m numbers
    Py_ssize_t exchanges  # since the tableau was built; a tiny pivot counts as many
    double work  # the multiplications so far
    Effort* effort


cdef inline double* tableau_row(const Basis* b, Py_ssize_t i) noexcept nogil:
    return b.tableau + i * b.n


cdef inline void spend(Basis* b, double work) noexcept nogil:
    b.work += work
    is_interrupted(b.effort, work)


cdef void _reset_edges(Basis* b) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(b.n):
        b.lengths[k] = b.scale[b.nonbasic[k]] ** 2


cdef inline void _add_to_edges(Basis* b, Py_ssize_t i) noexcept nogil:
    cdef Py_ssize_t k
    cdef const double* entries = tableau_row(b, i)
    cdef double* lengths = b.lengths
    cdef double scale = b.scale[b.basic[i]]
    for k in range(b.n):
        lengths[k] += (entries[k] * scale) * (entries[k] * scale)


cdef void pivot(Basis* b, Py_ssize_t chosen, Py_ssize_t column) noexcept nogil:
    """Exchange the basic variable of the row `chosen` for the nonbasic one of `column`."""
    cdef Py_ssize_t i, k, n = b.n
    cdef double* source = tableau_row(b, chosen)
    cdef double* target
    cdef double entry, factor = -1 / source[column]
    source[column] = -1
    for k in range(n):
        source[k] *= factor
    b.basic[chosen], b.nonbasic[column] = b.nonbasic[column], b.basic[chosen]
    b.role[b.basic[chosen]], b.role[b.nonbasic[column]] = BASIC, HELD
    _reset_edges(b)
    for i in range(b.m):
        target = tableau_row(b, i)
        factor = target[column]
        if i != chosen and factor:
            target[column] = 0
            for k in range(n):
                entry = target[k] + factor * source[k]
                # What cancellation leaves is rounding, and must never become a pivot.
                target[k] = entry if fabs(entry) > 2e-14 * fabs(target[k]) else 0
        _add_to_edges(b, i)
    b.exchanges += 1
    spend(b, 2.0 * b.m * n)


cdef void choose_basis(Basis* b) noexcept nogil:
    """Build the tableau for the point x, by elimination with pivoting.

    The rows that were active are solved again, for the best of the variables that were basic or
    are off their bounds. Then the other equalities and tight rows are, if they are independent.
    """
    cdef Py_ssize_t i, j, n = b.n
    cdef double* weights = b.spare
    cdef double* was_active = b.spare + n
    cdef double terms, limit
    memcpy(b.tableau, b.rows, b.m * n * sizeof(double))
    for j in range(n):
        weights[j] = 1 if b.role[j] == BASIC else 0
        if b.lower[j] < b.x[j] < b.upper[j]:
            weights[j] = 30
        b.nonbasic[j], b.role[j] = j, HELD
    _reset_edges(b)
    for i in range(b.m):
        was_active[i] = b.role[n + i] == HELD
        b.basic[i], b.role[n + i] = n + i, BASIC
        _add_to_edges(b, i)
    for i in range(b.m):
        if was_active[i]:
            _activate(b, i, weights, 0, 0)
    for i in range(b.m):
        if b.role[n + i] == BASIC:
            limit = b.upper[n + i]
            b.x[n + i] = dot_and_terms(b.rows + i * n, b.x, n, &terms)
            if b.lower[n + i] == limit:
                _activate(b, i, weights, 1, 1e-7)
            elif fabs(b.x[n + i] - limit) < 1e-7 * terms:
                _activate(b, i, weights, 0, 1e-7)
    b.exchanges = 0


cdef void _activate(
    Basis* b, Py_ssize_t i, const double* weights, double least_weight, double least_share
) noexcept nogil:
    """Solve row i for a variable, unless all pivots are below `least_share` of the row's size."""
    cdef Py_ssize_t j, k, best = -1, logical = b.n + i
    cdef const double* entries = tableau_row(b, i)
    cdef double entry, score, highest = 0, least = 1 / b.scale[logical]
    for k in range(b.n):
        least = max(least, fabs(entries[k]) / b.scale[b.nonbasic[k]])
    least *= least_share
    for k in range(b.n):
        j = b.nonbasic[k]
        if j < b.n and b.lower[j] < b.upper[j]:
            entry = fabs(entries[k]) / b.scale[j]
            score = entry * max(weights[j], least_weight)
            if entry > least and score > highest:
                best, highest = k, score
    if best >= 0 and not b.effort.interrupted:
        pivot(b, i, best)
        b.x[logical] = b.upper[logical]


cdef void _correct(
    Basis* b, double* vector, double* rounding, const double* row_terms, double ignored
) noexcept nogil:
    """Take one step of iterative refinement on the basic entries of a point or a direction.

    Gaps below the share `ignored` of their terms are left, since chasing them only spreads noise.
    Each basic entry's `rounding` is what the active rows' terms pass on to it.
    """
    cdef Py_ssize_t i, j, k, n = b.n
    cdef double* gaps = b.spare
    cdef double* noise = b.spare + n
    cdef double terms, change
    for k in range(n):
        j, gaps[k], noise[k] = b.nonbasic[k], 0, 0
        if j >= n:
            gaps[k] = vector[j] - dot_and_terms(b.rows + (j - n) * n, vector, n, &terms)
            terms += fabs(vector[j]) + row_terms[j - n]
            gaps[k] = gaps[k] if fabs(gaps[k]) > ignored * terms else 0
            noise[k] = 4 * DBL_EPSILON * terms
    for i in range(b.m):
        j = b.basic[i]
        dot_and_terms(tableau_row(b, i), noise, n, rounding + j)
        if j < n:
            change = dot_and_terms(tableau_row(b, i), gaps, n, &terms)
            # An entry that its correction cancels was nothing but rounding.
            vector[j] = vector[j] + change if fabs(vector[j] + change) > 1e-9 * terms else 0
    for i in range(b.m):
        j = b.basic[i]
        if j >= n:
            vector[j] = dot_and_terms(b.rows + (j - n) * n, vector, n, &terms)
            rounding[j] += 8 * DBL_EPSILON * (terms + row_terms[j - n])
    spend(b, 3.0 * b.m * n)


cdef inline bint _gaps_were_rounding(const Basis* b) noexcept nogil:
    """Read the gaps that `_correct` has left in `spare`."""
    cdef Py_ssize_t k
    for k in range(b.n):
        if b.spare[k]:
            return False
    return True


cdef void refine_point(Basis* b) noexcept nogil:
    """Satisfy the active rows to their own rounding, and find the basic variables' tolerance."""
    cdef Py_ssize_t _
    for _ in range(4):
        _correct(b, b.x, b.tolerance, b.row_terms, 4 * DBL_EPSILON)
        if _gaps_were_rounding(b):
            break


cdef void refine_direction(Basis* b, double* direction, double* rounding) noexcept nogil:
    """Correct the basic variables' rates from the rows themselves, and drop those of rounding."""
    cdef Py_ssize_t i, j
    cdef double* no_terms = b.spare + 2 * b.n
    memset(no_terms, 0, b.m * sizeof(double))
    _correct(b, direction, rounding, no_terms, 0)
    for i in range(b.m):
        j = b.basic[i]
        if fabs(direction[j]) <= 8 * rounding[j]:
            direction[j] = 0


cdef void snap(Basis* b) noexcept nogil:
    """Put the variables that are within their tolerance of a bound, or of zero, exactly there."""
    cdef Py_ssize_t j
    for j in range(b.n + b.m):
        if b.x[j] - b.lower[j] <= b.tolerance[j]:
            b.x[j] = b.lower[j]
        elif b.upper[j] - b.x[j] <= b.tolerance[j]:
            b.x[j] = b.upper[j]
        elif fabs(b.x[j]) <= b.tolerance[j]:
            b.x[j] = 0


cdef void price(const Basis* b, const double* gradient, double* reduced) noexcept nogil:
    """Write the slope along each edge."""
    cdef Py_ssize_t i, k
    for k in range(b.n):
        reduced[k] = gradient[b.nonbasic[k]]
    for i in range(b.m):
        if gradient[b.basic[i]]:
            axpy(gradient[b.basic[i]], tableau_row(b, i), reduced, b.n)


cdef void absorb_multipliers(
    Basis* b, double* gradient, double* noise, double* reduced
) noexcept nogil:
    """Make `gradient` the Lagrangian's, with minus the multipliers for the logical variables.

    It has the same slope along every edge, but its basic entries vanish, so that errors in the
    tableau no longer reach the slopes. This is iterative refinement of the multipliers.
    """
    cdef Py_ssize_t i, j, k, _, n = b.n
    cdef double* objective = b.spare
    cdef double* terms = b.spare + n
    cdef double* changes = b.spare + 2 * n
    cdef const double* entries
    cdef double term
    memcpy(objective, gradient, n * sizeof(double))
    memset(gradient + n, 0, b.m * sizeof(double))
    for _ in range(3):
        price(b, gradient, changes)
        memcpy(gradient, objective, n * sizeof(double))
        memset(terms, 0, n * sizeof(double))
        for k in range(n):
            j = b.nonbasic[k]
            if j >= n and fabs(changes[k]) <= 1e-9 * fabs(gradient[j]):
                gradient[j] = 0
            elif j >= n:
                gradient[j], entries = changes[k], b.rows + (j - n) * n
                for i in range(n):
                    term = changes[k] * entries[i]
                    gradient[i] -= term
                    terms[i] += fabs(term)
        if _clear_basic_slopes(b, gradient, noise, terms):
            break
    for j in range(n):
        noise[j] += 4 * DBL_EPSILON * terms[j]
    price(b, gradient, reduced)


cdef bint _clear_basic_slopes(
    const Basis* b, double* gradient, const double* noise, const double* terms
) noexcept nogil:
    """Drop the basic slopes that are rounding, and tell whether all were."""
    cdef Py_ssize_t i, j
    cdef bint cleared = True
    for i in range(b.m):
        j = b.basic[i]
        if j < b.n and fabs(gradient[j]) <= noise[j] + 4 * DBL_EPSILON * terms[j]:
            gradient[j] = 0
        cleared &= gradient[j] == 0
    return cleared
