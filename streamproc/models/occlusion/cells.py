"""The voxels that may hold matter, in a box and in any shells around it, and rays in their terms."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np
from scipy import ndimage

from streamproc.arrays import Array
from streamproc.geometry.box import BoxGrid
from streamproc.geometry.camera import Camera, Parallel

# The air just before a lens is seen by no other camera, so anything there would fit. Rays skip this share
# of the way to the box's centre, unless they meet the box sooner.
_NEAR_SHARE = 0.4
# Rays start no farther off than this many diagonals, so that single precision suffices.
_FARTHEST_START = 20.0


def pixel_rays(box: BoxGrid, camera: Camera) -> tuple[Array, Array]:
    """Every pixel's start and direction as (z, y, x), in voxel sides from the box's centre, and whether it
    crosses the box. A pixel that has no ray has NaN."""
    origins, directions = (each.reshape(-1, 3) for each in camera.pixel_rays())
    half, origins = (box.upper - box.lower) / 2, origins - (box.upper + box.lower) / 2
    with np.errstate(divide="ignore", invalid="ignore"):
        middle, reach = -origins / directions, np.abs(half / directions)
        enter, leave = np.fmax.reduce(middle - reach, axis=1), np.fmin.reduce(middle + reach, axis=1)
    beside = ((directions == 0) & (np.abs(origins) > half)).any(axis=1)
    if isinstance(camera, Parallel):
        crossing = (leave > enter) & ~beside
        start = -np.einsum("ri,ri->r", origins, directions) - 2 * np.linalg.norm(half)
    else:
        crossing = (leave > np.maximum(enter, 0)) & ~beside
        distance = np.linalg.norm(origins, axis=1)
        start = np.maximum(_NEAR_SHARE * distance, distance - _FARTHEST_START * 2 * np.linalg.norm(half))
        start = np.where(crossing, np.clip(enter, 0, start), start)
    starts = (origins + start[:, None] * directions) / box.voxel.min()
    return np.hstack([starts[:, ::-1], directions[:, ::-1]]).astype(np.float32), crossing


class Cells:
    """Concentric grids, the box first, each cut into as many voxels as its mask has. A field is a flat array
    with a value for each voxel that the masks keep. Lengths are in sides of the `grids`' own voxels, however
    coarse the masks are.

    `index` holds the grids one after another: a kept voxel's place in a field, or minus the number of voxels
    to the nearest kept one. `sizes` has each grid's shape and its start in `index`. `spans` has its half
    sides and the box's voxel side over its own.
    """

    def __init__(self, grids: Sequence[BoxGrid], masks: Sequence[Array]) -> None:
        self.grids, self.masks = grids, masks
        self._firsts = np.cumsum([0] + [np.count_nonzero(mask) for mask in masks])
        self.count = int(self._firsts[-1])
        starts = np.cumsum([0] + [mask.size for mask in masks])
        self.index = np.empty(starts[-1], np.int32)
        self._indices = [
            self.index[a : a + m.size].reshape(m.shape) for a, m in zip(starts, masks, strict=False)
        ]
        for index, mask, first in zip(self._indices, masks, self._firsts, strict=False):
            if not mask.all():
                index[:] = -ndimage.distance_transform_cdt(~mask) if mask.any() else -max(mask.shape)
            index[mask] = first + np.arange(np.count_nonzero(mask))
        self.sizes = np.array([[*mask.shape, start] for mask, start in zip(masks, starts, strict=False)])
        side = grids[0].voxel.min()
        self.spans = np.array([[*(g.upper - g.lower)[::-1] / 2 / side, side / g.voxel.min()] for g in grids])

    @classmethod
    def filling(cls, grids: Sequence[BoxGrid], halvings: int = 0) -> Self:
        return cls(grids, _rooms(grids, halvings))

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the box."""
        return tuple(self.masks[0].shape)

    @cached_property
    def neighbours(self) -> Array:
        """The next voxel along each axis, or a negative number if it is not kept."""
        found = np.empty((self.count, 3), np.int32)
        for index, mask, first in zip(self._indices, self.masks, self._firsts, strict=False):
            for axis in range(3):
                following = np.roll(index, -1, axis)
                following.swapaxes(0, axis)[-1] = -1
                found[first : first + np.count_nonzero(mask), axis] = following[mask]
        return found

    def volumes(self, field: Array, elsewhere: float = 0.0) -> list[Array]:
        volumes = [np.full(mask.shape, elsewhere, field.dtype) for mask in self.masks]
        for volume, mask, part in zip(volumes, self.masks, np.split(field, self._firsts[1:-1]), strict=True):
            volume[mask] = part
        return volumes

    def field(self, volumes: Sequence[Array]) -> Array:
        return np.concatenate([volume[mask] for volume, mask in zip(volumes, self.masks, strict=True)])

    def refined(self, halvings: int, wanted: Array | None) -> Self:
        """Finer voxels: everywhere, or in and beside those that the field `wanted` marks."""
        masks = _rooms(self.grids, halvings)
        for mask, coarse in zip(masks, () if wanted is None else self.volumes(wanted), strict=False):
            parents = (
                ((np.arange(n) + 0.5) * m / n).astype(int)
                for n, m in zip(mask.shape, coarse.shape, strict=True)
            )
            mask &= ndimage.maximum_filter(coarse, 3)[np.ix_(*parents)]
        return type(self)(self.grids, masks)

    def interpolated(self, coarse: Self, field: Array, elsewhere: float) -> Array:
        """A field of other cells on these."""
        volumes = coarse.volumes(field, elsewhere)
        for number, mask in enumerate(self.masks):
            for axis, size in enumerate(mask.shape):
                volume, last = volumes[number], volumes[number].shape[axis] - 1
                places = np.clip((np.arange(size) + 0.5) * (last + 1) / size - 0.5, 0, last)
                below = places.astype(int)
                share = (places - below).astype(np.float32).reshape(-1, *[1] * (2 - axis))
                lower, upper = volume.take(below, axis), volume.take(np.minimum(below + 1, last), axis)
                volumes[number] = lower + share * (upper - lower)
        return self.field(volumes)


def _rooms(grids: Sequence[BoxGrid], halvings: int) -> list[Array]:
    """All voxels but those of a shell that lie well within the grid before it."""
    masks = [np.ones([math.ceil(size / 2**halvings) for size in grid.shape], bool) for grid in grids]
    for mask, grid, inner in zip(masks[1:], grids[1:], grids, strict=False):
        rim = (1 - (inner.upper - inner.lower) / (grid.upper - grid.lower))[::-1] / 2 * mask.shape
        mask[tuple(slice(cells, -cells) for cells in np.ceil(rim + 0.5).astype(int))] = False
    return masks
