"""Setting the level of a band's fit: how much of its light is the layer's, at the scales that have no
parallax."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from streamproc.arrays import Array
from streamproc.models.bands import BACKGROUND
from streamproc.models.layers import level
from streamproc.models.layers.band import FAINT_BAND, BandFit
from streamproc.models.layers.design import CLOUD, LAYER
from streamproc.models.layers.glow import Glow
from streamproc.models.layers.instrument import CameraState
from streamproc.models.layers.later_band import LaterBandFit
from streamproc.models.layers.observation import Observation
from streamproc.projection.layer_fit.pixels import COS

# The level is held to the earlier rows' for about this many windows, until the response holds it.
_ANCHORED_WINDOWS = 0.6
# In twilight it is held by a polynomial of this degree across the track, whose terms each cost this share of
# the cells times their degree.
_ANCHOR_DEGREE, _ANCHOR_STIFFNESS = 3, 0.003
# The level is traded against the response only for a camera whose middle ray is this near the nadir.
_DOWNWARD_COS = 0.92
# Otherwise it is this uncertain, with a camera that is said to be calibrated and with one that is not.
_UNJUDGED_SIGMA = (0.03, 0.07)
# A later band's level follows the first one's in this darkest share of the cells, over this many footprints.
_DARK_PERCENT, _DARK_FOOTPRINTS = 35, 0.25


@dataclass(frozen=True, eq=False)
class Levelled:
    """A fit with its level set. `layer` and `below` are as seen straight down, [column, row of the samples],
    with the clouds in the columns whose rays meet them. They have gained and lost `shift` and `local`, and 1
    in them is `scale`.

    `clouds` is `below` without the glow. Of `local`, the part `from_glow` came out of the twilight. `grey` is
    how much of the first band's `clouds` the background has shown to be twilight. `sigma` is the level's
    uncertainty, as a share of the brightness. If it was judged afresh, `edge_change` is how far that moved
    the logarithm of the response at the edge of the field.
    """

    layer: Array
    below: Array
    clouds: Array
    shift: float
    local: Array | float
    from_glow: Array | float
    grey: Array | float
    sigma: float
    edge_change: float
    scale: float
    camera: CameraState


@dataclass(frozen=True, eq=False)
class _Move:
    """What the layer gains over the fit's, with the fields of `Levelled`. The clouds first gain
    `plain_glow`."""

    sigma: float
    shift: float = 0.0
    local: Array | float = 0.0
    from_glow: Array | float = 0.0
    plain_glow: float = 0.0
    grey: Array | float = 0.0
    edge: list[float] | None = None


def levelled(fit: BandFit, camera: CameraState, done: Mapping[str, Levelled], earlier: Array) -> Levelled:
    """The level is set before the first rows retire and then kept, so that its error is the same in all rows.

    `done` holds the bands that this solve has levelled. `earlier` is the last solve's layer on the same
    cells, in the frames' unit, and NaN where it has none.
    """
    job, seen, rows = fit.job, fit.seen, fit.job.layout.sample_rows
    layer, well_seen = seen.layer + fit.maps[:, LAYER, rows], seen.well_seen
    clouds = seen.below + fit.maps[:, CLOUD, rows] / np.float32(fit.design.mean_law[:, None])
    below = clouds + fit.glow.at_nadir(fit.glow.maps[:, 0])
    total = np.maximum(layer + below, 1e-6)
    both = well_seen & np.isfinite(earlier)
    steps = earlier / (job.scale * float(np.exp(camera.middle()))) - layer

    if isinstance(fit, LaterBandFit) and well_seen.any():
        move = _following(fit, clouds, done)
    elif job.windows and fit.scene.level_sigma:
        move = _held(fit, steps[both])
    else:
        move = _judged(fit, camera, below, total)
    is_subtracted = isinstance(fit, LaterBandFit) and seen.band in job.sky_colours
    if fit.in_twilight and both.any() and not is_subtracted:
        # Nothing but the earlier rows holds the level, and how it changes across the track.
        sums = np.where(both, steps - move.shift - move.local, 0).sum(axis=1)
        move = replace(move, from_glow=_smooth_across(sums, both.sum(axis=1))[:, None])

    edge_change = 0.0
    if move.edge:
        camera = replace(camera, edge=move.edge)
        edge_change = move.edge[0] - level.edge_response(seen.camera.log_response, seen.places[COS])[0]
    if move.shift and _is_free(seen):
        camera = _taking_up(seen, camera, move.shift, below[well_seen].mean(), total[well_seen].mean())
    middle, moved = camera.middle(), move.shift + move.local
    return Levelled(
        layer + moved + move.from_glow,
        below - moved,
        clouds + move.plain_glow - moved,
        move.shift,
        move.local + move.from_glow,
        move.from_glow,
        move.grey,
        float(move.sigma),
        edge_change,
        job.scale * float(np.exp(middle)),
        camera.reshaped(-middle, 0.0),
    )


def _is_free(seen: Observation) -> bool:
    """Whether the level can be traded against the response."""
    cos = seen.places[COS]
    return bool(seen.calibrates and cos[tuple(size // 2 for size in cos.shape)] > _DOWNWARD_COS)


def _judged(fit: BandFit, camera: CameraState, below: Array, total: Array) -> _Move:
    """The likeliest level, or the fit's own if the camera must be taken at its word."""
    job, seen = fit.job, fit.seen
    if not (_is_free(seen) and seen.well_seen.any() and seen.total > FAINT_BAND):
        sigma = fit.slant_sigma() / max(abs(seen.total), 1e-6)
        return _Move(float(np.hypot(sigma, _UNJUDGED_SIGMA[job.settings.self_calibrate])))
    shares, tile = np.where(seen.well_seen, below / total, np.nan), job.layout.odd_width(1 / 3)
    found = level.likeliest_level(
        shares,
        tile,
        camera.log_response,
        seen.places[COS],
        job.lambertian,
        camera.earlier_edge,
        camera.rings[0],
    )
    return _Move(found.sigma, found.shift * float(total[seen.well_seen].mean()), edge=found.edge)


