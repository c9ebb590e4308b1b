"""The layer's altitude, the camera's yaw and the alignment of the bands, from how the scene drifts.

A wrong altitude makes the layer drift along the track as the viewing angle changes, and a wrong yaw makes the
whole scene drift across it. Pitch, roll and the clock move the whole map instead, and cannot be observed. A
later band is compared with the first, which shows all three of its angles.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import fft, ndimage

from streamproc.arrays import Array
from streamproc.models.layers.design import CLOUD, LAYER, Design
from streamproc.models.layers.spectra import Spectra, group_of
from streamproc.projection.layer_fit import shift_sum

# Waves travel and clouds blow along, so any one mode drifts by about this much for each unit of tan ζ. That
# also limits the weight of a single strong wave.
_OWN_DRIFT_KM = {LAYER: 2.5, CLOUD: 1.0}
# Modes from this many cells up to this many footprints are used.
_SHORTEST_CELLS, _LONGEST_FOOTPRINTS = 3.5, 0.35
# A mode counts fully if it has this many times the power of the noise, and not at all with half that.
_LEAST_SIGNAL = 6.0
_LEAST_VISIBLE = 0.25
# Detail of the clouds that is this many times the usual is taken for lights on the ground.
_LIGHTS = 7.0
# What is wider than this is left out of the match between bands.
_WIDE_FOOTPRINTS = 0.15
# The layer may drift as a whole with the wind, which limits what it can say of the yaw.
_WIND_YAW_RAD = np.radians(0.3)


@dataclass(frozen=True, eq=False)
class Filtered:
    """A quantity that overlapping windows measure. `prior` and its `information` owe nothing to the
    window."""

    value: Array
    prior: Array
    information: Array
    sigma: Array

    @classmethod
    def about(cls, value: Array | float, sigma: float) -> Self:
        value = np.atleast_1d(np.asarray(value, float))
        return cls(value, value, 0 * value + sigma**-2, 0 * value + sigma)

    def measured(self, step: Array | float, information: Array | float, windows: float, drift: float) -> Self:
        """`windows` is the share of the window that leaves it, and `drift` the change expected in a whole
        one."""
        found, known = self.value + step, self.information
        value, prior = (
            self.prior + (found - self.prior) * each / (known + each)
            for each in (information, windows * information)
        )
        # In steps too small to matter, or rounding errors would move pixels between bins and so grow.
        value = np.round(value / drift, 1) * drift
        handed_on = 1 / (1 / (known + windows * information) + windows * drift**2)
        return type(self)(value, prior, handed_on, (known + information) ** -0.5)


@dataclass(frozen=True)
class Drift:
    """Corrections, each with 1 / its variance."""

    altitude_km: float
    altitude_information: float
    yaw_rad: float
    yaw_information: float


def drift(
    grouped: Spectra,
    moments: tuple[Array, Array],
    maps: Array,
    residuals: tuple[Array, Array],
    weight: Array,
    taper: Array,
) -> Drift:
    """From a solved band, whose well seen rows have these `moments`. `taper[column, row of the maps]` falls
    to 0 elsewhere. The second of the `residuals` does not count the later cloud maps, which took up the
    clouds' drift."""
    design, layout = grouped.design, grouped.design.layout
    visible = _visible_share(grouped, *moments)
    layer, layer_covariance = _drift_of(design, LAYER, maps, residuals[0], weight, taper, visible)
    cloud, cloud_covariance = _drift_of(design, CLOUD, maps, residuals[1], weight, taper, 1 + 0 * visible)
    yaws = np.array([layer[1], cloud[1]]) / layout.range_rows
    variances = np.array([layer_covariance[1, 1], cloud_covariance[1, 1]]) / layout.range_rows**2
    weights = 1 / (variances + np.array([_WIND_YAW_RAD**2, 0]))
    altitude_information = 1 / (layer_covariance[0, 0] * layout.cell_km**2)
    return Drift(
        -layer[0] * layout.cell_km, altitude_information, weights @ yaws / weights.sum(), weights.sum()
    )


