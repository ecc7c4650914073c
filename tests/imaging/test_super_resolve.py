import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import ndimage
from scipy.optimize import nnls
from skimage import color, data, transform

from benchmarks.imaging import make_frames, psnr
from sknnqp.imaging import super_resolve
from sknnqp.imaging._camera import Camera
from sknnqp.imaging._grid import Grid
from sknnqp.imaging._reconstruction import _PenalisedCamera

CAMERA = data.camera()[60:316, 130:386] / 255
FRAMES, SHIFTS = make_frames(CAMERA[40:104, 60:156], 6, 2)


@pytest.mark.parametrize("scene", [CAMERA, color.rgb2gray(data.astronaut())[:256, 100:356]])
def test_it_gains_four_decibels_with_estimated_shifts(scene):
    frames, shifts = make_frames(scene)
    image, found = super_resolve(frames, 4, return_shifts=True)
    assert_allclose(found, shifts, atol=0.03)
    assert image.min() >= 0
    assert psnr(image, scene) >= psnr(transform.rescale(frames[0], 4, order=3), scene) + 4


def test_more_iterations_do_not_let_noise_in():
    scene = CAMERA[:128, :128]
    frames, _ = make_frames(scene, noise=0.05)
    short, long = (psnr(super_resolve(frames, 4, max_iter=n), scene) for n in (180, 1000))
    assert long > short - 0.5 > psnr(transform.rescale(frames[0], 4, order=3), scene) + 2


@given(
    factor=st.integers(1, 5),
    blur=st.sampled_from([0, 0.4]),
    shift=st.tuples(st.floats(-7, 7), st.floats(-7, 7)),
)
def test_the_camera_shifts_blurs_and_averages(factor, blur, shift):
    camera = Camera((5, 6), factor, np.array([shift]), blur)
    rng = np.random.default_rng(0)
    scene, frames = rng.random(camera.scene_shape), rng.random((1, 5, 6))
    blurred = ndimage.gaussian_filter(scene, blur * factor, radius=camera.margin - factor)
    moved = ndimage.shift(blurred, factor * np.array(shift), order=1, mode="nearest")
    inner = slice(camera.margin, -camera.margin)
    expected = moved[inner, inner].reshape(5, factor, 6, factor).mean(axis=(1, 3))
    assert_allclose(camera.photograph(scene), expected * camera.visible(), atol=1e-12)
    assert camera.visible().all() or max(map(abs, shift)) > 0.5
    assert np.vdot(camera.photograph(scene), frames) == pytest.approx(
        np.vdot(scene, camera.back_project(frames))
    )


def test_the_matrix_free_problem_is_consistent():
    rng = np.random.default_rng(0)
    camera = Camera((5, 5), 2, rng.uniform(-2, 2, (3, 2)), 0)
    design = _PenalisedCamera(camera, Grid(rng.random((2, *camera.scene_shape))))
    A, x = design.columns(np.arange(design.shape[1])), rng.random(design.shape[1])
    assert_allclose(design.norms, np.linalg.norm(A, axis=0))
    assert_allclose(design.adjoint(A @ x), A.T @ A @ x, atol=1e-12)
    assert_allclose(np.subtract(*design.parts(x)), A.T @ A @ x, atol=1e-12)


def test_without_the_penalty_it_is_nonnegative_least_squares():
    rng = np.random.default_rng(0)
    frames, shifts = rng.random((4, 6, 6)) ** 6 - 0.02, np.zeros((4, 2))
    expected = nnls(np.tile(np.eye(36), (4, 1)), frames.ravel())[0]
    assert (expected == 0).any()
    assert_allclose(super_resolve(frames, 1, shifts=shifts, smoothness=0).ravel(), expected, 1e-9)


@pytest.mark.parametrize("move", [(7, -12), (-19, 3)])
def test_large_shifts_and_a_change_of_brightness(move):
    small = transform.downscale_local_mean(data.camera(), 4)
    frames = [small[30:94, 30:94], 9 + np.roll(small, move, (0, 1))[30:94, 30:94]]
    found = super_resolve(frames, 1, max_iter=1, return_shifts=True)[1]
    assert_allclose(found[1], move, atol=0.02)


