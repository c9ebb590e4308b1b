"""What the wave search needs of a `swath` or a `slice` message, or of a map in a file."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from streamproc.arrays import Array
from streamproc.wire.gridded import Gridded

BY_ROW = ("along_km", "radiance", "uncertainty", "temperature_k", "views", "quality", "lat", "lon")


@dataclass(frozen=True, eq=False)
class Rows:
    """Consecutive rows of the map, in its first band, on square cells. What is not known is NaN.

    With `is_anomaly`, `radiance` holds departures from a mean, which are not to be divided by their level.
    With `radius_km`, the cells are only about square, and true lengths follow from `lat` and `lon`.
    `frame_step_km` is how far the camera moved from frame to frame.
    """

    band: str
    cell_km: float
    first_across_km: float
    along_km: Array
    radiance: Array
    uncertainty: Array
    temperature_k: Array
    views: Array
    quality: Array
    lat: Array
    lon: Array
    is_anomaly: bool = False
    radius_km: float | None = None
    frame_step_km: float | None = None

    @classmethod
    def of(cls, grid: Gridded) -> Self | None:
        """None for anything but a map along a track."""
        if grid.dims[-2:] != ("along", "across") or not {"lat", "lon"} <= grid.coords.keys():
            return None
        first = (0,) * (grid.data.ndim - 2)
        radiance, along_km, across_km = (
            grid.data[first],
            grid.coords["along"].data,
            grid.coords["across"].data,
        )
        unknown = np.full(radiance.shape, np.nan, np.float32)

        def other(name: str, otherwise: Array) -> Array:
            data = grid.variables[name].data if name in grid.variables else otherwise
            return np.asarray(data[(0,) * (data.ndim - 2)])

        return cls(
            band=grid.labels["band"][0] if first else grid.attrs.get("band", "default"),
            cell_km=float(across_km[1] - across_km[0]),
            first_across_km=float(across_km[0]),
            along_km=along_km,
            radiance=radiance,
            uncertainty=other("radiance_uncertainty", unknown),
            temperature_k=other("temperature", unknown),
            views=other("views", np.isfinite(radiance)),
            quality=other("quality", np.zeros(radiance.shape, np.int16)),
            lat=grid.coords["lat"].data,
            lon=grid.coords["lon"].data,
        )

    def __len__(self) -> int:
        return len(self.along_km)

    def __getitem__(self, rows: slice) -> Self:
        return replace(self, **{name: getattr(self, name)[rows] for name in BY_ROW})

    def then(self, later: Self) -> Self:
        joined: dict[str, Any] = {n: np.concatenate([getattr(self, n), getattr(later, n)]) for n in BY_ROW}
        return replace(self, **joined)

    def continued_by(self, later: Self) -> bool:
        """Whether the later rows have the same band and columns."""
        own, other = ((r.band, r.cell_km, r.first_across_km, r.radiance.shape[1]) for r in (self, later))
        return own == other

    def without(self, flags: int) -> Self:
        """The same rows, with no radiance in the cells that have any of these flags."""
        return replace(self, radiance=np.where(self.quality.astype(int) & flags, np.nan, self.radiance))
