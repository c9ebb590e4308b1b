"""A fixed, axis-aligned grid of voxels."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from streamproc.arrays import Array
from streamproc.config.volume import VolumeConfig
from streamproc.errors import InputError
from streamproc.geometry.camera import Camera, Parallel
from streamproc.geometry.rays import Rays
from streamproc.wire.gridded import Variable, variable


@dataclass(frozen=True, eq=False)
class BoxGrid:
    """`lower` and `voxel` are in world order (x, y, z). Volumes are indexed [z, y, x]."""

    lower: Array
    voxel: Array
    shape: tuple[int, int, int]
    diagonal: float
    length_unit: str = "m"

    dims = "z y x"
    first_row = 0

    @classmethod
    def from_config(cls, volume: VolumeConfig) -> Self:
        if volume.kind != "box":
            raise InputError('volume.kind must be "box" for this method')
        if volume.lower is None or volume.upper is None:
            raise InputError("volume.lower and volume.upper are needed for a box")
        extent = np.subtract(volume.upper, volume.lower)
        if volume.shape is not None:
            counts, voxel = np.array(volume.shape), extent / volume.shape
        elif volume.voxel is not None:
            # Rounding first keeps 0.07 / 0.01 = 7.000000000000001 from gaining a voxel.
            counts, voxel = 1 + np.ceil(np.round(extent / volume.voxel, 9)), np.full(3, volume.voxel)
        else:
            raise InputError("volume.voxel or volume.shape is needed for a box")
        nx, ny, nz = (int(count) for count in counts)
        diagonal = float(np.linalg.norm(extent))
        return cls(np.array(volume.lower), voxel, (nz, ny, nx), diagonal, volume.length_unit)

    @property
    def upper(self) -> Array:
        return np.asarray(self.lower + self.voxel * self.shape[::-1])

    @property
    def length_scale_squared(self) -> float:
        """Diagonal times voxel side: the size of the entries of A·Aᵀ."""
        return self.diagonal * float(np.cbrt(self.voxel.prod()))

    def to_index(self, points: Array) -> Array:
        """World points as (z, y, x) in voxels. Voxel i spans i to i + 1."""
        return np.asarray((points - self.lower) / self.voxel)[..., ::-1]

    def coords(self, stride: int = 1) -> dict[str, Variable]:
        def centres(axis: int) -> Array:
            return np.asarray(
                self.lower[axis] + self.voxel[axis] * (np.arange(0, self.shape[2 - axis], stride) + 0.5)
            )

        return {
            name: variable(name, centres(axis), self.length_unit, f"{name} of the voxel's centre")
            for axis, name in enumerate("xyz")
        }

    def plane_coords(self, axis: str, index: int) -> dict[str, Variable]:
        """The coordinates of one plane of voxels across `axis`."""
        coords = self.coords()
        plane = coords[axis].model_copy(update={"dims": (), "data": np.array(coords[axis].data[index])})
        return coords | {axis: plane}

    def trace(self, camera: Camera) -> Rays:
        """The part of every pixel's ray that lies in the box."""
        origins, directions = (each.reshape(-1, 3) for each in camera.pixel_rays())
        with np.errstate(divide="ignore", invalid="ignore"):
            to_lower, to_upper = (self.lower - origins) / directions, (self.upper - origins) / directions
        # A ray in a lower face counts as inside and one in an upper face as outside, as for voxels.
        flat = directions == 0
        inside = (origins >= self.lower) & (origins < self.upper)
        enter = np.where(flat, np.where(inside, -np.inf, np.inf), np.minimum(to_lower, to_upper)).max(axis=1)
        leave = np.where(flat, np.inf, np.maximum(to_lower, to_upper)).min(axis=1)
        if not isinstance(camera, Parallel):
            enter = np.maximum(enter, 0)
        pixels = np.flatnonzero(leave > enter)
        distances = np.stack([enter[pixels], leave[pixels]], axis=1)
        points = origins[pixels, None] + distances[..., None] * directions[pixels, None]
        return Rays.of(camera.shape, pixels, self.to_index(points), np.diff(distances))
