"""From the columns of the rectified views to true places across the track."""

import numpy as np
from scipy import ndimage

from streamproc.arrays import Array
from streamproc.models.coverage import Coverage
from streamproc.models.layers.band import Band
from streamproc.models.layers.window import Atmosphere
from streamproc.models.swath import BandMap
from streamproc.projection.fan import stretch
from streamproc.projection.strip import ROWS_PER_NODE

_NOISE_WINDOW = (33, 9)


def layer_map(band: Band, coverage: Coverage, start: int, stop: int) -> Array:
    """The layer, NaN where unseen. Cells that no solve has reached yet show the mean of their views."""
    mean, _ = coverage.mean(start, stop)
    solved = band.solved(start, stop)
    return np.where(solved & np.isfinite(mean), band.maps.read(start, stop)[0], mean - band.levels.below)


def placed(
    band: Band, atmosphere: Atmosphere, image: Array, start: int, height_km: float, cubic: bool = True
) -> Array:
    """Rows of a map that lies at this height, moved across the track to where they belong."""
    rows, cols = image.shape
    if not band.window.views:
        return image
    eye_cols, eye_km = band.window.eye_over(np.arange(start, start + rows) + 0.5)
    offsets = np.arange(cols) + 0.5 - eye_cols.mean()
    true_offsets = offsets * stretch(band.grid, eye_km, np.abs(offsets), np.array(height_km))
    moves = np.interp(offsets, true_offsets, offsets - true_offsets)
    source = np.clip(np.arange(cols) + moves, 0, cols - 1)
    left = source.astype(int)
    t, nearest = (source - left).astype(np.float32), image[:, np.rint(source).astype(int)]
    if not cubic:
        return nearest
    a, b, c, d = (image[:, np.clip(left + shift, 0, cols - 1)] for shift in (-1, 0, 1, 2))
    catmull_rom = b + t / 2 * (c - a + t * (2 * a - 5 * b + 4 * c - d + t * (3 * (b - c) + d - a)))
    return np.where(np.isnan(catmull_rom), nearest, catmull_rom)


def band_map(band: Band, coverage: Coverage, atmosphere: Atmosphere, start: int, stop: int) -> BandMap:
    def at_layer(image: Array, first_row: int = start, cubic: bool = True) -> Array:
        return placed(band, atmosphere, image, first_row, atmosphere.layer_km, cubic)

    # The solve's response to white noise gives how much it raises or lowers the variance of a plain mean.
    margin = _NOISE_WINDOW[0] // 2
    low, high = start - margin, stop + margin
    plain = at_layer(coverage.mean(low, high)[1], low, cubic=False)
    noise = at_layer(band.noise.read(low, high)[0], low)
    known = np.isfinite(plain) & (noise != 0)
    total, count = (
        ndimage.uniform_filter(each, _NOISE_WINDOW)
        for each in (np.where(known, noise**2 / plain, 0), known * 1.0)
    )
    variance = plain * np.where(count > 0.05, np.maximum(total, 0) / np.maximum(count, 0.05), 1)

    first = start - start % ROWS_PER_NODE
    sheets = band.maps.read(first, stop + 2 * ROWS_PER_NODE)[1:, ::ROWS_PER_NODE]
    between = np.stack([sheets[:, :-1], (sheets[:, :-1] + sheets[:, 1:]) / 2], axis=2)
    below = between.sum(axis=0).reshape(-1, band.grid.cols)[start - first : stop - first]
    return BandMap(
        at_layer(layer_map(band, coverage, start, stop)),
        variance[margin:-margin],
        at_layer(coverage.views(start, stop), cubic=False),
        placed(band, atmosphere, below, start, float(np.mean(atmosphere.sheets_km))),
    )
