"""The NMF kernels in single precision, for any processor."""

include "single.pxi"
