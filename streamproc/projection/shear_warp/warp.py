"""A smooth 2D resampling with a gain, and its transpose."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from streamproc.arrays import Array
from streamproc.jit import inlined, kernel


@dataclass(frozen=True, eq=False)
class Warp:
    """out[pixel] = gain · source(row, col), bilinear, and 0 beyond the source's outermost centres.

    `nodes` holds row, col and gain on the `Lattice` of the output, whose size is `shape`. With a
    `sharpness` s, the source is first filtered by (−s, 1 + 2s, −s) along each axis, and is 0 outside.
    """

    nodes: Array
    shape: tuple[int, int]
    sharpness: float = 0.0

    @classmethod
    def of(cls, rows: Array, cols: Array, gain: Array, shape: tuple[int, int]) -> Self:
        """Pixels read nothing unless `Lattice.all_around` finds their four nodes finite."""
        nodes = np.stack(np.broadcast_arrays(rows, cols, gain)).astype(np.float32)
        nodes[:, ~np.isfinite(nodes).all(axis=0)] = np.nan
        return cls(nodes, shape)

    def __call__(self, source: Array) -> Array:
        out, source = np.empty(self.shape, np.float32), np.ascontiguousarray(source, np.float32)
        if self.sharpness:
            blurred, source = source, np.zeros_like(source)
            _add_sharpened(blurred, self.sharpness, source)
        _sample(self.nodes, source, out)
        return out

    def add_transposed(self, image: Array, source: Array) -> None:
        blurred = np.zeros_like(source) if self.sharpness else source
        _spread(self.nodes, np.ascontiguousarray(image, np.float32), blurred)
        if self.sharpness:
            _add_sharpened(blurred, self.sharpness, source)


@kernel
def _add_sharpened(source: Array, sharpness: float, out: Array) -> None:
    rows, cols = source.shape
    side, centre, line = np.float32(-sharpness), np.float32(1 + 2 * sharpness), np.zeros(cols + 2, np.float32)
    for i in range(rows):
        above, below = source[max(i - 1, 0)], source[min(i + 1, rows - 1)]
        up, down = side * np.float32(i > 0), side * np.float32(i < rows - 1)
        for j in range(cols):
            line[j + 1] = centre * source[i, j] + up * above[j] + down * below[j]
        for j in range(cols):
            out[i, j] += centre * line[j + 1] + side * (line[j] + line[j + 2])


@kernel
def _widened(nodes: Array, cols: int) -> Array:
    """The nodes interpolated to every column, so that what is left for each row is vector work."""
    _, node_rows, node_cols = nodes.shape
    places = np.arange(cols) * (node_cols - 1) / max(cols - 1, 1)
    lefts = np.minimum(places.astype(np.uint32), np.uint32(node_cols - 2))
    shares, wide = (places - lefts).astype(np.float32), np.empty((node_rows, 3, cols), np.float32)
    for row in range(node_rows):
        for which in range(3):
            line = nodes[which, row]
            for col, left in enumerate(lefts):
                wide[row, which, col] = line[left] + shares[col] * (line[left + np.uint32(1)] - line[left])
    return wide


@inlined
def _locate_row(wide: Array, row: int, rows: int, height: int, width: int, at: Array, taps: Array) -> None:
    """For one row of output: the first source pixel of each output, its two fractions and its gain."""
    cols, place = len(at), row * (len(wide) - 1) / max(rows - 1, 1)
    above = min(int(place), len(wide) - 2)
    share = np.float32(place - above)
    for which in range(3):
        upper, lower, line = wide[above, which], wide[above + 1, which], taps[which]
        for col in range(cols):
            line[col] = upper[col] + share * (lower[col] - upper[col])
    down, across, gain = taps[0], taps[1], taps[2]
    last_row, last_col, zero = np.float32(height - 1), np.float32(width - 1), np.float32(0)
    for col in range(cols):
        y, x = down[col], across[col]
        inside = (y >= zero) & (y < last_row) & (x >= zero) & (x < last_col)
        y, x = y if inside else zero, x if inside else zero
        whole_y, whole_x = np.int32(y), np.int32(x)
        at[col] = whole_y * np.int32(width) + whole_x
        down[col], across[col] = y - np.float32(whole_y), x - np.float32(whole_x)
        gain[col] = gain[col] if inside else zero


@kernel
def _sample(nodes: Array, source: Array, out: Array) -> None:
    height, width = source.shape
    if height < 2 or width < 2:
        out[:] = 0
        return
    rows, cols = out.shape
    flat, below, one = source.reshape(-1), np.uint32(width), np.uint32(1)
    wide, at, taps = _widened(nodes, cols), np.empty(cols, np.uint32), np.empty((3, cols), np.float32)
    for row in range(rows):
        _locate_row(wide, row, rows, height, width, at, taps)
        for col in range(cols):
            i, across = at[col], taps[1, col]
            top = flat[i] + across * (flat[i + one] - flat[i])
            bottom = flat[i + below] + across * (flat[i + below + one] - flat[i + below])
            out[row, col] = taps[2, col] * (top + taps[0, col] * (bottom - top))


@kernel
def _spread(nodes: Array, image: Array, source: Array) -> None:
    height, width = source.shape
    if height < 2 or width < 2:
        return
    rows, cols = image.shape
    flat, below, one = source.reshape(-1), np.uint32(width), np.uint32(1)
    wide, at, taps = _widened(nodes, cols), np.empty(cols, np.uint32), np.empty((3, cols), np.float32)
    for row in range(rows):
        _locate_row(wide, row, rows, height, width, at, taps)
        for col in range(cols):
            if taps[2, col] == 0:
                continue
            i, across = at[col], taps[1, col]
            value = taps[2, col] * image[row, col]
            bottom = value * taps[0, col]
            top = value - bottom
            flat[i] += top - top * across
            flat[i + one] += top * across
            flat[i + below] += bottom - bottom * across
            flat[i + below + one] += bottom * across
