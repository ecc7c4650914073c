import numpy as np
import pytest

from sknnqp._core.kernels import imaging


def test_kernels_refuse_arrays_that_do_not_fit():
    layers, grid, narrow = np.ones((2, 4, 5)), np.ones((4, 5)), np.ones((4, 4))
    one_corner, taps = np.zeros((1, 2), np.intp), np.ones((2, 2, 3))
    calls = [
        lambda: imaging.neighbour_sums(layers, grid, narrow, layers.copy()),
        lambda: imaging.neighbour_sums(layers, grid, grid, layers[:1].copy()),
        lambda: imaging.relax_labels(layers, layers, grid, grid, narrow, 1.0, 1),
        lambda: imaging.photograph(grid, one_corner, taps, 1, layers, 1),
        lambda: imaging.back_project(layers, one_corner, taps, 1, grid, 1),
    ]
    for call in calls:
        with pytest.raises(ValueError, match="do not fit together"):
            call()
