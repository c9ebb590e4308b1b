"""Frames to views."""

import numpy as np

from streamproc.arrays import Array
from streamproc.calibration.detector import Detector
from streamproc.calibration.masters import Masters
from streamproc.calibration.noise import image_sigma
from streamproc.calibration.view import View
from streamproc.config.calibration import CalibrationConfig
from streamproc.errors import InputError
from streamproc.geometry.camera import camera_from_wire
from streamproc.wire.inbound import Frame

# Squares of larger values overflow single precision.
_LARGEST_RADIANCE = 1e18


class Calibrator:
    """Calibrates the frames of any number of sensors. Calibration files are read once, at the start."""

    def __init__(self, config: CalibrationConfig) -> None:
        self._config = config
        paths = {config.file, *(sensor.file for sensor in config.sensors.values())}
        self._masters = {path: Masters.load(path) if path else Masters() for path in paths}
        self._detectors: dict[str | None, Detector] = {}

    def __call__(self, frame: Frame) -> View:
        """Raises `InputError` for a frame that does not fit the detector or has no usable pixel."""
        rows, cols = frame.image.shape
        camera = camera_from_wire(frame.camera, (rows, cols))
        with np.errstate(all="ignore"):
            if frame.calibrated:
                radiance, weight = _weigh(frame)
            else:
                detector = self._detector(frame.sensor, (rows, cols))
                radiance, weight = detector.calibrate(frame.image, frame.reset, frame.exposure_s)
                camera = camera.cropped(*detector.active)
        if not weight.any():
            raise InputError("every pixel is saturated, dead or not finite")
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

    def _detector(self, sensor: str, shape: tuple[int, int]) -> Detector:
        key = sensor if sensor in self._config.sensors else None
        if key not in self._detectors or self._detectors[key].shape != shape:
            settings = self._config.detector(sensor)
            self._detectors[key] = Detector(settings, self._masters[settings.file], shape)
        return self._detectors[key]


def _weigh(frame: Frame) -> tuple[Array, Array]:
    """Radiance and weight of a frame that its sender has calibrated."""
    radiance = frame.image.astype(np.float32)
    valid = np.abs(radiance) < _LARGEST_RADIANCE
    radiance[~valid] = 0
    variance = image_sigma(radiance, valid) ** 2 if frame.variance is None else frame.variance
    weight = np.asarray(valid / np.asarray(variance, np.float64), np.float32)
    valid &= np.isfinite(weight) & (weight > 0)
    radiance[~valid] = weight[~valid] = 0
    return radiance, weight
