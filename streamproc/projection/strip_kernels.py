"""CPU kernels of the layer model. See `strip` for the problem."""

import math
import threading
from typing import Any

import numpy as np

from streamproc.arrays import Array
from streamproc.jit import inlined, kernel
from streamproc.projection.banded import factorise, substitute
from streamproc.projection.simd import LANES, accumulate, larger, load, splat, square_root, store
from streamproc.projection.strip import (
    FROZEN_WEIGHT,
    LAYER_TAPS,
    MODEL_ERROR,
    MOMENTS,
    NOISE_SAMPLES,
    NOISE_STRIDE,
    OUTLIER_SIGMAS,
    ROWS_PER_NODE,
    Prior,
    Sight,
    Step,
    white_noise,
)

_of_thread = threading.local()
_ROWS_PER_BLOCK = 8


def _zeros(shape: tuple[int, int, int]) -> Array:
    """In memory that the thread keeps, because fresh pages cost as much as the factorisation."""
    if len(getattr(_of_thread, "memory", ())) < math.prod(shape):
        _of_thread.memory = np.empty(2 * math.prod(shape), np.float32)
    zeros: Array = _of_thread.memory[: math.prod(shape)].reshape(shape)
    zeros.fill(0)
    return zeros


def solve_strip(sight: Sight, prior: Prior, estimate: Array, noise_offset: int) -> Step:
    nodes, per_node, _ = estimate.shape
    size = nodes * per_node
    matrix = _zeros((size + size % 2, band_reach(sight.spans, sight.eyes, sight.drops) + 1, LANES))
    matrix[size:, -1] = 1
    sides = np.zeros((2, len(matrix), LANES), np.float32)
    _add_samples(sight, prior.scale, estimate, white_noise(), noise_offset, matrix, sides[0], sides[1])
    _add_prior(prior, estimate, matrix, sides[0])
    factorise(matrix)
    for side in sides:
        substitute(matrix, side)
    change, noise = sides[:, :size].reshape(2, *estimate.shape)
    return Step(change, noise)


@inlined
def _tangents(eyes: Array, view: int, row: int) -> tuple[float, float]:
    """tan ζ along the track for the middle of the strip, and its value on a flat Earth."""
    along, across = (row + 0.5 - eyes[view, 0]) * eyes[view, 2], (LANES / 2 - eyes[view, 1]) * eyes[view, 2]
    return along * (1 + eyes[view, 3] / 2 * (along * along + across * across)), along


@kernel
def band_reach(spans: Array, eyes: Array, drops: Array) -> int:
    """How far from the diagonal the normal equations of a sight can have entries."""
    steepest = 0.0
    for view in range(len(spans)):
        for row in (spans[view, 1], spans[view, 1] + spans[view, 2] - 1):
            steepest = max(steepest, abs(_tangents(eyes, view, row)[0]))
    rows = steepest * (drops.max() - drops.min()) + LAYER_TAPS / 2
    return int(rows / ROWS_PER_NODE + 3) * (ROWS_PER_NODE + len(drops) - 1)


