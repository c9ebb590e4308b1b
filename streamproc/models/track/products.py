"""The slices, volumes and coordinates that models on a track publish."""

from collections.abc import Callable, Sequence

import numpy as np

from streamproc.arrays import Array
from streamproc.geometry.track import TrackGrid
from streamproc.models.bands import BACKGROUND
from streamproc.models.coarsen import stride_for, thinned
from streamproc.models.track.rolling import RollingMaps
from streamproc.models.track.settings import TrackSettings
from streamproc.models.track.swath import ratio_temperature_k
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


def layer_slice(
    preview: Callable[[str], tuple[Array, Array]],
    bands: Sequence[str],
    coords: dict[str, Variable],
    settings: TrackSettings,
) -> Gridded:
    """The layer's column in the first band. `preview` is asked only for the bands that are needed."""
    band, cells = bands[0], "along across"
    background = np.nan_to_num(preview(BACKGROUND)[0]) if band != BACKGROUND and BACKGROUND in bands else 0.0

    def line(name: str, radiance: Array) -> Array:
        return np.asarray(radiance - settings.background_scale.get(name, 1.0) * background, np.float32)

    radiance, views = preview(band)
    data = line(band, radiance)
    main = variable(cells, data, settings.radiance_units, "vertical column of the layer", band=band)
    counts = np.minimum(np.rint(views), 2**15 - 1).astype(np.int16)
    variables = {"views": variable(cells, counts, "1", "number of views that saw the cell")}
    if band == "p12" and "p14" in bands:
        temperature = ratio_temperature_k(data, line("p14", preview("p14")[0]))
        variables["temperature"] = variable(cells, temperature, "K", "OH rotational temperature")
    return Gridded.of("radiance", main, coords=coords, variables=variables)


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
    main = variable(grid.dims, data, "km-1", "radiance per length", band=band)
    return Gridded.of("emission", main, coords=grid.coords(stride))
