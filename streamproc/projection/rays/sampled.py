"""Thin rays that take two samples from each slice, a quarter and three quarters of the way through it.

Where pixels are nearly as large as voxels, this is cheaper than a plane fine enough to tell the rays apart.
Places are fixed-point integers, so that every kernel, on any device, puts a ray into the same voxel.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from streamproc.arrays import Array
from streamproc.jit import helper, in_parts, kernel
from streamproc.projection.simd import LANES, prefetch, store_line

FRACTION_BITS = 16
_STENCIL_TILE = 32
# Voxels are fetched when the rays are still this many away from them.
_VOXELS_AHEAD = 2.5
_RUN = 4
# At least twice the greatest reach.
_SCANS_PER_SEAM = 16
# Less work than this is done before another thread has woken.
_MIN_SHARED_COUNTS = 2**19
_HALF = np.uint64(32)
_STILL = np.float32(1e-10)
_OUTSIDE = 0x8000

Sizes = tuple[int, int, int]


@dataclass(frozen=True, eq=False)
class SampledRays:
    """The rays of the rectangle of pixels from `corner` on, outside which all miss the volume.

    Slices are normal to the volume's `axes[0]`. The rays are taken in scans: the rectangle's rows, or its
    columns if a scan `goes_down`. `lines[:, scan, ray]` is the row and the column of a ray's first sample and
    their steps to the next, and `gain[row, col]` is the length of a step. Rays that are further apart than
    `reach` rows or columns share no voxel.
    """

    shape: tuple[int, int]
    axes: tuple[int, int, int]
    corner: tuple[int, int]
    goes_down: bool
    lines: Array
    gain: Array
    reach: tuple[int, int]

    @property
    def window(self) -> tuple[slice, slice]:
        (top, left), (rows, cols) = self.corner, self.gain.shape
        return slice(top, top + rows), slice(left, left + cols)

    @cached_property
    def taps(self) -> Array:
        """Half of the offsets within `reach`, as rows and columns, beginning with none."""
        down, across = self.reach
        offsets = [(a, b) for a in range(down + 1) for b in range(-across if a else 0, across + 1)]
        return np.array(offsets, np.int32)


def scans_go_down(axes: Sizes, down: Array, right: Array, step: Array) -> bool:
    """The order in which one ray finds in the cache most of what the last one read.

    The arrays are a ray's shift on a slice to the ray below, to the one beside it and to its next sample.
    """
    # Lines of the cache lie along one side of the slices, or else along the rays, which drift across them.
    side = int(abs(step[1]) > abs(step[0])) if axes[0] == 2 else 1
    return bool(abs(down[side]) > abs(right[side]))


def sample(volume: Array, rays: SampledRays) -> Array:
    image = np.zeros(rays.shape, np.float32)
    _run(True, volume, rays, image)
    return image


def sample_back(image: Array, rays: SampledRays, volume: Array) -> None:
    _run(False, volume, rays, image)


def count_shared(rays: SampledRays, shape: Sizes) -> Array:
    """A·Aᵀ as a stencil: counts[tap, row, col] pairs of samples of the two rays lie in one voxel."""
    (down, across), taps, sizes = rays.reach, rays.taps, _turned(shape, rays.axes)
    counts = np.empty((len(taps), *rays.gain.shape), np.uint16)
    size = (_STENCIL_TILE + down + 1) * (_STENCIL_TILE + 2 * across)

    def work(part: int, parts: int) -> None:
        tile, codes = np.empty((4, size), np.int32), np.empty((2, size), np.uint16)
        sums = np.empty((len(taps), size), np.uint16)
        geometry = (sizes, rays.goes_down, rays.lines, rays.reach, taps)
        _count_shared(part, parts, *geometry, counts, tile, codes, sums)

    in_parts(work)
    return counts


def apply_counts(counts: Array, rays: SampledRays, image: Array) -> Array:
    out = np.zeros(rays.shape, np.float32)
    given = (counts, rays.taps, image[rays.window] * rays.gain, rays.gain, rays.corner, out)
    if counts.size < _MIN_SHARED_COUNTS:
        _apply_counts(0, 1, *given)
    else:
        in_parts(_apply_counts, *given)
    return out


def _turned(values: Sequence[int], axes: Sizes) -> Sizes:
    return values[axes[0]], values[axes[1]], values[axes[2]]


def _run(forward: bool, volume: Array, rays: SampledRays, image: Array) -> None:
    """Each thread takes a run of scans.

    Going back, a seam of scans keeps two runs from adding to the same voxel, and is taken when both are done.
    Every place where a run might end is treated so, which makes the sums the same for any number of threads.
    """
    _, rows, cols = volume.shape
    sizes, strides = _turned(volume.shape, rays.axes), _turned((rows * cols, cols, 1), rays.axes)
    geometry = (sizes, strides, rays.goes_down, rays.lines, rays.gain, rays.corner, _ahead(rays, strides))
    seam, seams = 0 if forward else rays.reach[rays.goes_down], list[Array]()
    turns = [*range(seam, 2 * seam), *range(seam), *range(2 * seam, _SCANS_PER_SEAM)]
    blocks = np.arange(0, rays.lines.shape[1], _SCANS_PER_SEAM)[:, None] + turns

    def follow(scans: Array) -> None:
        voxels = np.empty(2 * sizes[0] + 2 * LANES, np.uint32)
        _sweep(forward, volume.reshape(-1), *geometry, scans, image, voxels, voxels.view(np.uint64))

    def work(part: int, parts: int) -> None:
        scans = blocks[len(blocks) * part // parts : len(blocks) * (part + 1) // parts].reshape(-1)
        # No run comes before scan 0, so that seam need not wait.
        if seam and len(scans) and scans[seam] > 0:
            seams.append(scans[seam : 2 * seam])
            scans = np.concatenate([scans[:seam], scans[2 * seam :]])
        follow(scans)

    in_parts(work)
    for scans in seams:
        follow(scans)


def _ahead(rays: SampledRays, strides: Sizes) -> int:
    """How much further on in the volume the scans read whose voxels should be fetched now."""
    _, scans, count = rays.lines.shape
    places = rays.lines[:2, (scans - 1) // 2 :, count // 2][:, :2].tolist()
    shift = [each[-1] - each[0] for each in places]
    scale = _VOXELS_AHEAD / (max(map(abs, shift)) or 1)
    return int(round(scale * shift[0]) * strides[1] + round(scale * shift[1]) * strides[2])


@helper
def _line(lines: Array, scan: int, number: int, tile: Array, ray: int) -> None:
    """Copy a ray into the tile. One that does not exist is put beside the volume."""
    exists = 0 <= scan < lines.shape[1] and 0 <= number < lines.shape[2]
    for which in range(4):
        tile[which, np.uint64(ray)] = (
            lines[which, np.uint64(scan), np.uint64(number)] if exists else -(2**30) * (which < 2)
        )


@helper
def _voxel(tile: Array, axis: int, ray: int, step: int) -> Any:
    """Unsigned, so that one comparison tells whether it is inside. The casts keep vectors of it narrow."""
    return np.uint32(np.int32(tile[axis, ray] + np.int32(step * tile[2 + axis, ray])) >> FRACTION_BITS)


@helper
def _slices_met(tile: Array, sizes: Sizes) -> tuple[int, int]:
    """A range of slices outside which no ray of the tile is in the volume."""
    first, last, unit = np.float32(np.inf), np.float32(0), np.float32(2**FRACTION_BITS)
    for ray in range(tile.shape[1]):
        enter, leave = np.float32(0), np.float32(2 * sizes[0])
        for axis in range(2):
            start, per_step = (
                np.float32(tile[axis, ray]),
                np.float32(1) / (np.float32(tile[2 + axis, ray]) + _STILL),
            )
            # The margin covers rounding.
            a, b = (
                (np.float32(-1) * unit - start) * per_step,
                (np.float32(sizes[1 + axis] + 1) * unit - start) * per_step,
            )
            enter, leave = max(enter, min(a, b)), min(leave, max(a, b))
        if enter <= leave:
            first, last = min(first, enter), max(last, leave)
    return (int(first) // 2, min(int(last) // 2 + 1, sizes[0])) if first <= last else (0, 0)


@helper
def _steps_inside(start: Any, step: Any, voxels: int, first: int, stop: int) -> tuple[int, int]:
    """Those of the steps from `first` to `stop` at which a place is within so many voxels."""
    last = (voxels << FRACTION_BITS) - 1
    if step < 0:
        start, step = last - start, -step
    if start + first * step < 0:
        first = (step - 1 - start) // step if step else stop
    if start + (stop - 1) * step > last:
        stop = (last - start) // step + 1 if step else first
    return first, stop


@helper
def _follow(
    forward: bool, volume: Array, pairs: Array, steps: int, fetched: tuple[int, int], value: Any
) -> Any:
    """The value plus the sum of the voxels of so many steps; or going back, add it to each of them.

    `pairs` holds the indices of two steps in each word. Of each run of pairs, the one `fetched[0]` has the
    voxel fetched that is `fetched[1]` ahead of its own.
    """
    at, whole = 0, steps >> 1
    # Four sums, so that no addition waits for the one before.
    a = b = c = d = np.float32(0)
    while at + _RUN <= whole:
        prefetch(volume, np.int64(pairs[np.uint64(at + fetched[0])] >> _HALF) + fetched[1])
        a, b = (
            a + _visit(forward, volume, pairs, at, value),
            b + _visit(forward, volume, pairs, at + 1, value),
        )
        c, d = (
            c + _visit(forward, volume, pairs, at + 2, value),
            d + _visit(forward, volume, pairs, at + 3, value),
        )
        at += _RUN
    for _ in range(_RUN - 1):
        if at < whole:
            a += _visit(forward, volume, pairs, at, value)
            at += 1
    return a + b + c + d


@helper
def _visit(forward: bool, volume: Array, pairs: Array, at: int, value: Any) -> Any:
    pair = pairs[np.uint64(at)]
    one, other = np.uint32(pair), pair >> _HALF
    if forward:
        return volume[one] + volume[other]
    volume[one] += value
    volume[other] += value
    return np.float32(0)


@kernel
def _sweep(
    forward: bool,
    volume: Array,
    sizes: Sizes,
    strides: Sizes,
    goes_down: bool,
    lines: Array,
    gain: Array,
    corner: tuple[int, int],
    ahead: int,
    scans: Array,
    image: Array,
    voxels: Array,
    pairs: Array,
) -> None:
    """image = the line integrals of the rays in these scans, or volume += the transpose."""
    top, left = np.uint64(corner[0]), np.uint64(corner[1])
    for scan in scans:
        for number in range(lines.shape[2] if scan < lines.shape[1] else 0):
            own, ray = np.uint64(scan), np.uint64(number)
            i, j = (ray, own) if goes_down else (own, ray)
            row, col = np.int64(lines[0, own, ray]), np.int64(lines[1, own, ray])
            down, across = np.int64(lines[2, own, ray]), np.int64(lines[3, own, ray])
            first, stop = _steps_inside(row, down, sizes[1], 0, 2 * sizes[0])
            first, stop = _steps_inside(col, across, sizes[2], first, stop)
            value = np.float32(0) if forward else image[top + i, left + j] * gain[i, j]
            if first < stop and (forward or value != 0):
                start, slice_at = (row + first * down, col + first * across), (first >> 1) * strides[0]
                store_line(
                    voxels, stop - first, start, (down, across), FRACTION_BITS, (slice_at, first & 1), strides
                )
                total = _follow(forward, volume, pairs, stop - first, (number % _RUN, ahead), value)
                if (stop - first) & 1:
                    last = voxels[np.uint64(stop - first - 1)]
                    if forward:
                        total += volume[last]
                    else:
                        volume[last] += value
                if forward:
                    image[top + i, left + j] = total * gain[i, j]


@kernel
def _count_shared(
    part: int,
    parts: int,
    sizes: Sizes,
    goes_down: bool,
    lines: Array,
    reach: tuple[int, int],
    taps: Array,
    counts: Array,
    tile: Array,
    codes: Array,
    sums: Array,
) -> None:
    """Neighbours' voxels are told apart by their lowest bits, many at a time."""
    (_, rows, cols), height, width = counts.shape, np.uint32(sizes[1]), np.uint32(sizes[2])
    per_row, stride = (cols + _STENCIL_TILE - 1) // _STENCIL_TILE, _STENCIL_TILE + 2 * reach[1]
    for index in range(part, (rows + _STENCIL_TILE - 1) // _STENCIL_TILE * per_row, parts):
        top, left = index // per_row * _STENCIL_TILE, index % per_row * _STENCIL_TILE
        for ray in range(tile.shape[1]):
            i, j = top + ray // stride, left - reach[1] + ray % stride
            _line(lines, j if goes_down else i, i if goes_down else j, tile, ray)
            for tap in range(len(taps)):
                sums[tap, ray] = 0
        first, stop = _slices_met(tile, sizes)
        for k in range(first, stop):
            for half in range(2):
                for ray in range(tile.shape[1]):
                    row, col = _voxel(tile, 0, ray, 2 * k + half), _voxel(tile, 1, ray, 2 * k + half)
                    hit = (row < height) & (col < width)
                    code = np.uint16(np.uint32((row & 127) << 8) | np.uint32(col & 255))
                    codes[half, ray] = code if hit else np.uint16(_OUTSIDE)
            for tap in range(len(taps)):
                offset = np.uint64(taps[tap, 0] * stride + taps[tap, 1])
                for i in range(np.uint64(_STENCIL_TILE * stride)):
                    a, b, c, d = codes[0, i], codes[1, i], codes[0, i + offset], codes[1, i + offset]
                    of_a = np.uint16(np.uint16(a == c) + np.uint16(a == d)) if a < _OUTSIDE else np.uint16(0)
                    of_b = np.uint16(np.uint16(b == c) + np.uint16(b == d)) if b < _OUTSIDE else np.uint16(0)
                    sums[tap, i] = np.uint16(sums[tap, i] + of_a) + of_b
        for tap in range(len(taps)):
            for i in range(min(_STENCIL_TILE, rows - top)):
                for j in range(min(_STENCIL_TILE, cols - left)):
                    counts[tap, top + i, np.uint64(left + j)] = sums[
                        tap, np.uint64(i * stride + reach[1] + j)
                    ]


@kernel
def _apply_counts(
    part: int,
    parts: int,
    counts: Array,
    taps: Array,
    values: Array,
    gain: Array,
    corner: tuple[int, int],
    image: Array,
) -> None:
    """The taps are half of a symmetric stencil."""
    rows, cols = values.shape
    for i in range(rows * part // parts, rows * (part + 1) // parts):
        out = image[corner[0] + i, corner[1] :]
        for tap in range(len(taps)):
            a, b = taps[tap, 0], taps[tap, 1]
            own, other, count = np.uint64(max(-b, 0)), np.uint64(max(b, 0)), np.uint64(max(cols - abs(b), 0))
            if i + a < rows:
                for j in range(count):
                    out[own + j] += np.float32(counts[tap, i, own + j]) * values[i + a, other + j]
            if i >= a and tap > 0:
                for j in range(count):
                    out[other + j] += np.float32(counts[tap, i - a, own + j]) * values[i - a, own + j]
        for j in range(cols):
            out[j] *= gain[i, j]
