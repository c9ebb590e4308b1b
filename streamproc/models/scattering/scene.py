"""What the window's views say before any fit: the wind, the albedo and where the cloud can be."""

from collections.abc import Sequence

import numpy as np

from streamproc.arrays import Array
from streamproc.geometry.carving import carve
from streamproc.models.scattering.lighting import Lighting, LitCloud
from streamproc.models.scattering.sight import LinesOfSight
from streamproc.models.scattering.sighting import Sighting
from streamproc.models.scattering.wind import Drift
from streamproc.models.scattering.world import World

# A cumulus keeps its outline for about a minute.
_CARVING_REACH_S = 65.0


class Scene:
    def __init__(self, world: World, sightings: Sequence[Sighting], drift: Drift) -> None:
        self.world, self.drift = world, drift
        albedos = [each.albedo for each in sightings if each.albedo is not None]
        self.albedo = float(np.median(albedos)) if albedos else world.settings.surface_albedo or 0.0
        self.domain = world.domain(self._support(sightings))

    def _support(self, sightings: Sequence[Sighting]) -> Array:
        """The cloud changes, so a cell stays if, around any one time, only a few views saw through it."""
        grid, support = self.world.grid, np.zeros(self.world.grid.shape, bool)
        if self.world.periodic:
            return ~support if sightings else support
        vetoes = np.array([~carve(grid, [(self.drift.registered(each), each.outline)]) for each in sightings])
        times_s = np.array([each.time_s for each in sightings])
        for near in np.unique(np.abs(times_s - times_s[:, None]) <= _CARVING_REACH_S, axis=0):
            support |= vetoes[near].sum(axis=0) <= self.world.settings.carving_tolerance * near.sum()
        return support

    def lighting(self, sun: Array, previous: Lighting | None = None) -> Lighting:
        world = self.world
        sky = world.sky(sun, self.albedo, world.periodic)
        return Lighting(self.domain, world.optics, sky, world.settings.tolerance, previous, world.convergence)

    def sight(self, lighting: Lighting, sighting: Sighting, shadow: bool = False) -> LinesOfSight:
        camera = self.drift.registered(sighting)
        return LinesOfSight.of(self.world, self.domain, lighting.sky, camera, sighting.valid, shadow)

    def predict(self, extinction: Array, sighting: Sighting, previous: Lighting | None = None) -> Array:
        """The whole image's reflectivity, for this extinction on the whole grid."""
        # The window's albedo, so that a view that is left out lends nothing to its own prediction.
        image = np.zeros(sighting.camera.shape)
        rays = self.world.rays(sighting.camera, *np.nonzero(sighting.valid))
        image[sighting.valid] = self.world.clear_sky(sighting.sun, self.albedo, *rays)
        if self.domain.cells:
            lighting = self.lighting(sighting.sun, previous)
            sight = self.sight(lighting, sighting, shadow=True)
            cloud = LitCloud(lighting, extinction[self.domain.support])
            image.flat[sight.pixels] = cloud.render(sight).radiance * np.pi / sighting.sun[2]
        return image
