"""The KKT conditions for bounds at one point: the arithmetic that every check shares.

Slopes and distances are scaled, as if each column had length one.
"""

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, isfinite


cdef struct Reading:
    double residual  # of the first test
    double noise  # how much of a slope the rounding of x and of A x may explain
    double steepest  # of the slopes that lead into the feasible set
    double scale  # the yardstick
    bint cancels  # the terms of A x dwarf the data, and their rounding could matter
    bint clear  # the slopes are no more than the rounding of A'r itself, so no gain can hide


cdef inline double violation(
    double x, double lower, double upper, double gradient, double norm
) noexcept nogil:
    """A variable's slope or, if that is less, its distance to the bound it is pushed towards."""
    cdef double room = x - lower if gradient > 0 else upper - x
    if not lower <= x <= upper or not isfinite(gradient):
        return INFINITY
    if norm == 0:
        # The objective is linear in this variable, so no slope is small.
        return INFINITY if gradient != 0 and room > 0 else 0
    return min(fabs(gradient) / norm, room * norm)


cdef inline double excess(double violation, double noise, double yardstick) noexcept nogil:
    """What rounding does not explain of a violation, as a share of the yardstick."""
    if violation == INFINITY:
        return INFINITY
    return (violation - noise) / max(yardstick, violation) if violation > noise else 0


cdef inline double product_rounding(double length) noexcept nogil:
    """The rounding in the product of a unit column with a vector of this length."""
    return 16 * DBL_EPSILON * length


cdef inline double gain_bound(Py_ssize_t n, Reading reading, double least_curvature) noexcept nogil:
    """The most that the objective can still fall, as a share of it, if the Hessian is definite."""
    cdef double slope = reading.residual * reading.scale + reading.noise
    if slope == 0:
        return 0
    return n * (slope / reading.scale) * (slope / reading.scale) / least_curvature


cdef inline Reading read_point(
    Py_ssize_t n, const double* x, const double* gradient, const double* lower,
    const double* upper, const double* norms, const double* magnitudes, double target_norm,
    double scale, double misfit,
) noexcept nogil:
    """The first test. `misfit` is the root of twice the objective; infinite if Q has no design.

    `magnitudes` are the columns' lengths as rounding sees them, which is before any centring.
    """
    cdef Reading reading
    cdef Py_ssize_t j
    cdef double mass = 0, forced = 0, worst = 0, steepest = 0, beyond_rounding = 0, own
    for j in range(n):
        mass += magnitudes[j] * fabs(x[j])
        forced += magnitudes[j] * max(lower[j], -upper[j], 0.0)
        own = violation(x[j], lower[j], upper[j], gradient[j], norms[j])
        if own > 0:
            worst = max(worst, own)
            steepest = max(steepest, fabs(gradient[j]) / norms[j])
            beyond_rounding = max(beyond_rounding, fabs(gradient[j]) / magnitudes[j])
    if not isfinite(mass + scale):
        worst = INFINITY

    # A huge x, whose terms cancel, must not buy itself an unlimited allowance.
    cdef double size = max(target_norm, scale, forced)
    reading.noise = min(8 * DBL_EPSILON * (size + mass), 1e-3 * size)
    reading.residual = excess(worst, reading.noise, scale)
    reading.steepest, reading.scale = steepest, scale
    reading.cancels = mass > 1e3 * size and DBL_EPSILON * mass > 1e-7 * min(misfit, scale)
    reading.clear = (
        worst < INFINITY and misfit < INFINITY and not reading.cancels
        and beyond_rounding <= product_rounding(misfit)
    )
    return reading
