"""Beta-divergences and multiplicative updates, in double precision."""

from sknnqp._core.kernels.simd.double cimport *

from sknnqp._core.kernels.linalg.narrow.double import product, product_and_gram

include "beta_passes.pxi"
include "expansion.pxi"
include "mu.pxi"
