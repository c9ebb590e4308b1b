"""CPU kernels between a frame's pixels and the layer model's cells.

*Places* are four images: the row and the column at which each pixel's ray crosses the layer, with cell
centres at whole numbers, its bin of viewing angle as a fraction, and the cosine of its zenith angle.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamproc.arrays import Array
from streamproc.jit import for_kernels, helper, kernel
from streamproc.projection import simd
from streamproc.projection.layer_fit.pieces import in_pieces
from streamproc.projection.simd import LANES, Lanes, larger, load, smaller, splat, store, where_positive

ROW, COL, BIN, COS = range(4)
# What `scatter` sums in each cell: weight × column, weight, views, and weight × cos ζ.
SUMS = 4
# Eight lanes hold the sums of two columns: a mask for each sum, then one for the first column, then the
# slope.
_LANES = np.array([*np.tile(np.eye(SUMS), 2), [1] * 4 + [0] * 4, [-1] * 4 + [1] * 4], np.float32)
# A pixel longer than this many cells is spread in several parts, so that it leaves no holes.
_LONGEST_PART = 1.4
_MOST_PARTS = 16
# So many pixels are measured before they are added. For each, the queue holds what it adds to the sums, and
# then how far down and right it lies between four cells.
_QUEUED, _DOWN, _RIGHT = 32 * LANES, SUMS, SUMS + 1
# A pixel is in its nearest bin, half a bin away at most. The rest of this reach covers rounding.
_BIN_REACH = 0.6
# A thread adds several frames to so many bins, whose sums then stay in its cache.
_BINS_AT_ONCE = 8


class Pixels(NamedTuple):
    """A pixel's column is (radiance − offset) · gain · cos ζ. Its radiance has the variance
    `variances[code]`, and code 0 leaves it out. The column's variance is at least `least_variance`."""

    radiance: Array
    codes: Array
    variances: Array
    gain: Array
    offset: Array
    least_variance: float


def places_of_pixels(nodes: Array, rows: int, cols: int) -> Array:
    """Between the places of a lattice that spans the image, [row, column, 4]. NaN spreads to its
    neighbours."""
    lines = np.empty((4, len(nodes), cols), np.float32)
    places = lines if rows == len(nodes) else np.empty((4, rows, cols), np.float32)
    _interpolate(nodes, lines, places)
    return places


@helper
def _between(index: int, count: int, nodes: int) -> tuple[int, int, np.float32]:
    """The nodes before and after one of `count` pixels, and the share of the second."""
    before, rest = divmod(index * (nodes - 1), max(count - 1, 1))
    return before, before + (rest > 0), np.float32(rest / max(count - 1, 1))


@kernel
def _interpolate(nodes: Array, lines: Array, places: Array) -> None:
    (count_down, count_right, _), (_, rows, cols) = nodes.shape, places.shape
    for col in range(cols):
        left, right, share = _between(col, cols, count_right)
        for index in range(count_down):
            for which in range(4):
                first = nodes[index, np.uint64(left), which]
                lines[which, index, col] = first + share * (nodes[index, np.uint64(right), which] - first)
    for row in range(rows if rows != count_down else 0):
        above, below, share = _between(row, rows, count_down)
        for which in range(4):
            for col in range(cols):
                first = lines[which, above, col]
                places[which, row, col] = first + share * (lines[which, below, col] - first)


def empty_sums(bins: int, rows: int, cols: int) -> Array:
    """[bin, row, column, SUMS]. A spare column keeps the rows from falling on the same lines of the cache."""
    return np.zeros((bins, rows, cols + 1, SUMS), np.float32)


def scatter(places: Array, pixels: Pixels, sums: Array) -> None:
    """Add a frame to `empty_sums`, each pixel to the four cells around it in its own bin.

    The places may be those of fewer lines than the image has, spread evenly from its first to its last.
    """
    scatter_all([(places, pixels)], sums)


def scatter_all(frames: Sequence[tuple[Array, Pixels]], sums: Array) -> None:
    """`scatter` for each frame."""
    given = [(_padded(places), *pixels) for places, pixels in frames]

    def work(bins: slice) -> None:
        line = np.zeros((2, max(lines.shape[2] for lines, *_ in given)), np.float32)
        scratch = line, np.empty((SUMS + 2, _QUEUED), np.float32), np.empty(_QUEUED, np.uint32)
        for frame in given:
            _scatter(*frame, _LANES, *scratch, bins.start, bins.stop, sums)

    in_pieces(work, len(sums), _BINS_AT_ONCE)


