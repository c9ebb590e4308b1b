"""Cholesky solves of eight banded systems at once, one in each lane.

`matrix[i, d]` holds the lanes of the entry in row i and column i − reach + d, so the diagonal is last.
"""

import numpy as np

from streamproc.arrays import Array
from streamproc.jit import kernel
from streamproc.projection.simd import LANES, larger, load, splat, square_root, store

# Rounding must not make a pivot vanish: none falls below this share of its entry on the diagonal.
MIN_PIVOT = 1e-6


@kernel
def factorise(matrix: Array) -> None:
    """Replace the matrix by L, with reciprocals on the diagonal. The number of rows must be even.

    Two rows advance together, so that each earlier row is read once for both.
    """
    size, width = matrix.shape[0], matrix.shape[1]
    reach = width - 1
    for i in range(0, size, 2):
        # Column k of row r is at (r · reach + reach + k) · LANES.
        upper, lower = (i + 1) * reach * LANES, (i + 2) * reach * LANES
        first = max(i - reach, 0)
        # The lower row has no entry in the upper row's first column, when that is at full reach.
        shared = max(i + 1 - reach, 0)
        if first < shared:
            store(
                matrix,
                upper + first * LANES,
                load(matrix, upper + first * LANES) * _pivot(matrix, first, width),
            )
        for j in range(shared, i):
            other = (j + 1) * reach * LANES
            a0, b0 = load(matrix, upper + j * LANES), load(matrix, lower + j * LANES)
            a1 = b1 = a2 = b2 = a3 = b3 = splat(0)
            if first < shared:
                a1 = load(matrix, upper + first * LANES) * load(matrix, other + first * LANES)
            k, stop = shared * LANES, j * LANES
            while k + 3 * LANES <= stop:
                x, y, z = (
                    load(matrix, other + k),
                    load(matrix, other + k + LANES),
                    load(matrix, other + k + 2 * LANES),
                )
                a1, b1 = a1 + x * load(matrix, upper + k), b1 + x * load(matrix, lower + k)
                a2, b2 = a2 + y * load(matrix, upper + k + LANES), b2 + y * load(matrix, lower + k + LANES)
                a3, b3 = (
                    a3 + z * load(matrix, upper + k + 2 * LANES),
                    b3 + z * load(matrix, lower + k + 2 * LANES),
                )
                k += 3 * LANES
            while k < stop:
                x = load(matrix, other + k)
                a1, b1 = a1 + x * load(matrix, upper + k), b1 + x * load(matrix, lower + k)
                k += LANES
            store(matrix, upper + stop, (a0 - (a1 + a2 + a3)) * _pivot(matrix, j, width))
            store(matrix, lower + stop, (b0 - (b1 + b2 + b3)) * _pivot(matrix, j, width))
        _finish_row(matrix, upper, first, i)
        total = load(matrix, lower + i * LANES)
        for k in range(shared * LANES, i * LANES, LANES):
            total = total - load(matrix, upper + k) * load(matrix, lower + k)
        store(matrix, lower + i * LANES, total * _pivot(matrix, i, width))
        _finish_row(matrix, lower, shared, i + 1)


@kernel
def _pivot(matrix: Array, row: int, width: int) -> Array:
    return load(matrix, (row * width + width - 1) * LANES)  # type: ignore[no-any-return]


@kernel
def _finish_row(matrix: Array, row_at: int, first: int, row: int) -> None:
    diagonal, total = load(matrix, row_at + row * LANES), splat(0)
    for k in range(first * LANES, row * LANES, LANES):
        total = total + load(matrix, row_at + k) * load(matrix, row_at + k)
    pivot = larger(diagonal - total, diagonal * splat(np.float32(MIN_PIVOT)))
    store(matrix, row_at + row * LANES, splat(1) / square_root(pivot))


@kernel
def substitute(factor: Array, vector: Array) -> None:
    """Replace `vector[i, lane]` by the solution."""
    size, width = factor.shape[0], factor.shape[1]
    reach = width - 1
    for i in range(size):
        row_at, total = (i + 1) * reach * LANES, load(vector, i * LANES)
        for k in range(max(i - reach, 0) * LANES, i * LANES, LANES):
            total = total - load(factor, row_at + k) * load(vector, k)
        store(vector, i * LANES, total * _pivot(factor, i, width))
    for i in range(size - 1, -1, -1):
        row_at, value = (i + 1) * reach * LANES, load(vector, i * LANES) * _pivot(factor, i, width)
        store(vector, i * LANES, value)
        for k in range(max(i - reach, 0) * LANES, i * LANES, LANES):
            store(vector, k, load(vector, k) - load(factor, row_at + k) * value)
