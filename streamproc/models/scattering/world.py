"""What is known beforehand: the box, the droplets, the air and where the ground is."""

from functools import cache

import numpy as np

from streamproc.arrays import Array
from streamproc.errors import InputError
from streamproc.geometry.box import BoxGrid
from streamproc.geometry.camera import Camera, Parallel
from streamproc.models.scattering.domain import Domain
from streamproc.models.scattering.optics import Optics
from streamproc.models.scattering.settings import ScatteringSettings
from streamproc.models.scattering.sky import Backdrop, Sky
from streamproc.models.scattering.transport import Convergence

_KM_PER_UNIT = {"m": 1e-3, "km": 1.0}
_SPACE_KM = 200.0

_optics = cache(Optics)


class World:
    """z is the altitude above sea level."""

    def __init__(self, grid: BoxGrid, settings: ScatteringSettings) -> None:
        if grid.length_unit not in _KM_PER_UNIT:
            raise InputError(f'volume.length_unit must be "m" or "km" for clouds, not {grid.length_unit!r}')
        if grid.lower[2] < settings.ground_z:
            raise InputError("volume.lower is under the ground: z is up, and the ground is at model.ground_z")
        self.grid, self.settings = grid, settings
        self.km_per_unit = _KM_PER_UNIT[grid.length_unit]
        self.periodic = settings.sides == "periodic"
        self.optics = _optics(settings.atmosphere, settings.streams)
        self.convergence = Convergence()

    def domain(self, support: Array) -> Domain:
        return Domain.of(self.grid, support, self.km_per_unit, self.periodic)

    def sky(self, sun: Array, albedo: float, coupled: bool = False) -> Sky:
        """The little air inside the box is counted half above the cloud and half below."""
        level = self._air_above((self.grid.lower[2] + self.grid.upper[2]) / 2)
        return Sky(
            self.optics, sun, float(level), float(self._air_above(self.settings.ground_z)), albedo, coupled
        )

    def backdrop(self, sky: Sky, origins: Array, directions: Array) -> Backdrop:
        return sky.along(self._air_above(origins[:, 2]), directions)

    def clear_sky(self, sun: Array, albedo: float, origins: Array, directions: Array) -> Array:
        """The reflectivity along these rays if there were no cloud."""
        backdrop = self.backdrop(self.sky(sun, albedo), origins, directions)
        return np.asarray(backdrop.without_cloud() * np.pi / sun[2])

    def rays(self, camera: Camera, rows: Array, cols: Array) -> tuple[Array, Array]:
        """Flat lists of origins and directions. A parallel camera looks from outside the atmosphere."""
        origins, directions = (each.reshape(-1, 3) for each in camera.rays(rows * 1.0, cols * 1.0))
        if isinstance(camera, Parallel):
            to_box = np.sum((self.grid.lower - origins) * directions, axis=1, keepdims=True)
            origins = origins + directions * (to_box - _SPACE_KM / self.km_per_unit)
        return origins, directions

    def on_ground(self, origins: Array, directions: Array) -> Array:
        """NaN for a ray that does not go down."""
        descent = np.where(directions[:, 2:] < 0, -directions[:, 2:], np.nan)
        return np.asarray(origins + directions * (origins[:, 2:] - self.settings.ground_z) / descent)

    def _air_above(self, z: float | Array) -> Array:
        return self.settings.atmosphere.air_depth_above(z * self.km_per_unit)
