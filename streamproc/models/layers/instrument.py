"""The response and the offset that are fixed to a camera, learnt from the scene.

Each solve finds a *pattern*: what its samples have in common along the track, in each column and bin. Part of
that could as well be the scene, so the pattern has a prior, whose strength is learnt too. Solves overlap, and
each hands on to the prior only what the frames that leave the window have shown.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from scipy import fft, ndimage

from streamproc.arrays import Array
from streamproc.models.layers.bins import HeldFrame, Layout
from streamproc.models.layers.design import Design
from streamproc.models.layers.pointing import Filtered
from streamproc.models.layers.solver import groups
from streamproc.projection.layer_fit.pixels import BIN, COL, COS, ROW, Pixels, empty_sums, scatter

# The parts of a pattern: the first guess at each one's RMS, and how far it is correlated along and across the
# track, in footprints. The last three are lines either way, and single pixels.
_PARTS = np.array([
    (0.01, 0.35, 0.35), (0.01, 0.12, 0.12), (0.005, 0.04, 0.04), (0.003, 0.013, 0.013),
    (0.003, 10, 0), (0.002, 0, 10), (0.002, 0, 0),
])  # fmt: skip
# The guess counts as so many measurements, and no part is taken to be so many times stronger or weaker.
_GUESS_WEIGHT, _MOST_OVER_GUESS, _MOST_UNDER_GUESS = 0.2, 4.0, 10.0
# The widest parts are judged from a few modes, and too weak a prior does more harm than too strong a one.
_WIDE_MARGIN = 1.5
_LEAST_WIDE_RMS = np.array([0.0015, 0.001])
# Twilight that has not been noticed yet tilts the frames from fore to aft, in so many modes across the track.
_TWILIGHT_MODES = 2
# Vignetting is the same fore and aft, so it hides from the judgement of the widest parts. It is fitted apart,
# as rings of one, two and three half waves from the middle of the field to its corner, of about these
# amplitudes.
_RING_AMPLITUDES = np.array([0.01, 0.004, 0.002])
# An offset is expected to be this share of an error in the response, at the level where it was first seen.
_OFFSET_SHARE = 0.3
# What is known beforehand of response and offset counts as this many windows. No more than `_MEMORY` count.
_PRIOR_WINDOWS, _MEMORY = 0.05, 8.0
# Patterns with less than this RMS count alike.
_FLATTEST = 0.005
_MIDDLE_SHARE = 1 / 16
_ALIGNMENT_SIGMA_RAD = np.radians(0.5)


@dataclass(frozen=True, eq=False)
class CameraState:
    """A frame reads exp(`log_response`) · radiance + `offset`. Those with `prior_` owe nothing to the window.

    `unit` is the level at which learning began. `evidence` sums (level, 1)·(level, 1)ᵀ over past windows,
    with the level in that unit: only a change of level tells a response from an offset. `alignment` is a
    rotation vector in the camera's axes, against the first band. `edge` is the response's logarithm at the
    edge of the field, as the level has fixed it, and its sigma.
    """

    sensor: str
    unit: float
    log_response: Array
    offset: Array
    prior_log_response: Array
    prior_offset: Array
    part_variances: Array
    evidence: Array
    alignment: Filtered
    edge: list[float] | None = None
    earlier_edge: list[float] | None = None
    # What this stretch has added to the prior of each ring, in units of its expected amplitude.
    rings: Array = field(default_factory=lambda: np.zeros(len(_RING_AMPLITUDES)))

    @classmethod
    def unknown(cls, frame: HeldFrame, unit: float) -> Self:
        zero = np.zeros(frame.camera.shape, np.float32)
        alignment = Filtered.about(np.zeros(3), _ALIGNMENT_SIGMA_RAD)
        return cls(frame.sensor, unit, zero, zero, zero, zero, _PARTS[:, 0] ** 2, np.zeros((2, 2)), alignment)

    def handed_on(self) -> Self:
        """As a later stretch starts from it. How much the camera has changed since is learnt afresh."""
        return replace(
            self,
            prior_log_response=self.log_response,
            prior_offset=self.offset,
            part_variances=_PARTS[:, 0] ** 2 / 4,
            evidence=np.zeros((2, 2)),
            earlier_edge=self.edge,
            rings=np.zeros_like(self.rings),
            alignment=Filtered.about(self.alignment.value, _ALIGNMENT_SIGMA_RAD),
        )

    def suits(self, frame: HeldFrame) -> bool:
        return frame.sensor == self.sensor and frame.camera.shape == self.offset.shape

    def correction(self, frame: HeldFrame | None, scale: float) -> tuple[Array, Array]:
        """The gain and the offset that take a frame to units of `scale`. Another camera's is left as it
        is."""
        if frame and not self.suits(frame):
            return np.full(frame.codes.shape, 1 / scale, np.float32), np.zeros(frame.codes.shape, np.float32)
        return np.exp(-self.log_response) / np.float32(scale), self.offset

    def windows(self, level: float) -> float:
        """How many windows' worth of the past bear on the pattern at this level of radiance."""
        regressors = np.array([level / self.unit, 1])
        now, before = (
            1 / (regressors @ np.linalg.solve(_known(each), regressors)) for each in (self.evidence, 0.0)
        )
        return float(np.clip(now - before, 0, _MEMORY))

    def window_part(self, level: float, places: Array) -> Array:
        """What the window has added to the prior, as radiance times cos ζ in each pixel."""
        response, offset = self.log_response - self.prior_log_response, self.offset - self.prior_offset
        return np.asarray(np.float32(level) * response + offset * np.nan_to_num(places[COS]))

    def corrected(self, level: float, places: Array, found: Array, handed: Array, windows: float) -> Self:
        """With the pattern `found` added, and the pattern `handed` added to the prior. Both are in pixels."""
        regressors = np.array([level / self.unit, 1])
        shares = np.linalg.solve(_known(self.evidence), regressors)
        shares /= regressors @ shares
        per_response, per_offset = shares[0] / self.unit, shares[1] / np.nan_to_num(places[COS], nan=1)

        def plus(image: Array, change: Array) -> Array:
            return np.asarray(image + change, np.float32)

        return replace(
            self,
            log_response=plus(self.log_response, np.clip(per_response * found, -0.3, 0.3)),
            offset=plus(self.offset, per_offset * found),
            prior_log_response=plus(self.prior_log_response, np.clip(per_response * handed, -0.3, 0.3)),
            prior_offset=plus(self.prior_offset, per_offset * handed),
            evidence=self.evidence * (1 - windows / _MEMORY) + windows * np.outer(regressors, regressors),
        )

    def reshaped(self, log_response: Array | float, offset: Array | float) -> Self:
        """With changes that the samples cannot see."""
        changes = dict.fromkeys(("log_response", "prior_log_response"), log_response)
        changes |= dict.fromkeys(("offset", "prior_offset"), offset)
        changed: dict[str, Any] = {
            name: np.float32(getattr(self, name) + each) for name, each in changes.items()
        }
        return replace(self, **changed)

    def middle(self) -> float:
        """The logarithm of the response in the middle of the field, which is 1 by definition."""
        halves = [(size, max(round(size * _MIDDLE_SHARE / 2), 1)) for size in self.offset.shape]
        centre = tuple(slice(max(size // 2 - half, 0), (size + 1) // 2 + half) for size, half in halves)
        return float(self.log_response[centre].mean())


def _known(evidence: Array | float) -> Array:
    """The evidence on response and offset, with what is known of them beforehand."""
    return np.asarray(evidence + _PRIOR_WINDOWS * np.diag([1, 1 / _OFFSET_SHARE**2]))


class PatternPrior:
    """The prior of the pattern in one solve, as a matrix between bins for each group of modes across the
    track.

    If it `tilts`, it stays free to do so from fore to aft, however well it is known. `scene[group, map]` is
    the variance of each map's mean along the track, and `totals[column, bin]` the weights. Without
    `variances` the calibration is given, and only its shape across the track may be slightly off.
    """

    def __init__(
        self,
        design: Design,
        totals: Array,
        scene: Array,
        variances: Array | None,
        windows: float,
        tilts: bool,
    ) -> None:
        is_given = variances is None
        if variances is None:
            variances = np.pad(_LEAST_WIDE_RMS**2, (0, len(_PARTS) - 2))
        layout, (plain, first, second) = design.layout, design.moments(totals)
        starts, middles = groups(layout.cols)
        self._counts = np.diff(starts, append=layout.cols)
        by_col = totals.sum(axis=1, dtype=float)
        self._seen_share = by_col.sum() ** 2 / max(by_col @ by_col, 1e-300) / layout.cols
        self._variances, self._layout, self._totals = variances, layout, totals
        self._odd = design.basis[1::2] * design.shares

        along, across = np.maximum(_PARTS[:, 1:] * layout.footprint_rows, 0.4).T
        apart = 5**0.5 * np.abs(layout.eye_rows[:, None] - layout.eye_rows) / along[:, None, None]
        # Matérn shapes, whose tails forgive what a Gaussian's would not.
        spectrum = (1 + (np.pi * across[:, None] * middles / layout.cols) ** 2 / 5) ** -3
        spectrum *= (layout.cols / (spectrum @ self._counts))[:, None]
        spectrum[:, 0] *= not is_given
        self._parts = (variances[:, None] * spectrum)[..., None, None] * (
            (1 + apart + apart**2 / 3) * np.exp(-apart)
        )[:, None]

        # What a window says of the pattern, given that the scene can stand in for some of it.
        scenes = second.sum(axis=0) + layout.length * np.eye(scene.shape[1]) / scene[:, None]
        self._information = np.diag(plain) - first @ np.linalg.solve(scenes, first.T[None])
        covariance = self._parts.sum(axis=0) + 1e-8 * np.eye(len(plain))
        covariance = np.linalg.inv(np.linalg.inv(covariance) + windows * self._information)
        # A tilt from fore to aft that a later band's pattern refused would become a slope of the temperature
        # along the track.
        tilt = tilts * variances[1] * spectrum[1, :, None, None] * np.outer(design.basis[1], design.basis[1])
        self.precision = np.linalg.inv(covariance + tilt)

    def handed_on(self, pattern: Array, windows: float) -> Array:
        """The part of a solved pattern, [column, bin], that so many windows' worth of its frames have
        shown."""
        prior, seen = self.precision, self._information
        shares = np.linalg.solve(prior + windows * seen, windows * (prior + seen))
        modes = self._times(shares, fft.dct(pattern, axis=0, norm="ortho"))
        return np.asarray(fft.idct(modes, axis=0, norm="ortho"))

    def refitted_rings(self, pattern: Array, rings: Array) -> tuple[Array, Array, Array]:
        """The most probable rings, given a pattern that was solved around these. With them come the changes
        of the pattern and of its prior."""
        prior, seen = self.precision, self._information
        shapes = _rings(self._layout, self._totals)
        # A ring spans all the modes across the track, which the solver keeps apart.
        modes = fft.dct(np.array([pattern, *shapes]), axis=1, norm="ortho")
        unexplained = self._times(np.linalg.solve(prior + seen, prior), modes[1:])
        pulls = np.tensordot(modes[1:], self._times(prior, modes[0]))
        information = np.einsum("ika,jka->ij", self._times(seen, modes[1:]), unexplained)
        step = np.linalg.solve(information + np.eye(len(rings)), pulls - rings)
        change = fft.idct(np.tensordot(step, unexplained, 1), axis=0, norm="ortho")
        return rings + step, change, np.tensordot(step, shapes, 1)

    def relearnt(self, pattern: Array) -> Array:
        """Each part's variance, by MacKay's update."""
        prior = self.precision
        # Weighing the solved pattern as if it were the measured one gives little say to what the data hardly
        # constrain, and so to what the solver has left unfinished.
        weights = prior - prior @ np.linalg.solve(prior + self._information, prior)
        pulls = self._times(weights, fft.dct(pattern, axis=0, norm="ortho"))
        products = np.add.reduceat(pulls[:, :, None] * pulls[:, None], np.cumsum(self._counts) - self._counts)
        shrunk = weights @ self._parts.sum(axis=0)
        expected = shrunk @ weights @ shrunk.swapaxes(1, 2) * self._counts[:, None, None]
        found, freedom = (np.einsum("jgab,gab->j", self._parts, each) for each in (products, expected))
        guess = _PARTS[:, 0] ** 2
        variances = (self._variances * found + _GUESS_WEIGHT * guess) / (
            freedom * self._seen_share + _GUESS_WEIGHT
        )
        # The two widest parts are mostly taken up by the scene. But a smooth pattern is about as strong where
        # it differs between fore and aft, which no scene does, as where it does not.
        odd = self._odd @ fft.dct(pattern, axis=0, norm="ortho").T
        wide = self._parts[:2].sum(axis=0)
        sizes = np.einsum("ab,gbc,ac->ag", self._odd, wide, self._odd) * self._counts
        odd[:1, :_TWILIGHT_MODES] = sizes[:1, :_TWILIGHT_MODES] = 0
        sizes = sizes.sum(axis=0)
        smooth = (sizes > 0.01 * sizes.max()).repeat(self._counts)
        share = float((odd[:, smooth] ** 2).sum() / (sizes.sum() * self._seen_share + 1e-30))
        variances[:2] = _WIDE_MARGIN * share * self._variances[:2]
        variances[2:4] = np.maximum(variances[2:4], variances[1] * guess[2:4] / guess[1] / 10)
        variances[:2] = np.maximum(variances[:2], _LEAST_WIDE_RMS**2)
        return np.asarray(np.clip(variances, guess / _MOST_UNDER_GUESS**2, guess * _MOST_OVER_GUESS**2))

    def _times(self, matrices: Array, modes: Array) -> Array:
        """Each group's matrix times its modes, [..., mode across, bin]."""
        return np.asarray(matrices.repeat(self._counts, axis=0) @ modes[..., None])[..., 0]


def _rings(layout: Layout, totals: Array) -> Array:
    """Rings about the nadir, [ring, column, bin], without the part that follows the slant, which the level
    takes."""
    if (seen := totals > 0).sum() < 2:
        return np.zeros((len(_RING_AMPLITUDES), *totals.shape))
    # Columns beyond the field repeat its edge, so that they add nothing to what a ring seems to show.
    across = layout.tan_across[seen.any(axis=1)]
    tangents = np.hypot(layout.tan_across.clip(across.min(), across.max())[:, None], layout.tan_along)
    half_waves = np.arange(1, len(_RING_AMPLITUDES) + 1)[:, None, None]
    rings = np.cos(np.pi * half_waves * np.minimum(tangents / tangents[seen].max(), 1))
    slant = np.array([np.ones_like(tangents), 1 / np.hypot(1, tangents)])
    rings -= np.tensordot(np.linalg.lstsq(slant[:, seen].T, rings[:, seen].T)[0], slant, (0, 0))
    return np.asarray(rings * _RING_AMPLITUDES[:, None, None])


def common_pattern(patterns: Sequence[Array]) -> Array:
    """The mean of several telescopes' patterns, in which the flatter ones count for more."""
    weights = [1 / (np.mean(each**2) + _FLATTEST**2) for each in patterns]
    return np.asarray(np.average(patterns, axis=0, weights=weights), np.float32)


def pattern_in_bins(layout: Layout, places: Array, image: Array) -> Array:
    """The mean of an image in each column and bin."""
    sums, flat, one = (
        empty_sums(len(layout.shifts), 2, layout.cols),
        places.copy(),
        np.ones(image.shape, np.float32),
    )
    flat[ROW] *= 0
    flat[COS] = 1
    scatter(
        flat,
        Pixels(image.astype(np.float32), one.astype(np.uint8), np.ones(2, np.float32), one, 0 * one, 0.0),
        sums,
    )
    return np.ascontiguousarray((sums[:, 0, :-1, 0] / np.maximum(sums[:, 0, :-1, 1], 0.05)).T)


def pattern_in_pixels(places: Array, pattern: Array) -> Array:
    """0 in pixels that do not see the layer."""
    image = ndimage.map_coordinates(pattern, np.nan_to_num(places[[COL, BIN]]), order=1, mode="nearest")
    return np.asarray(image * np.isfinite(places[ROW]))
