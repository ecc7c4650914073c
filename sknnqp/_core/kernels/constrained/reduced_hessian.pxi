# The triangular factor R, with R'R the Hessian along the edges of the free variables.
#
# The Hessian is `matrix`, or ``matrix @ matrix.T`` if `rooted`. From a root, R comes from
# Gram-Schmidt, and the orthonormal vectors lie to its right, in the same rows.


cdef struct ReducedHessian:
    bint rooted
    Py_ssize_t depth  # the columns of `matrix`; none for a linear objective
    const double* matrix
    const double* norms  # the roots of the Hessian's diagonal
    Py_ssize_t size, capacity, stride
    Py_ssize_t* order  # the free variables' columns in the tableau
    double* factor
    double* image  # `depth` spare numbers
    double* column  # `capacity` spare numbers


cdef inline double* factor_row(const ReducedHessian* h, Py_ssize_t i) noexcept nogil:
    return h.factor + i * h.stride


cdef inline Triangle leading(const ReducedHessian* h, Py_ssize_t size) noexcept nogil:
    return Triangle(h.factor, h.stride, size)


cdef inline double _add_image(
    ReducedHessian* h, const Basis* b, Py_ssize_t j, double rate
) noexcept nogil:
    """Add a variable's part to the edge's image, and return its squared length."""
    if j >= b.n or rate == 0 or h.norms[j] == 0:
        return 0
    axpy(rate, h.matrix + j * h.depth, h.image, h.depth)
    return (rate * h.norms[j]) ** 2


cdef double release(ReducedHessian* h, Basis* b, Py_ssize_t column) noexcept nogil:
    """Free a held variable. Return its pivot's square, over its edge's squared length."""
    cdef Py_ssize_t i, last = h.size
    cdef double square = 0, length = 0
    h.order[last], b.role[b.nonbasic[column]] = column, FREE
    h.size += 1
    memset(h.image, 0, h.depth * sizeof(double))
    if h.depth:
        length = _add_image(h, b, b.nonbasic[column], 1)
        for i in range(b.m):
            length += _add_image(h, b, b.basic[i], tableau_row(b, i)[column])
    memset(h.column, 0, h.size * sizeof(double))
    if length:
        square = _orthogonalise(h, last) if h.rooted else _border(h, b, last)
    elif h.rooted:
        memset(factor_row(h, last) + h.capacity, 0, h.depth * sizeof(double))
    h.column[last] = sqrt(square)
    for i in range(h.size):
        factor_row(h, i)[last] = h.column[i]
    spend(b, last * (last + 4.0 * h.depth * h.rooted))
    return square / length if square else 0


cdef double _border(ReducedHessian* h, const Basis* b, Py_ssize_t last) noexcept nogil:
    cdef Py_ssize_t i, j, k
    cdef const double* entries
    for k in range(h.size):
        j = b.nonbasic[h.order[k]]
        h.column[k] = h.image[j] if j < b.n else 0
    for i in range(b.m):
        j, entries = b.basic[i], tableau_row(b, i)
        if j < b.n and h.image[j]:
            for k in range(h.size):
                h.column[k] += h.image[j] * entries[h.order[k]]
    solve_transposed(leading(h, last), h.column)
    return max(h.column[last] - dot(h.column, h.column, last), 0)


cdef double _orthogonalise(ReducedHessian* h, Py_ssize_t last) noexcept nogil:
    cdef Py_ssize_t k, _
    cdef double overlap, square
    for _ in range(2):
        for k in range(last):
            overlap = dot(factor_row(h, k) + h.capacity, h.image, h.depth)
            axpy(-overlap, factor_row(h, k) + h.capacity, h.image, h.depth)
            h.column[k] += overlap
    square = dot(h.image, h.image, h.depth) if last < h.depth else 0
    overlap = 1 / sqrt(square) if square else 0
    for k in range(h.depth):
        factor_row(h, last)[h.capacity + k] = h.image[k] * overlap
    return square


cdef void hold(ReducedHessian* h, Basis* b, Py_ssize_t position) noexcept nogil:
    """Hold the free variable at `position`; the later ones move up."""
    cdef Py_ssize_t k
    b.role[b.nonbasic[h.order[position]]] = HELD
    h.size -= 1
    if position < h.size:
        for k in range(position, h.size):
            h.order[k] = h.order[k + 1]
        delete_column(leading(h, h.size + 1), position, _width(h))


cdef inline Py_ssize_t _width(const ReducedHessian* h) noexcept nogil:
    return h.capacity + h.depth if h.rooted else h.size


cdef bint exchange(ReducedHessian* h, Basis* b, Py_ssize_t chosen) noexcept nogil:
    """Hold the basic variable of the row `chosen`; the free one with the best pivot follows it.

    Tell whether there was a pivot.
    """
    cdef const double* entries = tableau_row(b, chosen)
    cdef double* top = h.factor
    cdef Py_ssize_t k, column, position = -1
    cdef double entry, largest = 0
    for k in range(h.size):
        entry = fabs(entries[h.order[k]]) / b.scale[b.nonbasic[h.order[k]]]
        if entry > largest:
            position, largest = k, entry
    if position < 0:
        return False
    _bring_to_front(h, position)
    column = h.order[0]
    # Each other edge loses a multiple of the first, which only R's top row feels.
    for k in range(1, h.size):
        top[k] -= top[0] * entries[h.order[k]] / entries[column]
    hold(h, b, 0)
    pivot(b, chosen, column)
    return True


cdef void _bring_to_front(ReducedHessian* h, Py_ssize_t position) noexcept nogil:
    cdef Py_ssize_t i, k, column = h.order[position], width = _width(h)
    cdef double length, cosine, sine, top
    cdef double* above
    cdef double* below
    for i in range(position, 0, -1):
        above, below = factor_row(h, i - 1), factor_row(h, i)
        below[i - 1] = 0
        length = sqrt(above[position] ** 2 + below[position] ** 2)
        if length:
            cosine, sine = above[position] / length, below[position] / length
            for k in range(i - 1, width):
                top = above[k]
                above[k] = cosine * top + sine * below[k]
                below[k] = cosine * below[k] - sine * top
        memmove(below + i, below + i - 1, (position - i + 1) * sizeof(double))
        h.order[i] = h.order[i - 1]
    top = h.factor[position]
    memmove(h.factor + 1, h.factor, position * sizeof(double))
    h.factor[0], h.order[0] = top, column
