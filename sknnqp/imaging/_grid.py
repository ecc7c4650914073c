"""Weighted edges between each pixel and its four neighbours."""

import numpy as np

from sknnqp._core.kernels import imaging as kernel
from sknnqp._core.naming import Array


def differences(pictures: Array) -> Array:
    """Return the steps down and across, on a new first axis; zero where the picture ends."""
    steps = np.zeros((2, *pictures.shape))
    np.subtract(pictures[..., 1:, :], pictures[..., :-1, :], out=steps[0, ..., :-1, :])
    np.subtract(pictures[..., 1:], pictures[..., :-1], out=steps[1, ..., :-1])
    return steps


class Grid:
    """The Laplacian ``degrees - neighbour_sums``, from weights shaped like `differences`."""

    def __init__(self, weights: Array) -> None:
        self.weights = np.array(weights, order="C")
        self.weights[0, -1] = self.weights[1, :, -1] = 0
        self.degrees = self.neighbour_sums(np.ones(weights.shape[1:]))

    def neighbour_sums(self, pictures: Array) -> Array:
        layers = pictures.reshape(-1, *self.weights.shape[1:])
        out = np.empty(layers.shape)
        kernel.neighbour_sums(layers, self.weights[0], self.weights[1], out)
        return out.reshape(pictures.shape)

    def laplacian(self, pictures: Array) -> Array:
        return self.degrees * pictures - self.neighbour_sums(pictures)
