"""Unmix a simulated hyperspectral scene: with the spectra known, and with one of them unknown."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.ndimage import gaussian_filter

from sknnqp import NMF, ConstrainedLeastSquares, NonnegativeLeastSquares

rng = np.random.default_rng(0)
side, materials = 96, ["water", "vegetation", "soil"]
wavelengths = np.linspace(400, 2400, 150)


def band(centre, width):
    return np.exp(-(((wavelengths - centre) / width) ** 2))


spectra = np.array(
    [
        0.25 * band(480, 200) + 0.01,
        0.1 * band(550, 50)
        + 0.5 * band(1000, 300)
        + 0.25 * band(1650, 150)
        + 0.1 * band(2200, 150),
        0.45 * band(1800, 900) - 0.1 * band(1400, 50) - 0.15 * band(1900, 70),
    ]
)
fields = gaussian_filter(rng.standard_normal((3, side, side)), (0, 6, 6)).reshape(3, -1)
shares = np.exp(3 * fields / fields.std()).T
shares /= shares.sum(axis=1, keepdims=True)
pixels = np.maximum(shares @ spectra + 0.02 * rng.standard_normal((side**2, len(wavelengths))), 0)

# The bands are the samples, and every pixel is a target.
free = NonnegativeLeastSquares(fit_intercept=False).fit(spectra.T, pixels.T)
summing = ConstrainedLeastSquares(sum_to=1, fit_intercept=False).fit(spectra.T, pixels.T)
# Soil's spectrum is learnt. Its scale is arbitrary, so its largest share is set to one.
blind = NMF(3, fixed_components=spectra[:2], random_state=0).fit_transform(pixels)
blind[:, 2] /= np.quantile(blind[:, 2], 0.99)

maps = {
    "truth": shares,
    "nonnegative": free.coef_,
    "summing to one": summing.coef_,
    "NMF, soil unknown": blind,
}
figure, axes = plt.subplots(1, 5, figsize=(14, 3), layout="constrained")
for spectrum, material, colour in zip(spectra, materials, "bgr", strict=True):
    axes[0].plot(wavelengths, spectrum, colour, label=material)
axes[0].set(xlabel="wavelength (nm)", ylabel="reflectance", ylim=(0, 0.75))
axes[0].legend(fontsize="small")
for ax, (title, found) in zip(axes[1:], maps.items(), strict=True):
    error = np.sqrt(np.mean((found - shares) ** 2))
    ax.imshow(np.clip(found[:, ::-1], 0, 1).reshape(side, side, 3))
    ax.set(title=f"{title}\nerror {error:.3f}" if error else title, xticks=[], yticks=[])
    print(f"{title:20} RMS error of the shares {error:.4f}")

output = Path(__file__).parent / "output"
output.mkdir(exist_ok=True)
figure.savefig(output / "spectral_unmixing.png", dpi=100)
