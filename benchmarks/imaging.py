"""Segmentation beside scikit-image's random walker, and super-resolution beside interpolation."""

import warnings

import numpy as np
from scipy import ndimage
from skimage import color, data, segmentation, transform

from benchmarks.harness import Row, load_arrays, race
from sknnqp.imaging import segment, super_resolve


def make_frames(scene, n_frames=16, factor=4, noise=0.01, seed=0):
    """Return shifted, averaged and noisy frames of a grey scene, and their shifts."""
    rng = np.random.default_rng(seed)
    shifts = rng.uniform(-1, 1, (n_frames, 2))
    shifts[0] = 0
    moved = np.array([ndimage.shift(scene, factor * shift, mode="reflect") for shift in shifts])
    frames = moved.reshape(n_frames, len(scene) // factor, factor, -1, factor).mean(axis=(2, 4))
    return frames + noise * rng.standard_normal(frames.shape), shifts


def psnr(picture, scene):
    return -10 * np.log10(np.mean((picture - scene) ** 2))


def intersection_over_union(labels, mask):
    """Of the object, which is class 1 and 255 in the mask; 128 is undecided."""
    found, true = (labels == 1)[mask != 128], (mask == 255)[mask != 128]
    return np.sum(found & true) / np.sum(found | true)


def grabcut_cases(archive, scribbles="scribbles2"):
    names = [key.removeprefix("image_") for key in archive if key.startswith("image_")]
    return [[archive[f"{part}_{name}"] for part in ("image", scribbles, "mask")] for name in names]


def segmentation_rows(repeats):
    cases = grabcut_cases(load_arrays("seg_grabcut"))

    def walk():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return [segmentation.random_walker(i, s, channel_axis=-1) for i, s, _ in cases]

    runs = race([walk, lambda: [segment(i, s) for i, s, _ in cases]], repeats)
    masks = [mask for *_, mask in cases]
    theirs, ours = (np.mean(list(map(intersection_over_union, out, masks))) for _, out in runs)
    accuracy = f"mean IoU {ours:.3f} against {theirs:.3f}"
    times = [seconds for seconds, _ in runs]
    return [Row("segment, 8 GrabCut pictures", "random_walker", *times, accuracy, ours >= 0.85, 1)]


def super_resolution_rows(repeats):
    rows = []
    scenes = {"camera": data.camera() / 255, "astronaut": color.rgb2gray(data.astronaut())}
    for name, scene in scenes.items():
        frames, _ = make_frames(scene)
        calls = [
            lambda frames=frames: transform.rescale(frames[0], 4, order=3),
            lambda frames=frames: super_resolve(frames, 4),
        ]
        (their_time, cubic), (our_time, resolved) = race(calls, repeats)
        theirs, ours = psnr(cubic, scene), psnr(resolved, scene)
        label = f"super_resolve, 16 frames of 128 x 128, {name}"
        accuracy = f"{ours:.1f} dB against {theirs:.1f} dB"
        rows.append(
            Row(label, "cubic interpolation", their_time, our_time, accuracy, ours >= theirs + 4)
        )
    return rows


WORKLOADS = {"segment": segmentation_rows, "super_resolve": super_resolution_rows}
