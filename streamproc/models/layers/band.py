"""The fit of one band to the frames of a window."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft, ndimage

from streamproc.arrays import Array
from streamproc.models.layers import bins, masking, pointing
from streamproc.models.layers.bins import HeldFrame, Layout
from streamproc.models.layers.design import CLOUD, GLOW, LAYER, Design
from streamproc.models.layers.instrument import CameraState, PatternPrior, pattern_in_bins
from streamproc.models.layers.learnt import SceneState
from streamproc.models.layers.shading import Shading, cloud_traits
from streamproc.models.layers.solver import Prior, Solver, groups
from streamproc.models.layers.spectra import (
    FIRST_WANDER_RMS,
    Blur,
    Spectra,
    first_spectra,
    layer_variance,
    relearnt,
    relearnt_unexplained,
    sudden_glow_rms,
    wander_of,
)
from streamproc.models.track.settings import TrackSettings
from streamproc.projection.layer_fit import shift_sum

_SIGMAS_PER_FWHM = 2.3548
# A band follows the first only if that has seen this share of its rows and of its bins.
_SHARED_VIEWS = 0.9
# The camera's pattern stays in its bins while the middle of the field keeps within this many footprints.
_STEADY_FOOTPRINTS = 0.03
# The uncertainty is worked out for cells with these shares of the views, all from one side.
VIEW_SHARES = (0.02, 0.25, 0.6, 1.0)
# A later band is matched to the first at scales under this many footprints.
_DETAIL_FOOTPRINTS = 0.2
_NO_PATTERN = 1e-12
# Clouds are lit by about this width of the layer. Those that reflect more than this are moonlit too.
_LIGHTING_KM, _USUAL_REFLECTANCE = 60.0, 0.25
# The mean light from below changes by this share from solve to solve. Before that it is hardly known.
_BELOW_SIGMA, _FIRST_BELOW_SIGMA = 0.1, 0.5
_FAINT_GLOW = 0.04
# The iterations in each stage of the solver: to find gross outliers, to go on from there, and once the small
# ones are out too. The first are run again, so many times, while they mask more than this share of the blocks.
LAST_STAGE = 4
_ROUGH, _FINE, _POLISH = {0: 14, 1: 12, 2: 10}, {3: 8, LAST_STAGE: 6}, {LAST_STAGE: 4}
_MOST_ROUGH_SOLVES, _NEWLY_MASKED = 4, 0.005


@dataclass(frozen=True, eq=False)
class Job:
    """What all bands of one solve share. `scale` is the level of the first band's frames.

    `windows` is the share of the window that is new since the last solve, or 0 while the first rows wait.
    """

    layout: Layout
    settings: TrackSettings
    scale: float
    lambertian: float
    shading: Shading
    windows: float
    thoroughness: float


class BandFit:
    """`read` and then `solve` each yield between small pieces of work. Maps are in units of the job's scale,
    and leave out the uniform `layer` and what is uniformly `below` it."""

    def __init__(
        self,
        job: Job,
        frames: Sequence[HeldFrame],
        nodes: Sequence[Array],
        camera: CameraState,
        scene: SceneState | None,
    ) -> None:
        self.job, self.frames, self.camera = job, frames, camera
        self._nodes, self._scene = nodes, scene
        self.lead: BandFit | None = None
        # The frame that stands for all in placing the camera's pattern.
        own = [index for index, frame in enumerate(frames) if camera.suits(frame)]
        self.reference = frames[own[len(own) // 2]]
        self.places = job.layout.places(nodes[own[len(own) // 2]], self.reference.camera.shape)
        self._middles = np.array([each[len(each) // 2, each.shape[1] // 2, :2] for each in nodes])
        eyes = [(frame.placement.eye_row, frame.placement.eye_col) for frame in frames]
        wander = np.std(self._middles - eyes, axis=0).max()
        is_steady = len(own) == len(frames) and wander < _STEADY_FOOTPRINTS * job.layout.footprint_rows
        self.calibrates = job.settings.self_calibrate and bool(is_steady)

    def read(self) -> Iterator[None]:
        """Bin the frames, and find what cannot be the scene."""
        job, camera, sums = self.job, self.camera, bins.empty_sums(self.job.layout)
        usual = camera.correction(None, job.scale)
        frames = [
            (frame, nodes, *(usual if camera.suits(frame) else camera.correction(frame, job.scale)))
            for frame, nodes in zip(self.frames, self._nodes, strict=True)
        ]
        yield from bins.bin_frames(job.layout, frames, sums)
        share = self._scene.below_share if self._scene else SceneState.below_share
        some = sums[::3, :, ::3].reshape(-1, sums.shape[-1])
        weighted, weight, _, cos = some[some[:, 1] > 0].T
        shapes = weight + share * job.lambertian * (cos - weight)
        ratios = weighted / shapes if weight.size else np.zeros(1)
        # A mean, but without solar arrays and their glints.
        middle, spread = np.median(ratios), np.median(np.abs(ratios - np.median(ratios)))
        total = float(ratios[np.abs(ratios - middle) <= max(4 * spread, 0.6 * middle)].mean())
        self.layer, self.below = total * (1 - share), total * share
        self.samples = bins.samples_from(job.layout, sums, self.layer, self.below, job.lambertian)
        del sums
        yield
        self.blocks, self.in_view = masking.Blocks(job.layout), self.samples.views.sum(axis=1)
        mean_scene = self.layer + self.below * (1 + job.lambertian * (self.samples.cos_zenith - 1))
        values, weight = self.blocks.means(self.samples.values, self.samples.weight)
        self._seen_bins = (weight > 0).sum(axis=1, keepdims=True)
        obstructed = masking.obstructed(self.blocks, values, weight, mean_scene, self.layer)
        self._glare, self.kept = np.zeros_like(obstructed), np.ones_like(values)
        self._mask(~obstructed)
        yield

    def solve(self, lead: "BandFit | None") -> Iterator[None]:
        job, samples = self.job, self.samples
        self.lead = lead if lead and self._is_covered_by(lead) else None
        terms, scene = job.settings.sheets + 1, self._scene
        if not scene or (scene.shares is None) != (self.lead is None) or len(scene.knots) != terms + 1:
            shares = None if not self.lead else np.full(2, self.total / (self.lead.total or 1))
            wander_rms = np.array(FIRST_WANDER_RMS) * [0.1 if self.lead else 1, 1, 1]
            scene = SceneState(
                first_spectra(terms, self.lead is not None), np.ones(terms - 1), wander_rms, shares
            )
        if self.lead:
            # Twilight is about as bright in every band.
            scene = replace(
                scene, wander_rms=np.maximum(scene.wander_rms, self.lead.wander_rms * [0, 0.3, 0.3])
            )
        self.scene, self.wander_rms = scene, scene.wander_rms
        if self.lead:
            self._mask(self.lead.kept)
        samples.weight /= np.float32(scene.noise_scale)
        self.design = Design.of(job.layout, samples, terms, job.lambertian, self.lead and self.lead.design)
        values = self._less_the_lead() if self.lead else samples.values.copy()
        # The frames have been corrected with what earlier solves of these same frames found, which the prior
        # must not take as known.
        self._applied = np.zeros(values.shape[:2], np.float32)
        if self.calibrates:
            part = self.camera.window_part(self.total * job.scale, self.places) / job.scale
            self._applied = pattern_in_bins(job.layout, self.places, part)
        values += self._applied[..., None]
        yield
        yield from self._prepare_solver()
        if not self.lead:
            yield from self._expect_clouds(values)
        # A rough solve fits poorly where there are few views, which is no fault of theirs.
        judged = self._seen_bins > 0.55 * self._seen_bins.max()
        for _ in range(_MOST_ROUGH_SOLVES):
            self._x = self._solver.modes.zeros(job.layout.cols)
            yield from self._improve(values, _ROUGH)
            glare = masking.glared(self.blocks, self.residual_without_angles(), samples.weight, judged)
            self._glare = self._glare | glare
            if self._mask(np.where(judged, self.judgement.kept, 1) * ~glare) >= _NEWLY_MASKED:
                continue
            if not self._allow_sudden_glow():
                break
            yield from self._prepare_solver()
        yield from self._improve(values, _FINE)
        masking.soften_hits(samples.weight, self.residual, self.judgement.noise_scale)
        self._mask(self.judgement.kept)
        yield from self._improve(values, _POLISH)
        self.pattern_found = self.pattern - self._applied
        self.maps += self._prior_maps
        self._anchor_glow()
        yield

    @property
    def total(self) -> float:
        return self.layer + self.below

    @cached_property
    def views(self) -> Array:
        """[column, row of the samples]"""
        return np.asarray(self.samples.views.sum(axis=1))

    @cached_property
    def beside_glare(self) -> Array:
        """The share of each cell's bins that glare took. Its faint edges are left in the others."""
        return self.blocks.on_layer(ndimage.uniform_filter(self._glare.mean(axis=1), 9))

    @cached_property
    def slow_glow(self) -> Array:
        """Without the flicker, which is each band's own."""
        return np.asarray(
            ndimage.uniform_filter1d(self.maps[:, GLOW:], int(self.job.layout.footprint_rows / 10) + 1)
        )

    @cached_property
    def taper(self) -> Array:
        """On the maps' rows: 1 where the scene was well seen, falling smoothly to 0."""
        layout, taper = self.job.layout, np.zeros(self.maps[:, LAYER].shape, np.float32)
        taper[:, layout.sample_rows] = np.clip((self.views / (self.full_views or 1) - 0.55) / 0.3, 0, 1)
        inside = ndimage.minimum_filter(
            taper, side := int(layout.footprint_rows / 24) * 2 + 1, mode="constant"
        )
        return np.asarray(
            ndimage.uniform_filter(inside if inside.max() > 0.5 else taper, side, mode="constant")
        )

    @cached_property
    def full_views(self) -> float:
        """How many views a well seen cell has."""
        return float(np.percentile(self.views[::2, ::2], 95) or self.views.max())

    @cached_property
    def grouped(self) -> Spectra:
        layout = self.job.layout
        return replace(self.spectra, across=groups(layout.cols)[1], along=groups(layout.length // 2 + 1)[1])

    @cached_property
    def moments(self) -> tuple[Array, Array]:
        """`Design.moments` of a well seen row: the weights and the second moments."""
        by_row, half = self.samples.views.sum(axis=(0, 1)), int(self.job.layout.footprint_rows / 16)
        good = np.flatnonzero(by_row >= 0.85 * by_row.max())
        rows = slice(max(good[len(good) // 2] - half, 0), good[len(good) // 2] + half + 1)
        return self.design.moments(self.samples.weight[..., rows].mean(axis=2))[::2]

    @cached_property
    def resolved(self) -> list[Array]:
        """`Spectra.resolved` for a well seen row with each of the `VIEW_SHARES`."""
        plain, second = self.moments
        before, total = np.cumsum(plain) - plain, plain.sum()
        kept = (np.clip((share * total - before) / np.maximum(plain, 1e-30), 0, 1) for share in VIEW_SHARES)
        return [self.grouped.resolved(second * each[:, None, None]) for each in kept]

    def layer_variances(self) -> Array:
        """Of a cell with each of the `VIEW_SHARES`."""
        # The maps are longer than the rows that tell a pattern from the scene.
        constant = (
            self._solver.gauge[:, LAYER, LAYER]
            * self.job.layout.length
            / max(self.taper.sum(axis=1).max(), self.job.layout.footprint_rows)
        )
        return np.array([layer_variance(self.grouped, each, constant) for each in self.resolved])

    @property
    def slant_sigma(self) -> float:
        """How well the fit knows the layer's level if the response is as its prior says."""
        layout = self.job.layout
        return float(np.sqrt(self._solver.gauge[0, LAYER, LAYER] / (layout.cols * layout.length)))

    def filtered(self, gains: Array) -> Array:
        """The band's own first maps with their modes times `gains`, and with the lead's part left out."""
        modes = self._solver.modes.of_maps(self._x)[:, : gains.shape[1]] * gains
        return np.asarray(
            fft.irfft(fft.idct(modes, axis=0, norm="ortho"), self.job.layout.length, norm="ortho")
        )

    @cached_property
    def sharp_layer(self) -> Array:
        """The layer without the blur of the samples."""
        own = self.filtered(self.spectra.deblurring()[:, None])[:, 0] + self._lift
        shares = self.scene.shares
        return own if not self.lead or shares is None else own + np.float32(shares[0]) * self.lead.sharp_layer

    @cached_property
    def detail(self) -> Array:
        layout = self.job.layout
        y, x = np.arange(layout.cols)[:, None] / (2 * layout.cols), fft.rfftfreq(layout.length)
        steep = (np.hypot(y, x) * _DETAIL_FOOTPRINTS * layout.footprint_rows) ** 8
        kept = steep / (1 + steep)
        return self.filtered(np.stack([kept, kept], axis=1).astype(np.float32))

    def learn_spectra(self) -> SceneState:
        """The scene with new spectra."""
        # Whitened first, so that the taper spreads no power from strong modes to weak ones.
        white = self.filtered(1 / np.sqrt(self.spectra.variance[:, :GLOW]))
        # What is constant along the track may be the camera's, and is left out.
        taper = self.taper[:, None]
        white -= (white * taper).sum(axis=2, keepdims=True) / (taper.sum(axis=2, keepdims=True) + 1e-9)
        white *= taper
        white = fft.dct(fft.rfft(white, norm="ortho"), axis=0, norm="ortho")
        area = float(np.mean(self.taper**2)) + 1e-9

        def grouped(values: Array) -> Array:
            for axis in (0, 2):
                starts = groups(values.shape[axis])[0]
                counts = np.diff(starts, append=values.shape[axis]).reshape(-1, *[1] * (2 - axis))
                values = np.add.reduceat(values, starts, axis) / counts
            return values / area

        resolved, power = self.resolved[-1], grouped(white.real**2 + white.imag**2)
        own, by_col = self.maps - self._prior_maps, self.taper.sum(axis=1) + np.float32(1e-9)
        layer, *glows = np.einsum("c,cfr->fr", by_col / by_col.sum(), own[:, [LAYER, GLOW, GLOW + 1]])
        glows = ndimage.uniform_filter1d(
            np.array(glows)[:, self.glow_rows], int(self.job.layout.footprint_rows / 10) + 1
        )
        rows = self.taper.sum(axis=0) >= 0.3 * self.taper.sum(axis=0).max()
        wander_rms = wander_of(layer[rows], glows, self.scene.wander_rms, not self.lead)
        knots = relearnt(self.grouped, resolved, power, area, 0.5 if self.job.windows else 1.0)
        return replace(
            self.scene,
            knots=knots,
            unexplained=relearnt_unexplained(self.grouped, resolved, power, area),
            wander_rms=wander_rms,
        )

    def _is_covered_by(self, lead: "BandFit") -> bool:
        own, other = (each.samples.views.sum(axis=0) for each in (self, lead))
        for axis in (0, 1):
            mine, theirs = (each.sum(axis=axis) for each in (own, other))
            if mine[theirs >= 0.3 * mine].sum() <= _SHARED_VIEWS * mine.sum():
                return False
        return True

    def _less_the_lead(self) -> Array:
        """The samples without their share of the first band's maps, which is found on the way."""
        assert self.lead and self.scene.shares is not None
        lead, samples, shares = self.lead, self.samples, self.scene.shares
        no_pattern = np.zeros(samples.values.shape[:2], np.float32)

        def less(shares: Array) -> Array:
            by_map = np.array([shares[0], *[shares[1]] * len(self.design.basis), 1, 1], np.float32)
            self._prior_maps = lead.maps * by_map[:, None]
            self._prior_maps[:, GLOW:] = lead.slow_glow
            return shift_sum.residual(self.design.operator, self._prior_maps, no_pattern, samples.values)

        self.match = pointing.match(
            self.design, lead.detail, shares, less(shares), samples.weight, lead.taper
        )
        self.scene = replace(self.scene, shares=shares + self.match.shares)
        return less(shares + self.match.shares)

    def _prepare_solver(self) -> Iterator[None]:
        job, layout, settings, frames = self.job, self.job.layout, self.job.settings, self.frames
        seconds = (frames[-1].placement.time_ns - frames[0].placement.time_ns) / 1e9
        # The wire gives no velocity, so the smear comes from how the footprint has been moving.
        rows_s = np.nan_to_num(self._middles[-1, 0] - self._middles[0, 0]) / seconds if seconds > 0 else 0.0
        smear = float(rows_s * self.reference.exposure_s * settings.smear)
        blur = Blur(
            self.reference.pixel_cells, smear, settings.layer_fwhm_km / _SIGMAS_PER_FWHM / layout.cell_km
        )
        modes = np.arange(layout.cols), np.arange(layout.length // 2 + 1)
        below_sigma = _BELOW_SIGMA * (0.2 + abs(self.below)) if job.windows else _FIRST_BELOW_SIGMA
        scene, top_km = self.scene, settings.cloud_top_km
        self.spectra = Spectra(
            self.design,
            scene.knots,
            scene.wander_rms,
            scene.unexplained,
            blur,
            top_km,
            below_sigma,
            not self.lead,
            *modes,
        )
        variance, camera, parts = self.spectra.variance, self.camera, self.camera.part_variances
        if self.lead and self.total > 0.2 * self.lead.total:
            # Telescopes of one instrument are about as flat as each other.
            parts = np.maximum(parts, self.lead.camera.part_variances * (self.total / self.lead.total) ** 2)
        self.pattern_prior = PatternPrior(
            self.design,
            self.samples.weight.sum(axis=2),
            variance[groups(layout.cols)[1], :, 0],
            parts * (1 if self.calibrates else _NO_PATTERN),
            camera.windows(self.total * job.scale) * self.calibrates,
        )
        yield
        self._solver = Solver(self.design, self.samples.weight, Prior(variance, self.pattern_prior.precision))
        yield

    def _expect_clouds(self, values: Array) -> Iterator[None]:
        """Centre the clouds' prior on their shading and on the layer's large scales, which light them. This takes
        that from `values`."""
        layout, design, modes = self.job.layout, self.design, self._solver.modes
        self._x = modes.zeros(layout.cols)
        yield from self._solver.improve(self._x, values, self.samples.weight, [(2**LAST_STAGE, 1, _ROUGH[0])])
        y, x = np.arange(layout.cols)[:, None] / (2 * layout.cols), fft.rfftfreq(layout.length)
        lighting = np.exp(-2 * (np.pi * _LIGHTING_KM / layout.cell_km) ** 2 * (y * y + x * x)).astype(
            np.float32
        )
        cols = layout.eye_col + (np.arange(layout.cols) - layout.eye_col) * layout.cloud_stretch
        above = self.filtered(lighting[:, None])[np.clip(np.rint(cols), 0, layout.cols - 1).astype(int), 0]
        reflectance = np.clip(self.below / max(self.layer, 1e-6), 0, _USUAL_REFLECTANCE)
        self._prior_maps = np.zeros((layout.cols, modes.maps, layout.length), np.float32)
        self._prior_maps[:, CLOUD] = (
            ndimage.uniform_filter1d(above, 5, axis=0) * (reflectance * design.mean_law)[:, None]
        )
        (maps, pattern), unlit = modes.synthesised(self._x), [LAYER, GLOW, GLOW + 1]
        clouds = shift_sum.residual(design.only(unlit), np.ascontiguousarray(maps[:, unlit]), pattern, values)
        self._traits = cloud_traits(design, clouds, self.samples.weight, self.below)
        self._prior_maps[:, CLOUD:GLOW] += self.job.shading.expected(self._traits, len(design.basis))
        values[:] = shift_sum.residual(design.operator, self._prior_maps, 0 * pattern, values)
        yield

    def _allow_sudden_glow(self) -> bool:
        """Widen the glows' priors if twilight has come since they were learnt."""
        steady = list(range(CLOUD + 1, self.maps.shape[1]))
        residual = shift_sum.residual(
            self.design.only(steady), -self.maps[:, CLOUD + 1 :], 0 * self._applied, self.residual
        )
        rms = sudden_glow_rms(self.design, residual, self.samples.weight) - _FAINT_GLOW * (
            0.3 + abs(self.below)
        )
        if rms <= 2 * self.wander_rms[1:].max():
            return False
        self.wander_rms = np.maximum(self.wander_rms, [0, rms, rms])
        self.scene = replace(self.scene, wander_rms=self.wander_rms)
        return True

    def learn_shading(self) -> Shading:
        found = self._solver.modes.of_maps(self._x)
        return self.job.shading.learnt(self._traits, found, self.spectra, self.resolved[-1], self.taper)

    def residual_without_angles(self) -> Array:
        """What is left when the later cloud maps are not counted."""
        later = list(range(CLOUD + 1, CLOUD + len(self.design.basis)))
        maps = np.ascontiguousarray(-self.maps[:, later])
        return shift_sum.residual(self.design.only(later), maps, 0 * self._applied, self.residual)

    def _anchor_glow(self) -> None:
        """A steady glow that brightens with the slant looks just like the layer. So it is taken to be what the
        last solve found, or else nothing, when the window's sky was darkest."""
        layout, (_, offsets, spans) = self.job.layout, self.design.operator
        seen = spans[:, 1] > spans[:, 0]
        ends = (spans + offsets[GLOW, :, None])[seen] if seen.any() else np.array([0, 1])
        self.glow_rows = np.arange(ends.min(), ends.max())
        self.glow_origin = layout.first_row - float(np.median(offsets[GLOW] + layout.eye_rows))
        side = int(layout.footprint_rows / 16) * 2 + 1
        glow = ndimage.uniform_filter1d(self.maps[:, GLOW:, self.glow_rows], side, mode="nearest").mean(
            axis=0
        )
        darkest = int(glow.sum(axis=0).argmin())
        before = np.interp(self.glow_origin + self.glow_rows[darkest], *self.scene.glow) / self.job.scale
        lift = self.maps[:, -1, self.glow_rows[max(darkest - side, 0) : darkest + side]].mean(axis=1) - max(
            before, 0
        )
        # Without twilight this would only add noise.
        strength = max(np.ptp(glow[1]), before) ** 4
        self._lift = (lift * strength / (strength + _FAINT_GLOW**4))[:, None].astype(np.float32)
        self.maps[:, LAYER] += self._lift
        self.maps[:, -1] -= self._lift
        series = [self.glow_origin + self.glow_rows, (glow[1] - self._lift.mean()) * self.job.scale]
        self.scene = replace(self.scene, glow=np.array(series)[:, ::side])

    def _improve(self, values: Array, iterations: Mapping[int, int]) -> Iterator[None]:
        counts = [
            (2 ** (LAST_STAGE - stage), 1 - stage / LAST_STAGE, round(count * self.job.thoroughness))
            for stage, count in iterations.items()
        ]
        yield from self._solver.improve(self._x, values, self.samples.weight, counts)
        self.maps, self.pattern = self._solver.modes.synthesised(self._x)
        self.residual = shift_sum.residual(self.design.operator, self.maps, self.pattern, values)
        self.judgement = masking.judged(self.blocks, self.residual, self.samples.weight)
        yield

    def _mask(self, kept: Array) -> float:
        """Keep this share of each block's weight. Returns the share of all blocks that this takes away."""
        self.blocks.scale(self.samples, kept)
        before, self.kept = self.kept, self.kept * kept
        return float((before - self.kept).mean())
