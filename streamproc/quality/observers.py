"""Model observers: each turns images, stacked on the first axis, into test statistics."""

import numpy as np
from scipy import fft, linalg, ndimage

from streamproc.arrays import Array
from streamproc.detection.spectrum import curvature

_GABOR_OCTAVES = (-0.5, 0.0, 0.5)
_GABOR_TURNS_DEG = (-20.0, 0.0, 20.0)


class Hotelling:
    """The best linear observer, for the covariance K = diag(noise) + W·Wᵀ.

    The columns of W are noise-free backgrounds less their mean, over √N. By the matrix-inversion lemma only
    an N × N matrix is ever formed.
    """

    def __init__(self, backgrounds: Array, noise_variance: Array | float) -> None:
        self.mean = backgrounds.mean(axis=0, dtype=float)
        self._noise = np.broadcast_to(noise_variance, self.mean.shape).ravel().astype(float)
        self._samples = (backgrounds - self.mean).reshape(len(backgrounds), -1) / len(backgrounds) ** 0.5
        self._factor = linalg.cho_factor(
            np.eye(len(backgrounds)) + self._samples / self._noise @ self._samples.T
        )

    def solve(self, images: Array) -> Array:
        """K⁻¹·image."""
        weighted = images.reshape(len(images), -1) / self._noise
        explained = linalg.cho_solve(self._factor, self._samples @ weighted.T).T @ self._samples
        return np.asarray(weighted - explained / self._noise).reshape(images.shape)

    def known_signal(self, images: Array, signals: Array) -> Array:
        """sᵀK⁻¹(g − ḡ) over its standard deviation, so that each image may have a signal of its own."""
        templates = self.solve(signals)
        return np.asarray(_dot(templates, images - self.mean) / np.sqrt(_dot(templates, signals)))

    def ring(self, images: Array, wavelength_cells: float) -> Array:
        """Σ|FT(K⁻¹(g − ḡ))| over a ring: for a wave of which only the wavelength is known."""
        transforms = fft.fft2(self.solve(images - self.mean))
        return np.asarray(np.abs(transforms[:, ring_mask(self.mean.shape, wavelength_cells)]).sum(axis=1))

    def channelised(self, images: Array, signal: Array, channels: Array) -> Array:
        """`known_signal` for an observer who sees only the image's products with a few channels."""
        matrix = channels.reshape(len(channels), -1)
        seen = matrix @ self._samples.T
        covariance = (matrix * self._noise) @ matrix.T + seen @ seen.T
        expected = matrix @ signal.ravel()
        template = np.linalg.lstsq(covariance, expected)[0]
        outputs = (images - self.mean).reshape(len(images), -1) @ matrix.T
        return np.asarray(outputs @ template / np.sqrt(expected @ template))


class Scanning:
    """The highest peak on a ring, for a background whose statistics are the same everywhere.

    K is then diagonal in frequency, which takes far fewer backgrounds to learn than `Hotelling` needs.
    """

    def __init__(self, backgrounds: Array, noises: Array) -> None:
        self.mean = backgrounds.mean(axis=0, dtype=float)
        power = sum((self._moduli(each) ** 2).mean(axis=0) for each in (backgrounds - self.mean, noises))
        self._sigma = np.sqrt(ndimage.uniform_filter(power, 3, mode="wrap"))

    def __call__(self, images: Array, wavelength_cells: float) -> Array:
        ring = ring_mask(self._sigma.shape, wavelength_cells)
        return np.asarray((self._moduli(images - self.mean)[:, ring] / self._sigma[ring]).max(axis=1))

    @staticmethod
    def _moduli(images: Array) -> Array:
        from scipy.signal.windows import tukey

        rows, cols = images.shape[1:]
        taper = np.outer(tukey(rows, 0.3)[1:-1], tukey(cols, 0.3)[1:-1])
        return np.asarray(
            np.abs(fft.fft2((curvature(images) * taper).astype(np.float32), (3 * rows, 3 * cols)))
        )


def ring_mask(shape: tuple[int, ...], wavelength_cells: float) -> Array:
    """The frequencies within three quarters of a step of the wavelength, which leaves no gap in the ring."""
    radius = np.hypot(fft.fftfreq(shape[0])[:, None], fft.fftfreq(shape[1]))
    return np.asarray(np.abs(radius - 1 / wavelength_cells) <= 0.75 / min(shape))


def gabor_channels(shape: tuple[int, ...], cycles_per_cell: Array) -> Array:
    """Three frequencies, three directions and two phases around a wave vector, under one Gaussian."""
    rows, cols = np.meshgrid(*(np.arange(size) - (size - 1) / 2 for size in shape), indexing="ij")
    envelope = np.exp(-8 * ((rows / shape[0]) ** 2 + (cols / shape[1]) ** 2))
    centre = complex(*cycles_per_cell)
    vectors = [centre * 2**n * np.exp(1j * np.radians(a)) for n in _GABOR_OCTAVES for a in _GABOR_TURNS_DEG]
    phases = 2 * np.pi * np.array([k.real * rows + k.imag * cols for k in vectors])
    return np.asarray(envelope * np.concatenate([np.cos(phases), np.sin(phases)]))


def _dot(a: Array, b: Array) -> Array:
    return np.asarray((a * b).reshape(len(a), -1).sum(axis=1))
