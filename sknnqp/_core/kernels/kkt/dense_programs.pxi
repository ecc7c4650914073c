# The whole check of one point of a dense program, for compiled solvers to call.


cdef void multiply_design(
    const FitData* data, bint transposed, const double* vector, double* out
) noexcept nogil:
    """out = A vector, or A' vector."""
    if data.by_rows != transposed:
        dot_lines(data.matrix, vector, out)
    else:
        memset(out, 0, data.matrix.length * sizeof(double))
        combine_lines(data.matrix, vector, out)


cdef double measure_fit(
    const FitData* data, Py_ssize_t n, const double* x, double* gradient
) noexcept nogil:
    """Return the objective, and write the gradient."""
    cdef Py_ssize_t j
    cdef double penalty
    multiply_design(data, False, x, data.residual)
    axpy(-1, data.target, data.residual, data.m)
    multiply_design(data, True, data.residual, gradient)
    cdef double value = dot(data.residual, data.residual, data.m) / 2
    for j in range(n):
        penalty = data.l1[j] + data.ridge[j] * x[j]
        gradient[j] += penalty
        value += x[j] * (data.l1[j] + penalty) / 2
    return value


cdef Finding examine_fit(
    const Region* region, const FitData* data, const RowMatrix* gram, const double* linear,
    const double* norms, const double* x, const double* y, double tol, double* spare,
    Effort* effort,
) noexcept nogil:
    """The Gram matrix serves only for the least curvature; the slopes come from the design."""
    cdef Py_ssize_t j, count, n = region.rows.n
    cdef double* gradient = spare
    cdef double* noise = spare + n
    cdef Py_ssize_t* loose = <Py_ssize_t*>(spare + 2 * n)
    cdef double steepness, mass = data.target_norm, growth = max(1, sqrt(data.m) / 100)
    cdef Finding found = Finding(measure_fit(data, n, x, gradient), 0, False, INFINITY)
    cdef double length = sqrt(2 * found.value) + data.floor * data.target_norm
    for j in range(n):
        mass += growth * norms[j] * fabs(x[j])
    found.residual = read_fit(
        region, norms, linear, gradient, mass / 4, length, x, y, spare + n
    ).residual
    if not (found.residual <= tol and is_moderate(mass)):
        return found
    if is_exact_fit(found.value, mass, data.target_norm):
        found.settled = True
        return found
    for j in range(n):
        noise[j] = DBL_EPSILON * mass * norms[j]
    cdef Slopes slopes = Slopes(x, y, gradient, noise, norms, 2 * found.value)
    count = find_loose(region, &slopes, found.residual, loose, &steepness, spare + 3 * n)
    found.curvature = least_curvature(
        region, norms, Lines(gram.entries, n, n, n), gram.columns, loose, count, effort
    )
    found.settled = 0 < found.curvature and steepness <= tol * found.curvature * slopes.worth
    return found


cdef Finding examine_program(
    const Region* region, const RowMatrix* hessian, const double* linear, const double* norms,
    const double* x, const double* y, double tol, double* spare,
) noexcept nogil:
    """Likewise for a given Hessian. A point that needs the second test is not settled."""
    cdef Py_ssize_t j
    cdef double value, size = 0
    cdef RowReading reading = read_quadratic(region, hessian, linear, norms, x, y, &value, spare)
    for j in range(region.rows.n):
        size = max(size, fabs(x[j]) * region.column_scale[j])
    cdef bint settled = reading.settled and reading.residual <= tol and is_moderate(size)
    return Finding(value, reading.residual, settled, INFINITY)
