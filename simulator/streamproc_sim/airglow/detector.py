"""An InGaAs focal plane read with correlated double sampling."""

import numpy as np
from scipy import ndimage

from streamproc.arrays import Array
from streamproc_sim.airglow.settings import DetectorSettings

GAIN_E_PER_DN = 4.0
READ_NOISE_E = 70.0
_RESET_NOISE_E = 300.0
_BIAS_DN = 2000.0
_FULL_SCALE_DN = 2**14 - 1
_DARK_DOUBLING_K = 7.0
_DRIFT_PERIOD_S = 900.0


def signal_e_s(settings: DetectorSettings) -> float:
    """The rate at which a pixel has the wanted signal-to-noise ratio in one exposure."""
    other_e2, snr2 = 2 * READ_NOISE_E**2 + settings.dark_e_s * settings.exposure_s, settings.pixel_snr**2
    return float(snr2 + np.sqrt(snr2**2 + 4 * snr2 * other_e2)) / 2 / settings.exposure_s


def blurred(image: Array, settings: DetectorSettings) -> Array:
    """Optical blur, and charge that leaks to the neighbours in a row."""
    leak, spread = settings.crosstalk, settings.blur_px**2
    for axis, variance in ((0, spread), (1, spread + 2 * leak)):
        # Repeated three-tap passes keep the variance exact where a sampled Gaussian would not.
        passes = int(np.ceil(variance / 0.5))
        for _ in range(passes):
            side = variance / passes / 2
            image = ndimage.correlate1d(image, [side, 1 - 2 * side, side], axis, mode="nearest")
    return image


def system_mtf(settings: DetectorSettings, wavelength_km: float, pixel_km: float, smear_km: float) -> float:
    """Along the track at nadir: smear, the pixel's width and optical blur. The wave is taken as still."""
    blur = np.exp(-2 * (np.pi * settings.blur_px * pixel_km / wavelength_km) ** 2)
    return float(np.sinc(smear_km / wavelength_km) * np.sinc(pixel_km / wavelength_km) * blur)


class Detector:
    """The active square lies between margins an eighth of its side wide, whose outer halves are masked."""

    def __init__(self, settings: DetectorSettings, seed: list[int]) -> None:
        self._settings, self._seed = settings, seed
        size, random = settings.pixels, np.random.default_rng(seed)
        self.margin = size // 8
        self.shape = (size, size + 2 * self.margin)
        self.active = np.s_[:, self.margin : self.margin + size]
        self._down, self._right = np.linspace(-1, 1, size)[:, None], np.linspace(-1, 1, self.shape[1])
        self.bias_dn = _BIAS_DN + random.normal(0, 20, self.shape)
        self.response = 1 + settings.response_spread * random.standard_normal(self.shape)
        hot = random.random(self.shape) < settings.hot_fraction
        self._dark_e_s = settings.dark_e_s * np.where(hot, random.uniform(3, 40, self.shape), 1)
        self._glow_e_s = settings.glow_e_s * np.exp(-np.hypot(self._down - 1, self._right + 1) / 0.2)
        self._drift_phases = random.uniform(0, 2 * np.pi, 3)

    def dark_e_s(self, time_s: float) -> Array:
        """Dark current follows the temperature, whose level and two gradients drift."""
        level, down, right = self._settings.drift_k * np.sin(
            2 * np.pi * time_s / _DRIFT_PERIOD_S + self._drift_phases
        )
        warmer_k = level + 0.3 * (down * self._down + right * self._right)
        return np.asarray(self._dark_e_s * np.exp2(warmer_k / _DARK_DOUBLING_K) + self._glow_e_s)

    def read(
        self, light_e_s: Array | float, time_s: float, exposure_s: float, step: int
    ) -> tuple[Array, Array]:
        """The signal read and the reset read."""
        settings, random = self._settings, np.random.default_rng([*self._seed, step + 1])
        rate_e_s = self.dark_e_s(time_s)
        rate_e_s[self.active] += light_e_s * self.response[self.active]
        charge_e, reset_e = rate_e_s * exposure_s, np.zeros(self.shape)
        if settings.noise:
            charge_e = random.poisson(np.maximum(charge_e, 0)).astype(float)
            hits = random.integers(charge_e.size - 1, size=random.poisson(settings.hits_per_s * exposure_s))
            for pixel in (hits, hits + 1):
                charge_e.flat[pixel] += random.exponential(5000, len(hits))
            reset, first, second = random.standard_normal((3, *self.shape), np.float32)
            reset_e += _RESET_NOISE_E * reset + READ_NOISE_E * first
            charge_e += _RESET_NOISE_E * reset + READ_NOISE_E * second
        return self._digitised(charge_e), self._digitised(reset_e)

    def radiance(self, light_e_s: Array, step: int) -> Array:
        """What perfect calibration would leave: the light and its noise."""
        settings, random = self._settings, np.random.default_rng([*self._seed, step + 1])
        variance_e2 = (
            np.maximum(light_e_s, 0) + settings.dark_e_s
        ) * settings.exposure_s + 2 * READ_NOISE_E**2
        noise_e = settings.noise * np.sqrt(variance_e2) * random.standard_normal(light_e_s.shape, np.float32)
        return np.asarray(light_e_s + noise_e / settings.exposure_s, np.float32)

    def _digitised(self, charge_e: Array) -> Array:
        return np.asarray(
            np.clip(np.rint(self.bias_dn + charge_e / GAIN_E_PER_DN), 0, _FULL_SCALE_DN), np.uint16
        )
