"""What the window's views say before any fit: the wind, the albedo and where the cloud can be."""

from collections.abc import Sequence

import numpy as np

from streamproc.arrays import Array
from streamproc.geometry.carving import carve
from streamproc.models.scattering.lighting import Lighting, LitCloud
from streamproc.models.scattering.sight import Sight
from streamproc.models.scattering.sighting import Sighting
from streamproc.models.scattering.wind import Drift
from streamproc.models.scattering.world import World


class Scene:
    def __init__(self, world: World, sightings: Sequence[Sighting], drift: Drift) -> None:
        self.world, self.drift = world, drift
        albedos = [each.albedo for each in sightings if each.albedo is not None]
        self.albedo = float(np.median(albedos)) if albedos else world.settings.surface_albedo or 0.0
        if world.periodic:
            support = np.ones(world.grid.shape, bool)
        else:
            # The cloud changes, so a cell stays even though a few views saw through it.
            vetoes = int(world.settings.carving_tolerance * len(sightings))
            support = carve(
                world.grid, [(drift.registered(each), each.outline) for each in sightings], vetoes
            )
        self.domain = world.domain(support & bool(sightings))

    def lighting(self, sun: Array, previous: Lighting | None = None) -> Lighting:
        world = self.world
        sky = world.sky(sun, self.albedo, world.periodic)
        return Lighting(self.domain, world.optics, sky, world.settings.tolerance, previous)

    def sight(self, lighting: Lighting, sighting: Sighting, shadow: bool = False) -> Sight:
        camera = self.drift.registered(sighting)
        return Sight.of(self.world, self.domain, lighting.sky, camera, sighting.valid, shadow)

    def predict(self, extinction: Array, sighting: Sighting, previous: Lighting | None = None) -> Array:
        """The whole image's reflectivity, for this extinction on the whole grid."""
        image = sighting.clear_sky.copy()
        if self.domain.cells:
            lighting = self.lighting(sighting.sun, previous)
            sight = self.sight(lighting, sighting, shadow=True)
            cloud = LitCloud(lighting, extinction[self.domain.support])
            image.flat[sight.pixels] = cloud.render(sight).radiance * np.pi / sighting.sun[2]
        return image
