# Least squares is solved from its Gram matrix, and refined and checked against the design.


cdef void _multiply(Lines matrix, bint by_dots, const double* vector, double* out) noexcept nogil:
    """out = the lines' products with the vector, or else their combination by it."""
    if by_dots:
        dot_lines(matrix, vector, out)
    else:
        memset(out, 0, matrix.length * sizeof(double))
        combine_lines(matrix, vector, out)


cdef double _measure_fit(DenseProgram* p, double* gradient, double* mass) noexcept nogil:
    """Return the objective, and write the gradient and the length of the residual's terms."""
    cdef const Design* design = &p.design
    cdef Py_ssize_t j, m = design.m
    cdef double value, penalty, growth = max(1, sqrt(m) / 100)
    _multiply(design.matrix, design.by_rows, p.x, design.residual)
    axpy(-1, design.target, design.residual, m)
    value, mass[0] = dot(design.residual, design.residual, m) / 2, design.target_norm
    _multiply(design.matrix, not design.by_rows, design.residual, gradient)
    for j in range(p.n):
        penalty = design.l1[j] + design.ridge[j] * p.x[j]
        gradient[j] += penalty
        value += p.x[j] * (design.l1[j] + penalty) / 2
        mass[0] += growth * p.norms[j] * fabs(p.x[j])
    return value


cdef bint _fit_passes(DenseProgram* p, bint is_refined) noexcept nogil:
    """Tell whether the point passes both tests, and has all the digits that the design holds."""
    cdef Py_ssize_t j, count, n = p.n
    cdef double* gradient = p.spare
    cdef double* noise = p.spare + n
    cdef Py_ssize_t* loose = <Py_ssize_t*>(p.spare + 2 * n)
    cdef double mass, misfit, steepness, least
    p.value = _measure_fit(p, gradient, &mass)
    misfit = sqrt(2 * p.value)
    p.residual = read_fit(
        &p.region, p.norms, p.linear, gradient, mass / 4,
        misfit + p.design.floor * p.design.target_norm, p.x, p.y, p.spare + n,
    ).residual
    if not (p.residual <= p.tol and _is_moderate(mass)):
        return False
    if is_exact_fit(p.value, mass, p.design.target_norm):
        return True
    for j in range(n):
        noise[j] = DBL_EPSILON * mass * p.norms[j]
    cdef Slopes slopes = Slopes(p.x, p.y, gradient, noise, p.norms, 2 * p.value)
    count = find_loose(&p.region, &slopes, p.residual, loose, &steepness, p.spare + 3 * n)
    least = least_curvature(
        &p.region, p.norms, Lines(p.hessian.entries, n, n, n), p.hessian.columns, loose, count,
        &p.effort,
    )
    return 0 < least and steepness <= p.tol * least * slopes.worth and (is_refined or least > 1e-7)


cdef void _form_gram(const Design* design, Py_ssize_t n, double* gram) noexcept nogil:
    cdef Py_ssize_t j
    if design.by_rows:
        add_outer_products(1, design.matrix, design.matrix, True, gram, n)
    else:
        add_inner_products(design.matrix, design.matrix, True, gram, n)
    mirror(gram, n, n)
    for j in range(n):
        gram[j * n + j] += design.ridge[j]


cdef void _take_target(
    Design* design, const double* target, Py_ssize_t n, double* linear
) noexcept nogil:
    """Measure the target, and write the objective's linear term."""
    cdef Py_ssize_t j
    design.target, design.target_norm = target, sqrt(dot(target, target, design.m))
    _multiply(design.matrix, not design.by_rows, target, linear)
    for j in range(n):
        linear[j] = design.l1[j] - linear[j]
