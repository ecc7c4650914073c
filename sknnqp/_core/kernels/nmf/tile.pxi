# The half-step's problem, a pack of rows at a time. Each lane holds one row x of a factor, and
# minimises x'Gx/2 - b'x over x >= 0, with G scaled to a unit diagonal.

include "../linalg/narrow/arrays.pxi"
include "../linalg/narrow/panels.pxi"
include "../linalg/narrow/lanes.pxi"
include "../linalg/narrow/sparse_rows.pxi"

from libc.math cimport sqrt

cdef enum:
    TASK_ROWS = 32
    VECTORS = 8  # of k packs, in a Tile


cdef struct Problem:
    Py_ssize_t rows
    Py_ssize_t k
    Py_ssize_t first  # the variables before this one are fixed
    const real* cross
    real l1
    real l2
    # Row i's G is scales[i] * grams[groups[i]], plus value * f f' for each of its listed entries,
    # where f is that entry's row of `other`. With no scales, grams[0] serves every row.
    const real* grams
    const real* scales
    const int32_t* groups
    Compressed listed
    const real* other
    Py_ssize_t width  # of `other`
    bint has_ridge
    const real* ridge  # for each row, an addition to the diagonal of its G


cdef struct Tile:
    pack* x
    pack* b
    pack* gradient
    pack* direction
    pack* step
    pack* bent  # G @ step
    pack* size  # the root of G's diagonal before scaling
    pack* unit  # its inverse, or zero
    pack* spare  # the solver's own
    real* shared  # the scaled G of all lanes, or NULL
    pack* own  # the scaled G of each lane
    real* scratch


cdef Tile place_vectors(pack* memory, Py_ssize_t k) noexcept nogil:
    """Return a tile that has no G yet."""
    cdef Tile t
    t.x, t.b, t.gradient, t.direction = memory, memory + k, memory + 2 * k, memory + 3 * k
    t.step, t.bent, t.size, t.unit = memory + 4 * k, memory + 5 * k, memory + 6 * k, memory + 7 * k
    t.spare = memory + VECTORS * k
    t.shared = NULL
    t.own = NULL
    t.scratch = NULL
    return t


include "own_grams.pxi"


cdef Problem problem_of(subproblem) except *:
    """Read a `Subproblem`, but for its weights."""
    cross, grams, penalty = subproblem.cross, subproblem.grams, subproblem.penalty
    cdef Problem p
    memset(&p, 0, sizeof(p))
    p.rows, p.k, p.first = length_of(cross, 0), length_of(cross, 1), subproblem.n_fixed
    p.cross = readable(cross, p.rows, p.k)
    p.grams = <const real*>vector_of(grams, real_type(), max(1, length_of(grams, 0)) * p.k * p.k)
    p.l1, p.l2 = penalty.l1, penalty.l2
    if not 0 <= p.first <= p.k:
        raise ValueError(f"{p.first} of {p.k} variables cannot be fixed.")
    return p


