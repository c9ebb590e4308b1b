"""From one band's fit to maps of the swath, and to what a frame should show."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import fft, ndimage
from scipy.spatial.transform import Rotation

from streamproc.arrays import Array
from streamproc.geometry.track import TrackGrid
from streamproc.models.layers.band import VIEW_SHARES, BandFit
from streamproc.models.layers.bins import HeldFrame, Layout
from streamproc.models.layers.design import CLOUD, GLOW, LAYER
from streamproc.models.layers.instrument import CameraState
from streamproc.models.layers.learnt import Learnt
from streamproc.models.track.angles import AngleMaps
from streamproc.models.track.rolling import RollingMaps
from streamproc.models.track.swath import BandMap, Quality
from streamproc.projection.layer_fit import shift_sum
from streamproc.projection.layer_fit.pixels import gather
from streamproc.projection.layer_fit.shift_sum import ShiftSum

_LEAST_VIEWS = 0.5
# The posterior takes the learnt spectra and shading as exact. In simulation, real errors are this much larger.
_MARGIN = 1.25
# The fit is poor where its residuals, beyond the noise, or the layer's uncertainty exceed these shares of the
# scene's and of the layer's brightness.
_POOR_RESIDUAL, _POOR_SIGMA = 0.06, 0.15
# Rows are flagged once the sky has brightened by this many times the layer while they were in view.
_MOST_GLOW = 1.5
# Twilight is partly fixed to the Earth, and this share of it cannot be told from the layer.
_GLOW_ERROR = 0.15
# The error that the edges of glare would leave in a cell if it took nearly all the cell's views.
_GLARE_ERROR = 0.08
# The clouds' height is measured from detail between these sizes, over this width, and given if it is this sure.
_HEIGHT_DETAIL_KM, _HEIGHT_WIDTH_KM, _HEIGHT_SIGMA_KM = (2.5, 12.0), 9.0, 1.5
_NAMES = ("radiance", "variance", "views", "in_view", "reflected", "shared_sigma", "cloud_top_km", "flags")


def _at_nadir(fit: BandFit, glow: Array) -> Array:
    """A map of the glow on the samples' rows, as it was when the camera passed over each."""
    layout = fit.job.layout
    rows = np.arange(layout.rows) + round(layout.first_row - fit.glow_origin)
    return glow.take(np.clip(rows, fit.glow_rows[0], fit.glow_rows[-1]), axis=-1)


def nadir_maps(fit: BandFit) -> tuple[Array, Array]:
    """The layer and the light from below as they look straight down, [column, row of the samples].

    The clouds are in the columns whose rays meet them.
    """
    layout, design = fit.job.layout, fit.design
    glow = _at_nadir(fit, fit.maps[:, GLOW])
    clouds = fit.maps[:, CLOUD, layout.sample_rows] / design.mean_law[:, None].astype(np.float32)
    return fit.layer + fit.maps[:, LAYER, layout.sample_rows], fit.below + clouds + glow


