"""The NMF kernels in double precision, for any processor."""

include "double.pxi"
