# Least squares is solved from its Gram matrix, and refined and checked against the design.


cdef void _form_gram(const FitData* design, Py_ssize_t n, double* gram) noexcept nogil:
    cdef Py_ssize_t j
    if design.by_rows:
        add_outer_products(1, design.matrix, design.matrix, True, gram, n)
    else:
        add_inner_products(design.matrix, design.matrix, True, gram, n)
    mirror(gram, n, n)
    for j in range(n):
        gram[j * n + j] += design.ridge[j]


cdef void _take_target(
    FitData* design, const double* target, Py_ssize_t n, double* linear
) noexcept nogil:
    """Measure the target, and write the objective's linear term."""
    cdef Py_ssize_t j
    design.target, design.target_norm = target, sqrt(dot(target, target, design.m))
    multiply_design(design, True, target, linear)
    for j in range(n):
        linear[j] = design.l1[j] - linear[j]
