"""The choice behind solver="auto"."""

from sknnqp._core.solvers import active_set

METHODS = {"auto": active_set.METHODS[active_set.NAME]}
