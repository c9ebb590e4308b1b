"""From the maps of the bands to rows of the swath: background, temperature, uncertainties and flags."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntFlag

import numpy as np

from streamproc.arrays import Array
from streamproc.models.bands import BACKGROUND
from streamproc.models.track.settings import TrackSettings
from streamproc.wire.gridded import Gridded, Variable, variable

# T = 259.58 K / ln(2.644 · P1(2) / P1(4)), from the OH (3,1) lines.
_ENERGY_GAP_K = 259.58
_STRENGTH_RATIO = 2.644
_FEW_VIEWS = 0.6
# Over a smaller range of tan ζ, waves lose much of their amplitude and the altitude cannot be measured.
ENOUGH_PARALLAX = 0.25


class Quality(IntFlag):
    NOT_SEEN = 1
    FEW_VIEWS = 2
    NO_BACKGROUND = 4
    NO_TEMPERATURE = 8
    BAND_MISSING = 16
    TRACK_RESTART = 32
    LOW_PARALLAX = 64


@dataclass(frozen=True, eq=False)
class BandMap:
    """Rows of one band: the layer's vertical column, NaN where unseen, and what lies beneath it."""

    radiance: Array
    variance: Array
    views: Array
    reflected: Array | None = None


def without_background(bands: Mapping[str, BandMap], settings: TrackSettings) -> dict[str, BandMap]:
    """Where the background band is missing, the others stay as they are."""
    result = dict(bands)
    if (background := bands.get(BACKGROUND)) is not None:
        for name in bands.keys() - {BACKGROUND}:
            own, scale = bands[name], settings.background_scale.get(name, 1.0)
            reflected = own.reflected
            if reflected is not None and background.reflected is not None:
                reflected = reflected - scale * np.nan_to_num(background.reflected)
            radiance = own.radiance - scale * np.nan_to_num(background.radiance)
            variance = own.variance + scale**2 * np.nan_to_num(background.variance)
            result[name] = BandMap(radiance, variance, own.views, reflected)
    return result


def ratio_temperature_k(p12: Array, p14: Array) -> Array:
    with np.errstate(all="ignore"):
        logarithm = np.log(_STRENGTH_RATIO * p12 / p14)
        return np.where((logarithm > 0) & (p14 > 0), _ENERGY_GAP_K / logarithm, np.nan)


def rotational_temperature_k(p12: BandMap, p14: BandMap) -> tuple[Array, Array]:
    """Temperature and its standard deviation. NaN where the ratio gives none."""
    with np.errstate(all="ignore"):
        temperature = ratio_temperature_k(p12.radiance, p14.radiance)
        relative = np.sqrt(p12.variance / p12.radiance**2 + p14.variance / p14.radiance**2)
    return temperature, temperature**2 / _ENERGY_GAP_K * relative


def _reflectance(bands: Mapping[str, BandMap], nothing: Array) -> Array:
    """From the first band that saw each cell. The background has no layer to reflect."""
    result = nothing
    for name, band in bands.items():
        if name != BACKGROUND and band.reflected is not None:
            with np.errstate(all="ignore"):
                result = np.where(np.isnan(result), band.reflected / band.radiance, result)
    return result.astype(np.float32)


def swath_rows(
    bands: Mapping[str, BandMap],
    coords: dict[str, Variable],
    settings: TrackSettings,
    full_views: Mapping[str, float],
    restarted: bool,
    parallax: float,
) -> Gridded:
    """`full_views` is how many views a well-covered cell has in each band."""
    bands = without_background(bands, settings)
    nothing = np.full(next(iter(bands.values())).radiance.shape, np.nan, np.float32)
    temperature = sigma_k = nothing
    if "p12" in bands and "p14" in bands:
        temperature, sigma_k = rotational_temperature_k(bands["p12"], bands["p14"])
    radiance = np.stack([band.radiance for band in bands.values()]).astype(np.float32)
    seen = np.isfinite(radiance)
    sigma = np.sqrt(np.stack([band.variance for band in bands.values()])).astype(np.float32)
    views = np.minimum(np.stack([band.views for band in bands.values()]), 2**15 - 1).astype(np.int16)
    enough_views = _FEW_VIEWS * np.array([full_views[name] for name in bands])[:, None, None]
    flags = (
        Quality.NOT_SEEN * ~seen.any(axis=0)
        + Quality.FEW_VIEWS * (seen & (views < enough_views)).any(axis=0)
        + Quality.NO_BACKGROUND * np.isnan(bands[BACKGROUND].radiance if BACKGROUND in bands else nothing)
        + Quality.NO_TEMPERATURE * np.isnan(temperature)
        + Quality.BAND_MISSING * (seen.any(axis=0) & ~seen.all(axis=0))
        + Quality.LOW_PARALLAX * (parallax < ENOUGH_PARALLAX)
    ).astype(np.int16)
    flags[0] |= int(Quality.TRACK_RESTART) * restarted

    per_band, cells, units = "band along across", "along across", settings.radiance_units
    variables = {
        "radiance_uncertainty": variable(
            per_band, np.where(seen, sigma, nothing), units, "standard deviation of radiance"
        ),
        "views": variable(per_band, views, "1", "number of views that saw the cell"),
        "temperature": variable(cells, temperature.astype(np.float32), "K", "OH rotational temperature"),
        "temperature_uncertainty": variable(
            cells, sigma_k.astype(np.float32), "K", "standard deviation of temperature"
        ),
        "cloud_reflectance": variable(
            cells, _reflectance(bands, nothing), "1", "nadir radiance from below, over the layer's column"
        ),
        "quality": variable(
            cells,
            flags,
            None,
            "quality flags",
            flag_masks=[flag.value for flag in Quality],
            flag_meanings=" ".join(str(flag.name).lower() for flag in Quality),
        ),
    }
    main = variable(per_band, radiance, units, "vertical column of the layer")
    return Gridded.of("radiance", main, coords=coords, labels={"band": tuple(bands)}, variables=variables)
