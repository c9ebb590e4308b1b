"""The length of each chord in each voxel of a layer. The physical bound needs them one by one."""

from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from streamproc.arrays import Array
from streamproc.geometry.box import BoxGrid
from streamproc.jit import kernel

Matrix: TypeAlias = Any


def chord_matrix(layer: BoxGrid, starts: Array, ends: Array) -> Matrix:
    """A sparse matrix from the flattened layer to integrals along chords (x, y) that lie inside it."""
    _, rows, cols = layer.shape
    first, last = (
        np.clip((each - layer.lower[:2]) / layer.voxel[:2], 0, np.nextafter([cols, rows], 0))
        for each in (starts, ends)
    )
    counts = 1 + np.abs(np.floor(last) - np.floor(first)).sum(axis=1).astype(np.int64)
    bounds = np.r_[0, np.cumsum(counts)]
    voxels, lengths = np.empty(bounds[-1], np.int32), np.empty(bounds[-1], np.float32)
    _walk(first, last, np.hypot(*(ends - starts).T), cols, bounds, voxels, lengths)
    return sparse.csr_matrix((lengths, voxels, bounds), shape=(len(starts), rows * cols))


def upper_bound(matrix: Matrix, integrals: Array) -> Array:
    """No voxel absorbs more than the whole of a chord through it. Infinite where there is no chord."""
    bound = np.full(matrix.shape[1], np.inf, np.float32)
    limits = np.repeat(np.maximum(integrals, 0).astype(np.float32), np.diff(matrix.indptr))
    with np.errstate(over="ignore"):
        limits = np.divide(limits, matrix.data, out=np.full_like(limits, np.inf), where=matrix.data > 0)
    np.minimum.at(bound, matrix.indices, limits)
    return bound


@kernel
def _walk(
    first: Array, last: Array, spans: Array, cols: int, bounds: Array, voxels: Array, lengths: Array
) -> None:
    for chord in range(len(first)):
        x0, y0, x1, y1 = first[chord, 0], first[chord, 1], last[chord, 0], last[chord, 1]
        x, y, t = int(x0), int(y0), 0.0
        for at in range(bounds[chord], bounds[chord + 1]):
            next_x = (x + (x1 > x0) - x0) / (x1 - x0) if x != int(x1) else np.inf
            next_y = (y + (y1 > y0) - y0) / (y1 - y0) if y != int(y1) else np.inf
            reach = min(next_x, next_y, 1.0)
            voxels[at], lengths[at] = y * cols + x, (reach - t) * spans[chord]
            t = reach
            if next_x < next_y:
                x += 1 if x1 > x0 else -1
            else:
                y += 1 if y1 > y0 else -1
