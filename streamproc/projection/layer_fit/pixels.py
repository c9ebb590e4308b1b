"""CPU kernels between a frame's pixels and the layer model's cells.

*Places* are four images: the row and the column at which each pixel's ray crosses the layer, with cell
centres at whole numbers, its bin of viewing angle as a fraction, and the cosine of its zenith angle.
"""

from typing import NamedTuple

import numpy as np

from streamproc.arrays import Array
from streamproc.jit import kernel
from streamproc.projection.simd import load, splat, store

ROW, COL, BIN, COS = range(4)
# What `scatter` sums in each cell: weight × column, weight, views, and weight × cos ζ.
SUMS = 4
# Eight lanes hold the sums of two columns: a mask for each sum, then one for the first column, then the
# slope.
_LANES = np.array([*np.tile(np.eye(SUMS), 2), [1] * 4 + [0] * 4, [-1] * 4 + [1] * 4], np.float32)
# A pixel longer than this many cells is spread in several parts, so that it leaves no holes.
_LONGEST_PART = 1.4
_MOST_PARTS = 16


class Pixels(NamedTuple):
    """A pixel's column is (radiance − offset) · gain · cos ζ. Its radiance has the variance
    `variances[code]`, and code 0 leaves it out. The column's variance is at least `least_variance`."""

    radiance: Array
    codes: Array
    variances: Array
    gain: Array
    offset: Array
    least_variance: float


@kernel
def places_of_pixels(nodes: Array, rows: int, cols: int) -> Array:
    """Between the places of a lattice that spans the image, [row, column, 4]. NaN spreads to its
    neighbours."""
    count_down, count_right = nodes.shape[:2]
    places, lines = np.empty((4, rows, cols), np.float32), np.empty((4, count_down, cols), np.float32)
    for col in range(cols):
        at = col * (count_right - 1) / max(cols - 1, 1)
        left = min(int(at), count_right - 2)
        share = np.float32(at - left)
        for index in range(count_down):
            for which in range(4):
                first = nodes[index, left, which]
                lines[which, index, col] = first + share * (nodes[index, left + 1, which] - first)
    for which in range(4):
        for row in range(rows):
            at = row * (count_down - 1) / max(rows - 1, 1)
            above = min(int(at), count_down - 2)
            share, upper, lower, out = (
                np.float32(at - above),
                lines[which, above],
                lines[which, above + 1],
                places[which, row],
            )
            for col in range(cols):
                out[col] = upper[col] + share * (lower[col] - upper[col])
    return places


def empty_sums(bins: int, rows: int, cols: int) -> Array:
    """[bin, row, column, SUMS]. A spare column keeps the rows from falling on the same lines of the cache."""
    return np.zeros((bins, rows, cols + 1, SUMS), np.float32)


def scatter(places: Array, pixels: Pixels, sums: Array) -> None:
    """Add a frame to `empty_sums`, each pixel to the four cells around it in its own bin."""
    _scatter(places, pixels, _LANES, sums)


@kernel
def _measure_line(places: Array, pixels: Pixels, i: int, steps: Array, values: Array) -> None:
    """For a line of pixels: how far the next one down and right lies in rows and columns, and what each adds
    to the sums. Last in `values` is the longest of those steps, or 0 for a pixel that is left out."""
    count, (row, col, cos) = places.shape[2], (places[ROW, i], places[COL, i], places[COS, i])
    beside = i + 1 if i + 1 < places.shape[1] else max(i - 1, 0)
    for which, (own, other) in enumerate(((row, places[ROW, beside]), (col, places[COL, beside]))):
        down, right, next_one = steps[which], steps[2 + which], own[1:]
        for j in range(count):
            down[j] = other[j] - own[j]
        for j in range(count - 1):
            right[j] = next_one[j] - own[j]
        right[count - 1] = right[max(count - 2, 0)]
    weighted, weight, area, slanted, longest = values[0], values[1], values[2], values[3], values[4]
    codes, variances, radiance, gain, offset = (
        pixels.codes[i],
        pixels.variances,
        pixels.radiance[i],
        pixels.gain[i],
        pixels.offset[i],
    )
    for j in range(count):
        slanted[j] = variances[codes[j]]
    floor = np.float32(pixels.least_variance)
    for j in range(count):
        factor = gain[j] * cos[j]
        weight[j] = np.float32(1) / (slanted[j] * factor * factor + floor)
        weighted[j] = weight[j] * factor * (radiance[j] - offset[j])
    for j in range(count):
        slanted[j] = weight[j] * cos[j]
    a, b, c, d = steps[0], steps[1], steps[2], steps[3]
    for j in range(count):
        area[j] = abs(a[j] * d[j] - b[j] * c[j])
        most = max(max(abs(a[j]), abs(b[j])), max(abs(c[j]), abs(d[j]))) + np.float32(1e-6)
        longest[j] = most if (codes[j] != 0) & (area[j] >= 0) else np.float32(0)


