"""The airglow layer and what lies beneath it, as functions of place and time.

Random fields are tiles whose periods differ, so the scene is endless and never repeats as a whole.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, special

from streamproc.arrays import Array
from streamproc.errors import InputError
from streamproc_sim.airglow.marcher import Layer, Surface, layer_columns
from streamproc_sim.airglow.settings import AirglowSettings

_TILE = 1024
_LUMP_TILE = 512
_LUMPS_PER_RADIUS_SQUARED = 2.0
_LUMP_RADIUS_TEXELS = 14.0
_ENERGY_GAP_K = 259.58
_STRENGTH_RATIO = 2.644
# Brightness changes this many times as much as temperature, in relative terms.
_KRASSOVSKY_RATIO = 2.0
# Temperature has lumps of its own as well, this many times the lumpiness.
_OWN_TEMPERATURE_LUMPS = 0.2
_VAPOUR_SCALE_HEIGHT_KM = 2.0
_CITY_KM_PER_TEXEL = 1.7


class _Line(NamedTuple):
    """A band's mean, and the relative change of its brightness for a relative change of temperature."""

    mean: float
    per_temperature: float


class Scene:
    def __init__(self, settings: AirglowSettings, seed: int, heading_rad: float) -> None:
        self._settings = settings
        lumps, waves, below = (np.random.default_rng([seed, 1, part]) for part in range(3))
        self._lumps = [_lumpy_tile(lumps, settings.fine_lumps) for _ in range(2)]
        self._image = np.zeros((2, 2), np.float32) if settings.image is None else _read_image(settings.image)
        self.wave_table = np.zeros((len(settings.waves), 5))
        for row, wave in zip(self.wave_table, settings.waves, strict=True):
            azimuth_deg, phase_deg = waves.uniform(0, 360, 2)
            direction = (
                np.radians(azimuth_deg if wave.azimuth_deg is None else wave.azimuth_deg) - heading_rad
            )
            phase = (phase_deg if wave.phase_deg is None else wave.phase_deg) / 360
            cycles_km = (
                np.array([np.cos(direction), np.sin(direction), wave.speed_m_s / 1e3]) / wave.wavelength_km
            )
            row[:] = (*cycles_km, phase, wave.amplitude)
        self._decks = sorted(settings.clouds, key=lambda deck: -deck.altitude_km)
        self._fields = np.stack([_cloud_tile(below) for _ in range(len(self._decks) + 1)])
        self._cities = _city_tile(below, settings.cities_per_million_km2)
        ratio = _ENERGY_GAP_K / settings.temperature_k
        self._lines = {
            "p12": _Line(1.0, 0.0),
            "p14": _Line(_STRENGTH_RATIO / np.exp(ratio), ratio),
            "q": _Line(1.3, -0.3),
            "background": _Line(0.0, 0.0),
        }
        self._layers = {band: self._layer(band) for band in self._lines}

    def layer(self, band: str) -> Layer:
        return self._layers[band]

    def surface(self, band: str) -> Surface:
        settings = self._settings
        decks = np.zeros((len(self._decks) + 1, 5))
        for index, deck in enumerate(self._decks):
            threshold = special.ndtri(np.clip(1 - deck.cover, 1e-12, 1 - 1e-12))
            reflectance = deck.reflectance * self._transmission(band, deck.altitude_km)
            texel_km = settings.cloud_size_km / 20 * (1 + 0.13 * index)
            decks[index] = deck.altitude_km, deck.relief_km, threshold, reflectance, 1 / texel_km
        decks[-1, 4] = 1 / 3.1
        through = self._transmission(band, 0.0)
        ground = (settings.water_reflectance * through, settings.soil_reflectance * through)
        lights = (settings.city_brightness * through, 1 / _CITY_KM_PER_TEXEL)
        return Surface(self._fields, decks, *ground, self._cities, *lights, settings.lambertian)

    def column(self, band: str, x_km: Array, y_km: Array, time_s: Array | float) -> Array:
        """The true vertical column of a band's own line, without the continuum."""
        x, y, time = (np.array(each, float).ravel() for each in np.broadcast_arrays(x_km, y_km, time_s))
        layer = self.layer(band)
        return np.asarray(layer_columns(layer, x, y, time) - layer.continuum).reshape(np.shape(x_km))

    def temperature_k(self, x_km: Array, y_km: Array, time_s: Array | float) -> Array:
        ratio = self.column("p12", x_km, y_km, time_s) / self.column("p14", x_km, y_km, time_s)
        return np.asarray(_ENERGY_GAP_K / np.log(_STRENGTH_RATIO * ratio))

    def _layer(self, band: str) -> Layer:
        settings, line = self._settings, self._lines[band]
        gain = line.mean * (1 + line.per_temperature / _KRASSOVSKY_RATIO)
        own = line.mean * line.per_temperature * _OWN_TEMPERATURE_LUMPS
        lumps = (settings.lumpiness * (gain * self._lumps[0] + own * self._lumps[1])).astype(np.float32)
        spots = np.array(
            [(s.along_km, s.across_km, s.sigma_km, s.amplitude * line.mean) for s in settings.spots]
        )
        return Layer(
            mean=float(line.mean),
            continuum=float(settings.continuum),
            lumps=lumps,
            lump_texels_per_km=_LUMP_RADIUS_TEXELS / settings.lump_radius_km,
            waves=self.wave_table * [1, 1, 1, 1, gain],
            spots=spots.reshape(-1, 4).astype(float),
            image=self._image,
            image_gain=0.0 if settings.image is None else float(gain * settings.image_contrast),
            image_texels_per_km=1 / settings.image_km_per_pixel,
        )

    def _transmission(self, band: str, altitude_km: float) -> float:
        """Water vapour absorbs `q` on its way down and up again."""
        depth = self._settings.q_optical_depth * np.exp(-altitude_km / _VAPOUR_SCALE_HEIGHT_KM)
        return float(np.exp(-depth)) if band == "q" else 1.0


