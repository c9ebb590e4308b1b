"""What a pixel's neighbours say about it."""

import numpy as np

from streamproc.arrays import Array
from streamproc.jit import kernel

# Light that came through the optics is blurred, so its peak has shoulders of at least this share.
_SHOULDER = 1 / 3


@kernel
def expected_charge(collected: Array, valid: Array) -> Array:
    """The charge that sets each pixel's shot noise: the mean of its four neighbours.

    Its own reading would give more weight to pixels that happened to read low, and bias every fit.
    """
    rows, cols = collected.shape
    zero, one = np.float32(0), np.float32(1)
    values, counts = np.zeros((2, rows + 2, cols + 2), np.float32)
    for i in range(rows):
        for j in range(cols):
            values[i + 1, j + 1] = collected[i, j] if valid[i, j] else zero
            counts[i + 1, j + 1] = one if valid[i, j] else zero
    out = np.empty((rows, cols), np.float32)
    for i in range(rows):
        for j in range(cols):
            total = values[i, j + 1] + values[i + 2, j + 1] + values[i + 1, j] + values[i + 1, j + 2]
            count = counts[i, j + 1] + counts[i + 2, j + 1] + counts[i + 1, j] + counts[i + 1, j + 2]
            out[i, j] = max(total / count if count > zero else values[i + 1, j + 1], zero)
    return out


@kernel
def spikes(radiance: Array, weight: Array, sigmas: float) -> Array:
    """Hot pixels and particle hits: one or two pixels that stand far above all the others around them."""
    rows, cols = radiance.shape
    found = np.zeros((rows, cols), np.bool_)
    for i in range(rows):
        above, below = radiance[abs(i - 1) % rows], radiance[i + 1 if i + 1 < rows else max(i - 1, 0)]
        for j in range(cols):
            value = radiance[i, j]
            rise = value - min(above[j], below[j])
            if rise * abs(rise) * weight[i, j] <= sigmas * sigmas:
                continue
            first, second, total, count = -np.inf, -np.inf, 0.0, 0
            for row in range(max(i - 1, 0), min(i + 2, rows)):
                for col in range(max(j - 1, 0), min(j + 2, cols)):
                    if weight[row, col] > 0 and (row != i or col != j):
                        other = radiance[row, col]
                        first, second = max(first, other), max(second, min(first, other))
                        total, count = total + other, count + 1
            if count > 2:
                shoulder = second - (total - first - second) / (count - 2)
                found[i, j] = value - second > max(sigmas / np.sqrt(weight[i, j]), shoulder / _SHOULDER)
    return found
