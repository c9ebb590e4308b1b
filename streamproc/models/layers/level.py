"""How the mean brightness is shared between the layer and what lies beneath it.

Something uniform has no parallax. The layer brightens toward the edge of the field and the clouds do not, but
a response that changes toward the edge does just the same. So the level rests on two judgements: what
responses are likely, and how dark the darkest ground is likely to be. Each is weighed over all the levels
that fit.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, special

from streamproc.arrays import Array

EDGE_COS = 0.7
# The logarithm of the response where cos ζ is `EDGE_COS`, as (weight, mean, sigma): for a well calibrated
# camera, an ordinary one, and one with strong vignetting.
_CAMERAS = ((0.35, 0.0, 0.004), (0.53, -0.01, 0.025), (0.12, -0.06, 0.07))
# The slant's brightening may have been taken out of any of these. A flat made from the frames takes out less,
# since the clouds do not brighten.
_EDGE_RESPONSES = (
    *((0.85 * weight, mean, sigma) for weight, mean, sigma in _CAMERAS),
    *((0.1 * weight, mean + np.log(EDGE_COS), sigma) for weight, mean, sigma in _CAMERAS),
    (0.05, -0.3, 0.08),
)
_LEAST_RESPONSE_ERROR = 0.001
# A response that is more uneven than the fit's own errors make it was not calibrated well at the edge either.
_USUAL_UNEVEN, _EDGE_PER_UNEVEN = 0.003, 2.0
# A strong ring about the nadir is a sign of vignetting, which dims the edge by about this much for each.
_EDGE_PER_RING = 0.04
# A level within so many steps of the ends of those that are tried is no fit.
_FEWEST_STEPS = 5
# An error at the edge is beyond doubt from the first of these sizes if it is twice the rest of the misfit,
# and from the second, which an uneven flat field seldom reaches, if it only exceeds it.
_CLEAR_EDGE_ERRORS = (0.012, 0.07)
# The darkest few cells reflect about what the sea does, within a factor of e to this power, unless the window
# is overcast, as this share of them are.
_DARKEST_PERCENT, _DARK_REFLECTANCE, _DARK_SPREAD, _OVERCAST = 3, 0.045, 0.7, 0.1
_CLEARER_PERCENT = 30
# The map's own errors blur that figure, and lower it.
_DARK_ERROR, _DARK_BIAS = 0.012, -0.008
# Clouds that are brighter than this, against the layer, are lit by something else too.
_BRIGHTEST_CLOUDS = 0.6


@dataclass(frozen=True)
class Level:
    """The share of the nadir's brightness that belongs to the layer but is now below it, and its sigma.

    `edge` is the response's logarithm at `EDGE_COS` after that shift, and its sigma.
    """

    shift: float
    sigma: float
    edge: list[float]


def edge_change(below_share: float, shift: Array | float, lambertian: float) -> Array:
    """The change of the response's logarithm at `EDGE_COS` that goes with a shift."""
    dimming = lambertian * (1 - EDGE_COS)
    return np.asarray(-np.log(np.maximum(1 + shift * dimming / (1 - below_share * dimming), 0.05)))


def slant_shape(cos_zenith: Array) -> Array:
    """The logarithm of a response that is a power of cos ζ, scaled to 1 at `EDGE_COS`."""
    return np.asarray(np.log(cos_zenith) / np.float32(np.log(EDGE_COS)))


