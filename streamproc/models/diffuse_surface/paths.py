"""The shortest-path model: light runs straight from where the beam enters to where a pixel sees it leave."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from streamproc.arrays import Array
from streamproc.geometry.box import BoxGrid
from streamproc.models.diffuse_surface.contour import Contour
from streamproc.models.diffuse_surface.shots import Shot

# Closer to the entry than this, a pixel shows the lit spot itself.
_SHORTEST_VOXELS = 2.0


@dataclass(frozen=True, eq=False)
class Paths:
    """The paths of one pair of shots. `target` and `reference` are (radiance, variance) of each."""

    entry: Array
    exits: Array
    target: tuple[Array, Array]
    reference: tuple[Array, Array]

    @classmethod
    def of(
        cls, target: Shot, reference: Shot, contour: Contour, layer: BoxGrid, max_exit_angle_deg: float
    ) -> Self:
        """There are none if the beam misses the contour."""
        light = target.light
        entry = light.point + light.direction * contour.cross(light.point[None], light.direction[None])[0]
        first = max(target.rows.start, reference.rows.start)
        rows = range(first, max(min(target.rows.stop, reference.rows.stop), first))
        pixels = np.indices((len(rows), target.camera.shape[1]), float).reshape(2, -1)
        origins, directions = target.camera.rays(pixels[0] + first, pixels[1])
        exits = origins + directions * contour.cross(origins, directions)[0][:, None]

        measured = np.array([*target.pixels(rows), *reference.pixels(rows)], float)
        kept = np.flatnonzero(
            (exits[:, 2] >= layer.lower[2])
            & (exits[:, 2] <= layer.upper[2])
            & (np.hypot(*(exits - entry)[:, :2].T) >= _SHORTEST_VOXELS * layer.voxel[:2].min())
            & np.isfinite(measured).all(axis=0)
        )
        # At a grazing view, a small error of the contour moves the exit a long way.
        facing = -(contour.normals(exits[kept]) * directions[kept, :2]).sum(axis=1)
        kept = kept[facing >= np.cos(np.radians(max_exit_angle_deg))]
        radiance, variance, reference_radiance, reference_variance = measured[:, kept]
        return cls(entry, exits[kept], (radiance, variance), (reference_radiance, reference_variance))
