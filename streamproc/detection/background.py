"""The spectrum of a map without its waves, learnt from that same map."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from streamproc.arrays import Array
from streamproc.detection.spectrum import Taper

_KNOTS_PER_OCTAVE = 2.5
# Powers count as at most this many times the background, so that a wave cannot pull it up much.
_CLIP = 5.0
_ITERATIONS = 6
# Standard deviations in the logarithm: of the bend from knot to knot, and of each kind of anisotropy.
_BEND, _LOBES, _RIDGE = 0.4, 0.4, 1.0
# A packet spans many frequencies, so a knee that the curve cuts off would pass for one.
_SUPPLE_BEND = 1.0
# Long waves are the airglow's own, which has no favourite direction; artefacts take over at short ones.
_ANISOTROPY_AT_LONGEST = 0.3
# A trained spectrum leaves this much of that freedom.
_LEFT_BY_TRAINING = 0.25
# Real spectra are smoother than the prior allows, so the fit errs less than its covariance says.
_SHARE_OF_DOUBT = 0.75
# The variance of what the model cannot follow, and how much more there is among the streaks and
# at the frequencies of whatever repeats with each frame.
_MISFIT, _RIDGE_MISFIT, _FRAME_MISFIT = 0.005, 0.03, 1.0
# The same for short crests that run on exactly along its rows or its columns, as an error of whole frames or
# of the camera would.
_ROW_MISFIT, _COLUMN_MISFIT, _ROW_SEPARATION = 0.1, 0.1, 200.0
# The smooth model is corrected over patches of frequencies that hold this many independent values,
# where such a patch is small beside the frequency itself.
_VALUES_PER_PATCH, _PATCHES_FROM_ZERO, _WIDEST_PATCH = 120, (2.5, 5.0), 16.0
# Crests across the track are the ones seen best. Power there beyond this multiple of that at 45° is waves.
_STEEP_EXCESS, _STEEP_STEPS = 1.5, 5
# The quieter of two mirrored directions is the background, less this many standard deviations of chance.
_QUIET_SIGMAS = 1.5
# The map's errors may have this many times their mean power at a frequency, and be this lopsided.
_ERROR_SPREAD, _MOST_LOPSIDED = 3.0, 1.5
# What is uneven in frequency is uneven in place too, so its variance counts this many times, up to a limit.
_UNEVEN, _MOST_UNEVEN = 3.0, 0.04


@dataclass(frozen=True, eq=False)
class Level:
    """The background at each frequency, and the variance of its logarithm."""

    power: Array
    doubt: Array

    def score(self, power: Array | float) -> Array:
        """−log of the chance that the background alone gives this power: the tail of an F distribution."""
        return np.asarray(np.log1p(power / self.power * self.doubt) / self.doubt)

    def power_for(self, score: Array) -> Array:
        return np.asarray(self.power * np.expm1(score * self.doubt) / self.doubt)


class Background:
    """log S is a smooth curve in wavelength, plus broad lobes in direction, plus a ridge on each axis.

    The ridges are streaks along and across the track. The fit is Whittle's likelihood with a Gaussian prior.
    With `instrument_only`, the lobes are symmetric about the track and spare long wavelengths, so that a
    field of waves with one direction does not become background. Whatever is fixed to the camera repeats
    every `frame_step_km`, which adds ridges at the multiples of that frequency along the track.
    """

    def __init__(
        self,
        frequencies: Array,
        roughness: Array,
        sample_share: float,
        trained: Array | None = None,
        instrument_only: bool = False,
        frame_step_km: float | None = None,
    ) -> None:
        self._share = sample_share
        self._offset = 0.0 if trained is None else np.log(trained)
        octaves = np.log2(np.hypot(*frequencies.T))
        place = (octaves - octaves.min()) / np.ptp(octaves)
        radial, broad = _hats(place, max(round(np.ptp(octaves) * _KNOTS_PER_OCTAVE), 3)), _hats(place, 4)
        angle = np.arctan2(frequencies[:, 1], frequencies[:, 0])
        lobes = [np.cos(2 * angle), np.cos(4 * angle), np.sin(2 * angle) / 2][: 2 if instrument_only else 3]
        squared = frequencies**2 * np.diag(roughness)
        ridges = [np.exp(-squared[:, 0] / 3), 1 / (1 + squared[:, 0] / 25), np.exp(-squared[:, 1] / 3) / 3]
        self._misfit = _MISFIT + _RIDGE_MISFIT * ridges[1]
        self._misfit += _COLUMN_MISFIT * ridges[0] * (squared[:, 1] > _ROW_SEPARATION)
        self._misfit += _ROW_MISFIT * np.exp(-squared[:, 1] / 3) * (squared[:, 0] > _ROW_SEPARATION)
        if frame_step_km and frequencies[:, 0].max() * frame_step_km > 0.9:
            cycles = np.abs(frequencies[:, 0]) * frame_step_km
            beside = ((cycles - np.maximum(np.rint(cycles), 1)) / frame_step_km) ** 2 * roughness[0, 0]
            ridges += [np.exp(-beside / 3), 1 / (1 + beside / 25)]
            self._misfit += _RIDGE_MISFIT * ridges[-1] + _FRAME_MISFIT * np.exp(-beside / 3)
        terms = [radial, *(broad * each.astype(np.float32) for each in (*lobes, *ridges))]
        self._terms = np.vstack(terms)

        bends, steps = np.diff(np.eye(len(radial)), 2, axis=0), np.diff(np.eye(4), axis=0)
        blocks = [bends.T @ bends / _BEND**2]
        walk = steps.T @ steps + np.diag([_ANISOTROPY_AT_LONGEST**-2, 0, 0, 0])
        spared = instrument_only * np.diag([1e4, 1e4, 0, 0])
        blocks += [walk / _LOBES**2 + spared] * len(lobes) + [walk / _RIDGE**2] * len(ridges)
        self._prior, first = 1e-3 * np.eye(len(self._terms)), 0
        for block in blocks:
            own = slice(first, first := first + len(block))
            self._prior[own, own] += block / (1 if trained is None else _LEFT_BY_TRAINING**2)
        self._gram = self._share * (self._terms @ self._terms.T)
        self._stiffness = np.pad(blocks[0], (0, len(self._prior) - len(radial)))

    def fit(
        self, power: Array, left_out: Array, at: Array | slice = slice(None), supple: bool = False
    ) -> Level:
        """The level at the samples `at`, from the powers of all but the `left_out`.

        A `supple` curve follows the knees of a spectrum, but also a field of rings.
        """
        terms, unused = self._terms, self._terms[:, left_out]
        prior = self._prior - supple * (1 - (_BEND / _SUPPLE_BEND) ** 2) * self._stiffness
        covariance = np.linalg.inv(self._gram + prior - self._share * (unused @ unused.T))
        weights = (self._share * ~left_out).astype(np.float32)
        logarithm = (np.log(power + 1e-12 * power.mean() + 1e-300) - self._offset).astype(np.float32)
        level = logarithm.mean()
        logarithm -= level
        coefficients = (covariance @ (terms @ (weights * (logarithm + np.euler_gamma)))).astype(np.float32)
        for _ in range(_ITERATIONS):
            ratio = np.exp(np.minimum(logarithm - coefficients @ terms, math.log(_CLIP)))
            pull = terms @ (weights * (ratio - (1 - math.exp(-_CLIP))))
            coefficients += covariance @ (pull - prior @ coefficients)
        doubt = (covariance.astype(np.float32) @ terms[:, at] * terms[:, at]).sum(axis=0, dtype=float)
        return Level(
            np.exp((coefficients @ terms + level + self._offset)[at], dtype=float),
            _SHARE_OF_DOUBT * doubt + self._misfit[at],
        )


class MapSpectrum:
    """The background at every frequency of a Fourier transform, as whitening needs it.

    `Background` gives it up to a little beyond `highest_per_km`. At short wavelengths, where a map holds many
    values, the smoothed periodogram adds what that model cannot follow, such as the shape of a blur.
    """

    def __init__(self, taper: Taper, highest_per_km: float, frame_step_km: float | None) -> None:
        self._taper = taper
        radius = np.hypot(*np.moveaxis(taper.frequencies, -1, 0))
        self._fitted = (radius > 0) & (radius < 1.2 * highest_per_km)
        self._model = Background(
            taper.frequencies[self._fitted],
            taper.roughness,
            taper.sample_share,
            instrument_only=True,
            frame_step_km=frame_step_km,
        )
        along, across = np.moveaxis(taper.frequencies, -1, 0)
        repeats = np.abs(along) * (frame_step_km or 0) > 0.8
        steps = np.abs(taper.frequencies[1, 1] - taper.frequencies[0, 0])
        # The spectrum of long waves falls too fast from one frequency to the next to compare directions.
        self._steep = (
            self._fitted & (np.abs(along) > across) & ~repeats & (radius > _STEEP_STEPS * steps.max())
        )
        self._oblique = (radius[self._steep] / 2**0.5 - taper.frequencies[0, 0, :, None]) / steps[:, None]
        self._curvature_power = taper.curvature_gain(taper.frequencies) ** 2
        width = np.sqrt(_VALUES_PER_PATCH / taper.sample_share * steps.prod() / (4 * np.pi))
        self._sigmas = np.minimum(width / steps, _WIDEST_PATCH)
        self._share = np.interp(radius / width, _PATCHES_FROM_ZERO, (0, 1))
        self._judged = self._fitted & (self._share > 0.5)

    def fit(
        self, curved: Array, floor: float, error_variance: float, supple: bool
    ) -> tuple[Array, Array, Array]:
        """From the map's curvature, its variance per cell at each frequency of `rfft2`, which is at least
        `floor`; the factor by which its errors may be stronger than that; and the variance of the logarithm.

        Power that favours a direction is a field of waves, and is left out of the variance. Only as far as a
        cell's `error_variance` could account for it, it may as well be what the clouds have left.
        """
        unit, judged = self._curvature_power * self._taper.cell_km**2, self._judged
        power = self._taper.power(curved) + floor * unit
        expected, doubt = self._symmetric(power, supple)
        with np.errstate(divide="ignore"):
            variance = expected / unit
        variance[np.isinf(variance)] = variance[np.isfinite(variance)].max()
        ratio = self._smoothed(np.minimum(power / expected, _CLIP))
        suspect = self._share * np.minimum(_ERROR_SPREAD * error_variance / variance, 1)

        quieter = np.minimum(ratio, _mirrored(ratio)) * (1 + _QUIET_SIGMAS * _VALUES_PER_PATCH**-0.5)
        before, variance = variance, variance * np.minimum(quieter, 1) ** (self._share - suspect)
        oblique = np.exp(ndimage.map_coordinates(np.log(variance), self._oblique, order=1, mode="nearest"))
        variance[self._steep] = np.minimum(variance[self._steep], _STEEP_EXCESS * oblique)

        if judged.any():
            uneven = suspect[judged] * ((ratio[judged] - ratio[judged].mean()) ** 2 - 1 / _VALUES_PER_PATCH)
            doubt += suspect * np.clip(_UNEVEN * uneven.mean(), 0, _MOST_UNEVEN)
        parts = variance, np.clip(ratio * before / variance, 1, _MOST_LOPSIDED) ** suspect, doubt
        variance, lopsided, doubt = (fft.ifftshift(each, axes=0).astype(np.float32) for each in parts)
        return variance, lopsided, doubt

    def _symmetric(self, power: Array, supple: bool) -> tuple[Array, Array]:
        """The expected power if it is the same to either side of the track, and its logarithm's variance."""
        fitted = self._fitted
        level = self._model.fit(power[fitted], np.zeros(fitted.sum(), bool), supple=supple)
        expected, doubt = self._smoothed((power + _mirrored(power)) / 2), np.zeros(power.shape)
        expected[fitted], doubt[fitted] = level.power, level.doubt
        ratio = np.minimum(power / expected, _CLIP) / (1 - math.exp(-_CLIP))
        excess = np.log(self._smoothed((ratio + _mirrored(ratio)) / 2))
        # Only what chance does not explain is corrected. A patch and its mirror image hold twice the values.
        chance, judged = 0.5 / _VALUES_PER_PATCH, excess[self._judged]
        trust = self._share * (max(1 - chance / np.mean(judged**2), 0) if judged.size else 0)
        return expected * np.exp(trust * excess), doubt + trust * chance

    def _smoothed(self, power: Array) -> Array:
        return np.asarray(
            ndimage.gaussian_filter(
                power.astype(np.float32), self._sigmas, mode=("wrap", "mirror"), truncate=2.5
            )
        )


def _mirrored(power: Array) -> Array:
    """At the frequencies that point to the other side of the track."""
    return np.roll(power[::-1], 1, axis=0)


def _hats(place: Array, count: int) -> Array:
    """Linear interpolation between `count` knots from 0 to 1, as one row of weights for each knot."""
    offsets = place.astype(np.float32) * (count - 1) - np.arange(count, dtype=np.float32)[:, None]
    return np.asarray(np.maximum(1 - np.abs(offsets), 0))
