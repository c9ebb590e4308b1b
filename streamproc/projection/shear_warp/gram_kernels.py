"""S·Sᵀ of one view as a stencil on its plane, so that inner iterations never touch the volume."""

import numpy as np

from streamproc.arrays import Array
from streamproc.jit import in_parts, inlined, kernel, map_threads
from streamproc.projection.shear_warp.resampling import overlaps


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


@kernel
def _bands(edges: Array, shift: int, voxels: int) -> Array:
    """The upper diagonals of R·Rᵀ for the resampling R of each slice."""
    slices, cells = edges.shape[0], edges.shape[1] - 1
    reach = int(np.ceil(1 / (edges[:, 1:] - edges[:, :-1]).min()))
    bands = np.zeros((slices, reach + 1, cells), np.float32)
    index, share = np.empty((2, cells + voxels), np.int64), np.empty(cells + voxels, np.float32)
    cell, voxel = index[0], index[1]
    for k in range(slices):
        count = overlaps(edges[k], shift, voxels, cell, voxel, share)
        for a in range(count):
            for b in range(a, min(a + reach + 1, count)):
                if voxel[a] == voxel[b]:
                    bands[k, cell[b] - cell[a], cell[a]] += share[a] * share[b]
    return bands


@kernel
def apply_stencil(part: int, parts: int, weights: Array, plane: Array, out: Array) -> None:
    rows, height, width, cols = weights.shape
    for i in range(rows * part // parts, rows * (part + 1) // parts):
        out[i] = 0
        for other in range(max(i - height + 1, 0), min(i + height, rows)):
            for b in range(min(width, cols)):
                weight, count = weights[min(i, other), abs(i - other), b], cols - b
                _add_product(out[i], weight, plane[other, b:], count)
                if b:
                    _add_product(out[i, b:], weight, plane[other], count)


@inlined
def _add_product(total: Array, a: Array, b: Array, count: int) -> None:
    for j in range(count):
        total[j] += a[j] * b[j]
