"""The means and spreads that the priors use, learnt from the data so that no unit or scene is assumed."""

import numpy as np

from streamproc.models.layers.band import Band, Levels
from streamproc.models.track.coverage import Coverage
from streamproc.projection.layer_fit.rectify import Patch
from streamproc.projection.layer_fit.strip import ROWS_PER_NODE

# Priors are this much wider than the spread that was seen, so that they decide only what the data cannot.
_PRIOR_WIDENING = 2.0
_MIN_LAYER_SPREAD = 0.03
_MIN_BELOW_SPREAD = 0.005
_WELL_COVERED = 0.5
_MIN_CELLS = 64
_DARKEST_PERCENT = 2


def first_levels(patch: Patch) -> Levels:
    """A guess from one view."""
    seen = patch.weight > 0
    if not seen.any():
        return Levels(1.0, 0.0, 1.0, 0.0, 1.0)
    level, noise = float(np.median(patch.column[seen])), float(np.median(patch.weight[seen])) ** -0.5
    scale = abs(level) + noise
    return Levels(scale, 0.85 * level, 0.1 * scale, 0.15 * level, 0.3 * scale)


def learnt_levels(band: Band, coverage: Coverage, lambertian: float, view: Patch) -> Levels:
    """From the cells that many views have seen."""
    guess, rows = first_levels(view), (band.maps.first_row, band.maps.first_row + band.maps.data.shape[1])
    views = coverage.views(*rows) * band.solved(*rows)
    covered = (views > _WELL_COVERED * views.max()) & np.isfinite(band.maps.data[0])
    layer, below = band.maps.data[0][covered], band.below()[covered[::ROWS_PER_NODE]]
    if min(layer.size, below.size) < _MIN_CELLS:
        return guess
    # A glow beneath that brightens with the slant just as the layer does is known only by being positive.
    excess = (1 - lambertian) ** 2 * float(np.percentile(below, _DARKEST_PERCENT))
    return Levels(
        guess.scale,
        float(layer.mean()) + excess,
        _PRIOR_WIDENING * max(float(layer.std(dtype=float)), _MIN_LAYER_SPREAD * guess.scale),
        float(below.mean()) - excess,
        _PRIOR_WIDENING * max(float(below.std(dtype=float)), _MIN_BELOW_SPREAD * guess.scale),
    )
