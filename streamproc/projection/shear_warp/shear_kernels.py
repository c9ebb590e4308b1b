"""CPU kernels of the shear: slices added onto planes, and back by the same gather with transposed weights."""

import numpy as np

from streamproc.arrays import Array
from streamproc.jit import kernel
from streamproc.projection.shear_warp.resampling import column_blocks, overlaps, resample, scratch
from streamproc.projection.simd import LANES

_TILE_ROWS, _TILE_COLS = 256, 64


@kernel
def sweep(
    part: int,
    parts: int,
    forward: bool,
    volume: Array,
    layout: tuple[int, int, int, int, int],
    row_edges: Array,
    col_edges: Array,
    views: Array,
    planes: Array,
) -> None:
    """planes += S·volume, or volume += Sᵀ·planes. Each slice serves all views while it is in cache.

    `layout` is (slices, rows, columns, slice stride, row stride) of the flat volume, and `views[v]` is
    (rows, columns, row shift, offset) of a plane in the flat `planes`.
    """
    slices, rows, cols, slice_stride, row_stride = layout
    index, share, blocks, weights, lines = scratch(rows + row_edges.shape[2], cols + col_edges.shape[2])
    # Parts own slices going back. Going forward they own views, or rows of the planes if views are few.
    by_view = forward and len(views) % parts == 0
    for k in range(slices) if forward else range(part, slices, parts):
        for view in range(part, len(views), parts) if by_view else range(len(views)):
            height, width, shift, plane_at = views[view, 0], views[view, 1], views[view, 2], views[view, 3]
            first, stop = 0, height
            if forward and not by_view:
                first, stop = height * part // parts, height * (part + 1) // parts
            n = overlaps(row_edges[view, k, first : stop + 1], shift, rows, index[0], index[1], share[0])
            m = overlaps(col_edges[view, k, : width + 1], 0, cols, index[2], index[3], share[1])
            if n == 0 or m == 0:
                continue
            if forward:
                to_row, from_row, to_col, from_col = index[0, :n], index[1, :n], index[2, :m], index[3, :m]
                source, source_at, source_stride = volume, k * slice_stride, row_stride
                target, target_layout = planes, (plane_at + first * width, width, 0, stop - first)
            else:
                to_row, from_row, to_col, from_col = index[1, :n], index[0, :n], index[3, :m], index[2, :m]
                source, source_at, source_stride = planes, plane_at, width
                target, target_layout = volume, (k * slice_stride, row_stride, 0, rows)
            count = column_blocks(to_col, from_col, share[1], width if forward else cols, blocks, weights)
            source_layout = (source_at, source_stride, from_col[0], max(from_col[m - 1] + 1, LANES))
            row_table = (to_row, from_row, share[0])
            resample(source, source_layout, target, target_layout, row_table, blocks[:count], weights, lines)


@kernel
def rescale(
    part: int,
    parts: int,
    volume: Array,
    row_edges: Array,
    col_edges: Array,
    views: Array,
    planes: Array,
    relaxation: float,
) -> None:
    """`scale_by_ratio` with Sᵀ·planes[0] and Sᵀ·planes[1], which are never held for more than one slice."""
    slices, rows, cols = volume.shape
    index, share, blocks, weights, lines = scratch(rows + row_edges.shape[2], cols + col_edges.shape[2])
    sums = np.empty((2, rows * cols), np.float32)
    for k in range(part, slices, parts):
        sums[:] = 0
        for view in range(len(views)):
            height, width, shift, plane_at = views[view, 0], views[view, 1], views[view, 2], views[view, 3]
            n = overlaps(row_edges[view, k, : height + 1], shift, rows, index[0], index[1], share[0])
            m = overlaps(col_edges[view, k, : width + 1], 0, cols, index[2], index[3], share[1])
            if n == 0 or m == 0:
                continue
            count = column_blocks(index[3, :m], index[2, :m], share[1], cols, blocks, weights)
            layout = (plane_at, width, index[2, 0], max(index[2, m - 1] + 1, LANES))
            table = (index[1, :n], index[0, :n], share[0])
            for which in range(2):
                resample(
                    planes[which],
                    layout,
                    sums[which],
                    (0, cols, 0, rows),
                    table,
                    blocks[:count],
                    weights,
                    lines,
                )
        scale_by_ratio(0, 1, volume[k].reshape(-1), sums[0], sums[1], relaxation)


@kernel
def scale_by_ratio(
    part: int, parts: int, volume: Array, excess: Array, sensitivity: Array, relaxation: float
) -> None:
    zero, one = np.float32(0), np.float32(1)
    for i in range(np.uint64(len(volume) * part // parts), np.uint64(len(volume) * (part + 1) // parts)):
        factor = max(one + relaxation * excess[i] / sensitivity[i], zero)
        volume[i] *= factor if sensitivity[i] > zero else one


@kernel
def add_swapped(part: int, parts: int, source: Array, target: Array) -> None:
    """target += sourceᵀ, in tiles that stay in cache. Parts share out the longer side."""
    rows, cols = source.shape
    first_row, stop_row, first_col, stop_col = rows * part // parts, rows * (part + 1) // parts, 0, cols
    if cols > rows:
        first_row, stop_row, first_col, stop_col = 0, rows, cols * part // parts, cols * (part + 1) // parts
    for top in range(first_row, stop_row, _TILE_ROWS):
        for left in range(first_col, stop_col, _TILE_COLS):
            for col in range(np.uint32(left), np.uint32(min(left + _TILE_COLS, stop_col))):
                for row in range(np.uint32(top), np.uint32(min(top + _TILE_ROWS, stop_row))):
                    target[col, row] += source[row, col]
