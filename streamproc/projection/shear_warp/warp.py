"""A smooth 2D resampling with a gain, and its transpose."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Self

import numpy as np

from streamproc.arrays import Array
from streamproc.jit import for_kernels, helper, kernel
from streamproc.projection.simd import (
    LANES,
    Lanes,
    any_positive,
    flat_index,
    floor,
    gather,
    gather_pairs,
    larger,
    load,
    prefetch,
    scatter_pairs,
    splat,
    store,
    where_positive,
)

_ROWS_AHEAD = 3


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
        nodes = np.empty((3, *np.broadcast(rows, cols, gain).shape), np.float32)
        nodes[0], nodes[1], nodes[2] = rows, cols, gain
        if not (is_finite := np.isfinite(nodes)).all():
            nodes[:, ~is_finite.all(axis=0)] = np.nan
        return cls(nodes, shape)

    def __call__(self, source: Array, out: Array | None = None) -> Array:
        out, source = np.empty(self.shape, np.float32) if out is None else out, for_kernels(source)
        if self.sharpness:
            blurred, source = source, np.zeros_like(source)
            self._add_sharpened(blurred, source)
        if min(source.shape) < 2:
            out.fill(0)
        else:
            self._resample(True, source, out)
        return out

    def add_transposed(self, image: Array, source: Array) -> None:
        blurred = np.zeros_like(source) if self.sharpness else source
        if min(source.shape) >= 2:
            self._resample(False, blurred, for_kernels(image))
        if self.sharpness:
            self._add_sharpened(blurred, source)

    def _add_sharpened(self, source: Array, out: Array) -> None:
        _add_sharpened(source, np.float32(self.sharpness), out, np.zeros(source.shape[1] + 2, np.float32))

    def _resample(self, forward: bool, source: Array, image: Array) -> None:
        columns = _columns(self.shape[1], self.nodes.shape[2], forward)
        size = len(columns[0])
        scratch = np.zeros((7, size), np.float32), np.empty(size, np.uint32), np.empty((3, size), np.float32)
        _resample(forward, self.nodes, *columns, source, image, *scratch)


@lru_cache(64)
def _columns(cols: int, node_cols: int, forward: bool) -> tuple[Array, Array, Array]:
    """The columns in the order of the lanes, the node before each, and its share of the way to the next.

    Going back, lanes lie far apart: neighbours add to the same pixels, and would wait for each other.
    """
    order = np.arange(-(-cols // LANES) * LANES)
    order = order if forward else order.reshape(LANES, -1).T.reshape(-1)
    places = np.minimum(order, cols - 1) * (node_cols - 1) / max(cols - 1, 1)
    lefts = np.minimum(places.astype(np.uint32), node_cols - 2)
    return order.astype(np.uint32), lefts, (places - lefts).astype(np.float32)


@kernel
def _add_sharpened(source: Array, sharpness: np.float32, out: Array, line: Array) -> None:
    rows, cols = source.shape
    side, centre = -sharpness, np.float32(1 + 2 * sharpness)
    for i in range(rows):
        above, below = max(i - 1, 0), min(i + 1, rows - 1)
        up, down = side * np.float32(i > 0), side * np.float32(i < rows - 1)
        for j in range(cols):
            line[j + 1] = centre * source[i, j] + up * source[above, j] + down * source[below, j]
        for j in range(cols):
            out[i, j] += centre * line[j + 1] + side * (line[j] + line[j + 2])


@kernel
def _resample(
    forward: bool,
    nodes: Array,
    order: Array,
    lefts: Array,
    shares: Array,
    source: Array,
    image: Array,
    lines: Array,
    at: Array,
    taps: Array,
) -> None:
    """image = the warp of source, or source += its transpose.

    The first six `lines` hold the rows of nodes above and below, interpolated to every column, and the last
    one a row of the image. `taps` holds each pixel's two fractions and its gain.
    """
    (height, width), (rows, cols), (_, node_rows, node_cols) = source.shape, image.shape, nodes.shape
    size, widened, before, zero = len(order), -1, 0, splat(0)
    for row in range(rows):
        place = row * (node_rows - 1) / max(rows - 1, 1)
        above = min(int(place), node_rows - 2)
        while widened <= above:
            widened += 1
            for which in range(3):
                for i in range(0, size, LANES):
                    left, right = gather_pairs(nodes, lefts, i, (which * node_rows + widened) * node_cols)
                    store(lines, (widened % 2 * 3 + which) * size + i, _blend(left, right, load(shares, i)))
        upper, lower, share = above % 2 * 3 * size, (3 - above % 2 * 3) * size, splat(place - above)
        for i in range(0, size, LANES):
            y = _blend(load(lines, upper + i), load(lines, lower + i), share)
            x = _blend(load(lines, upper + size + i), load(lines, lower + size + i), share)
            gain = _blend(load(lines, upper + 2 * size + i), load(lines, lower + 2 * size + i), share)
            inside = where_positive(splat(height - 1) - y, where_positive(zero - y, zero, splat(1)), zero)
            inside = where_positive(splat(width - 1) - x, where_positive(zero - x, zero, inside), zero)
            y, x = where_positive(inside, y, zero), where_positive(inside, x, zero)
            store(at, i, flat_index(y, x, splat(width)))
            store(taps, i, y - floor(y))
            store(taps, size + i, x - floor(x))
            store(taps, 2 * size + i, where_positive(inside, gain, zero))
        # The next rows of pixels lie as far on as this one lies from the last.
        middle: Any = np.int64(at[size // 2])
        ahead, before = _ROWS_AHEAD * (middle - before), middle
        if not forward:
            for col in range(cols):
                lines[6, col] = image[row, col]
        for i in range(0, size, LANES):
            down, across, gain = load(taps, i), load(taps, size + i), load(taps, 2 * size + i)
            is_used = larger(gain, zero - gain)
            if not any_positive(is_used):
                value = zero
            elif forward:
                prefetch(source, at[i] + ahead)
                (a, b), (c, d) = gather_pairs(source, at, i, 0), gather_pairs(source, at, i, width)
                value = gain * _blend(_blend(a, b, across), _blend(c, d, across), down)
            else:
                value = where_positive(is_used, gain * gather(lines[6], order, i), zero)
                bottom = value * down
                top = value - bottom
                scatter_pairs(source, at, i, 0, top - top * across, top * across)
                scatter_pairs(source, at, i, width, bottom - bottom * across, bottom * across)
            if forward:
                store(lines, 6 * size + i, where_positive(is_used, value, zero))
        if forward:
            for col in range(cols):
                image[row, col] = lines[6, col]


@helper
def _blend(start: Lanes, stop: Lanes, share: Lanes) -> Lanes:
    return start + share * (stop - start)
