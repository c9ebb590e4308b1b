"""The linear special case: the transmission is given, and only the brightness is sought."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from streamproc.arrays import Array
from streamproc.errors import InputError
from streamproc.models.occlusion.descent import Unknown
from streamproc.models.occlusion.estimate import SOLID, Estimate, Shape
from streamproc.models.occlusion.settings import OcclusionSettings
from streamproc.models.occlusion.sweep import Medium
from streamproc.models.occlusion.window import Batch

# A clear voxel glows as the limit of a large radiance and a small depth.
_TRANSPARENT = 1e-9
_LOG_BOUNDS = (math.log(1e-6), math.log(1e6))
_LOG_STRIDE = 0.15


class KnownTransmission(Estimate):
    """Bounded least squares. Steps are in log s, which suits a point source and a faint glow alike."""

    def __init__(self, transmission: Array, settings: OcclusionSettings) -> None:
        super().__init__(transmission.shape, settings)
        depth = -np.log(np.clip(transmission, math.exp(-SOLID), 1 - _TRANSPARENT))
        self._depth, self._opacity = depth.astype(np.float32), -np.expm1(-depth).astype(np.float32)
        self._log_brightness: dict[str, Unknown] = {}

    def medium(self, band: str) -> Medium:
        radiance = np.exp(self._log_brightness[band].values) / self._opacity
        return Medium(self._depth, radiance, self.settings.background / self.levels[band])

    def step(self, band: str, batch: Batch, pace: float, firmness: float) -> None:
        if band not in self._log_brightness:
            glow = np.full(self.shape, -math.log(max(self.shape)), np.float32)
            self._log_brightness[band] = Unknown(glow, _LOG_BOUNDS, _LOG_STRIDE)
        self.levels[band] = batch.level
        medium = self.medium(band)
        gradient = medium.gradient(batch.rays, batch.values)[1] * medium.radiance * self._misfit_weight(batch)
        gradient += self.settings.pull / batch.power * (medium.radiance * self._opacity) ** 2
        self._log_brightness[band].descend(gradient, pace)

    def stages(self) -> Iterator[bool]:
        yield from (False, True)


def read_transmission(path: Path, shape: Shape) -> Array:
    """The variable `transmission` of a netCDF file, indexed [z, y, x]."""
    import xarray

    where = f"model.transmission_file: {path}"
    try:
        found = xarray.load_dataset(path, engine="netcdf4")["transmission"]
        values = found.transpose("z", "y", "x").to_numpy().astype(float)
    except OSError as error:
        raise InputError(f"{where} cannot be read as netCDF: {error.strerror}") from error
    except (KeyError, ValueError):
        raise InputError(f"{where} has no numeric variable transmission(z, y, x)") from None
    if values.shape != shape:
        raise InputError(f"{where} has {values.shape[::-1]} voxels in x, y, z but the volume {shape[::-1]}")
    if not ((values >= 0) & (values <= 1)).all():
        raise InputError(f"{where} has a transmission that is missing or outside 0 to 1")
    return np.ascontiguousarray(values)
