"""A stretch of the map on cells that are just fine enough for the shortest wave."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from streamproc.arrays import Array
from streamproc.detection.rows import Rows
from streamproc.detection.spectrum import blurred
from streamproc.geometry import earth

# Cells with a smaller share of the best cell's views still have clouds in them.
_WELL_SEEN = 0.5
_MIN_CELLS = 12
_LEVEL_KM, _LEVEL_ROUNDS = 170.0, 4
# Cells that are this many times as uncertain as the median count as not seen.
_TOO_UNCERTAIN = 4.0


@dataclass(frozen=True, eq=False)
class Stretch:
    """Maps are NaN where poorly seen. Each cell is a triangular mean over 2·`factor` − 1 of the map's.

    `origin_km` is where the first cell lies along and across the track.
    """

    band: str
    radiance: Array
    uncertainty: Array
    temperature_k: Array
    lat: Array
    lon: Array
    along_km: tuple[float, float]
    origin_km: tuple[float, float]
    cell_km: float
    factor: int
    is_anomaly: bool
    radius_km: float | None
    frame_step_km: float | None

    @cached_property
    def relative(self) -> tuple[Array, Array]:
        """The departure from the level around each cell, as a share of it, and each cell's weight up to 1."""
        seen = np.isfinite(self.radiance)
        radiance, sigmas = np.where(seen, self.radiance, 0), [_LEVEL_KM / self.cell_km] * 2
        level, share = np.zeros(seen.shape), np.maximum(blurred(seen * 1.0, sigmas), 1e-30)
        # A single mean would lag behind a slope at the edges.
        for _ in range(_LEVEL_ROUNDS):
            level += blurred((radiance - level) * seen, sigmas) / share
        scale = np.ones_like(level) if self.is_anomaly else level
        seen &= scale > 0
        with np.errstate(all="ignore"):
            relative, doubt = (radiance - level) / scale, self.uncertainty / scale
            stated = seen & (doubt > 0)
            excess = (
                np.where(stated, doubt / np.median(doubt[stated]), 1) if stated.any() else np.ones(seen.shape)
            )
        seen &= excess < _TOO_UNCERTAIN
        return np.where(seen, relative, 0), seen / np.maximum(excess, 1)

    @property
    def error_variance(self) -> float:
        """Of a typical cell's relative radiance, taking the map's errors as independent. 0 if unstated."""
        scale = np.ones(self.radiance.shape) if self.is_anomaly else self.radiance
        stated = (self.uncertainty > 0) & (scale > 0)
        return (
            float(np.median(self.uncertainty[stated] / scale[stated]) / self.factor) ** 2
            if stated.any()
            else 0.0
        )

    def gain(self, frequencies: Array) -> Array:
        """What the coarsening leaves of a wave."""
        cycles = frequencies * self.cell_km
        return np.asarray(((np.sinc(cycles) / np.sinc(cycles / self.factor)) ** 2).prod(axis=-1))

    def axes_km(self) -> list[Array]:
        sizes = self.radiance.shape
        return [first + np.arange(n) * self.cell_km for first, n in zip(self.origin_km, sizes, strict=True)]

    def degrees(self, place_km: Array) -> tuple[float, float]:
        """Latitude and longitude of a place, which may lie beyond the stretch. NaN if the map has none."""
        up, steps, offset = self._frame_near(place_km)
        lat, lon = earth.degrees_from_up(up + offset @ steps)
        return float(lat), float(lon)

    def on_globe(self, place_km: Array, frequency: Array) -> tuple[float, float]:
        """The wavelength in km and the azimuth, from 0 to 360, of a frequency on the grid.

        Without latitudes, `along` stands for north and `across` for east.
        """
        up, steps, _ = self._frame_near(place_km)
        wavelength_km = 1 / float(np.hypot(*frequency))
        if not np.isfinite(steps).all():
            return wavelength_km, float(np.degrees(np.arctan2(frequency[1], frequency[0])) % 360)
        east, per_radian = np.cross([0, 0, 1], up), np.linalg.pinv(steps) @ frequency * self.cell_km
        if self.radius_km is not None:
            wavelength_km = self.radius_km / float(np.linalg.norm(per_radian))
        azimuth = np.arctan2(per_radian @ east, per_radian @ np.cross(up, east))
        return wavelength_km, float(np.degrees(azimuth) % 360)

    @cached_property
    def _inner_cells(self) -> Array:
        """The rows and the columns of the cells whose neighbours all have a latitude and a longitude."""
        return np.array(np.nonzero(ndimage.binary_erosion(np.isfinite(self.lat + self.lon))))

    def _frame_near(self, place_km: Array) -> tuple[Array, Array, Array]:
        """The normal at the nearest inner cell, its change per cell on each axis, and the offset from it."""
        cell = (place_km - self.origin_km) / self.cell_km
        placed = self._inner_cells
        apart = (placed[0] - cell[0]) ** 2 + (placed[1] - cell[1]) ** 2
        row, col = nearest = placed[:, apart.argmin()] if apart.size else (1, 1)
        around = [row, row + 1, row - 1, row, row], [col, col, col, col + 1, col - 1]
        ups = earth.up_from_degrees(self.lat[around].astype(float), self.lon[around].astype(float))
        return ups[0], (ups[1::2] - ups[2::2]) / 2, cell - nearest


def stretch_of(rows: Rows, max_cell_km: float, max_length_km: float) -> Stretch | None:
    """The last of the rows that are well seen. None if there are too few."""
    seen = np.isfinite(rows.radiance) & (rows.views >= _WELL_SEEN * rows.views.max(initial=1))
    factor = max(int(max_cell_km / rows.cell_km), 1)
    along, across = (np.flatnonzero(seen.any(axis=axis)) for axis in (1, 0))
    longest = int(min(max_length_km / rows.cell_km, len(rows)))
    if min(len(along), len(across), longest) < (_MIN_CELLS + 2) * factor:
        return None
    first, last = max(along[0], along[-1] + 1 - longest), along[-1]
    crop, centres = np.s_[first : last + 1, across[0] : across[-1] + 1], slice(factor - 1, None, factor)

    def coarse(image: Array) -> Array:
        return _coarsened(_coarsened(np.where(seen[crop], image[crop], np.nan), factor).T, factor).T

    return Stretch(
        band=rows.band,
        radiance=coarse(rows.radiance).astype(float),
        uncertainty=coarse(rows.uncertainty),
        temperature_k=coarse(rows.temperature_k).astype(float),
        lat=rows.lat[crop][centres, centres],
        lon=rows.lon[crop][centres, centres],
        along_km=(float(rows.along_km[first]), float(rows.along_km[last])),
        origin_km=(
            float(rows.along_km[first]) + (factor - 1) * rows.cell_km,
            rows.first_across_km + float(across[0] + factor - 1) * rows.cell_km,
        ),
        cell_km=rows.cell_km * factor,
        factor=factor,
        is_anomaly=rows.is_anomaly,
        radius_km=rows.radius_km,
        frame_step_km=rows.frame_step_km,
    )


def _coarsened(image: Array, factor: int) -> Array:
    span = (len(image) - factor + 1) // factor * factor
    taps = ((shift, (factor - abs(shift - factor + 1)) / factor**2) for shift in range(2 * factor - 1))
    return np.asarray(sum(weight * image[shift : shift + span : factor] for shift, weight in taps))
