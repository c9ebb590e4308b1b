"""The spectrum of a map with ragged edges, and plane waves fitted to it. Frequencies are cycles per km."""

from collections.abc import Sequence

import numpy as np
from scipy import fft, linalg

from streamproc.arrays import Array

_OVERSAMPLING = 2
# Along and across. Streaks along the track are strong, and a sharp end would spread them in frequency.
_TAPER_SHARES = (0.18, 0.09)
_NEWTON_STEPS = 4


def curvature(images: Array) -> Array:
    """Minus the Laplacian of the last two axes, one cell smaller all round.

    Airglow spectra fall by five orders of magnitude over the band. This flattens them before the transform,
    so that a light taper is enough to keep long waves from leaking into short ones.
    """
    beside = images[..., :-2, 1:-1] + images[..., 2:, 1:-1] + images[..., 1:-1, :-2] + images[..., 1:-1, 2:]
    return np.asarray(4 * images[..., 1:-1, 1:-1] - beside)


def blurred(image: Array, sigmas: Sequence[float]) -> Array:
    """A Gaussian blur with zeros outside. For wide kernels two matrix products are the fastest way."""
    first, second = (
        linalg.toeplitz(np.exp(-0.5 * (np.arange(size) / sigma) ** 2)) / (sigma * np.sqrt(2 * np.pi))
        for size, sigma in zip(image.shape, sigmas, strict=True)
    )
    return np.asarray(first @ image @ second)


class Taper:
    """A taper over the cells that are known, and the statistics of spectra that are taken through it."""

    def __init__(self, known: Array, cell_km: float, padded: tuple[int, ...] | None = None) -> None:
        self.cell_km = cell_km
        inside = blurred(
            known * 1.0, [share * size for share, size in zip(_TAPER_SHARES, known.shape, strict=True)]
        )
        self.weights = known * np.maximum(2 * inside - min(1, 1.2 * inside[known].max()), 0)
        self.axes_km = [(np.arange(size) - (size - 1) / 2) * cell_km for size in known.shape]
        self._shape = padded or tuple(fft.next_fast_len(_OVERSAMPLING * size) for size in known.shape)
        along, across = (
            fft.fftshift(fft.fftfreq(self._shape[0], cell_km)),
            fft.rfftfreq(self._shape[1], cell_km),
        )
        self.frequencies = np.stack(np.meshgrid(along, across, indexing="ij"), axis=-1)

        energy = self.weights**2
        self._energy, self._total = float(energy.sum()), float(self.weights.sum())
        places_km = np.stack(np.meshgrid(*self.axes_km, indexing="ij")).reshape(2, -1)
        # The powers at two frequencies Δ apart correlate as exp(−Δᵀ·roughness·Δ).
        self.roughness = 4 * np.pi**2 * np.cov(places_km, aweights=energy.ravel(), bias=True)
        # How much of one independent value each sample of the spectrum is worth.
        self.sample_share = self._energy**2 / float((energy**2).sum()) / np.prod(self._shape)

    def power(self, field: Array) -> Array:
        """The periodogram at `frequencies`, as a density."""
        transform = fft.fftshift(fft.rfft2(field * self.weights, self._shape), axes=0)
        return np.asarray(np.abs(transform) ** 2 * self.cell_km**2 / self._energy)

    def peak_power(self, amplitude: float) -> float:
        """What a plane wave of this amplitude gives at its own frequency."""
        return (amplitude * self._total * self.cell_km / 2) ** 2 / self._energy

    def curvature_gain(self, frequencies: Array) -> Array:
        return np.asarray(4 * (np.sin(np.pi * self.cell_km * frequencies) ** 2).sum(axis=-1))

    def separation(self, frequencies: Array, frequency: Array) -> Array:
        """Δᵀ·roughness·Δ to a frequency or to its mirror image, which is the same wave."""
        offsets = (frequencies - sign * frequency for sign in (1, -1))
        return np.asarray(
            np.minimum(*(np.einsum("ni,ni->n", each @ self.roughness, each) for each in offsets))
        )

    def carrier(self, frequency: Array) -> Array:
        along, across = (np.exp(2j * np.pi * f * km) for f, km in zip(frequency, self.axes_km, strict=True))
        return np.asarray(np.outer(along, across))

    def amplitude(self, field: Array, frequency: Array) -> complex:
        """c of the wave Re(c · carrier)."""
        return complex(2 * np.vdot(self.carrier(frequency), field * self.weights) / self._total)

    def climb(self, field: Array, frequency: Array) -> Array:
        """From near a peak to its top, by Newton's method on the logarithm of the power."""
        tapered, start = field * self.weights, frequency
        for _ in range(_NEWTON_STEPS):
            along, across = (
                np.exp(-2j * np.pi * f * km) * (-2j * np.pi * km) ** np.arange(3)[:, None]
                for f, km in zip(frequency, self.axes_km, strict=True)
            )
            moments = along @ tapered @ across.T
            moments /= moments[0, 0]
            slope = np.array([moments[1, 0], moments[0, 1]])
            second = np.array([[moments[2, 0], moments[1, 1]], [moments[1, 1], moments[0, 2]]])
            bend = (second - np.outer(slope, slope)).real
            if np.linalg.eigvalsh(bend).max() >= 0:
                break
            frequency = frequency - np.linalg.solve(bend, slope.real)
        return frequency if self.separation(frequency[None], start)[0] < 1 else start

    def p_value(self, score: float, lowest: float, highest: float) -> float:
        """The chance that a whitened spectrum reaches `score` anywhere between two frequencies.

        The mean number of peaks that high is the expected Euler characteristic of a χ² field.
        """
        area, edge = np.pi * (highest**2 - lowest**2) / 2, np.pi * (highest + lowest)
        density, level = np.sqrt(np.linalg.det(self.roughness)), max(score, 1.5)
        peaks = area * density * (2 * level - 1) / (2 * np.pi) + edge / 2 * np.sqrt(density * level / np.pi)
        return float(-np.expm1(-max(peaks, 1.0) * np.exp(-level)))

    def score_for(self, p_value: float, lowest: float, highest: float) -> float:
        """The inverse of `p_value`, for small values."""
        score = 10.0
        for _ in range(8):
            score += np.log(self.p_value(score, lowest, highest) / p_value)
        return float(score)
