"""The half-steps of the squared loss, and the Newton steps of the others, in single precision."""

from sknnqp._core.kernels.simd.single cimport *

include "tile.pxi"
include "cg.pxi"
include "cd.pxi"
include "newton.pxi"
include "safeguards.pxi"
