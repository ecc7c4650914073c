"""The vector passes of the non-monotone conjugate gradient method. No bounds: None for both."""

from libc.math cimport NAN, isfinite

from sknnqp._core.kernels.shapes cimport require_fit


cdef bint _is_bounded(const double[::1] lower, const double[::1] upper, Py_ssize_t n) except -1:
    if lower is not None:
        require_fit(upper is not None and lower.shape[0] == upper.shape[0] == n)
    return lower is not None


def step_to(
    const double[::1] x, const double[::1] gradient, const double[::1] direction, double step,
    const double[::1] lower, const double[::1] upper, double[::1] out,
):
    """out = the projected step. Return its predicted change (NaN on overflow), and if x moved."""
    cdef Py_ssize_t j
    cdef double predicted = 0, entry
    cdef bint moved = False, bounded = _is_bounded(lower, upper, x.shape[0])
    require_fit(x.shape[0] == gradient.shape[0] == direction.shape[0] == out.shape[0])
    with nogil:
        for j in range(x.shape[0]):
            entry = x[j] + step * direction[j]
            if bounded:
                entry = min(max(entry, lower[j]), upper[j])
            out[j] = entry
            moved |= entry != x[j]
            predicted += gradient[j] * (entry - x[j])
    return predicted if isfinite(predicted) else NAN, moved


def project_gradient(
    const double[::1] x, const double[::1] gradient, const double[::1] lower,
    const double[::1] upper, double[::1] out,
):
    """out = the gradient, with zeros where a bound holds the variable."""
    cdef Py_ssize_t j
    cdef bint is_held
    require_fit(_is_bounded(lower, upper, x.shape[0]))
    require_fit(x.shape[0] == gradient.shape[0] == out.shape[0])
    with nogil:
        for j in range(x.shape[0]):
            is_held = x[j] <= lower[j] if gradient[j] > 0 else x[j] >= upper[j]
            if is_held:
                out[j] = 0 * gradient[j]  # a non-finite entry must still show
            else:
                out[j] = gradient[j]


def secant_sums(
    const double[::1] old_x, const double[::1] x, const double[::1] old_gradient,
    const double[::1] gradient, bint bounded,
):
    """Return s's, s'y and y'y; under bounds, of the variables that moved."""
    cdef Py_ssize_t j
    cdef double s, y, ss = 0, sy = 0, yy = 0
    require_fit(x.shape[0] == old_x.shape[0] == gradient.shape[0] == old_gradient.shape[0])
    with nogil:
        for j in range(x.shape[0]):
            s = x[j] - old_x[j]
            y = 0 if bounded and s == 0 else gradient[j] - old_gradient[j]
            ss += s * s
            sy += s * y
            yy += y * y
    return ss, sy, yy


def turn(
    double[::1] direction, double beta, const double[::1] x, const double[::1] gradient,
    const double[::1] projected, const double[::1] lower, const double[::1] upper,
):
    """direction = beta * direction - projected, with zeros where it would leave the bounds."""
    cdef Py_ssize_t j
    cdef double entry
    cdef bint bounded = _is_bounded(lower, upper, x.shape[0])
    require_fit(x.shape[0] == direction.shape[0] == gradient.shape[0] == projected.shape[0])
    with nogil:
        for j in range(x.shape[0]):
            entry = beta * direction[j] - projected[j]
            if bounded and (
                projected[j] != gradient[j] or (x[j] <= lower[j] if entry < 0 else x[j] >= upper[j])
            ):
                entry = 0
            direction[j] = entry
