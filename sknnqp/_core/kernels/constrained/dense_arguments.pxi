# From the caller's objects to a DenseProgram, and from that to the answer.


cdef object _as_array(object value, int ndim, Py_ssize_t length):
    """Return a C-ordered float64 array whose last axis has that length, or None."""
    if type(value) is list or type(value) is tuple:
        try:
            value = cnp.PyArray_FROM_O(value)
        except (TypeError, ValueError):
            return None
    if not (
        cnp.PyArray_CheckExact(value)
        and cnp.PyArray_NDIM(value) == ndim
        and cnp.PyArray_DIM(value, ndim - 1) == length
        and (cnp.PyArray_ISFLOAT(value) or cnp.PyArray_ISINTEGER(value))
    ):
        return None
    if cnp.PyArray_TYPE(value) == cnp.NPY_DOUBLE and cnp.PyArray_ISCARRAY_RO(value):
        return value
    return value.astype("float64", order="C")


cdef tuple _as_block(object rows, object rhs, Py_ssize_t n, Block* block):
    """Point the block at the rows, and return the arrays to keep alive, or None."""
    if rows is None and rhs is None:
        return ()
    rows = _as_array(rows, 2, n)
    rhs = None if rows is None else _as_array(rhs, 1, len(rows))
    if rhs is None:
        return None
    block[0] = Block(len(rhs), doubles(rows, len(rhs) * n), doubles(rhs, len(rhs)))
    return rows, rhs


cdef object _answer(DenseProgram* p, tuple rows, lower, upper, x0):
    """Return x, the multipliers, n_eq, the pivots, and the objective with the KKT residual.

    A program that is declined gets None before the first pivot. After it, None stands for that
    last pair, and x is the point to go on from.
    """
    cdef cnp.npy_intp n = p.n, m
    cdef Block equal = Block(0, p.linear, p.linear), unequal = equal
    kept = _as_block(rows[0], rows[1], n, &equal), _as_block(rows[2], rows[3], n, &unequal)
    if kept[0] is None or kept[1] is None:
        return None
    m = equal.count + unequal.count
    x, y = cnp.PyArray_ZEROS(1, &n, cnp.NPY_DOUBLE, 0), cnp.PyArray_ZEROS(1, &m, cnp.NPY_DOUBLE, 0)
    x0 = x if x0 is None else _as_array(x0, 1, n)
    if x0 is None:
        return None
    cdef const double* start = doubles(x0, n)
    p.m, p.x, p.y = m, doubles(x, n), doubles(y, m)
    p.region.rows, p.region.n_eq = RowMatrix(m, n, True, NULL, NULL, NULL), equal.count
    p.region.lower, p.region.upper = doubles(lower, n), doubles(upper, n)
    cdef bint solved
    with nogil:
        solved = isfinite(dot(start, start, n)) and _prepare_and_solve(p, equal, unequal, start)
    raise_if_interrupted(&p.effort)
    if not solved and p.n_iter == 0:
        return None
    if not (solved or p.is_unfinished):
        x = np.zeros(n) if x0 is x else x0.copy()
    reading = (p.found.value, p.found.residual) if solved else None
    return x, y, equal.count, max(p.n_iter, 1), reading


cdef DenseProgram _begin(Py_ssize_t n, double tol, Py_ssize_t max_iter, int threads) noexcept:
    cdef DenseProgram p
    memset(&p, 0, sizeof(DenseProgram))
    p.n, p.max_iter, p.tol, p.effort = n, max_iter, tol, effort_of(threads)
    p.hessian = RowMatrix(n, n, True, NULL, NULL, NULL)
    return p


def solve(
    Q, bint is_convex, c, tuple rows not None, lower, upper, x0, double tol, Py_ssize_t max_iter,
    int threads,
):
    """`rows` is A_eq, b_eq, A_ub and b_ub. Only the bounds need have been checked."""
    cdef Py_ssize_t n = len(lower)
    if cnp.PyArray_CheckExact(Q) and cnp.PyArray_IS_F_CONTIGUOUS(Q):
        Q = Q.T
    Q, c = _as_array(Q, 2, n), _as_array(c, 1, n)
    if Q is None or c is None or len(Q) != n or n == 0 or len(rows) != 4:
        return None
    cdef DenseProgram p = _begin(n, tol, max_iter, threads)
    p.hessian.entries, p.linear, p.is_convex = doubles(Q, n * n), doubles(c, n), is_convex
    return _answer(&p, rows, lower, upper, x0)


def solve_fit(
    design, targets, penalties, double floor, tuple rows not None, lower, upper, starts, double tol,
    Py_ssize_t max_iter,
):
    """Likewise for least squares: yield an answer for each row of `targets` and entry of `starts`.

    `penalties` has a row of L1 costs and one of ridge terms.
    """
    cdef Py_ssize_t k, n = len(lower), m = len(design), count = len(starts)
    require_fit(n > 0 and m > 0 and len(rows) == 4)
    memory = np.zeros(n * n + n + m)
    cdef double* gram = doubles(memory, n * n + n + m)
    cdef double* linear = gram + n * n
    cdef const double* l1 = doubles(penalties, 2 * n)
    cdef const double* first = doubles(targets, count * m)
    # Short rows would leave most lanes idle.
    cdef bint by_rows = n >= 16 or n > m
    lines = np.ascontiguousarray(design if by_rows else design.T, float)
    cdef Lines matrix = Lines(doubles(lines, m * n), lines.shape[1], len(lines), lines.shape[1])
    cdef FitData shared = FitData(matrix, by_rows, m, NULL, l1, l1 + n, linear + n, 0, floor)
    cdef DenseProgram p
    with nogil:
        _form_gram(&shared, n, gram)
    for k in range(count):
        p = _begin(n, tol, max_iter, 1)
        p.design, p.hessian.entries, p.linear, p.is_convex = shared, gram, linear, True
        _take_target(&p.design, first + k * m, n, linear)
        is_in_range = is_moderate(p.design.target_norm)
        yield _answer(&p, rows, lower, upper, starts[k]) if is_in_range else None
