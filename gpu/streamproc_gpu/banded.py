"""Banded systems on the GPU."""

from typing import Any

from streamproc.arrays import Array
from streamproc.projection.layer_fit.banded import MIN_PIVOT
from streamproc_gpu.launch import Launcher

_WARP = 32
_COLUMNS_PER_WARP = 8
_MAX_WARPS = 16


def solve_banded(xp: Any, launch: Launcher, matrix: Array, sides: Array) -> Array:
    """Solutions for `sides[system, 2, row]`. `matrix[system, j, d]` is in column j and row j + d.

    Both are overwritten.
    """
    systems, size, width = matrix.shape
    solutions: Array = xp.empty(sides.shape, "float32")
    threads = _WARP * min(-(-width // _COLUMNS_PER_WARP), _MAX_WARPS)
    launch.in_blocks("solve_banded", systems, threads, matrix, sides, solutions, size, width - 1, MIN_PIVOT)
    return solutions
