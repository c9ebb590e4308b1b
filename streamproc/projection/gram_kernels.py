"""S·Sᵀ of one view as a stencil on its plane, so that inner iterations never touch the volume."""

import numpy as np

from streamproc.arrays import Array
from streamproc.jit import kernel
from streamproc.projection.shear_kernels import overlaps


def stencil(row_edges: Array, col_edges: Array, row_shift: int, rows: int, cols: int) -> Array:
    """g[i, a, b, j] couples cell (i, j) to (i + a − reach, j + b − reach), for each axis's own reach.

    It is a sum over slices of products of two banded matrices, which is one matrix product.
    """
    down, across = _bands(row_edges, row_shift, rows), _bands(col_edges, 0, cols)
    slices = len(down)
    product = down.transpose(2, 1, 0).reshape(-1, slices) @ across.reshape(slices, -1)
    return np.asarray(product.reshape(down.shape[2], down.shape[1], across.shape[1], across.shape[2]))


@kernel
def _bands(edges: Array, shift: int, voxels: int) -> Array:
    """The diagonals of R·Rᵀ for the resampling R of each slice."""
    slices, cells = edges.shape[0], edges.shape[1] - 1
    reach = int(np.ceil(1 / (edges[:, 1:] - edges[:, :-1]).min()))
    bands = np.zeros((slices, 2 * reach + 1, cells), np.float32)
    index, share = np.empty((2, cells + voxels), np.int64), np.empty(cells + voxels, np.float32)
    cell, voxel = index[0], index[1]
    for k in range(slices):
        count = overlaps(edges[k], shift, voxels, cell, voxel, share)
        for a in range(count):
            for b in range(max(a - reach, 0), min(a + reach + 1, count)):
                if voxel[a] == voxel[b]:
                    bands[k, reach + cell[b] - cell[a], cell[a]] += share[a] * share[b]
    return bands


@kernel
def apply_stencil(part: int, parts: int, weights: Array, plane: Array, out: Array) -> None:
    rows, height, width, cols = weights.shape
    for i in range(rows * part // parts, rows * (part + 1) // parts):
        out[i] = 0
        for a in range(max(height // 2 - i, 0), min(height, rows + height // 2 - i)):
            for b in range(width):
                shift = b - width // 2
                first, stop = max(-shift, 0), min(cols - shift, cols)
                total, weight = out[i, first:stop], weights[i, a, b, first:stop]
                neighbour = plane[i + a - height // 2, first + shift : stop + shift]
                for j in range(stop - first):
                    total[j] += weight[j] * neighbour[j]
