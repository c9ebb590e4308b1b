"""The linear special case: the transmission is given, and only the brightness is sought."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from streamproc.arrays import Array
from streamproc.errors import InputError
from streamproc.geometry.box import BoxGrid
from streamproc.models.occlusion.cells import Cells
from streamproc.models.occlusion.descent import Unknown
from streamproc.models.occlusion.estimate import SOLID, MediumFit
from streamproc.models.occlusion.settings import OcclusionSettings
from streamproc.models.occlusion.sweep import Medium
from streamproc.models.occlusion.window import Batch

# A clear voxel glows as the limit of a large radiance and a small depth.
TRANSPARENT = 1e-9
_LOG_BOUNDS = (math.log(1e-6), math.log(1e6))
_LOG_STRIDE = 0.15


class KnownTransmission(MediumFit):
    """Bounded least squares. Steps are in log s, which suits a point source and a faint glow alike."""

    def __init__(self, box: BoxGrid, transmission: Array, settings: OcclusionSettings) -> None:
        super().__init__(Cells.filling([box]), settings)
        depth = -np.log(np.clip(transmission.ravel(), math.exp(-SOLID), 1 - TRANSPARENT))
        self._depth, self._opacity = depth.astype(np.float32), -np.expm1(-depth).astype(np.float32)
        self._log_brightness: list[Unknown] = []

    def medium(self) -> Medium:
        radiances = [np.exp(each.values) / self._opacity for each in self._log_brightness]
        return Medium(self.cells, self._depth, radiances, self._background())

    def step(self, batch: Batch, pace: float, firmness: float) -> None:
        while len(self._log_brightness) < len(batch.levels):
            glow = np.full(self.cells.count, -math.log(max(self.cells.shape)), np.float32)
            self._log_brightness.append(Unknown(glow, _LOG_BOUNDS, _LOG_STRIDE))
        self._take_levels(batch)
        medium = self.medium()
        gradient = medium.gradient(batch.rays, batch.values)
        for unknown, row, radiance in zip(
            self._log_brightness, gradient[1:], medium.values.T[1:], strict=True
        ):
            row *= radiance * self._misfit_weight(batch)
            row += self.settings.pull / batch.power * (radiance * self._opacity) ** 2
            unknown.descend(row, pace)

    def stages(self) -> Iterator[bool]:
        yield from (False, True)


def read_transmission(path: Path, shape: tuple[int, ...]) -> Array:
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
