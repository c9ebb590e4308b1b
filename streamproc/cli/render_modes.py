"""The ways in which `render` draws a volume."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from streamproc.arrays import Array
from streamproc.config.load import load_config
from streamproc.config.root import Config
from streamproc.config.tables import merged, parse_override
from streamproc.errors import InputError
from streamproc.geometry.box import BoxGrid
from streamproc.geometry.camera import Camera
from streamproc.models.scattering.settings import ScatteringSettings
from streamproc.models.scattering.sunlit import SunlitCloud
from streamproc.projection.rays.rendering import maximum_intensity, x_ray
from streamproc.storage.opaque import read_opaque
from streamproc.storage.volumes import StoredVolume


def painter(
    mode: str, volume: StoredVolume, threshold: float | None, surroundings: bool
) -> Callable[[Camera], Array]:
    """A function from a camera to its picture."""
    if mode == "opaque":
        if threshold is not None:
            raise InputError("--threshold does not apply to --mode opaque")
        return read_opaque(volume, surroundings).image
    data = np.where(
        np.isfinite(volume.data) & (threshold is None or volume.data >= threshold), volume.data, 0
    )
    if mode == "sunlit":
        seen = {
            key: np.asarray(volume.attrs[key]).tolist()
            for key in ("sun", "surface_albedo")
            if key in volume.attrs
        }
        settings = ScatteringSettings.parse(seen | volume.configuration["model"], "model")
        return SunlitCloud(data, volume.grid, settings).image
    if mode == "xray":
        return lambda camera: x_ray(data, volume.grid, camera)
    return lambda camera: maximum_intensity(data, volume.grid, camera, threshold or 0.0)


def placed_cloud(volume: StoredVolume, source: str | None, overrides: Sequence[str]) -> StoredVolume:
    """With these settings, and where the wind had carried it. A file without lengths fills `[volume]`."""
    if (units := volume.attrs.get("units", "km-1")) not in ("km-1", "km^-1", "1/km", "km⁻¹"):
        raise InputError(f"--mode sunlit takes an extinction in km-1, but {volume.name} is in {units!r}")
    if not volume.in_world:
        raise InputError(f"--mode sunlit needs the dimensions of {volume.name} to be z, y, x, in that order")
    tables = load_config(source).model_dump() if source else volume.configuration
    values = {name: tables.get(name, {}) for name in ("source", "volume", "model")}
    for override in overrides:
        values = merged(values, parse_override(override))
    config, grid = Config.parse(values), volume.grid
    if grid.length_unit not in ("m", "km"):
        if config.volume.lower is None or config.volume.upper is None:
            raise InputError(
                f"{volume.path} has no coordinates in m or km: give volume.lower and volume.upper"
            )
        filling = config.volume.model_copy(update={"shape": config.volume.shape or grid.shape[::-1]})
        if (grid := BoxGrid.from_config(filling)).shape != volume.data.shape:
            raise InputError(
                f"{volume.path} has {volume.data.shape[::-1]} cells in x, y, z, unlike volume.shape"
            )
    return replace(volume, grid=replace(grid, lower=grid.lower + volume.drift), configuration=values)
