"""Gravity waves: their tables for the ray marcher, and their true properties."""

from dataclasses import dataclass

import numpy as np

from streamproc.arrays import Array
from streamproc_sim.airglow.chart import Chart
from streamproc_sim.airglow.settings import AirglowSettings, Wave

# Brightness changes this many times as much as temperature, in relative terms.
KRASSOVSKY_RATIO = 2.0
_DEFAULT_SPEED_M_S = 40.0
_STRAIGHT_KM = 1e12
_SURFACE_GRAVITY_M_S2 = 9.80665
_EARTH_RADIUS_KM = 6371.0


@dataclass(frozen=True)
class TrueWave:
    """A wave at the peak of its envelope, or rings at their centre.

    `azimuth_deg` is the course, from the local north; rings have none. `amplitude` is that of the
    vertical column, and `emission_amplitude` that inside the layer. The momentum flux is per unit density.
    """

    lat: float
    lon: float
    wavelength_km: float
    azimuth_deg: float | None
    amplitude: float
    emission_amplitude: float
    size_km: float | None
    speed_m_s: float
    vertical_wavelength_km: float | None
    momentum_flux_m2_s2: float | None


class Waves:
    """`table` holds every wave as a plane one. `plane` and `packets` divide them as `marcher.Layer` does."""

    def __init__(self, settings: AirglowSettings, random: np.random.Generator, heading_rad: float) -> None:
        self._settings = settings
        table, packets = [], []
        for wave in settings.waves:
            azimuth_deg, phase_deg = random.uniform(0, 360, 2)
            course = np.radians(azimuth_deg if wave.azimuth_deg is None else wave.azimuth_deg) - heading_rad
            phase = (phase_deg if wave.phase_deg is None else wave.phase_deg) / 360
            ahead, right, per_km = np.cos(course), np.sin(course), 1 / wave.wavelength_km
            per_s = self._speed_m_s(wave) / 1e3 * per_km
            at_origin = phase - per_km * (ahead * wave.along_km + right * wave.across_km)
            table.append((ahead * per_km, right * per_km, per_s, at_origin, wave.amplitude))
            # Energy that goes up has its phase moving down.
            per_km_up = (-1 if wave.upward else 1) / (wave.vertical_wavelength_km or np.inf)
            size_km = wave.size_km or np.inf
            crests = (0.0, wave.radius_km or 0.0) if wave.rings else (wave.radius_km or _STRAIGHT_KM, 0.0)
            place = (wave.along_km, wave.across_km, ahead, right)
            envelope = (1 / size_km, 1 / (wave.width_km or size_km), *crests)
            packets.append((*place, per_km, per_km_up, per_s, phase, *envelope, wave.amplitude))
        plane = np.array([wave.is_plane for wave in settings.waves], bool)
        self.table: Array = np.reshape(table, (-1, 5))
        self.plane: Array = self.table[plane]
        self.packets: Array = np.reshape(packets, (-1, 13))[~plane]

    def truth(self, chart: Chart) -> list[TrueWave]:
        """Each wave, in the order of the settings."""
        found = []
        for wave, row in zip(self._settings.waves, self.table, strict=True):
            place = np.array([wave.along_km, wave.across_km])
            true_km, azimuth_deg = chart.step(place, row[:2] * wave.wavelength_km)
            m_per_km = 2 * np.pi / (wave.vertical_wavelength_km or np.inf)
            cancellation = float(np.exp(-((self._settings.layer_sigma_km * m_per_km) ** 2) / 2))
            found.append(
                TrueWave(
                    *chart.degrees(*place),
                    wavelength_km=wave.wavelength_km * true_km,
                    azimuth_deg=None if wave.rings else azimuth_deg,
                    amplitude=wave.amplitude * cancellation,
                    emission_amplitude=wave.amplitude,
                    size_km=wave.size_km,
                    speed_m_s=self._speed_m_s(wave),
                    vertical_wavelength_km=wave.vertical_wavelength_km,
                    momentum_flux_m2_s2=self._momentum_flux_m2_s2(wave),
                )
            )
        return found

    def _frequency_rad_s(self, wavelength_km: float, vertical_km: float) -> float:
        """The intrinsic frequency: ω² = N² k² / (k² + m² + 1 / 4H²)."""
        k, m = 2 * np.pi / wavelength_km, 2 * np.pi / vertical_km
        total = np.sqrt(k**2 + m**2 + 1 / (2 * self._settings.scale_height_km) ** 2)
        return float(self._settings.buoyancy_rad_s * k / total)

    def _speed_m_s(self, wave: Wave) -> float:
        if wave.speed_m_s is not None:
            return wave.speed_m_s
        if wave.vertical_wavelength_km is None:
            return _DEFAULT_SPEED_M_S
        frequency_rad_s = self._frequency_rad_s(wave.wavelength_km, wave.vertical_wavelength_km)
        return frequency_rad_s * wave.wavelength_km * 1e3 / (2 * np.pi)

    def _momentum_flux_m2_s2(self, wave: Wave) -> float | None:
        """The mean of u′w′, where w′ = ω g T′ / (N² T) and, by continuity, u′ = w′ m / k."""
        if (vertical_km := wave.vertical_wavelength_km) is None:
            return None
        gravity_m_s2 = _SURFACE_GRAVITY_M_S2 / (1 + self._settings.layer_km / _EARTH_RADIUS_KM) ** 2
        lift_m = gravity_m_s2 / self._settings.buoyancy_rad_s**2 * wave.amplitude / KRASSOVSKY_RATIO
        upward_m_s = self._frequency_rad_s(wave.wavelength_km, vertical_km) * lift_m
        return upward_m_s**2 * wave.wavelength_km / vertical_km / 2
