"""Raw reads of one detector to radiance and its variance."""

import math

import numpy as np

from streamproc.arrays import Array
from streamproc.calibration.margins import Margins
from streamproc.calibration.masters import Masters
from streamproc.calibration.neighbours import expected_charge
from streamproc.config.calibration import DetectorConfig
from streamproc.errors import InputError

_DEAD_BELOW_RESPONSE = 0.1
_QUANTISATION_VARIANCE_DN2 = 1 / 12


class Detector:
    def __init__(self, settings: DetectorConfig, masters: Masters, shape: tuple[int, int]) -> None:
        check_shape(settings, masters, shape)
        self.shape = shape
        self.active = settings.active.slices if settings.active else (slice(0, shape[0]), slice(0, shape[1]))
        self._settings = settings
        self._masters = masters
        self._margins = Margins(settings.masked, shape) if settings.masked else None
        self._good = np.ones(shape, bool) if masters.bad is None else masters.bad == 0
        flat = (np.ones(shape, np.float32) if masters.flat is None else masters.flat)[self.active]
        self._good[self.active] &= flat > _DEAD_BELOW_RESPONSE
        self._flat = np.where(self._good[self.active], flat, 1).astype(np.float32)

    def calibrate(self, image: Array, reset: Array | None, exposure_s: float) -> tuple[Array, Array]:
        """Radiance and 1 / variance of the active pixels, both 0 where a pixel is masked."""
        settings, masters = self._settings, self._masters
        if exposure_s <= 0:
            raise InputError("exposure_s must be above 0 for a frame that is not calibrated")
        if masters.dark_dn is not None and masters.with_reset != (reset is not None):
            made, given = ("with", "has none") if masters.with_reset else ("without", "has one")
            raise InputError(
                f"the dark in {settings.file} was made {made} reset reads, but the frame {given}"
            )
        valid = self._good & self._in_range(image)
        # Subtracting as floats keeps the negative differences that noise makes.
        collected = image.astype(np.float32)
        if reset is not None:
            valid &= self._in_range(reset)
            collected -= reset
        elif masters.dark_dn is None:
            collected -= np.float32(settings.bias_dn)
        if masters.dark_dn is not None:
            collected -= masters.dark_dn
        signal: Array = collected
        if masters.dark_rate_dn_s is not None:
            signal = signal - masters.dark_rate_dn_s * np.float32(exposure_s)
        valid &= np.isfinite(signal)
        if self._margins:
            signal = signal - self._margins.dark(signal, valid)

        valid = np.ascontiguousarray(valid[self.active])
        reads = 1 if reset is None else 2
        floor_dn2 = reads * (
            (settings.read_noise_e / settings.gain_e_per_dn) ** 2 + _QUANTISATION_VARIANCE_DN2
        )
        charge_dn = expected_charge(collected[self.active], valid)
        variance_dn2 = floor_dn2 + charge_dn / settings.gain_e_per_dn
        scale = np.float32(settings.gain_e_per_dn * settings.radiance_per_e_s / exposure_s) / self._flat
        radiance, weight = signal[self.active] * scale, 1 / (variance_dn2 * scale * scale)
        valid &= np.isfinite(radiance) & np.isfinite(weight) & (weight > 0)
        masked = np.flatnonzero(~valid)
        radiance.flat[masked] = weight.flat[masked] = 0
        return radiance, weight

    def _in_range(self, read: Array) -> Array:
        limit = self._settings.saturation_dn or np.inf
        # Against a float, every whole number would be converted first.
        if read.dtype.kind in "iu":
            limit = math.ceil(min(limit, np.iinfo(read.dtype).max))
        return np.asarray(read < limit)


def check_shape(settings: DetectorConfig, masters: Masters, shape: tuple[int, int]) -> None:
    if settings.shape not in (None, shape):
        raise InputError(f"the raw image has the shape {shape}, but calibration.shape is {settings.shape}")
    for name, master in masters.images().items():
        if master.shape != shape:
            raise InputError(
                f"the raw image has the shape {shape}, but {name} in {settings.file} has {master.shape}"
            )
    for region in (*settings.masked, *([settings.active] if settings.active else [])):
        if region.rows[1] > shape[0] or region.cols[1] > shape[1]:
            raise InputError(f"the raw image has the shape {shape}, too small for the region {region}")
