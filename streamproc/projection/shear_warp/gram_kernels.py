"""S·Sᵀ of one view as a stencil on its plane, so that inner iterations never touch the volume."""

import numpy as np

from streamproc.arrays import Array
from streamproc.jit import in_parts, kernel, map_threads


def stencil(row_edges: Array, col_edges: Array, row_shift: int, rows: int, cols: int) -> Array:
    """g[i, a, b, j] couples cell (i, j) to (i + a, j + b). Each axis is symmetric, which gives the rest.

    It is a sum over slices of products of two banded matrices, which is one matrix product.
    """
    down, across = map_threads(lambda job: _bands(*job), [(row_edges, row_shift, rows), (col_edges, 0, cols)])
    slices = len(down)
    left, right = down.transpose(2, 1, 0).reshape(-1, slices), across.reshape(slices, -1)
    product = np.empty((len(left), right.shape[1]), np.float32)

    def multiply(part: int, parts: int) -> None:
        own = slice(len(left) * part // parts, len(left) * (part + 1) // parts)
        np.matmul(left[own], right, out=product[own])

    in_parts(multiply)
    return product.reshape(down.shape[2], down.shape[1], across.shape[1], across.shape[2])


def _bands(edges: Array, shift: int, voxels: int) -> Array:
    """The upper diagonals of R·Rᵀ for the resampling R of each slice."""
    reach = int(np.ceil(1 / np.diff(edges).min()))
    bands = np.zeros((len(edges), reach + 1, edges.shape[1] - 1), np.float32)
    _fill_bands(edges, -shift, voxels - shift, bands)
    return bands


@kernel
def _fill_bands(edges: Array, first: int, stop: int, bands: Array) -> None:
    slices, diagonals, cells = bands.shape
    for k in range(slices):
        for cell in range(cells):
            low, high = edges[k, cell], edges[k, cell + 1]
            for voxel in range(max(int(np.floor(low)), first), min(int(np.ceil(high)), stop)):
                share = (min(high, voxel + 1) - max(low, voxel)) / (high - low)
                for other in range(cell, min(cell + diagonals, cells)):
                    begin, end = edges[k, other], edges[k, other + 1]
                    if begin >= voxel + 1:
                        break
                    bands[k, other - cell, cell] += (
                        share * (min(end, voxel + 1) - max(begin, voxel)) / (end - begin)
                    )


@kernel
def apply_stencil(part: int, parts: int, weights: Array, plane: Array, out: Array) -> None:
    """out += the stencil times the plane."""
    rows, height, width, cols = weights.shape
    for i in range(rows * part // parts, rows * (part + 1) // parts):
        for other in range(max(i - height + 1, 0), min(i + height, rows)):
            upper, apart = min(i, other), abs(i - other)
            for b in range(np.uint64(min(width, cols))):
                for j in range(np.uint64(cols) - b):
                    out[i, j] += weights[upper, apart, b, j] * plane[other, j + b]
                for j in range(np.uint64(cols) - b if b else np.uint64(0)):
                    out[i, j + b] += weights[upper, apart, b, j] * plane[other, j]
