import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import multivariate_normal
from sklearn.exceptions import ConvergenceWarning

from benchmarks.imaging import grabcut_cases, intersection_over_union
from sknnqp import solve_qp
from sknnqp.imaging import segment
from sknnqp.imaging._mixture import log_likelihoods
from sknnqp.imaging._segment import make_labelling


def patches(height=45, width=61, noise=20):
    """Return a noisy picture of three regions, a scribble in each, and the truth."""
    rows, columns = np.mgrid[:height, :width]
    truth = np.where(columns < width // 3, 3, np.where(rows < height // 2, 7, 20))
    palette = np.zeros((21, 3))
    palette[[3, 7, 20]] = [180, 60, 60], [60, 160, 70], [70, 70, 170]
    image = palette[truth] + noise * np.random.default_rng(0).standard_normal((height, width, 3))
    marked = np.isin(rows, [height // 4, 3 * height // 4]) & (abs(columns - width // 3) > 1)
    return image.clip(0, 255).astype(np.uint8), truth * marked, truth


IMAGE, SCRIBBLES, TRUTH = patches()


@pytest.mark.parametrize("edges", ["contrast", "cosine"])
@pytest.mark.parametrize("solver", ["relaxation", "multiplicative"])
def test_both_solvers_reach_the_optimum_of_solve_qp(solver, edges):
    image, scribbles, _ = patches(8, 11, noise=60)
    marks = scribbles == np.array([3, 7, 20])[:, None, None]
    problem = make_labelling(image.transpose(2, 0, 1).astype(float), marks, 20, edges, 5)
    down, across = problem.grid.weights.reshape(2, -1)
    W = sp.diags_array([down[:-11], across[:-1]], offsets=[11, 1])
    Q = np.kron(np.eye(3), sp.csgraph.laplacian((W + W.T).toarray()))
    c, sums = problem.costs.ravel(), np.tile(np.eye(88), 3)
    expected = solve_qp(Q, c, A_eq=sums, b_eq=np.ones(88), bounds=(marks.ravel(), None))
    assert expected.success
    assert np.mean((expected.x > 0.01) & (expected.x < 0.99)) > 0.1

    settings = {"smoothness": 20, "edges": edges, "solver": solver, "tol": 1e-7}
    x = segment(image, scribbles, max_iter=10**5, return_probabilities=True, **settings)[1].ravel()
    assert -1e-7 <= x @ Q @ x / 2 + c @ x - expected.fun <= 88 * 1e-7
    assert_allclose(x, expected.x, atol=1e-3)


def test_cosine_weights_are_the_papers():
    colours = IMAGE.transpose(2, 0, 1) + 1.0
    marks = np.array([SCRIBBLES == 3, SCRIBBLES == 7])
    down = make_labelling(colours, marks, 1, "cosine", 1).grid.weights[0, :-1]
    lengths = np.linalg.norm(colours, axis=0)
    assert_allclose(down, np.sum(colours[:, 1:] * colours[:, :-1], 0) / lengths[1:] / lengths[:-1])


def test_the_mixture_finds_planted_components():
    rng = np.random.default_rng(0)
    parts = [multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]]), multivariate_normal([9, 0], 0.3)]
    samples = np.vstack([parts[0].rvs(1500, rng), parts[1].rvs(500, rng)])
    expected = np.log(0.75 * parts[0].pdf(samples) + 0.25 * parts[1].pdf(samples))
    found = log_likelihoods(samples.T, samples.T, 2, 1e-6) - np.log(2 * np.pi)
    assert np.abs(found - expected).mean() < 0.1


@pytest.mark.parametrize("solver", ["relaxation", "multiplicative"])
def test_three_classes(solver):
    labels, probabilities = segment(IMAGE, SCRIBBLES, solver=solver, return_probabilities=True)
    assert np.mean(labels == TRUTH) > 0.99
    assert_array_equal(labels, np.array([3, 7, 20])[probabilities.argmax(axis=0)])


@given(
    shape=st.tuples(st.integers(1, 9), st.integers(2, 9)),
    n_classes=st.integers(2, 6),
    levels=st.sampled_from([1, 2, 256]),
    solver=st.sampled_from(["relaxation", "multiplicative"]),
    seed=st.integers(0, 1000),
)
def test_scribbles_hold_and_probabilities_sum_to_one(shape, n_classes, levels, solver, seed):
    rng = np.random.default_rng(seed)
    scribbles = rng.integers(1, n_classes + 1, shape) * (rng.random(shape) < 0.3)
    scribbles.flat[[0, -1]] = 1, 2
    image = rng.integers(0, levels, shape)
    labels, x = segment(image, scribbles, solver=solver, return_probabilities=True)
    assert_array_equal(labels[scribbles > 0], scribbles[scribbles > 0])
    assert x.min() >= 0
    assert_allclose(x.sum(axis=0), 1, atol=1e-12)


@pytest.mark.parametrize("shape", [(5001, 1), (301, 201)])
def test_a_flat_picture_is_cut_halfway(shape):
    scribbles = np.zeros(shape, np.uint8)
    scribbles[0], scribbles[-1] = 1, 2
    labels = segment(np.zeros(shape), scribbles)
    assert labels.dtype == np.uint8
    assert np.mean(labels == 1) == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize(
    "image", [IMAGE.astype(np.uint16) * 257, IMAGE / np.float32(255), IMAGE * 1e300, IMAGE - 99.0]
)
def test_units_do_not_matter(image):
    assert_array_equal(segment(image, SCRIBBLES), segment(IMAGE, SCRIBBLES))


def test_channel_axis_and_grey():
    assert_array_equal(
        segment(IMAGE.transpose(2, 0, 1), SCRIBBLES, channel_axis=0), segment(IMAGE, SCRIBBLES)
    )
    assert np.mean(segment(IMAGE[..., 0] - 1.0 * IMAGE[..., 1], SCRIBBLES) == TRUTH) > 0.97


def test_the_iteration_limit_warns():
    with pytest.warns(ConvergenceWarning, match="after 3 iterations"):
        segment(IMAGE, SCRIBBLES, solver="multiplicative", max_iter=3)


def test_grabcut_pictures(data_folder):
    cases = grabcut_cases(np.load(data_folder / "seg_grabcut.npz"))
    assert np.mean([intersection_over_union(segment(i, s), mask) for i, s, mask in cases]) >= 0.85


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"scribbles": SCRIBBLES[1:]}, "height and width"),
        ({"scribbles": SCRIBBLES > 0}, "at least two classes"),
        ({"scribbles": SCRIBBLES * 0}, "at least two classes"),
        ({"scribbles": -SCRIBBLES}, "positive integers"),
        ({"scribbles": SCRIBBLES / 2}, "positive integers"),
        ({"image": IMAGE * np.nan}, "NaN"),
        ({"image": IMAGE[None]}, "must have shape"),
        ({"smoothness": 0}, "'smoothness'"),
        ({"solver": "sha"}, "'solver'"),
        ({"edges": "sobel"}, "'edges'"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        segment(**{"image": IMAGE, "scribbles": SCRIBBLES, **arguments})
