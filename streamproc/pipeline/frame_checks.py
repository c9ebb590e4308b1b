"""Keeping frames that are well formed, but cannot be right, out of the volume."""

from collections import defaultdict
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Self

import numpy as np
import structlog

from streamproc.arrays import Array
from streamproc.calibration.margins import MarginCheck
from streamproc.calibration.view import View
from streamproc.config.root import Config
from streamproc.errors import InputError
from streamproc.wire.base import Matrix
from streamproc.wire.inbound import Frame

log = structlog.get_logger()

# A photometer's few pixels may well be dark, or all alike.
_MIN_PIXELS = 16
_GLARE_FACTOR = 1000.0
# A first frame may be dark, so one alone does not show what is usual.
_FRAMES_TO_KNOW_LEVEL = 2
_MEDIAN_SAMPLES = 1000
# A change that lasts for more frames than this is real.
_PATIENCE_FRAMES = 2

_STEPS_TO_TRUST = 2
# Allowed misses: a share of the way travelled, which covers an orbit's bend, and some ordinary steps.
_MISS_SHARE, _MISS_STEPS = 0.25, 2.0
# The jitter of a position fix, as a share of the distance from the origin: 64 m on the Earth.
_JITTER_SHARE = 1e-5
_TURN_RAD = np.radians(10)
_CLOCK_SLIP_S = 60.0


@dataclass(frozen=True, eq=False)
class _Pose:
    seq: int
    time_s: float
    position: Array
    R: Array

    @classmethod
    def of(cls, frame: Frame, view: View) -> Self:
        return cls(frame.seq, frame.time_ns / 1e9, view.camera.position, view.camera.R)

    def turn_rad(self, other: "_Pose") -> float:
        return float(np.arccos(min(max((np.vdot(self.R, other.R) - 1) / 2, -1), 1)))


class Motion:
    """Spots a jump in the pose or the clock of a camera that moves steadily.

    One frame off the course is a glitch. If the next one goes on from it, the course has changed.
    """

    def __init__(self) -> None:
        self._step: tuple[_Pose, _Pose] | None = None
        self._last: _Pose | None = None
        self._suspect: _Pose | None = None
        self._steady_steps = 0

    def objection(self, pose: _Pose) -> str | None:
        if self._last is None or self._steady_steps < _STEPS_TO_TRUST:
            return None
        cause = self._jump(self._last, pose)
        if cause is None or (self._suspect and self._jump(self._suspect, pose) is None):
            return None
        self._suspect = pose
        return cause

    def accept(self, pose: _Pose) -> None:
        last = self._last
        if last is not None:
            steady = self._step is not None and self._jump(last, pose) is None
            self._steady_steps = self._steady_steps + 1 if steady else 0
            if pose.seq != last.seq and not np.array_equal(pose.position, last.position):
                self._step = last, pose
        self._last, self._suspect = pose, None

    def _jump(self, start: _Pose, pose: _Pose) -> str | None:
        """The cause, unless repeating the last step leads from `start` to `pose`."""
        assert self._step is not None
        before, after = self._step
        way, step_s = after.position - before.position, after.time_s - before.time_s
        by_seq = (pose.seq - start.seq) / (after.seq - before.seq)
        by_time = (pose.time_s - start.time_s) / step_s if step_s else by_seq

        def reaches(steps: float) -> bool:
            miss = np.linalg.norm(pose.position - start.position - steps * way)
            allowed = (_MISS_SHARE * abs(steps) + _MISS_STEPS) * np.linalg.norm(way)
            return bool(miss <= allowed + _JITTER_SHARE * np.linalg.norm(after.position))

        with np.errstate(all="ignore"):
            on_time, in_turn = reaches(by_time), reaches(by_seq)
        if not (on_time or in_turn):
            return "the position has jumped"
        if not on_time and abs((by_time - by_seq) * step_s) > _CLOCK_SLIP_S:
            return "the clock has jumped"
        if pose.turn_rad(start) > _TURN_RAD + 2 * after.turn_rad(before) * abs(
            by_time if on_time else by_seq
        ):
            return "the attitude has jumped"
        return None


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
    margins: MarginCheck | None = None


class FrameChecks:
    """Compares each frame of a pass with the earlier ones of its sensor and band."""

    def __init__(self, config: Config, moves_steadily: bool) -> None:
        self.warnings: tuple[str, ...] = ()
        self._calibration = config.calibration
        self._max_bands = config.limits.bands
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
        history.shape, history.K, history.objections = frame.image.shape, getattr(frame.camera, "K", None), 0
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
            history.motion.accept(_Pose.of(frame, view))
        if not frame.calibrated:
            history.margins = history.margins or MarginCheck(self._calibration.detector(frame.sensor))
            if cause := history.margins.observe(frame.image, frame.reset, frame.exposure_s):
                log.warning("masked pixels see light", sensor=frame.sensor, cause=cause)
                self.warnings += (f"sensor {frame.sensor}: {cause}",)

    def _objection(self, history: _SensorHistory, frame: Frame, view: View) -> str | None:
        if history.K and getattr(frame.camera, "K", None) == history.K and frame.image.shape != history.shape:
            return f"the image's shape changed from {history.shape} to {frame.image.shape}, but K did not"
        knows_level = history.lit_frames >= _FRAMES_TO_KNOW_LEVEL and frame.image.size >= _MIN_PIXELS
        if knows_level and _level(view) > _GLARE_FACTOR * history.level:
            return f"the image is over {_GLARE_FACTOR:g} times as bright as any before it"
        return history.motion.objection(_Pose.of(frame, view))


def _finite_pixels(frame: Frame) -> Array:
    """Never empty, as calibration refuses a frame without a usable pixel."""
    pixels = frame.image.ravel()
    return pixels if pixels.dtype.kind in "iu" or (finite := np.isfinite(pixels)).all() else pixels[finite]


@lru_cache(1)
def _level(view: View) -> float:
    """It is kept, as both the check and the history ask for it."""
    return float(np.abs(view.radiance).mean(dtype=np.float64))
