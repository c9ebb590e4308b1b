"""The airglow layer and what lies beneath it, as functions of place and time.

Random fields are tiles whose periods differ, so the scene is endless and never repeats as a whole.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, special

from streamproc.arrays import Array
from streamproc.errors import InputError
from streamproc_sim.airglow.marcher import Layer, Surface, cloud_tops, layer_columns, packet_columns
from streamproc_sim.airglow.measured import read_layer
from streamproc_sim.airglow.settings import AirglowSettings, RoughClouds
from streamproc_sim.airglow.waves import KRASSOVSKY_RATIO, Waves

_TILE = 1024
_LUMP_TILE = 512
_LUMPS_PER_RADIUS_SQUARED = 2.0
_LUMP_RADIUS_TEXELS = 14.0
_ENERGY_GAP_K = 259.58
_STRENGTH_RATIO = 2.644
# Temperature has lumps of its own as well, this many times the lumpiness.
_OWN_TEMPERATURE_LUMPS = 0.2
_VAPOUR_SCALE_HEIGHT_KM = 2.0
_CITY_KM_PER_TEXEL = 1.7
_ROUGH_KM_PER_TEXEL = 1.5
_NO_TEXTURES = np.zeros((0, 2, 2), np.float32)


class _Line(NamedTuple):
    """A band's mean, and the relative change of its brightness for a relative change of temperature."""

    mean: float
    per_temperature: float


