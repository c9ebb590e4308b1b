"""A fixed linear filter against stripes along the track.

What is nearly constant along the track has little parallax, so each column, solved alone, gets it wrong in
its own way. The filter takes out only what is both long and narrower than any wave of interest.
"""

import numpy as np

from streamproc.arrays import Array
from streamproc.jit import kernel

_LENGTH_KM = 90.0
_LOBES = 2
_MIN_KNOWN_SHARE = 0.3


def stripe_margin_rows(cell_km: float) -> int:
    """How many rows either way a row's result depends on."""
    return 2 * (round(_LENGTH_KM / cell_km) // 2)


def without_stripes(image: Array, cell_km: float, wavelength_km: float) -> Array:
    """Stripes that repeat across the track in less than `wavelength_km` go. NaN stays NaN."""
    half_period = wavelength_km / cell_km / 2
    if half_period <= 1:
        return image
    lobes = np.arange(-int(_LOBES * half_period), int(_LOBES * half_period) + 1) / half_period
    low_pass = np.sinc(lobes) * np.sinc(lobes / _LOBES)
    sums = _narrow(np.ascontiguousarray(image, np.float32), (low_pass / low_pass.sum()).astype(np.float32))
    for _ in range(2):
        sums = _running_mean(sums, stripe_margin_rows(cell_km) // 2)
    narrow, weight = np.split(sums, 2, axis=1)
    return np.asarray(image - narrow / np.maximum(weight, 0.25))


@kernel
def _narrow(image: Array, low_pass: Array) -> Array:
    """Each row holds what the low pass leaves of it, and after that 1 where this is known."""
    cols, half = image.shape[1], len(low_pass) // 2
    out = np.zeros((len(image), 2 * cols), np.float32)
    padded, smooth = np.zeros((2, cols + 2 * half), np.float32), np.empty((2, cols), np.float32)
    for row, line in enumerate(image):
        for col, value in enumerate(line):
            padded[0, col + half], padded[1, col + half] = (0.0, 0.0) if np.isnan(value) else (value, 1.0)
        smooth[:] = 0
        for which in range(2):
            for tap, share in enumerate(low_pass):
                shifted, total = padded[which, tap:], smooth[which]
                for col in range(cols):
                    total[col] += share * shifted[col]
        for col, value in enumerate(line):
            if smooth[1, col] > _MIN_KNOWN_SHARE and not np.isnan(value):
                out[row, col], out[row, cols + col] = value - smooth[0, col] / smooth[1, col], 1
    return out


@kernel
def _running_mean(image: Array, half: int) -> Array:
    """Along the rows, with zeros beyond the ends."""
    out, total = np.empty_like(image), np.zeros(image.shape[1])
    for row in range(-half, len(image)):
        for other, sign in ((row + half, 1), (row - half - 1, -1)):
            if 0 <= other < len(image):
                for col in range(len(total)):
                    total[col] += sign * image[other, col]
        for col in range(len(total) if row >= 0 else 0):
            out[row, col] = total[col] / (2 * half + 1)
    return out