cdef class Tiles:
    """A `Subproblem`, and a tile for each thread."""

    cdef Problem problem
    cdef list held
    cdef real* memory
    cdef real* shared
    cdef Py_ssize_t spare
    cdef Py_ssize_t room  # of one tile
    cdef Tile* by_thread

    def __init__(self, subproblem, Py_ssize_t spare, int threads):
        self.problem, self.held, self.spare = problem_of(subproblem), [subproblem], spare
        cdef Py_ssize_t k = self.problem.k
        cdef bint weighted = subproblem.weights is not None
        if threads < 1 or spare < 0:
            raise ValueError("A half-step needs a thread, and a nonnegative number of steps.")
        self.room = (VECTORS * k + spare) * LANES + CACHE_LINE
        if weighted:
            self.room += read_weights(&self.problem, subproblem, self.held)
        self.memory = reserve(self.held, threads * self.room + k * k)
        if weighted:
            memset(self.memory, 0, threads * self.room * sizeof(real))
        else:
            self.shared = self.memory + threads * self.room
            self.scale_shared(threads)
        self.by_thread = <Tile*>reserve(self.held, threads * sizeof(Tile))
        for thread in range(threads):
            self.by_thread[thread] = self.tile(thread)

    cdef void scale_shared(self, int threads) noexcept:
        cdef Py_ssize_t k = self.problem.k, a, b
        cdef const real* gram = self.problem.grams
        cdef Tile t = self.tile(0)
        cdef real* units = <real*>t.x
        cdef real size
        cdef int thread
        for a in range(k):
            size = sqrt(<double>gram[a * k + a] + self.problem.l2)
            units[a] = 1 / size if size > 0 else 0
            t.size[a], t.unit[a] = splat(size), splat(units[a])
        for a in range(k):
            for b in range(k):
                self.shared[a * k + b] = <real>(gram[a * k + b] * (<double>units[a] * units[b]))
            self.shared[a * k + a] = 1
        for thread in range(1, threads):
            memcpy(self.tile(thread).size, t.size, 2 * k * sizeof(pack))

    cdef int run(self, Task do, const void* job, double products, int threads) except -1:
        """Run a job on all rows, each of which takes so many products with G."""
        cdef const Problem* p = &self.problem
        if p.listed.starts != NULL:
            products += 4 + p.listed.starts[p.rows] / (p.rows + 1.0)
        cdef double work = p.rows * products * p.k * (p.k + 16) / 4
        return run_tasks(do, job, pieces(p.rows, TASK_ROWS), work, threads)

    cdef Tile tile(self, int thread) noexcept nogil:
        cdef Py_ssize_t k = self.problem.k
        cdef Tile t = place_vectors(<pack*>(self.memory + thread * self.room), k)
        t.shared = self.shared
        if self.shared == NULL:
            t.own = t.spare + self.spare
            t.scratch = <real*>(t.own + k * k)
        return t


cdef void load_tile(
    const Problem* p, Tile* t, Py_ssize_t top, Py_ssize_t count, const real* start
) noexcept nogil:
    """Set up rows from `top` on, at `start` (the whole factor) or at zero."""
    cdef Py_ssize_t k = p.k, a
    cdef pack* x = t.x
    cdef pack* b = t.b
    cdef pack l1 = splat(p.l1)
    if t.shared == NULL:
        build_own_grams(p, t, top, count)
    gather(p.cross + top * k, k, count, k, b)
    if start == NULL:
        memset(x, 0, k * sizeof(pack))
    else:
        gather(start + top * k, k, count, k, x)
    for a in range(k):
        b[a], x[a] = (b[a] - l1) * t.unit[a], x[a] * t.size[a]


cdef void store_tile(
    const Problem* p, Tile* t, Py_ssize_t top, Py_ssize_t count, real* out
) noexcept nogil:
    cdef Py_ssize_t a
    for a in range(p.first, p.k):
        t.x[a] = t.x[a] * t.unit[a]
    scatter(t.x + p.first, p.k, count, p.k - p.first, out + top * p.k + p.first)


cdef inline void apply_own_rows(
    int n_rows, const pack* rows, Py_ssize_t first, Py_ssize_t k, const pack* vector, pack* out
) noexcept nogil:
    cdef pack sums[4]
    cdef Py_ssize_t b
    cdef int a
    for a in range(n_rows):
        sums[a] = splat(0)
    for b in range(first, k):
        for a in range(n_rows):
            sums[a] += rows[a * k + b] * vector[b]
    for a in range(n_rows):
        out[a] = sums[a]


cdef void apply_gram(
    const Tile* t, Py_ssize_t first, Py_ssize_t k, const pack* vector, pack* out
) noexcept nogil:
    """out = G @ vector, among the variables from `first` on."""
    cdef Py_ssize_t a = first, free = k - first
    if t.shared != NULL:
        combine(t.shared + first * k + first, k, free, vector + first, free, out + first, False)
        return
    while a + 4 <= k:
        apply_own_rows(4, t.own + a * k, first, k, vector, out + a)
        a += 4
    while a < k:
        apply_own_rows(1, t.own + a * k, first, k, vector, out + a)
        a += 1


cdef inline void set_gradient(Tile* t, Py_ssize_t k) noexcept nogil:
    cdef Py_ssize_t a
    apply_gram(t, 0, k, t.x, t.gradient)
    for a in range(k):
        t.gradient[a] -= t.b[a]


cdef inline pack can_move(pack x, pack gradient) noexcept nogil:
    return either(less(splat(0), x), less(gradient, splat(0)))
