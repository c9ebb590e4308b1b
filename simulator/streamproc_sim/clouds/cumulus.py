"""The true cloud: a shape that eddies keep stirring. Lengths are in metres and extinction in km⁻¹."""

import numpy as np
from scipy.ndimage import map_coordinates

from streamproc.arrays import Array
from streamproc_sim.clouds.large_eddy import read_large_eddy
from streamproc_sim.clouds.settings import CloudsSettings

_TURRETS = 14
_MODES = 48
_SHORTEST_EDDY_M, _LONGEST_EDDY_M = 60.0, 400.0
_STIRRING_M = 15.0
_MIXING = 0.3
_UPDRAUGHT_M_S = 0.5
# Adiabatic growth: extinction 300 m above the base, for about 100 droplets in a cm³ and some dilution.
_CORE_PER_KM, _CORE_HEIGHT_M = 80.0, 300.0
_MARGIN = 0.06


class Cumulus:
    """Fills a box of size `extent` (x, y, z) that drifts with the wind."""

    def __init__(self, extent: Array, settings: CloudsSettings, seed: int) -> None:
        random = np.random.default_rng([seed, 0])
        counts = np.maximum(np.rint(extent / settings.cell_m), 2).astype(int)
        self.cell = extent / counts
        self._axes = [(np.arange(count) + 0.5) * side for count, side in zip(counts, self.cell, strict=True)]
        self._turbulence = settings.turbulence
        if settings.file is None:
            self._shape = _turrets(self._axes, extent, random)
        else:
            self._shape = _fitted(*read_large_eddy(settings.file), counts)

        # Four random fields, each of unit variance: the displacement's components, and the dilution.
        ways = random.normal(size=(4, _MODES, 3))
        wavelengths = np.exp(random.uniform(np.log(_SHORTEST_EDDY_M), np.log(_LONGEST_EDDY_M), (4, _MODES)))
        self._waves = 2 * np.pi * ways / (np.linalg.norm(ways, axis=-1) * wavelengths)[..., None]
        # Kolmogorov: an eddy's speed goes as the cube root of its size.
        sizes = np.cbrt(wavelengths) * np.sqrt(2 / (wavelengths ** (2 / 3)).sum(axis=1, keepdims=True))
        self._amplitudes = sizes * np.exp(2j * np.pi * random.random((4, _MODES)))
        # Normal frequencies give the correlation exp(−t² / correlation_s²).
        self._rates = random.normal(0, np.sqrt(2) / settings.correlation_s, (4, _MODES))
        self._rates -= _UPDRAUGHT_M_S * self._waves[..., 2]

    def extinction(self, time_s: float) -> Array:
        """Indexed [z, y, x] in the drifting box."""
        *moves, dilution = (self._turbulence * self._eddies(which, time_s) for which in range(4))
        places = np.indices(self._shape.shape, np.float32)
        for axis, move in enumerate(moves):
            places[2 - axis] += _STIRRING_M / self.cell[axis] * move
        stirred = map_coordinates(self._shape, places, order=1)
        return np.asarray(
            stirred * np.exp(_MIXING * dilution - (_MIXING * self._turbulence) ** 2 / 2), np.float32
        )

    def _eddies(self, which: int, time_s: float) -> Array:
        x, y, z = (np.exp(1j * np.outer(self._axes[i], self._waves[which, :, i])) for i in range(3))
        now = self._amplitudes[which] * np.exp(1j * self._rates[which] * time_s)
        return np.asarray(((z[:, None] * y * now) @ x.T).real, np.float32)


def _turrets(axes: list[Array], extent: Array, random: np.random.Generator) -> Array:
    """Overlapping bubbles on a flat base, which narrow with height and are diluted toward their edges."""
    z, y, x = np.meshgrid(
        *(axis / size for axis, size in zip(axes[::-1], extent[::-1], strict=True)), indexing="ij"
    )
    inside = np.zeros(x.shape)
    for height in np.linspace(0.15, 0.72, _TURRETS):
        radii = random.uniform(0.8, 1.15) * np.array([0.25, 0.29, 0.21]) * (1.15 - 0.5 * height)
        centre = 0.5 + (0.5 - _MARGIN - radii[:2]) * random.uniform(-1, 1, 2) * (1.1 - 0.6 * height)
        offsets = (x - centre[0], y - centre[1], z - height)
        inside = np.maximum(
            inside, 1 - np.sqrt(sum((d / r) ** 2 for d, r in zip(offsets, radii, strict=True)))
        )
    above_base_m = np.maximum(z - _MARGIN, 0) * extent[2]
    core = _CORE_PER_KM * (above_base_m / _CORE_HEIGHT_M) ** (2 / 3)
    return np.asarray(core * -np.expm1(-inside / 0.3), np.float32)


def _fitted(extinction: Array, altitudes_km: Array, counts: Array) -> Array:
    """The cloudy part of a field, stretched along each axis to fill the box but for a margin."""
    occupied = np.argwhere(extinction > 0)
    levels = np.arange(len(altitudes_km))
    axes = []
    for axis, (first, last) in enumerate(zip(occupied.min(axis=0), occupied.max(axis=0), strict=True)):
        share = ((np.arange(counts[2 - axis]) + 0.5) / counts[2 - axis] - _MARGIN) / (1 - 2 * _MARGIN)
        place = first - 0.5 + share * (last - first + 1)
        if axis == 0 and last > first:
            within = np.interp(place, [first, last], altitudes_km[[first, last]])
            place += np.interp(within, altitudes_km, levels) - np.clip(place, first, last)
        axes.append(place)
    places = np.meshgrid(*axes, indexing="ij")
    return np.asarray(map_coordinates(extinction, places, order=1, mode="grid-constant"))
