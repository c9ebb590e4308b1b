"""The shear of many views from one straight line along an axis of the grid, on the CPU.

They all map the volume across that line in the same way, so that pass is done once. What is left is a sparse
matrix times a dense one, which needs only sums of whole rows.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from streamproc.arrays import Array
from streamproc.jit import in_parts, kernel, map_threads
from streamproc.projection.shear_warp.fan import Fan
from streamproc.projection.shear_warp.resampling import overlaps
from streamproc.projection.simd import LANES, load, splat, store

SAME_EDGE_VOXELS = 1e-4
_STRIP = 6 * LANES


class Rail:
    """Inside, rows run along the rail whichever axis of the slices that is."""

    @classmethod
    def of(cls, fans: Sequence[Fan], shape: tuple[int, ...], first_row: int) -> Self | None:
        """None unless the fans share their edges on one axis. `shape` is that of the slices."""
        rows, cols = (
            [fan.row_edges + (fan.first_row - first_row) for fan in fans],
            [fan.col_edges for fan in fans],
        )
        for swapped, (along, across) in enumerate(((rows, cols), (cols, rows))):
            first = across[0]
            if all(
                each.shape == first.shape and abs(each - first).max() <= SAME_EDGE_VOXELS for each in across
            ):
                return cls(fans, along, first, shape[1 + swapped], bool(swapped))
        return None

    def __init__(
        self, fans: Sequence[Fan], along: list[Array], across: Array, rows: int, swapped: bool
    ) -> None:
        self._across, self._swapped = across, swapped
        self._warps = [replace(f.warp, nodes=f.warp.nodes[[1, 0, 2]]) if swapped else f.warp for f in fans]
        starts = np.cumsum([0] + [each.shape[1] - 1 for each in along])
        width, slices = -(-(across.shape[1] - 1) // _STRIP) * _STRIP, len(across)
        self._lines, self._stack = _aligned_zeros(rows * slices, width), _aligned_zeros(starts[-1], width)
        self._planes = np.split(self._stack, starts[1:-1])
        entries = map_threads(lambda view: _entries(along[view], starts[view], rows), range(len(fans)))
        cells, lines, shares = (np.concatenate(each) for each in zip(*entries, strict=True))
        jobs = [(cells, lines, shares, len(self._stack)), (lines, cells, shares, len(self._lines))]
        self._forward, self._back = map_threads(lambda job: _by_row(*job), jobs)
        # Rows of planes that lie side by side read much the same lines, which so stay in cache.
        self._order = np.argsort(np.concatenate([each[slices // 2, 1:] for each in along]))

    def shear(self, slices: Array) -> list[Array]:
        # Pixels that miss the volume read the padding, where a back projection has left values.
        self._lines[:, self._across.shape[1] - 1 :] = 0
        in_parts(_across, True, *self._laid_out(slices), self._across, self._lines)
        in_parts(_multiply, *self._forward, self._order, self._lines, self._stack)
        return map_threads(lambda view: self._warps[view](self._planes[view]), range(len(self._warps)))

    def shear_back(self, images: Sequence[Array], slices: Array) -> None:
        def spread(view: int) -> None:
            self._planes[view].fill(0)
            self._warps[view].add_transposed(images[view], self._planes[view])

        map_threads(spread, range(len(images)))
        in_parts(_multiply, *self._back, np.arange(len(self._lines)), self._stack, self._lines)
        in_parts(_across, False, *self._laid_out(slices), self._across, self._lines)

    def _laid_out(self, slices: Array) -> tuple[Array, tuple[int, ...]]:
        turned = slices.swapaxes(1, 2) if self._swapped else slices
        return slices.ravel("K"), (*turned.shape, *(stride // slices.itemsize for stride in turned.strides))


def _aligned_zeros(rows: int, cols: int) -> Array:
    memory = np.zeros(rows * cols + 2 * LANES, np.float32)
    return memory[-memory.ctypes.data // 4 % (2 * LANES) :][: rows * cols].reshape(rows, cols)


@kernel
def _entries(edges: Array, first_cell: int, rows: int) -> tuple[Array, Array, Array]:
    """Every (row of the plane, line of the volume, share). Line `row · slices + k` is a row of slice k."""
    most = edges.size + len(edges) * rows
    cells, lines, shares, used = (
        np.empty(most, np.int32),
        np.empty(most, np.int32),
        np.empty(most, np.float32),
        0,
    )
    for k in range(len(edges)):
        count = overlaps(edges[k], 0, rows, cells[used:], lines[used:], shares[used:])
        for entry in range(used, used + count):
            cells[entry], lines[entry] = cells[entry] + first_cell, lines[entry] * len(edges) + k
        used += count
    return cells[:used], lines[:used], shares[:used]


@kernel
def _by_row(rows: Array, cols: Array, values: Array, count: int) -> tuple[Array, Array, Array]:
    """Compressed sparse rows."""
    starts = np.zeros(count + 2, np.int64)
    for row in rows:
        starts[row + 2] += 1
    starts = np.cumsum(starts)
    sorted_cols, sorted_values = np.empty_like(cols), np.empty_like(values)
    for entry, row in enumerate(rows):
        sorted_cols[starts[row + 1]], sorted_values[starts[row + 1]] = cols[entry], values[entry]
        starts[row + 1] += 1
    return starts, sorted_cols, sorted_values


@kernel
def _multiply(
    part: int, parts: int, starts: Array, cols: Array, values: Array, order: Array, source: Array, out: Array
) -> None:
    width = out.shape[1]
    for left in range(0, width, _STRIP):
        for row in order[len(order) * part // parts : len(order) * (part + 1) // parts]:
            a = b = c = d = e = f = splat(0)
            for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
                at, value = cols[entry] * width + left, splat(values[entry])
                a, b = a + value * load(source, at), b + value * load(source, at + LANES)
                c, d = c + value * load(source, at + 2 * LANES), d + value * load(source, at + 3 * LANES)
                e, f = e + value * load(source, at + 4 * LANES), f + value * load(source, at + 5 * LANES)
            for index, total in enumerate((a, b, c, d, e, f)):
                store(out, row * width + left + index * LANES, total)


@kernel
def _across(
    part: int, parts: int, forward: bool, volume: Array, layout: tuple[int, ...], edges: Array, lines: Array
) -> None:
    """lines = the volume resampled across the rail; or volume += the transpose of that.

    Eight rows of a slice are turned into the lanes, so that each overlap is one vector operation.
    """
    slices, rows, cols, slice_stride, row_stride, col_stride = layout
    cells, most = edges.shape[1] - 1, cols + edges.shape[1]
    index, share = np.empty((2, most), np.int32), np.empty(most, np.float32)
    voxels, turned = np.zeros((cols, LANES), np.float32), np.zeros((cells, LANES), np.float32)
    source, target = (voxels, turned) if forward else (turned, voxels)
    read, write = (index[1], index[0]) if forward else (index[0], index[1])
    for k in range(part, slices, parts):
        count = overlaps(edges[k], 0, cols, index[0], index[1], share)
        for top in range(0, rows, LANES):
            for lane in range(min(LANES, rows - top)):
                at, line = k * slice_stride + (top + lane) * row_stride, lines[(top + lane) * slices + k]
                if forward:
                    for col in range(cols):
                        voxels[col, lane] = volume[np.uint64(at + col * col_stride)]
                else:
                    for cell in range(cells):
                        turned[cell, lane] = line[cell]
            target[:] = 0
            for entry in range(count):
                to = write[entry] * LANES
                store(target, to, load(target, to) + splat(share[entry]) * load(source, read[entry] * LANES))
            for lane in range(min(LANES, rows - top)):
                at, line = k * slice_stride + (top + lane) * row_stride, lines[(top + lane) * slices + k]
                if forward:
                    for cell in range(cells):
                        line[cell] = turned[cell, lane]
                else:
                    for col in range(cols):
                        volume[np.uint64(at + col * col_stride)] += voxels[col, lane]
