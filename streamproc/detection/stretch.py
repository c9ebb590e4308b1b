"""A stretch of the map on cells that are just fine enough for the shortest wave."""

from dataclasses import dataclass

import numpy as np

from streamproc.arrays import Array
from streamproc.detection.rows import Rows

# Cells with a smaller share of the best cell's views still have clouds in them.
_WELL_SEEN = 0.5
_MIN_CELLS = 12


@dataclass(frozen=True, eq=False)
class Stretch:
    """Maps are NaN where poorly seen. Each cell is a triangular mean over 2·`factor` − 1 of the map's."""

    band: str
    radiance: Array
    temperature_k: Array
    lat: Array
    lon: Array
    along_km: tuple[float, float]
    cell_km: float
    factor: int

    def gain(self, frequencies: Array) -> Array:
        """What the coarsening leaves of a wave."""
        cycles = frequencies * self.cell_km
        return np.asarray(((np.sinc(cycles) / np.sinc(cycles / self.factor)) ** 2).prod(axis=-1))

    def azimuth_deg(self, row: int, col: int, frequency: Array) -> float:
        """Of a direction on the grid, as the compass has it at a cell that is not on the edge."""
        cells = np.array([[row, row + 1, row - 1, row, row], [col, col, col, col + 1, col - 1]])
        lat, lon = np.radians([self.lat[*cells], self.lon[*cells]], dtype=float)
        east = np.cos(lat) * np.sin(lon - lon[0])
        north = np.sin(lat) * np.cos(lat[0]) - np.cos(lat) * np.sin(lat[0]) * np.cos(lon - lon[0])
        parts = (frequency @ (each[1::2] - each[2::2]) for each in (east, north))
        return float(np.degrees(np.arctan2(*parts)) % 180)


def stretch_of(rows: Rows, max_cell_km: float, max_length_km: float) -> Stretch | None:
    """The last of the rows that are well seen. None if there are too few."""
    seen = np.isfinite(rows.radiance) & (rows.views >= _WELL_SEEN * rows.views.max(initial=1))
    factor = max(int(max_cell_km / rows.cell_km), 1)
    along, across = (np.flatnonzero(seen.any(axis=axis)) for axis in (1, 0))
    longest = int(max_length_km / rows.cell_km)
    if min(len(along), len(across), longest) < (_MIN_CELLS + 2) * factor:
        return None
    first, last = max(along[0], along[-1] + 1 - longest), along[-1]
    crop, centres = np.s_[first : last + 1, across[0] : across[-1] + 1], slice(factor - 1, None, factor)

    def coarse(image: Array) -> Array:
        return _coarsened(_coarsened(np.where(seen[crop], image[crop], np.nan), factor).T, factor).T

    return Stretch(
        band=rows.band,
        radiance=coarse(rows.radiance).astype(float),
        temperature_k=coarse(rows.temperature_k).astype(float),
        lat=rows.lat[crop][centres, centres],
        lon=rows.lon[crop][centres, centres],
        along_km=(float(rows.along_km[first]), float(rows.along_km[last])),
        cell_km=rows.cell_km * factor,
        factor=factor,
    )


def _coarsened(image: Array, factor: int) -> Array:
    span = (len(image) - factor + 1) // factor * factor
    taps = ((shift, (factor - abs(shift - factor + 1)) / factor**2) for shift in range(2 * factor - 1))
    return np.asarray(sum(weight * image[shift : shift + span : factor] for shift, weight in taps))
