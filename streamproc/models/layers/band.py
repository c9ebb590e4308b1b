"""The fit of one band to the samples of a window: what the first band's and a later one's have in common."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import fft

from streamproc.arrays import Array
from streamproc.models.layers import glow, masking
from streamproc.models.layers.design import CLOUD, GLOW, LAYER, Design
from streamproc.models.layers.instrument import PatternPrior, common_pattern
from streamproc.models.layers.learnt import SceneState
from streamproc.models.layers.observation import Observation
from streamproc.models.layers.solver import Prior, Solver, groups
from streamproc.models.layers.spectra import Spectra
from streamproc.projection.backend import Backend
from streamproc.projection.layer_fit import shift_sum

# The solver's stages, each with its columns' width, its coolness and its iterations.
Stages = Sequence[tuple[int, float, int]]
# A solve starts again, up to so many times, while it masks more than this share of the blocks.
_MOST_STARTS, _NEWLY_MASKED = 4, 0.005
# The uncertainty is worked out for cells with these shares of the views, all from one side.
VIEW_SHARES = (0.02, 0.25, 0.6, 1.0)
# Clouds alone tilt the frames as a glow of this share of their brightness would, and so does a changing
# level, through the errors of the response.
_TILT_NOISE, _LEVEL_TILT_NOISE = 0.011, 0.025
# Twilight grows fast, and is allowed this many times what has shown of it, but no more than this many times
# the spread of the frames' levels.
_DAWN, _MOST_DAWN = 10.0, 4.0
# A band under this share of the first one's brightness has no layer to speak of.
FAINT_BAND = 0.2


def maps_of(modes: Array, length: int) -> Array:
    """From modes, [across, ..., along]."""
    return np.asarray(fft.irfft(fft.idct(modes, axis=0, norm="ortho"), length, norm="ortho"))


class BandFit(ABC):
    """After `prepare` and `solve`, `maps` holds every map of `design`, and `residual` what they and the
    `pattern` leave. Both yield between pieces of the work.

    `own` is the design of the maps that were solved for, which are what the band adds to the `expected` ones.
    """

    expected: Array
    added: Array
    residual: Array
    judgement: masking.Residuals
    spectra: Spectra
    # How much more the band brightens toward the edge of the field than it should, if that is clear already.
    edge_error = 0.0
    _x: Array
    _solver: Solver

    def __init__(
        self, seen: Observation, scene: SceneState, basis_from: Design | None, backend: Backend
    ) -> None:
        self.seen, self.job, self.scene, self._backend = seen, seen.job, scene, backend
        self.weight = seen.samples.weight
        self.weight /= np.float32(scene.noise_scale)
        terms, own_terms = self.job.settings.sheets + 1, len(scene.knots) - CLOUD
        self.design = Design.of(self.job.layout, seen.samples, terms, self.job.lambertian, basis_from)
        self._own_maps = [*range(CLOUD + own_terms), GLOW, GLOW + 1]
        self.own = replace(
            self.design, operator=self.design.only(self._own_maps), basis=self.design.basis[:own_terms]
        )

    def prepare(self, companions: Sequence[Array]) -> Iterator[None]:
        """Set the priors. `companions` are other telescopes' patterns, as shares of their brightness."""
        seen = self.seen
        # The frames have been corrected with what earlier solves of these same frames found, which the prior
        # must not take as known.
        self.own_applied = seen.learnt_pattern(seen.total)
        # An error in the scene shows in every telescope's pattern alike, so the prior is put on their mean.
        others = [np.float32(seen.total) * each for each in companions if seen.calibrates]
        self.applied = common_pattern([self.own_applied, *others])
        self._values = seen.samples.values
        del seen.samples.values
        self._values += self.applied[..., None]
        yield from self._set_priors()
        yield from self._expect()

    def solve(self) -> Iterator[None]:
        yield from self._converge()
        del self._values
        self.maps = self.expected.copy()
        self.maps[:, self._own_maps] += self.added
        earlier = self.scene.glow / [[1], [self.job.scale]]
        self._lift = glow.Glow(self.design, self.maps[:, GLOW:]).steady_part(earlier)
        self.maps[:, LAYER] += self._lift
        self.maps[:, GLOW + 1] -= self._lift
        self.glow = glow.Glow(self.design, self.maps[:, GLOW:])
        yield

    @property
    @abstractmethod
    def in_twilight(self) -> bool: ...

    @property
    @abstractmethod
    def twilight_sigma(self) -> Array:
        """Of the twilight that the band adds to the error of each of the samples' rows."""

    @property
    @abstractmethod
    def glare_sigma(self) -> Array:
        """Likewise of what the edges of glare leave in each cell."""

    @property
    @abstractmethod
    def sharp_layer(self) -> Array:
        """The layer's map without the blur of the samples."""

    @property
    def modes(self) -> Array:
        """Those of the `added` maps, [across, map, along]."""
        return self._solver.modes.of_maps(self._x)

    def filtered(self, gains: Array) -> Array:
        """The first of the `added` maps, with their modes times `gains`."""
        return maps_of(self.modes[:, : gains.shape[1]] * gains.astype(np.float32), self.job.layout.length)

    def residual_without(self, first: int, stop: int | None = None) -> Array:
        """What is left when these of the `added` maps are not counted."""
        which = list(range(self.added.shape[1]))[first:stop]
        maps = np.ascontiguousarray(-self.added[:, which])
        return shift_sum.residual(self.own.only(which), maps, 0 * self.applied, self.residual)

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

    @abstractmethod
    def _new_spectra(self) -> Spectra: ...

    @abstractmethod
    def _expect(self) -> Iterator[None]:
        """Set the `expected` maps, and take them out of the samples."""

    @abstractmethod
    def _converge(self) -> Iterator[None]: ...

    def _pattern_parts(self) -> Array:
        return self.seen.camera.part_variances

    def _first_pattern(self) -> Array:
        return self.applied

    def _spectra_with(self, below_sigma: float, wave_level: float) -> Spectra:
        layout, scene = self.job.layout, self.scene
        learnt = scene.knots, scene.wander_rms, scene.unexplained
        modes = np.arange(layout.cols), np.arange(layout.length // 2 + 1)
        return Spectra(
            self.own, *learnt, self.seen.blur, self.job.settings.cloud_top_km, below_sigma, wave_level, *modes
        )

    def _deblurred(self, layer_modes: Array) -> Array:
        return np.asarray(
            maps_of(layer_modes * self.spectra.deblurring(), self.job.layout.length) + self._lift
        )

    def _set_priors(self) -> Iterator[None]:
        seen, self.spectra = self.seen, self._new_spectra()
        constant = self.spectra.variance[groups(self.job.layout.cols)[1], :, 0]
        parts, windows = None, 0.0
        if seen.calibrates:
            parts, windows = self._pattern_parts(), seen.camera.windows(seen.total * self.job.scale)
        self.pattern_prior = PatternPrior(
            self.own, self.weight.sum(axis=2), constant, parts, windows, tilts=self.scene.shares is not None
        )
        prior = Prior(self.spectra.variance, self.pattern_prior.precision)
        self._solver = Solver(self.own, self.weight, prior, self._backend)
        yield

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
        most = _MOST_DAWN * self.seen.level_spread
        if self.job.sky_colours:
            # The background takes out what passes for the layer, and a freer glow would hide glare.
            most = 2 * (self.job.sky_spread + glow.FAINT_GLOW)
        rms = min(_DAWN * (rms - noise / max(self.seen.passage, 0.1) ** 2), most)
        if is_sudden := rms > 2 * self.scene.wander_rms[1:].max():
            self.scene = replace(self.scene, wander_rms=np.maximum(self.scene.wander_rms, [0, rms, rms]))
        return bool(is_sudden)

    def _restart(self) -> None:
        """Start from flat maps, and from the pattern as far as it is known."""
        modes = self._solver.modes
        self._x = modes.zeros(self.job.layout.cols)
        modes.of_pattern(self._x)[:] = fft.dct(self._first_pattern(), axis=0, norm="ortho")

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
