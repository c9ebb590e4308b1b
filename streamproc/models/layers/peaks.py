"""Waves stand out of the layer's spectrum, and get back what its isotropic prior took from them."""

import numpy as np
from scipy import ndimage

from streamproc.arrays import Array
from streamproc.models.layers.design import LAYER
from streamproc.models.layers.spectra import Spectra, group_of

# A peak is this many modes wide, and begins at this many times the expected power. Its gain is bounded.
_PEAK_MODES, _PEAK_THRESHOLD, _MOST_PEAK_GAIN = 1.5, 2.0, 3.0


def undamped(layer: Array, spectra: Spectra, resolved: Array, view_shares: Array) -> Array:
    """The solved layer's modes, [across, along], as they would be if the prior followed their peaks.

    `resolved` is for the grouped modes, and `view_shares` is indexed [column, row of the samples].
    """
    layout = spectra.design.layout
    known = np.maximum(resolved[np.ix_(group_of(layout.cols), group_of(len(spectra.along)))], 0.01)
    seen = max(float(view_shares.clip(0, 1).sum()), 1) / (layout.cols * layout.length)
    power = np.abs(layer) ** 2 / (known * spectra.variance[:, LAYER] * spectra.colour * seen)
    # What is constant along the track may be the camera's.
    power[:, 0] = 0
    excess = np.maximum(ndimage.gaussian_filter(power, _PEAK_MODES) - _PEAK_THRESHOLD, 0) + 1
    excess[:, 0] = 1
    gains = np.minimum((1 - (1 - known) / excess) / known, _MOST_PEAK_GAIN)
    return np.asarray(layer * gains.astype(np.float32))
