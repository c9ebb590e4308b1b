"""From the maps of the bands to rows of the swath: background, temperature, uncertainties and flags."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import IntFlag

import numpy as np

from streamproc.arrays import Array
from streamproc.models.bands import BACKGROUND
from streamproc.models.track.settings import TrackSettings
from streamproc.wire.gridded import Gridded, Variable, variable

# T = 259.58 K / ln(2.644 · P1(2) / P1(4)), from the OH (3,1) lines.
_ENERGY_GAP_K = 259.58
_STRENGTH_RATIO = 2.644
# A cell needs these shares of a well covered one's views: in the field, and not masked.
_FEW_VIEWS, _FEW_CLEAR_VIEWS = 0.6, 0.2
# Over a smaller range of tan ζ, waves lose much of their amplitude and the altitude cannot be measured.
ENOUGH_PARALLAX = 0.25
# UDUNITS has no rayleigh, and reads "kR" as kiloroentgen.
_UNIT_NAMES = {"1e10 m-2 s-1": "rayleighs (R)", "1e13 m-2 s-1": "kilorayleighs (kR)"}


class Quality(IntFlag):
    NOT_SEEN = 1
    FEW_VIEWS = 2
    NO_BACKGROUND = 4
    NO_TEMPERATURE = 8
    BAND_MISSING = 16
    TRACK_RESTART = 32
    LOW_PARALLAX = 64
    POOR_FIT = 128
    TWILIGHT = 256
    RESUMED = 512


@dataclass(frozen=True, eq=False)
class BandMap:
    """Rows of one band: the layer's vertical column, NaN where unseen, and what lies beneath it.

    The error has a part of the band's own, with `variance`, and a part that is the same in all bands but for
    its size, `shared_sigma`. Neither includes `level_sigma`, the error of the whole stretch's level.
    `in_view` counts the masked views too.
    """

    radiance: Array
    variance: Array
    views: Array
    reflected: Array | None = None
    shared_sigma: Array | float = 0.0
    level_sigma: float = np.nan
    cloud_top_km: Array | None = None
    flags: Array | int = 0
    in_view: Array | None = None


def without_background(bands: Mapping[str, BandMap], settings: TrackSettings) -> dict[str, BandMap]:
    """Where the background band is missing, the others stay as they are."""
    result = dict(bands)
    if (background := bands.get(BACKGROUND)) is not None:
        light, variance_of_light, sigma = map(
            _or_zero, (background.radiance, background.variance, background.shared_sigma)
        )
        below = None if background.reflected is None else _or_zero(background.reflected)
        for name in bands.keys() - {BACKGROUND}:
            own, scale = bands[name], settings.background_scale.get(name, 1.0)
            reflected = own.reflected
            if reflected is not None and below is not None:
                reflected = reflected - scale * below
            radiance, shared = own.radiance - scale * light, own.shared_sigma - scale * sigma
            variance = own.variance + scale**2 * variance_of_light
            result[name] = replace(
                own, radiance=radiance, variance=variance, reflected=reflected, shared_sigma=shared
            )
    return result


def _or_zero(values: Array | float) -> Array:
    return np.where(np.isnan(values), 0, values)


def ratio_temperature_k(p12: Array, p14: Array) -> Array:
    with np.errstate(all="ignore"):
        logarithm = np.log(_STRENGTH_RATIO * p12 / p14)
        return np.where((logarithm > 0) & (p14 > 0), _ENERGY_GAP_K / logarithm, np.nan)


def rotational_temperature_k(p12: BandMap, p14: BandMap) -> tuple[Array, Array]:
    """Temperature and its standard deviation. NaN where the ratio gives none."""
    with np.errstate(all="ignore"):
        temperature = ratio_temperature_k(p12.radiance, p14.radiance)
        shared = p12.shared_sigma / p12.radiance - p14.shared_sigma / p14.radiance
        relative = np.sqrt(p12.variance / p12.radiance**2 + p14.variance / p14.radiance**2 + shared**2)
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
    row_flags: Array,
) -> Gridded:
    """`full_views` is how many views a well-covered cell has in each band."""
    bands = without_background(bands, settings)
    nothing = np.full(next(iter(bands.values())).radiance.shape, np.nan, np.float32)
    temperature = sigma_k = nothing
    if "p12" in bands and "p14" in bands:
        temperature, sigma_k = rotational_temperature_k(bands["p12"], bands["p14"])
    radiance = np.array([band.radiance for band in bands.values()], np.float32)
    seen = np.isfinite(radiance)
    sigma = np.sqrt(np.stack([band.variance + band.shared_sigma**2 for band in bands.values()])).astype(
        np.float32
    )
    views = np.minimum(np.rint([band.views for band in bands.values()]), 2**15 - 1).astype(np.int16)
    full = np.array([full_views[name] for name in bands])[:, None, None]
    in_view = np.array([band.views if band.in_view is None else band.in_view for band in bands.values()])
    has_few_views = (in_view < _FEW_VIEWS * full) | (views < _FEW_CLEAR_VIEWS * full)
    is_seen, flags = seen.any(axis=0), np.zeros(nothing.shape, np.int16)
    for flag, cells_flagged in (
        (Quality.NOT_SEEN, ~is_seen),
        (Quality.FEW_VIEWS, (seen & has_few_views).any(axis=0)),
        (Quality.NO_BACKGROUND, np.isnan(bands[BACKGROUND].radiance if BACKGROUND in bands else nothing)),
        (Quality.NO_TEMPERATURE, np.isnan(temperature)),
        (Quality.BAND_MISSING, is_seen & ~seen.all(axis=0)),
    ):
        flags |= np.int16(flag) * cells_flagged
    flags |= row_flags.astype(np.int16)[:, None]
    for band in bands.values():
        flags |= np.asarray(band.flags, np.int16)
    level_sigma = np.repeat([[band.level_sigma] for band in bands.values()], len(flags), axis=1)
    tops_km = next((band.cloud_top_km for band in bands.values() if band.cloud_top_km is not None), nothing)

    per_band, cells, units = "band along across", "along across", settings.radiance_units
    variables = {
        "radiance_uncertainty": variable(
            per_band, np.where(seen, sigma, nothing), units, "standard deviation of radiance"
        ),
        "level_uncertainty": variable(
            "band along", level_sigma.astype(np.float32), units, "standard deviation of the stretch's level"
        ),
        "views": variable(per_band, views, "1", "number of views that saw the cell"),
        "temperature": variable(cells, temperature.astype(np.float32), "K", "OH rotational temperature"),
        "temperature_uncertainty": variable(
            cells, sigma_k.astype(np.float32), "K", "standard deviation of temperature"
        ),
        "cloud_reflectance": variable(
            cells, _reflectance(bands, nothing), "1", "nadir radiance from below, over the layer's column"
        ),
        "cloud_top_altitude": variable(
            cells, tops_km.astype(np.float32), "km", "altitude of the cloud tops or the ground"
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
    comment = {"comment": f"in {_UNIT_NAMES[units]}"} if units in _UNIT_NAMES else {}
    main = variable(per_band, radiance, units, "vertical column of the layer", **comment)
    return Gridded.of("radiance", main, coords=coords, labels={"band": tuple(bands)}, variables=variables)
