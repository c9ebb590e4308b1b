"""What the layer model learns from its own fit: levels, the layer's altitude and the law of reflection."""

import numpy as np
from scipy import fft, ndimage

from streamproc.arrays import Array
from streamproc.models.layers.band import Band, Levels
from streamproc.projection.rectify import Patch
from streamproc.projection.strip import ROWS_PER_NODE

# Priors are this much wider than the spread that was seen, so that they decide only what the data cannot.
_PRIOR_WIDENING = 2.0
_MIN_LAYER_SPREAD = 0.03
_MIN_BELOW_SPREAD = 0.005
_WELL_COVERED = 0.5
_MIN_CELLS = 64
_DARKEST_PERCENT = 2

# Longer waves are mimicked by the sheets, and shorter ones are smeared away.
_PARALLAX_WAVELENGTHS_KM = (15.0, 150.0)
# A travelling wave mimics parallax, so no wavenumber counts for more than this signal-to-noise ratio.
_MAX_LEVERAGE = 5.0
_EXPECTED_STEP_KM = 3.0
_EXPECTED_STEP_OF_LAW = 0.2


def first_levels(patch: Patch) -> Levels:
    """A guess from one view."""
    seen = patch.weight > 0
    if not seen.any():
        return Levels(1.0, 0.0, 1.0, 0.0, 1.0)
    level, noise = float(np.median(patch.column[seen])), float(np.median(patch.weight[seen])) ** -0.5
    scale = abs(level) + noise
    return Levels(scale, 0.85 * level, 0.1 * scale, 0.15 * level, 0.3 * scale)


def levels(band: Band, lambertian: float, view: Patch) -> Levels:
    """From the cells that many views have seen."""
    guess, weight, below_weight = (
        first_levels(view),
        band.moments.data[0],
        band.moments.data[3, ::ROWS_PER_NODE],
    )
    layer = band.maps.data[0][weight > _WELL_COVERED * weight.max()]
    below = _below(band)[below_weight > _WELL_COVERED * below_weight.max()]
    if min(layer.size, below.size) < _MIN_CELLS:
        return guess
    # A glow beneath that brightens with the slant just as the layer does is known only by being positive.
    excess = (1 - lambertian) ** 2 * float(np.percentile(below, _DARKEST_PERCENT))
    return Levels(
        guess.scale,
        float(layer.mean()) + excess,
        _PRIOR_WIDENING * max(float(layer.std(dtype=float)), _MIN_LAYER_SPREAD * guess.scale),
        float(below.mean()) - excess,
        _PRIOR_WIDENING * max(float(below.std(dtype=float)), _MIN_BELOW_SPREAD * guess.scale),
    )


def altitude_step_km(band: Band) -> float:
    """How much higher the layer lies than assumed.

    At a wrong altitude each view is shifted in proportion to its tangent, so the residual's slope against
    the tangent is the layer's own gradient times the error.
    """
    _, slope, spread = band.moments.data[:3]
    covered = spread > _WELL_COVERED * spread.max()
    if covered.sum() < _MIN_CELLS:
        return 0.0
    box, taper = _tapered(covered)
    layer, noise = (each[0][box] / band.levels.scale for each in (band.maps.data, band.noise.data))
    tilt = slope[box] / np.maximum(spread[box], 1e-12)
    shape = [fft.next_fast_len(size, real=True) for size in taper.shape]
    gradient, noise, tilt = (
        fft.rfft2(np.nan_to_num(each) * taper, shape)
        for each in (np.gradient(layer, axis=0), np.gradient(noise, axis=0), tilt)
    )
    power, noise_power = np.abs(gradient) ** 2, ndimage.uniform_filter(np.abs(noise) ** 2, (5, 15)) + 1e-20
    # The neighbours alone set a wavenumber's weight, which so stays independent of its own noise.
    ratio = np.maximum((9 * ndimage.uniform_filter(power, 3) - power) / 8 / noise_power - 1, 0)
    cycles_per_km = np.abs(fft.fftfreq(shape[0], band.grid.cell_km))[:, None]
    usable = (cycles_per_km < 1 / _PARALLAX_WAVELENGTHS_KM[0]) & (
        cycles_per_km > 1 / _PARALLAX_WAVELENGTHS_KM[1]
    )
    weight = (
        usable
        * ratio
        / (1 + ratio)
        / np.maximum(np.maximum(ratio, power / noise_power / 4) / _MAX_LEVERAGE, 1)
    )
    terms = -weight * (gradient.conj() * tilt).real * band.grid.cell_km
    return _damped(terms, float((weight * (power - noise_power)).sum()), _EXPECTED_STEP_KM)


def lambertian_step(band: Band) -> float:
    """How much more the sheets dim with the slant than assumed, judged by their own pattern."""
    weight, slant, squared, residual, product = band.moments.data[3:, ::ROWS_PER_NODE]
    with np.errstate(invalid="ignore", divide="ignore"):
        spread = np.nan_to_num(squared - slant**2 / weight)
        slope = np.nan_to_num((product - residual * slant / weight) / spread, posinf=0, neginf=0)
    covered = spread > _WELL_COVERED * np.percentile(spread, 95)
    if covered.sum() < _MIN_CELLS:
        return 0.0
    box, taper = _tapered(covered)
    node_km = ROWS_PER_NODE * band.grid.cell_km

    def pattern(image: Array) -> Array:
        fine, coarse = (ndimage.gaussian_filter1d(image[box], km / node_km, axis=0) for km in (10, 30))
        return np.asarray(fine - coarse)

    below = pattern(np.nan_to_num(_below(band)) / band.levels.scale)
    terms = (taper * below * pattern(slope * covered)).sum(axis=0)
    return _damped(terms, float((taper * below**2).sum()), _EXPECTED_STEP_OF_LAW)


def _below(band: Band) -> Array:
    return np.asarray(band.maps.data[1:, ::ROWS_PER_NODE].sum(axis=0))


def _tapered(covered: Array) -> tuple[tuple[slice, ...], Array]:
    """The box around the covered cells, and a weight that falls smoothly to zero at their edge."""
    box = ndimage.find_objects(covered.astype(np.int8))[0]
    inside = ndimage.uniform_filter(covered[box].astype(np.float32), (25, 9), mode="constant")
    return box, np.clip(2 * inside - 1, 0, 1) ** 2 * covered[box]


def _damped(terms: Array, slope: float, expected: float) -> float:
    """The root of a linear equation whose terms are noisy, shrunk toward 0 as far as they are."""
    if slope <= 0:
        return 0.0
    variance = 2 * float((terms**2).sum()) / slope**2
    return float(
        np.clip(terms.sum() / slope * expected**2 / (expected**2 + variance), -2 * expected, 2 * expected)
    )
