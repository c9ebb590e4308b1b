"""Kernels on paths through the support: finding them, attenuating along them, and their transposes."""

import math

import numpy as np

from streamproc.arrays import Array
from streamproc.jit import kernel

# A nearly level ray never leaves a periodic domain; it is cut off after this many times the grid's sides.
_MAX_CROSSINGS = 32
_THIN = 0.02


@kernel
def trace(
    index: Array, periodic: bool, origins: Array, per_km: Array, starts: Array, cells: Array, lengths: Array
) -> None:
    """Fill `starts`, and `cells` and `lengths` unless they are empty. Coordinates are (x, y, z) in cells."""
    sizes = index.shape[::-1]
    at, next_km, total = np.zeros(3, np.int64), np.zeros(3), 0
    for ray in range(len(origins)):
        now, leave = 0.0, np.inf
        for axis in range(3):
            origin, rate = origins[ray, axis], per_km[ray, axis]
            if not math.isfinite(origin + rate):
                leave = -1.0
            elif periodic and axis < 2:
                continue
            elif rate != 0:
                low, high = -origin / rate, (sizes[axis] - origin) / rate
                now, leave = max(now, min(low, high)), min(leave, max(low, high))
            elif not 0 <= origin < sizes[axis]:
                leave = -1.0
        if now < leave:
            for axis in range(3):
                origin, rate = origins[ray, axis], per_km[ray, axis]
                cell = math.floor(origin + now * rate)
                if not periodic or axis == 2:
                    cell = min(max(cell, 0), sizes[axis] - 1)
                next_km[axis] = (cell + (rate > 0) - origin) / rate if rate != 0 else np.inf
                at[axis] = cell % sizes[axis]
            for _ in range(_MAX_CROSSINGS * (sizes[0] + sizes[1] + sizes[2])):
                axis = 0 if next_km[0] < next_km[1] else 1
                axis = axis if next_km[axis] < next_km[2] else 2
                cell = index[at[2], at[1], at[0]]
                if cell >= 0 and next_km[axis] > now:
                    if total < len(cells):
                        cells[total], lengths[total] = cell, next_km[axis] - now
                    total += 1
                now = max(now, next_km[axis])
                next_km[axis] += 1 / abs(per_km[ray, axis])
                at[axis] += 1 if per_km[ray, axis] > 0 else -1
                if not 0 <= at[axis] < sizes[axis]:
                    if not periodic or axis == 2:
                        break
                    at[axis] %= sizes[axis]
        starts[ray + 1] = total


@kernel
def attenuate(
    starts: Array, cells: Array, lengths: Array, extinction: Array, reach: Array, slope: Array, through: Array
) -> None:
    """`slope` is the derivative of a segment's `reach` by its own cell's extinction."""
    for ray in range(len(through)):
        left = 1.0
        for segment in range(starts[ray], starts[ray + 1]):
            length = float(lengths[segment])
            depth = length * extinction[cells[segment]]
            if depth < _THIN:
                mean = 1 - depth * (1 / 2 - depth * (1 / 6 - depth / 24))
                change, passed = depth * (1 / 3 - depth / 8) - 1 / 2, 1 - depth * mean
            else:
                passed = math.exp(-depth)
                mean = (1 - passed) / depth
                change = (passed - mean) / depth
            reach[segment], slope[segment] = left * length * mean, left * length * length * change
            # Subnormal numbers are slow.
            left = left * passed if left > 1e-12 else 0.0
        through[ray] = left


@kernel
def pull_back(
    starts: Array,
    cells: Array,
    lengths: Array,
    reach: Array,
    slope: Array,
    values: Array,
    beyond: Array,
    gradient: Array,
) -> None:
    """Add the gradient of Σ reach·values + `beyond`, which is proportional to the ray's transmittance."""
    for ray in range(len(beyond)):
        behind = beyond[ray]
        for segment in range(starts[ray + 1] - 1, starts[ray] - 1, -1):
            gradient[cells[segment]] += slope[segment] * values[segment] - lengths[segment] * behind
            behind += reach[segment] * values[segment]


@kernel
def gather(starts: Array, cells: Array, reach: Array, field: Array, basis: Array, values: Array) -> Array:
    """Each segment's value, `field[cell]·basis[pixel]`, and each ray's Σ reach·value."""
    sums = np.zeros(len(starts) - 1, np.float32)
    for ray in range(len(sums)):
        pixel = ray // (len(sums) // len(basis))
        for segment in range(starts[ray], starts[ray + 1]):
            value, cell = np.float32(0), cells[segment]
            for channel in range(field.shape[1]):
                value += field[cell, channel] * basis[pixel, channel]
            values[segment] = value
            sums[ray] += reach[segment] * value
    return sums


@kernel
def scatter(starts: Array, cells: Array, reach: Array, basis: Array, by_sum: Array, field: Array) -> None:
    """The transpose of `gather`'s map from the field to the sums, added to `field`."""
    for ray in range(len(by_sum)):
        pixel = ray // (len(by_sum) // len(basis))
        for segment in range(starts[ray], starts[ray + 1]):
            amount, cell = reach[segment] * by_sum[ray], cells[segment]
            for channel in range(field.shape[1]):
                field[cell, channel] += amount * basis[pixel, channel]