def _held(fit: BandFit, steps: Array) -> _Move:
    """Toward the earlier rows' level, which is `steps` away in the cells that both solves saw."""
    if not (_is_free(fit.seen) and steps.size) or fit.in_twilight:
        return _Move(fit.scene.level_sigma)
    share = float(np.exp(-fit.seen.camera.evidence[1, 1] / _ANCHORED_WINDOWS))
    return _Move(fit.scene.level_sigma, share * float(steps.mean()))


def _following(fit: LaterBandFit, clouds: Array, done: Mapping[str, Levelled]) -> _Move:
    """To where a later band has its share of the first one's clouds and glow."""
    job, band, lead = fit.job, fit.seen.band, done[fit.lead.seen.band]
    excess, law = _excess_below(fit, clouds, lead), fit.design.mean_law[:, None].astype(np.float32)
    shift = float(excess[fit.seen.well_seen].mean())
    move = _Move(lead.sigma, shift, (excess - shift) * law)
    if band in job.sky_colours or not fit.in_twilight:
        plain, from_glow = _excess_glow(fit, lead)
        move = replace(move, shift=shift + plain, plain_glow=plain, from_glow=from_glow)
    if fit.in_twilight and band in job.sky_colours:
        unshared = fit.sky_colour - fit.shares[1]
        grey = done.get(BACKGROUND, lead).grey
        if band == BACKGROUND:
            # Under moonlight the background has most of the clouds' errors already, and says little of them.
            grey = (excess + move.plain_glow) * np.float32(unshared / fit.sky_colour**2)
        mean = float(np.broadcast_to(grey, excess.shape)[fit.seen.well_seen].mean())
        local = move.local - np.float32(unshared) * (grey - mean) * law
        move = replace(move, shift=move.shift - unshared * mean, local=local, grey=grey)
    if fit.in_twilight and job.windows:
        # The camera's edge is better known than how the twilight brightens toward it.
        move = replace(move, shift=0.0, local=move.local + move.shift * law)
    return move


def _taking_up(
    seen: Observation, camera: CameraState, shift: float, below: float, total: float
) -> CameraState:
    """The camera with which later solves find the shifted level by themselves."""
    job, cos = seen.job, np.nan_to_num(seen.places[COS], nan=1)
    if seen.total <= FAINT_BAND:
        return camera.reshaped(0.0, -shift * job.scale * job.lambertian * (1 - cos) / cos)
    change = level.edge_change(below / total, shift / total, job.lambertian)
    return camera.reshaped(change * level.slant_shape(cos), 0.0)


def _smooth_across(sums: Array, counts: Array) -> Array:
    """A low polynomial through the columns' means, which stays level where too few of them were seen."""
    terms = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(sums)), _ANCHOR_DEGREE)
    stiffness = np.diag(np.arange(_ANCHOR_DEGREE + 1) * _ANCHOR_STIFFNESS * counts.sum())
    return np.asarray(
        terms @ np.linalg.solve(terms.T * counts @ terms + stiffness, terms.T @ sums), np.float32
    )


def _excess_glow(fit: LaterBandFit, lead: Levelled) -> tuple[float, Array]:
    """How much more glow a later band has than the first: the mean of the plain map, and all the rest.

    If every band leaves out the same glow, the rest goes with the background, wherever a fit put it.
    """
    excess = Glow(fit.design, fit.glow.maps - np.float32(fit.sky_colour) * fit.lead.glow.maps)
    plain = float(excess.at_nadir(excess.slow[:, 0])[fit.seen.well_seen].mean())
    excess.maps[:, 0] -= plain
    return plain, excess.as_seen(fit.weight) + np.float32(fit.sky_colour) * lead.from_glow


def _excess_below(fit: LaterBandFit, clouds: Array, lead: Levelled) -> Array:
    """A smooth map of how much too much of a later band's light lies below the layer.

    Where the first band sees little there, so does this one, whatever the colour of the layer that lights it.
    """
    well_seen, excess = fit.seen.well_seen, clouds - np.float32(fit.shares[1]) * lead.clouds
    side = fit.job.layout.odd_width(_DARK_FOOTPRINTS)
    # Judged against the neighbourhood, so that the first band's own errors do not pick the cells.
    contrast = lead.clouds - ndimage.uniform_filter(lead.clouds, 2 * side + 1) / 2
    dark = (contrast <= np.percentile(contrast[well_seen], _DARK_PERCENT)) & (fit.seen.view_shares > 0.3)
    mean = np.float32(np.mean(excess[dark & well_seen] if (dark & well_seen).any() else 0))
    sums = np.array([dark * (excess - mean), dark], np.float32)
    for _ in range(2):
        sums = ndimage.uniform_filter(sums, side, mode="constant", axes=(1, 2))
    return np.asarray(mean + sums[0] / (sums[1] + 0.02))
