"""CPU kernels between a frame's pixels and the layer model's cells.

A pixel's *place* is four numbers: the row and the column at which its ray crosses the layer, with cell
centres at whole numbers, its bin of viewing angle as a fraction, and the cosine of its zenith angle.
"""

import numpy as np

from streamproc.arrays import Array
from streamproc.jit import inlined, kernel
from streamproc.projection.simd import accumulate, load, splat

# What `scatter` sums in each cell: weight × column, weight, views, and weight × cos ζ.
SUMS = 4
# Eight lanes hold the sums of two rows: a mask for each sum, then one for the first row, then the slope.
_LANE_TABLE = np.array([*np.tile(np.eye(SUMS), 2), [1] * 4 + [0] * 4, [-1] * 4 + [1] * 4], np.float32)
# A pixel longer than this many cells is spread in several parts, so that it leaves no holes.
_LONGEST_PART = 1.3
_MOST_PARTS = 16


@kernel
def places_of_pixels(nodes: Array, rows: int, cols: int) -> Array:
    """[row, column, 4], between the places of a lattice that spans the image. NaN spreads to its neighbours."""
    places, line = np.empty((rows, cols, 4), np.float32), np.empty((nodes.shape[1], 4), np.float32)
    lines = np.empty((len(nodes), cols, 4), np.float32)
    for index in range(len(nodes)):
        line[:] = nodes[index]
        for col in range(cols):
            at = col * (len(line) - 1) / max(cols - 1, 1)
            left = min(int(at), len(line) - 2)
            for which in range(4):
                first = line[left, which]
                lines[index, col, which] = first + np.float32(at - left) * (line[left + 1, which] - first)
    for row in range(rows):
        at = row * (len(nodes) - 1) / max(rows - 1, 1)
        above = min(int(at), len(nodes) - 2)
        share, upper, lower = np.float32(at - above), lines[above].ravel(), lines[above + 1].ravel()
        out = places[row].reshape(-1)
        for i in range(len(out)):
            out[i] = upper[i] + share * (lower[i] - upper[i])
    return places


@inlined
def _spread(sums: Array, table: Array, row: float, col: float, angle: float, value: Array) -> None:
    cols, bins, rows = sums.shape[:3]
    if 0 <= row < rows - 1 and 0 <= col < cols - 1:
        top, left, nearest = int(row), int(col), min(max(int(angle + np.float32(0.5)), 0), bins - 1)
        both = value * (load(table, 32) + load(table, 40) * splat(row - np.float32(top)))
        right, at = both * splat(col - np.float32(left)), ((left * bins + nearest) * rows + top) * SUMS
        accumulate(sums, at, both - right)
        accumulate(sums, at + bins * rows * SUMS, right)


@kernel
def _scatter(
    places: Array, radiance: Array, codes: Array, variances: Array, gain: Array, offset: Array,
    least_variance: float, table: Array, sums: Array,
) -> None:  # fmt: skip
    rows, cols = radiance.shape
    floor, half = np.float32(least_variance), np.float32(0.5)
    for i in range(rows):
        here, below = places[i], places[i + 1 if i + 1 < rows else max(i - 1, 0)]
        for j in range(cols):
            row, col, angle, cos = here[j, 0], here[j, 1], here[j, 2], here[j, 3]
            beside = j + 1 if j + 1 < cols else max(j - 1, 0)
            down_row, down_col = below[j, 0] - row, below[j, 1] - col
            side_row, side_col = here[beside, 0] - row, here[beside, 1] - col
            area = abs(down_row * side_col - down_col * side_row)
            if codes[i, j] == 0 or not area >= 0:
                continue
            factor = gain[i, j] * cos
            weight = np.float32(1) / (variances[codes[i, j]] * factor * factor + floor)
            value = (
                splat(weight * factor * (radiance[i, j] - offset[i, j])) * load(table, 0)
                + splat(weight) * load(table, 8)
                + splat(area) * load(table, 16)
                + splat(weight * cos) * load(table, 24)
            )
            longest = max(abs(down_row), abs(down_col), abs(side_row), abs(side_col))
            if longest <= _LONGEST_PART:
                _spread(sums, table, row, col, angle, value)
                continue
            parts = min(int(longest / _LONGEST_PART) + 1, _MOST_PARTS)
            step = np.float32(1 / parts)
            value = value * splat(step * step)
            for a in range(parts):
                down = (np.float32(a) + half) * step - half
                for b in range(parts):
                    side = (np.float32(b) + half) * step - half
                    at_row, at_col = down * down_row + side * side_row, down * down_col + side * side_col
                    _spread(sums, table, row + at_row, col + at_col, angle, value)


def scatter(
    places: Array, radiance: Array, codes: Array, variances: Array, gain: Array, offset: Array,
    least_variance: float, sums: Array,
) -> None:  # fmt: skip
    """Add a frame to `sums[column, bin, row, SUMS]`, each pixel to the four cells around it in its own bin.

    A pixel's column is (radiance − offset) · gain · cos ζ. Its variance is `variances[code]`, and code 0
    leaves it out.
    """
    _scatter(places, radiance, codes, variances, gain, offset, least_variance, _LANE_TABLE, sums)


@kernel
def gather(places: Array, fields: Array, gains: Array, offsets: Array, slopes: Array, terms: int) -> Array:
    """The first `terms` fields of `shift_sum` at each pixel. Offsets grow by `slopes` within a bin.

    Beyond their edges the fields go on as they end.
    """
    out, (cols, _, length), bins = np.zeros(places.shape[:2], np.float32), fields.shape, gains.shape[2]
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            row, col, angle = places[i, j, 0], places[i, j, 1], places[i, j, 2]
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
