"""Frames that have been admitted, and their wait for the platform's pose."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from streamproc.config.root import Config
from streamproc.errors import InputError
from streamproc.geometry.pose_history import PoseHistory
from streamproc.pipeline.admission.pass_state import PassKey
from streamproc.wire.inbound import Frame, Pose

_MAX_TIME_NS = 2**63 - 1


@dataclass(frozen=True, eq=False)
class AdmittedFrame:
    """A frame that the ledger counts as queued. `admitted_s` is on the monotonic clock."""

    frame: Frame
    pass_key: PassKey
    arrived_ns: int
    admitted_s: float = field(default_factory=time.monotonic)

    @property
    def size_bytes(self) -> int:
        fields = *vars(self.frame).values(), *vars(self.frame.camera).values()
        return sum(each.nbytes for each in fields if isinstance(each, np.ndarray))


class PoseWait:
    """Corrects each frame's clock, and holds a frame that gives only its mount until its pose is known.

    `add` and `add_pose` give the frames that are ready. `reject` is called with those that never will be.
    """

    def __init__(self, config: Config, reject: Callable[[AdmittedFrame, str], None]) -> None:
        self.history = PoseHistory(config.telemetry, looks_down=config.volume.kind == "track")
        self._settings = config.daemon
        calibration = config.calibration
        self._offsets_s = {name: calibration.detector(name).clock_offset_s for name in calibration.sensors}
        self._usual_offset_s = calibration.clock_offset_s
        self._reject = reject
        self._waiting: list[AdmittedFrame] = []
        self._excused_ns = 0

    def add(self, admitted: AdmittedFrame) -> list[AdmittedFrame]:
        frame = admitted.frame
        if offset_s := self._offsets_s.get(frame.sensor, self._usual_offset_s):
            time_ns = min(max(frame.time_ns + round(offset_s * 1e9), -_MAX_TIME_NS), _MAX_TIME_NS)
            admitted = replace(admitted, frame=frame.model_copy(update={"time_ns": time_ns}))
        ready = self._place([admitted])
        while len(self._waiting) > self._settings.queue_frames or (
            len(self._waiting) > 1
            and sum(each.size_bytes for each in self._waiting) > self._settings.queue_mb * 1e6
        ):
            self._give_up(lambda each: each is self._waiting[0])
        return ready

    def add_pose(self, pose: Pose) -> list[AdmittedFrame]:
        self.history.add(pose)
        waiting, self._waiting = self._waiting, []
        return self._place(waiting)

    def expire(self, now_ns: int) -> None:
        """Reject the frames that have waited `daemon.pose_wait_s` by the times of arrival."""
        wait_ns = self._settings.pose_wait_s * 1e9
        self._give_up(lambda each: now_ns - max(each.arrived_ns, self._excused_ns) > wait_ns)

    def expire_by_sensor_clock(self) -> None:
        """The same by the frames' own times, for messages that come without a time of arrival."""
        if self._waiting:
            last, wait_ns = self._waiting[-1].frame, self._settings.pose_wait_s * 1e9
            self._give_up(
                lambda e: e.frame.sensor == last.sensor and last.time_ns - e.frame.time_ns > wait_ns
            )

    def excuse_silence(self, now_ns: int) -> None:
        """Begin every wait anew."""
        self._excused_ns = now_ns

    def close(self) -> None:
        self._give_up(lambda _: True)

    def _place(self, frames: list[AdmittedFrame]) -> list[AdmittedFrame]:
        ready = []
        for admitted in frames:
            try:
                posed = self.history.place(admitted.frame)
            except Exception as error:  # whatever a pose does to the geometry, it must not stop the stream
                self._reject(admitted, str(error) if isinstance(error, InputError) else repr(error)[:300])
            else:
                ready.append(replace(admitted, frame=posed)) if posed else self._waiting.append(admitted)
        return ready

    def _give_up(self, is_late: Callable[[AdmittedFrame], bool]) -> None:
        for admitted in list(filter(is_late, self._waiting)):
            self._waiting.remove(admitted)
            self._reject(admitted, self.history.why_not(admitted.frame.time_ns))
