"""From one band's fit to maps of the swath, and to what a frame should show."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import fft, ndimage

from streamproc.arrays import Array
from streamproc.geometry.track import TrackGrid
from streamproc.models.bands import BACKGROUND
from streamproc.models.layers.band import FAINT_BAND, VIEW_SHARES, BandFit
from streamproc.models.layers.bins import HeldFrame, Layout, nodes_of
from streamproc.models.layers.design import CLOUD, GLOW, LAYER
from streamproc.models.layers.first_band import Lead
from streamproc.models.layers.instrument import CameraState
from streamproc.models.layers.later_band import LaterBandFit
from streamproc.models.layers.levelling import Levelled
from streamproc.models.track.angles import AngleMaps
from streamproc.models.track.rolling import RollingMaps
from streamproc.models.track.swath import BandMap, Quality
from streamproc.projection.layer_fit import shift_sum
from streamproc.projection.layer_fit.pixels import COS, gather
from streamproc.projection.layer_fit.shift_sum import ShiftSum

LEAST_VIEWS = 0.5
# The posterior takes the learnt spectra and shading as exact. In simulation the first band's real errors are
# this much larger. What a later band adds is mostly the first one's error, and is counted there in part.
_MARGIN, _FOLLOWING_MARGIN = 1.15, 0.52
# The first band's error enters the temperature by the layer's colour, but a later band's own fit mends much
# of that.
_INHERITED = 0.55
# The fit is poor where its residuals, beyond the noise, or the layer's uncertainty exceed these shares of the
# scene's and of the layer's brightness.
_POOR_RESIDUAL, _POOR_SIGMA = 0.06, 0.15
# Rows are flagged once the sky has brightened by this many times the layer while they were in view.
_MOST_GLOW = 1.5
# A background that is over this share of the first band's layer leaves too little when it is subtracted.
_MOST_BACKGROUND = 0.7
# The twilight's error that is common to all rows is this many times the rest.
_TWILIGHT_IN_LEVEL = 2.0
# Cells with this share of the most views were seen from all angles.
_FULL_VIEWS = 0.9
# The priors are the window's, but the errors of a part of it grow with its own level, between these bounds.
_RELATIVE_LEVELS = (0.7, 2.0)
# The clouds' height is measured from detail between these sizes, over this width, and given if it is this
# sure.
_HEIGHT_DETAIL_KM, _HEIGHT_WIDTH_KM, _HEIGHT_SIGMA_KM = (2.5, 12.0), 9.0, 1.5
_NAMES = ("radiance", "variance", "views", "in_view", "reflected", "shared_sigma", "cloud_top_km", "flags")


@dataclass(frozen=True, eq=False)
class Solution:
    """A band's solved window. `rows` holds the arrays of a `BandMap`, and the rest predicts frames."""

    rows: RollingMaps
    level_sigma: float
    layout: Layout
    operator: ShiftSum
    maps: Array
    layer: float
    below: float
    lambertian: float
    scale: float
    camera: CameraState
    layer_km: float
    turn: Array

    @classmethod
    def of(
        cls,
        fit: BandFit,
        level: Levelled,
        cols: int,
        geometry: tuple[float, Array],
        too_bright: Sequence[range],
        lead: Self | None,
    ) -> Self:
        """On a grid of so many columns. `geometry` is the altitude and the turn that placed the frames, and
        `too_bright` holds the rows of those that were left out. `lead` is the first band's, unless this is
        it."""
        layout, seen, scale = fit.job.layout, fit.seen, level.scale
        layer, variance = (
            seen.layer + level.shift + level.local + fit.sharp_layer[:, layout.sample_rows],
            _variance(fit),
        )
        cells = {"radiance": layer * scale, "views": seen.views, "in_view": seen.in_view}
        cells |= {
            "reflected": _in_place(layout, level.below) * scale,
            "flags": _flags(fit, level, variance, too_bright),
        }
        if isinstance(fit, LaterBandFit):
            cells["variance"] = variance * scale**2
        elif lead:
            # A band that was fitted alone shares no error with the first, not even that of the level.
            cells |= {
                "variance": (variance + (level.sigma * seen.total) ** 2) * scale**2,
                "shared_sigma": 0 * variance,
            }
        else:
            cells |= {"variance": 0 * variance, "shared_sigma": np.sqrt(variance) * scale}
            cells["cloud_top_km"] = _in_place(layout, _cloud_tops_km(fit, geometry[0]))
        rows = RollingMaps(len(_NAMES), cols, fill=np.nan)
        rows.first_row = layout.first_row
        rows.data = np.array([layout.on_grid(cells.get(name, np.nan * layer), cols) for name in _NAMES])
        if lead and isinstance(fit, LaterBandFit):
            shared, colour = (
                _NAMES.index("shared_sigma"),
                fit.ratio + _INHERITED * (fit.shares[0] - fit.ratio),
            )
            rows.data[shared] = np.nan_to_num(lead.rows.data[shared]) * colour
        rows.data[:, rows.data[_NAMES.index("views")] < LEAST_VIEWS] = np.nan
        scene = (
            fit.design.operator,
            fit.maps,
            seen.layer + level.shift,
            seen.below - level.shift,
            fit.job.lambertian,
        )
        twilight = _leading(fit).twilight_sigma.mean()
        level_sigma = float(np.hypot(level.sigma * seen.total, _TWILIGHT_IN_LEVEL * twilight)) * scale
        return cls(rows, level_sigma, layout, *scene, scale, level.camera, *geometry)

    @property
    def most_views(self) -> float:
        return float(np.nan_to_num(self.rows.data[_NAMES.index("in_view")]).max())

    def band_map(self, start: int, stop: int) -> BandMap:
        maps = dict(zip(_NAMES, self.rows.read(start, stop), strict=True))
        views, in_view, flags = (np.fmax(maps.pop(name), 0) for name in ("views", "in_view", "flags"))
        return BandMap(
            **maps, views=views, in_view=in_view, flags=flags.astype(np.int16), level_sigma=self.level_sigma
        )

    def smooth_layer(self, start: int, stop: int) -> Array:
        """The layer that `predicted` uses, which goes on beyond the rows that were seen."""
        rows = np.arange(start, stop) - self.layout.first_row + self.layout.margin
        layer = self.layout.on_grid(
            self.maps[:, LAYER, rows.clip(0, self.layout.length - 1)], self.rows.data.shape[2]
        )
        return np.asarray((self.layer + layer) * np.float32(self.scale))

    def places(self, frame: HeldFrame, grid: TrackGrid, shape: tuple[int, ...]) -> Array:
        """Of an image of this shape that spans the frame."""
        return self.layout.places(nodes_of([frame], grid, self.layer_km, self.turn)[0], shape)

    def predicted(self, places: Array, gain: Array, offset: Array, terms: int) -> Array:
        """What the first `terms` maps would give in pixels with this correction. NaN if they miss the
        layer."""
        slopes = np.full(self.maps.shape[1], self.layout.shift_step, np.float32)
        slopes[LAYER] = slopes[GLOW:] = 0
        column = gather(places, self.maps, self.operator.gains, self.operator.offsets, slopes, terms)
        column += self.layer + self.below * (1 + self.lambertian * (places[COS] - 1))
        return np.asarray(column / (places[COS] * gain) + offset)


