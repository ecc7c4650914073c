# The half-step's problem, a pack of rows at a time. Each lane holds one row x of a factor, and
# minimises x'Gx/2 - b'x over x >= 0, with G scaled to a unit diagonal.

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


cdef class Tiles:
    """A `Subproblem`, and a tile for each thread."""

    cdef Problem problem
    cdef object held
    cdef real[:, ::1] memory
    cdef real[:, ::1] shared
    cdef real[::1] size
    cdef Py_ssize_t spare

    def __init__(self, subproblem, Py_ssize_t spare, int threads):
        cdef const real[:, ::1] cross = subproblem.cross, other
        cdef const real[:, :, ::1] grams = subproblem.grams
        cdef const real[::1] scales
        cdef const int32_t[::1] groups
        cdef Problem* p = &self.problem
        cdef Py_ssize_t k = cross.shape[1], length = (VECTORS * k + spare) * LANES + 32
        p.rows, p.k, p.first = cross.shape[0], k, subproblem.n_fixed
        p.cross, p.grams = &cross[0, 0], &grams[0, 0, 0]
        p.l1, p.l2 = subproblem.penalty.l1, subproblem.penalty.l2
        self.held, self.spare = [subproblem], spare
        if subproblem.weights is None:
            self.scale_shared()
        else:
            scales, groups = subproblem.weights.scales, subproblem.weights.groups
            self.held.append(widened(subproblem.other, True))
            other = self.held[1]
            p.scales, p.groups, p.other, p.width = (
                &scales[0], &groups[0], &other[0, 0], other.shape[1]
            )
            p.listed = compressed(subproblem.weights.listed)
            length += k * k * LANES + (k + 1) * p.width
        self.memory = np.zeros((threads, length), DTYPE)

    cdef scale_shared(self):
        cdef Py_ssize_t k = self.problem.k, a, b
        cdef double product
        self.shared, self.size = np.empty((k, k), DTYPE), np.empty(k, DTYPE)
        for a in range(k):
            self.size[a] = sqrt(self.problem.grams[a * k + a] + self.problem.l2)
        for a in range(k):
            for b in range(k):
                product = <double>self.size[a] * self.size[b]
                self.shared[a, b] = self.problem.grams[a * k + b] / product if product > 0 else 0
            self.shared[a, a] = 1

    cdef Tile tile(self, int thread) noexcept nogil:
        cdef Tile t
        cdef Py_ssize_t k = self.problem.k, a
        t.x = <pack*>((<size_t>&self.memory[thread, 0] + 63) // 64 * 64)
        t.b, t.gradient, t.direction, t.step = t.x + k, t.x + 2 * k, t.x + 3 * k, t.x + 4 * k
        t.bent, t.size, t.unit, t.spare = t.x + 5 * k, t.x + 6 * k, t.x + 7 * k, t.x + VECTORS * k
        t.shared, t.own, t.scratch = NULL, NULL, NULL
        if self.problem.scales == NULL:
            t.shared = &self.shared[0, 0]
            for a in range(k):
                t.size[a] = splat(self.size[a])
                t.unit[a] = splat(1 / self.size[a] if self.size[a] > 0 else 0)
        else:
            t.own = t.spare + self.spare
            t.scratch = <real*>(t.own + k * k)
        return t


cdef inline void gather(
    const real* rows, Py_ssize_t count, Py_ssize_t k, pack* out
) noexcept nogil:
    """Turn `count` rows into lanes. Idle lanes repeat the last row."""
    cdef Py_ssize_t lane, a
    cdef Py_ssize_t starts[16]
    for lane in range(LANES):
        starts[lane] = min(lane, count - 1) * k
    for a in range(k):
        for lane in range(LANES):
            (<real*>out)[a * LANES + lane] = rows[starts[lane] + a]


cdef inline void scatter(
    const pack* lanes, Py_ssize_t count, Py_ssize_t first, Py_ssize_t k, real* rows
) noexcept nogil:
    cdef Py_ssize_t lane, a
    for lane in range(count):
        for a in range(first, k):
            rows[lane * k + a] = (<const real*>lanes)[a * LANES + lane]


cdef inline void add_outer_products(
    int n_rows, const Problem* p, Py_ssize_t start, Py_ssize_t stop, Py_ssize_t top,
    Py_ssize_t left, real* gram,
) noexcept nogil:
    """Add listed entries to one pack of some rows of `gram`, whose number must be a constant."""
    cdef pack sums[10]
    cdef pack weighted
    cdef const real* row
    cdef Py_ssize_t t, width = p.width
    cdef int a
    for a in range(n_rows):
        sums[a] = load(gram + (top + a) * width + left)
    for t in range(start, stop):
        row = p.other + p.listed.columns[t] * width
        weighted = splat(p.listed.values[t]) * load(row + left)
        for a in range(n_rows):
            sums[a] += splat(row[top + a]) * weighted
    for a in range(n_rows):
        store(gram + (top + a) * width + left, sums[a])


cdef inline void add_listed(const Problem* p, Py_ssize_t i, real* gram) noexcept nogil:
    """Add row i's listed entries to the lower triangle of `gram`.

    Its rows go in pairs: an odd k runs over into the padding, of `gram` and of `other`.
    """
    cdef Py_ssize_t start = p.listed.starts[i], stop, top, left, rows
    while start < p.listed.starts[i + 1]:
        stop = min(start + 2 * BATCH, p.listed.starts[i + 1])
        for left in range(pieces(p.k, LANES)):
            top = left * LANES // 2 * 2
            while top < p.k:
                rows = p.k - top
                if rows >= 10:
                    add_outer_products(10, p, start, stop, top, left * LANES, gram)
                    top += 10
                elif rows >= 7:
                    add_outer_products(8, p, start, stop, top, left * LANES, gram)
                    top += 8
                elif rows >= 5:
                    add_outer_products(6, p, start, stop, top, left * LANES, gram)
                    top += 6
                elif rows >= 3:
                    add_outer_products(4, p, start, stop, top, left * LANES, gram)
                    top += 4
                else:
                    add_outer_products(2, p, start, stop, top, left * LANES, gram)
                    top += 2
        start = stop


cdef inline void build_own_grams(
    const Problem* p, Tile* t, Py_ssize_t top, Py_ssize_t count
) noexcept nogil:
    cdef Py_ssize_t k = p.k, lane, i, a, b
    cdef const real* base
    cdef real* gram = t.scratch
    for lane in range(count):
        i = top + lane
        base = p.grams + p.groups[i] * k * k
        for a in range(k):
            for b in range(p.width):
                gram[a * p.width + b] = p.scales[i] * base[a * k + b] if b < k else 0
        add_listed(p, i, gram)
        for a in range(k):
            # What is left when missing entries cancel a diagonal entry is only rounding.
            if gram[a * p.width + a] <= 256 * EPSILON * p.scales[i] * base[a * k + a]:
                (<real*>t.size)[a * LANES + lane] = 0
            else:
                (<real*>t.size)[a * LANES + lane] = gram[a * p.width + a] + p.l2
            for b in range(a):
                (<real*>t.own)[(a * k + b) * LANES + lane] = gram[a * p.width + b]
    for a in range(k):
        for lane in range(count, LANES):
            (<real*>t.size)[a * LANES + lane] = 0
        t.size[a] = root(t.size[a])
        t.unit[a] = ratio(splat(1), t.size[a])
        for b in range(a):
            t.own[a * k + b] = t.own[a * k + b] * t.unit[a] * t.unit[b]
            t.own[b * k + a] = t.own[a * k + b]
        t.own[a * k + a] = splat(1)


cdef inline void load_tile(
    const Problem* p, Tile* t, Py_ssize_t top, Py_ssize_t count, const real* start
) noexcept nogil:
    """Set up rows from `top` on, at `start` (the whole factor) or at zero."""
    cdef Py_ssize_t a
    if t.shared == NULL:
        build_own_grams(p, t, top, count)
    gather(p.cross + top * p.k, count, p.k, t.b)
    if start != NULL:
        gather(start + top * p.k, count, p.k, t.x)
    for a in range(p.k):
        t.b[a] = (t.b[a] - splat(p.l1)) * t.unit[a]
        t.x[a] = t.x[a] * t.size[a] if start != NULL else splat(0)


cdef inline void store_tile(
    const Problem* p, Tile* t, Py_ssize_t top, Py_ssize_t count, real* out
) noexcept nogil:
    cdef Py_ssize_t a
    for a in range(p.first, p.k):
        t.x[a] = t.x[a] * t.unit[a]
    scatter(t.x, count, p.first, p.k, out + top * p.k)


cdef inline void apply_gram(
    const Tile* t, Py_ssize_t first, Py_ssize_t k, const pack* vector, pack* out
) noexcept nogil:
    """out = G @ vector, among the variables from `first` on."""
    cdef Py_ssize_t a, b
    if t.shared != NULL:
        strip(
            1, Strided(t.shared + first * k + first, 1, k, 0), k - first, k - first,
            <const real*>(vector + first), <real*>(out + first), LANES, 0, False,
        )
        return
    for a in range(first, k):
        out[a] = splat(0)
    for b in range(first, k):
        for a in range(first, k):
            out[a] += t.own[b * k + a] * vector[b]


cdef inline void set_gradient(Tile* t, Py_ssize_t k) noexcept nogil:
    cdef Py_ssize_t a
    apply_gram(t, 0, k, t.x, t.gradient)
    for a in range(k):
        t.gradient[a] -= t.b[a]


cdef inline pack can_move(pack x, pack gradient) noexcept nogil:
    return either(less(splat(0), x), less(gradient, splat(0)))
