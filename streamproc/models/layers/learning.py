"""What the layer model learns from its residual: the layer's altitude and the law of reflection."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from streamproc.arrays import Array
from streamproc.models.layers.band import Band
from streamproc.models.layers.window import Atmosphere
from streamproc.projection.strip import MOMENTS, ROWS_PER_NODE

_WELL_COVERED = 0.5
_MIN_CELLS = 64
# Longer waves are mimicked by the sheets, and shorter ones are smeared away.
_PARALLAX_WAVELENGTHS_KM = (20.0, 200.0)
# A wavenumber counts once its power is this many times that of the noise.
_MIN_POWER = 3.0
# A travelling wave mimics parallax, so no wavenumber counts for more than this signal-to-noise ratio.
_MAX_LEVERAGE = 5.0
# Successive sweeps share most of their views, and neighbouring wavenumbers share their noise.
_VARIANCE_FACTOR = 6.0

Step = tuple[float, float]
"""A measured correction and its variance."""
_UNKNOWN: Step = (0.0, np.inf)


@dataclass
class Filter:
    """A Kalman filter for a quantity that drifts by `drift` a sweep, within `bounds`."""

    variance: float
    drift: float
    bounds: tuple[float, float]

    def updated(self, value: float, step: Step) -> float:
        gain, limit = self.variance / (self.variance + step[1]), 2 * self.variance**0.5
        move = min(max(gain * step[0], -limit), limit)
        if gain > 0:
            # A large move shows that the linear step does not hold yet.
            self.variance = max((1 - gain) * self.variance + self.drift**2, move**2 / 2)
        return min(max(value + move, self.bounds[0]), self.bounds[1])


def altitude_step_km(band: Band, atmosphere: Atmosphere, final_row: int) -> Step:
    """How much higher the layer lies than assumed.

    At a wrong altitude each view is shifted in proportion to its tangent, so the residual's slope against
    the tangent is the layer's own gradient times the error, less what the sheets have absorbed.
    """
    slope, spread, covered = _regression(band.moments.data[: MOMENTS // 2])
    covered[: max(final_row - band.maps.first_row, 0)] = False
    if covered.sum() < _MIN_CELLS:
        return _UNKNOWN
    box, taper = _tapered(covered)
    shape = [fft.next_fast_len(size, real=True) for size in taper.shape]
    layer, noise = (
        np.gradient(each.data[0, box[0].start - 1 :][:, box[1]], axis=0)[1 : len(taper) + 1]
        / band.levels.scale
        for each in (band.maps, band.noise)
    )
    gradient, noise, tilt = (
        fft.rfft2(np.nan_to_num(each) * taper, shape) for each in (layer, noise, slope[box])
    )
    power, noise_power = np.abs(gradient) ** 2, ndimage.uniform_filter(np.abs(noise) ** 2, (3, 25)) + 1e-20
    # The neighbours set a wavenumber's weight, which so hardly depends on its own noise.
    ratio = (9 * ndimage.uniform_filter(power, 3) - power) / 8 / noise_power
    cycles_per_row = np.abs(fft.fftfreq(shape[0]))
    wavelength_km = band.grid.cell_km / np.maximum(cycles_per_row, 1e-9)[:, None]
    usable = (wavelength_km > _PARALLAX_WAVELENGTHS_KM[0]) & (wavelength_km < _PARALLAX_WAVELENGTHS_KM[1])
    weight = usable * (ratio > _MIN_POWER) / np.maximum(ratio / _MAX_LEVERAGE, 1)
    left = _left_by_sheets(band, atmosphere, cycles_per_row, band.moments.data[0][covered], spread[covered])
    terms = -weight * (gradient.conj() * tilt).real * band.grid.cell_km
    return _root(terms, float((weight * left[:, None] * (power - noise_power)).sum()))


def _left_by_sheets(
    band: Band, atmosphere: Atmosphere, cycles_per_row: Array, weight: Array, spread: Array
) -> Array:
    """The share of a slope against the tangent that stays in the residual, for each wavenumber.

    With tangents spread evenly, each wavenumber is a fit of its own, with one unknown for each height.
    """
    prior, drops = band.prior(), band.window.drops(atmosphere)
    tangents = np.linspace(-1, 1, 24) * np.sqrt(3 * spread.mean() / weight.mean())
    angles = 2 * np.pi * cycles_per_row[:, None]
    basis = np.exp(1j * angles[..., None] * tangents[:, None] * (drops - drops[0]))
    basis[..., 1:] *= 1 + atmosphere.lambertian * (1 / np.sqrt(1 + tangents[:, None] ** 2) - 1)
    sheets = len(drops) - 1
    steps = np.array([1] + [ROWS_PER_NODE] * sheets)
    sigma = np.array([prior.layer_sigma] + [prior.sheet_sigma] * sheets)
    correlation = np.array([prior.layer_correlation] + [prior.sheet_correlation] * sheets)
    spectra = (
        steps * sigma**2 * (1 - correlation**2) / np.abs(1 - correlation * np.exp(1j * angles * steps)) ** 2
    )
    covariance = (basis * spectra[:, None]) @ basis.conj().transpose(0, 2, 1) * weight.mean() / len(tangents)
    left = np.linalg.solve(covariance + np.eye(len(tangents)), tangents)
    return np.asarray((left @ tangents).real / (tangents @ tangents))


def _regression(moments: Array) -> tuple[Array, Array, Array]:
    """In each cell the residual's slope and the weighted spread behind it, and where that is enough."""
    weight, total, squares, residual, product = moments
    mean = total / np.maximum(weight, 1e-20)
    spread = squares - total * mean
    covered = spread > max(_WELL_COVERED * np.percentile(spread[::4, ::4], 90), 1e-5 * squares.max())
    covered[[0, -1]] = False
    return np.divide(product - residual * mean, spread, out=0 * spread, where=covered), spread, covered


def lambertian_step(band: Band) -> Step:
    """How much more the sheets dim with the slant than assumed, judged by their own pattern."""
    slope, _, covered = _regression(band.moments.data[MOMENTS // 2 :, ::ROWS_PER_NODE])
    if covered.sum() < _MIN_CELLS:
        return _UNKNOWN
    box, taper = _tapered(covered)
    node_km = ROWS_PER_NODE * band.grid.cell_km

    def pattern(image: Array) -> Array:
        fine, coarse = (ndimage.gaussian_filter1d(image[box], km / node_km, axis=0) for km in (10, 30))
        return np.asarray(fine - coarse)

    below = pattern(np.nan_to_num(band.below()) / band.levels.scale)
    terms = (taper * below * pattern(slope)).sum(axis=0)
    return _root(terms, float((taper * below**2).sum()))


def _tapered(covered: Array) -> tuple[tuple[slice, ...], Array]:
    """The box around the covered cells, and a weight that falls smoothly to zero at their edge."""
    box = ndimage.find_objects(covered.astype(np.int8))[0]
    inside = ndimage.uniform_filter(covered[box].astype(np.float32), (25, 9), mode="constant")
    return box, np.clip(2 * inside - 1, 0, 1) ** 2 * covered[box]


def _root(terms: Array, slope: float) -> Step:
    """The root of a linear equation whose terms are noisy."""
    if not slope > 0:
        return _UNKNOWN
    return float(terms.sum()) / slope, _VARIANCE_FACTOR * float((terms**2).sum()) / slope**2