def _padded(places: Array) -> Array:
    """With a further column that goes on as they end, and then NaN."""
    count = places.shape[2]
    lines = np.empty((4, places.shape[1], count + LANES), np.float32)
    lines[..., :count], lines[..., count] = places, 2 * places[..., -1] - places[..., max(count - 2, 0)]
    lines[..., count + 1 :] = np.nan
    return lines


@helper
def _in_bins(lines: Array, above: int, low: float, high: float) -> tuple[int, int]:
    """The pixels between this line and the next that may lie between two bins, in whole `LANES`."""
    (_, count, pitch), start, stop = lines.shape, 0, 0
    for col in range(0, pitch - LANES, LANES):
        one = load(lines, (BIN * count + above) * pitch + col)
        other = load(lines, (BIN * count + min(above + 1, count - 1)) * pitch + col)
        # Where only the next line is NaN, `larger` and `smaller` give this one.
        margin = smaller(larger(other, one) - splat(low), splat(high) - smaller(other, one))
        if simd.any_positive(margin):
            start, stop = start if stop else col, col + LANES
    return start, stop


@helper
def _blend(lines: Array, which: int, between: tuple[int, int, np.float32], col: int) -> Lanes:
    _, count, pitch = lines.shape
    above = load(lines, (which * count + between[0]) * pitch + col)
    return above + splat(between[2]) * (load(lines, (which * count + between[1]) * pitch + col) - above)


@helper
def _size(value: Lanes) -> Lanes:
    return larger(value, splat(0) - value)


@kernel
def _scatter(
    lines: Array,
    radiance: Array,
    codes: Array,
    variances: Array,
    gain: Array,
    offset: Array,
    least_variance: float,
    lanes: Array,
    line: Array,
    queue: Array,
    cells: Array,
    first_bin: int,
    stop_bin: int,
    sums: Array,
) -> None:
    """`line` holds the corrected radiance of one line of pixels, and its variance."""
    (height, width), (bins, rows, cols, _), queued = codes.shape, sums.shape, 0
    zero, half, one = splat(0), splat(0.5), splat(1)
    # The first and the last bin also take whatever lies beyond them.
    low = first_bin - _BIN_REACH if first_bin else -np.inf
    high = stop_bin - 1 + _BIN_REACH if stop_bin < bins else np.inf
    above = start = stop = -1
    for i in range(height):
        own = _between(i, height, lines.shape[1])
        beside = _between(i + 1 if i + 1 < height else max(i - 1, 0), height, lines.shape[1])
        if own[0] != above:
            above, (start, stop) = own[0], _in_bins(lines, own[0], low, high)
        begin, end = np.uint64(start), np.uint64(min(stop, width))
        for pixel in range(begin, end):
            line[1, pixel] = variances[codes[i, pixel]]
        for pixel in range(begin, end):
            line[0, pixel] = (radiance[i, pixel] - offset[i, pixel]) * gain[i, pixel]
            scaled = line[1, pixel] * gain[i, pixel] * gain[i, pixel]
            line[1, pixel] = scaled if codes[i, pixel] else np.float32(np.nan)
        for j in range(start, stop, LANES):
            nearest = smaller(larger(simd.floor(_blend(lines, BIN, own, j) + half), zero), splat(bins - 1))
            is_own = smaller(nearest - splat(first_bin - 1), splat(stop_bin) - nearest)
            if not simd.any_positive(is_own):
                continue
            row, col, cos = _blend(lines, ROW, own, j), _blend(lines, COL, own, j), _blend(lines, COS, own, j)
            # How far the next pixel down and the next one right lie, in rows and columns.
            a, b = _blend(lines, ROW, beside, j) - row, _blend(lines, COL, beside, j) - col
            c, d = _blend(lines, ROW, own, j + 1) - row, _blend(lines, COL, own, j + 1) - col
            area, variance = _size(a * d - b * c), load(line, line.shape[1] + j)
            longest = larger(larger(_size(a), _size(b)), larger(_size(c), _size(d)))
            parts = smaller(simd.floor(longest * splat(1 / _LONGEST_PART)) + one, splat(_MOST_PARTS))
            parts = where_positive(is_own, where_positive(area + variance + one, parts, zero), zero)
            part = one / parts
            weight = part * part / (variance * cos * cos + splat(least_variance))
            most = 0
            while simd.any_positive(parts - splat(most)):
                most += 1
            for first in range(most):
                down = splat(first + 0.5) * part - half
                for second in range(most):
                    right = splat(second + 0.5) * part - half
                    y, x = row + down * a + right * c, col + down * b + right * d
                    top, left = simd.floor(y), simd.floor(x)
                    inside = smaller(splat(rows - 1) - top, splat(cols - 1) - left)
                    inside = smaller(smaller(top, left) + one, inside)
                    inside = where_positive(parts - splat(max(first, second)), inside, zero)
                    if not simd.any_positive(inside):
                        continue
                    store(queue, queued, weight * cos * load(line, j))
                    store(queue, _QUEUED + queued, weight)
                    store(queue, 2 * _QUEUED + queued, area * part * part)
                    store(queue, 3 * _QUEUED + queued, weight * cos)
                    store(queue, _DOWN * _QUEUED + queued, where_positive(inside, y - top, zero - one))
                    store(queue, _RIGHT * _QUEUED + queued, x - left)
                    store(cells, queued, simd.flat_index(nearest * splat(rows) + top, left, splat(cols)))
                    queued += LANES
                    if queued == _QUEUED:
                        _add_queued(queue, cells, queued, lanes, sums)
                        queued = 0
    _add_queued(queue, cells, queued, lanes, sums)


