"""From how a packet's visibility changes with the viewing angle to its vertical wavelength and its flux.

A wave cos(k·x + m·z − ωt) in a Gaussian layer of standard deviation σ, seen along a ray that runs τ for each
unit that it descends, keeps exp(−σ²(k·τ − m)²/2) of its amplitude. Along the track, the logarithm of its
complex amplitude therefore has a known curvature in τ, a real slope that gives m, and an imaginary slope that
gives ω if the layer's altitude is known. Clouds lie far below, so their phase turns many times faster.
"""

import math
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from streamproc.arrays import Array
from streamproc.detection.views import Visibility
from streamproc.physics.constants import FWHM_SIGMAS

GRAVITY_M_S2 = 9.54
"""At the layer's altitude."""

_DRAWS = 4000
# The clouds' power and the noise are not known, so the fit is averaged over these multiples of their guesses.
_CLOUD_POWERS = np.geomspace(1e-4, 10, 9)
_NOISE_POWERS = np.geomspace(0.5, 128, 8)
# The spread of the cloud tops' heights, and a wider one for the small share of their light that depends on
# the angle in other ways.
_CLOUD_SPREADS_KM, _CLOUD_SHARES = (5.0, 14.0), (1.0, 0.01)
# The spread of the vertical wavenumbers of the layer's other structure, in radians per km.
_OTHER_WAVENUMBER = 0.15
# Of the camera's response, for each unit of τ; and of the layer's level, the blur and the envelope's top.
_RESPONSE_ERROR, _AMPLITUDE_ERROR = 0.01, 0.09
# A vertical wavenumber counts as measured this many standard deviations from zero.
_MEASURED_SIGMAS = 3.5
_WIDEST_RATIO, _WIDEST_SPEED_M_S = 3.0, 80.0
# The amplitudes in the views and in the map must agree within this factor.
_MAP_RATIO = 1.5
# How far the height at which a packet's rows were placed may lie from the pass's estimate.
_LOCAL_ALTITUDE_KM = 0.6
_USUAL_SPEED_M_S, _NOTABLE_SHIFT_KM = 50.0, 0.5


@dataclass(frozen=True)
class Assumptions:
    """What the views cannot tell. `altitude_uncertainty_km` is None if the model does not estimate it."""

    layer_fwhm_km: float
    buoyancy_frequency_rad_s: float
    krassovsky_ratio: float
    altitude_uncertainty_km: float | None = None


@dataclass(frozen=True)
class Structure:
    """`fields` are those of a `Packet` that could be measured. `sense` is +1 if the wave travels along its
    wave vector, −1 against it, and 0 if that is not known."""

    fields: dict[str, Any]
    sense: int = 0


def structure(
    seen: Visibility, wavenumber: Array, in_map: float, score: float, share: float, known: Assumptions
) -> Structure:
    """For amplitudes that are relative to the radiance and free of blur, at a wave vector in radians per km.

    `in_map` is the packet's amplitude in the map, `score` its power over the background's there, and `share`
    its part in the structure from which the layer's altitude is estimated.
    """
    along, across = wavenumber
    variance_km2, k = (known.layer_fwhm_km / FWHM_SIGMAS) ** 2, float(np.hypot(along, across))
    if abs(along) * seen.depth_km * np.ptp(seen.tan_along) < np.pi:
        return Structure({})
    random = np.random.default_rng(0)
    amplitude, slope = _drawn(seen, along, variance_km2, score, random)
    amplitude = np.abs(amplitude) * np.exp(random.normal(0, np.hypot(_AMPLITUDE_ERROR, score**-0.5), _DRAWS))
    upright = np.exp(-variance_km2 * (along * seen.tan_along) ** 2 / 2)
    # The map is a mean over the angles, in which a wave that moves partly cancels.
    by_angle = np.exp(complex(np.median(slope.real), np.median(slope.imag)) * seen.tan_along)
    in_views = np.median(amplitude) * abs(np.average(by_angle, weights=upright))
    # If the views and the map disagree, the fit has followed the clouds or a fault of some angles.
    if amplitude.std() > 0.3 * amplitude.mean() or not 1 / _MAP_RATIO < in_views / in_map < _MAP_RATIO:
        return Structure({})
    offset = slope.real / (variance_km2 * along)
    m, inside = (
        offset + across * seen.tan_across,
        amplitude * np.exp(np.minimum(variance_km2 * offset**2 / 2, 30)),
    )
    fields: dict[str, Any] = {}
    if amplitude.std() < 0.15 * amplitude.mean():
        fields["corrected_amplitude"] = float(np.median(amplitude))
    leans = abs(m.mean()) > _MEASURED_SIGMAS * m.std()
    # Otherwise the layer's depth may have cancelled any share of it.
    if leans or m.std() * variance_km2**0.5 < 0.2:
        fields |= _interval("emission_amplitude", "", inside, _WIDEST_RATIO)
    sense, speed_m_s = 0, _USUAL_SPEED_M_S
    if leans:
        # Where the energy goes up the phase goes down, so m is negative along the way of travel.
        sense, m = -int(np.sign(m.mean())), np.abs(m)
        fields |= _interval("vertical_wavelength", "_km", 2 * np.pi / m, np.inf)
        if "emission_amplitude" in fields:
            flux = momentum_flux_m2_s2(k, m, inside / known.krassovsky_ratio, known.buoyancy_frequency_rad_s)
            fields |= _interval("momentum_flux", "_m2_s2", flux, _WIDEST_RATIO**2)
        speed_m_s = 1e3 * known.buoyancy_frequency_rad_s / float(np.hypot(k, m.mean()))

    if known.altitude_uncertainty_km is not None and (
        lag_s := np.polyfit(seen.tan_along, seen.delay_s, 1)[0]
    ):
        # A wave that moves looks the same as one that stands still at another height.
        km_per_m_s = abs(k * lag_s / along) / 1e3
        speeds = -(sense or 1) * 1e3 * slope.imag / (lag_s * k)
        pull_km = share * max(speed_m_s, abs(speeds.mean())) * km_per_m_s
        speeds += random.normal(
            0, math.hypot(known.altitude_uncertainty_km, _LOCAL_ALTITUDE_KM, pull_km / 2) / km_per_m_s, _DRAWS
        )
        fields["may_bias_altitude"] = bool(pull_km > _NOTABLE_SHIFT_KM)
        if 4 * speeds.std() < _WIDEST_SPEED_M_S:
            fields |= _interval("phase_speed", "_m_s", speeds, None)
    return Structure(fields, sense)