def _standardised(field: Array) -> Array:
    return np.asarray((field - field.mean()) / (field.std() or 1), np.float32)


def _lumpy_tile(random: np.random.Generator, fine_share: float) -> Array:
    """Rolland and Barrett's lumpy background: exp(−r² / radius²) about uniformly random points.

    Lumps of a quarter the radius make up `fine_share` of the standard deviation.
    """

    def lumps(radius_texels: float) -> Array:
        points = random.poisson(_LUMPS_PER_RADIUS_SQUARED / radius_texels**2, (_LUMP_TILE, _LUMP_TILE))
        return _standardised(
            fft.irfft2(ndimage.fourier_gaussian(fft.rfft2(points), radius_texels / 2**0.5, _LUMP_TILE))
        )

    return np.asarray(
        (1 - fine_share**2) ** 0.5 * lumps(_LUMP_RADIUS_TEXELS) + fine_share * lumps(_LUMP_RADIUS_TEXELS / 4)
    )


def _cloud_tile(random: np.random.Generator) -> Array:
    """A Gaussian field, 20 texels in correlation length, with a power law below that for ragged edges."""
    squared = fft.fftfreq(_TILE)[:, None] ** 2 + fft.rfftfreq(_TILE) ** 2
    amplitude = (1 / (1 + squared * (2 * np.pi * 20) ** 2)).astype(np.float32)
    white = random.standard_normal((*amplitude.shape, 2), np.float32).view(np.complex64)[..., 0]
    return _standardised(fft.irfft2(white * amplitude))


def _city_tile(random: np.random.Generator, per_million_km2: float) -> Array:
    tile, offsets = np.zeros((_TILE, _TILE), np.float32), np.arange(-12, 13)
    for _ in range(random.poisson(per_million_km2 * (_TILE * _CITY_KM_PER_TEXEL / 1e3) ** 2)):
        row, col = random.integers(_TILE, size=2)
        profile = np.exp(-0.5 * (offsets / random.uniform(1, 3.5)) ** 2)
        tile[np.ix_((row + offsets) % _TILE, (col + offsets) % _TILE)] += random.uniform(0.2, 1) * np.outer(
            profile, profile
        )
    return tile


def _read_image(path: Path) -> Array:
    """Indexed [x, y], with the top of the picture leading."""
    from PIL import Image

    try:
        with Image.open(path) as image:
            return np.ascontiguousarray(_standardised(np.asarray(image.convert("F"))[::-1]))
    except (OSError, ValueError) as error:
        raise InputError(f"simulator.image: cannot read {path}: {error}") from error
