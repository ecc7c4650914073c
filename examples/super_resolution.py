"""Combine 16 small, noisy, shifted frames of a photograph into one four times larger."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy import ndimage
from sklearn.datasets import load_sample_image

from sknnqp.imaging import super_resolve

scene = load_sample_image("flower.jpg")[90:330, 190:430] / 255
rng = np.random.default_rng(0)
moves = np.vstack([[0, 0], rng.uniform(-4, 4, (15, 2))])
moved = np.array([ndimage.shift(scene, (*move, 0), order=1, mode="reflect") for move in moves])
frames = moved.reshape(16, 60, 4, 60, 4, 3).mean(axis=(2, 4))
frames += 0.01 * rng.standard_normal(frames.shape)

pictures = {
    "First frame": frames[0].repeat(4, axis=0).repeat(4, axis=1),
    "Cubic interpolation": ndimage.zoom(frames[0], (4, 4, 1), grid_mode=True, mode="reflect"),
    "super_resolve": super_resolve(frames, 4, channel_axis=-1),
}

figure, axes = plt.subplots(1, 3, figsize=(10, 3.7), layout="constrained")
for axis, (title, picture) in zip(axes, pictures.items(), strict=True):
    decibels = -10 * np.log10(np.mean((picture - scene) ** 2))
    print(f"{title}: {decibels:.1f} dB")
    axis.imshow(picture.clip(0, 1))
    axis.set_title(f"{title}: {decibels:.1f} dB")
    axis.set_axis_off()
output = Path(__file__).parent / "output"
output.mkdir(exist_ok=True)
figure.savefig(output / "super_resolution.png")
