"""One search of a stretch of the map for waves."""

from itertools import pairwise

import numpy as np
from scipy import ndimage

from streamproc.arrays import Array
from streamproc.config.detection import DetectionConfig
from streamproc.detection.background import Background
from streamproc.detection.spectrum import Taper, blurred, curvature
from streamproc.detection.stretch import Stretch
from streamproc.detection.trained import TrainedBackground
from streamproc.wire.detection import SIGNIFICANT, Ring, Wave

_MAX_WAVES = 4
_CANDIDATES = 3
# Frequencies within this separation of a peak are part of it.
_LOBE = 6.0
# The background is fitted this factor beyond the band, so that the band's ends have neighbours.
_MARGIN = 1.25
_RINGS_PER_OCTAVE = 2.4
_MEAN_RAYLEIGH = np.pi**0.5 / 2


class Search:
    """Peaks are taken one at a time: each is fitted and subtracted before the next is looked for."""

    def __init__(
        self, stretch: Stretch, settings: DetectionConfig, trained: TrainedBackground | None
    ) -> None:
        self.stretch, self._settings = stretch, settings
        curved = curvature(stretch.radiance)
        self._taper = taper = Taper(np.isfinite(curved), stretch.cell_km)
        self._field = np.nan_to_num(curved) / np.nanmean(np.abs(stretch.radiance))
        self._band = band_per_km(stretch, settings)
        radius = np.hypot(*np.moveaxis(taper.frequencies, -1, 0))
        self._fitted = (radius >= self._band[0] / _MARGIN) & (radius <= self._band[1] * _MARGIN)
        self.frequencies, self._radius = taper.frequencies[self._fitted], radius[self._fitted]
        self._gain = self._gain_at(self.frequencies)
        expected = None if trained is None else trained.at(self.frequencies) * self._gain**2
        self._background = Background(
            self.frequencies,
            taper.roughness,
            taper.sample_share,
            expected,
            frame_step_km=stretch.frame_step_km,
        )
        self._power = taper.power(self._field)[self._fitted]
        # Each octave gets the same share of the false alarms, though short waves have far more directions.
        lowest, highest = self._band
        self._bonus = np.log((highest**2 - lowest**2) / (2 * np.log(highest / lowest) * self._radius**2))

    @property
    def density(self) -> Array:
        """The map's own spectrum at `frequencies`."""
        return np.asarray(self._power / self._gain**2)

    def run(self) -> tuple[tuple[Wave, ...], tuple[Ring, ...]]:
        taper, field, power = self._taper, self._field, self._power
        taken, found = np.zeros(len(power), bool), list[tuple[Array, complex, int, Array]]()
        while len(found) < _MAX_WAVES and (best := self._best_peak(power, taken)):
            score, index = best
            # Weaker peaks that are not significant are left in the background.
            if found and taper.p_value(score, *self._band) >= SIGNIFICANT:
                break
            frequency = taper.climb(field, self.frequencies[index])
            amplitude = taper.amplitude(field, frequency)
            found.append((frequency, amplitude, index, field))
            field = field - (amplitude * taper.carrier(frequency)).real
            power = taper.power(field)[self._fitted]
            taken |= taper.separation(self.frequencies, frequency) < _LOBE
            if taper.p_value(score, *self._band) >= 10 * SIGNIFICANT:
                break
        level, waves = self._background.fit(power, taken), []
        sizes = [(each[0], abs(each[1]) / float(self._gain_at(each[0]))) for each in found]
        for (frequency, amplitude, index, before), size in zip(found, sizes, strict=True):
            if any(_is_ghost(*size, *other) for other in sizes):
                continue
            peak = taper.peak_power(abs(amplitude))
            p_value = taper.p_value(float((level.score(peak) + self._bonus)[index]), *self._band)
            waves.append(
                self._wave(frequency, abs(amplitude), before, 2 * peak / level.power[index], p_value)
            )
        needed = level.power_for(taper.score_for(SIGNIFICANT, *self._band) - self._bonus) / taper.peak_power(
            1.0
        )
        rings = self._rings(np.sqrt(self._power / level.power), np.sqrt(needed) / self._gain)
        return tuple(sorted(waves, key=lambda wave: (wave.p_value, -wave.snr))), rings

    def _best_peak(self, power: Array, taken: Array) -> tuple[float, int] | None:
        """The score and the index of the peak that stands highest over a background fitted without it."""
        image = np.zeros(self._fitted.shape)
        image[self._fitted] = power
        peaks = (ndimage.maximum_filter(image, 3) == image)[self._fitted] & ~taken & (power > 0)
        peaks = np.flatnonzero(peaks & (self._radius >= self._band[0]) & (self._radius <= self._band[1]))
        rough, scored = self._background.fit(power, taken, peaks), []
        # Where the fit is in doubt, it has also followed the peak further.
        promise = rough.score(power[peaks] * (1 + 4 * np.minimum(rough.doubt, 0.3))) + self._bonus[peaks]
        for index in peaks[np.argsort(-promise)[:_CANDIDATES]]:
            lobe = self._taper.separation(self.frequencies, self.frequencies[index]) < _LOBE
            level = self._background.fit(power, taken | lobe, np.array([index]))
            scored.append((float(level.score(power[index])[0] + self._bonus[index]), int(index)))
        return max(scored, default=None)

    def _wave(
        self, frequency: Array, curved: float, field: Array, snr_squared: float, p_value: float
    ) -> Wave:
        stretch, taper, gain = self.stretch, self._taper, float(self._gain_at(frequency))
        wavelength_km = 1 / float(np.hypot(*frequency))
        # The place is the centre of the wave's envelope, weighted toward where it is strongest.
        slow = field * taper.weights * taper.carrier(frequency).conj()
        slow = blurred(slow, [max(wavelength_km / 2, 40.0) / stretch.cell_km] * 2)
        row, col = (1 + round(each) for each in ndimage.center_of_mass(np.abs(slow) ** 4))
        place_km = np.add(stretch.origin_km, (row * stretch.cell_km, col * stretch.cell_km))
        curved_k, amplitude_k = curvature(stretch.temperature_k), None
        if (share := float((taper.weights * np.isfinite(curved_k)).sum() / taper.weights.sum())) > 0.5:
            amplitude_k = abs(taper.amplitude(np.nan_to_num(curved_k), frequency)) / share / gain
        return Wave(
            wavelength_km=wavelength_km,
            azimuth_deg=stretch.on_globe(place_km, frequency)[1] % 180,
            amplitude=curved / gain,
            amplitude_k=amplitude_k,
            snr=float(snr_squared**0.5),
            p_value=p_value,
            lat=float(stretch.lat[row, col]),
            lon=float(stretch.lon[row, col]),
        )

    def _rings(self, whitened: Array, detectable: Array) -> tuple[Ring, ...]:
        settings, temperature, rings = self._settings, self.stretch.temperature_k, []
        mean_k = np.nan if np.isnan(temperature).all() else float(np.nanmean(temperature))
        count = max(round(np.log2(settings.longest_km / settings.shortest_km) * _RINGS_PER_OCTAVE), 1)
        for shortest, longest in pairwise(np.geomspace(settings.shortest_km, settings.longest_km, count + 1)):
            own = (self._radius > max(1 / longest, self._band[0])) & (
                self._radius <= min(1 / shortest, self._band[1])
            )
            if own.any():
                smallest = float(np.median(detectable[own]))
                ring = Ring(
                    wavelength_km=(shortest * longest) ** 0.5,
                    shortest_km=shortest,
                    longest_km=longest,
                    statistic=float(whitened[own].mean() / _MEAN_RAYLEIGH),
                    min_amplitude=smallest,
                    min_amplitude_k=None
                    if np.isnan(mean_k)
                    else smallest * mean_k / settings.krassovsky_ratio,
                )
                rings.append(ring)
        return tuple(rings)

    def _gain_at(self, frequencies: Array) -> Array:
        return np.asarray(self._taper.curvature_gain(frequencies) * self.stretch.gain(frequencies))


