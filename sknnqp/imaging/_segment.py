"""Segmentation from scribbles."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter
from sklearn.exceptions import ConvergenceWarning

from sknnqp._core.naming import Array
from sknnqp._core.parameters import check_choice, check_flag, check_integer, check_real
from sknnqp._core.runtime.memory import require_memory
from sknnqp._core.runtime.threads import own_threads
from sknnqp._core.step import Limits
from sknnqp._inputs.arrays import as_floats
from sknnqp._inputs.warning import warn
from sknnqp.imaging._grid import Grid, differences
from sknnqp.imaging._labelling import SOLVERS, Labelling
from sknnqp.imaging._mixture import log_likelihoods
from sknnqp.imaging._pictures import as_channels

# The default smoothness grows with the pixel count, so that enlarging a picture keeps its labels.
_SMOOTHNESS_PER_PIXEL = 0.025
_WEAKEST_EDGE = 1e-3
# Costs are capped, because the mixtures are unreliable for colours far from every scribble.
_LARGEST_COST = 5.0
# Added to each component's variance, as a share of the picture's.
_COLOUR_NOISE = 1e-3


def segment(
    image: ArrayLike,
    scribbles: ArrayLike,
    *,
    smoothness: float | None = None,
    edges: str = "contrast",
    n_components: int = 5,
    solver: str = "relaxation",
    tol: float = 1e-2,
    max_iter: int = 10_000,
    return_probabilities: bool = False,
    channel_axis: int | None = None,
) -> Any:
    """Label every pixel of a picture, from a few that the user has labelled.

    Minimises, over class probabilities x that sum to one at each pixel, the sum over classes of::

        smoothness / 2 * (sum over neighbouring pairs p, q of w_pq (x_p - x_q)^2) + sum of d_p x_p

    where d is the cost of a pixel's colour under a Gaussian mixture fitted to the class's
    scribbles [1]_.

    Parameters
    ----------
    image : array-like of shape (height, width), or with one more axis for colour
        The picture, of any real dtype and in any units.
    scribbles : array-like of shape (height, width)
        0 for an unmarked pixel, or else its class: any positive integer. At least two must occur.
    smoothness : float, optional
        Larger values give more weight to edges and to nearness to a scribble, and less to
        colour. The default is the number of pixels divided by 40.
    edges : {"contrast", "cosine"}, default="contrast"
        The weights w: falling with the colour difference, or the cosine between the two colours
        as in [1]_, which ignores brightness and needs a far smaller `smoothness`.
    n_components : int, default=5
        The largest number of Gaussians in a class's mixture.
    solver : {"relaxation", "multiplicative"}, default="relaxation"
        Projected over-relaxation from coarse to fine, or the far slower two-step algorithm of
        [1]_. Both solve the same problem.
    tol : float, default=1e-2
        Stop once the duality gap per pixel is at most this. The costs d lie between 0 and 5.
    max_iter : int, default=10000
        The limit on passes over the picture. Reaching it gives a ``ConvergenceWarning``.
    return_probabilities : bool, default=False
        Whether to return x as well.
    channel_axis : int, optional
        The axis of `image` that holds colour. By default it is the last of three.

    Returns
    -------
    labels : ndarray of shape (height, width)
        Each pixel's most probable class. Scribbled pixels keep theirs.
    probabilities : ndarray of shape (n_classes, height, width)
        Only if `return_probabilities` is true. The classes are in increasing order.

    References
    ----------
    .. [1] X. Xiao and D. Chen, "Multiplicative iteration for nonnegative quadratic programming".

    Examples
    --------
    >>> from sknnqp.imaging import segment
    >>> image = [[10, 12, 200, 205], [11, 9, 13, 198]]
    >>> segment(image, [[1, 0, 0, 2], [0, 0, 0, 0]])
    array([[1, 1, 2, 2],
           [1, 1, 1, 2]])
    """
    check_real("smoothness", smoothness, 1e-12, 1e12, also=[None])
    check_choice("edges", edges, ["contrast", "cosine"])
    check_integer("n_components", n_components, 1)
    check_choice("solver", solver, SOLVERS)
    check_real("tol", tol, 0)
    check_integer("max_iter", max_iter, 1)
    check_flag("return_probabilities", return_probabilities)
    colours, _ = as_channels("image", image, ("height", "width"), channel_axis)
    classes, marks = _as_marks(scribbles, colours.shape[1:])
    with own_threads():
        problem = make_labelling(colours, marks, smoothness, edges, n_components)
        result = problem.solve(solver, Limits(tol, max_iter))
    if not result.success:
        warn(
            f"segment did not converge: solver {solver!r} ended with status '{result.status}' "
            f"after {result.n_iter} iterations, at a duality gap of {result.kkt_residual:.1e} per "
            "pixel. Increase max_iter or tol, or lower smoothness.",
            ConvergenceWarning,
        )
    labels = classes[result.x.argmax(axis=0)]
    return (labels, result.x) if return_probabilities else labels


def _as_marks(scribbles: ArrayLike, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Return the classes, and a mask of each one's scribbles."""
    values = as_floats("scribbles", scribbles)
    if values.shape != shape:
        raise ValueError(
            f"scribbles must have the image's height and width {shape}, but its shape is "
            f"{values.shape}. If the image's colours are not on its last axis, set channel_axis."
        )
    classes = np.unique(values[values != 0])
    if np.any((classes < 0) | (classes > 2**53) | (classes % 1 != 0)):
        raise ValueError("scribbles must hold 0 for unmarked pixels, and positive integers.")
    if len(classes) < 2:
        raise ValueError(
            f"scribbles must mark at least two classes, but it marks {len(classes)}. Give the "
            "background a class too: 0 means unmarked."
        )
    require_memory(
        80.0 * len(classes) * values.size,
        f"Segmenting into {len(classes)} classes",
        "Use fewer classes or a smaller picture.",
    )
    dtype = np.asarray(scribbles).dtype
    return classes.astype(dtype if dtype.kind in "iu" else int), values == classes[:, None, None]


def make_labelling(
    colours: Array, marks: Array, smoothness: float | None, edges: str, n_components: int
) -> Labelling:
    """Build the quadratic program for a picture with channels first."""
    colours = colours / (np.abs(colours).max() or 1)
    standard = colours - colours.mean(axis=(1, 2), keepdims=True)
    standard /= standard.std() or 1
    weights = _contrast_weights(standard) if edges == "contrast" else _cosine_weights(colours)
    alpha = _SMOOTHNESS_PER_PIXEL * marks[0].size if smoothness is None else smoothness
    pixels = standard.reshape(len(standard), -1)
    logs = np.array(
        [log_likelihoods(standard[:, mark], pixels, n_components, _COLOUR_NOISE) for mark in marks]
    )
    costs = np.minimum(logs.max(axis=0) - logs, _LARGEST_COST).reshape(marks.shape)
    return Labelling(Grid(alpha * np.maximum(weights, _WEAKEST_EDGE)), costs, marks.astype(float))


def _contrast_weights(colours: Array) -> Array:
    steps = differences(gaussian_filter(colours, (0, 0.7, 0.7)))
    squares = np.einsum("ecij,ecij->eij", steps, steps)
    return np.exp(-0.6 * squares / (squares.mean() or 1))


def _cosine_weights(colours: Array) -> Array:
    lengths = np.linalg.norm(colours, axis=0)
    # The cosine is undefined for black, so treat it as grey.
    unit = np.where(lengths > 0, colours / np.where(lengths > 0, lengths, 1), len(colours) ** -0.5)
    return 1 - np.sum(differences(unit) ** 2, axis=1) / 2
