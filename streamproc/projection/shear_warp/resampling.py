"""The two passes of an area-weighted resampling between a slice's voxels and a plane's cells.

Down the rows, an output row is a weighted sum of whole input rows. Across the columns, eight neighbouring
outputs read a short run of neighbouring inputs, which is a few unaligned loads times zero-padded weights.
All arrays are flat, and arguments that end in `at` are offsets into them.
"""

from typing import Any

import numpy as np

from streamproc.arrays import Array
from streamproc.jit import helper, inlined
from streamproc.projection.simd import (
    LANES,
    Lanes,
    larger,
    load,
    prefetch,
    ramp,
    smaller,
    splat,
    store,
    where_positive,
)

# Rows of planes are multiples of this long.
STRIP = 4 * LANES
# Rows that are read across have as many zeros on each side.
PAD = 2 * LANES


@helper
def cell_after(edges: Array, at: int, cells: int, place: float) -> int:
    """The first cell that ends after `place`. Edges are nearly even, so a linear guess is close."""
    guess = (place - edges[at]) / (edges[at + cells] - edges[at]) * cells
    cell = int(guess) if 0 < guess < cells else 0 if guess <= 0 else cells
    while cell > 0 and edges[at + cell] > place:
        cell -= 1
    while cell < cells and edges[at + cell + 1] <= place:
        cell += 1
    return cell


@inlined
def list_rows(
    forward: bool,
    edges: Array,
    at: int,
    cells: tuple[int, int],
    voxels: tuple[int, int],
    source: tuple[int, int],
    terms: tuple[Array, Array, Array],
) -> tuple[int, int]:
    """Add the overlaps of these ranges of rows to `terms`, and return the range of cells that had any.

    The search starts at the first of `cells`, and the next rows' may start at the last cell that had any.

    `terms` holds each output row's count of terms, their offsets and their weights. Output rows are cells
    going forward, and else voxels, counted from the first. `source` is the input's offset and row stride.
    """
    counts, offsets, weights = terms
    top, bottom = voxels
    cell, one, least, most = cells[0], np.float32(1), np.float32(top), np.float32(bottom)
    while cell < cells[1] and edges[np.uint64(at + cell + 1)] <= least:
        cell += 1
    prefetch(edges, at + cell + 2 * PAD)
    first, low = cell, edges[np.uint64(at + cell)]
    while cell < cells[1] and low < most:
        high = edges[np.uint64(at + cell + 1)]
        begin, end, per_width = max(low, least), min(high, most), one / (high - low)
        stop = np.floor(begin) + one
        voxel = int(stop) - 1 - top
        while True:
            row = np.uint64(cell if forward else voxel)
            term = np.uint64(counts[row])
            counts[row] += 1
            offsets[row, term] = source[0] + (voxel if forward else cell) * source[1]
            weights[row, term] = (min(end, stop) - begin) * per_width
            if stop >= end:
                break
            voxel, begin, stop = voxel + 1, stop, stop + one
        cell, low = cell + 1, high
    return first, cell


@helper
def sum_rows(
    terms: tuple[Array, Array, Array],
    rows: tuple[int, int],
    source: Array,
    target: tuple[Array, int, int],
    width: int,
    adds: bool,
    needed_next: tuple[Array, int, int],
) -> None:
    """This range of output rows, a strip at a time. Sums stay in registers until all their terms are in.

    `target` is (array, offset, row stride), and so is `needed_next`, which is fetched meanwhile.
    """
    (counts, offsets, weights), (out, out_at, step), (coming, coming_at, coming_step) = (
        terms,
        target,
        needed_next,
    )
    zero, wide = splat(0), width // (2 * STRIP) * 2 * STRIP
    for row in range(np.uint64(rows[0]), np.uint64(max(rows[0], rows[1]))):
        signed: Any = np.int64(row)
        count, to, ahead = np.uint64(counts[row]), out_at + signed * step, coming_at + signed * coming_step
        for left in range(0, wide, 2 * STRIP):
            for i in range(0, 2 * STRIP, 2 * LANES):
                prefetch(coming, ahead + left + i)
            a = b = c = d = e = f = g = h = zero
            for term in range(count):
                i, w = offsets[row, term] + left, splat(weights[row, term])
                a, b = a + w * load(source, i), b + w * load(source, i + LANES)
                c, d = c + w * load(source, i + 2 * LANES), d + w * load(source, i + 3 * LANES)
                e, f = e + w * load(source, i + 4 * LANES), f + w * load(source, i + 5 * LANES)
                g, h = g + w * load(source, i + 6 * LANES), h + w * load(source, i + 7 * LANES)
            _put(out, to + left, LANES, a, b, c, d, adds)
            _put(out, to + left + STRIP, LANES, e, f, g, h, adds)
        if width > wide:
            a = b = c = d = zero
            for term in range(count):
                i, w = offsets[row, term] + wide, splat(weights[row, term])
                a, b = a + w * load(source, i), b + w * load(source, i + LANES)
                c, d = c + w * load(source, i + 2 * LANES), d + w * load(source, i + 3 * LANES)
            _put(out, to + wide, LANES, a, b, c, d, adds)


