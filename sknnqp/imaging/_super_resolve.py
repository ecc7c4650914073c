"""Multi-frame super-resolution."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import uniform_filter

from sknnqp._core.naming import Array
from sknnqp._core.parameters import check_flag, check_integer, check_real
from sknnqp._core.runtime.memory import require_memory
from sknnqp._core.runtime.threads import own_threads
from sknnqp._inputs.arrays import as_floats, refuse_masked
from sknnqp.imaging._camera import Camera
from sknnqp.imaging._pictures import as_channels
from sknnqp.imaging._reconstruction import reconstruct
from sknnqp.imaging._registration import estimate_shifts

_SMALLEST_SIDE = 5


def super_resolve(
    frames: ArrayLike,
    factor: int,
    *,
    shifts: ArrayLike | None = None,
    blur: float = 0.0,
    smoothness: float = 1.0,
    max_iter: int = 180,
    return_shifts: bool = False,
    channel_axis: int | None = None,
) -> Any:
    """Combine shifted, low-resolution frames of one scene into a larger and sharper picture.

    Minimises the sum over frames of ``|D S_k x - b_k|^2`` over ``x >= 0`` by the multiplicative
    update of [1]_, where ``S_k`` is a bilinear shift and ``D`` a mean over squares. A penalty on
    roughness suppresses noise. It is weaker at edges, and scales with the estimated noise.

    Parameters
    ----------
    frames : array-like of shape (n_frames, height, width), or with one more axis for colour
        An array, or a list of pictures of one size. Values are intensities, in any units; noise
        may dip below zero.
    factor : int
        How many times larger the result is, along each side.
    shifts : array-like of shape (n_frames, 2), optional
        How far each frame's content has moved (down, right), in the frames' pixels, as for
        `scipy.ndimage.shift`. They are taken relative to the first frame. By default they are
        estimated, which works up to about a third of the frames' size.
    blur : float, default=0.0
        The standard deviation, in the frames' pixels, of a Gaussian blur to undo as well. Try
        0.3 to 0.5 for a real lens.
    smoothness : float, default=1.0
        A multiplier of the penalty. 0 leaves the problem of [1]_, where only stopping early
        limits the noise.
    max_iter : int, default=180
        The number of multiplicative updates. All are taken, and there is no convergence warning.
    return_shifts : bool, default=False
        Whether to return the shifts as well.
    channel_axis : int, optional
        The axis of the stacked `frames` that holds colour. By default it is the last of four.

    Returns
    -------
    image : ndarray of shape (factor * height, factor * width), or with colour as in a frame
        The first frame's view as float64, in the input's units. It is nonnegative, and is not
        clipped from above.
    shifts : ndarray of shape (n_frames, 2)
        Only if `return_shifts` is true.

    References
    ----------
    .. [1] X. Xiao and D. Chen, "Multiplicative iteration for nonnegative quadratic programming".

    Examples
    --------
    >>> import numpy as np
    >>> from sknnqp.imaging import super_resolve
    >>> scene = np.pad(np.ones((15, 15)), (16, 17))
    >>> moved = [np.roll(scene, move, (0, 1)) for move in [(0, 0), (0, 1), (1, 0), (1, 1)]]
    >>> frames = [picture.reshape(24, 2, 24, 2).mean(axis=(1, 3)) for picture in moved]
    >>> bool(np.abs(super_resolve(frames, 2) - scene).max() < 0.1)
    True
    """
    check_integer("factor", factor, 1)
    check_real("blur", blur, 0, 10)
    check_real("smoothness", smoothness, 0, 1e12)
    check_integer("max_iter", max_iter, 1)
    check_flag("return_shifts", return_shifts)
    stack, axis = _as_stack(frames, channel_axis)
    factor, (n_channels, n_frames, height, width) = int(factor), stack.shape
    given = None if shifts is None else _as_shifts(shifts, n_frames, (height, width))
    require_memory(
        (200 + 300 * n_channels) * (height + 2 + 6 * blur) * (width + 2 + 6 * blur) * factor**2,
        f"A result of {factor * height} x {factor * width} pixels",
        "Use a smaller factor, or crop the frames.",
    )
    unit = np.abs(stack).max() or 1.0
    stack = stack / unit
    # Noise may dip below zero, but a local mean should not.
    if uniform_filter(stack[:, 0], (1, 5, 5)).min() < -0.2:
        raise ValueError(
            "frames has negative regions, but the result is nonnegative. Add a constant to the "
            "frames first, and subtract it from the result."
        )
    with own_threads():
        moves = estimate_shifts(stack.mean(axis=0)) if given is None else given
        camera = Camera((height, width), factor, moves, blur)
        scene = reconstruct(stack, camera, smoothness, max_iter)
    inner = slice(camera.margin, -camera.margin)
    image = scene[:, inner, inner] * unit
    image = image[0] if axis is None else np.ascontiguousarray(np.moveaxis(image, 0, axis - 1))
    return (image, moves) if return_shifts else image


def _as_stack(frames: Any, channel_axis: int | None) -> tuple[Array, int | None]:
    if isinstance(frames, list | tuple):
        for k, frame in enumerate(frames):
            refuse_masked(f"frames[{k}]", frame)
            if np.shape(frame) != np.shape(frames[0]):
                raise ValueError(
                    f"All frames must have the same shape, but frames[0] has {np.shape(frames[0])} "
                    f"and frames[{k}] has {np.shape(frame)}."
                )
    stack, axis = as_channels("frames", frames, ("n_frames", "height", "width"), channel_axis)
    if axis == 0:
        raise ValueError(
            "channel_axis counts the axes of the stacked frames, whose first runs over the "
            "frames. For frames with their channels first, use channel_axis=1."
        )
    if min(stack.shape[2:]) < _SMALLEST_SIDE:
        raise ValueError(
            f"frames must be at least {_SMALLEST_SIDE} pixels a side, but they read as "
            f"{stack.shape[1]} frames of {stack.shape[2]} x {stack.shape[3]}. Pass a list of "
            "pictures, and check channel_axis."
        )
    return stack, axis


def _as_shifts(shifts: ArrayLike, n_frames: int, shape: tuple[int, int]) -> Array:
    moves = as_floats("shifts", shifts)
    if moves.shape != (n_frames, 2):
        raise ValueError(
            f"shifts must have shape ({n_frames}, 2), a pair (down, right) for each frame, but "
            f"its shape is {moves.shape}."
        )
    moves = moves - moves[0]
    if (beyond := (np.abs(moves) >= shape).any(axis=1)).any():
        raise ValueError(
            f"shifts moves frame {beyond.argmax()} wholly out of the first frame's view. Shifts "
            "are in the frames' pixels, not the result's."
        )
    return moves
