"""Frames to views."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import structlog

from streamproc.arrays import Array
from streamproc.calibration.correction import Correction, rotation
from streamproc.calibration.detector import Detector, check_shape
from streamproc.calibration.masters import Masters
from streamproc.calibration.neighbours import spikes
from streamproc.calibration.noise import image_sigma
from streamproc.calibration.view import DEFAULT_BAND, View
from streamproc.config.calibration import CalibrationConfig
from streamproc.errors import InputError
from streamproc.geometry.camera import camera_from_wire
from streamproc.wire.inbound import Frame

log = structlog.get_logger()

NO_MASTERS = "raw frames without calibration"
NOT_CORRECTED = "the calibration file has no self-calibration for this sensor and band"

# Squares of larger values overflow single precision.
_LARGEST_RADIANCE = 1e18


class Calibrator:
    """Calibrates the frames of any number of sensors. Calibration files are read once, at the start."""

    def __init__(self, config: CalibrationConfig) -> None:
        self._config = config
        paths = {config.file, *(sensor.file for sensor in config.sensors.values())}
        self._masters = {path: Masters.load(path) if path else Masters() for path in paths}
        self._settings = {None: config} | {sensor: config.detector(sensor) for sensor in config.sensors}
        self._detectors: dict[str | None, Detector] = {}
        # By file and band, on the pixels of the last frame.
        self._corrections: dict[tuple[Path | None, str], Correction] = {}
        self._files_warned_of: set[Path | None] = set()
        for sensor, settings in self._settings.items():
            masters = self._masters[settings.file]
            if settings.shape:
                check_shape(settings, masters, settings.shape)
            if sensor and masters.sensor not in ("", sensor):
                log.warning("calibration file of another sensor", sensor=sensor, made_for=masters.sensor)
        ones = np.ones((2, 2), np.float32)
        spikes(ones, ones, 1.0)

    def __call__(self, frame: Frame) -> View:
        """Raises `InputError` for a frame that does not fit the detector or has no usable pixel."""
        rows, cols = frame.image.shape
        camera = camera_from_wire(frame.camera, (rows, cols))
        key = frame.sensor if frame.sensor in self._settings else None
        settings = self._settings[key]
        if any(settings.boresight_deg):
            camera = replace(camera, R=rotation(settings.boresight_deg) @ camera.R)
        with np.errstate(all="ignore"):
            if frame.calibrated:
                radiance, weight = _weigh(frame)
            else:
                detector = self._detector(key, (rows, cols))
                radiance, weight = detector.calibrate(frame.image, frame.reset, frame.exposure_s)
                camera = camera.cropped(*detector.active)
        if settings.spike_sigmas:
            found = spikes(radiance, weight, settings.spike_sigmas)
            radiance[found] = weight[found] = 0
        if correction := self._correction(frame, settings.file, radiance.shape):
            radiance, weight = correction.applied(radiance, weight)
            camera = replace(camera, R=rotation(correction.boresight_deg) @ camera.R)
        if not weight.any():
            raise InputError(
                "every pixel is saturated, dead or not finite, or in a unit too extreme for single precision"
            )
        return View(
            camera,
            radiance,
            weight,
            sensor=frame.sensor,
            band=frame.band,
            time_ns=frame.time_ns,
            exposure_s=frame.exposure_s,
            sun=frame.sun,
            beam=frame.beam,
            meta=frame.meta,
        )

    def _correction(self, frame: Frame, file: Path | None, shape: tuple[int, ...]) -> Correction | None:
        masters, band = self._masters[file], frame.band or DEFAULT_BAND
        if not masters.corrections:
            return None
        if band not in masters.corrections or not self._config.is_own_file(frame.sensor, masters.sensor):
            if file not in self._files_warned_of:
                self._files_warned_of.add(file)
                log.warning(NOT_CORRECTED, sensor=frame.sensor, band=band, file=str(file))
            return None
        if (known := self._corrections.get((file, band))) is None or known.response.shape != shape:
            try:
                self._corrections[file, band] = masters.corrections[band].on_pixels(shape)
            except InputError as error:
                raise InputError(f"{file}: {error}") from None
        return self._corrections[file, band]

    def _detector(self, sensor: str | None, shape: tuple[int, int]) -> Detector:
        """`sensor` is None for all those that have no settings of their own."""
        if sensor not in self._detectors or self._detectors[sensor].shape != shape:
            settings, first = self._settings[sensor], sensor not in self._detectors
            masters = self._masters[settings.file]
            self._detectors[sensor] = Detector(settings, masters, shape)
            if first and (missing := masters.missing()):
                log.warning(
                    NO_MASTERS,
                    sensor=sensor or "any",
                    missing=missing,
                    fix="make a file with `streamproc calibrate` and set calibration.file",
                )
        return self._detectors[sensor]


def _weigh(frame: Frame) -> tuple[Array, Array]:
    """Radiance and weight of a frame that its sender has calibrated."""
    radiance = frame.image.astype(np.float32, order="C")
    valid = np.abs(radiance) < _LARGEST_RADIANCE
    radiance[~valid] = 0
    variance = image_sigma(radiance, valid) ** 2 if frame.variance is None else frame.variance
    weight = np.ascontiguousarray(valid / np.asarray(variance, np.float64), np.float32)
    valid &= np.isfinite(weight) & (weight > 0)
    radiance[~valid] = weight[~valid] = 0
    return radiance, weight
