"""Passes over pixel grids.

A grid's edge weights come as `down[i, j]`, between rows i and i + 1, and `across[i, j]`, between
columns j and j + 1. Both have the grid's shape, with zeros where there is no edge.
"""

from cython.parallel cimport prange
from libc.math cimport INFINITY
from libc.string cimport memset

import numpy as np

from sknnqp._core.kernels.shapes cimport require_fit
from sknnqp._core.kernels.simd.layout cimport share
from sknnqp._core.kernels.simd.vectors cimport axpy


cdef struct Camera:
    # Pixel (i, j) of frame k is a weighted mean of the scene's square of side `n_taps` whose
    # corner is corners[k] + factor * (i, j). A pixel whose square leaves the scene counts as zero.
    Py_ssize_t n_frames, height, width, scene_height, scene_width, factor, n_taps
    const Py_ssize_t* corners
    const double* taps


cdef bint _have_shape(shape, arrays):
    return 0 not in shape and {np.shape(array) for array in arrays} == {shape}


cdef Camera _camera(
    const double[:, ::1] scene, const double[:, :, ::1] frames, const Py_ssize_t[:, ::1] corners,
    const double[:, :, ::1] taps, Py_ssize_t factor,
) except *:
    require_fit(_have_shape((frames.shape[0], 2), [corners]))
    require_fit(_have_shape((frames.shape[0], 2, taps.shape[2]), [taps]))
    require_fit(factor > 0)
    return Camera(
        frames.shape[0], frames.shape[1], frames.shape[2], scene.shape[0], scene.shape[1], factor,
        taps.shape[2], &corners[0, 0], &taps[0, 0, 0],
    )