def momentum_flux_m2_s2(k: float, m: Array, temperature_share: Array, buoyancy_rad_s: float) -> Array:
    """The mean of u′w′ over a wave's period: ½ · km / (k² + m²) · (g / N)² · (T′ / T)².

    It follows from the polarisation relations with ω² = N²k² / (k² + m²), and holds for steep waves too.
    """
    return np.asarray(k * m / (k**2 + m**2) * (GRAVITY_M_S2 / buoyancy_rad_s * temperature_share) ** 2 / 2)


def _interval(name: str, unit: str, draws: Array, widest_ratio: float | None) -> dict[str, float]:
    low, middle, high = np.percentile(draws, [2.5, 50, 97.5]).tolist()
    if widest_ratio is not None and not high < widest_ratio * low:
        return {}
    return {f"{name}{unit}": middle, f"{name}_low{unit}": low, f"{name}_high{unit}": high}


def _drawn(
    seen: Visibility, along: float, variance_km2: float, score: float, random: np.random.Generator
) -> tuple[Array, Array]:
    """Draws from the posterior of a and s in a·exp(s·τ − σ²k²τ²/2), beside clouds, other waves and noise."""
    tau, data = seen.tan_along, seen.amplitude
    lag, upright = tau[:, None] - tau, np.exp(-variance_km2 * (along * tau) ** 2 / 2)
    size = max(abs(data @ upright / (upright @ upright)), 1e-9)
    # Clouds slide through the window as the angle changes, and dim with the cosine.
    cosine = (1 + tau**2 + seen.tan_across**2) ** -0.5
    clouds = np.exp(1j * along * seen.depth_km * lag - (seen.depth_km * lag / seen.length_km / 2) ** 2)
    clouds *= np.outer(cosine, cosine) * sum(
        share * np.exp(-((along * spread * lag) ** 2) / 2)
        for spread, share in zip(_CLOUD_SPREADS_KM, _CLOUD_SHARES, strict=True)
    )
    tilts = np.outer(tau, tau)
    others = np.exp(np.minimum((variance_km2 * along * _OTHER_WAVENUMBER) ** 2 * tilts, 5)) / score
    fixed = size**2 * np.outer(upright, upright) * (others + 2 * _RESPONSE_ERROR**2 * tilts)
    noise, power = np.diag(seen.variance + (1e-3 * size) ** 2), np.mean(np.abs(data) ** 2)
    covariances = np.array(
        [fixed + c * power * clouds + n * noise for c, n in product(_CLOUD_POWERS, _NOISE_POWERS)]
    )
    whiten = np.linalg.inv(np.linalg.cholesky(covariances))

    # Gauss and Newton's method, for all the covariances at once.
    slope, target = np.zeros(len(whiten), complex), whiten @ data
    for _ in range(8):
        curve = upright * np.exp(slope[:, None] * tau)
        columns = whiten @ np.stack([curve, curve * tau], axis=-1)
        normal = columns.conj().mT @ columns
        best = np.linalg.solve(normal, columns.conj().mT @ target[..., None])[..., 0]
        step = best[:, 1] / (best[:, 0] + 1e-30)
        used, slope = slope, slope + step / np.maximum(np.abs(step), 1) * (np.abs(slope) < 8)
    misfit = (np.abs(target - (columns @ best[..., None])[..., 0]) ** 2).sum(axis=1)
    evidence = 2 * np.log(np.abs(np.diagonal(whiten, axis1=1, axis2=2))).sum(axis=1) - misfit
    evidence -= np.linalg.slogdet(normal)[1]
    chances = np.exp(evidence - evidence.max())
    which = random.choice(len(chances), _DRAWS, p=chances / chances.sum())
    unit = random.normal(0, 0.5**0.5, (_DRAWS, 2, 2)) @ np.array([1, 1j])
    draws = best[which] + (np.linalg.cholesky(np.linalg.inv(normal))[which] @ unit[..., None])[..., 0]
    return draws[:, 0], used[which] + draws[:, 1] / draws[:, 0]
