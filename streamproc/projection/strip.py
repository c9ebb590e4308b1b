"""The least-squares problem of the layer model in a strip of eight map columns.

The camera moves along the map's rows, so the rays through one column of rectified cells all lie in one
plane, and each column is a small problem of its own. A rectified sample is

    layer(row) + (1 + lambertian · (cos ζ − 1)) · Σ sheet(row + drop · tan ζ_along)

Unknowns are ordered by place along the track, which makes the normal equations banded: each node holds
two rows of the layer and then one value of each sheet. Rows count from the first node.
"""

from typing import NamedTuple

from streamproc.arrays import Array

ROWS_PER_NODE = 2
LAYER_TAPS = 6
# Sums over the samples of w, w·r·t, w·t² at the layer, then w, w·c, w·c², w·r, w·r·c at the middle sheet,
# for weight w, residual r, t = tan ζ_along and c = cos ζ − 1.
MOMENTS = 8


class Sight(NamedTuple):
    """How the views see the strip.

    `samples[i]` is eight values and eight weights. `spans[view]` is (first sample, its row, count), and
    `eyes[view]` is (row, column from the strip's first edge, tan ζ per cell, curvature, smear variance).
    `drops` are how many cells the layer and each sheet lie below the reference altitude, and `thickness`
    is the layer's standard deviation in cells.
    """

    samples: Array
    spans: Array
    eyes: Array
    drops: Array
    thickness: float
    lambertian: float


class Prior(NamedTuple):
    """First-order autoregressions along the track about `mean[node, unknown, lane]`, in units of `scale`.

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
    """The change to the unknowns, what the solve makes of pure noise, and `moments[row, which, lane]`."""

    change: Array
    noise: Array
    moments: Array
