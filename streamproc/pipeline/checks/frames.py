"""Keeping frames that are well formed, but cannot be right, out of the volume."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from streamproc.arrays import Array
from streamproc.calibration.view import View
from streamproc.config.limits import LimitsConfig
from streamproc.errors import InputError
from streamproc.pipeline.checks.pose_jumps import Motion
from streamproc.wire.base import Matrix
from streamproc.wire.inbound import Frame

# A photometer's few pixels may well be dark, or all alike.
_MIN_PIXELS = 16
_GLARE_FACTOR = 1000.0
# A first frame may be dark, so one alone does not show what is usual.
_FRAMES_TO_KNOW_LEVEL = 2
_MEDIAN_SAMPLES = 1000
# A change that lasts for more frames than this is real.
_PATIENCE_FRAMES = 2


@dataclass
class _SensorHistory:
    """What the frames of one sensor in one band have been like. `level` is the highest of the `lit_frames`;
    `had_contrast` and `median` describe the latest image."""

    motion: Motion = field(default_factory=Motion)
    shape: tuple[int, ...] | None = None
    K: Matrix | None = None
    level: float = 0.0
    lit_frames: int = 0
    had_contrast: bool = False
    median: float = 0.0
    objections: int = 0


class FrameChecks:
    def __init__(self, limits: LimitsConfig, moves_steadily: bool) -> None:
        self._max_bands = limits.bands
        self._moves_steadily = moves_steadily
        self._bands: set[str | None] = set()
        self._histories: dict[tuple[str, str | None], _SensorHistory] = defaultdict(_SensorHistory)

    def check(self, frame: Frame, view: View) -> None:
        """Raises `InputError` with the cause."""
        if frame.band not in self._bands and len(self._bands) >= self._max_bands:
            raise InputError(f"the pass already has limits.bands = {self._max_bands} bands")
        history = self._histories.get((frame.sensor, frame.band), _SensorHistory())
        pixels = _finite_pixels(frame)
        if pixels.size >= _MIN_PIXELS and (value := pixels.min()) == pixels.max():
            if value == 0:
                raise InputError("the image is all zero")
            # A uniform scene stays right after a frame with a hot pixel.
            stuck = history.had_contrast and value != history.median
            if stuck or (pixels.dtype.kind in "iu" and value == np.iinfo(value.dtype).max):
                raise InputError(f"the image is saturated or stuck: every pixel reads {value}")
        if history.objections < _PATIENCE_FRAMES and (cause := self._objection(history, frame, view)):
            history.objections += 1
            raise InputError(cause)

    def accept(self, frame: Frame, view: View) -> None:
        self._bands.add(frame.band)
        history = self._histories[frame.sensor, frame.band]
        history.shape, history.K, history.objections = frame.image.shape, frame.camera.K, 0
        # Noise alone is as often below zero as above it.
        if 2 * view.radiance.mean(dtype=np.float64) > (level := _level(view)):
            history.level, history.lit_frames = max(history.level, level), history.lit_frames + 1
        pixels = _finite_pixels(frame)
        sample = np.sort(pixels[:: pixels.size // _MEDIAN_SAMPLES + 1])
        history.had_contrast, history.median = (
            bool(pixels.min() != pixels.max()),
            float(sample[sample.size // 2]),
        )
        if self._moves_steadily:
            history.motion.accept(frame)

    def _objection(self, history: _SensorHistory, frame: Frame, view: View) -> str | None:
        if frame.camera.K == history.K and frame.image.shape != history.shape:
            return f"the image's shape changed from {history.shape} to {frame.image.shape}, but K did not"
        knows_level = history.lit_frames >= _FRAMES_TO_KNOW_LEVEL and frame.image.size >= _MIN_PIXELS
        if knows_level and _level(view) > _GLARE_FACTOR * history.level:
            return f"the image is over {_GLARE_FACTOR:g} times as bright as any before it"
        return history.motion.objection(frame)


def _finite_pixels(frame: Frame) -> Array:
    """Never empty, as calibration refuses a frame without a usable pixel."""
    pixels = frame.image.ravel()
    return pixels if (finite := np.isfinite(pixels)).all() else pixels[finite]


def _level(view: View) -> float:
    return float(np.abs(view.radiance).mean(dtype=np.float64))
