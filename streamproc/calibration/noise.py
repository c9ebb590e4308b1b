"""Noise estimated from the data themselves."""

import numpy as np

from streamproc.arrays import Array

_SIGMA_PER_MEDIAN_DEVIATION = 1.4826
_SAMPLES = 8192
# No image is trusted to better than this fraction of its level, however smooth it is.
_RELATIVE_FLOOR = 1e-3


def median(values: Array) -> float:
    """The median of a flat array that has no NaN, several times as fast as NumPy's."""
    if not len(values):
        return np.nan
    half = len(values) // 2
    split = np.partition(values, half)
    return float(split[half] if len(values) % 2 else (split[half] + split[:half].max()) / 2)


def robust_sigma(residuals: Array) -> float:
    """The standard deviation of zero-mean Gaussian values, ignoring outliers."""
    flat = residuals.reshape(-1)
    return _SIGMA_PER_MEDIAN_DEVIATION * median(np.abs(flat[:: len(flat) // _SAMPLES + 1]))


def image_sigma(image: Array, valid: Array) -> float:
    """Pixel noise from the diagonal differences of 2×2 blocks, which smooth structure cancels in."""
    rows, cols = (size // 2 * 2 for size in image.shape)
    corners = [(slice(i, rows, 2), slice(j, cols, 2)) for i in (0, 1) for j in (0, 1)]
    a, b, c, d = (image[corner] for corner in corners)
    whole = np.logical_and.reduce([valid[corner] for corner in corners])
    sigma = robust_sigma((a - b - c + d)[whole]) / 2 if whole.any() else 0.0
    return max(sigma, _RELATIVE_FLOOR * float(np.abs(image).mean())) or 1.0