@kernel
def _scatter(places: Array, pixels: Pixels, lanes: Array, sums: Array) -> None:
    (bins, rows, cols), count, half = sums.shape[:3], places.shape[2], np.float32(0.5)
    steps, values = np.zeros((4, count), np.float32), np.empty((SUMS + 1, count), np.float32)
    first, second, third, fourth = load(lanes, 0), load(lanes, 8), load(lanes, 16), load(lanes, 24)
    left_column, slope = load(lanes, 32), load(lanes, 40)
    last_row, last_col, last_bin = np.float32(rows - 1), np.float32(cols - 1), np.float32(bins - 1)
    for i in range(places.shape[1]):
        _measure_line(places, pixels, i, steps, values)
        # Neighbours add to the same cells, and each would wait for the last.
        for start in range(3):
            for index in range(start, count, 3):
                j = np.uint32(index)
                if values[4, j] == 0:
                    continue
                value = splat(values[0, j]) * first + splat(values[1, j]) * second
                value = value + splat(values[2, j]) * third + splat(values[3, j]) * fourth
                plane = int(min(max(places[BIN, i, j] + half, np.float32(0)), last_bin)) * rows
                parts, part = 1, np.float32(1)
                if values[4, j] > np.float32(_LONGEST_PART):
                    parts = min(int(values[4, j] / _LONGEST_PART) + 1, _MOST_PARTS)
                    part = np.float32(1 / parts)
                    value = value * splat(part * part)
                for a in range(parts):
                    for b in range(parts):
                        row, col = places[ROW, i, j], places[COL, i, j]
                        if parts > 1:
                            down, right = (
                                (np.float32(a) + half) * part - half,
                                (np.float32(b) + half) * part - half,
                            )
                            row += down * steps[0, j] + right * steps[2, j]
                            col += down * steps[1, j] + right * steps[3, j]
                        if (row >= 0) & (row < last_row) & (col >= 0) & (col < last_col):
                            top, left = int(row), int(col)
                            both = value * (left_column + slope * splat(col - np.float32(left)))
                            lower, at = (
                                both * splat(row - np.float32(top)),
                                ((plane + top) * cols + left) * SUMS,
                            )
                            store(sums, at, load(sums, at) + both - lower)
                            store(sums, at + cols * SUMS, load(sums, at + cols * SUMS) + lower)


@kernel
def gather(places: Array, fields: Array, gains: Array, offsets: Array, slopes: Array, terms: int) -> Array:
    """The first `terms` fields of `shift_sum` at each pixel. Offsets grow by `slopes` within a bin.

    Beyond their edges the fields go on as they end.
    """
    out, (cols, _, length), bins = np.zeros(places.shape[1:], np.float32), fields.shape, gains.shape[2]
    for i in range(places.shape[1]):
        for j in range(places.shape[2]):
            row, col, angle = places[ROW, i, j], places[COL, i, j], places[BIN, i, j]
            if np.isnan(row):
                continue
            col = min(max(col, np.float32(0)), np.float32(cols - 1.001))
            left, nearest = int(col), min(max(int(angle + np.float32(0.5)), 0), bins - 1)
            right, total = col - np.float32(left), np.float32(0)
            for term in range(terms):
                at = row + np.float32(offsets[term, nearest]) + slopes[term] * (angle - np.float32(nearest))
                at = min(max(at, np.float32(0)), np.float32(length - 1.001))
                top = int(at)
                a, b = fields[left, term, top], fields[left, term, top + 1]
                a += right * (fields[left + 1, term, top] - a)
                b += right * (fields[left + 1, term, top + 1] - b)
                total += gains[left, term, nearest] * (a + (at - np.float32(top)) * (b - a))
            out[i, j] = total
    return out
