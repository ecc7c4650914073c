"""Estimate how far each frame's content has moved from the first frame's."""

import numpy as np
from scipy import fft, ndimage

from sknnqp._core.naming import Array

# Smoothing takes out most of the aliasing, which does not move with the content.
_SMOOTHING = 1.0
_BORDER = 2
_NEWTON_STEPS = 20


def estimate_shifts(frames: Array) -> Array:
    """Return (down, right) for each grey frame, in pixels; up to about a third of its size."""
    smooth = ndimage.gaussian_filter(frames - frames.mean(), (0, _SMOOTHING, _SMOOTHING))
    shifts = np.zeros((len(frames), 2))
    for k in range(1, len(frames)):
        shifts[k] = _refine(smooth[0], smooth[k], _whole_shift(smooth[0], smooth[k]))
    return shifts


def _best_move(slopes: Array, residual: Array) -> Array:
    """Return the least-squares move, clipped to a pixel; zero along a direction without texture."""
    slopes = slopes.reshape(2, -1)
    normal = slopes @ slopes.T
    normal += (1e-6 * np.trace(normal) + 1e-18 * residual.size + 1e-300) * np.eye(2)
    return np.clip(np.linalg.solve(normal, slopes @ residual.ravel()), -1, 1)


def _whole_shift(first: Array, frame: Array) -> Array:
    """Return the shift in whole pixels under which the overlapping parts correlate best."""
    lags = [np.arange(-(side // 3), side // 3 + 1) for side in first.shape]
    size = [fft.next_fast_len(side + side // 3, real=True) for side in first.shape]
    count, a, aa, b, bb, ab = _overlap_sums(first, frame, size)[:, lags[0][:, None], lags[1]]
    noise = 1e-9 * max(aa.max(), bb.max()) + 1e-30
    spreads = np.maximum(aa - a * a / count, noise) * np.maximum(bb - b * b / count, noise)
    correlation = (ab - a * b / count) / np.sqrt(spreads)
    # Penalise distance, even in a perfect match, so that a periodic pattern gets its least shift.
    mismatch = (1.02 - correlation) * (1 + np.hypot(lags[0][:, None], lags[1])) ** 0.3
    down, right = np.unravel_index(mismatch.argmin(), mismatch.shape)
    return np.array([lags[0][down], lags[1][right]], float)


def _overlap_sums(first: Array, frame: Array, size: list[int]) -> Array:
    """Return the overlap's sums of 1, a, a^2, b, b^2 and a b at each lag; a is `first`."""
    a, aa, b, bb, ones = fft.rfft2([first, first**2, frame, frame**2, np.ones(first.shape)], size)
    pairs = [(ones, ones), (a, ones), (aa, ones), (ones, b), (ones, bb), (a, b)]
    return fft.irfft2([left.conj() * right for left, right in pairs], size)


def _refine(first: Array, frame: Array, shift: Array) -> Array:
    """Take Gauss-Newton steps on the squared difference over the overlap (Lucas and Kanade)."""
    spline, slopes = ndimage.spline_filter(frame, mode="mirror"), np.array(np.gradient(first))
    for _ in range(_NEWTON_STEPS):
        down, across = (
            slice(_BORDER + max(round(-move), 0), max(side - _BORDER - max(round(move), 0), 0))
            for move, side in zip(shift, first.shape, strict=True)
        )
        back = ndimage.shift(spline, -shift, mode="mirror", prefilter=False)
        residual = (first - back)[down, across]
        if not residual.size:
            break
        # Subtract the mean, so that a change of brightness is not mistaken for a shift.
        move = _best_move(slopes[:, down, across], residual - residual.mean())
        shift = shift + move
        if np.abs(move).max() < 2e-3:
            break
    return shift
