"""Spotting a jump in the pose or the clock of a camera that moves steadily."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from streamproc.arrays import Array
from streamproc.wire.inbound import Frame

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
    def of(cls, frame: Frame) -> Self:
        return cls(frame.seq, frame.time_ns / 1e9, np.array(frame.camera.position), np.array(frame.camera.R))

    def turn_rad(self, other: "_Pose") -> float:
        return float(np.arccos(np.clip((np.sum(self.R * other.R) - 1) / 2, -1, 1)))


class Motion:
    """One frame off the course is a glitch. If the next one goes on from it, the course has changed."""

    def __init__(self) -> None:
        self._step: tuple[_Pose, _Pose] | None = None
        self._last: _Pose | None = None
        self._suspect: _Pose | None = None
        self._steady_steps = 0

    def objection(self, frame: Frame) -> str | None:
        if self._last is None or self._steady_steps < _STEPS_TO_TRUST:
            return None
        pose = _Pose.of(frame)
        cause = self._jump(self._last, pose)
        if cause is None or (self._suspect and self._jump(self._suspect, pose) is None):
            return None
        self._suspect = pose
        return cause

    def accept(self, frame: Frame) -> None:
        pose, last = _Pose.of(frame), self._last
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
