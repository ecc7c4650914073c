# The default stopping rule, which watches the objective's successive lows.

cdef enum:
    WINDOW = 5  # lows over which the gain is averaged
    PATIENCE = 20  # iterations without a new low that end a fit
    GAIN_PER_TOL = 5


cdef double least_gain(double objective, double baseline, double tol) noexcept:
    """Return the gain in one iteration at which a fit stops. Rounding must stay below it.

    Its scale is the objective, or what has been explained if that is less.
    """
    return GAIN_PER_TOL * tol * min(objective, abs(baseline - objective))


cdef class Lows:
    """The record lows of the objective."""

    cdef list values
    cdef double lowest
    cdef int idle

    def __cinit__(self):
        self.values, self.lowest = [], INFINITY

    cdef bint admit(self, double objective, double rounding) except -1:
        """Note an objective, and say whether it is the lowest; within rounding, later is better."""
        if not objective <= self.lowest + rounding:
            self.idle += 1
            return False
        self.lowest, self.idle = min(objective, self.lowest), 0
        self.values.append(self.lowest)
        return True

    cdef double residual(self, double baseline) except? -1:
        """Return the `tol` at which the recent lows' mean gain would stop the fit.

        The iterations that recover from an overshoot do not count, or they would pass for a
        standstill.
        """
        cdef Py_ssize_t count = len(self.values)
        if self.lowest == INFINITY:
            return INFINITY
        if self.idle >= PATIENCE:
            return 0
        if count <= WINDOW:
            return INFINITY
        cdef double before = self.values[count - 1 - WINDOW]
        cdef double scale = least_gain(self.lowest, baseline, 1)
        return (before - self.lowest) / WINDOW / scale if scale else 0