def _is_ghost(frequency: Array, amplitude: float, other: Array, other_amplitude: float) -> bool:
    """A wave that is not quite plane, even or sinusoidal leaves peaks beside it and at its multiples."""
    apart = [
        min(np.hypot(*(frequency - s * n * other)) for s in (1, -1)) / np.hypot(*other) for n in (1, 2, 3)
    ]
    share = amplitude / other_amplitude
    beside = any(share < most and apart[0] < within for most, within in ((1, 0.2), (0.6, 0.25), (0.15, 0.6)))
    return bool(beside or share < 0.03 or (share < 0.2 and min(apart[1:]) < 0.15))


def band_per_km(stretch: Stretch, settings: DetectionConfig) -> tuple[float, float]:
    """The frequencies to search: a little more than was asked, if the stretch's cells and size allow."""
    side_km = min(stretch.radiance.shape) * stretch.cell_km
    return max(0.9 / settings.longest_km, 1.25 / side_km), min(
        1.05 / settings.shortest_km, 0.4 / stretch.cell_km
    )


def searchable(stretch: Stretch, settings: DetectionConfig) -> bool:
    lowest, highest = band_per_km(stretch, settings)
    curved = curvature(stretch.radiance)
    return highest > 1.1 * lowest and np.isfinite(curved).mean() > 0.4 and bool(np.nan_to_num(curved).any())
