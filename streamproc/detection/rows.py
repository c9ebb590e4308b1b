"""What the wave search needs of a `swath` or a `slice` message."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from streamproc.arrays import Array
from streamproc.wire.gridded import Gridded

_BY_ROW = ("along_km", "radiance", "temperature_k", "views", "lat", "lon")


@dataclass(frozen=True, eq=False)
class Rows:
    """Consecutive rows of the map, in its first band. What is not known is NaN."""

    band: str
    cell_km: float
    along_km: Array
    radiance: Array
    temperature_k: Array
    views: Array
    lat: Array
    lon: Array

    @classmethod
    def of(cls, grid: Gridded) -> Self | None:
        """None for anything but a map along a track."""
        if grid.dims[-2:] != ("along", "across") or not {"lat", "lon"} <= grid.coords.keys():
            return None
        first = (0,) * (grid.data.ndim - 2)
        radiance, across_km, others = grid.data[first], grid.coords["across"].data, grid.variables
        return cls(
            band=grid.labels["band"][0] if first else grid.attrs.get("band", "default"),
            cell_km=float(across_km[1] - across_km[0]),
            along_km=grid.coords["along"].data,
            radiance=radiance,
            temperature_k=others["temperature"].data if "temperature" in others else radiance * np.nan,
            views=others["views"].data[first] if "views" in others else np.isfinite(radiance),
            lat=grid.coords["lat"].data,
            lon=grid.coords["lon"].data,
        )

    def __len__(self) -> int:
        return len(self.along_km)

    def __getitem__(self, rows: slice) -> Self:
        return replace(self, **{name: getattr(self, name)[rows] for name in _BY_ROW})

    def then(self, later: Self) -> Self:
        joined: dict[str, Any] = {n: np.concatenate([getattr(self, n), getattr(later, n)]) for n in _BY_ROW}
        return replace(self, **joined)