cdef inline (Py_ssize_t, Py_ssize_t) _visible(
    const Camera* camera, Py_ssize_t left
) noexcept nogil:
    """Return the range of a frame's columns that lie inside the scene."""
    cdef Py_ssize_t factor = camera.factor
    return (
        (max(-left, 0) + factor - 1) // factor,
        min(max(camera.scene_width - camera.n_taps - left + factor, 0) // factor, camera.width),
    )


cdef void _photograph(
    const Camera* camera, const double* scene, double* frames, double* line,
    Py_ssize_t start, Py_ssize_t stop,
) noexcept nogil:
    cdef Py_ssize_t i, j, k, t, top, left, first, last
    cdef Py_ssize_t width = camera.scene_width, n_taps = camera.n_taps, factor = camera.factor
    cdef const double* taps
    cdef double* out
    cdef double tap
    for i in range(start, stop):
        for k in range(camera.n_frames):
            out = frames + (k * camera.height + i) * camera.width
            memset(out, 0, camera.width * sizeof(double))
            top, left = camera.corners[2 * k] + factor * i, camera.corners[2 * k + 1]
            if top < 0 or top + n_taps > camera.scene_height:
                continue
            taps = camera.taps + 2 * k * n_taps
            memset(line, 0, width * sizeof(double))
            for t in range(n_taps):
                axpy(taps[t], scene + (top + t) * width, line, width)
            first, last = _visible(camera, left)
            for t in range(n_taps):
                tap = taps[n_taps + t]
                for j in range(first, last):
                    out[j] += tap * line[left + t + factor * j]


def photograph(
    const double[:, ::1] scene, const Py_ssize_t[:, ::1] corners, const double[:, :, ::1] taps,
    Py_ssize_t factor, double[:, :, ::1] frames, int threads,
):
    """frames = the scene, seen through each frame's taps: down in taps[k, 0], across in [k, 1]."""
    cdef Camera camera = _camera(scene, frames, corners, taps, factor)
    cdef double[:, ::1] lines = np.empty((threads, scene.shape[1]))
    cdef Py_ssize_t part
    for part in prange(threads, nogil=True, num_threads=threads):
        _photograph(
            &camera, &scene[0, 0], &frames[0, 0, 0], &lines[part, 0],
            share(camera.height, part, threads), share(camera.height, part + 1, threads),
        )


cdef void _back_project(
    const Camera* camera, const double* frames, double* scene, double* line,
    Py_ssize_t start, Py_ssize_t stop,
) noexcept nogil:
    """Fill the scene's rows from start to stop."""
    cdef Py_ssize_t i, j, k, t, top, left, first, last
    cdef Py_ssize_t width = camera.scene_width, n_taps = camera.n_taps, factor = camera.factor
    cdef const double* taps
    cdef const double* row
    cdef double tap
    memset(scene + start * width, 0, (stop - start) * width * sizeof(double))
    for i in range(camera.height):
        for k in range(camera.n_frames):
            top, left = camera.corners[2 * k] + factor * i, camera.corners[2 * k + 1]
            if top < 0 or top + n_taps > camera.scene_height or not start - n_taps < top < stop:
                continue
            row = frames + (k * camera.height + i) * camera.width
            taps = camera.taps + 2 * k * n_taps
            memset(line, 0, width * sizeof(double))
            first, last = _visible(camera, left)
            for t in range(n_taps):
                tap = taps[n_taps + t]
                for j in range(first, last):
                    line[left + t + factor * j] += tap * row[j]
            for t in range(max(start - top, 0), min(stop - top, n_taps)):
                axpy(taps[t], line, scene + (top + t) * width, width)


def back_project(
    const double[:, :, ::1] frames, const Py_ssize_t[:, ::1] corners, const double[:, :, ::1] taps,
    Py_ssize_t factor, double[:, ::1] scene, int threads,
):
    """The adjoint of `photograph`."""
    cdef Camera camera = _camera(scene, frames, corners, taps, factor)
    cdef double[:, ::1] lines = np.empty((threads, scene.shape[1]))
    cdef Py_ssize_t part, rows = scene.shape[0]
    for part in prange(threads, nogil=True, num_threads=threads):
        _back_project(
            &camera, &frames[0, 0, 0], &scene[0, 0], &lines[part, 0],
            share(rows, part, threads), share(rows, part + 1, threads),
        )


cdef void _neighbour_sums(
    const double* x, const double* down, const double* across, double* out,
    Py_ssize_t size, Py_ssize_t width,
) noexcept nogil:
    cdef Py_ssize_t p
    for p in range(size - 1):
        out[p] = across[p] * x[p + 1]
    out[size - 1] = 0
    for p in range(1, size):
        out[p] += across[p - 1] * x[p - 1]
    for p in range(size - width):
        out[p] += down[p] * x[p + width]
    for p in range(width, size):
        out[p] += down[p - width] * x[p - width]


def neighbour_sums(
    const double[:, :, ::1] x, const double[:, ::1] down, const double[:, ::1] across,
    double[:, :, ::1] out,
):
    """out = each pixel's weighted sum of its four neighbours, for each layer of x."""
    cdef Py_ssize_t k, width = x.shape[2], size = x.shape[1] * width
    require_fit(_have_shape((x.shape[0], x.shape[1], width), [out]))
    require_fit(_have_shape((x.shape[1], width), [down, across]))
    with nogil:
        for k in range(x.shape[0]):
            _neighbour_sums(&x[k, 0, 0], &down[0, 0], &across[0, 0], &out[k, 0, 0], size, width)


cdef inline void _onto_simplex(double* point, Py_ssize_t n) noexcept nogil:
    """Project by Michelot's method: raise a threshold until no more entries fall below it."""
    cdef Py_ssize_t k, count, previous = n + 1
    cdef double total, threshold = -INFINITY, top = point[0]
    if n == 2:
        point[0] = min(max((1 + point[0] - point[1]) / 2, 0), 1)
        point[1] = 1 - point[0]
        return
    for k in range(n):
        top = max(top, point[k])
    while True:
        total, count = 0, 0
        for k in range(n):
            if point[k] - top > threshold:
                total += point[k] - top
                count += 1
        if count >= previous:
            break
        threshold, previous = (total - 1) / count, count
    for k in range(n):
        point[k] = max(point[k] - top - threshold, 0)


def relax_labels(
    double[:, :, ::1] x, const double[:, :, ::1] costs, const double[:, ::1] down,
    const double[:, ::1] across, const double[:, ::1] steps, double relaxation, Py_ssize_t sweeps,
):
    """Sweep over the pixels, moving each one's probabilities past their best and onto the simplex.

    `steps` is one over a pixel's total weight, or zero where the pixel is fixed. A pixel is skipped
    while neither it nor a neighbour has changed.
    """
    cdef Py_ssize_t n_classes = x.shape[0], width = x.shape[2], size = x.shape[1] * width
    cdef Py_ssize_t sweep, p, k, above, below, left, right
    require_fit(_have_shape((n_classes, x.shape[1], width), [costs]))
    require_fit(_have_shape((x.shape[1], width), [down, across, steps]))
    cdef double[::1] point = np.empty(n_classes)
    cdef unsigned char[::1] awake = np.ones(size, np.uint8)
    cdef const double* downs = &down[0, 0]
    cdef const double* acrosses = &across[0, 0]
    cdef const double* inverse = &steps[0, 0]
    cdef const double* cost = &costs[0, 0, 0]
    cdef double* layers = &x[0, 0, 0]
    cdef double* layer
    cdef double pull
    cdef bint changed
    with nogil:
        for sweep in range(sweeps):
            for p in range(size):
                if not awake[p] or inverse[p] == 0:
                    continue
                # Off the grid, the index is that of some edge without weight.
                above = p - width if p >= width else size - 1
                left = p - 1 if p else size - 1
                below, right = min(p + width, size - 1), min(p + 1, size - 1)
                for k in range(n_classes):
                    layer = layers + k * size
                    pull = (
                        downs[above] * layer[above] + downs[p] * layer[below]
                        + acrosses[p] * layer[right] - cost[k * size + p]
                        + acrosses[left] * layer[left]
                    )
                    point[k] = (1 - relaxation) * layer[p] + relaxation * inverse[p] * pull
                _onto_simplex(&point[0], n_classes)
                changed = False
                for k in range(n_classes):
                    changed |= layers[k * size + p] != point[k]
                    layers[k * size + p] = point[k]
                if changed:
                    awake[above] = awake[below] = awake[left] = awake[right] = True
                awake[p] = changed
