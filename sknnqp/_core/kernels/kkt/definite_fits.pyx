"""Both tests for least squares with a definite Hessian, where a formula bounds the hidden gain."""

import numpy as np

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, isfinite, sqrt

from sknnqp._core.kernels.constrained.region cimport doubles
from sknnqp._core.kernels.kkt.bounds cimport Reading, excess, gain_bound, read_point


cdef double _light_length(const Fit* fit, double length) noexcept nogil:
    """Return a hundredth of the target's length if most of its entries bear that out, else 0."""
    cdef double light = length / 100, least = light / sqrt(fit.length), entry
    cdef Py_ssize_t i, present = 0, large = 0
    for i in range(fit.length):
        entry = fabs(fit.target[i * fit.step])
        present += entry > 0
        large += entry >= least
    return light if 4 * large >= 3 * present else 0


cdef double _unmet_share(const double* x, Py_ssize_t n, double total) noexcept nogil:
    """Return the violation of the sum. Terms that dwarf the total earn no unlimited rounding."""
    cdef double gap = -total, terms = fabs(total)
    cdef Py_ssize_t j
    for j in range(n):
        gap += x[j]
        terms += fabs(x[j])
    if total:
        terms = min(terms, 1e4 * fabs(total))
    return excess(fabs(gap), 32 * DBL_EPSILON * terms, fabs(total) + 1e-4 * terms)


cdef class FitReader:
    """Reads targets that share their bounds and, unless `total` is None, must sum to it.

    `curvature` is the least eigenvalue of the Hessian at a unit diagonal.
    """

    def __init__(
        self, const double[::1] lower, const double[::1] upper, const double[::1] norms,
        const double[::1] magnitudes, double floor, double curvature, total,
    ):
        self.n = norms.shape[0]
        if not 0 < self.n == lower.shape[0] == upper.shape[0] == magnitudes.shape[0]:
            raise ValueError("The bounds and the columns' lengths do not fit together.")
        self.lower, self.upper, self.norms, self.magnitudes = lower, upper, norms, magnitudes
        self.floor, self.curvature = floor, curvature
        self.has_sum, self.total = total is not None, total or 0.0

    cdef double read(self, const Fit* fit, double* spare) noexcept nogil:
        """Return the KKT residual or, if it is larger, the bound on the relative gain.

        `spare` holds n numbers.
        """
        cdef double misfit = sqrt(2 * fit.value), target_norm = sqrt(2 * fit.origin_value)
        cdef double scale = misfit + self.floor * target_norm
        cdef Py_ssize_t j
        if not isfinite(scale):
            return INFINITY
        # With the row priced in, the Lagrangian has bounds alone, and its slopes bound the gain.
        for j in range(self.n):
            spare[j] = fit.gradient[j] + fit.multiplier
        cdef Reading reading = read_point(
            self.n, fit.x, spare, &self.lower[0], &self.upper[0], &self.norms[0],
            &self.magnitudes[0], target_norm, scale, misfit,
        )
        cdef double gain = gain_bound(self.n, reading, self.curvature)
        if gain > 0 and misfit < 10 * self.floor * target_norm:
            # In a close fit, heavy rows must not set the size that a gain is compared with.
            gain *= (scale / (misfit + self.floor * _light_length(fit, target_norm))) ** 2
        if self.has_sum:
            return max(reading.residual, gain, _unmet_share(fit.x, self.n, self.total))
        return max(reading.residual, gain)

    def read_all(self, const double[:, :] targets, origin, point, multipliers):
        """Return `read` for each row of a `Point`, given the one at zero."""
        cdef Py_ssize_t count = targets.shape[0], m = targets.shape[1], n = self.n, k
        cdef const double* x = doubles(point.x, count * n)
        cdef const double* gradients = doubles(point.gradient, count * n)
        cdef const double* values = doubles(point.value, count)
        cdef const double* origin_values = doubles(origin.value, count)
        cdef const double* y = doubles(multipliers, count)
        cdef double[::1] residuals = np.empty(count), spare = np.empty(n)
        cdef Fit fit
        for k in range(count):
            fit = Fit(
                x + k * n, gradients + k * n, values[k], origin_values[k], y[k], &targets[k, 0], m,
                targets.strides[1] // 8,
            )
            residuals[k] = self.read(&fit, &spare[0])
        return np.asarray(residuals)
