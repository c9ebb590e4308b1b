"""Letting views share their resampling across the columns.

Cameras that move along the rows of a grid, as on an orbit, see its columns in nearly the same way. Where a
view's column edges lie close enough to those of an earlier one it takes the very same, and the shear then
resamples the volume across once for both. The choice is made when a view is planned and holds from then on.
"""

from collections import deque
from dataclasses import replace

import numpy as np

from streamproc.arrays import Array
from streamproc.projection.shear_warp.fan import Fan
from streamproc.projection.shear_warp.resampling import STRIP

# How far a cell's edge may move on the outermost slices. On the middle plane, or at the reference altitude,
# it does not move at all. On a track this is half of what taking the round Earth as separable costs.
BOX_TOLERANCE_VOXELS, TRACK_TOLERANCE_VOXELS = 0.125, 0.25
_SPARE_CELLS = 6
_REMEMBERED = 32


class SharedColumns:
    """In a box, rows and columns change places while the camera moves along the columns."""

    def __init__(self, shape: tuple[int, int, int], is_box: bool) -> None:
        self._shape, self._is_box, self._turns = shape, is_box, False
        self._tolerance = BOX_TOLERANCE_VOXELS if is_box else TRACK_TOLERANCE_VOXELS
        self._known = deque[tuple[tuple[int, int, int], Array]](maxlen=_REMEMBERED)
        self._last: Fan | None = None

    def __call__(self, fan: Fan) -> Fan:
        last, self._last = self._last, fan
        if self._is_box and last is not None and last.axes == fan.axes:
            rows = self._alike(fan.row_edges, last.row_edges, fan.axes[1])
            cols = self._alike(fan.col_edges, last.col_edges, fan.axes[2])
            self._turns = rows if rows != cols else self._turns
        if self._turns:
            warp = replace(fan.warp, nodes=fan.warp.nodes[[1, 0, 2]])
            fan = Fan((fan.axes[0], fan.axes[2], fan.axes[1]), fan.col_edges, fan.row_edges, warp)
        for axes, edges in self._known:
            if axes == fan.axes and (offset := self._offset(fan.col_edges, edges, axes[2])) is not None:
                return _with_columns(fan, edges, offset)
        fan = widened(fan, _SPARE_CELLS)
        self._known.append((fan.axes, fan.col_edges))
        return fan

    def _alike(self, edges: Array, others: Array, axis: int) -> bool:
        return self._offset(edges, _extended(others, _SPARE_CELLS, _SPARE_CELLS), axis) is not None

    def _offset(self, edges: Array, known: Array, axis: int) -> int | None:
        """Where in `known` these edges lie, within the tolerance wherever they are in the volume."""
        middle, size = len(edges) // 2, self._shape[axis]
        offset = int(np.abs(known[middle] - edges[middle, 0]).argmin())
        part = known[:, offset : offset + edges.shape[1]]
        if part.shape != edges.shape:
            return None
        # The outermost slice rules most of them out.
        for ours, theirs in ((edges[0], part[0]), (edges, part)):
            matters = (np.maximum(ours, theirs) > 0) & (np.minimum(ours, theirs) < size)
            if not matters.any() or np.abs(ours - theirs)[matters].max() > self._tolerance:
                return None
        return offset


def widened(fan: Fan, spare: int = 0) -> Fan:
    """With at least `spare` more cells on each side, and with as many columns as the shear needs."""
    more = 2 * spare + -(fan.plane_shape[1] + 2 * spare) % STRIP
    before = more // 2 if spare else 0
    return _with_columns(fan, _extended(fan.col_edges, before, more - before), before)


def _extended(edges: Array, before: int, after: int) -> Array:
    left = edges[:, :1] - (edges[:, 1:2] - edges[:, :1]) * np.arange(before, 0, -1, dtype=np.float32)
    right = edges[:, -1:] + (edges[:, -1:] - edges[:, -2:-1]) * np.arange(1, after + 1, dtype=np.float32)
    return np.hstack([left, edges, right])


def _with_columns(fan: Fan, edges: Array, offset: int) -> Fan:
    nodes = fan.warp.nodes + np.array([0, offset, 0], np.float32)[:, None, None]
    return replace(fan, col_edges=edges, warp=replace(fan.warp, nodes=nodes))
