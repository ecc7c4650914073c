"""Beta-divergences and multiplicative updates, in single precision."""

from sknnqp._core.kernels.simd.single cimport *

from sknnqp._core.kernels.linalg.narrow.single import product, product_and_gram

include "beta_passes.pxi"
include "expansion.pxi"
include "mu.pxi"
