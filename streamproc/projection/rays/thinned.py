"""Fewer rays than pixels, for views whose pixels are far smaller than the voxels that they see."""

from dataclasses import dataclass, replace
from itertools import product
from typing import Self

import numpy as np

from streamproc.arrays import Array
from streamproc.geometry.box import BoxGrid
from streamproc.geometry.camera import Camera, Parallel
from streamproc.geometry.lattice import Lattice
from streamproc.geometry.rays import Rays
from streamproc.projection.shear_warp.warp import Warp

_MIN_SAVING = 1.5
# A warp reads nothing at its source's last centre itself.
_SHORT_OF_THE_END = 1 - 1e-6


@dataclass(frozen=True, eq=False)
class ThinnedRays:
    """Exact rays on a coarser raster over the same image, and the interpolation from it to the pixels."""

    rays: Rays
    warp: Warp

    @property
    def shape(self) -> tuple[int, int]:
        return self.warp.shape

    @classmethod
    def of(cls, grid: BoxGrid, camera: Camera, spacing_voxels: float) -> Self | None:
        """Rays that are nowhere in the box further apart than this. None if that saves little."""
        counts = np.ceil((np.array(camera.shape) - 1) * _pixel_voxels(grid, camera) / spacing_voxels) + 1
        counts = np.minimum(np.maximum(counts, 2), camera.shape)
        if min(camera.shape) < 2 or not counts.prod() * _MIN_SAVING <= np.prod(camera.shape):
            return None
        down, across = (counts - 1) / (np.array(camera.shape) - 1)
        coarse = replace(
            camera, K=np.diag([across, down, 1]) @ camera.K, shape=(int(counts[0]), int(counts[1]))
        )
        # Beside a pixel that has no ray there would be nothing to interpolate from.
        if not np.isfinite(coarse.pixel_rays()[1]).all():
            return None
        rows, cols = (np.array([0, last * _SHORT_OF_THE_END]) for last in counts - 1)
        return cls(grid.trace(coarse), Warp.of(rows[:, None], cols, np.ones(1), camera.shape))


def _pixel_voxels(grid: BoxGrid, camera: Camera) -> Array:
    """The furthest that the rays of neighbouring rows, and of neighbouring columns, are apart in the box."""
    lattice = Lattice(camera.shape)
    origins, directions = camera.rays(*lattice.nodes)
    corners = np.array(list(product(*zip(grid.lower, grid.upper, strict=True))))
    distances = ((corners[:, None, None] - origins) * directions).sum(axis=-1)
    nearest = distances.min(axis=0) if isinstance(camera, Parallel) else np.maximum(distances.min(axis=0), 0)
    ends, sizes = np.array([nearest, np.maximum(distances.max(axis=0), 0)])[..., None], []
    for axis in (0, 1):
        apart = np.diff(origins, axis=axis) + np.delete(ends, 0, 1 + axis) * np.diff(directions, axis=axis)
        sizes.append(np.linalg.norm(apart / grid.voxel, axis=-1).max() / lattice.axis(axis)[1])
    return np.array(sizes)
