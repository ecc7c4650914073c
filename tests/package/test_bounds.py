"""The forms of `bounds`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, linprog

from sknnqp import NonnegativeLeastSquares, solve_nnls, solve_qp

pytestmark = pytest.mark.filterwarnings("error")


def extremes(bounds, n):
    """The bounds as they were read, cut to [-9, 9]."""
    return [solve_nnls(np.eye(n), np.full(n, far), bounds=bounds).x for far in (-9, 9)]


@pytest.mark.parametrize("n", [1, 3, 4, 7])
@pytest.mark.parametrize("pair", [tuple, list])
def test_a_pair_for_each_variable_means_what_it_means_to_linprog(n, pair):
    rng = np.random.default_rng(n)
    bounds = [pair(np.sort(rng.normal(size=2))) for _ in range(n)]
    c = rng.normal(size=n)
    assert_allclose(solve_qp(np.zeros((n, n)), c, bounds=bounds).x, linprog(c, bounds=bounds).x)
    assert_allclose(extremes(np.array(bounds), n), np.transpose(bounds))


def test_none_in_a_pair_is_no_bound_and_one_pair_serves_all():
    assert_allclose(extremes([(0, None), (None, 1), (None, None)], 3), [[0, -9, -9], [9, 1, 9]])
    assert_allclose(extremes([(1, None)], 3), [[1, 1, 1], [9, 9, 9]])


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        ([(0, 1), (0, 1)], [[0, 0], [1, 1]]),  # the other reading fixes both
        ([(0, 5), (1, 2)], [[0, 1], [5, 2]]),  # the other reading is impossible
        (((0, 1), (0, 1)), [[0, 1], [0, 1]]),
        (((0, 1), (2, 3)), [[0, 1], [2, 3]]),
        ([np.array([0, 1]), np.array([2, 3])], [[0, 1], [2, 3]]),
        ([0, 1], [[0, 0], [1, 1]]),
        (Bounds([0, 1], [2, 3]), [[0, 1], [2, 3]]),
    ],
)
def test_two_variables_without_a_warning(bounds, expected):
    assert_allclose(extremes(bounds, 2), expected)


def test_two_pairs_keep_their_old_reading_with_a_warning():
    with pytest.warns(UserWarning, match="ambiguous") as caught:
        assert_allclose(extremes([(0, 1), (2, 3)], 2), [[0, 1], [2, 3]])
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="ambiguous"):
        NonnegativeLeastSquares(bounds=[(0, 1), (2, 3)]).fit(np.eye(2), [1, 2])


@pytest.mark.parametrize(
    ("bounds", "n"),
    [
        ([(0, 1)] * 4, 3),
        ([(0, 1), (0, 1)], 3),
        ([(0, 1), (2, 1), (0, 1)], 3),
        ([(0, 1), (0, np.nan), (0, 1)], 3),
        ([(0, 1), (0, 1, 2), (0, 1)], 3),
        ([(3, 2), (1, 0)], 2),
        ((np.nan, 1), 2),
        ((np.inf, None), 2),
        ("ab", 2),
        (1, 2),
    ],
)
def test_bad_bounds_are_named(bounds, n):
    with pytest.raises(ValueError, match="bounds"):
        extremes(bounds, n)


@pytest.mark.parametrize("dtype", ["f8", ">f8", "f4", "i8"])
def test_vectors_of_any_layout_are_read_alike(dtype):
    sides = np.array([[-3, 1], [0, 0], [2, 5]], dtype)[::-1]
    assert_allclose(extremes((sides[:, 0], sides[:, 1]), 3), sides.T)
