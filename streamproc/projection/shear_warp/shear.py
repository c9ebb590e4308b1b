"""The shear on the CPU: slices added onto planes, and planes spread back over slices.

The volume is taken in tiles of a few slices by a few rows, which stay in cache while they serve every view.
The fans of a bundle share their column edges, so a tile is resampled across once for all of them.
"""

import math
import threading
from collections.abc import Sequence
from functools import lru_cache
from itertools import groupby
from typing import Any

import numpy as np

from streamproc.arrays import Array
from streamproc.jit import helper, in_parts, kernel, map_threads
from streamproc.projection.shear_warp.fan import Fan
from streamproc.projection.shear_warp.resampling import (
    PAD,
    STRIP,
    cell_after,
    list_rows,
    resample_columns,
    sum_rows,
    tabulate_columns,
)
from streamproc.projection.simd import LANES, aligned, larger, load, splat, store, transpose, where_positive

_SLICES, _SLICES_BACK, _ROWS = 8, 16, 16
_READ, _ADD, _MULTIPLY = range(3)
# A solver goes back through the views that it has just projected, and a whole set is swept many times.
_SWEEPS_KEPT = 4
_kept = threading.local()

Layout = tuple[int, int, int, int, int, int]
"""A volume's numbers of slices, rows and columns, and their strides."""


