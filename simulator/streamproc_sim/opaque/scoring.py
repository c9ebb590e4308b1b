"""How close recovered surfaces and point sources are to the balls that were rendered."""

from collections.abc import Callable

import numpy as np

from streamproc.arrays import Array
from streamproc_sim.opaque.balls import LARGE, SOURCE_RADIUS, Balls
from streamproc_sim.opaque.stage import Result

Visible = Callable[[Array], Array]

_POINTS_PER_BALL = 200
_PROBE_SIDES = 2
# A peak counts from this share of what the dimmest source should give.
_PEAK_SHARE = 0.25


def score_surfaces(balls: Balls, result: Result, visible: Visible, flat: bool) -> dict[str, float | None]:
    """The result is probed along each visible point's normal, from two voxels outside to two inside.

    So a surface has to be in the right place as well as have the right brightness.
    """
    normals = np.random.default_rng(0).normal(size=(LARGE * _POINTS_PER_BALL, 3)) * [1, 1, not flat]
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    owner = np.arange(LARGE).repeat(_POINTS_PER_BALL)
    points = balls.centres[owner] + balls.radii[owner, None] * normals
    seen = visible(points)
    points, owner, reach = points[seen], owner[seen], _PROBE_SIDES * result.sides.min() * normals[seen]
    found, truth = result.seen_along(points + reach, points - reach, 64), balls.brightness[owner]
    errors = found / truth - 1
    return {
        "relative_error": float(np.linalg.norm(found - truth) / np.linalg.norm(truth)),
        "worst_surface_error": max(abs(float(errors[owner == each].mean())) for each in np.unique(owner)),
        "points_within_10_percent": float((np.abs(errors) <= 0.1).mean()),
    }


def score_sources(balls: Balls, result: Result, visible: Visible, flat: bool) -> dict[str, float | None]:
    """A source is found if a peak of the brightness has its centre within one voxel side of it."""
    from scipy.ndimage import maximum_filter

    side, seen = result.sides.min(), visible(balls.centres[LARGE:])
    if not seen.any():
        return {"relative_error": None, "sources_visible": 0}
    sources, size = balls.centres[LARGE:][seen], SOURCE_RADIUS / side
    truth = balls.brightness[LARGE:][seen] * (2 * size if flat else np.pi * size**2)
    is_peak = result.brightness == maximum_filter(result.brightness, 3)
    peaks = result.centres[is_peak & (result.brightness > _PEAK_SHARE * truth.min())]
    apart = np.linalg.norm(peaks[:, None] - sources, axis=-1) / side
    near = (np.abs(result.centres - source).max(axis=-1) < 1.5 * side for source in sources)
    found = np.array([result.brightness[each].sum() for each in near])
    return {
        "relative_error": float(np.linalg.norm(found - truth) / np.linalg.norm(truth)),
        "sources_visible": len(sources),
        "sources_found": int((apart <= 1).any(axis=0).sum()),
        "worst_offset_voxels": float(apart.min(axis=0).max()) if len(peaks) else None,
        "false_peaks": int((apart > 1).all(axis=1).sum()),
    }
