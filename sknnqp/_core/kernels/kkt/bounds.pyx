"""The KKT conditions for bounds, for many points across threads."""

from cython.parallel cimport prange

from sknnqp._core.kernels.shapes cimport require_fit


def read_points(
    const double[:, ::1] x, const double[:, ::1] gradient, const double[::1] lower,
    const double[::1] upper, const double[::1] norms, const double[::1] magnitudes,
    const double[::1] target_norm, const double[::1] scale, const double[::1] misfit,
    double[:, ::1] out, int threads,
):
    """Write each point's `Reading`, without its scale, to a column of `out`."""
    cdef Py_ssize_t k, count = x.shape[0], n = x.shape[1]
    cdef Reading reading
    require_fit(gradient.shape[0] == count and gradient.shape[1] == n)
    require_fit(lower.shape[0] == upper.shape[0] == norms.shape[0] == magnitudes.shape[0] == n)
    require_fit(target_norm.shape[0] == scale.shape[0] == misfit.shape[0] == count)
    require_fit(out.shape[0] == 5 and out.shape[1] == count)
    for k in prange(count, nogil=True, num_threads=threads, schedule="static"):
        reading = read_point(
            n, &x[k, 0], &gradient[k, 0], &lower[0], &upper[0], &norms[0], &magnitudes[0],
            target_norm[k], scale[k], misfit[k],
        )
        out[0, k], out[1, k], out[2, k] = reading.residual, reading.noise, reading.steepest
        out[3, k], out[4, k] = reading.cancels, reading.clear


def write_violations(
    const double[::1] x, const double[::1] gradient, const double[::1] lower,
    const double[::1] upper, const double[::1] norms, double[::1] out,
):
    """Write each variable's scaled violation at one point."""
    cdef Py_ssize_t j, n = x.shape[0]
    require_fit(gradient.shape[0] == lower.shape[0] == upper.shape[0] == n)
    require_fit(norms.shape[0] == out.shape[0] == n)
    for j in range(n):
        out[j] = violation(x[j], lower[j], upper[j], gradient[j], norms[j])
