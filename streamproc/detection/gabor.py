"""A directional wavelet transform of a white map, and the chance of its highest peak."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from streamproc.arrays import Array
from streamproc.detection.whitening import WhiteMap

# A wavelet is a plane wave under a round Gaussian whose σ is between these numbers of wavelengths.
_CYCLES = (0.65, 3.6)
_SIZE_STEP = 1.6
_LARGEST_SIGMA_KM = 260.0
# In units of 1 / σ: the spacing of wavenumbers, and how far each wavelet reaches.
_SPACING, _REACH = 1.15, 2.8
_MIN_COVER = 0.35
_PEAKS_PER_SIZE = 150
# Peaks in the search over sizes, for each that the formula for one size expects. Set on maps with no wave.
_SIZES_WORTH = 2.5


@dataclass(frozen=True, eq=False)
class Peak:
    """`score` is the power over the background's, which is exponential with mean 1 in the background."""

    score: float
    place_km: Array
    frequency: Array
    sigma_km: float


@dataclass(frozen=True)
class SearchSpace:
    """The frequencies, in cycles per km, and the area over which a report looks for packets."""

    lowest: float
    highest: float
    area_km2: float

    def log_p(self, score: float, frequency: float, doubt: float = 0.0) -> float:
        """The logarithm of the mean number of peaks as remarkable as this one in a map with no packet.

        Over place and frequency the power is a χ² field, whose Euler characteristic counts its peaks. Each
        octave gets the same share of the false alarms. `doubt` in the background makes the tail an F's.
        """
        level = max(np.log1p(score * doubt) / doubt if doubt else score, 4.0)
        independent = self.area_km2 * np.pi * frequency**2 * np.log(self.highest / self.lowest)
        return float(np.log(_SIZES_WORTH * max(independent, 10.0) * level**2) - level)


def peaks(white: WhiteMap, space: SearchSpace, max_log_p: float) -> list[Peak]:
    """The wavelets that stand out, most remarkable first. One packet gives many."""
    spectrum = fft.fftshift(fft.fft2(white.residual * white.weight))
    found, sigma_km = list[tuple[float, Peak]](), _CYCLES[0] * _SIZE_STEP**0.5 / space.highest
    while sigma_km < max(_LARGEST_SIGMA_KM, 4 / space.highest):
        for peak in _peaks_of_size(white, spectrum, space, sigma_km):
            if (log_p := space.log_p(peak.score, float(np.hypot(*peak.frequency)))) >= max_log_p:
                break
            found.append((log_p, peak))
        sigma_km *= _SIZE_STEP
    return [peak for _, peak in sorted(found, key=lambda each: each[0])]


def _peaks_of_size(white: WhiteMap, spectrum: Array, space: SearchSpace, sigma_km: float) -> Iterator[Peak]:
    """Each wavelet is a small window on the spectrum, so its transform is only as fine as its envelope."""
    lengths_km, width = np.multiply(white.shape, white.cell_km), 1 / (2 * np.pi * sigma_km)
    highest = min(_CYCLES[1] / sigma_km, space.highest)
    steps = (
        np.arange(-int(highest / width / _SPACING), int(highest / width / _SPACING) + 1) * _SPACING * width
    )
    centres = np.stack(np.meshgrid(steps, steps[steps >= 0], indexing="ij"), axis=-1).reshape(-1, 2)
    radii = np.hypot(*centres.T)
    wanted = (radii >= max(_CYCLES[0] / sigma_km, space.lowest)) & (radii <= highest)
    bins = np.rint(centres[wanted] * lengths_km).astype(int)
    if not len(bins):
        return
    sizes = [fft.next_fast_len(int(2 * _REACH * width * length) + 2) for length in lengths_km]
    gaussians = [
        np.exp(-0.5 * ((np.arange(size) - size // 2) / length / width) ** 2)
        for size, length in zip(sizes, lengths_km, strict=True)
    ]
    padded = np.pad(spectrum, [(size // 2, size) for size in sizes], mode="wrap")
    windows = sliding_window_view(padded, sizes)[*(bins + np.array(white.shape) // 2).T]
    windows *= np.outer(*gaussians).astype(np.float32)
    transform = fft.ifft2(windows, norm="forward", overwrite_x=True)

    places_km = [np.arange(size) * length / size for size, length in zip(sizes, lengths_km, strict=True)]
    first, second = (
        np.exp(-(((places[:, None] - np.arange(size) * white.cell_km) / sigma_km) ** 2))
        for places, size in zip(places_km, white.shape, strict=True)
    )
    cover = first @ white.weight**2 @ second.T * (white.cell_km / sigma_km) ** 2 / np.pi
    variance = white.residual.size * np.prod([(each**2).sum() for each in gaussians]) * cover
    scale = np.divide(1, variance, out=np.zeros_like(cover), where=cover > _MIN_COVER * cover.max())
    scores = ((transform.real**2 + transform.imag**2) * scale.astype(np.float32)).reshape(len(bins), -1)
    # Each frequency offers its best place; a later pass over the map finds what that hides.
    best_places, frequencies = scores.argmax(axis=1), bins / lengths_km
    best = scores[np.arange(len(bins)), best_places]
    for index in np.argsort(np.log((frequencies**2).sum(axis=1)) - best)[:_PEAKS_PER_SIZE]:
        row, col = divmod(int(best_places[index]), sizes[1])
        place_km = np.array([white.along_km[0] + places_km[0][row], white.across_km[0] + places_km[1][col]])
        yield Peak(float(best[index]), place_km, frequencies[index], sigma_km)
