"""Pictures of a given extinction field, by the model's own radiative transfer."""

import numpy as np
import structlog

from streamproc.arrays import Array
from streamproc.errors import InputError
from streamproc.geometry.box import BoxGrid
from streamproc.geometry.camera import Camera
from streamproc.models.scattering.lighting import Lighting, LitCloud
from streamproc.models.scattering.settings import ScatteringSettings
from streamproc.models.scattering.sight import LinesOfSight
from streamproc.models.scattering.sighting import unit_sun
from streamproc.models.scattering.world import World

log = structlog.get_logger()

_PIXELS_AT_ONCE = 1 << 15
# Finite volumes leak light through cells that are thicker than this.
_THICKEST_CELL = 5.0


class SunlitCloud:
    """One solve serves every camera. `extinction[z, y, x]` is in km⁻¹."""

    def __init__(self, extinction: Array, grid: BoxGrid, settings: ScatteringSettings) -> None:
        if not (extinction >= 0).all():
            raise InputError("an extinction must not be negative")
        self._world = world = World(grid, settings)
        if (thickest := extinction.max() * grid.voxel.max() * world.km_per_unit) > _THICKEST_CELL:
            log.warning(
                "the cells are too thick for an accurate radiance",
                optical_depth=round(float(thickest), 1),
                fix="use finer cells, and check that the extinction is in km⁻¹",
            )
        self._sun, self._albedo = unit_sun(settings.sun), settings.surface_albedo or 0.0
        self._domain = world.domain((extinction > 0) | world.periodic)
        self._sky = world.sky(self._sun, self._albedo, world.periodic)
        self._cloud = None
        if self._domain.cells:
            lighting = Lighting(self._domain, world.optics, self._sky, settings.tolerance)
            self._cloud = LitCloud(lighting, extinction[self._domain.support])

    def image(self, camera: Camera) -> Array:
        """The radiance, in the unit of `solar_irradiance` per steradian. NaN where a pixel has no ray."""
        world, image = self._world, np.full(camera.shape, np.nan, np.float32)
        origins, directions = world.rays(camera, *np.indices(camera.shape))
        usable = np.flatnonzero(np.isfinite(directions[:, 0]))
        if (origins[usable, 2] < world.settings.ground_z).any():
            raise InputError("the camera is under the ground: z must be the altitude")
        for first in range(0, len(usable), _PIXELS_AT_ONCE):
            some, wanted = usable[first : first + _PIXELS_AT_ONCE], np.zeros(camera.shape, bool)
            clear = world.clear_sky(self._sun, self._albedo, origins[some], directions[some])
            image.flat[some], wanted.flat[some] = clear * self._sun[2] / np.pi, True
            if self._cloud is not None:
                lines = LinesOfSight.of(world, self._domain, self._sky, camera, wanted, shadow=True)
                image.flat[lines.pixels] = self._cloud.render(lines).radiance
        return image * np.float32(world.settings.solar_irradiance)
