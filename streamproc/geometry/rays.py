"""Rays as a grid sees them."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from streamproc.arrays import Array


@dataclass(frozen=True, eq=False)
class Rays:
    """Polylines in voxel coordinates, for the pixels whose rays meet the grid.

    `knots[ray, knot]` is in the order of the volume's axes, with axis 1 counted from `first_row` so that
    single precision suffices on an endless track. `lengths[ray, segment]` is in world units.
    """

    shape: tuple[int, int]
    pixels: Array
    knots: Array
    lengths: Array
    first_row: int = 0

    @classmethod
    def of(
        cls, shape: tuple[int, int], pixels: Array, knots: Array, lengths: Array, first_row: int = 0
    ) -> Self:
        knots = np.ascontiguousarray(knots - np.array([0, first_row, 0]), np.float32)
        return cls(
            shape, pixels.astype(np.int32), knots, np.ascontiguousarray(lengths, np.float32), first_row
        )
