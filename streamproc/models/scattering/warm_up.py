"""A tiny solve that compiles every kernel of the scattering model."""

import numpy as np

from streamproc.geometry.camera import Parallel
from streamproc.models.scattering.lighting import Lighting, LitCloud
from streamproc.models.scattering.sight import LinesOfSight
from streamproc.models.scattering.world import World


def compile_kernels(world: World) -> None:
    grid = world.grid
    support = np.zeros(grid.shape, bool)
    support[0, 0, :2] = True
    domain, sky = world.domain(support), world.sky(np.array([0.0, 0.0, 1.0]), 0.1)
    camera = Parallel(
        np.diag([*1 / grid.voxel[:2], 1]), np.diag([1.0, -1, -1]), grid.lower + grid.voxel / 2, (2, 2)
    )
    sight = LinesOfSight.of(world, domain, sky, camera, np.ones(camera.shape, bool), shadow=False)
    cloud = LitCloud(Lighting(domain, world.optics, sky, tolerance=0.1), np.ones(domain.cells))
    rendering = cloud.render(sight)
    cloud.gradient([rendering], [rendering.radiance])
