"""The fit of one band to the samples of a window.

The first band is fitted on its own. A later one follows it: its prior is centred on shares of the first
band's maps, so the two have the same errors, which then cancel in the temperature.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import fft, ndimage

from streamproc.arrays import Array
from streamproc.models.bands import BACKGROUND
from streamproc.models.layers import colour, glow, level, masking, peaks, pointing
from streamproc.models.layers.design import CLOUD, GLOW, LAYER, Design
from streamproc.models.layers.instrument import PatternPrior, common_pattern
from streamproc.models.layers.learnt import SceneState
from streamproc.models.layers.observation import Observation
from streamproc.models.layers.shading import cloud_traits
from streamproc.models.layers.solver import Prior, Solver, groups
from streamproc.models.layers.spectra import Spectra, group_of
from streamproc.projection.backend import Backend
from streamproc.projection.layer_fit import shift_sum

Stages = Sequence[tuple[int, float, int]]
# The solver's stages, each with its columns' width, its coolness and its iterations. The rough ones find
# gross outliers, the fine ones go on from there, and the last follow once the small outliers are out too.
_ROUGH: Stages = ((16, 1.0, 14), (8, 0.75, 12), (4, 0.5, 10))
_FINE: Stages = ((2, 0.3, 8), (1, 0.13, 6), (1, 0.0, 7))
_POLISH: Stages = ((1, 0.0, 3),)
# What a later band adds to the first is faint and smooth, and takes fewer cloud maps and columns.
_FOLLOWING: Stages = ((16, 0.9, 16), (8, 0.6, 12), (4, 0.3, 9), (2, 0.0, 6))
_FOLLOWING_TERMS = 3
# A solve starts again, up to so many times, while it masks more than this share of the blocks.
_MOST_STARTS, _NEWLY_MASKED = 4, 0.005
# The uncertainty is worked out for cells with these shares of the views, all from one side.
VIEW_SHARES = (0.02, 0.25, 0.6, 1.0)
# A later band is matched to the first at wavelengths under this many footprints.
_DETAIL_FOOTPRINTS = 0.2
# Clouds are lit by about this width of the layer. Those that reflect more than this are moonlit too.
_LIGHTING_KM, _USUAL_REFLECTANCE = 60.0, 0.25
# The mean light from below changes by this share from solve to solve. Before that it is hardly known.
_BELOW_SIGMA, _FIRST_BELOW_SIGMA = 0.1, 0.5
# In a later band it follows the first one's, so that it cannot stand in for the band's response.
_FOLLOWING_BELOW_SIGMA = 0.003
# Twilight, or a background whose shares are not known yet, can look like an error of this size at the edge.
_UNSURE_EDGE_ERROR = 0.2
# After so many windows a camera's edge is known.
_NEW_CAMERA_WINDOWS = 0.6
# Once rows are final, a later band's shares go this part of the way to what each solve finds.
_SHARE_RATE = 0.4
# Twilight is about as bright in every band, to within this share.
_TWILIGHT_COLOUR = 0.3
# Clouds alone tilt the frames as a glow of this share of their brightness would, and so does a changing
# level, through the errors of the response.
_TILT_NOISE, _LEVEL_TILT_NOISE = 0.011, 0.025
# Twilight grows fast, and is allowed this many times what has shown of it, but no more than this many times
# the spread of the frames' levels.
_DAWN, _MOST_DAWN = 10.0, 4.0
# A band under this share of the first one's brightness has no layer to speak of.
FAINT_BAND = 0.2
# The first band's mean along the track is learnt once and handed on, so it is this many times as uncertain as
# a solve says.
_PROFILE_MARGIN = 2.0
# The layer's share of a frame's level on a dark night.
_USUAL_LAYER = 0.65


class BandFit:
    """After `solve`, `maps` holds every map of `design`, and `residual` what they and the `pattern` leave.

    `own` is the design of the maps that were solved for, which are what the band adds to the `expected` ones.
    """

    lead: "BandFit | None"
    design: Design
    expected: Array
    added: Array
    residual: Array
    judgement: masking.Residuals
    spectra: Spectra
    edge_error = 0.0
    _x: Array
    _solver: Solver

    def __init__(
        self, seen: Observation, scene: SceneState | None, first: "BandFit | None", backend: Backend
    ) -> None:
        self.seen, self.job, self._backend = seen, seen.job, backend
        self.lead = first if first and seen.is_covered_by(first.seen) else None
        terms = self.job.settings.sheets + 1
        own_terms = min(terms, _FOLLOWING_TERMS) if self.lead else terms
        if not scene or (scene.shares is None) != (self.lead is None):
            scene = SceneState.guessed(own_terms, self._ratio() if self.lead else None)
        if self.lead:
            # Some of the twilight passes for the layer, in every band.
            _, plain, slanted = self.lead.scene.wander_rms
            layer = max(2 * seen.level_spread, slanted) if seen.band == BACKGROUND else slanted
            wander_rms = [layer, _TWILIGHT_COLOUR * plain, _TWILIGHT_COLOUR * slanted]
            scene = replace(scene, wander_rms=scene.wander_rms * [1, 0, 0])
            seen.mask(self.lead.seen.kept)
        else:
            sky = self.job.sky_spread
            wander_rms = [2 * (seen.level_spread - sky), 2 * sky, 2 * sky]
        scene = replace(scene, wander_rms=np.maximum(scene.wander_rms, wander_rms))
        self.scene: SceneState = scene
        self.weight = seen.samples.weight
        self.weight /= np.float32(scene.noise_scale)
        self.design = Design.of(
            self.job.layout, seen.samples, terms, self.job.lambertian, self.lead.design if self.lead else None
        )
        self._own_maps = [*range(CLOUD + own_terms), GLOW, GLOW + 1]
        self.own = replace(
            self.design, operator=self.design.only(self._own_maps), basis=self.design.basis[:own_terms]
        )

    def prepare(self, companions: Sequence[Array]) -> Iterator[None]:
        """Set the priors, and find a later band's `edge_error`. Yields between pieces of the work."""
        seen = self.seen
        # The frames have been corrected with what earlier solves of these same frames found, which the prior
        # must not take as known.
        self.own_applied = seen.learnt_pattern(seen.total)
        others = [np.float32(seen.total) * each for each in companions if seen.calibrates]
        self.applied = common_pattern([self.own_applied, *others])
        self._values = seen.samples.values
        del seen.samples.values
        self._values += self.applied[..., None]
        yield from self._set_priors()
        yield from self._follow(self.lead) if self.lead else self._expect_clouds()

    def solve(self) -> Iterator[None]:
        """Yields between pieces of the work."""
        seen, job = self.seen, self.job
        yield from self._start(_FOLLOWING if self.lead else _ROUGH)
        if not self.lead:
            yield from self._improve(_FINE)
            masking.soften_hits(self.weight, self.residual, self.judgement.noise_scale)
            seen.mask(self.judgement.kept)
            yield from self._improve(_POLISH)
        del self._values
        self.maps = self.expected.copy()
        self.maps[:, self._own_maps] += self.added
        earlier = self.scene.glow / [[1], [job.scale]]
        self._lift = glow.Glow(self.design, self.maps[:, GLOW:]).steady_part(earlier)
        self.maps[:, LAYER] += self._lift
        self.maps[:, GLOW + 1] -= self._lift
        self.glow = glow.Glow(self.design, self.maps[:, GLOW:])
        yield

    def release_samples(self) -> None:
        """Keep only what a later band needs."""
        self._profile_variance = self._solver.gauge[group_of(self.job.layout.cols), LAYER, LAYER]
        del (
            self.residual,
            self.weight,
            self.seen.samples,
            self._solver,
            self.expected,
            self.added,
            self.judgement,
        )
        # A copy of the spectra has none of their cached arrays.
        self.traits, self.spectra = np.empty(0), replace(self.spectra)

    @property
    def in_twilight(self) -> bool:
        return bool((self.lead or self).scene.wander_rms[1:].max() > glow.FAINT_GLOW)

    @property
    def sky_colour(self) -> float:
        """How bright the first band's glow is in this one. At night it is likely the scene's own light."""
        return self.job.sky_colours.get(self.seen.band, 1.0 if self.in_twilight else self._ratio())

    @property
    def modes(self) -> Array:
        """Those of the `added` maps, [across, map, along]."""
        return self._layout_of_modes.of_maps(self._x)

    def filtered(self, gains: Array) -> Array:
        """The first of the `added` maps, with their modes times `gains`."""
        modes = self.modes[:, : gains.shape[1]] * gains.astype(np.float32)
        return np.asarray(
            fft.irfft(fft.idct(modes, axis=0, norm="ortho"), self.job.layout.length, norm="ortho")
        )

    def residual_without(self, first: int, stop: int | None = None) -> Array:
        """What is left when these of the `added` maps are not counted."""
        which = list(range(self.added.shape[1]))[first:stop]
        maps = np.ascontiguousarray(-self.added[:, which])
        return shift_sum.residual(self.own.only(which), maps, 0 * self.applied, self.residual)

    @cached_property
    def sharp_layer(self) -> Array:
        """The layer's map without the blur of the samples, and with its strong waves undamped."""
        modes = self.modes[:, LAYER]
        if not self.lead:
            modes = peaks.undamped(modes, self.spectra, self.resolved[:, LAYER], self.seen.view_shares)
        own = fft.idct(modes * self.spectra.deblurring(), axis=0, norm="ortho")
        own = fft.irfft(own, self.job.layout.length, norm="ortho") + self._lift
        shares = self.scene.shares
        if not self.lead or shares is None:
            return np.asarray(own)
        return np.asarray(own + np.float32(shares[0]) * self.lead.sharp_layer + self._wide_excess)

    @cached_property
    def detail(self) -> Array:
        """The layer and the clouds without their large scales."""
        steep = (self.job.layout.cycles() * _DETAIL_FOOTPRINTS * self.job.layout.footprint_rows) ** 8
        return self.filtered(np.stack([steep / (1 + steep)] * 2, axis=1))

    @cached_property
    def grouped(self) -> Spectra:
        layout = self.job.layout
        return replace(self.spectra, across=groups(layout.cols)[1], along=groups(layout.length // 2 + 1)[1])

    @cached_property
    def moments(self) -> tuple[Array, Array]:
        """The weights and the second moments of a well seen row."""
        return self.own.moments(self.seen.row_weights)[::2]

    @cached_property
    def resolved(self) -> Array:
        """In a well seen row."""
        return self.grouped.resolved(self.moments[1])

    def layer_variances(self) -> Array:
        """Of a cell of the `added` layer, with each of the `VIEW_SHARES`."""
        layout, (weights, second) = self.job.layout, self.moments
        # The maps are longer than the rows that tell a pattern from the scene.
        seen_rows = max(self.seen.taper.sum(axis=1).max(), layout.footprint_rows)
        # What twilight costs is not the same everywhere, and is counted apart. So this is given the glows.
        maps = len(self._own_maps)
        gauge = self._solver.gauge[:, [LAYER, maps - 2, maps - 1]][:, :, [LAYER, maps - 2, maps - 1]]
        constant = (layout.length / seen_rows) ** 0.5 / np.linalg.inv(gauge)[:, 0, 0]
        dark = replace(self.grouped, wander_rms=self.grouped.wander_rms * [1, 0, 0])
        before, total = np.cumsum(weights) - weights, weights.sum()
        kept = (np.clip((share * total - before) / np.maximum(weights, 1e-30), 0, 1) for share in VIEW_SHARES)
        return np.array(
            [dark.layer_variance(dark.resolved(second * each[:, None, None]), constant) for each in kept]
        )

    def slant_sigma(self) -> float:
        """How well the fit knows the layer's level if the response is as its prior says."""
        layout = self.job.layout
        return float(np.sqrt(self._solver.gauge[0, LAYER, LAYER] / (layout.cols * layout.length)))

    def _ratio(self) -> float:
        """The band's brightness over the first one's."""
        return self.seen.total / ((self.lead or self).seen.total or 1)

    def _set_priors(self) -> Iterator[None]:
        job, layout, seen, scene = self.job, self.job.layout, self.seen, self.scene
        below_sigma = _BELOW_SIGMA * (FAINT_BAND + abs(seen.below)) if job.windows else _FIRST_BELOW_SIGMA
        if job.is_dawn_seen:
            below_sigma = _BELOW_SIGMA * FAINT_BAND
        waves = float(np.clip(seen.layer / _USUAL_LAYER, FAINT_BAND, 1))
        if self.lead:
            below_sigma, waves = _FOLLOWING_BELOW_SIGMA, 0.0
        learnt = scene.knots, scene.wander_rms, scene.unexplained
        modes = np.arange(layout.cols), np.arange(layout.length // 2 + 1)
        self.spectra = Spectra(
            self.own, *learnt, seen.blur, job.settings.cloud_top_km, below_sigma, waves, *modes
        )
        if self.lead and scene.shares is not None:
            # Where the first band shared out its light wrongly, the expected colour is wrong too.
            excess = colour.excess_shares(self.spectra, scene.wide_shares, scene.shares[0])[:, 0]
            error = self.lead._profile_variance
            inherited = (excess + scene.shares[0] - scene.shares[1]) ** 2 * error * _PROFILE_MARGIN**2
            self.spectra = replace(self.spectra, inherited=inherited)
        parts, windows = seen.camera.part_variances, seen.camera.windows(seen.total * job.scale)
        if self.lead and (ratio := self._ratio()) > FAINT_BAND:
            # Telescopes of one instrument are about as flat as each other, and this one inherits the first's
            # errors.
            theirs = self.lead.seen.camera.part_variances * ratio**2
            parts = np.maximum(parts, theirs) + theirs
        constant = self.spectra.variance[groups(layout.cols)[1], :, 0]
        free, past = (parts, windows) if seen.calibrates else (None, 0.0)
        self.pattern_prior = PatternPrior(
            self.own, self.weight.sum(axis=2), constant, free, past, tilts=bool(self.lead)
        )
        prior = Prior(self.spectra.variance, self.pattern_prior.precision)
        self._solver = Solver(self.own, self.weight, prior, self._backend)
        self._layout_of_modes = self._solver.modes
        yield

    def _find_lighting(self) -> Iterator[None]:
        """The large scales of what the band adds to the layer, as they light each cell of the clouds."""
        self._restart()
        yield from self._solver.improve(self._x, self._values, self.weight, _ROUGH[:1])
        self.lighting = self._lighting(1.0)

    def _lighting(self, gains: Array | float) -> Array:
        """What the `added` layer, with its modes times `gains`, sheds on each cell of the clouds."""
        layout = self.job.layout
        spread = gains * np.exp(-2 * (np.pi * _LIGHTING_KM / layout.cell_km * layout.cycles()) ** 2)
        cols = layout.eye_col + (np.arange(layout.cols) - layout.eye_col) * layout.cloud_stretch
        above = self.filtered(spread[:, None])[:, 0].take(np.rint(cols).astype(int), axis=0, mode="clip")
        return np.asarray(ndimage.uniform_filter1d(above, 5, axis=0))

    @cached_property
    def reflectance(self) -> Array:
        """What each cell of the first cloud map gains when the layer above it brightens by 1."""
        seen = self.seen
        clouds = self.maps[:, CLOUD] + np.float32(seen.below * self.design.mean_law[:, None])
        by_layer = min(_USUAL_REFLECTANCE * seen.layer / max(seen.below, 1e-6), 1)
        return np.asarray(
            np.clip(by_layer * clouds / np.maximum(seen.layer + self.lighting, FAINT_BAND), 0, 1)
        )

    def _expect_clouds(self) -> Iterator[None]:
        """Centre the clouds' prior on their shading, and on the layer's large scales, which light them."""
        design, seen = self.design, self.seen
        yield from self._find_lighting()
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
        self.expected[:, CLOUD] += self.lighting * reflectance[:, None]
        self._values = shift_sum.residual(design.operator, self.expected, 0 * pattern, self._values)
        yield

    def _follow(self, lead: "BandFit") -> Iterator[None]:
        """Centre the prior on shares of the first band's maps, and find those shares anew."""

        def without_lead(shares: Array, pattern: Array) -> Array:
            by_map = np.array([shares[0], *[shares[1]] * len(self.design.basis), 0, 0], np.float32)
            self.expected = lead.maps * by_map[:, None]
            excess = colour.excess_shares(self.spectra, self.scene.wide_shares, shares[0])
            below = shares[1] * lead.seen.below - self.seen.below
            self._wide_excess = lead.filtered(excess[:, None])[:, 0] - np.float32(below)
            self.expected[:, LAYER] += self._wide_excess
            self.expected[:, CLOUD] += lead._lighting(excess + shares[0] - shares[1]) * lead.reflectance
            self.expected[:, CLOUD] += below * self.design.mean_law[:, None]
            self.expected[:, GLOW:] = lead.glow.slow * np.float32(self.sky_colour)
            return shift_sum.residual(self.design.operator, self.expected, pattern, self._values)

        shares = self.scene.shares
        assert shares is not None
        self.match = pointing.match(
            self.design, lead.detail, shares, without_lead(shares, self.applied), self.weight, lead.seen.taper
        )
        yield
        shares = shares + self.match.shares * (_SHARE_RATE if self.job.windows else 1)
        self.scene = replace(self.scene, shares=shares)
        self._values = without_lead(shares, 0 * self.applied)
        self.edge_error = self._edge_error(lead)

    def _edge_error(self, lead: "BandFit") -> float:
        """How much more the band brightens toward the edge of the field than the first band leads one to
        expect."""
        seen, is_background = self.seen, self.seen.band == BACKGROUND
        is_new = seen.calibrates and seen.camera.evidence[1, 1] < _NEW_CAMERA_WINDOWS
        # The background then holds little else, and how it brightens is not known yet.
        if not is_new or seen.total <= FAINT_BAND or (is_background and lead.in_twilight):
            return 0.0
        brightness = seen.layer + seen.below * self.design.law
        error = level.clear_edge_error(self._values, self.weight, brightness, seen.samples.cos_zenith)
        return 0.0 if (is_background or lead.in_twilight) and abs(error) < _UNSURE_EDGE_ERROR else error

    def _start(self, stages: Stages) -> Iterator[None]:
        """Solve from nothing, again and again while that shows twilight or things to mask."""
        seen = self.seen
        for _ in range(_MOST_STARTS):
            self._restart()
            yield from self._improve(stages)
            # A rough solve fits poorly where there are few views, which is no fault of theirs.
            judged = seen.is_surrounded
            glare = masking.glared(
                seen.blocks, self.residual_without(CLOUD + 1, GLOW), self.weight, judged, seen.relative_levels
            )
            yield
            if masking.fills_the_field(glare, judged) and self._allow_twilight():
                yield from self._set_priors()
                continue
            seen.glare |= glare
            if seen.mask(np.where(judged, self.judgement.kept, 1) * ~glare) >= _NEWLY_MASKED:
                continue
            if not self._allow_twilight():
                return
            yield from self._set_priors()

    def _allow_twilight(self) -> bool:
        """Widen the glows' priors, if the sky has brightened by more than they allow."""
        rms = glow.sudden_rms(self.own, self.residual_without(CLOUD + 1), self.weight)
        noise = _TILT_NOISE * (FAINT_BAND + abs(self.seen.below)) + _LEVEL_TILT_NOISE * self.seen.level_spread
        most = (
            2 * (self.job.sky_spread + glow.FAINT_GLOW)
            if self.job.sky_colours
            else _MOST_DAWN * self.seen.level_spread
        )
        rms = min(_DAWN * (rms - noise / max(self.seen.passage, 0.1) ** 2), most)
        if is_sudden := rms > 2 * self.scene.wander_rms[1:].max():
            self.scene = replace(self.scene, wander_rms=np.maximum(self.scene.wander_rms, [0, rms, rms]))
        return bool(is_sudden)

    def _restart(self) -> None:
        """Start from flat maps, and from the pattern as far as it is known. A later band's is most of what it
        adds."""
        pattern, modes = self.applied, self._solver.modes
        if self.lead and self.seen.calibrates:
            totals = self.weight.sum(axis=2)
            pattern = np.einsum("cbr,cbr->cb", self._values, self.weight) / (
                totals + 1e-3 * totals.max() + 1e-20
            )
        self._x = modes.zeros(self.job.layout.cols)
        modes.of_pattern(self._x)[:] = fft.dct(pattern, axis=0, norm="ortho")

    def _improve(self, stages: Stages) -> Iterator[None]:
        stages = [
            (width, coolness, round(count * self.job.thoroughness)) for width, coolness, count in stages
        ]
        # Freed first, since memory peaks in the solver.
        self.residual = np.empty(0)
        yield from self._solver.improve(self._x, self._values, self.weight, stages)
        self.added, self.pattern = self._solver.modes.synthesised(self._x)
        self.residual = shift_sum.residual(self.own.operator, self.added, self.pattern, self._values)
        self.judgement = masking.judged(self.seen.blocks, self.residual, self.weight)
        yield
