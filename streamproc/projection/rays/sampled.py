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
_HALF = np.uint64(32)
_STILL = np.float32(1e-10)
_OUTSIDE = 0x8000

Sizes = tuple[int, int, int]


@dataclass(frozen=True, eq=False)
class SampledRays:
    """The rays of the rectangle of pixels from `corner` on, outside which all miss the volume.

    Slices are normal to the volume's `axes[0]`. `lines[:, row, col]` is the row and the column of a ray's
    first sample and their steps to the next, and `gain` is the length of a step. Rays that are further apart
    than `reach` rows or columns share no voxel.
    """

    shape: tuple[int, int]
    axes: tuple[int, int, int]
    corner: tuple[int, int]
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


def sample(volume: Array, rays: SampledRays) -> Array:
    image, sums = np.zeros(rays.shape, np.float32), np.empty_like(rays.gain)
    _run(True, volume, rays, sums)
    np.multiply(sums, rays.gain, out=image[rays.window])
    return image


def sample_back(image: Array, rays: SampledRays, volume: Array) -> None:
    _run(False, volume, rays, image[rays.window] * rays.gain)


def count_shared(rays: SampledRays, shape: Sizes) -> Array:
    """A·Aᵀ as a stencil: counts[tap, row, col] pairs of samples of the two rays lie in one voxel."""
    (down, across), taps, sizes = rays.reach, rays.taps, _turned(shape, rays.axes)
    counts = np.empty((len(taps), *rays.gain.shape), np.uint16)
    size = (_STENCIL_TILE + down + 1) * (_STENCIL_TILE + 2 * across)

    def work(part: int, parts: int) -> None:
        tile, codes = np.empty((4, size), np.int32), np.empty((2, size), np.uint16)
        sums = np.empty((len(taps), size), np.uint16)
        _count_shared(part, parts, sizes, rays.lines, rays.reach, taps, counts, tile, codes, sums)

    in_parts(work)
    return counts


def apply_counts(counts: Array, rays: SampledRays, image: Array) -> Array:
    out, mixed = np.zeros(rays.shape, np.float32), np.zeros_like(rays.gain)
    in_parts(_apply_counts, counts, rays.taps, image[rays.window] * rays.gain, mixed)
    np.multiply(mixed, rays.gain, out=out[rays.window])
    return out


def _turned(values: Sequence[int], axes: Sizes) -> Sizes:
    return values[axes[0]], values[axes[1]], values[axes[2]]


def _run(forward: bool, volume: Array, rays: SampledRays, values: Array) -> None:
    _, rows, cols = volume.shape
    sizes, strides = _turned(volume.shape, rays.axes), _turned((rows * cols, cols, 1), rays.axes)
    geometry = (sizes, strides, rays.lines.reshape(4, -1), *_scan(rays, strides))

    def work(part: int, parts: int) -> None:
        voxels = np.empty(2 * sizes[0] + 2 * LANES, np.uint32)
        _sweep(
            part,
            parts,
            forward,
            volume.reshape(-1),
            *geometry,
            values.reshape(-1),
            voxels,
            voxels.view(np.uint64),
        )

    in_parts(work)


def _scan(rays: SampledRays, strides: Sizes) -> tuple[tuple[int, int], tuple[int, int], int]:
    """The order in which one ray finds in the cache most of what the last one read.

    It is the number and the stride of the scans, the same of the rays in a scan, and how far ahead in the
    volume a later scan reads.
    """
    rows, cols = rays.gain.shape
    row, col = (rows - 1) // 2, (cols - 1) // 2
    middle = rays.lines[:, row : row + 2, col : col + 2]
    here, below, beside = (middle[:, i, j].tolist() for i, j in ((0, 0), (-1, 0), (0, -1)))
    down, across = ([other[side] - here[side] for side in (0, 1)] for other in (below, beside))
    # Lines of the cache lie along one side of the slices, or else along the rays, which drift across them.
    side = int(abs(here[3]) > abs(here[2])) if strides[0] == 1 else int(strides[2] == 1)
    goes_down = abs(down[side]) > abs(across[side])
    shift = across if goes_down else down
    scale = _VOXELS_AHEAD / (max(map(abs, shift)) or 1)
    ahead = round(scale * shift[0]) * strides[1] + round(scale * shift[1]) * strides[2]
    return ((cols, 1), (rows, cols), ahead) if goes_down else ((rows, cols), (cols, 1), ahead)


@helper
def _line(lines: Array, row: int, col: int, tile: Array, ray: int) -> None:
    """Copy a ray into the tile. One that does not exist is put beside the volume."""
    exists = row < lines.shape[1] and 0 <= col < lines.shape[2]
    for which in range(4):
        tile[which, np.uint64(ray)] = (
            lines[which, np.uint64(row), np.uint64(col)] if exists else -(2**30) * (which < 2)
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
    part: int,
    parts: int,
    forward: bool,
    volume: Array,
    sizes: Sizes,
    strides: Sizes,
    lines: Array,
    scans: tuple[int, int],
    rays: tuple[int, int],
    ahead: int,
    values: Array,
    voxels: Array,
    pairs: Array,
) -> None:
    """values = each ray's sum, with the scans shared out; or the transpose, with the slices shared out."""
    slices = sizes[0]
    front, back = (0, slices) if forward else (slices * part // parts, slices * (part + 1) // parts)
    low, high = (scans[0] * part // parts, scans[0] * (part + 1) // parts) if forward else (0, scans[0])
    for scan in range(low, high):
        for number in range(rays[0]):
            ray = np.uint64(scan * scans[1] + number * rays[1])
            row, col = np.int64(lines[0, ray]), np.int64(lines[1, ray])
            down, across = np.int64(lines[2, ray]), np.int64(lines[3, ray])
            first, stop = _steps_inside(row, down, sizes[1], 2 * front, 2 * back)
            first, stop = _steps_inside(col, across, sizes[2], first, stop)
            value = np.float32(0) if forward else values[ray]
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
                value = total
            if forward:
                values[ray] = value


@kernel
def _count_shared(
    part: int,
    parts: int,
    sizes: Sizes,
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
            _line(lines, top + ray // stride, left - reach[1] + ray % stride, tile, ray)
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
def _apply_counts(part: int, parts: int, counts: Array, taps: Array, values: Array, out: Array) -> None:
    """The taps are half of a symmetric stencil."""
    rows, cols = values.shape
    for i in range(rows * part // parts, rows * (part + 1) // parts):
        for tap in range(len(taps)):
            a, b = taps[tap, 0], taps[tap, 1]
            own, other, count = np.uint64(max(-b, 0)), np.uint64(max(b, 0)), np.uint64(max(cols - abs(b), 0))
            if i + a < rows:
                for j in range(count):
                    out[i, own + j] += np.float32(counts[tap, i, own + j]) * values[i + a, other + j]
            if i >= a and tap > 0:
                for j in range(count):
                    out[i, other + j] += np.float32(counts[tap, i - a, own + j]) * values[i - a, own + j]
