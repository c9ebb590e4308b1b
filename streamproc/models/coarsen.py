"""Smaller copies of a volume, for publishing."""

import math

from streamproc.arrays import Array


def stride_for(shape: tuple[int, ...], max_voxels: int | None) -> int:
    """The smallest stride along every axis that leaves at most `max_voxels`."""
    stride = 1
    while max_voxels and math.prod(-(-size // stride) for size in shape) > max_voxels:
        stride += 1
    return stride


def thinned(array: Array, stride: int) -> Array:
    return array[(slice(None, None, stride),) * array.ndim]