@dataclass(frozen=True, eq=False)
class Solution:
    """A band's solved window. `rows` holds the arrays of a `BandMap`; the rest predicts frames."""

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
        cls, fit: BandFit, grid: TrackGrid, learnt: Learnt, band: str, camera: CameraState, scale: float,
        level_sigma: float, too_bright: Sequence[range], lead: Self | None,
    ) -> Self:  # fmt: skip
        """`learnt` is what the fit began with. `scale` is the radiance of a level of 1 in the fit's maps."""
        layout, blocks, judgement = fit.job.layout, fit.blocks, fit.judgement
        (smooth_layer, below), layer = nadir_maps(fit), fit.layer + fit.sharp_layer[:, layout.sample_rows]
        shares = np.log(np.maximum(fit.views / (fit.full_views or 1), 1e-3))
        variance = np.exp(np.interp(shares, np.log(VIEW_SHARES), np.log(fit.layer_variances() + 1e-30)))
        variance *= _MARGIN**2 * np.maximum(
            blocks.on_layer(ndimage.uniform_filter(judgement.local_scale, 7)), 0.7
        )
        if not lead:
            variance += (_GLOW_ERROR * _at_nadir(fit, fit.maps[:, -1])) ** 2
            variance += (_GLARE_ERROR * fit.beside_glare) ** 2
        brightness = np.maximum(ndimage.uniform_filter(smooth_layer + below, 15), 0.5 if fit.lead else 0.1)
        flags = Quality.POOR_FIT * (blocks.on_layer(judgement.misfit) > _POOR_RESIDUAL * brightness)
        if not fit.lead and fit.layer > 0.1:
            flags |= Quality.POOR_FIT * (np.sqrt(variance) > _POOR_SIGMA * layer)
        flags |= Quality.TWILIGHT * _in_twilight(fit, too_bright)

        rows = RollingMaps(len(_NAMES), grid.cols, fill=np.nan)
        cells = {
            "radiance": layer * scale,
            "variance": variance * scale**2,
            "views": fit.views,
            "flags": flags,
        }
        cells |= {"in_view": fit.in_view, "reflected": _in_place(layout, below) * scale}
        if not lead:
            cells |= {"shared_sigma": np.sqrt(cells["variance"]), "variance": 0 * variance}
            cells["cloud_top_km"] = _in_place(layout, _cloud_tops_km(fit, learnt))
        rows.data = np.array(
            [layout.on_grid(cells.get(name, np.nan * layer), grid.cols, 0) for name in _NAMES]
        )
        if lead and fit.scene.shares is not None:
            shared = _NAMES.index("shared_sigma")
            rows.data[shared] = np.nan_to_num(lead.rows.data[shared]) * fit.scene.shares[0]
        rows.data[:, rows.data[_NAMES.index("views")] < _LEAST_VIEWS] = np.nan
        rows.first_row, turn = layout.first_row, Rotation.from_rotvec(learnt.turn_rad(band)).as_matrix()
        return cls(
            rows, level_sigma * abs(fit.total) * scale, layout, fit.design.operator, fit.maps, fit.layer, fit.below,
            fit.job.lambertian, scale, camera, learnt.layer_km, turn,
        )  # fmt: skip

    @property
    def most_views(self) -> float:
        return float(np.nan_to_num(self.rows.data[_NAMES.index("in_view")]).max())

    def band_map(self, start: int, stop: int) -> BandMap:
        maps = dict(zip(_NAMES, self.rows.read(start, stop), strict=True))
        views, flags = np.nan_to_num(maps.pop("views")), np.nan_to_num(maps.pop("flags")).astype(np.int16)
        return BandMap(**maps, views=views, flags=flags, level_sigma=self.level_sigma)

    def smooth_layer(self, start: int, stop: int) -> Array:
        """The layer that `predicted` uses, which goes on beyond the rows that were seen."""
        rows = np.arange(start, stop) - self.layout.first_row + self.layout.margin
        layer = self.layout.on_grid(
            self.maps[:, LAYER].take(rows, axis=1, mode="clip"), self.rows.data.shape[2], 0
        )
        return np.asarray((self.layer + layer) * np.float32(self.scale))

    def places(self, frame: HeldFrame, grid: TrackGrid) -> Array:
        return self.layout.places(frame.nodes(grid, self.layer_km, self.turn), frame.camera.shape)

    def predicted(self, frame: HeldFrame, places: Array, terms: int) -> Array:
        """The frame as its first `terms` maps would show it, or NaN where it does not see the layer."""
        slopes = np.full(self.maps.shape[1], self.layout.shift_step, np.float32)
        slopes[LAYER] = slopes[GLOW:] = 0
        cos, (gain, offset) = places[..., 3], self.camera.correction(frame, self.scale)
        column = gather(places, self.maps, self.operator.gains, self.operator.offsets, slopes, terms)
        column += self.layer + self.below * (1 + self.lambertian * (cos - 1))
        return np.asarray(column / (cos * gain) + offset)

    def angles(self, fit: BandFit, start: int, stop: int) -> AngleMaps:
        layout, cols = self.layout, self.rows.data.shape[2]
        layer = self.layer + self.maps[:, LAYER, None, layout.sample_rows]
        clouds = fit.design.only(list(range(CLOUD, self.maps.shape[1])))
        uniform = np.float32(self.below) * fit.design.law.astype(np.float32)
        below = -shift_sum.residual(clouds, self.maps[:, CLOUD:].copy(), uniform, np.zeros_like(fit.residual))

        def cut(cube: Array, factor: float) -> Array:
            held = RollingMaps(len(layout.shifts), cols)
            held.data, held.first_row = layout.on_grid(cube, cols, 0), layout.first_row
            return held.read(start, stop) * np.float32(factor)

        first, last = fit.frames[0].placement, fit.frames[-1].placement
        s_per_row = (last.time_ns - first.time_ns) / 1e9 / (last.eye_row - first.eye_row or np.inf)
        return AngleMaps(
            start,
            cut(layer + below + fit.residual, self.scale),
            cut(below, self.scale),
            cut(fit.samples.weight, self.scale**-2),
            layout.tan_along,
            layout.on_grid(layout.tan_across, cols, 0),
            (fit.design.shares @ layout.eye_rows - layout.eye_rows) * s_per_row,
            layout.depth_km,
        )


