"""A strip's estimate against its samples, on the CPU: predictions, and sums of the residuals."""

from typing import Any

import numpy as np

from streamproc.arrays import Array
from streamproc.jit import inlined, kernel
from streamproc.projection.layer_fit.strip import (
    LAYER_TAPS,
    MOMENTS,
    ROWS_PER_NODE,
    Sight,
)
from streamproc.projection.layer_fit.strip_samples import predict, scratch, tangents, taps, weighed
from streamproc.projection.simd import LANES, accumulate, splat, store


@kernel
def strip_moments(sight: Sight, scale: float, estimate: Array) -> Array:
    nodes, per_node, sheets = estimate.shape[0], estimate.shape[1], len(sight.drops) - 1
    moments = np.zeros((nodes * ROWS_PER_NODE, MOMENTS, LANES), np.float32)
    at, share, lanes = scratch(sight)
    for view in range(len(sight.spans)):
        for index in range(sight.spans[view, 2]):
            row = sight.spans[view, 1] + index
            tangent, along = tangents(sight.eyes, view, row)
            if taps(sight, view, row, tangent, nodes, at, share):
                predicted, slant, _ = predict(sight, view, along, estimate, at, share, lanes)
                residual, weight = weighed(sight.samples, sight.spans[view, 0] + index, scale, predicted)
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


@kernel
def predict_strip(sight: Sight, estimate: Array, out: Array) -> None:
    """`out[sample, lane]` for the first view. Samples that reach outside the estimate are left alone."""
    at, share, lanes = scratch(sight)
    for sample in range(sight.spans[0, 2]):
        row = sight.spans[0, 1] + sample
        tangent, along = tangents(sight.eyes, 0, row)
        if taps(sight, 0, row, tangent, len(estimate), at, share):
            store(out, sample * LANES, predict(sight, 0, along, estimate, at, share, lanes)[0])
