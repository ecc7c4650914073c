"""The half-steps of the squared loss, and the Newton steps of the others, in double precision."""

from sknnqp._core.kernels.simd.double cimport *

include "tile.pxi"
include "cg.pxi"
include "cd.pxi"
include "newton.pxi"
include "safeguards.pxi"
include "row_grams.pxi"
include "residual.pxi"
