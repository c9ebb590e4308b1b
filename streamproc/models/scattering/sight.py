"""Where light is followed exactly: from the sun into every cell, and from the cells to a camera."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from streamproc.arrays import Array
from streamproc.geometry.camera import Camera
from streamproc.models.scattering.domain import Domain, Paths
from streamproc.models.scattering.sky import Backdrop, Sky
from streamproc.models.scattering.world import World

_SUN_RAYS_PER_SIDE = 2


@dataclass(frozen=True, eq=False)
class Sunbeam:
    """An even bundle of rays, so that the cells receive just the energy that the beam loses."""

    paths: Paths
    km_per_cell: Array

    @classmethod
    def of(cls, domain: Domain, sun: Array) -> Self:
        spacing = domain.voxel[:2] / _SUN_RAYS_PER_SIDE
        overhang = domain.extent[2] * sun[:2] / sun[2] * (not domain.periodic)
        first = np.floor(np.minimum(overhang, 0) / spacing)
        stop = np.ceil(np.round((domain.extent[:2] + np.maximum(overhang, 0)) / spacing, 6))
        x, y = np.meshgrid(*((np.arange(first[i], stop[i]) + 0.5) * spacing[i] for i in (0, 1)))
        origins = domain.lower + np.stack([x.ravel(), y.ravel(), np.full(x.size, domain.extent[2])], axis=1)
        paths = domain.trace(origins, -sun)
        return cls(paths, np.bincount(paths.cells, paths.lengths_km, domain.cells).astype(np.float32))


@dataclass(frozen=True, eq=False)
class LinesOfSight:
    """The lines of sight of some `pixels` of a camera, several to a pixel.

    `shade` leads from where each meets the ground to the sun. `basis[pixel]` takes a cell's scattered
    moments and its sunlight to the source function toward the camera.
    """

    pixels: Array
    paths: Paths
    shade: Paths
    basis: Array
    backdrop: Backdrop

    @classmethod
    def of(cls, world: World, domain: Domain, sky: Sky, camera: Camera, wanted: Array, shadow: bool) -> Self:
        """Of the `wanted` pixels, those that see the support or, with `shadow`, the ground in its shade."""
        side = world.settings.rays_per_pixel_side
        offsets = (np.indices((side, side)).reshape(2, -1) + 0.5) / side - 0.5

        def traced(pixels: Array) -> tuple[Paths, Paths]:
            rows, cols = np.divmod(pixels[:, None], camera.shape[1])
            origins, directions = world.rays(camera, rows + offsets[0], cols + offsets[1])
            ground = world.on_ground(origins, directions)
            return domain.trace(origins, directions), domain.trace(ground, sky.sun)

        pixels = np.flatnonzero(wanted)
        paths, shade = traced(pixels)
        pixels = pixels[np.diff((paths.starts + shadow * shade.starts)[:: side * side]) > 0]
        origins, directions = world.rays(camera, *np.divmod(pixels, camera.shape[1]))
        optics = world.optics
        first_order = optics.first_order(directions @ sky.sun)
        basis = np.column_stack([optics.harmonics(-directions), first_order]).astype(np.float32)
        return cls(pixels, *traced(pixels), basis, world.backdrop(sky, origins, directions))
