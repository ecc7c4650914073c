"""Recover a scene from its frames, as a short series of nonnegative least-squares problems.

This is iteratively reweighted least squares. Each round penalises the differences between
neighbouring pixels, with smaller weights where the last estimate had an edge. The penalty is
proportional to the noise variance, which is estimated from the last residual.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from sknnqp._core.bounded import multiplicative
from sknnqp._core.bounded.multiplicative_split import MatrixFreeSplit
from sknnqp._core.designs.base import Design
from sknnqp._core.designs.operator import OperatorDesign
from sknnqp._core.naming import Array
from sknnqp._core.problem import LeastSquaresProblem
from sknnqp._core.solve import solve
from sknnqp._core.solvers import Solver, request
from sknnqp.imaging._camera import Camera
from sknnqp.imaging._grid import Grid, differences

_ROUNDS = 6
# The penalty's overall weight, and the relative squared difference below which a region is flat.
_STRENGTH, _FLAT = 0.4, 0.04
# A multiplicative update barely moves values near zero, so this is added to all while solving.
_OFFSET = 1.0


class _PenalisedCamera(OperatorDesign):
    """The camera's rows, and under them a row for each weighted difference."""

    def __init__(self, camera: Camera, grid: Grid) -> None:
        self.camera, self.grid, self.roots = camera, grid, np.sqrt(grid.weights)
        self.n_readings = camera.n_frames * int(np.prod(camera.shape))
        shape = self.n_readings + grid.weights.size, grid.degrees.size
        # OperatorDesign's constructor would store bound methods, making a reference cycle.
        Design.__init__(self, shape, None, None)

    def parts(self, x: Array) -> tuple[Array, Array]:
        """Return the positive and the negative part of the Hessian, times x."""
        positive = self.camera.back_project(self.camera.photograph(x)).ravel()
        positive += self.grid.degrees.ravel() * x
        return positive, self.grid.neighbour_sums(x)

    def _forward(self, x: Array) -> Array:
        steps = self.roots * differences(x.reshape(self.camera.scene_shape))
        return np.concatenate([self.camera.photograph(x).ravel(), steps.ravel()])

    def _backward(self, rows: Array) -> Array:
        down, across = self.roots * rows[self.n_readings :].reshape(self.roots.shape)
        scene = self.camera.back_project(rows[: self.n_readings]) - down - across
        scene[1:] += down[:-1]
        scene[:, 1:] += across[:, :-1]
        return scene.ravel()

    def _squares(self) -> Array:
        return (self.camera.back_project(np.ones(self.n_readings), 2) + self.grid.degrees).ravel()


def reconstruct(frames: Array, camera: Camera, smoothness: float, n_iter: int) -> Array:
    """Return the scene. Channels come first, and no value of the frames is above one."""
    scene, visible = _shift_and_add(frames, camera), camera.visible()
    # The typical difference between neighbouring pixels of the scene.
    contrast = np.sqrt(_squared_differences(frames[:, 0]).sum(axis=0) / camera.factor).mean() + 1e-9
    noise = contrast / 4
    round_ends = np.linspace(0, n_iter, min(_ROUNDS, n_iter) + 1).astype(int)
    for count in np.diff(round_ends):
        local = ndimage.gaussian_filter(_squared_differences(scene), (0, 1, 1)) / contrast**2
        # These weights majorise a penalty that grows as the root of a difference's size.
        weights = smoothness * _STRENGTH * (noise / contrast) ** 2 * (2 * local + _FLAT) ** -0.75
        scene = _solve(frames, _PenalisedCamera(camera, Grid(weights)), scene, int(count))
        residual = frames - [camera.photograph(channel) for channel in scene]
        unfitted = max(1 - _degrees_of_freedom(camera, weights) / visible.sum(), 0.2)
        noise = max(np.sqrt(np.mean(residual[:, visible] ** 2) / unfitted), contrast / 50)
    return scene


def _squared_differences(channels: Array) -> Array:
    return np.mean(differences(channels) ** 2, axis=1)


def _shift_and_add(frames: Array, camera: Camera) -> Array:
    cover = camera.back_project(np.ones(frames.shape[1:]))
    scene = np.array([camera.back_project(channel) for channel in frames]) / (cover + 1e-300)
    # A pixel that no frame sees takes the value of the nearest one that is seen.
    nearest = ndimage.distance_transform_edt(
        cover < 1e-9, return_distances=False, return_indices=True
    )
    return np.ascontiguousarray(scene[:, nearest[0], nearest[1]])


def _solve(frames: Array, design: _PenalisedCamera, start: Array, n_iter: int) -> Array:
    raised = (frames + _OFFSET) * design.camera.visible()
    targets = np.zeros((len(frames), design.shape[0]))
    targets[:, : design.n_readings] = raised.reshape(len(frames), -1)
    n = design.shape[1]
    problem = LeastSquaresProblem(design, targets, np.full(n, _OFFSET), np.full(n, np.inf))
    update = multiplicative.method("xiao-chen", MatrixFreeSplit(design.parts, design.camera.cost))
    asked = request("xiao-chen", {"epsilon": 0}, tol=0, max_iter=n_iter)
    asked = replace(asked, solver=Solver(update, None))
    # The solver replaces a start that lies wholly on the bound, so stay just above it.
    result = solve(problem, asked, np.maximum(start, 1e-15).reshape(len(start), n) + _OFFSET)
    return result.x.reshape(start.shape) - _OFFSET


def _degrees_of_freedom(camera: Camera, weights: Array) -> float:
    """Estimate the fit's degrees of freedom, treating the camera and the penalty as filters."""
    frequencies = np.linspace(0, np.pi, 65)[1::2]
    gain = np.abs(
        np.exp(1j * np.outer(frequencies, np.arange(len(camera.footprint)))) @ camera.footprint
    )
    data_term = camera.n_frames / camera.factor**2 * np.outer(gain, gain) ** 2
    roughness = np.add.outer(2 - 2 * np.cos(frequencies), 2 - 2 * np.cos(frequencies))
    typical = np.quantile(weights[:, ::3, ::3], np.linspace(0.05, 0.95, 10))[:, None, None]
    return float(np.mean(data_term / (data_term + typical * roughness + 1e-300)) * weights[0].size)
