from libc.float cimport DBL_EPSILON as EPSILON

ctypedef double real

cdef extern from *:
    """
    #define SKNNQP_REAL double
    """

DTYPE = "float64"

include "pack.pxi"
include "dense.pxi"
include "sparse.pxi"
include "tile.pxi"
include "cg.pxi"
include "cd.pxi"
include "pivoting.pxi"
include "residual.pxi"