@inlined
def _taps(sight: Sight, view: int, row: int, tangent: float, nodes: int, at: Array, share: Array) -> bool:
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
def _predict(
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
def _weighed(samples: Array, sample: int, scale: float, predicted: Any) -> tuple[Any, Any]:
    """The residual and its robust weight, in units of the scale."""
    residual = load(samples, 2 * sample * LANES) * splat(1 / scale) - predicted
    weight = load(samples, (2 * sample + 1) * LANES) * splat(scale) * splat(scale)
    weight = weight / (splat(1) + weight * splat(MODEL_ERROR**2))
    return residual, weight / larger(residual * residual * weight * splat(OUTLIER_SIGMAS**-2), splat(1))


@kernel
def strip_moments(sight: Sight, scale: float, estimate: Array) -> Array:
    nodes, per_node, sheets = estimate.shape[0], estimate.shape[1], len(sight.drops) - 1
    moments = np.zeros((nodes * ROWS_PER_NODE, MOMENTS, LANES), np.float32)
    at, share, lanes = _scratch(sight)
    for view in range(len(sight.spans)):
        for index in range(sight.spans[view, 2]):
            row = sight.spans[view, 1] + index
            tangent, along = _tangents(sight.eyes, view, row)
            if _taps(sight, view, row, tangent, nodes, at, share):
                predicted, slant, _ = _predict(sight, view, along, estimate, at, share, lanes)
                residual, weight = _weighed(sight.samples, sight.spans[view, 0] + index, scale, predicted)
                here = int(row + sight.drops[0] * tangent + 0.5)
                below = at[LAYER_TAPS + sheets // 2 * 2] // per_node * ROWS_PER_NODE
                _add_moments(moments, here * MOMENTS * LANES, weight, residual, splat(tangent))
                _add_moments(moments, (below * MOMENTS + MOMENTS // 2) * LANES, weight, residual, slant)
    return moments


@inlined
def _add_moments(moments: Array, at: int, weight: Any, residual: Any, t: Any) -> None:
    accumulate(moments, at, weight)
    accumulate(moments, at + LANES, weight * t)
    accumulate(moments, at + 2 * LANES, weight * t * t)
    accumulate(moments, at + 3 * LANES, weight * residual)
    accumulate(moments, at + 4 * LANES, weight * residual * t)


@inlined
def _scratch(sight: Sight) -> tuple[Array, Array, Array]:
    """Room for a sample's taps, and the centres of the lanes."""
    taps = LAYER_TAPS + 2 * (len(sight.drops) - 1)
    return np.empty(taps, np.int64), np.empty(taps, np.float32), np.arange(0.5, LANES).astype(np.float32)


@kernel
def predict_strip(sight: Sight, estimate: Array, out: Array) -> None:
    """`out[sample, lane]` for the first view. Samples that reach outside the estimate are left alone."""
    at, share, lanes = _scratch(sight)
    for sample in range(sight.spans[0, 2]):
        row = sight.spans[0, 1] + sample
        tangent, along = _tangents(sight.eyes, 0, row)
        if _taps(sight, 0, row, tangent, len(estimate), at, share):
            store(out, sample * LANES, _predict(sight, 0, along, estimate, at, share, lanes)[0])


@kernel
def _add_samples(
    sight: Sight,
    scale: float,
    estimate: Array,
    white: Array,
    offset: int,
    matrix: Array,
    side: Array,
    noise_side: Array,
) -> None:
    spans, reach, nodes = sight.spans, matrix.shape[1] - 1, len(estimate)
    at, share, lanes = _scratch(sight)
    # A few rows of every view at a time, so that the part of the matrix being added to stays in cache.
    for block in range(0, nodes * ROWS_PER_NODE, _ROWS_PER_BLOCK):
        for view in range(len(spans)):
            first_row = spans[view, 1]
            for row in range(max(block, first_row), min(block + _ROWS_PER_BLOCK, first_row + spans[view, 2])):
                tangent, along = _tangents(sight.eyes, view, row)
                if not _taps(sight, view, row, tangent, nodes, at, share):
                    continue
                predicted, _, gain = _predict(sight, view, along, estimate, at, share, lanes)
                residual, weight = _weighed(sight.samples, spans[view, 0] + row - first_row, scale, predicted)
                noise = load(
                    white, ((offset + view * NOISE_STRIDE + row - first_row) & (NOISE_SAMPLES - 1)) * LANES
                )
                pull, push = weight * residual, square_root(weight) * noise
                for a in range(LAYER_TAPS):
                    accumulate(side, at[a] * LANES, splat(share[a]) * pull)
                    accumulate(noise_side, at[a] * LANES, splat(share[a]) * push)
                for a in range(LAYER_TAPS, len(at)):
                    accumulate(side, at[a] * LANES, splat(share[a]) * gain * pull)
                    accumulate(noise_side, at[a] * LANES, splat(share[a]) * gain * push)
                _add_products(matrix, reach, at, share, weight, gain)


@inlined
def _add_products(matrix: Array, reach: int, at: Array, share: Array, weight: Any, gain: Any) -> None:
    """The outer product of a sample's taps, in loops of fixed length that the compiler unrolls."""
    for a in range(LAYER_TAPS):
        own, row_at = splat(share[a]) * weight, (at[a] + 1) * reach
        for b in range(LAYER_TAPS):
            if b <= a:
                accumulate(matrix, (row_at + at[b]) * LANES, own * splat(share[b]))
    for a in range(LAYER_TAPS, len(at), 2):
        i, j = at[a], at[a + 1]
        first, second = splat(share[a]) * weight * gain, splat(share[a + 1]) * weight * gain
        for b in range(LAYER_TAPS):
            k, other = at[b], splat(share[b])
            accumulate(matrix, _entry(i, k, reach), first * other)
            accumulate(matrix, _entry(j, k, reach), second * other)
        first, second = first * gain, second * gain
        for b in range(LAYER_TAPS, a + 1):
            k, other = at[b], splat(share[b])
            accumulate(matrix, _entry(i, k, reach), first * other)
            accumulate(matrix, _entry(j, k, reach), second * other)
        accumulate(matrix, _entry(j, j, reach), second * splat(share[a + 1]))


@inlined
def _entry(i: int, j: int, reach: int) -> int:
    return (max(i * reach + j, j * reach + i) + reach) * LANES


@kernel
def _add_prior(prior: Prior, estimate: Array, matrix: Array, side: Array) -> None:
    nodes, per_node, reach = estimate.shape[0], estimate.shape[1], matrix.shape[1] - 1
    for i in range(nodes * per_node):
        node, which = divmod(i, per_node)
        if which < ROWS_PER_NODE:
            sigma, correlation = prior.layer_sigma, prior.layer_correlation
            before = i - 1 if which else i - per_node + ROWS_PER_NODE - 1
            if node * ROWS_PER_NODE + which < prior.frozen_rows:
                accumulate(matrix, ((i + 1) * reach + i) * LANES, splat(FROZEN_WEIGHT))
        else:
            sigma, correlation, before = prior.sheet_sigma, prior.sheet_correlation, i - per_node
        # Each unknown adds the term (x − correlation · x_before)² / variance.
        weight = 1 / (sigma**2 * (1 if before < 0 else 1 - correlation**2))
        surprise = load(estimate, i * LANES) - splat(prior.mean[which])
        if before >= 0:
            surprise = surprise - splat(correlation) * (
                load(estimate, before * LANES) - splat(prior.mean[which])
            )
            accumulate(side, before * LANES, splat(weight * correlation) * surprise)
            accumulate(matrix, ((before + 1) * reach + before) * LANES, splat(weight * correlation**2))
            accumulate(matrix, ((i + 1) * reach + before) * LANES, splat(-weight * correlation))
        accumulate(side, i * LANES, splat(-weight) * surprise)
        accumulate(matrix, ((i + 1) * reach + i) * LANES, splat(weight))
