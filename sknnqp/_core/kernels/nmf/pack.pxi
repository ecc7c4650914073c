# What every NMF kernel shares. The including module defines `real` and SKNNQP_REAL.

from cython.parallel cimport prange, threadid
from libc.math cimport M_PI, fma, sqrt
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memset

from sknnqp._core.kernels.simd cimport share

import numpy as np


cdef extern from "pack.h" nogil:
    # Cython takes a pack for a number, and the C compiler knows better.
    ctypedef real pack
    ctypedef void dispatched "PACK_KERNEL"
    enum:
        LANES "PACK_LANES"
        PACK_BYTES

    bint wide_runs "pack_wide_runs"()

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


WIDE_RUNS = wide_runs()
N_LANES = LANES


def aligned(Py_ssize_t rows, Py_ssize_t width):
    """Return an empty array that starts a cache line, so that its packs do not straddle two."""
    memory = np.empty(rows * width + 16, DTYPE)
    cdef real[::1] view = memory
    cdef Py_ssize_t skip = (64 - <size_t>&view[0] % 64) % 64 // sizeof(real)
    return memory[skip : skip + rows * width].reshape(rows, width)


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