@helper
def tabulate_columns(
    forward: bool, edges: Array, at: int, cells: int, voxels: int, blocks: Array, weights: Array, used: int
) -> int:
    """For each eight outputs, blocks[b] = (first input, diagonals, offset of their weights).

    Weights go in from `used` on, and the new end is returned. `edges` is read up to `LANES` beyond each end.
    """
    outputs, cell = cells if forward else voxels, 0
    for left in range(0, outputs, LANES):
        low, high = voxels + cells, -LANES
        if forward:
            for lane in range(LANES):
                begin, end = edges[np.uint64(at + left + lane)], edges[np.uint64(at + left + lane + 1)]
                if end > 0 and begin < voxels:
                    low = min(low, max(int(np.floor(begin)), 0) - lane)
                    high = max(high, min(int(np.ceil(end)), voxels) - lane)
        else:
            # The diagonals that matter to a cell are set by the first and the last voxel that it meets.
            while cell < cells and edges[np.uint64(at + cell + 1)] <= left:
                cell += 1
            for each in range(cell, cells):
                begin, end = edges[np.uint64(at + each)], edges[np.uint64(at + each + 1)]
                if begin >= left + LANES:
                    break
                low = min(low, each + 1 - min(int(np.ceil(end)) - left, LANES))
                high = max(high, each + 1 - max(int(np.floor(begin)) - left, 0))
        block = left // LANES
        blocks[block, 0], blocks[block, 1], blocks[block, 2] = low, max(high - low, 0), used
        for diagonal in range(low, high):
            own = at + (left if forward else diagonal)
            lows, highs, voxel = load(edges, own), load(edges, own + 1), ramp(diagonal if forward else left)
            overlap = larger(smaller(highs, voxel + splat(1)) - larger(lows, voxel), splat(0))
            overlap = where_positive(smaller(voxel + splat(1), splat(voxels) - voxel), overlap, splat(0))
            store(weights, used, overlap / larger(highs - lows, splat(1e-30)))
            used += LANES
    return used


@helper
def resample_columns(
    table: tuple[Array, Array],
    outputs: int,
    rows: int,
    source: tuple[Array, int, int],
    target: tuple[Array, int, int],
    adds: bool,
    ahead: int,
) -> None:
    """Apply `tabulate_columns` to rows, eight at a time. Each side is (array, offset, row stride).

    Unless `ahead` is 0, the rows that lie so much further on in the source are fetched meanwhile.
    """
    (blocks, weights), (values, at, step), (out, out_at, out_step) = table, source, target
    for top in range(0, rows, 8):
        for block in range((outputs + LANES - 1) // LANES):
            if adds and blocks[block, 1] == 0:
                continue
            first, used = at + top * step + blocks[block, 0], blocks[block, 2]
            if ahead:
                for row in range(4):
                    prefetch(values, first + ahead + (block % 2 * 4 + row) * step)
            a = b = c = d = e = f = g = h = splat(0)
            for i in range(first, first + blocks[block, 1]):
                w, used = load(weights, used), used + LANES
                a, b = a + w * load(values, i), b + w * load(values, i + step)
                c, d = c + w * load(values, i + 2 * step), d + w * load(values, i + 3 * step)
                e, f = e + w * load(values, i + 4 * step), f + w * load(values, i + 5 * step)
                g, h = g + w * load(values, i + 6 * step), h + w * load(values, i + 7 * step)
            to = out_at + top * out_step + block * LANES
            _put(out, to, out_step, a, b, c, d, adds)
            _put(out, to + 4 * out_step, out_step, e, f, g, h, adds)


@helper
def _put(out: Array, at: int, step: int, a: Lanes, b: Lanes, c: Lanes, d: Lanes, adds: bool) -> None:
    if adds:
        a, b = a + load(out, at), b + load(out, at + step)
        c, d = c + load(out, at + 2 * step), d + load(out, at + 3 * step)
    store(out, at, a)
    store(out, at + step, b)
    store(out, at + 2 * step, c)
    store(out, at + 3 * step, d)
