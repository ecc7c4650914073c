# What keeps a Newton step safe, and the penalties that join the terms of expansion.pxi.

from libc.math cimport INFINITY, fabs, log, pow

# Of a row's value, relative to its terms.
ROW_ROUNDING = (16 if sizeof(real) == 8 else 4) * EPSILON
# An extrapolated entry keeps this share of itself: at zero, the loss could be infinite.
cdef real KEPT_IN_EXTRAPOLATION = 0.1


cdef struct Terms:
    real* values
    Py_ssize_t n_rows
    Py_ssize_t k
    int order


cdef Terms terms_at(terms, own) except *:
    cdef Py_ssize_t n_terms = length_of(terms, 0), n_rows = length_of(own, 0), k = length_of(own, 1)
    cdef int order = 0
    if n_terms == 1 + 2 * k:
        order = 1
    elif n_terms != 1:
        order, n_terms = 2, 1 + 2 * k + k * (k + 1) // 2
    return Terms(writable(terms, n_terms, n_rows), n_rows, k, order)


cdef inline real* pull_of(Terms t, Py_ssize_t a) noexcept:
    return t.values + (1 + a) * t.n_rows


cdef inline real* push_of(Terms t, Py_ssize_t a) noexcept:
    return t.values + (1 + t.k + a) * t.n_rows


cdef inline void add_to_variable(
    Terms t, Py_ssize_t i, Py_ssize_t a, real value, real pull, real push, real curvature
) noexcept:
    """Add a function of row i's variable a alone."""
    t.values[i] += value
    if t.order >= 1:
        pull_of(t, a)[i] += pull
        push_of(t, a)[i] += push
    if t.order == 2:
        t.values[(1 + 2 * t.k + a * (a + 3) // 2) * t.n_rows + i] += curvature


def elastic_net(factor, double l1, double l2):
    """Return l1 * sum(factor) + l2 * |factor|^2 / 2, in double precision."""
    cdef Py_ssize_t n_rows = length_of(factor, 0), k = length_of(factor, 1), i, a
    cdef const real* x = readable(factor, n_rows, k)
    cdef double total = 0, of_row
    for i in range(n_rows):
        of_row = 0
        for a in range(i * k, (i + 1) * k):
            of_row += x[a] * (l1 + l2 / 2 * x[a])
        total += of_row
    return total


def add_elastic_net(terms, own, real l1, real l2):
    cdef Terms t = terms_at(terms, own)
    cdef const real* entries = readable(own, t.n_rows, t.k)
    cdef Py_ssize_t i, a
    cdef real x
    for a in range(t.k):
        for i in range(t.n_rows):
            x = entries[i * t.k + a]
            add_to_variable(t, i, a, x * (l1 + l2 / 2 * x), 0, l1 + l2 * x, l2)


def add_barrier(terms, own, strengths, means):
    """Add strength * (x / mean - log(x / mean) - 1), with a strength for each entry."""
    cdef Terms t = terms_at(terms, own)
    cdef const real* entries = readable(own, t.n_rows, t.k)
    cdef const real* of_entries = readable(strengths, t.n_rows, t.k)
    cdef const real* mean = <const real*>vector_of(means, real_type(), t.k)
    cdef Py_ssize_t i, a
    cdef real x, strength, value
    for a in range(t.k):
        for i in range(t.n_rows):
            x, strength = entries[i * t.k + a], of_entries[i * t.k + a]
            if strength > 0:
                value = strength * (x / mean[a] - 1 - <real>log(x / mean[a]))
                add_to_variable(t, i, a, value, strength / x, strength / mean[a], strength / x / x)


cdef inline real raised(real base, double degree) noexcept:
    return base if degree == 1 else <real>(sqrt(base) if degree == 0.5 else pow(base, degree))


def multiplicative_step(terms, own, double spread, bint rescales, Py_ssize_t n_fixed, chosen, out):
    """Set the chosen rows of `out`, or all, to own * (pull / push)^(1 / spread).

    If it `rescales`, a row also goes the rest of the way to its best scale.
    """
    cdef Terms t = terms_at(terms, own)
    cdef const real* entries = readable(own, t.n_rows, t.k)
    cdef real* stepped = writable(out, t.n_rows, t.k)
    cdef const char* is_chosen = NULL
    if chosen is not None:
        is_chosen = <const char*>vector_of(chosen, cnp.NPY_BOOL, t.n_rows)
    if not t.order:
        raise ValueError("A multiplicative step needs the gradient.")
    cdef Py_ssize_t i, a
    cdef const real* x
    cdef real pulled, pushed, factor, scale = 1
    for i in range(t.n_rows):
        if chosen is not None and not is_chosen[i]:
            continue
        x, pulled, pushed = entries + i * t.k, 0, 0
        if rescales:
            for a in range(t.k):
                pulled += x[a] * pull_of(t, a)[i]
                pushed += x[a] * push_of(t, a)[i]
            scale = raised(pulled / pushed, 1 - 1 / spread)
        for a in range(t.k):
            factor = 0
            if pull_of(t, a)[i] != 0:
                factor = scale * raised(pull_of(t, a)[i] / push_of(t, a)[i], 1 / spread)
            stepped[i * t.k + a] = x[a] * factor if a >= n_fixed and factor < INFINITY else x[a]


def rises(values, before, magnitudes):
    """Return whether each value is NaN, or higher than it was by more than rounding."""
    cdef cnp.npy_intp n_rows = length_of(values, 0), i
    cdef const real* now = <const real*>vector_of(values, real_type(), n_rows)
    cdef const real* old = <const real*>vector_of(before, real_type(), n_rows)
    cdef const real* sizes = <const real*>vector_of(magnitudes, real_type(), n_rows)
    cdef cnp.ndarray result = cnp.PyArray_EMPTY(1, &n_rows, cnp.NPY_BOOL, 0)
    cdef char* has_risen = cnp.PyArray_BYTES(result)
    cdef double rounding = ROW_ROUNDING
    for i in range(n_rows):
        has_risen[i] = not now[i] <= old[i] + rounding * (sizes[i] + fabs(old[i]))
    return result


def extrapolated_inside(factor, last, real push):
    """Return factor + push * (factor - last), but positive wherever the factor is."""
    cdef Py_ssize_t n_rows = length_of(factor, 0), k = length_of(factor, 1), p, at, count
    cdef const real* now = readable(factor, n_rows, k)
    cdef const real* old = readable(last, n_rows, k)
    cdef cnp.ndarray result = new_matrix(n_rows, k)
    cdef pack x, ahead
    for p in range(pieces(n_rows * k, LANES)):
        at, count = p * LANES, min(<Py_ssize_t>LANES, n_rows * k - p * LANES)
        x = load_first(now + at, count)
        ahead = x + splat(push) * (x - load_first(old + at, count))
        store_first(data_of(result) + at, larger(ahead, splat(KEPT_IN_EXTRAPOLATION) * x), count)
    return result
