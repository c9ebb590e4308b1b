"""What one sample of a strip reads and predicts, on the CPU. See `strip` for the problem."""

from typing import Any

import numpy as np

from streamproc.arrays import Array
from streamproc.jit import inlined, kernel
from streamproc.projection.layer_fit.strip import (
    LAYER_TAPS,
    MODEL_ERROR,
    OUTLIER_SIGMAS,
    ROWS_PER_NODE,
    Sight,
)
from streamproc.projection.simd import LANES, larger, load, splat, square_root


@inlined
def tangents(eyes: Array, view: int, row: int) -> tuple[float, float]:
    """tan ζ along the track for the middle of the strip, and its value on a flat Earth."""
    along, across = (row + 0.5 - eyes[view, 0]) * eyes[view, 2], (LANES / 2 - eyes[view, 1]) * eyes[view, 2]
    return along * (1 + eyes[view, 3] / 2 * (along * along + across * across)), along


@kernel
def band_reach(spans: Array, eyes: Array, drops: Array) -> int:
    """How far from the diagonal the normal equations of a sight can have entries."""
    steepest = 0.0
    for view in range(len(spans)):
        for row in (spans[view, 1], spans[view, 1] + spans[view, 2] - 1):
            steepest = max(steepest, abs(tangents(eyes, view, row)[0]))
    rows = steepest * (drops.max() - drops.min()) + LAYER_TAPS / 2
    return int(rows / ROWS_PER_NODE + 3) * (ROWS_PER_NODE + len(drops) - 1)


@inlined
def taps(sight: Sight, view: int, row: int, tangent: float, nodes: int, at: Array, share: Array) -> bool:
    """The unknowns that a sample reads, the layer's first. False if one lies outside."""
    drops = sight.drops
    per_node = ROWS_PER_NODE + len(drops) - 1
    place = row + drops[0] * tangent
    first = int(place + LAYER_TAPS) - LAYER_TAPS
    right = place - first
    first -= LAYER_TAPS // 2 - 1
    if first < 0 or first + LAYER_TAPS > nodes * ROWS_PER_NODE:
        return False
    # Interpolation, then two passes of (a, 1 − 2a, a) for the smear and the slant through the layer.
    variance = sight.eyes[view, 4] + (sight.thickness * tangent) ** 2 - right * (1 - right)
    a = min(max(variance / 4, 0.0), 0.3)
    far, near = a * a, 2 * a * (1 - 2 * a)
    centre, left = 1 - 2 * (far + near), 1 - right
    share[0], share[1], share[2] = left * far, left * near + right * far, left * centre + right * near
    share[3], share[4], share[5] = left * near + right * centre, left * far + right * near, right * far
    for tap in range(LAYER_TAPS):
        at[tap] = (first + tap) + ((first + tap) >> 1) * (per_node - ROWS_PER_NODE)
    for sheet in range(len(drops) - 1):
        place = (row + drops[sheet + 1] * tangent) / ROWS_PER_NODE
        if place < 0 or place >= nodes - 1:
            return False
        tap, node = LAYER_TAPS + 2 * sheet, int(place)
        at[tap], share[tap] = node * per_node + ROWS_PER_NODE + sheet, node + 1 - place
        at[tap + 1], share[tap + 1] = at[tap] + per_node, place - node
    return True


@inlined
def predict(
    sight: Sight, view: int, along: float, estimate: Array, at: Array, share: Array, lanes: Array
) -> tuple[Any, Any, Any]:
    """The prediction, cos ζ − 1, and the sheets' brightness at that angle."""
    across = (load(lanes, 0) - splat(sight.eyes[view, 1])) * splat(sight.eyes[view, 2])
    squared = across * across + splat(along * along)
    slant = splat(1) / square_root(
        splat(1) + squared * (splat(1) + squared * splat(sight.eyes[view, 3]))
    ) - splat(1)
    layer = sheets = splat(0)
    for tap in range(LAYER_TAPS):
        layer = layer + splat(share[tap]) * load(estimate, at[tap] * LANES)
    for tap in range(LAYER_TAPS, len(at)):
        sheets = sheets + splat(share[tap]) * load(estimate, at[tap] * LANES)
    gain = splat(1) + splat(sight.lambertian) * slant
    return layer + gain * sheets, slant, gain


@inlined
def weighed(samples: Array, sample: int, scale: float, predicted: Any) -> tuple[Any, Any]:
    """The residual and its robust weight, in units of the scale."""
    residual = load(samples, 2 * sample * LANES) * splat(1 / scale) - predicted
    weight = load(samples, (2 * sample + 1) * LANES) * splat(scale) * splat(scale)
    weight = weight / (splat(1) + weight * splat(MODEL_ERROR**2))
    return residual, weight / larger(residual * residual * weight * splat(OUTLIER_SIGMAS**-2), splat(1))


@inlined
def scratch(sight: Sight) -> tuple[Array, Array, Array]:
    """Room for a sample's taps, and the centres of the lanes."""
    count = LAYER_TAPS + 2 * (len(sight.drops) - 1)
    return np.empty(count, np.int64), np.empty(count, np.float32), np.arange(0.5, LANES).astype(np.float32)