@helper
def _add_queued(queue: Array, cells: Array, count: int, lanes: Array, sums: Array) -> None:
    first, second, third, fourth = load(lanes, 0), load(lanes, 8), load(lanes, 16), load(lanes, 24)
    left_column, slope, pitch = load(lanes, 32), load(lanes, 40), sums.shape[2] * SUMS
    # Neighbours add to the same cells, and each would wait for the last.
    for start in range(3):
        for index in range(start, count, 3):
            j = np.uint64(index)
            if queue[_DOWN, j] >= 0:
                value = splat(queue[0, j]) * first + splat(queue[1, j]) * second
                value = value + splat(queue[2, j]) * third + splat(queue[3, j]) * fourth
                both = value * (left_column + slope * splat(queue[_RIGHT, j]))
                lower, at = both * splat(queue[_DOWN, j]), np.int64(cells[j]) * SUMS
                store(sums, at, load(sums, at) + both - lower)
                store(sums, at + pitch, load(sums, at + pitch) + lower)


def gather(places: Array, fields: Array, gains: Array, offsets: Array, slopes: Array, terms: int) -> Array:
    """The first `terms` fields of `shift_sum` at each pixel. Offsets grow by `slopes` within a bin.

    Beyond their edges the fields go on as they end.
    """
    count = places[0].size
    flat, out = np.zeros((4, count + LANES), np.float32), np.empty(count + LANES, np.float32)
    flat[:, :count] = places.reshape(4, -1)
    given = for_kernels(fields), for_kernels(gains), offsets[:terms].astype(np.float32), slopes
    _gather(flat, *given, np.empty(3 * LANES, np.uint32), out)
    return out[:count].reshape(places.shape[1:])


@kernel
def _gather(
    places: Array, fields: Array, gains: Array, offsets: Array, slopes: Array, indices: Array, out: Array
) -> None:
    (cols, maps, length), bins, pitch, zero = fields.shape, gains.shape[2], places.shape[1], splat(0)
    for i in range(0, pitch - LANES, LANES):
        row, angle = load(places, ROW * pitch + i), load(places, BIN * pitch + i)
        # `larger` takes NaN to 0.
        col = smaller(larger(load(places, COL * pitch + i), zero), splat(cols - 1.001))
        nearest = smaller(larger(simd.floor(angle + splat(0.5)), zero), splat(bins - 1))
        left, total = simd.floor(col), zero
        for term in range(len(offsets)):
            field = left * splat(maps) + splat(term)
            store(indices, 0, simd.flat_index(splat(term), nearest, splat(bins)))
            store(indices, LANES, simd.flat_index(field, nearest, splat(bins)))
            at = row + simd.gather(offsets, indices, 0) + splat(slopes[term]) * (angle - nearest)
            at = smaller(larger(at, zero), splat(length - 1.001))
            top = simd.floor(at)
            store(indices, 2 * LANES, simd.flat_index(field, top, splat(length)))
            a, b = simd.gather_pairs(fields, indices, 2 * LANES, 0)
            c, d = simd.gather_pairs(fields, indices, 2 * LANES, maps * length)
            a, b = a + (col - left) * (c - a), b + (col - left) * (d - b)
            total = total + simd.gather(gains, indices, LANES) * (a + (at - top) * (b - a))
        store(out, i, where_positive(_size(row) + splat(1), total, zero))
