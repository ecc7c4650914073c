from libc.float cimport FLT_EPSILON as EPSILON

ctypedef float real

cdef extern from *:
    """
    #define SKNNQP_REAL float
    """

DTYPE = "float32"

include "pack.pxi"
include "dense.pxi"
include "sparse.pxi"
include "tile.pxi"
include "cg.pxi"
include "cd.pxi"
