"""The half-steps of the squared loss, and the Newton steps of the others, in double precision."""

from sknnqp._core.kernels.simd.double cimport *

from sknnqp._core.kernels.linalg.narrow.double import product_and_gram

include "tile.pxi"
include "cg.pxi"
include "cd.pxi"
include "newton.pxi"
include "row_grams.pxi"
include "residual.pxi"
