"""The half-steps of the squared loss, and the Newton steps of the others, in single precision."""

from sknnqp._core.kernels.simd.single cimport *

from sknnqp._core.kernels.linalg.narrow.single import product_and_gram

include "tile.pxi"
include "cg.pxi"
include "cd.pxi"
include "newton.pxi"
