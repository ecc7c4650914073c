"""The NMF kernels in single precision."""

from libc.float cimport FLT_EPSILON as EPSILON
from scipy.linalg.cython_blas cimport sgemm as gemm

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