def _visible_share(grouped: Spectra, weights: Array, second_moments: Array) -> Array:
    """For each mode of a real 2D transform: the share of the layer's drift that the maps do not take up."""
    design, layout = grouped.design, grouped.design.layout
    centred = layout.tan_along - weights @ layout.tan_along / (weights.sum() + 1e-30)
    coupling = design.curvature(second_moments * centred[:, None, None], grouped.along)[:, LAYER]
    product = np.einsum("kf,ykfg->ykg", coupling, grouped.posterior(second_moments)) / (
        weights @ centred**2 + 1e-30
    )
    visible = np.clip(1 - np.einsum("ykg,kg->yk", product, coupling.conj()).real, 0, 1)
    across = np.minimum(2 * layout.cols * np.abs(fft.fftfreq(layout.cols)), layout.cols - 1)
    at = np.ix_(group_of(layout.cols)[np.rint(across).astype(int)], group_of(layout.length // 2 + 1))
    return np.asarray(visible[at])


def _drift_of(
    design: Design, which: int, maps: Array, residual: Array, weight: Array, taper: Array,
    visible: Array,
) -> tuple[Array, Array]:  # fmt: skip
    """How many cells a map moves along and across the track for each unit of tan ζ, and the covariance."""
    layout = design.layout
    mean, slope, total, spread = design.line_fit(which, residual, weight)
    across, along = np.gradient(maps[:, which] + (which == CLOUD) * mean)
    found, along, across = fft.rfft2(np.array([slope, along, across]) * taper)

    y, x = fft.fftfreq(layout.cols)[:, None], fft.rfftfreq(layout.length)
    used = (np.hypot(y, x) < 1 / _SHORTEST_CELLS) & (
        np.hypot(y, x) * layout.footprint_rows > 1 / _LONGEST_FOOTPRINTS
    )
    # A central difference understates short waves.
    gradients = np.array([along[used], across[used]]) * visible[used]
    gradients /= [np.broadcast_to(np.sinc(2 * each), used.shape)[used] for each in (x, y)]
    noise, signal = ndimage.uniform_filter(
        np.array([np.abs(found) ** 2, np.abs(along) ** 2 + np.abs(across) ** 2]),
        5,
        mode=("wrap", "reflect"),
        axes=(1, 2),
    )[:, used]
    # A mode that is only noise or misfit seems not to drift. The slope's scatter says how strong those are.
    as_gradient = (
        (np.sin(2 * np.pi * x) ** 2 + np.sin(2 * np.pi * y) ** 2)[used]
        * (spread * taper).sum()
        / ((total * taper).sum() + 1e-30)
    )
    is_real = np.clip(2 - _LEAST_SIGNAL * noise * as_gradient / (signal + 1e-30), 0, 1)
    # Where the clouds can take up most of a drift, what is left says more of their priors than of the
    # altitude.
    is_real *= np.clip(visible[used] / _LEAST_VISIBLE - 1, 0, 1)
    scatter = noise + (_OWN_DRIFT_KM[which] / layout.cell_km) ** 2 * signal
    weights = is_real * 2 * np.mean(taper**2) / (np.abs(scatter) + 1e-9 * scatter.max(initial=0) + 1e-30)
    weighted = gradients.conj() * weights
    covariance = np.linalg.inv((weighted @ gradients.T).real + 1e-6 * np.eye(2))
    return covariance @ ((weighted @ found[used]).real), covariance


@dataclass(frozen=True, eq=False)
class Match:
    """Corrections to a later band's share of the first band's layer and clouds, and to its turn about the
    axes ahead, right and down, with the variances of those angles."""

    shares: Array
    turn_rad: Array
    variances: Array


def match(
    design: Design, detail: Array, shares: Array, residual: Array, weight: Array, taper: Array
) -> Match:
    """`detail` is the first band's layer and clouds without their large scales, [column, 2, row]. `residual`
    is what is left of the later band's samples when the first band's maps are taken out in these `shares`."""
    layout, both = design.layout, [LAYER, CLOUD]
    gains, contrast = design.operator.gains[:, both], np.abs(detail[:, 1])
    # Lights on the ground have colours of their own, and are left out.
    lights = ndimage.maximum_filter(contrast, 5) > _LIGHTS * np.median(contrast[taper >= 0.5 * taper.max()])
    taper = taper[:, None] * np.stack([np.ones_like(lights), ~lights], axis=1)
    pulls = shift_sum.adjoint(design.only(both), residual, layout.length, weight)[0] * taper
    totals = shift_sum.adjoint(design.only(both, gains), weight, layout.length)[0] * taper
    # A wide misfit, of twilight or of the level's colour, is far stronger than the detail and would drown it.
    wide, around = ndimage.uniform_filter(
        np.array([pulls, totals]), layout.odd_width(_WIDE_FOOTPRINTS), axes=(1, 3)
    )
    pulls -= totals * wide / (np.abs(around) + np.float32(1e-6 * totals.max() + 1e-20))
    across, along = np.gradient(detail * shares[:, None].astype(np.float32), axis=(0, 2))
    # A turn moves the clouds' rows more than the layer's, as they are further away.
    along[:, 1] *= layout.cloud_stretch
    right = (np.arange(layout.cols) + 0.5 - layout.eye_col)[:, None, None]
    tan_along_squared, tan_across_squared = (
        design.shares @ layout.tan_along**2,
        layout.tan_across[:, None, None] ** 2,
    )
    changes = np.array([
        detail * np.array([[1], [0]]),
        detail * np.array([[0], [1]]),
        -across * layout.range_rows * (1 + tan_across_squared),
        along * layout.range_rows * (1 + tan_along_squared),
        -along * right,
    ], np.float32).reshape(5, -1)  # fmt: skip
    normal = np.einsum("ip,jp->ij", changes * totals.ravel(), changes).astype(float)
    covariance = np.linalg.inv(normal + np.diag([1e-2, 1e-2, 1, 1, 1]))
    step = covariance @ np.einsum("ip,p->i", changes, pulls.ravel())
    # The two bands' errors and the cells' own are not independent, so the formal variance is too small.
    return Match(step[:2], step[2:], 10 * np.diag(covariance)[2:])
