"""The least-squares problem of the layer model in a strip of eight map columns.

The camera moves along the map's rows, so the rays through one column of rectified cells all lie in one
plane, and each column is a small problem of its own. A rectified sample is

    layer(row) + (1 + lambertian · (cos ζ − 1)) · Σ sheet(row + drop · tan ζ_along)

Unknowns are ordered by place along the track, which makes the normal equations banded: each node holds
two rows of the layer and then one value of each sheet. Rows count from the first node.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from streamproc.arrays import Array
from streamproc.projection.simd import LANES

ROWS_PER_NODE = 2
LAYER_TAPS = 6
# Sums over the samples of w, w·t, w·t², w·r and w·r·t, for weight w and residual r: first at the layer with
# t = tan ζ_along, then at the middle sheet with t = cos ζ − 1.
MOMENTS = 10

# No sample is trusted beyond this share of the scale, however quiet: the model itself is not that good.
MODEL_ERROR = 0.01
# Beyond this a residual pulls less the larger it is, which rejects a particle hit that other views lack.
OUTLIER_SIGMAS = 3.0
FROZEN_WEIGHT = 1e7
# Each view reads its own stretch of the white noise: shared stretches would colour it.
NOISE_SAMPLES = 2**16
NOISE_STRIDE = 401


@cache
def white_noise() -> Array:
    return np.random.default_rng(0).standard_normal((NOISE_SAMPLES, LANES), np.float32)


class Sight(NamedTuple):
    """How the views see the strip.

    `samples[i]` is eight values and eight weights. `spans[view]` is (first sample, its row, count), and
    `eyes[view]` is (row, column from the strip's first edge, tan ζ per cell, curvature, smear variance).
    `drops` are how many cells the layer and each sheet lie below the reference altitude, and `thickness`
    is the layer's standard deviation in cells. Only `samples` is on the back end's device.
    """

    samples: Array
    spans: Array
    eyes: Array
    drops: Array
    thickness: float
    lambertian: float


class Prior(NamedTuple):
    """First-order autoregressions along the track about `mean[unknown]`, in units of `scale`.

    The first `frozen_rows` of the layer are final and stay as they are.
    """

    mean: Array
    scale: float
    layer_sigma: float
    layer_correlation: float
    sheet_sigma: float
    sheet_correlation: float
    frozen_rows: int


class Step(NamedTuple):
    """The change to the unknowns, and what the same solve makes of pure noise."""

    change: Array
    noise: Array
