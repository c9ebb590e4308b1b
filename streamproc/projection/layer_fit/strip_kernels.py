"""The normal equations of a strip and their solution, on the CPU. See `strip` for the problem."""

import math
import threading
from typing import Any

import numpy as np

from streamproc.arrays import Array
from streamproc.jit import inlined, kernel
from streamproc.projection.layer_fit.banded import factorise, substitute
from streamproc.projection.layer_fit.strip import (
    FROZEN_WEIGHT,
    LAYER_TAPS,
    NOISE_SAMPLES,
    NOISE_STRIDE,
    ROWS_PER_NODE,
    Prior,
    Sight,
    Step,
    white_noise,
)
from streamproc.projection.layer_fit.strip_samples import (
    band_reach,
    predict,
    scratch,
    tangents,
    taps,
    weighed,
)
from streamproc.projection.simd import LANES, accumulate, load, splat, square_root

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
    at, share, lanes = scratch(sight)
    # A few rows of every view at a time, so that the part of the matrix being added to stays in cache.
    for block in range(0, nodes * ROWS_PER_NODE, _ROWS_PER_BLOCK):
        for view in range(len(spans)):
            first_row = spans[view, 1]
            for row in range(max(block, first_row), min(block + _ROWS_PER_BLOCK, first_row + spans[view, 2])):
                tangent, along = tangents(sight.eyes, view, row)
                if not taps(sight, view, row, tangent, nodes, at, share):
                    continue
                predicted, _, gain = predict(sight, view, along, estimate, at, share, lanes)
                residual, weight = weighed(sight.samples, spans[view, 0] + row - first_row, scale, predicted)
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
