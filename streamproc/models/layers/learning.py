"""What the layer model learns from its residual: the layer's altitude and the law of reflection."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from streamproc.arrays import Array
from streamproc.models.layers.band import Band
from streamproc.models.layers.window import Atmosphere
from streamproc.projection.layer_fit.strip import MOMENTS, ROWS_PER_NODE

_WELL_COVERED = 0.5
_MIN_CELLS = 64
_MIN_TERMS = 4
# Longer waves are mimicked by the sheets, and shorter ones are smeared away.
_PARALLAX_WAVELENGTHS_KM = (35.0, 200.0)
# Shorter patterns of cloud move too much from one sheet to the next.
_CLOUD_WAVELENGTHS_KM = (50.0, 200.0)
# A wavenumber counts once its power is this many times that of the noise.
_MIN_POWER = 8.0
# A travelling wave mimics parallax, so no wavenumber counts for more than this signal-to-noise ratio.
_MAX_LEVERAGE = 30.0
# Successive sweeps share most of their views, and neighbouring wavenumbers share their noise.
_VARIANCE_FACTOR = 6.0
# Chance alone would often pass a lower bar, and the estimate would wander off where parallax is scarce.
_SURPRISE_SIGMAS = 3.0
# Vaguer corrections lean downward, and many of them would add up to tens of kilometres.
_VAGUEST_STEP_KM = 10.0

Step = tuple[float, float]
"""A measured correction and its variance."""
_UNKNOWN: Step = (0.0, np.inf)


@dataclass
class Filter:
    """A Kalman filter for a quantity that drifts by `drift` a sweep and stays within `bounds`."""

    variance: float
    drift: float
    largest_move: float
    bounds: tuple[float, float]

    def updated(self, value: float, step: Step) -> float:
        correction, noise = step
        if noise == np.inf:
            return value
        # A correction far beyond its noise shows that the filter was too sure of itself.
        variance = max(self.variance, correction**2 - _SURPRISE_SIGMAS**2 * noise)
        gain = variance / (variance + noise)
        self.variance = (1 - gain) * variance + self.drift**2
        move = min(max(gain * correction, -self.largest_move), self.largest_move)
        return min(max(value + move, self.bounds[0]), self.bounds[1])


def altitude_step_km(band: Band, atmosphere: Atmosphere, final_row: int) -> Step:
    """How much higher the layer lies than assumed.

    At a wrong altitude each view is shifted in proportion to its tangent, so the residual's slope against
    the tangent is the layer's own gradient times the error, less what the sheets have absorbed.
    The priors give part of every wave to the sheets, which tilts the residual even at the right altitude;
    left in, that pull would lift a smooth layer by many kilometres.
    """
    slope, _, covered = _regression(band.moments.data[: MOMENTS // 2])
    covered[: max(final_row - band.maps.first_row, 0)] = False
    if covered.sum() < _MIN_CELLS:
        return _UNKNOWN
    box, taper = _tapered(covered)
    shape = [fft.next_fast_len(size, real=True) for size in taper.shape]
    gradient = np.gradient(band.maps.data[0], axis=0)[box] / band.levels.scale
    gradient, tilt = (fft.rfft2(np.nan_to_num(each) * taper, shape) for each in (gradient, slope[box]))
    power = np.abs(gradient) ** 2
    # Columns are solved apart, so noise is about white across the track, where the layer is smooth.
    noise_power = power[:, power.shape[1] // 4 : power.shape[1] // 2 + 1].mean(axis=1, keepdims=True) + 1e-20
    # The neighbours set a wavenumber's weight, which so hardly depends on its own noise.
    ratio = (9 * ndimage.uniform_filter(power / noise_power, 3) - power / noise_power) / 8
    cycles_per_row = np.abs(fft.fftfreq(shape[0]))
    usable = _within(cycles_per_row / band.grid.cell_km, _PARALLAX_WAVELENGTHS_KM)
    weight = usable * (ratio > _MIN_POWER) / np.maximum(ratio / _MAX_LEVERAGE, 1)
    left, _, pull = _left_in_residual(band, atmosphere, cycles_per_row)
    terms = -weight * ((gradient.conj() * tilt).real - pull[:, None] * power) * band.grid.cell_km
    step = _root(terms, weight * left[:, None] * (power - noise_power))
    return step if step[1] < _VAGUEST_STEP_KM**2 else _UNKNOWN


def lambertian_step(band: Band, atmosphere: Atmosphere) -> Step:
    """How much more the sheets dim with the slant than assumed, judged by their own pattern."""
    slope, _, covered = _regression(band.moments.data[MOMENTS // 2 :, ::ROWS_PER_NODE])
    if covered.sum() < _MIN_CELLS:
        return _UNKNOWN
    box, taper = _tapered(covered)
    below, slope = (
        fft.rfft(np.diff(np.nan_to_num(each[box]), axis=0, prepend=0) * taper, axis=0)
        for each in (band.below() / band.levels.scale, slope)
    )
    cycles_per_row = fft.rfftfreq(len(taper), ROWS_PER_NODE)
    usable = _within(cycles_per_row / band.grid.cell_km, _CLOUD_WAVELENGTHS_KM)
    left = _left_in_residual(band, atmosphere, cycles_per_row)[1]
    terms = (usable * (below.conj() * slope).real).sum(axis=0)
    return _root(terms, (usable * left[:, None] * np.abs(below) ** 2).sum(axis=0))


def _within(cycles_per_km: Array, wavelengths_km: tuple[float, float]) -> Array:
    return ((cycles_per_km * wavelengths_km[0] < 1) & (cycles_per_km * wavelengths_km[1] > 1))[:, None]


def _left_in_residual(band: Band, atmosphere: Atmosphere, cycles_per_row: Array) -> Array:
    """For each wavenumber, the share that the fit does not absorb of an error in altitude and in the law,
    and the residual's slope at the right altitude for each unit of the fitted layer's gradient.

    With tangents spread evenly, each wavenumber is a fit of its own, with one unknown for each height.
    """
    _, spread, covered = _regression(band.moments.data[: MOMENTS // 2])
    if not covered.any():
        return np.zeros((3, len(cycles_per_row)))
    prior, drops, weight = band.prior(), band.window.drops(atmosphere), band.moments.data[0][covered].mean()
    tangents = np.linspace(-1, 1, 16) * np.sqrt(2.65 * spread[covered].mean() / weight)
    slant, angles = 1 / np.sqrt(1 + tangents**2) - 1, 2 * np.pi * cycles_per_row[:, None]
    basis = np.exp(1j * angles[..., None] * tangents[:, None] * (drops - drops[0]))
    sheets = len(drops) - 1
    probes = np.stack(
        [basis[..., 0] * tangents, basis[..., 1 + sheets // 2] * (slant - slant.mean())], axis=-1
    )
    basis[..., 1:] *= 1 + atmosphere.lambertian * slant[:, None]
    steps = np.array([1] + [ROWS_PER_NODE] * sheets)
    sigma = np.array([prior.layer_sigma] + [prior.sheet_sigma] * sheets)
    correlation = np.array([prior.layer_correlation] + [prior.sheet_correlation] * sheets)
    spectra = (
        steps * sigma**2 * (1 - correlation**2) / abs(1 - correlation * np.exp(1j * angles * steps)) ** 2
    )
    covariance = (basis * spectra[:, None]) @ basis.conj().transpose(0, 2, 1) * weight / len(tangents)
    left = np.linalg.solve(covariance + np.eye(len(tangents)), np.dstack([probes, basis[..., 0]]))
    shares = (probes.conj() * left[..., :2]).sum(axis=1).real / (abs(probes) ** 2).sum(axis=1)
    wave_residual = left[..., 2]
    wave_gain = spectra[:, 0] * weight * wave_residual.real.mean(axis=1)
    gradient = wave_gain * np.maximum(np.sin(angles[:, 0]), 1e-6)
    return np.vstack([shares.T, wave_residual.imag @ tangents / (tangents @ tangents) / gradient])


def _regression(moments: Array) -> tuple[Array, Array, Array]:
    """In each cell the residual's slope and the weighted spread behind it, and where that is enough."""
    weight, total, squares, residual, product = moments
    mean = total / np.maximum(weight, 1e-20)
    spread = squares - total * mean
    covered = spread > max(_WELL_COVERED * np.percentile(spread[::4, ::4], 90), 1e-5 * squares.max())
    covered[[0, -1]] = False
    return np.divide(product - residual * mean, spread, out=0 * spread, where=covered), spread, covered


def _tapered(covered: Array) -> tuple[tuple[slice, ...], Array]:
    """The box around the covered cells, and a weight that falls smoothly to zero at their edge."""
    box = ndimage.find_objects(covered.astype(np.int8))[0]
    inside = ndimage.uniform_filter(covered[box].astype(np.float32), (25, 9), mode="constant")
    return box, np.clip(2 * inside - 1, 0, 1) ** 2 * covered[box]


def _root(terms: Array, slopes: Array) -> Step:
    """The x for which noisy terms are x times their slopes."""
    slope = float(slopes.sum())
    if not slope > 0 or np.count_nonzero(slopes) < _MIN_TERMS:
        return _UNKNOWN
    root = float(terms.sum()) / slope
    return root, _VARIANCE_FACTOR * float(((terms - root * slopes) ** 2).sum()) / slope**2 + 1e-12
