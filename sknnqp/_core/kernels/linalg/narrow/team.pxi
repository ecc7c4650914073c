# Running a job's tasks on a team of threads. No result depends on which thread did a task.
#
# If another program has a core, the team waits a whole time slice for the thread that lost it, and
# a slice is longer than most jobs. So the time that the team saves is its credit, and once that is
# spent the calling thread works alone for a while.

from cpython.exc cimport PyErr_CheckSignals
from cpython.time cimport perf_counter
from cython.parallel cimport prange, threadid

from sknnqp._core.kernels.simd.layout cimport pieces

# Tasks run in rounds of about so many multiplications a thread, between which Ctrl-C gets through.
cdef double ROUND_WORK = 2e9
# In seconds. The first credit pays for waking the threads.
cdef double FIRST_CREDIT = 0.002, MOST_CREDIT = 0.02, LONGEST_REST = 0.5
cdef double REST_PER_LOSS = 30

cdef enum:
    MOST_CHUNKS = 512  # runs of tasks that a thread takes at once

# What the team may yet lose, and when its last rest ends. The GIL guards them.
cdef double credit = FIRST_CREDIT, rest_end = 0

# Does one task of a job, with the scratch memory of that thread.
ctypedef void (*Task)(const void* job, Py_ssize_t task, int thread) noexcept nogil


cdef int run_tasks(
    Task do, const void* job, Py_ssize_t n_tasks, double work, int threads
) except -1:
    """Run tasks that together take so many multiplications, without the GIL."""
    if threads < 1:
        raise ValueError("A kernel needs at least one thread.")
    cdef double n_rounds = max(work / ROUND_WORK, 1)
    cdef Py_ssize_t per_round = threads * <Py_ssize_t>(1 + n_tasks / n_rounds)
    cdef Py_ssize_t first = 0, last, task
    while first < n_tasks:
        PyErr_CheckSignals()
        last = min(n_tasks, first + per_round)
        # Even a team of one costs OpenMP several microseconds.
        if threads == 1 or last - first == 1 or perf_counter() < rest_end:
            with nogil:
                for task in range(first, last):
                    do(job, task, 0)
        else:
            run_on_team(do, job, first, last, threads)
        first = last
    return 0


cdef void run_on_team(
    Task do, const void* job, Py_ssize_t first, Py_ssize_t last, int threads
) noexcept:
    cdef Py_ssize_t size = pieces(last - first, min(32 * threads, <int>MOST_CHUNKS)), chunk, task
    cdef Py_ssize_t n_chunks = pieces(last - first, size)
    cdef double durations[MOST_CHUNKS]
    cdef double began = perf_counter(), ended
    with nogil:
        for chunk in prange(n_chunks, num_threads=threads, schedule="dynamic"):
            durations[chunk] = perf_counter()
            for task in range(first + chunk * size, min(last, first + (chunk + 1) * size)):
                do(job, task, threadid())
            durations[chunk] = perf_counter() - durations[chunk]
        ended = perf_counter()
    note_saving(time_alone(durations, n_chunks) - (ended - began), ended)


cdef double time_alone(const double* durations, Py_ssize_t n_chunks) noexcept:
    """Estimate one thread's time. The longest chunk may hold a stall, so it counts as the next."""
    cdef double total = 0, longest = 0, second = 0
    cdef Py_ssize_t chunk
    for chunk in range(n_chunks):
        total += durations[chunk]
        second = max(second, min(longest, durations[chunk]))
        longest = max(longest, durations[chunk])
    return total - longest + second


cdef void note_saving(double saving, double now) noexcept:
    global credit, rest_end
    credit = min(credit + saving, MOST_CREDIT)
    if credit < 0:
        rest_end = now + min(REST_PER_LOSS * (FIRST_CREDIT - credit), LONGEST_REST)
        credit = FIRST_CREDIT
