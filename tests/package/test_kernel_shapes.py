"""A kernel refuses arrays that do not fit together, and does not read past their ends."""

import numpy as np
import pytest

from sknnqp._core.kernels import imaging
from sknnqp._core.kernels.bounded import coordinate_sweeps, multiplicative, nmcg, two_loop
from sknnqp._core.kernels.kkt import bounds
from sknnqp._core.kernels.linalg import cholesky_panels, sparse_products, symmetric

pytestmark = pytest.mark.kernels

IDENTITY = np.ones(3), np.arange(3), np.arange(4)


def schedule(variables=(0, 1, 2)):
    return coordinate_sweeps.Schedule(np.array(variables), 1, *np.ones((3, 3)), 0, 1)


def joined():
    return symmetric.join(IDENTITY, (np.ones(0), np.arange(0), np.arange(1)))


def three():
    return np.ones(3)


# Each call fits together if its argument is 3.
CALLS = [
    lambda n: schedule([n % 3 * 2]),
    lambda n: coordinate_sweeps.dense_hessian(
        schedule(), np.eye(n), *np.ones((2, 1, 3)), np.ones(1), 1
    ),
    lambda n: coordinate_sweeps.sparse_hessian(schedule(), *IDENTITY, np.ones(n), three(), 0),
    lambda n: coordinate_sweeps.sparse_columns(
        schedule(), *IDENTITY, 3, np.ones(n), 1, None, three(), three(), 0
    ),
    lambda n: multiplicative.Matrix(3, np.ones(n * n), None, None, None),
    lambda n: multiplicative.update(0, np.ones((3, 3)), np.ones((6, n))),
    lambda n: nmcg.step_to(three(), three(), three(), 1, three(), np.ones(n), three()),
    lambda n: nmcg.secant_sums(np.ones(n), three(), three(), three(), True),
    lambda n: bounds.read_points(
        *np.ones((2, 3, 3)), np.ones(n), *np.ones((6, 3)), np.ones((5, 3)), 1
    ),
    lambda n: bounds.write_violations(*np.ones((5, 3)), np.ones(n)),
    lambda n: cholesky_panels.gather(np.eye(n), np.arange(3), three(), 0, np.eye(3), 1),
    lambda n: cholesky_panels.factor_panel(np.eye(3, n), 0, 1),
    lambda n: symmetric.measure_envelope(joined(), np.arange(3) % n),
    lambda n: symmetric.reorder(joined(), np.arange(n), three(), 3),
    lambda n: symmetric.upper_triangle(joined(), np.ones(n, np.uint8), three()),
    lambda n: two_loop.scale([np.ones((2, n))], three(), three(), 0),
    lambda n: sparse_products.dot_lines(np.ones(n), *IDENTITY[1:], three(), three(), 1),
    lambda n: sparse_products.combine_lines(*IDENTITY, np.ones(n), np.ones((1, 3))),
    lambda n: sparse_products.survey(*IDENTITY, True, np.ones(n), np.ones((3, 3))),
    lambda n: imaging.neighbour_sums(np.ones((1, 3, 3)), np.eye(3), np.eye(n), np.ones((1, 3, 3))),
    lambda n: imaging.relax_labels(*np.ones((2, 2, 3, 3)), np.eye(3), np.eye(3), np.eye(n), 1, 1),
    lambda n: imaging.photograph(
        np.eye(3), np.zeros((n, 2), np.intp), np.ones((3, 2, 1)), 1, np.ones((3, 3, 3)), 1
    ),
]


@pytest.mark.parametrize("call", CALLS)
def test_a_short_array_is_refused(call):
    call(3)
    with pytest.raises(ValueError, match="do not fit together"):
        call(2)
