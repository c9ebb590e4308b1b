"""An area-weighted resampling of one slice: destination += R · source · Cᵀ.

The row pass is a sum of whole rows. In the column pass eight neighbouring outputs read a short run of
neighbouring inputs, so it is a few unaligned loads times zero-padded weights.
"""

from typing import Any

import numpy as np

from streamproc.arrays import Array
from streamproc.jit import inlined, kernel
from streamproc.projection.simd import LANES, accumulate, load, splat, store

_ROWS = 4  # share each load of column weights
_PAD = 2 * LANES


@kernel
def overlaps(edges: Array, shift: float, voxels: int, cell_of: Array, voxel_of: Array, share: Array) -> int:
    """List every (cell, voxel, fraction of the cell) in rising order, and return how many there are."""
    count = 0
    for cell in range(len(edges) - 1):
        low, high = edges[cell] + shift, edges[cell + 1] + shift
        if high <= 0 or low >= voxels or not high > low:
            continue
        per_width = 1 / (high - low)
        voxel = int(max(low, 0))
        while voxel < voxels and voxel < high and count < len(share):
            cell_of[count], voxel_of[count] = cell, voxel
            share[count] = (min(high, voxel + 1) - max(low, voxel)) * per_width
            count += 1
            voxel += 1
    return count


@kernel
def column_blocks(to: Array, source: Array, share: Array, width: int, blocks: Array, weights: Array) -> int:
    """Regroup weights as diagonals for each eight outputs: blocks[b] = (output, input, diagonals)."""
    count = entry = used = 0
    while entry < len(to):
        # The last block moves left to stay inside the row; lanes that it shares get no weight twice.
        start = min(to[entry], width - LANES)
        stop, low, high = entry, 1 << 30, -(1 << 30)
        while stop < len(to) and to[stop] < start + LANES:
            diagonal = source[stop] - (to[stop] - start)
            low, high = min(low, diagonal), max(high, diagonal)
            stop += 1
        high = max(high, low + 2)  # the first three diagonals are always read
        for diagonal in range(high - low + 1):
            store(weights, used + diagonal * LANES, splat(0))
        for each in range(entry, stop):
            lane = to[each] - start
            weights[used + (source[each] - lane - low) * LANES + lane] = share[each]
        blocks[count, 0], blocks[count, 1], blocks[count, 2] = start, low, high - low + 1
        used += (high - low + 1) * LANES
        count, entry = count + 1, stop
    return count


@kernel
def resample(
    source: Array,
    source_layout: tuple[int, int, int, int],
    target: Array,
    target_layout: tuple[int, int, int, int],
    rows: tuple[Array, Array, Array],
    blocks: Array,
    weights: Array,
    lines: Array,
) -> None:
    """target += R · source · Cᵀ. Layouts are (offset, row stride, first, one past the last), which are
    the columns needed of the source and the rows wanted of the target."""
    source_at, source_stride, first_col, stop_col = source_layout
    target_at, target_stride, first_row, stop_row = target_layout
    row_to, row_from, row_share = rows
    stride, entries = lines.shape[1], len(row_to)
    last_col, vectors = stop_col - LANES, (stop_col - first_col) // LANES
    entry = 0
    while entry < entries and row_to[entry] < first_row:
        entry += 1
    while entry < entries and row_to[entry] < stop_row:
        top = row_to[entry]
        for line in range(_ROWS):
            out, begin = line * stride + _PAD, entry
            while entry < entries and row_to[entry] == top + line and top + line < stop_row:
                entry += 1
            if entry == begin:
                lines[line] = 0
                continue
            # Two rows at a time, which is nearly always all of them or all but one.
            second = min(begin + 1, entry - 1)
            a, b = source_at + row_from[begin] * source_stride, source_at + row_from[second] * source_stride
            weight_a, weight_b = splat(row_share[begin]), splat(row_share[second] if second > begin else 0)
            for block in range(vectors):
                x = first_col + block * LANES
                store(lines, out + x, weight_a * load(source, a + x) + weight_b * load(source, b + x))
            last = weight_a * load(source, a + last_col) + weight_b * load(source, b + last_col)
            for more in range(begin + 2, entry):
                a, weight_a = source_at + row_from[more] * source_stride, splat(row_share[more])
                for block in range(vectors):
                    x = first_col + block * LANES
                    store(lines, out + x, load(lines, out + x) + weight_a * load(source, a + x))
                last = last + weight_a * load(source, a + last_col)
            store(lines, out + last_col, last)
        # Rows past the end add their zeros to the last row.
        out0 = target_at + top * target_stride
        out1 = target_at + min(top + 1, stop_row - 1) * target_stride
        out2 = target_at + min(top + 2, stop_row - 1) * target_stride
        out3 = target_at + min(top + 3, stop_row - 1) * target_stride
        used = 0
        for block in range(len(blocks)):
            x, at = blocks[block, 0], blocks[block, 1] + _PAD
            a, b, c = load(weights, used), load(weights, used + LANES), load(weights, used + 2 * LANES)
            sum0, sum1 = _three(a, b, c, lines, at), _three(a, b, c, lines, at + stride)
            sum2, sum3 = _three(a, b, c, lines, at + 2 * stride), _three(a, b, c, lines, at + 3 * stride)
            used += 3 * LANES
            for i in range(at + 3, at + blocks[block, 2]):
                weight = load(weights, used)
                sum0, sum1 = sum0 + weight * load(lines, i), sum1 + weight * load(lines, i + stride)
                sum2 = sum2 + weight * load(lines, i + 2 * stride)
                sum3 = sum3 + weight * load(lines, i + 3 * stride)
                used += LANES
            accumulate(target, out0 + x, sum0)
            accumulate(target, out1 + x, sum1)
            accumulate(target, out2 + x, sum2)
            accumulate(target, out3 + x, sum3)


@inlined
def _three(a: Any, b: Any, c: Any, lines: Array, at: int) -> Any:
    return a * load(lines, at) + b * load(lines, at + 1) + c * load(lines, at + 2)


@inlined
def scratch(row_entries: int, col_entries: int) -> tuple[Array, Array, Array, Array, Array]:
    most = max(row_entries, col_entries)
    index, share = np.empty((4, most), np.int64), np.empty((2, most), np.float32)
    blocks, weights = np.empty((most, 3), np.int64), np.empty(4 * (most + LANES) * LANES, np.float32)
    return index, share, blocks, weights, np.zeros((_ROWS, (most // _PAD + 4) * _PAD), np.float32)