def angle_maps(fit: BandFit, solution: Solution, start: int, stop: int) -> AngleMaps:
    """These rows of a band, as each bin saw them."""
    layout, cols, scale = solution.layout, solution.rows.data.shape[2], solution.scale
    low, high = np.clip([start - layout.first_row, stop - layout.first_row], 0, layout.rows)
    residual, weight = fit.residual[..., low:high], fit.weight[..., low:high]
    gains, offsets, spans = fit.design.only(list(range(CLOUD, fit.maps.shape[1])), -1.0)
    clouds = ShiftSum(gains, offsets + low, np.clip(spans - low, 0, high - low))
    uniform = (solution.below * fit.design.law).astype(np.float32)
    below = shift_sum.residual(clouds, fit.maps[:, CLOUD:], -uniform, np.zeros(residual.shape, np.float32))
    layer = solution.layer + fit.maps[:, LAYER, None, layout.sample_rows][..., low:high]

    def placed(cube: Array, factor: float) -> Array:
        held = RollingMaps(len(layout.shifts), cols)
        held.data, held.first_row = layout.on_grid(cube, cols), layout.first_row + low
        held.data *= np.float32(factor)
        held.move(start, stop - start)
        return held.data

    first, last = fit.seen.frames[0].placement, fit.seen.frames[-1].placement
    s_per_row = (last.time_ns - first.time_ns) / 1e9 / (last.eye_row - first.eye_row or np.inf)
    return AngleMaps(
        start,
        placed(layer + below + residual, scale),
        placed(below, scale),
        placed(weight, scale**-2),
        layout.tan_along,
        layout.on_grid(layout.tan_across, cols),
        (fit.design.shares @ layout.eye_rows - layout.eye_rows) * s_per_row,
        layout.depth_km,
    )


def _leading(fit: BandFit) -> BandFit | Lead:
    """The fit that this one follows, or else itself."""
    return fit.lead if isinstance(fit, LaterBandFit) else fit


