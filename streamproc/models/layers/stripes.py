"""A fixed linear filter against stripes along the track.

What is nearly constant along the track has little parallax, so each column, solved alone, gets it wrong in
its own way. The filter takes out only what is both long and narrower than any wave of interest.
"""

import numpy as np
from scipy import ndimage

from streamproc.arrays import Array

_LENGTH_KM = 90.0
_LOBES = 2


def stripe_margin_rows(cell_km: float) -> int:
    """How many rows either way a row's result depends on."""
    return 2 * (round(_LENGTH_KM / cell_km) // 2)


def without_stripes(image: Array, cell_km: float, wavelength_km: float) -> Array:
    """Stripes that repeat across the track in less than `wavelength_km` go. NaN stays NaN."""
    half_period = wavelength_km / cell_km / 2
    known = np.isfinite(image)
    seen = np.flatnonzero(known.any(axis=0))
    if half_period <= 1 or not len(seen):
        return image
    cols = slice(seen[0], seen[-1] + 1)
    lobes = np.arange(-int(_LOBES * half_period), int(_LOBES * half_period) + 1) / half_period
    low_pass = np.sinc(lobes) * np.sinc(lobes / _LOBES)
    weight = known[:, cols].astype(np.float32)
    values = np.where(known[:, cols], image[:, cols], np.float32(0))
    total, share = (ndimage.correlate1d(each, low_pass / low_pass.sum(), axis=1) for each in (values, weight))
    weight *= share > 0.3
    narrow = (values - total / np.maximum(share, 0.3)) * weight
    for _ in range(2):
        narrow, weight = (
            ndimage.uniform_filter1d(each, stripe_margin_rows(cell_km) + 1, axis=0, mode="constant")
            for each in (narrow, weight)
        )
    result = image.copy()
    result[:, cols] -= narrow / np.maximum(weight, 0.25)
    return result
