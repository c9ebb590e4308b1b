"""Master frames from exposures with the shutter closed and exposures of an even light."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from streamproc.arrays import Array
from streamproc.calibration.masters import Masters
from streamproc.calibration.noise import robust_sigma
from streamproc.errors import InputError

_CLIP_SIGMAS = 6.0
_HOT_TIMES_MEDIAN = 10.0
_LIT_SHARE = 0.1
_ODD_RESPONSE = 0.5
_MIN_FLAT_SIGMAS = 5.0
_MAX_SATURATED_SHARE = 0.2
_SAME_EXPOSURE_SHARE = 0.05
_SAME_EXPOSURE_S = 0.002


@dataclass(frozen=True, eq=False)
class Exposure:
    """`collected_dn` has had its reset read subtracted, if it has one, and is NaN where saturated."""

    name: str
    collected_dn: Array
    exposure_s: float
    with_reset: bool

    @classmethod
    def of(
        cls, name: str, image: Array, reset: Array | None, exposure_s: float, full_dn: float
    ) -> "Exposure":
        full_dn = min(full_dn, np.iinfo(image.dtype).max if image.dtype.kind in "iu" else np.inf)
        collected = image.astype(np.float32) - (0 if reset is None else reset.astype(np.float32))
        return cls(
            name, np.where(image < full_dn, collected, np.float32("nan")), exposure_s, reset is not None
        )


def build_masters(
    darks: Sequence[Exposure],
    flats: Sequence[Exposure],
    sensor: str = "",
    left_out: Callable[[str], None] = lambda _: None,
) -> Masters:
    """Bias frames are darks whose exposure is zero. `left_out` hears of each flat that is of no use."""
    if not darks:
        raise InputError("there are no dark or bias frames, and a flat cannot be corrected without them")
    first = darks[0]
    for each in (*darks, *flats):
        if each.collected_dn.shape != first.collected_dn.shape:
            shapes = f"{each.collected_dn.shape}, but {first.name} has {first.collected_dn.shape}"
            raise InputError(f"{each.name} has the shape {shapes}")
        if each.with_reset != first.with_reset:
            raise InputError(f"of {each.name} and {first.name}, only one has a reset read")
        if each in darks and _is_saturated(each):
            raise InputError(f"{each.name} is saturated")
    dark, rate = _dark_and_rate(darks)
    bad = ~np.isfinite(dark) | _hot(dark if rate is None else rate)
    flat = None
    if flats:
        flat = _flat(flats, dark, rate, left_out)
        around = ndimage.median_filter(np.nan_to_num(flat), 5)
        bad |= (around > _LIT_SHARE) & ~(np.abs(flat - around) < _ODD_RESPONSE * around)
    dark, rate, flat = (None if each is None else np.nan_to_num(each) for each in (dark, rate, flat))  # type: ignore[assignment]
    return Masters(dark, rate, flat, bad.astype(np.uint8), first.with_reset, sensor)


def _is_saturated(exposure: Exposure) -> bool:
    return bool(np.isnan(exposure.collected_dn).mean() > _MAX_SATURATED_SHARE)


def _combined(stack: Array) -> Array:
    """The mean without particle hits. They only add charge, so of two frames the lower is trusted."""
    middle = np.sort(stack, axis=0)[(len(stack) - 1) // 2]
    if len(stack) == 1:
        return np.asarray(middle)
    differences = stack[1] - stack[0]
    sigma = robust_sigma(differences[np.isfinite(differences)])
    with np.errstate(invalid="ignore", divide="ignore"):
        kept = stack <= middle + _CLIP_SIGMAS * sigma
        return np.asarray(np.where(kept, stack, 0).sum(axis=0) / kept.sum(axis=0), np.float32)


def _dark_and_rate(darks: Sequence[Exposure]) -> tuple[Array, Array | None]:
    """A straight line through each pixel's dark signal against the exposure."""
    groups = _by_exposure(darks)
    times_s = np.array([np.mean([each.exposure_s for each in group]) for group in groups])
    counts = np.array([len(group) for group in groups])
    means = np.array([_combined(np.array([each.collected_dn for each in group])) for group in groups])
    if len(times_s) == 1:
        # A difference of two reads starts from zero. One read at one exposure holds for that exposure alone.
        if darks[0].with_reset and times_s[0] > 0:
            return 0 * means[0], means[0] / np.float32(times_s[0])
        return means[0], None
    fit = np.linalg.pinv(np.sqrt(counts)[:, None] * np.vander(times_s, 2)) * np.sqrt(counts)
    rate, dark = np.tensordot(fit.astype(np.float32), means, 1)
    return dark, rate


def _by_exposure(darks: Sequence[Exposure]) -> list[list[Exposure]]:
    """Cameras report one setting as 10.001 s and 9.998 s, and a line through those would be all noise."""
    groups: list[list[Exposure]] = []
    for each in sorted(darks, key=lambda each: each.exposure_s):
        if groups and math.isclose(
            each.exposure_s, groups[-1][0].exposure_s, rel_tol=_SAME_EXPOSURE_SHARE, abs_tol=_SAME_EXPOSURE_S
        ):
            groups[-1].append(each)
        else:
            groups.append([each])
    return groups


def _hot(image: Array) -> Array:
    median = float(np.nanmedian(image))
    sigma = robust_sigma(image[np.isfinite(image)] - median)
    return np.asarray(image > max(_HOT_TIMES_MEDIAN * median, median + _CLIP_SIGMAS * sigma))


def _flat(
    flats: Sequence[Exposure], dark: Array, rate: Array | None, left_out: Callable[[str], None]
) -> Array:
    """Each exposure is scaled to 1 over its lit pixels, so that the lamp may drift."""
    stack, faults = [], []
    for each in flats:
        if _is_saturated(each):
            faults.append(f"{each.name} is saturated")
            continue
        light = each.collected_dn - dark - (0 if rate is None else rate * np.float32(each.exposure_s))
        level = np.median(light[light > _LIT_SHARE * np.nanpercentile(light, 90)].tolist() or [0])
        noise = robust_sigma(np.nan_to_num(np.diff(light, axis=0))) / 2**0.5
        if level > _MIN_FLAT_SIGMAS * noise:
            stack.append(light / np.float32(level))
        else:
            faults.append(f"{each.name} is too dark for a flat: {level:.3g} DN with a noise of {noise:.3g}")
    if not stack:
        raise InputError(faults[0])
    # A run of twilight flats often starts too bright and ends too dark.
    for fault in faults:
        left_out(fault)
    return _combined(np.array(stack))
