"""Dark signal under the active pixels, from the masked ones beside them."""

from collections.abc import Sequence

import numpy as np

from streamproc.arrays import Array
from streamproc.calibration.noise import robust_sigma
from streamproc.config.calibration import Region
from streamproc.errors import InputError

_CLIP_SIGMAS = 4.0
_MIN_PIXELS = 8
# A slope is fitted only along an axis that the margins span; one narrow strip would extrapolate noise.
_MIN_SPAN = 0.5


class Margins:
    """Fits a plane to the masked pixels of each frame, leaving out hot pixels and particle hits."""

    def __init__(self, regions: Sequence[Region], shape: tuple[int, int]) -> None:
        masked = np.zeros(shape, bool)
        for region in regions:
            masked[region.slices] = True
        self._pixels = np.flatnonzero(masked)
        self._axes = []
        for size, index in zip(shape, np.nonzero(masked), strict=True):
            spanned = np.ptp(index) >= _MIN_SPAN * size
            self._axes.append(np.linspace(-1, 1, size, dtype=np.float32) * np.float32(spanned))
        rows, cols = np.nonzero(masked)
        self._terms = np.stack([np.ones(len(rows)), self._axes[0][rows], self._axes[1][cols]])

    def dark(self, signal: Array, valid: Array) -> Array:
        """The plane, over the whole detector."""
        usable = valid.reshape(-1)[self._pixels]
        if usable.sum() < _MIN_PIXELS:
            raise InputError("the masked margins are saturated or dead, so the dark level is unknown")
        values, terms = np.where(usable, signal.reshape(-1)[self._pixels], 0), self._terms
        residual = values - np.median(values[usable])
        for _ in range(2):
            # The floor keeps a noise-free or coarsely quantised margin from clipping itself away.
            kept = usable & (np.abs(residual) <= max(_CLIP_SIGMAS * robust_sigma(residual[usable]), 1.0))
            plane = np.linalg.lstsq((terms * kept) @ terms.T, terms @ (values * kept), rcond=None)[0]
            residual = values - plane @ terms
        level, down, right = plane.astype(np.float32)
        return np.asarray(level + down * self._axes[0][:, None] + right * self._axes[1])