class Scene:
    """The truth of a pass, on the chart's x and y."""

    def __init__(self, settings: AirglowSettings, seed: int, heading_rad: float) -> None:
        self._settings = settings
        lumps, waves, below, rough, stretch, sky = (
            np.random.default_rng([seed, 1, part]) for part in range(6)
        )
        self._lumps = [_lumpy_tile(lumps, settings.fine_lumps) for _ in range(2)]
        self._image = np.zeros((2, 2), np.float32) if settings.image is None else _read_image(settings.image)
        self.waves = Waves(settings, waves, heading_rad)
        self.wave_table = self.waves.table
        self._measured = settings.swath and read_layer(settings.swath, settings.swath_start_km, stretch)
        self._level_phase, self._moon_rad = sky.integers(2) / 2, sky.uniform(0, 2 * np.pi)
        self._rough = _rough_tiles(rough, settings.rough_clouds) if settings.rough_clouds.cover else None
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
        self._surfaces: dict[str, Surface] = {band: self._surface(band) for band in settings.bands}

    def layer(self, band: str) -> Layer:
        return self._layers[band]

    def surface(self, band: str) -> Surface:
        return self._surfaces[band]

    def column(self, band: str, x_km: Array, y_km: Array, time_s: Array | float) -> Array:
        """The true vertical column of a band's own line, without the continuum."""
        x, y, time = (np.array(each, float).ravel() for each in np.broadcast_arrays(x_km, y_km, time_s))
        layer = self.layer(band)
        upright = np.zeros_like(x)
        column = layer_columns(layer, x, y, time) + packet_columns(layer, x, y, upright, upright, time)
        return np.asarray(column - layer.continuum).reshape(np.shape(x_km))

    def cloud_top_km(self, x_km: Array, y_km: Array) -> Array:
        """The height of what is seen straight down, 0 where that is the ground."""
        x, y = (np.array(each, float).ravel() for each in (x_km, y_km))
        upright = np.zeros_like(x)
        tops = cloud_tops(self.surface(self._settings.bands[0]), x, y, upright, upright)
        return np.asarray(tops[2]).reshape(np.shape(x_km))

    def temperature_k(self, x_km: Array, y_km: Array, time_s: Array | float) -> Array:
        ratio = self.column("p12", x_km, y_km, time_s) / self.column("p14", x_km, y_km, time_s)
        return np.asarray(_ENERGY_GAP_K / np.log(_STRENGTH_RATIO * ratio))

    def _layer(self, band: str) -> Layer:
        settings, line = self._settings, self._lines[band]
        gain = line.mean * (1 + line.per_temperature / KRASSOVSKY_RATIO)
        own = line.mean * line.per_temperature * _OWN_TEMPERATURE_LUMPS
        lumps = (settings.lumpiness * (gain * self._lumps[0] + own * self._lumps[1])).astype(np.float32)
        spots = np.array(
            [(s.along_km, s.across_km, s.sigma_km, s.amplitude * line.mean) for s in settings.spots]
        )
        swath, swath_place = _NO_TEXTURES, (0.0, 0.0, 0.0)
        if self._measured and line.mean:
            # The level says how much hydroxyl there is. Only what is finer goes with the temperature.
            column, level, (along_km, across_km), start_km = self._measured
            own_column = level * np.maximum(column / level, 0) ** (gain / line.mean)
            swath = np.array([own_column, level], np.float32)
            swath_place = (1 / along_km, 1 / across_km, -start_km)
        swing = (settings.level_ratio - 1) / (settings.level_ratio + 1)
        return Layer(
            mean=float(line.mean),
            continuum=float(settings.continuum),
            sigma_km=settings.layer_sigma_km,
            lumps=lumps if settings.lumpiness else lumps[:0],
            lump_texels_per_km=_LUMP_RADIUS_TEXELS / settings.lump_radius_km,
            waves=self.waves.plane * [1, 1, 1, 1, gain],
            packets=self.waves.packets * [*[1] * 12, gain],
            spots=spots.reshape(-1, 4).astype(float),
            image=self._image,
            image_gain=0.0 if settings.image is None else float(gain * settings.image_contrast),
            image_texels_per_km=1 / settings.image_km_per_pixel,
            swing=(swing, 0.5 / settings.level_km, float(self._level_phase)),
            swath=swath,
            swath_place=swath_place,
        )

    def _surface(self, band: str) -> Surface:
        settings = self._settings
        decks = np.zeros((len(self._decks) + 1, 5))
        for index, deck in enumerate(self._decks):
            threshold = special.ndtri(np.clip(1 - deck.cover, 1e-12, 1 - 1e-12))
            reflectance = deck.reflectance * self._transmission(band, deck.altitude_km)
            texel_km = settings.cloud_size_km / 20 * (1 + 0.13 * index)
            decks[index] = deck.altitude_km, deck.relief_km, threshold, reflectance, 1 / texel_km
        decks[-1, 4] = 1 / 3.1
        through = float(self._transmission(band, 0.0))
        ground = (settings.water_reflectance * through, settings.soil_reflectance * through)
        lights = (settings.city_brightness * through, 1 / _CITY_KM_PER_TEXEL)
        rough = _NO_TEXTURES
        if self._rough is not None:
            height_km, brightness = self._rough
            rough = np.array(
                [height_km, brightness * self._transmission(band, height_km.clip(0))], np.float32
            )
        moon_x, moon_y = settings.moon_anisotropy * np.array([np.cos(self._moon_rad), np.sin(self._moon_rad)])
        return Surface(
            self._fields,
            decks,
            *ground,
            self._cities,
            *lights,
            settings.lambertian,
            rough,
            settings.rough_clouds.top_km,
            1 / _ROUGH_KM_PER_TEXEL,
            (settings.moonlight, float(moon_x), float(moon_y)),
        )

    def _transmission(self, band: str, altitude_km: Array | float) -> Array | float:
        """Water vapour absorbs `q` on its way down and up again."""
        depth = self._settings.q_optical_depth * np.exp(-altitude_km / _VAPOUR_SCALE_HEIGHT_KM)
        return np.asarray(np.exp(-depth)) if band == "q" else 1.0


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


def _cloud_tile(random: np.random.Generator, texels: float = 20, exponent: float = 2) -> Array:
    """A Gaussian field of this correlation length. At finer scales its amplitude goes as k^−exponent."""
    squared = fft.fftfreq(_TILE)[:, None] ** 2 + fft.rfftfreq(_TILE) ** 2
    amplitude = (1 / (1 + squared * (2 * np.pi * texels) ** 2)).astype(np.float32) ** (exponent / 2)
    white = random.standard_normal((*amplitude.shape, 2), np.float32).view(np.complex64)[..., 0]
    return _standardised(fft.irfft2(white * amplitude))


def _rough_tiles(random: np.random.Generator, clouds: RoughClouds) -> tuple[Array, Array]:
    """Height and reflectance, from fields with Kolmogorov's spectrum. High clouds tend to be brighter.

    The height goes below 0 in the gaps, so that interpolating it does not widen the clouds.
    """
    texels = clouds.outer_scale_km / (2 * np.pi) / _ROUGH_KM_PER_TEXEL
    rank, mottle = (special.ndtr(_cloud_tile(random, texels, 4 / 3)) for _ in range(2))
    height = 1 - (1 - rank) / clouds.cover
    return clouds.top_km * height, clouds.reflectance * (0.3 + 0.4 * np.sqrt(height.clip(0)) + 0.3 * mottle)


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