class Shear:
    """Fans with the same axes. Those of a bundle should follow one another."""

    def __init__(self, fans: Sequence[Fan], volume: Array, first_row: int) -> None:
        self._fans, self._volume = fans, volume.reshape(-1)
        turned = volume.transpose(fans[0].axes)
        self._layout: Any = (*turned.shape, *(stride // volume.itemsize for stride in turned.strides))
        self._geometry, self._planes_at, self._width = _packed(tuple(fans), first_row)

    def project(self) -> list[Array]:
        """The fans' images."""
        planes = _buffer("planes", self._planes_at[-1])
        rows = max(fan.plane_shape[0] for fan in self._fans)
        terms = _SLICES * min(int(max(fan.row_heights[1] for fan in self._fans)) + 3, _ROWS)

        def work(part: int, parts: int) -> None:
            scratch = self._scratch(rows, terms, _SLICES, _SLICES, _SLICES)
            _project(part, parts, self._volume, self._layout, *self._geometry, planes, *scratch)

        map_threads(lambda view: self._plane(planes, view).fill(0), range(len(self._fans)))
        in_parts(work)
        # One block gets large pages, which are mapped far faster than each image's small ones.
        ends = np.cumsum([math.prod(fan.shape) for fan in self._fans])
        images = np.split(np.empty(ends[-1], np.float32), ends[:-1])

        def gather(view: int) -> Array:
            fan = self._fans[view]
            return fan.warp(self._plane(planes, view), images[view].reshape(fan.shape))

        return map_threads(gather, range(len(self._fans)))

    def back_project(
        self, images: Sequence[Array], masks: Sequence[Array] = (), relaxation: float = 0
    ) -> None:
        """volume += Aᵀ·images; or with masks, volume *= 1 + relaxation · Aᵀ·images / Aᵀ·masks."""
        sets = [images, masks] if masks else [images]
        planes = _buffer("planes", len(sets) * self._planes_at[-1]).reshape(len(sets), -1)
        terms = sum(min(int(1 / fan.row_heights[0]) + 3, fan.plane_shape[0]) for fan in self._fans)

        def spread(view: int) -> None:
            for each, plane in zip(sets, planes, strict=True):
                own = self._plane(plane, view)
                own.fill(0)
                self._fans[view].warp.add_transposed(each[view], own)

        def work(part: int, parts: int) -> None:
            tiles, step = len(sets) * _slices_held(self._layout), np.float32(relaxation)
            scratch = self._scratch(_ROWS, terms, tiles, 1, _SLICES_BACK)
            _back_project(part, parts, self._volume, self._layout, *self._geometry, planes, step, *scratch)

        map_threads(spread, range(len(self._fans)))
        in_parts(work)

    def _plane(self, planes: Array, view: int) -> Array:
        return planes[self._planes_at[view] : self._planes_at[view + 1]].reshape(self._fans[view].plane_shape)

    def _scratch(self, rows: int, terms: int, tiles: int, lines: int, slices: int) -> tuple[Any, ...]:
        """One thread's tiles of voxels, rows of cells, tables of columns, cursors and terms of rows.

        `tiles`, `lines` and `slices` are how many slices the first, the second and the next two hold.
        """
        cols, bundles = self._layout[2], len(self._geometry[2])
        blocks = max(cols, self._width) // LANES + 1
        # A block's diagonals are at most the inputs that it spans and one for each lane.
        diagonals = max(cols, self._width) + blocks * (LANES + 2)
        return (
            _buffer("tiles", tiles * _ROWS * _stride(cols) + PAD, cleared=True),
            _buffer("lines", lines * _ROWS * _stride(self._width) + PAD, cleared=True),
            np.empty((bundles, slices, blocks, 3), np.int64),
            _buffer("weights", bundles * slices * diagonals * LANES),
            np.empty((len(self._fans), slices + 1), np.int64),
            (
                np.zeros(rows, np.int64),
                np.empty((rows, terms), np.int64),
                np.empty((rows, terms), np.float32),
            ),
        )


@lru_cache(_SWEEPS_KEPT)
def _packed(fans: tuple[Fan, ...], first_row: int) -> tuple[tuple[Array, Array, Array], Array, int]:
    """The kernels' `edges`, `views` and `bundles`, where each plane begins, and the greatest width in use."""
    bundles = [list(each) for _, each in groupby(fans, lambda fan: id(fan.col_edges))]
    used = [_used_columns(bundle) for bundle in bundles]
    col_edges = [
        each[0].col_edges[:, left : left + n + 1] for each, (left, n) in zip(bundles, used, strict=True)
    ]
    edges = [*(fan.row_edges for fan in fans), *col_edges]
    edges_at = PAD + np.cumsum([0, *(each.size for each in edges)])
    packed = np.empty(edges_at[-1] + PAD, np.float32)
    packed[:PAD] = packed[-PAD:] = 0
    for each, at in zip(edges, edges_at.tolist(), strict=False):
        packed[at : at + each.size].reshape(each.shape)[...] = each
    heights, strides = np.array([fan.plane_shape for fan in fans]).T
    (lefts, widths), counts = np.array(used).T, [len(bundle) for bundle in bundles]
    planes_at = np.cumsum([0, *(heights * strides)])
    shifts, firsts = [fan.first_row - first_row for fan in fans], np.cumsum([0, *counts])
    corners = planes_at[:-1] + np.repeat(lefts, counts)
    geometry = (
        packed,
        np.column_stack([heights, shifts, corners, edges_at[: len(fans)], strides]),
        np.column_stack([firsts[:-1], firsts[1:], widths, edges_at[len(fans) : -1]]),
    )
    return geometry, planes_at, int(widths.max())


def _used_columns(bundle: Sequence[Fan]) -> tuple[int, int]:
    """The first and the number of the columns that hold all that the warps read, in whole strips."""
    left = min(fan.cols_read[0] for fan in bundle) // LANES * LANES
    count = max(-((left - max(fan.cols_read[1] for fan in bundle)) // STRIP), 1) * STRIP
    return min(left, bundle[0].plane_shape[1] - count), count


def _buffer(name: str, size: int, cleared: bool = False) -> Array:
    """Aligned memory that this thread keeps, as mapping fresh pages takes longer than the work on them."""
    if len(getattr(_kept, name, ())) < size:
        setattr(_kept, name, aligned(size))
    own: Array = getattr(_kept, name)[:size]
    if cleared:
        own.fill(0)
    return own


@kernel
def _stride(width: int) -> int:
    """Room for a row and the zeros before it. An odd number of cache lines keeps rows from colliding."""
    return ((width + 2 * PAD - 1) // PAD | 1) * PAD


@kernel
def _slices_held(layout: Layout) -> int:
    """A slice goes back into the volume while it is in the nearest cache, unless others share its lines."""
    return _SLICES_BACK if layout[3] == 1 else 1


@kernel
def _project(
    part: int,
    parts: int,
    volume: Array,
    layout: Layout,
    edges: Array,
    views: Array,
    bundles: Array,
    planes: Array,
    tile: Array,
    lines: Array,
    blocks: Array,
    weights: Array,
    cursors: Array,
    terms: tuple[Array, Array, Array],
) -> None:
    """planes += S·volume. A part owns those rows of each plane that cross its share of the middle slice.

    `views[v]` is (rows, row shift, offset of the plane, offset of the row edges, pitch of the plane), and
    `bundles[b]` is (first view, one past the last, columns, offset of the column edges). `cursors[v]` holds
    the row of the plane that each slice has come to, and last the end of the part's rows.
    """
    slices, rows, cols = layout[0], layout[1], layout[2]
    low, high = _rows_seen(edges, views, slices // 2, rows)
    begin, end = low + (high - low) * part / parts, low + (high - low) * (part + 1) / parts
    stride, counts = _stride(cols), terms[0]
    for front in range(0, slices, _SLICES):
        depth = min(_SLICES, slices - front)
        _tabulate(True, edges, bundles, front, depth, cols, blocks, weights)
        for v in range(len(views)):
            height, shift = views[v, 0], views[v, 1]
            middle = views[v, 3] + slices // 2 * (height + 1)
            for k in range(_SLICES):
                cursors[v, k] = cell_after(edges, middle, height, begin - shift) if part else 0
            cursors[v, _SLICES] = (
                cell_after(edges, middle, height, end - shift) if part < parts - 1 else height
            )
        for top in range(0, rows, _ROWS):
            bottom, corner = min(top + _ROWS, rows), front * layout[3] + top * layout[4]
            # Rows are read a little beyond their ends, which must not be the ends of the volume.
            end_at = corner + (depth - 1) * layout[3] + (_ROWS - 1) * layout[4] + cols
            in_place = layout[5] == 1 and corner >= PAD and end_at + PAD <= len(volume)
            is_read, is_fetched = in_place, not in_place
            for b in range(len(bundles)):
                width, is_resampled = bundles[b, 2], False
                step = _stride(width)
                for v in range(bundles[b, 0], bundles[b, 1]):
                    height, shift, plane_at, at = views[v, 0], views[v, 1], views[v, 2], views[v, 3]
                    first, stop, pitch = height, 0, views[v, 4]
                    for k in range(depth):
                        voxels, source = (top - shift, bottom - shift), (k * _ROWS * step, step)
                        cells = cursors[v, k], cursors[v, _SLICES]
                        met = list_rows(
                            True, edges, at + (front + k) * (height + 1), cells, voxels, source, terms
                        )
                        cursors[v, k] = max(met[0], met[1] - 1)
                        if met[1] > met[0]:
                            first, stop = min(first, met[0]), max(stop, met[1])
                    if stop > first and not is_read:
                        _exchange(_READ, volume, layout, front, depth, top, bottom, tile)
                        is_read = True
                    if stop > first and not is_resampled:
                        for k in range(depth):
                            given = tile, PAD + k * _ROWS * stride, stride
                            if in_place:
                                given = volume, corner + k * layout[3], layout[4]
                            made, ahead = (lines, k * _ROWS * step, step), layout[3] * (not is_fetched)
                            if k == depth - 1 and ahead:
                                ahead = _ROWS * layout[4] - k * layout[3]
                            resample_columns((blocks[b, k], weights), width, _ROWS, given, made, False, ahead)
                        is_resampled = is_fetched = True
                    plane, below = (planes, plane_at, pitch), (planes, plane_at + pitch, pitch)
                    sum_rows(terms, (first, stop), lines, plane, width, True, below)
                    for row in range(first, stop):
                        counts[row] = 0


@kernel
def _back_project(
    part: int,
    parts: int,
    volume: Array,
    layout: Layout,
    edges: Array,
    views: Array,
    bundles: Array,
    planes: Array,
    relaxation: np.float32,
    tiles: Array,
    lines: Array,
    blocks: Array,
    weights: Array,
    cursors: Array,
    terms: tuple[Array, Array, Array],
) -> None:
    """volume += Sᵀ·planes[0], or the multiplicative update if there are two sets. Parts own slices."""
    slices, rows, cols = layout[0], layout[1], layout[2]
    stride, counts = _stride(cols), terms[0]
    held = _slices_held(layout)
    size, step = held * _ROWS * stride, (len(lines) - PAD) // _ROWS
    # Parts take turns, to and fro, because slices that are further from the cameras are more work.
    slabs = (slices + parts * _SLICES_BACK - 1) // (parts * _SLICES_BACK) * parts
    group = LANES if held > 1 else 1
    groups = (slices + group - 1) // group
    for turn in range(slabs // parts):
        slab = turn * parts + (parts - 1 - part if turn % 2 else part)
        front = groups * slab // slabs * group
        depth = min(groups * (slab + 1) // slabs * group, slices) - front
        _tabulate(False, edges, bundles, front, depth, cols, blocks, weights)
        for v in range(len(views)):
            for k in range(depth):
                cursors[v, k] = 0
        for top in range(0, rows, _ROWS):
            bottom, is_touched = min(top + _ROWS, rows), False
            for k in range(depth):
                own, corner = PAD + k % held * _ROWS * stride, (front + k) * layout[3] + top * layout[4]
                for b in range(len(bundles)):
                    width, cells = bundles[b, 2], 0
                    for v in range(bundles[b, 0], bundles[b, 1]):
                        height, shift, at = views[v, 0], views[v, 1], views[v, 3]
                        voxels, source = (top - shift, bottom - shift), (views[v, 2], views[v, 4])
                        at += (front + k) * (height + 1)
                        met = list_rows(False, edges, at, (cursors[v, k], height), voxels, source, terms)
                        cursors[v, k] = max(met[0], met[1] - 1)
                        cells += met[1] - met[0]
                    if cells == 0:
                        continue
                    for which in range(len(planes)):
                        coming = (
                            volume,
                            corner + which * max(cols - width // (2 * STRIP) * 2 * STRIP, 0),
                            layout[4],
                        )
                        sum_rows(terms, (0, _ROWS), planes[which], (lines, PAD, step), width, False, coming)
                        # Past the end of a narrow plane lie the cells of a wider one.
                        for row in range(_ROWS):
                            store(lines, PAD + row * step + width, splat(0))
                        given, made = (lines, PAD, step), (tiles, own + which * size, stride)
                        resample_columns(
                            (blocks[b, k], weights), cols, _ROWS, given, made, is_touched or held > 1, 0
                        )
                    is_touched = True
                    for row in range(_ROWS):
                        counts[row] = 0
                if is_touched and (held == 1 or k == depth - 1):
                    if len(planes) == 2:
                        _make_factors(tiles, size, relaxation)
                    how, first = _MULTIPLY if len(planes) == 2 else _ADD, k // held * held
                    _exchange(how, volume, layout, front + first, k + 1 - first, top, bottom, tiles)
                    for i in range(0, len(tiles) if held > 1 else 0, LANES):
                        store(tiles, i, splat(0))
                    is_touched = False


@helper
def _rows_seen(edges: Array, views: Array, k: int, rows: int) -> tuple[float, float]:
    low, high = float(rows), 0.0
    for v in range(len(views)):
        at = views[v, 3] + k * (views[v, 0] + 1)
        low, high = min(low, edges[at] + views[v, 1]), max(high, edges[at + views[v, 0]] + views[v, 1])
    low = max(low, 0.0)
    return low, max(min(high, float(rows)), low)


@helper
def _tabulate(
    forward: bool,
    edges: Array,
    bundles: Array,
    front: int,
    depth: int,
    cols: int,
    blocks: Array,
    weights: Array,
) -> None:
    used = 0
    for b in range(len(bundles)):
        for k in range(depth):
            at = bundles[b, 3] + (front + k) * (bundles[b, 2] + 1)
            used = tabulate_columns(forward, edges, at, bundles[b, 2], cols, blocks[b, k], weights, used)


@helper
def _make_factors(tiles: Array, size: int, relaxation: np.float32) -> None:
    zero, one = splat(0), splat(1)
    for i in range(0, size, LANES):
        sensitivity = load(tiles, size + i)
        factor = larger(one + splat(relaxation) * load(tiles, i) / sensitivity, zero)
        store(tiles, i, where_positive(sensitivity, factor, one))


@helper
def _exchange(
    how: int, volume: Array, layout: Layout, front: int, depth: int, top: int, bottom: int, tile: Array
) -> None:
    """Read a tile from the volume, or add or multiply it in, which spoils it.

    Where the volume's lines run across the slices or the rows, squares of those by columns are transposed.
    """
    cols, stride, is_turned = layout[2], _stride(layout[2]), layout[5] != 1
    # Each axis as its count, its stride in the volume and its stride in the tile.
    a, b = (depth, layout[3], _ROWS * stride), (bottom - top, layout[4], stride)
    if a[1] < b[1]:
        a, b = b, a
    for i in range(a[0]):
        for j in range(b[0]):
            at, own = front * layout[3] + top * layout[4] + i * a[1] + j * b[1], PAD + i * a[2] + j * b[2]
            whole = cols // LANES * LANES if not is_turned or j < b[0] // LANES * LANES else 0
            for col in range(0, 0 if is_turned and j % LANES else whole, LANES):
                if not is_turned:
                    _exchange_lanes(how, volume, at + col, tile, own + col)
                elif how == _READ:
                    transpose(volume, at + col * layout[5], layout[5], tile, own + col, b[2])
                else:
                    transpose(tile, own + col, b[2], tile, own + col, b[2])
                    for n in range(LANES):
                        _exchange_lanes(how, volume, at + (col + n) * layout[5], tile, own + col + n * b[2])
            for col in range(whole, cols):
                voxel, cell = np.uint64(at + col * layout[5]), np.uint64(own + col)
                if how == _READ:
                    tile[cell] = volume[voxel]
                else:
                    volume[voxel] = volume[voxel] + tile[cell] if how == _ADD else volume[voxel] * tile[cell]


@helper
def _exchange_lanes(how: int, volume: Array, at: int, tile: Array, own: int) -> None:
    voxels, held = load(volume, at), load(tile, own)
    if how == _READ:
        store(tile, own, voxels)
    else:
        store(volume, at, voxels + held if how == _ADD else voxels * held)