def _variance(fit: BandFit) -> Array:
    """The posterior's, raised where the residuals are larger than usual, and by what twilight and glare
    leave."""
    seen, shares = fit.seen, np.log(np.maximum(fit.seen.view_shares, 1e-3))
    variance = np.exp(
        np.interp(shares, np.log(VIEW_SHARES), np.log(fit.layer_variances() + 1e-30)), dtype="f4"
    )
    variance *= np.maximum(seen.blocks.on_layer(ndimage.uniform_filter(fit.judgement.local_scale, 7)), 0.7)
    levels = _leading(fit).seen.relative_levels
    variance *= seen.blocks.on_layer(np.clip(levels, *_RELATIVE_LEVELS)[None])[0] ** 2
    margin = _FOLLOWING_MARGIN if isinstance(fit, LaterBandFit) else _MARGIN
    # The fewer angles a cell was seen from, the less well twilight is told from it.
    twilight = fit.twilight_sigma / np.clip(seen.view_shares / _FULL_VIEWS, 0.5, 1) ** 2
    return np.asarray(variance * margin**2 + twilight**2 + fit.glare_sigma**2, np.float32)


def _flags(fit: BandFit, level: Levelled, variance: Array, too_bright: Sequence[range]) -> Array:
    seen, first_row = fit.seen, fit.job.layout.first_row
    lead, follows = _leading(fit), isinstance(fit, LaterBandFit)
    brightness = np.maximum(ndimage.uniform_filter(level.layer + level.below, 15), 0.5 if follows else 0.1)
    is_poor = seen.blocks.on_layer(fit.judgement.misfit) > _POOR_RESIDUAL * brightness
    if not follows and seen.total > FAINT_BAND:
        is_poor |= (np.sqrt(variance) > _POOR_SIGMA * level.layer) | (level.sigma > 2 * _POOR_SIGMA)
    first = lead.seen.layer + lead.maps[:, LAYER, fit.job.layout.sample_rows]
    if follows and seen.band == BACKGROUND and fit.job.sky_colours:
        is_poor |= level.layer > _MOST_BACKGROUND * fit.job.sky_colours[BACKGROUND] * first
    is_poor |= bool(fit.edge_error)
    in_twilight = fit.glow.brightest() > _MOST_GLOW * max(float(np.median(first[::4, ::4])), FAINT_BAND)
    for rows in too_bright:
        in_twilight[max(rows.start - first_row, 0) : max(rows.stop - first_row, 0)] = True
    return np.asarray(Quality.POOR_FIT * is_poor + Quality.TWILIGHT * in_twilight)


def _cloud_tops_km(fit: BandFit, layer_km: float) -> Array:
    """Clouds above the maps' own height lag as the angle grows, which puts their slope in the second map."""
    layout, design, cell_km = fit.job.layout, fit.design, fit.job.layout.cell_km
    widths = np.maximum(np.array(_HEIGHT_DETAIL_KM) / cell_km, (0.5, 2.0))
    fine, coarse = np.exp(-2 * (np.pi * widths[:, None, None] * layout.cycles()) ** 2)
    per_km = (
        -2j
        * np.pi
        * fft.rfftfreq(layout.length)
        * (design.basis[1] * design.shares @ layout.tan_along)
        / cell_km
    )
    gains = np.array([(fine - coarse) * per_km, fine - coarse], np.complex64)
    modes = fft.dct(fft.rfft(fit.maps[:, CLOUD : CLOUD + 2].swapaxes(0, 1)), axis=1) * gains
    slope, lag = fft.irfft(fft.idct(modes, axis=1), layout.length)[..., layout.sample_rows]
    width = max(_HEIGHT_WIDTH_KM / cell_km, 1.5)
    products = np.array([slope * slope, slope * lag, lag * lag])
    across, both, own = ndimage.gaussian_filter(products, width, truncate=2.5, axes=(1, 2))
    with np.errstate(all="ignore"):
        rise_km = both / across
        # About five independent measurements lie within the width, and none is better than the noise.
        sigma_km = np.sqrt((own - both * rise_km + 0.1 / fit.weight.sum(axis=1)) / across / 5)
    tops_km = layer_km - layout.depth_km + rise_km
    is_sure = (sigma_km < _HEIGHT_SIGMA_KM) & (fit.seen.view_shares > 0.6) & (tops_km > -2 * _HEIGHT_SIGMA_KM)
    return np.where(is_sure, np.maximum(tops_km, 0), np.nan)


def _in_place(layout: Layout, clouds: Array) -> Array:
    """A map of the clouds, moved from the columns whose rays meet them to those above them."""
    middle = layout.eye_col - 0.5
    source = middle + (np.arange(layout.cols) - middle) / layout.cloud_stretch
    left = np.clip(np.floor(source).astype(int), 0, layout.cols - 2)
    share = np.clip(source - left, 0, 1)[:, None].astype(np.float32)
    return np.asarray(clouds[left] * (1 - share) + clouds[left + 1] * share)
