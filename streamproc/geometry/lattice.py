"""A coarse lattice over an image: smooth geometry is computed on it and interpolated."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from streamproc.arrays import Array
from streamproc.geometry.camera import Camera

_INTERVALS = 32


@dataclass(frozen=True)
class Lattice:
    """Evenly spaced nodes from the first pixel's centre to the last one's."""

    shape: tuple[int, int]

    def axis(self, index: int) -> Array:
        return _axis(self.shape[index])

    @property
    def nodes(self) -> tuple[Array, Array]:
        """Rows and columns, shaped to broadcast."""
        return self.axis(0)[:, None], self.axis(1)[None, :]

    def pixel_size(self, coordinate: Array) -> float:
        """How far a coordinate known at the nodes typically moves in one pixel."""
        corner = coordinate[1:, 1:]
        down, right = (
            (corner - coordinate[:-1, 1:]) / self.axis(0)[1],
            (corner - coordinate[1:, :-1]) / self.axis(1)[1],
        )
        squares = down * down + right * right
        squares = np.sort(squares[np.isfinite(squares)])
        return float(squares[len(squares) // 2]) ** 0.5 if squares.size else 0.0

    def all_around(self, good: Array) -> Array:
        """The pixels whose four surrounding nodes are all good."""
        if good.all():
            return np.ones(self.shape, bool)
        cells = good[1:, 1:] & good[1:, :-1] & good[:-1, 1:] & good[:-1, :-1]
        rows, cols = (
            np.minimum(np.arange(self.shape[i]) / self.axis(i)[1], cells.shape[i] - 1).astype(int)
            for i in (0, 1)
        )
        return np.asarray(cells[rows][:, cols])


@lru_cache(64)
def _axis(pixels: int) -> Array:
    last = max(pixels - 1, 1)
    nodes: Array = np.arange(min(last, _INTERVALS) + 1) * last / min(last, _INTERVALS)
    nodes.flags.writeable = False
    return nodes


@lru_cache(4)
def lattice_rays(camera: Camera) -> tuple[Array, Array]:
    """The rays of the nodes, read-only. They are kept, as several steps ask for those of each new view."""
    origins, directions = camera.rays(*Lattice(camera.shape).nodes)
    origins.flags.writeable = directions.flags.writeable = False
    return origins, directions