def _in_twilight(fit: BandFit, too_bright: Sequence[range]) -> Array:
    """For each row."""
    layout, (_, offsets, spans) = fit.job.layout, fit.design.operator
    (level, slanted), brightest = fit.maps[:, GLOW:].mean(axis=0), np.zeros(layout.rows)
    glow = level - level[fit.glow_rows].min() + slanted
    for offset, (start, stop) in zip(offsets[GLOW], spans, strict=True):
        brightest[start:stop] = np.maximum(brightest[start:stop], glow[start + offset : stop + offset])
    flagged = brightest > _MOST_GLOW * max(fit.lead.layer if fit.lead else fit.layer, 0.1)
    for rows in too_bright:
        flagged[max(rows.start - layout.first_row, 0) : max(rows.stop - layout.first_row, 0)] = True
    return flagged


def _cloud_tops_km(fit: BandFit, learnt: Learnt) -> Array:
    """Clouds above the maps' own height lag as the angle grows, which puts their slope in the second map."""
    layout, design, cell_km = fit.job.layout, fit.design, fit.job.layout.cell_km
    spread = design.basis[1] * design.shares @ layout.tan_along
    y, x = np.arange(layout.cols)[:, None] / (2 * layout.cols), np.fft.rfftfreq(layout.length)
    fine, coarse = (
        np.exp(-2 * (np.pi * max(km / cell_km, cells)) ** 2 * (y * y + x * x))
        for km, cells in zip(_HEIGHT_DETAIL_KM, (0.5, 2.0), strict=True)
    )
    gains = np.array([(fine - coarse) * (-2j * np.pi * x * spread / cell_km), fine - coarse], np.complex64)
    modes = fft.dct(fft.rfft(fit.maps[:, CLOUD : CLOUD + 2].swapaxes(0, 1)), axis=1) * gains
    slope, lag = fft.irfft(fft.idct(modes, axis=1), layout.length)[..., layout.sample_rows]
    width = max(_HEIGHT_WIDTH_KM / cell_km, 1.5)
    across, both, own = ndimage.gaussian_filter(
        [slope * slope, slope * lag, lag * lag], (0, width, width), truncate=2.5
    )
    with np.errstate(all="ignore"):
        rise_km = both / across
        # About five independent measurements lie within the width, and none is better than the noise.
        noise = 0.1 / np.maximum(fit.samples.weight.sum(axis=1), 1e-20)
        sigma_km = np.sqrt((own - both * rise_km + noise) / across / 5)
    tops_km = learnt.layer_km - layout.depth_km + rise_km
    is_sure = (
        (sigma_km < _HEIGHT_SIGMA_KM) & (fit.views > 0.6 * fit.full_views) & (tops_km > -2 * _HEIGHT_SIGMA_KM)
    )
    return np.where(is_sure, np.maximum(tops_km, 0), np.nan)


def _in_place(layout: Layout, clouds: Array) -> Array:
    """A map of the clouds, moved from the columns whose rays meet them to those above them."""
    middle = layout.eye_col - 0.5
    source = middle + (np.arange(layout.cols) - middle) / layout.cloud_stretch
    left = np.clip(np.floor(source).astype(int), 0, layout.cols - 2)
    share = np.clip(source - left, 0, 1)[:, None].astype(np.float32)
    return np.asarray(clouds[left] * (1 - share) + clouds[left + 1] * share)
