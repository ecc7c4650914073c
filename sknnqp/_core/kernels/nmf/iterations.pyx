"""Whole iterations of "nmcg" and "cd", which call the kernels of the factors' precision.

They reach X only through tasks, which a `Rows` runs on each of its blocks. For X in memory and
without weights, no Python code runs between one routine iteration and the next.
"""

cimport numpy as cnp
from libc.float cimport DBL_EPSILON, DBL_MAX, FLT_EPSILON
from libc.math cimport INFINITY, pow

from functools import partial

import numpy as np

from sknnqp._core.kernels.linalg.narrow import double as double_products, single as single_products
from sknnqp._core.kernels.machine import max_threads
from sknnqp._core.kernels.nmf import beta_double, beta_single
from sknnqp._core.kernels.nmf import double as double_steps, single as single_steps

cnp.import_array()

cdef object pairwise_sum = np.add.reduce


cdef bint is_single(cnp.ndarray factor) except -1:
    return factor.itemsize == 4


cpdef product_kernels(factor):
    return single_products if is_single(factor) else double_products


cpdef step_kernels(factor):
    return single_steps if is_single(factor) else double_steps


cpdef beta_kernels(factor):
    return beta_single if is_single(factor) else beta_double


cdef empty_like(cnp.ndarray factor):
    return cnp.PyArray_EMPTY(factor.ndim, factor.shape, cnp.PyArray_TYPE(factor), 0)


cdef double total_of(values) except? -1:
    return pairwise_sum(values, None, float)


cdef int threads_here(int wanted) except -1:
    """A task may have been sent to a worker that has fewer threads to give."""
    return min(wanted, <int>max_threads())


cpdef double penalty_of(factor, penalty) except? -1:
    """Return l1 * sum(factor) + l2 * |factor|^2 / 2."""
    cdef double l1 = penalty.l1, l2 = penalty.l2
    return step_kernels(factor).elastic_net(factor, l1, l2) if l1 or l2 else 0


cdef class OneBlock:
    """The methods of `Rows` that run a task, where `self.block` is all of X."""

    def run(self, task, state, *arguments):
        return task(self.block, state, *arguments)

    def ask(self, task, state, *arguments):
        return task(self.block, state, *arguments)[1]

    def change(self, task, state, *arguments):
        return task(state, *arguments)


cdef class Iterations:
    """A solver under way. Its attributes are those of an `Iterate`."""

    cdef readonly Py_ssize_t n_iter
    cdef readonly double value, residual
    cdef readonly bint converged
    cdef readonly object W, Ht, prior

    cdef int iterate(self) except -1:
        raise NotImplementedError

    def run(self, double last):
        """Iterate until converged, or up to number `last`. Return the values before the final one.

        Each half-step answers Ctrl-C.
        """
        cdef list earlier = []
        self.iterate()
        while self.n_iter < last and not self.converged:
            earlier.append(self.value)
            self.iterate()
        return earlier


include "stopping.pxi"
include "alternation.pxi"
include "squared_steps.pxi"
include "row_problems.pxi"
include "newton_steps.pxi"
include "sweeps.pxi"
