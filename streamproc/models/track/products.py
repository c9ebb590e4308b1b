"""The slices, volumes and coordinates that models on a track publish."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from streamproc.arrays import Array
from streamproc.geometry.track import TrackGrid
from streamproc.models.coarsen import stride_for, thinned
from streamproc.models.track.rolling import RollingMaps
from streamproc.models.track.settings import TrackSettings
from streamproc.wire.gridded import Gridded, Variable, variable


class Places:
    """Rows never move once laid, so each is placed on the globe only once."""

    def __init__(self, cols: int) -> None:
        self._degrees = RollingMaps(2, cols, np.float64, np.nan)

    def coords(self, grid: TrackGrid, start: int, stop: int) -> dict[str, Variable]:
        rows, cols = np.arange(start, stop), np.arange(grid.cols)
        self._degrees.move(grid.first_row, grid.rows)
        degrees = self._degrees.view(start, stop)
        new = np.isnan(degrees[0, :, 0])
        degrees[:, new] = grid.degrees(rows[new], cols)
        return grid.map_coords(rows, cols, degrees.copy())


def row_coords(times_s: Array, layer_km: float) -> dict[str, Variable]:
    """When rows were seen, and the altitude at which they were placed."""
    units, long_name = "seconds since 1970-01-01 00:00:00", "mean time of the row's views"
    return {
        "time": variable("along", times_s, units, long_name, standard_name="time", calendar="standard"),
        "layer_altitude": variable("along", np.full(len(times_s), layer_km), "km", "altitude of the layer"),
    }


def joined(pieces: Sequence[Gridded], coords: dict[str, Variable]) -> Gridded:
    """Consecutive rows of a swath as one, with these coordinates."""

    def whole(own: Sequence[Variable]) -> Variable:
        first = own[0]
        data = (
            np.concatenate([each.data for each in own], first.dims.index("along")) if own[1:] else first.data
        )
        return Variable(dims=first.dims, data=data, attrs=first.attrs)

    variables = {name: whole([each.variables[name] for each in pieces]) for name in pieces[0].variables}
    return Gridded.of(
        pieces[0].name, whole(pieces), coords=coords, labels=pieces[0].labels, variables=variables
    )


def layer_slice(rows: Gridded, **attrs: Any) -> Gridded:
    """Rows of a swath as maps. The first band is the main one, and the others are `radiance_BAND`."""

    def of_band(each: Variable, index: int, **more: Any) -> Variable:
        return Variable(dims=each.dims[1:], data=each.data[index], attrs=each.attrs | more)

    bands = rows.labels["band"]
    maps = {f"radiance_{band}": of_band(rows, index, band=band) for index, band in enumerate(bands) if index}
    for name, each in rows.variables.items():
        if each.dims[-1] == "across" and not np.isnan(each.data).all():
            maps[name] = of_band(each, 0) if each.dims[0] == "band" else each
    return Gridded.of(
        "radiance", of_band(rows, 0, band=bands[0], **attrs), coords=rows.coords, variables=maps
    )


def layer_profile(grid: TrackGrid, layer_km: float, settings: TrackSettings) -> Array:
    """The share of the layer's column in each of the grid's layers."""
    width_km = max(settings.layer_fwhm_km, grid.layer_km)
    profile = 0.5 ** ((2 * (grid.altitudes_km - layer_km) / width_km) ** 2)
    return np.asarray(profile / profile.sum())


def layer_volume(grid: TrackGrid, band: str, layer: Array, profile: Array, max_voxels: int | None) -> Gridded:
    """A map of all the grid's rows, times the share of its column at each altitude."""
    stride = stride_for(grid.shape, max_voxels)
    per_km = thinned(profile / grid.layer_km, stride).astype(np.float32)
    data = per_km[:, None, None] * np.nan_to_num(thinned(layer, stride)).astype(np.float32)
    main = variable(grid.dims, data, "km-1", "radiance per length", band=band, altitude_profile="assumed")
    return Gridded.of("emission", main, coords=grid.coords(stride))
