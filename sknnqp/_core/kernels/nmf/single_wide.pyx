"""The NMF kernels in single precision, for AVX-512. Import this only if WIDE_RUNS."""

cdef extern from *:
    """
    #define SKNNQP_WIDE
    """

include "single.pxi"
