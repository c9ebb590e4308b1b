"""The fit of a band on its own, as the first one is fitted, and what later bands need of it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from streamproc.arrays import Array
from streamproc.models.layers import glow, masking, peaks
from streamproc.models.layers.band import FAINT_BAND, BandFit, Stages, maps_of
from streamproc.models.layers.bins import Layout
from streamproc.models.layers.design import CLOUD, GLOW, LAYER, Design
from streamproc.models.layers.learnt import SceneState
from streamproc.models.layers.observation import Observation
from streamproc.models.layers.shading import cloud_traits
from streamproc.models.layers.spectra import FIRST_WANDER_RMS, Spectra, group_of
from streamproc.projection.backend import Backend
from streamproc.projection.layer_fit import shift_sum

# The rough stages find gross outliers, the fine ones go on from there, and the last follow once the small
# outliers are out too.
_ROUGH: Stages = ((16, 1.0, 14), (8, 0.75, 12), (4, 0.5, 10))
_FINE: Stages = ((2, 0.3, 8), (1, 0.13, 6), (1, 0.0, 7))
_POLISH: Stages = ((1, 0.0, 3),)
# A later band is matched to the first at wavelengths under this many footprints.
_DETAIL_FOOTPRINTS = 0.2
# Clouds are lit by about this width of the layer. Those that reflect more than this are moonlit too.
_LIGHTING_KM, _USUAL_REFLECTANCE = 60.0, 0.25
# The mean light from below changes by this share from solve to solve. Before that it is hardly known.
_BELOW_SIGMA, _FIRST_BELOW_SIGMA = 0.1, 0.5
# The layer's share of a frame's level on a dark night.
_USUAL_LAYER = 0.65
# Twilight is partly fixed to the Earth, and this share of it cannot be told from the layer. Of a glow that
# does not brighten with the slant it is the second share, and of one that a background band sees the third.
_GLOW_ERROR, _PLAIN_GLOW_ERROR, _SUBTRACTED_GLOW_ERROR = 0.08, 0.045, 0.035
# The first share grows by these times the moonlit share of the clouds and the RMS of the pattern's widest
# part, which both tilt the frames as twilight does.
_MOONLIT_GLOW_ERROR, _UNEVEN_GLOW_ERROR = 0.4, 8.0
# This much of a rise of the layer that keeps step with the glow is counted as an error too.
_IN_STEP_ERROR = 0.3
# The error that the edges of glare would leave in a cell if it took nearly all the cell's views.
_GLARE_ERROR = 0.08


@dataclass(frozen=True, eq=False)
class Lead:
    """What later bands need of the first one's fit, which is far less to hold than its samples.

    `detail` is the layer and the clouds without their large scales. `reflectance` is what each cell of the
    first cloud map gains when the layer above it brightens by 1. `profile_variance` is that of the layer's
    mean along the track, for each mode across it.
    """

    seen: Observation
    scene: SceneState
    design: Design
    maps: Array
    glow: glow.Glow
    layer_modes: Array
    sharp_layer: Array
    detail: Array
    reflectance: Array
    profile_variance: Array
    twilight_sigma: Array
    glare_sigma: Array


def lighting(layer_modes: Array, layout: Layout) -> Array:
    """What a layer sheds on each cell of the clouds."""
    spread = np.exp(-2 * (np.pi * _LIGHTING_KM / layout.cell_km * layout.cycles()) ** 2)
    cols = layout.eye_col + (np.arange(layout.cols) - layout.eye_col) * layout.cloud_stretch
    above = maps_of(layer_modes * spread, layout.length).take(np.rint(cols).astype(int), axis=0, mode="clip")
    return np.asarray(ndimage.uniform_filter1d(above, 5, axis=0))


class FirstBandFit(BandFit):
    def __init__(self, seen: Observation, scene: SceneState | None, backend: Backend) -> None:
        if not scene or scene.shares is not None:
            scene = SceneState.guessed(seen.job.settings.sheets + 1, None)
        sky, wander_rms = seen.job.sky_spread, scene.wander_rms
        if not seen.job.windows:
            # A free glow finds something to take up, so a false alarm of twilight would last. While the
            # window still holds all the frames, each solve looks for it afresh.
            wander_rms = np.append(wander_rms[0], FIRST_WANDER_RMS[1:])
        wander_rms = np.maximum(wander_rms, [2 * (seen.level_spread - sky), 2 * sky, 2 * sky])
        super().__init__(seen, replace(scene, wander_rms=wander_rms), None, backend)

    @property
    def in_twilight(self) -> bool:
        return self.scene.in_twilight

    @cached_property
    def sharp_layer(self) -> Array:
        """With its strong waves undamped too."""
        modes, known = self.modes[:, LAYER], self.resolved[:, LAYER]
        return self._deblurred(peaks.undamped(modes, self.spectra, known, self.seen.view_shares))

    @cached_property
    def twilight_sigma(self) -> Array:
        if self.job.sky_colours:
            return _SUBTRACTED_GLOW_ERROR * self.glow.brightest()
        seen, uneven = self.seen, self.seen.camera.part_variances[0] ** 0.5
        share = _GLOW_ERROR + _MOONLIT_GLOW_ERROR * seen.moonlit + _UNEVEN_GLOW_ERROR * uneven
        if self.in_twilight:
            in_step = self.glow.in_step(self.maps[:, LAYER, self.job.layout.sample_rows], seen.well_seen)
            share = float(np.hypot(share, _IN_STEP_ERROR * in_step))
        return np.asarray(share * self.glow.brightest(_PLAIN_GLOW_ERROR / share))

    @cached_property
    def glare_sigma(self) -> Array:
        masked = ndimage.uniform_filter(self.seen.glare.mean(axis=1, dtype="f4"), 9)
        return self.seen.blocks.on_layer(_GLARE_ERROR * masked)

    def as_lead(self) -> Lead:
        seen, layout = self.seen, self.job.layout
        steep = (layout.cycles() * _DETAIL_FOOTPRINTS * layout.footprint_rows) ** 8
        clouds = self.maps[:, CLOUD] + np.float32(seen.below * self.design.mean_law[:, None])
        by_layer = min(_USUAL_REFLECTANCE * seen.layer / max(seen.below, 1e-6), 1)
        return Lead(
            seen.without_samples(),
            self.scene,
            self.design,
            self.maps,
            self.glow,
            self.modes[:, LAYER].copy(),
            self.sharp_layer,
            self.filtered(np.stack([steep / (1 + steep)] * 2, axis=1)),
            np.clip(by_layer * clouds / np.maximum(seen.layer + self._lighting, FAINT_BAND), 0, 1),
            self._solver.gauge[group_of(layout.cols), LAYER, LAYER],
            self.twilight_sigma,
            self.glare_sigma,
        )

    def _new_spectra(self) -> Spectra:
        seen = self.seen
        below_sigma = (
            _BELOW_SIGMA * (FAINT_BAND + abs(seen.below)) if self.job.windows else _FIRST_BELOW_SIGMA
        )
        if seen.holds_clouds:
            below_sigma = _BELOW_SIGMA * FAINT_BAND
        return self._spectra_with(below_sigma, float(np.clip(seen.layer / _USUAL_LAYER, FAINT_BAND, 1)))

    def _expect(self) -> Iterator[None]:
        """Centre the clouds' prior on their shading, and on the layer's large scales, which light them."""
        design, seen = self.design, self.seen
        self._restart()
        yield from self._solver.improve(self._x, self._values, self.weight, _ROUGH[:1])
        self._lighting = lighting(self.modes[:, LAYER], self.job.layout)
        reflectance = np.clip(seen.below / max(seen.layer, 1e-6), 0, _USUAL_REFLECTANCE) * design.mean_law
        maps, pattern = self._solver.modes.synthesised(self._x)
        others = [LAYER, GLOW, GLOW + 1]
        clouds = shift_sum.residual(
            design.only(others), np.ascontiguousarray(maps[:, others]), pattern, self._values
        )
        yield
        self.traits, self.expected = (
            cloud_traits(design, clouds, self.weight, seen.below),
            np.zeros_like(maps),
        )
        self.expected[:, CLOUD:GLOW] = self.job.shading.expected(self.traits, len(design.basis))
        self.expected[:, CLOUD] += self._lighting * reflectance[:, None]
        self._values = shift_sum.residual(design.operator, self.expected, 0 * pattern, self._values)
        yield

    def _converge(self) -> Iterator[None]:
        yield from self._start(_ROUGH)
        yield from self._improve(_FINE)
        masking.soften_hits(self.weight, self.residual, self.judgement.noise_scale)
        self.seen.mask(self.judgement.kept)
        yield from self._improve(_POLISH)
