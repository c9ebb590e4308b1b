"""What a pixel's neighbours say about it."""

import numpy as np

from streamproc.arrays import Array
from streamproc.jit import kernel

# Light that came through the optics is blurred, so its peak has shoulders of at least this share.
_SHOULDER = 1 / 3


def expected_charge(collected: Array, valid: Array) -> Array:
    """The charge that sets each pixel's shot noise: the mean of its four neighbours.

    Its own reading would give more weight to pixels that happened to read low, and bias every fit.
    """
    rows, cols = collected.shape
    values, counts = np.zeros((rows + 2, cols + 2), np.float32), np.zeros((rows + 2, cols + 2), np.uint8)
    np.copyto(values[1:-1, 1:-1], collected, where=valid)
    counts[1:-1, 1:-1] = valid
    total, count = (a[:-2, 1:-1] + a[2:, 1:-1] + a[1:-1, :-2] + a[1:-1, 2:] for a in (values, counts))
    if (alone := count == 0).any():
        total[alone], count[alone] = values[1:-1, 1:-1][alone], 1
    total /= count
    return np.asarray(np.maximum(total, 0, out=total))


def spikes(radiance: Array, weight: Array, sigmas: float) -> Array:
    """Hot pixels and particle hits: one or two pixels that stand far above all the others around them."""
    found = np.zeros(radiance.shape, bool)
    _mark_spikes(radiance, weight, float(sigmas), found)
    return found


@kernel
def _mark_spikes(radiance: Array, weight: Array, sigmas: float, found: Array) -> None:
    rows, cols = radiance.shape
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
