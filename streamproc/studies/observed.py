"""The observers of one point of a detectability study, trained, and its test scenes."""

from collections.abc import Mapping, Sequence
from typing import Literal, TypeAlias

import numpy as np
from scipy import ndimage

from streamproc.arrays import Array
from streamproc.quality.observers import Hotelling, Scanning, gabor_channels

Observer: TypeAlias = Literal["ring", "scanning", "hotelling", "channelised"]
Scenes: TypeAlias = Sequence[Mapping[str, Array]]


class Observed:
    """The first of the noise-free `backgrounds` recur as `noisy`. `present` is by amplitude in kelvin."""

    def __init__(
        self,
        backgrounds: Scenes,
        noisy: Scenes,
        absent: Scenes,
        present: Mapping[float, Scenes],
        wavelength_km: float,
        mirrored: bool,
    ) -> None:
        side = min(len(scene["image"]) for group in (backgrounds, absent) for scene in group)

        def stacked(scenes: Scenes) -> Array:
            return np.array([scene["image"][:side, :side] for scene in scenes], float)

        clean, self._absent = stacked(backgrounds), stacked(absent)
        self._present = {amplitude_k: stacked(scenes) for amplitude_k, scenes in present.items()}
        noises = stacked(noisy) - clean[: len(noisy)]
        if mirrored:
            mean = clean.mean(axis=0)
            clean = mean + np.concatenate([np.flip(clean - mean, axes) for axes in ((), 1, 2, (1, 2))])
        variance = ndimage.gaussian_filter((noises**2).mean(axis=0), side / 8) + 1e-12
        self._hotelling, self._scanning = Hotelling(clean, variance), Scanning(clean, noises)
        self._wavelength = wavelength_km / float(absent[0]["cell_km"])
        self._planes = np.array([scene["plane"] for scene in next(iter(present.values()))])
        rows, cols = np.indices((side, side)) - (side - 1) / 2
        self._signals = np.cos(2 * np.pi * np.tensordot(self._planes, [rows, cols, np.ones_like(rows)], 1))

    def images(self, amplitude_k: float | None) -> Array:
        if amplitude_k is None:
            return self._absent
        # For an amplitude that was not rendered, the change that the nearest one made is scaled.
        nearest_k = min(self._present, key=lambda k: abs(k - amplitude_k))
        return np.asarray(self._absent + (self._present[nearest_k] - self._absent) * amplitude_k / nearest_k)

    def statistics(self, observer: Observer, amplitude_k: float | None) -> Array:
        images, hotelling = self.images(amplitude_k), self._hotelling
        if observer == "ring":
            return hotelling.ring(images, self._wavelength)
        if observer == "scanning":
            return self._scanning(images, self._wavelength)
        if observer == "hotelling":
            return hotelling.known_signal(images, self._signals)
        return np.concatenate(
            [
                hotelling.channelised(image[None], signal, gabor_channels(signal.shape, plane[:2]))
                for image, signal, plane in zip(images, self._signals, self._planes, strict=True)
            ]
        )

    def amplitudes(self, amplitude_k: float) -> Array:
        """The generalised least-squares estimate of each scene's wave, as a share of the mean."""
        templates, images = (
            self._hotelling.solve(self._signals),
            self.images(amplitude_k) - self._hotelling.mean,
        )
        return np.asarray(
            (templates * images).sum(axis=(1, 2)) / (templates * self._signals).sum(axis=(1, 2))
        )
