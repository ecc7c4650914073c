# What every NMF kernel shares. The including module defines `real` and SKNNQP_REAL.

from cython.parallel cimport prange, threadid
from libc.math cimport M_PI, fma, sqrt
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memset

from sknnqp._core.kernels.simd cimport dispatched, share

import numpy as np


cdef extern from "pack.h" nogil:
    # Cython takes a pack for a number, and the C compiler knows better.
    ctypedef real pack
    enum: LANES "PACK_LANES"

    pack splat "pack_splat"(real value)
    pack load "pack_load"(const real* address)
    void store "pack_store"(real* address, pack a)
    pack less "pack_less"(pack a, pack b)
    pack keep "pack_keep"(pack mask, pack a)
    pack drop "pack_drop"(pack mask, pack a)
    pack either "pack_either"(pack mask, pack other)
    pack where "pack_where"(pack mask, pack a, pack b)
    bint any_lane "pack_any"(pack mask)
    pack root "pack_sqrt"(pack a)
    real sum_lanes "pack_sum"(pack a)
    void prefetch "pack_prefetch"(const void* address)


cdef inline pack larger(pack a, pack b) noexcept nogil:
    return where(less(a, b), b, a)


cdef inline pack smaller(pack a, pack b) noexcept nogil:
    return where(less(b, a), b, a)


cdef inline pack positive(pack a) noexcept nogil:
    return keep(less(splat(0), a), a)


cdef inline pack ratio(pack a, pack b) noexcept nogil:
    """a / b where b is positive, and zero elsewhere."""
    return keep(less(splat(0), b), a / b)


cdef inline real lane_of(pack a, Py_ssize_t lane) noexcept nogil:
    return (<real*>&a)[lane]


cdef inline Py_ssize_t pieces(Py_ssize_t total, Py_ssize_t size) noexcept nogil:
    return (total + size - 1) // size
