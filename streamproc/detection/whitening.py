"""A stretch of the map, filtered so that its background is white noise of unit variance."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, special

from streamproc.arrays import Array
from streamproc.detection.background import MapSpectrum
from streamproc.detection.spectrum import Taper, curvature
from streamproc.detection.stretch import Stretch

_MARGIN_KM = 60.0
# No map is taken to be cleaner than this share of its own variation, or whitening would amplify rounding.
_NOISE_FLOOR = 2e-3
_QUANTILES = special.ndtri(np.arange(0.5, 15) / 15)
_FILL_CELLS = (24.0, 8.0, 3.0, 1.2)
# At first, and each time that the background is learnt again.
_FILL_ITERATIONS = (8, 3)


@dataclass(frozen=True, eq=False)
class Cutout:
    """A part of the white map on cells just fine enough for one packet. χ² is the plain sum of squares."""

    along_km: Array
    across_km: Array
    residual: Array
    weight: Array
    apron: Array
    gain: Array

    def whitened(self, images: Array) -> Array:
        """What these images of relative radiance would add to `residual`."""
        spectra = fft.rfft2((images * self.apron).astype(np.float32)) * self.gain
        return np.asarray(fft.irfft2(spectra, self.weight.shape) * self.weight)


class WhiteMap:
    """The stretch's relative radiance, less the packets found so far, on a grid with an unseen margin.

    `weight` is 0 where unseen and below 1 where uncertain. `radii` are the lengths of the frequencies of its
    `spectrum`.
    """

    def __init__(self, stretch: Stretch, highest_per_km: float) -> None:
        self.cell_km = cell_km = stretch.cell_km
        relative, weight = stretch.relative
        margin = int(np.clip(_MARGIN_KM / cell_km, 6, 24))
        self.shape = tuple(2 * fft.next_fast_len((size + 1) // 2 + margin, True) for size in weight.shape)
        self.inner = tuple(slice(margin, margin + size) for size in weight.shape)
        self.along_km, self.across_km = (
            first + (np.arange(size) - margin) * cell_km
            for first, size in zip(stretch.origin_km, self.shape, strict=True)
        )
        self.weight, self._relative = np.zeros((2, *self.shape), np.float32)
        self.weight[self.inner], self._relative[self.inner] = weight, relative
        self.seen = self.weight > 0
        # Packets fade out in the margin, so that they do not wrap around in a Fourier transform.
        self._aprons = [
            np.sin(np.pi / 2 * np.minimum(np.minimum(np.arange(n), np.arange(n)[::-1]) / margin, 1)) ** 2
            for n in self.shape
        ]
        self._apron = np.outer(*self._aprons).astype(np.float32)
        along, across = fft.fftfreq(self.shape[0], cell_km), fft.rfftfreq(self.shape[1], cell_km)
        self.radii = np.hypot(along[:, None], across).astype(np.float32)
        guess, seen = np.zeros(self.shape, np.float32), fft.rfft2(self.seen.astype(np.float32))
        for cells in _FILL_CELLS:
            blur = np.exp(np.maximum(-2 * (np.pi * cells * cell_km * self.radii) ** 2, -30))
            guess += self._filtered((self._relative - guess) * self.seen, blur) / (
                fft.irfft2(seen * blur, self.shape) + 0.02
            )
        self._relative = np.where(self.seen, self._relative, guess * self._apron)
        self._floor = (_NOISE_FLOOR * relative[weight > 0].std()) ** 2 + 1e-20
        self._error_variance = stretch.error_variance

        self._curved = np.isfinite(curvature(np.where(weight > 0, 0.0, np.nan)))
        self._background = MapSpectrum(
            Taper(self._curved, cell_km, self.shape), highest_per_km, stretch.frame_step_km
        )
        self.learn_background(first=True)

    def learn_background(self, first: bool = False) -> None:
        """Fit the spectrum of what is left of the map, and whiten by it. At `first` that holds its waves."""
        curved = curvature(self._relative[self.inner]) * self._curved * self.weight[self.inner][1:-1, 1:-1]
        variance, self._excess, self._doubt = self._background.fit(
            curved, self._floor, self._error_variance, supple=not first
        )
        self._gain = variance**-0.5
        self._fill(_FILL_ITERATIONS[0 if first else 1])
        self._patchiness: dict[int, float] = {}
        self._residual: Array | None = None
        self._spectrum: Array | None = None

    def subtract(self, image: Array) -> None:
        """Take a packet's relative radiance out of the map."""
        self._relative -= image * self._apron
        self._residual = self._spectrum = None

    @property
    def residual(self) -> Array:
        """The map whitened, times `weight`."""
        if self._residual is None:
            self._residual = self._filtered(self._relative, self._gain) * self.weight
        return self._residual

    @property
    def spectrum(self) -> Array:
        """Of `residual`."""
        if self._spectrum is None:
            self._spectrum = fft.rfft2(self.residual)
        return self._spectrum

    def mean_under(self, envelope: Array) -> float:
        """Of the relative radiance."""
        return float(np.average(self._relative, weights=envelope * self.seen))

    def misfit(self, frequency: Array, sigmas_km: Array) -> tuple[float, float]:
        """For a packet with this σ on each axis, the background's power over what the whitening takes it to
        be, and the variance of its logarithm."""
        centre = frequency if frequency[1] >= 0 else -frequency
        along, across = centre[:, None] + _QUANTILES / (2**1.5 * np.pi * sigmas_km[:, None])
        excess, doubt = (
            self._sampled(each, along, np.abs(across)).mean() for each in (self._excess, self._doubt)
        )
        return float(excess), float(doubt)

    def patchiness(self, radius: float) -> float:
        """The variance of the background's relative power from place to place, in the octave of a frequency.

        It is what the kurtosis has over a Gaussian's, beyond chance.
        """
        if (octave := round(np.log2(radius))) not in self._patchiness:
            band = np.abs(np.log2(self.radii + 1e-10) - octave) < 0.5
            power = fft.irfft2(self.spectrum * band, self.shape)[self.seen].astype(float) ** 2
            chance = np.sqrt(8 / 3 / max(band.mean() * power.size, 1))
            excess = (power**2).mean() / (3 * power.mean() ** 2 + 1e-60) - 1
            self._patchiness[octave] = float(np.clip(excess - chance, 0, 1))
        return self._patchiness[octave]

    def cutout(self, box_km: Array, highest_per_km: Array) -> Cutout:
        """Between `box_km[0]` and `box_km[1]`, with the frequencies up to the highest on each axis."""
        lengths_km = np.multiply(self.shape, self.cell_km)
        rows, cols = sizes = [
            min(2 * fft.next_fast_len(int(np.clip(np.ceil(length * highest), 6, size)), True), size)
            for length, highest, size in zip(lengths_km, highest_per_km, self.shape, strict=True)
        ]
        share = rows * cols / self.weight.size
        spectrum = self.spectrum[np.r_[: rows // 2, -rows // 2 : 0], : cols // 2 + 1]
        residual = fft.irfft2(spectrum, sizes) * np.float32(share**0.5)
        steps_km, starts_km, picked = lengths_km / sizes, (self.along_km[0], self.across_km[0]), []
        for (low, high), step, start, size in zip(box_km.T, steps_km, starts_km, sizes, strict=True):
            first, last = max(int((low - start) / step), 0), min(int((high - start) / step) + 1, size)
            count = min(fft.next_fast_len(max(last - first, 8), True), size)
            picked.append(np.arange(count) + min(first, size - count))
        along, across = (each * step for each, step in zip(picked, steps_km, strict=True))
        cells = [
            np.minimum(np.rint(km / self.cell_km).astype(int), size - 1)
            for km, size in zip((along, across), self.shape, strict=True)
        ]
        # A coarse cell on an edge holds only a part of the signal.
        shares = [
            np.clip(
                (step + self.cell_km) / 2 - np.abs(km[:, None] - np.arange(size) * self.cell_km),
                0,
                self.cell_km,
            ).astype(np.float32)
            / np.float32(step)
            for km, step, size in zip((along, across), steps_km, self.shape, strict=True)
        ]
        frequencies = fft.fftfreq(len(along), steps_km[0]), fft.rfftfreq(len(across), steps_km[1])
        return Cutout(
            along_km=(starts_km[0] + along)[:, None],
            across_km=starts_km[1] + across,
            residual=residual[picked[0]][:, picked[1]],
            weight=shares[0] @ self.weight @ shares[1].T,
            apron=self._apron[cells[0]][:, cells[1]],
            gain=self._sampled(self._gain, *frequencies) / np.float32(share**0.5),
        )

    def _sampled(self, half_plane: Array, along: Array, across: Array) -> Array:
        """At the nearest frequencies."""
        rows = np.rint(along * self.shape[0] * self.cell_km).astype(int)
        cols = np.rint(across * self.shape[1] * self.cell_km).astype(int)
        return np.asarray(
            half_plane[(rows % len(half_plane))[:, None], np.minimum(cols, half_plane.shape[1] - 1)]
        )

    def _filtered(self, image: Array, gain: Array) -> Array:
        return np.asarray(fft.irfft2(fft.rfft2(image.astype(np.float32, copy=False)) * gain, self.shape))

    def _fill(self, iterations: int) -> None:
        """Move the gaps toward their likeliest values, so that no edge looks like a wave."""
        filled, gaps = self._relative, ~self.seen
        # Conjugate gradients on the whitened map's energy, preconditioned by the spectrum itself.
        precision = self._gain**2
        spectrum = 1 / (precision + np.percentile(precision[::4, ::4], 2))
        pull, direction, before = -self._filtered(filled, precision) * gaps, np.float32(0), 1.0
        for _ in range(iterations):
            step = self._filtered(pull, spectrum) * gaps
            if (now := float(np.vdot(pull, step))) <= 0:
                break
            direction, before = step + now / before * direction, now
            response = self._filtered(direction, precision) * gaps
            length = now / float(np.vdot(direction, response))
            filled, pull = filled + length * direction, pull - length * response
        self._relative = filled