@pytest.mark.parametrize(
    ("dtype", "top"), [(np.uint8, 250), (np.uint16, 60000), (np.float32, 1), (float, 1e300)]
)
def test_the_result_is_in_the_inputs_units(dtype, top):
    levels = np.round(FRAMES.clip(0, 1) * 250)
    image = super_resolve((levels * (top / 250)).astype(dtype), 2)
    assert (image.dtype, image.shape) == (np.float64, (64, 96))
    assert_allclose(image / top, super_resolve(levels / 250, 2), atol=1e-5)


def test_colour_and_its_axis():
    grey = super_resolve(FRAMES, 2)
    frames = np.stack([FRAMES] * 3, axis=-1)
    assert_allclose(super_resolve(frames, 2), np.dstack([grey] * 3), atol=1e-9)
    frames[..., 1] = 0
    last = super_resolve(list(frames), 2, channel_axis=-1)
    assert_allclose(last[..., 1], 0, atol=1e-12)
    first = super_resolve(frames.transpose(0, 3, 1, 2), 2, channel_axis=1)
    assert_allclose(first, last.transpose(2, 0, 1))


def test_given_shifts_count_from_the_first_frame():
    image = super_resolve(FRAMES, 2, shifts=SHIFTS)
    assert_allclose(super_resolve(FRAMES, 2, shifts=SHIFTS + 3), image, atol=1e-9)
    assert_allclose(super_resolve(FRAMES, 2), image, atol=0.05)


@pytest.mark.parametrize("level", [0, 7])
@pytest.mark.parametrize("n_frames", [1, 3])
def test_flat_frames_stay_flat(level, n_frames):
    image, shifts = super_resolve(np.full((n_frames, 5, 9), level), 3, return_shifts=True)
    assert_allclose(image, level, atol=1e-9)
    assert_allclose(shifts, 0, atol=1e-6)


def test_memory_is_linear_in_the_pixels():
    frames = make_frames(CAMERA, 4)[0]
    tracemalloc.start()
    try:
        image = super_resolve(frames, 4, max_iter=12)
        assert tracemalloc.get_traced_memory()[1] < 70 * image.nbytes
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", ["text", "eia"])
def test_a_real_sequence_predicts_frames_that_it_was_not_given(name, data_folder):
    frames = np.load(data_folder / "sr_mdsp.npz")[name].astype(float)
    shifts = super_resolve(frames, 1, max_iter=1, return_shifts=True)[1]
    held = np.arange(len(frames)) % 5 == 2
    camera = Camera(frames.shape[1:], 4, shifts[held], 0)

    def error(image):
        predicted = camera.photograph(np.pad(image, camera.margin, "edge"))
        return np.std((predicted - frames[held])[camera.visible()])

    cubic = transform.rescale(frames[0], 4, order=3)
    assert error(super_resolve(frames[~held], 4)) < 0.75 * error(cubic)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"frames": [FRAMES[0], FRAMES[1, 1:]]}, "same shape"),
        ({"frames": FRAMES * np.nan}, "NaN"),
        ({"frames": FRAMES[0]}, "must have shape"),
        ({"frames": []}, "must have shape"),
        ({"frames": np.ones((20, 20, 3))}, "Pass a list of pictures"),
        ({"frames": FRAMES - 0.5}, "negative regions"),
        ({"frames": list(np.ma.masked_less(FRAMES, 0.5))}, "masked"),
        ({"factor": 0}, "'factor'"),
        ({"factor": 2.5}, "'factor'"),
        ({"factor": 10**6}, "GB of memory"),
        ({"shifts": SHIFTS[1:]}, "shifts must have shape"),
        ({"shifts": SHIFTS * np.nan}, "NaN"),
        ({"shifts": SHIFTS * 1e3}, "out of the first frame's view"),
        ({"channel_axis": -1}, "no axis for colour"),
        ({"frames": FRAMES[None], "channel_axis": 0}, "channel_axis=1"),
        ({"frames": FRAMES[None], "channel_axis": 4}, "out of range"),
        ({"blur": -1}, "'blur'"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        super_resolve(**{"frames": FRAMES, "factor": 2, **arguments})
