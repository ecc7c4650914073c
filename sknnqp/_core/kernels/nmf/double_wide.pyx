"""The NMF kernels in double precision, for AVX-512. Import this only if WIDE_RUNS."""

cdef extern from *:
    """
    #define SKNNQP_WIDE
    """

include "double.pxi"
