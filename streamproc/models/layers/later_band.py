"""The fit of a band that follows the first.

Its prior is centred on shares of the first band's maps, so the two have the same errors, which then cancel in
the temperature.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from streamproc.arrays import Array
from streamproc.models.bands import BACKGROUND
from streamproc.models.layers import colour, level, pointing
from streamproc.models.layers.band import FAINT_BAND, BandFit, Stages, maps_of
from streamproc.models.layers.design import CLOUD, GLOW, LAYER
from streamproc.models.layers.first_band import Lead, lighting
from streamproc.models.layers.learnt import SceneState
from streamproc.models.layers.observation import Observation
from streamproc.models.layers.spectra import Spectra
from streamproc.projection.backend import Backend
from streamproc.projection.layer_fit import shift_sum

# What a later band adds to the first is faint and smooth, and takes fewer cloud maps and columns.
_STAGES: Stages = ((16, 0.9, 16), (8, 0.6, 12), (4, 0.3, 9), (2, 0.0, 6))
_MOST_TERMS = 3
# Its mean light from below follows the first band's, so that it cannot stand in for the band's response.
_BELOW_SIGMA = 0.003
# Twilight, or a background whose shares are not known yet, can look like an error of this size at the edge.
_UNSURE_EDGE_ERROR = 0.2
# After so many windows a camera's edge is known.
_NEW_CAMERA_WINDOWS = 0.6
# Once rows are final, a later band's shares go this part of the way to what each solve finds.
_SHARE_RATE = 0.4
# Twilight is about as bright in every band, to within this share.
_TWILIGHT_COLOUR = 0.3
# It reaches into so many of the spectrum's longest octaves.
_TWILIGHT_OCTAVES = 2
# A band that the background is not subtracted from keeps this many times the twilight of one that it is.
_UNSUBTRACTED = 9.0
# The first band's mean along the track is learnt once and handed on, so it is this many times as uncertain as
# a solve says.
_PROFILE_MARGIN = 2.0


class LaterBandFit(BandFit):
    """`ratio` is the band's brightness over the first one's, and `shares` are those of the layer's and the
    clouds' detail."""

    def __init__(self, seen: Observation, scene: SceneState | None, lead: Lead, backend: Backend) -> None:
        self.lead, self.ratio = lead, seen.total / (lead.seen.total or 1)
        if not scene or scene.shares is None:
            scene = SceneState.guessed(min(seen.job.settings.sheets + 1, _MOST_TERMS), self.ratio)
        # Some of the twilight passes for the layer, in every band. The glows are never learnt, or they would
        # drift apart from the first band's and take the layer's light with them.
        _, plain, slanted = lead.scene.wander_rms
        layer = max(scene.wander_rms[0], slanted, 2 * seen.level_spread * (seen.band == BACKGROUND))
        wander_rms = np.array([layer, _TWILIGHT_COLOUR * plain, _TWILIGHT_COLOUR * slanted])
        seen.mask(lead.seen.kept)
        knots = scene.knots.copy()
        if seen.job.is_moonless_twilight and seen.band == BACKGROUND:
            # Twilight passes for wide clouds too. If it could do so only in the first band, it would be
            # subtracted from a layer that does not hold it.
            wide = np.s_[CLOUD, :_TWILIGHT_OCTAVES]
            knots[wide] = np.maximum(knots[wide], lead.scene.knots[wide])
        super().__init__(seen, replace(scene, knots=knots, wander_rms=wander_rms), lead.design, backend)

    @property
    def shares(self) -> Array:
        assert self.scene.shares is not None
        return self.scene.shares

    @property
    def in_twilight(self) -> bool:
        return self.lead.scene.in_twilight

    @property
    def sky_colour(self) -> float:
        """How bright the first band's glow is in this one. At night it is likely the scene's own light."""
        return self.job.sky_colours.get(self.seen.band, 1.0 if self.in_twilight else self.ratio)

    @property
    def twilight_sigma(self) -> Array:
        is_left_out = self.job.sky_colours and self.seen.band not in self.job.sky_colours
        return (_UNSUBTRACTED if is_left_out else self._uncancelled) * self.lead.twilight_sigma

    @property
    def glare_sigma(self) -> Array:
        return self._uncancelled * self.lead.glare_sigma

    @property
    def _uncancelled(self) -> float:
        """Twilight and glare lack the layer's colour, so only a background takes them out of a ratio."""
        return 0.0 if self.seen.band in self.job.sky_colours else abs(1 - self.ratio)

    @property
    def sharp_layer(self) -> Array:
        shared = np.float32(self.shares[0]) * self.lead.sharp_layer
        return np.asarray(self._deblurred(self.modes[:, LAYER]) + shared + self._wide_excess)

    def _new_spectra(self) -> Spectra:
        spectra, (layer, clouds) = self._spectra_with(_BELOW_SIGMA, 0.0), self.shares
        # Where the first band shared out its light wrongly, the expected colour is wrong too.
        colours = colour.excess_shares(spectra, self.scene.wide_shares, layer)[:, 0] + layer - clouds
        return replace(spectra, inherited=colours**2 * self.lead.profile_variance * _PROFILE_MARGIN**2)

    def _pattern_parts(self) -> Array:
        """Telescopes of one instrument are about as flat as each other, and this one inherits the first's
        errors."""
        theirs = self.lead.seen.camera.part_variances * self.ratio**2 * (self.ratio > FAINT_BAND)
        return np.asarray(np.maximum(self.seen.camera.part_variances, theirs) + theirs)

    def _first_pattern(self) -> Array:
        """The pattern is most of what the band adds."""
        if not self.seen.calibrates:
            return self.applied
        totals = self.weight.sum(axis=2)
        sums = np.einsum("cbr,cbr->cb", self._values, self.weight)
        return np.asarray(sums / (totals + 1e-3 * totals.max() + 1e-20))

    def _expect(self) -> Iterator[None]:
        """Centre the prior on shares of the first band's maps, and find those shares anew."""
        lead, operator = self.lead, self.design.operator
        # The match looks only at the detail.
        misfit = shift_sum.residual(operator, self._shared_maps(), self.applied, self._values)
        self.match = pointing.match(
            self.design, lead.detail, self.shares, misfit, self.weight, lead.seen.taper
        )
        del misfit
        yield
        rate = _SHARE_RATE if self.job.windows else 1
        self.scene = replace(self.scene, shares=self.shares + rate * self.match.shares)
        self.expected = self._shared_maps()
        self._expect_wide_colours()
        self._values = shift_sum.residual(operator, self.expected, 0 * self.applied, self._values)
        self.edge_error = self._edge_error()

    def _converge(self) -> Iterator[None]:
        yield from self._start(_STAGES)

    def _shared_maps(self) -> Array:
        """The first band's maps, in the colours of their detail."""
        layer, clouds = self.shares
        by_map = np.array([layer, *[clouds] * len(self.design.basis), 0, 0], np.float32)
        maps = self.lead.maps * by_map[:, None]
        maps[:, GLOW:] = self.lead.glow.slow * np.float32(self.sky_colour)
        return np.asarray(maps)

    def _expect_wide_colours(self) -> None:
        """Add to the `expected` maps how the wide structures and the means differ in colour from the
        detail."""
        lead, layout, (layer, clouds) = self.lead, self.job.layout, self.shares.astype(np.float32)
        excess = colour.excess_shares(self.spectra, self.scene.wide_shares, layer)
        below = clouds * lead.seen.below - self.seen.below
        self._wide_excess = maps_of(lead.layer_modes * excess, layout.length) - np.float32(below)
        self.expected[:, LAYER] += self._wide_excess
        self.expected[:, CLOUD] += (
            lighting(lead.layer_modes * (excess + layer - clouds), layout) * lead.reflectance
        )
        self.expected[:, CLOUD] += below * self.design.mean_law[:, None]

    def _edge_error(self) -> float:
        seen, is_background = self.seen, self.seen.band == BACKGROUND
        is_new = seen.calibrates and seen.camera.evidence[1, 1] < _NEW_CAMERA_WINDOWS
        # The background then holds little else, and how it brightens is not known yet.
        if not is_new or seen.total <= FAINT_BAND or (is_background and self.in_twilight):
            return 0.0
        brightness = seen.layer + seen.below * self.design.law
        error = level.clear_edge_error(self._values, self.weight, brightness, seen.samples.cos_zenith)
        return 0.0 if (is_background or self.in_twilight) and abs(error) < _UNSURE_EDGE_ERROR else error
