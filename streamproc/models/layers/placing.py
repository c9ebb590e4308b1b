"""From a band's solution, in the columns of the rectified views, to finished rows in their true places."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from streamproc.arrays import Array
from streamproc.jit import kernel
from streamproc.models.layers.band import Band
from streamproc.models.layers.stripes import stripe_margin_rows, without_stripes
from streamproc.models.layers.window import Atmosphere
from streamproc.models.track.coverage import Coverage
from streamproc.models.track.swath import BandMap
from streamproc.projection.layer_fit.strip import ROWS_PER_NODE
from streamproc.projection.shear_warp.fan import stretch

_NOISE_WINDOW = (33, 17)


@dataclass(frozen=True)
class Placing:
    band: Band
    coverage: Coverage
    atmosphere: Atmosphere
    destripe_km: float
    start: int
    stop: int

    def radiance(self) -> Array:
        """The layer, NaN where unseen. Cells that no solve has reached yet show the mean of their views."""
        band, (low, high) = self.band, self._wider()
        mean = self.coverage.mean(low, high)[0]
        solved = band.solved(low, high) & np.isfinite(mean)
        layer = self._destriped(np.where(solved, band.maps.read(low, high)[0], np.nan))
        return self._placed(
            np.where(np.isnan(layer), mean - band.levels.below, layer)[self.start - low : self.stop - low]
        )

    def sheets(self) -> list[Array]:
        """NaN where the layer above was not seen."""
        first = self.start - self.start % ROWS_PER_NODE
        nodes = self.band.maps.read(first, self.stop + 2 * ROWS_PER_NODE)[1:, ::ROWS_PER_NODE]
        rows = np.stack([nodes[:, :-1], (nodes[:, :-1] + nodes[:, 1:]) / 2], axis=2)
        rows = rows.reshape(len(nodes), -1, nodes.shape[2])[:, self.start - first : self.stop - first]
        rows[:, self.coverage.views(self.start, self.stop) == 0] = np.nan
        return [self._placed(each, km) for each, km in zip(rows, self.atmosphere.sheets_km, strict=True)]

    def band_map(self) -> BandMap:
        views = self._placed(self.coverage.views(self.start, self.stop), cubic=False)
        return BandMap(self.radiance(), self._variance(), views, np.sum(self.sheets(), axis=0))

    def _variance(self) -> Array:
        """The solve's response to white noise says how far it raises the variance of a plain mean."""
        low, high = self._wider()
        plain = self.coverage.mean(low, high)[1]
        noise = np.where(
            self.band.solved(low, high) & np.isfinite(plain), self.band.noise.read(low, high)[0], np.nan
        )
        plain = self._placed(plain, cubic=False)
        ratio = self._placed(self._destriped(noise)) ** 2 / plain
        known = np.isfinite(ratio)
        total, count = (
            ndimage.uniform_filter(each, _NOISE_WINDOW)
            for each in (np.where(known, ratio, 0), known.astype(np.float32))
        )
        variance = plain * np.where(count > 0.05, np.maximum(total, 0) / np.maximum(count, 0.05), 1)
        return np.asarray(variance[self.start - low : self.stop - low])

    def _wider(self) -> tuple[int, int]:
        margin = max(stripe_margin_rows(self.band.grid.cell_km), _NOISE_WINDOW[0] // 2)
        return self.start - margin, self.stop + margin

    def _destriped(self, image: Array) -> Array:
        return without_stripes(image, self.band.grid.cell_km, self.destripe_km)

    def _placed(self, image: Array, height_km: float | None = None, cubic: bool = True) -> Array:
        """A map that lies at this height, or else the layer's, moved across the track to where it belongs."""
        if not self.band.window:
            return image
        eye_col, eye_km = self.band.window.eye_over((self.start + self.stop) / 2)
        cols, height = np.arange(image.shape[1]), np.array(height_km or self.atmosphere.layer_km)
        offsets = cols + 0.5 - eye_col
        true_offsets = offsets * stretch(self.band.grid, eye_km, np.abs(offsets), height)
        source = np.clip(cols + np.interp(offsets, true_offsets, offsets - true_offsets), 0, cols[-1])
        return _resampled(np.ascontiguousarray(image, np.float32), source if cubic else np.rint(source))


@kernel
def _resampled(image: Array, source: Array) -> Array:
    """Catmull-Rom along each row, and the nearest value beside a gap."""
    out, last = np.empty_like(image), image.shape[1] - 1
    for row, line in enumerate(image):
        for col, place in enumerate(source):
            left = int(place)
            t, a, b = np.float32(place - left), line[max(left - 1, 0)], line[left]
            c, d = line[min(left + 1, last)], line[min(left + 2, last)]
            value = b + t / 2 * (c - a + t * (2 * a - 5 * b + 4 * c - d + t * (3 * (b - c) + d - a)))
            out[row, col] = (b if t < 0.5 else c) if np.isnan(value) else value
    return out
