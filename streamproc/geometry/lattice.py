"""A coarse lattice over an image: smooth geometry is computed on it and interpolated."""

from dataclasses import dataclass

import numpy as np

from streamproc.arrays import Array

_INTERVALS = 32


@dataclass(frozen=True)
class Lattice:
    """Evenly spaced nodes from the first pixel's centre to the last one's."""

    shape: tuple[int, int]

    def axis(self, index: int) -> Array:
        last = max(self.shape[index] - 1, 1)
        return np.linspace(0, last, min(last, _INTERVALS) + 1)

    @property
    def nodes(self) -> tuple[Array, Array]:
        """Rows and columns, shaped to broadcast."""
        return self.axis(0)[:, None], self.axis(1)[None, :]

    def pixel_size(self, coordinate: Array) -> float:
        """How far a coordinate known at the nodes typically moves in one pixel."""
        down = np.diff(coordinate, axis=0)[:, 1:] / self.axis(0)[1]
        right = np.diff(coordinate, axis=1)[1:] / self.axis(1)[1]
        sizes = np.hypot(down, right)
        sizes = sizes[np.isfinite(sizes)]
        return float(np.median(sizes)) if sizes.size else 0.0

    def all_around(self, good: Array) -> Array:
        """The pixels whose four surrounding nodes are all good."""
        if good.all():
            return np.ones(self.shape, bool)
        cells = good[1:, 1:] & good[1:, :-1] & good[:-1, 1:] & good[:-1, :-1]
        rows, cols = (
            np.minimum(np.arange(self.shape[i]) / self.axis(i)[1], cells.shape[i] - 1).astype(int)
            for i in (0, 1)
        )
        return np.asarray(cells[np.ix_(rows, cols)])