def edge_response(log_response: Array, cos_zenith: Array) -> tuple[float, float]:
    """The part of a response's logarithm that follows the slant, at `EDGE_COS`, and the RMS of the smooth
    rest."""
    if not (seen := np.isfinite(cos_zenith)).any():
        return 0.0, 0.0
    shape = slant_shape(np.where(seen, cos_zenith, 1)).astype(float)
    edge = np.mean(((shape - shape[seen].mean()) * log_response)[seen]) / (shape[seen].var() + 1e-9)
    rest = ndimage.uniform_filter(log_response - edge * shape, max(min(shape.shape) // 16, 1))
    return float(edge), float(rest[seen].std())


def clear_edge_error(values: Array, weight: Array, brightness: Array, cos_zenith: Array) -> float:
    """The error of a response's logarithm at `EDGE_COS` that samples show beyond doubt, or else 0.

    `values` is their misfit, and `brightness` what was expected, [column, bin]. Each cell is
    compared only with itself, since the bins see different rows of a scene whose colour is a guess.
    """
    by_cell, by_bin = weight.sum(axis=1) + 1e-20, weight.sum(axis=2) + 1e-20

    def of_cells(sums: Array) -> Array:
        """The mean in each bin of the cells' means."""
        return np.asarray(np.einsum("cr,cbr->cb", sums / by_cell, weight) / by_bin)

    def contrast(image: Array) -> Array:
        return np.asarray(image - of_cells(np.einsum("cb,cbr->cr", image, weight)), np.float32)

    misfit = np.einsum("cbr,cbr->cb", values, weight) / by_bin - of_cells(
        np.einsum("cbr,cbr->cr", values, weight)
    )
    both = np.array([misfit / brightness, contrast(slant_shape(cos_zenith))])
    weight = (by_bin > 0.1 * by_bin.max()) * 1.0
    misfit, shape = both - (both * weight).sum(axis=2, keepdims=True) / (
        weight.sum(axis=1, keepdims=True) + 1e-9
    )
    error = float((weight * misfit * shape).sum() / ((weight * shape**2).sum() + 1e-9))
    rest = ndimage.uniform_filter(
        weight * (misfit - error * shape), [max(size // 8, 1) for size in weight.shape]
    )
    # Through a narrow field, a small error of the response looks like a large one at the edge.
    doubt = np.sqrt((rest**2).sum() / ((weight * shape**2).sum() + 1e-9))
    small, large = _CLEAR_EDGE_ERRORS
    return error if abs(error) > min(max(2 * doubt, small), max(doubt, large)) else 0.0


def likeliest_level(
    below_shares: Array,
    tile: int,
    log_response: Array,
    cos_zenith: Array,
    lambertian: float,
    known: list[float] | None,
    ring: float,
) -> Level:
    """`below_shares` maps the share of the brightness that the fit puts below the layer, NaN where ill seen,
    with this `log_response`, in a field of these `cos_zenith`. `known` is an earlier pass's
    edge and its sigma. `ring` is the response's widest ring, over the usual one."""
    darkest, (middle, brightest) = _darkest(below_shares, tile), np.nanpercentile(below_shares, [50, 95])
    shifts = middle - np.linspace(-0.3, 0.95, 2501)
    edge, uneven = edge_response(log_response, cos_zenith)
    edges = edge + edge_change(middle, shifts, lambertian)
    # Through a narrow field, a small error of the response looks like a large one at the edge.
    slant_sigma = _LEAST_RESPONSE_ERROR * (1 - EDGE_COS) / (np.nanstd(cos_zenith) + 1e-6)
    slant_sigma = np.hypot(slant_sigma, _EDGE_PER_UNEVEN * max(uneven**2 - _USUAL_UNEVEN**2, 0) ** 0.5)
    slant_sigma = np.hypot(slant_sigma, _EDGE_PER_RING * max(abs(ring) - 1, 0))
    responses = [*_EDGE_RESPONSES, *([(5.0, *known)] if known else [])]
    likely = sum(
        weight * _bell(edges, mean, np.hypot(sigma, slant_sigma)) for weight, mean, sigma in responses
    )

    dark, bright = ((each - shifts) / np.maximum(1 - each + shifts, 1e-3) for each in (darkest, brightest))
    light = np.maximum(bright / _BRIGHTEST_CLOUDS, 1)[:, None]
    grounds = light * _DARK_REFLECTANCE * np.exp(_DARK_SPREAD * special.ndtri((np.arange(15) + 0.5) / 15))
    clear = _bell(dark[:, None], grounds + _DARK_BIAS * light, _DARK_ERROR * light + 0.15 * grounds).mean(
        axis=1
    )
    overcast = special.expit(dark / _DARK_ERROR) / light[:, 0] / _BRIGHTEST_CLOUDS
    likely = likely * ((1 - _OVERCAST) * clear + _OVERCAST * overcast) + 1e-300
    likely /= likely.sum()
    median = np.searchsorted(np.cumsum(likely), 0.5)
    shift, edge_mean = shifts[median], edges[median]
    sigma, edge_sigma = (float(np.sqrt(likely @ each**2)) for each in (shifts - shift, edges - edge_mean))
    if not _FEWEST_STEPS < median < len(shifts) - _FEWEST_STEPS:
        # No level fits, so the width of the best says nothing.
        sigma, edge_sigma = float(shifts.std()), float(edges.std())
    # Every pass is judged with the same prejudice about the ground, so passes do not average out.
    edge_sigma = max(edge_sigma, known[1] if known else 0.0)
    return Level(float(shift), sigma, [float(edge_mean), edge_sigma])


def _darkest(shares: Array, tile: int) -> float:
    """The darkest cells of one of the clearer tiles. The darkest of all would be those with the largest
    errors."""
    tiles = (
        shares[i : i + tile, j : j + tile]
        for i in range(0, len(shares), tile)
        for j in range(0, shares.shape[1], tile)
    )
    seen = [each[np.isfinite(each)] for each in tiles]
    fullest = max(map(len, seen))
    return float(
        np.percentile(
            [np.percentile(each, _DARKEST_PERCENT) for each in seen if len(each) > fullest / 3],
            _CLEARER_PERCENT,
        )
    )


def _bell(x: Array, mean: Array | float, sigma: Array | float) -> Array:
    return np.asarray(np.exp(-0.5 * ((x - mean) / sigma) ** 2) / (sigma * np.sqrt(2 * np.pi)))
