"""The cells that may hold cloud, and straight paths through them."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from streamproc.arrays import Array
from streamproc.geometry.box import BoxGrid
from streamproc.models.scattering import path_kernels as kernels


@dataclass(frozen=True, eq=False)
class Domain:
    """The box around a support. `index[z, y, x]` numbers the support's cells, and is −1 elsewhere.

    `lower` and `voxel` are (x, y, z) in world units, each of which is `km_per_unit` long.
    """

    support: Array
    index: Array
    lower: Array
    voxel: Array
    km_per_unit: float
    periodic: bool
    cells: int

    @classmethod
    def of(cls, grid: BoxGrid, support: Array, km_per_unit: float, periodic: bool = False) -> Self:
        cells = int(support.sum())
        index = np.full(grid.shape, -1, np.int32)
        index[support] = np.arange(cells)
        lower = grid.lower
        if cells and not periodic:
            occupied = np.argwhere(support)
            first, last = occupied.min(axis=0), occupied.max(axis=0)
            index = np.ascontiguousarray(index[tuple(map(slice, first, last + 1))])
            lower = lower + grid.voxel * first[::-1]
        return cls(support, index, lower, grid.voxel, km_per_unit, periodic, cells)

    @property
    def extent(self) -> Array:
        return np.asarray(self.voxel * self.index.shape[::-1])

    def trace(self, origins: Array, directions: Array) -> "Paths":
        """Half-lines along unit directions. One that is not finite meets nothing."""
        start = np.ascontiguousarray((origins - self.lower) / self.voxel, np.float64)
        per_km = np.empty_like(start)
        per_km[:] = directions / (self.voxel * self.km_per_unit)
        starts = np.zeros(len(start) + 1, np.int64)
        cells, lengths = np.empty(0, np.int32), np.empty(0, np.float32)
        kernels.trace(self.index, self.periodic, start, per_km, starts, cells, lengths)
        cells, lengths = np.empty(starts[-1], np.int32), np.empty(starts[-1], np.float32)
        kernels.trace(self.index, self.periodic, start, per_km, starts, cells, lengths)
        return Paths(starts, cells, lengths)


@dataclass(frozen=True, eq=False)
class Paths:
    """Ray r crosses `cells[starts[r]:starts[r + 1]]` in that order, for `lengths_km` in each."""

    starts: Array
    cells: Array
    lengths_km: Array


class Attenuation:
    """Light along paths. `reach` is the transmittance integrated over each segment, in km."""

    def __init__(self, paths: Paths, extinction: Array) -> None:
        self.paths = paths
        self.reach, self._slope = np.empty((2, len(paths.cells)), np.float32)
        self.transmittance = np.empty(len(paths.starts) - 1, np.float32)
        kernels.attenuate(
            paths.starts,
            paths.cells,
            paths.lengths_km,
            extinction,
            self.reach,
            self._slope,
            self.transmittance,
        )

    def pull_back(self, by_reach: Array, by_transmittance: Array, gradient: Array) -> None:
        """Given a cost's derivatives by the two results, add that by the extinction to `gradient`."""
        paths, beyond = self.paths, (by_transmittance * self.transmittance).astype(np.float32)
        kernels.pull_back(
            paths.starts, paths.cells, paths.lengths_km, self.reach, self._slope, by_reach, beyond, gradient
        )
