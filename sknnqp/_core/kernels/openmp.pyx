"""The calling thread's OpenMP limit, which threadpoolctl and OMP_NUM_THREADS set."""

cdef extern from "simd.h" nogil:
    bint SKNNQP_OPENMP
    int omp_get_max_threads()
    void omp_set_num_threads(int count)

ENABLED = SKNNQP_OPENMP


def max_threads():
    return omp_get_max_threads()


def set_max_threads(int count):
    omp_set_num_threads(count)
