"""How much of the first band's layer a later band shows, at each size of structure.

Waves warm the air that they brighten, so they are stronger in one line than in another. A change in the
amount of hydroxyl is alike in all lines, and tends to be wider. Whatever these shares explain need not be
told from the later band's response, which is what limits the temperature.
"""

import numpy as np
from scipy import fft

from streamproc.arrays import Array
from streamproc.models.layers.design import LAYER
from streamproc.models.layers.spectra import Spectra, group_of

# The longest octaves of the spectrum have shares of their own. The rest have that of the detail.
WIDE_OCTAVES = 4
# From one octave to the next, a share is expected to change by this part of the band's brightness.
_ROUGHNESS = 0.15


def excess_shares(spectra: Spectra, wide_shares: Array, detail_share: float) -> Array:
    """Each mode's share, [across, along], less that of the detail."""
    excess = np.append(wide_shares - detail_share, 0)
    return np.asarray(np.interp(spectra.octaves[LAYER], np.arange(len(excess)), excess), np.float32)


def relearnt(
    wide_shares: Array,
    detail_share: float,
    brightness: float,
    modes: tuple[Array, Array],
    spectra: Spectra,
    resolved: Array,
    taper: Array,
) -> Array:
    """Find the wide shares anew, by generalised least squares. `modes` are the first band's layer and what
    this band's solve added to it."""
    layout, octaves = spectra.design.layout, spectra.octaves[LAYER]
    # So few modes are wide that a coarse grid holds them.
    cols, count = (max(int((each < WIDE_OCTAVES).sum()), 2) for each in (octaves[:, 0], octaves[0]))
    wide, shape = np.s_[:cols, :count], (2 * cols, 2 * count)
    places = (
        ((np.arange(new) + 0.5) * old / new).astype(int) for old, new in zip(taper.shape, shape, strict=True)
    )
    taper = taper[np.ix_(*places)]
    known = np.sqrt(
        resolved[:, LAYER][np.ix_(group_of(layout.cols)[:cols], group_of(octaves.shape[1])[:count])]
    )
    hats = np.maximum(1 - np.abs(octaves[wide] - np.arange(WIDE_OCTAVES)[:, None, None]), 0)
    white = np.array([*(hats * modes[0][wide] * known), modes[1][wide] / (known + 0.01)])
    white /= np.sqrt(spectra.variance[:, LAYER][wide])
    maps = fft.idct(fft.irfft(white, shape[1], norm="ortho"), n=shape[0], axis=1, norm="ortho")
    # What is constant along the track may be the camera's, and is left out.
    maps -= (maps * taper).sum(axis=2, keepdims=True) / (taper.sum(axis=1, keepdims=True) + 1e-9)
    columns = (maps * taper).reshape(len(maps), -1)
    products = columns[:-1] @ columns.T
    slopes = np.diff(np.eye(WIDE_OCTAVES + 1), axis=0)[:, :-1] / (_ROUGHNESS * brightness)
    prior = slopes.T @ slopes
    pull = products[:, -1] - prior @ (wide_shares - detail_share)
    return np.asarray(wide_shares + np.linalg.solve(products[:, :-1] + prior, pull))
