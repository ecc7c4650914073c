"""Cut a photograph into four classes from a few straight scribbles."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_sample_image

from sknnqp.imaging import segment

image = load_sample_image("china.jpg")
scribbles = np.zeros(image.shape[:2], int)
scribbles[30:34, 280:600] = scribbles[20:150, 20:24] = scribbles[160:164, 340:560] = 1  # sky
scribbles[60:380, 200:204] = scribbles[290:294, 100:290] = scribbles[170:174, 120:280] = 2  # tower
scribbles[250:254, 380:540] = scribbles[212:216, 380:540] = 3  # lake and far shore
scribbles[415:419, 10:620] = scribbles[190:415, 615:619] = scribbles[190:415, 15:19] = 4  # trees

labels, probabilities = segment(image, scribbles, return_probabilities=True)
print("Pixels in each class:", np.bincount(labels.ravel())[1:])

figure, axes = plt.subplots(1, 3, figsize=(13, 3.3), layout="constrained")
colours = {"cmap": "tab10", "vmin": 1, "vmax": 10, "interpolation": "nearest"}
axes[0].imshow(image)
axes[0].imshow(np.ma.masked_equal(scribbles, 0), **colours)
axes[1].imshow(image)
axes[1].imshow(labels, alpha=0.55, **colours)
axes[2].imshow(probabilities[1], cmap="gray")
for axis, title in zip(axes, ["Scribbles", "Labels", "Probability of the tower"], strict=True):
    axis.set_title(title)
    axis.set_axis_off()
output = Path(__file__).parent / "output"
output.mkdir(exist_ok=True)
figure.savefig(output / "segmentation.png")
