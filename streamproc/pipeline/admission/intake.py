"""The cheap first half of the pipeline: decoding, admitting and counting frames.

Every frame enters the ledger here and is settled here. The daemon runs all but `settle` on its event loop.
"""

import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from threading import Lock

import structlog

from streamproc.config.root import Config
from streamproc.errors import InputError
from streamproc.pipeline.admission.ledger import Ledger, LedgerState, Outcome
from streamproc.pipeline.admission.pass_state import PassKey
from streamproc.pipeline.admission.pose_wait import AdmittedFrame, PoseWait
from streamproc.wire.codec import Part, check_size, decode, named_pass
from streamproc.wire.inbound import INBOUND, End, Frame, Pose

log = structlog.get_logger()

Arrival = tuple[Sequence[Part], int]
"""A message's parts and its time of arrival."""

_REJECTIONS_IN_A_ROW = 5


@dataclass(frozen=True, eq=False)
class RejectedFrame:
    """A frame that was kept out, or None for a message that could not be read."""

    frame: Frame | None
    cause: str
    rejected_s: float = field(default_factory=time.monotonic)


class Intake:
    """Turns messages into frames for the solver, and counts and logs what becomes of each.

    `last_sensor` is that of the last message received, if it was a frame.
    """

    def __init__(self, config: Config) -> None:
        self.ledger = Ledger(config)
        self.last_rejected: RejectedFrame | None = None
        self.last_sensor: str | None = None
        self._config = config
        self._pose_wait = PoseWait(config, lambda admitted, cause: self.settle(admitted, "rejected", cause))
        self._counted_ns, self._unread = 0, dict[int, PassKey]()
        self._lock = Lock()
        # By sensor: how many frames in a row were rejected, and the cause and the time of the last.
        self._runs: dict[str | None, tuple[int, str, float]] = {}

    @property
    def has_poses(self) -> bool:
        return len(self._pose_wait.history) > 0

    def receive(self, parts: Sequence[Part], arrived_ns: int = 0) -> list[AdmittedFrame]:
        """`admit` for a message as it came off the wire."""
        message = self._decode(parts, arrived_ns)
        self.last_sensor = message.sensor if isinstance(message, Frame) else None
        return self.admit(message, arrived_ns) if message else []

    def admit(self, message: Frame | Pose | End, arrived_ns: int = 0) -> list[AdmittedFrame]:
        """The frames that can be solved now that this message has come."""
        self._pose_wait.expire(arrived_ns)
        ready = self._admit(message, arrived_ns)
        if not arrived_ns:
            self._pose_wait.expire_by_sensor_clock()
        return ready

    def refuse(self, cause: str, arrived_ns: int, pass_id: str | None = None) -> None:
        """Count a message that could not be read."""
        self.ledger.malformed(arrived_ns, pass_id)
        self._note_rejection(None, cause)

    def settle(self, admitted: AdmittedFrame, outcome: Outcome, cause: str = "") -> None:
        """Count what became of a frame. Any thread may call it."""
        frame = admitted.frame
        self.ledger.settle(admitted.pass_key, admitted.arrived_ns, outcome)
        if outcome == "rejected":
            self._note_rejection(frame, cause)
        elif outcome == "dropped":
            _log_frame("frame dropped", frame, cause)
        else:
            with self._lock:
                self._runs.pop(frame.sensor, None)
                self._runs.pop(None, None)

    def expire(self, now_ns: int) -> None:
        """Let time pass on the live clock."""
        self._pose_wait.expire(now_ns)
        self.ledger.expire(now_ns)

    def close(self) -> None:
        """Seal every pass, as no more messages will come."""
        self._drop_unread()
        self._pose_wait.close()
        self.ledger.seal_all()

    def persistent_rejection(self) -> str | None:
        """The cause, while every frame of some sensor is being rejected."""
        since_s = time.monotonic() - self._config.daemon.pass_timeout_s
        with self._lock:
            for sensor, (count, cause, rejected_s) in reversed(self._runs.items()):
                if count >= _REJECTIONS_IN_A_ROW and rejected_s > since_s:
                    what = "messages" if sensor is None else f"frames of sensor {sensor}"
                    return f"the last {count} {what} were rejected: {cause}"
        return None

    def restore(self, state: LedgerState) -> None:
        """Go on from a checkpoint. `replay` must follow for the recorded messages, and then `end_replay`."""
        self.ledger.restore(state)
        self._counted_ns = state.last_ns
        self._unread = {arrived_ns: each.key for each in state.passes for arrived_ns in each.waiting}

    def replay(self, parts: Sequence[Part], arrived_ns: int) -> list[AdmittedFrame]:
        """`receive` for a recorded message, which the checkpoint may have counted. No wait runs out."""
        if arrived_ns <= self._counted_ns:
            return _add_again(self._pose_wait, parts, arrived_ns, self._unread)
        self._drop_unread()
        message = self._decode(parts, arrived_ns)
        return self._admit(message, arrived_ns) if message else []

    def end_replay(self, now_ns: int) -> None:
        """Take the time until now as one in which nobody listened."""
        self._drop_unread()
        self.ledger.excuse_silence(now_ns)
        self._pose_wait.excuse_silence(now_ns)

    def used_before(self, passes: dict[int, PassKey], recorded: Iterable[Arrival]) -> Iterator[AdmittedFrame]:
        """The frames that arrived at the times in `passes`, as the solver got them before a restart."""
        pose_wait, unread, left = PoseWait(self._config, lambda *_: None), dict(passes), len(passes)
        for parts, arrived_ns in recorded:
            yield from (ready := _add_again(pose_wait, parts, arrived_ns, unread))
            if not (left := left - len(ready)):
                return

    def _drop_unread(self) -> None:
        """Give up the frames that were queued at the checkpoint and are not in the recordings."""
        while self._unread:
            arrived_ns, key = self._unread.popitem()
            self.ledger.settle(key, arrived_ns, "dropped")

    def _decode(self, parts: Sequence[Part], arrived_ns: int) -> Frame | Pose | End | None:
        try:
            check_size(parts, self._config.limits.message_mb)
            return decode(parts, INBOUND)
        except Exception as error:  # whatever a message does to the decoder, it must not stop the stream
            self.refuse(str(error), arrived_ns, named_pass(parts))
            return None

    def _admit(self, message: Frame | Pose | End, arrived_ns: int) -> list[AdmittedFrame]:
        if isinstance(message, Pose):
            return self._pose_wait.add_pose(message)
        if isinstance(message, End):
            self.ledger.announce(message, arrived_ns)
            return []
        try:
            admitted = AdmittedFrame(message, *self.ledger.arrive(message, arrived_ns))
        except InputError as error:
            self._note_rejection(message, str(error))
            return []
        return self._pose_wait.add(admitted)

    def _note_rejection(self, frame: Frame | None, cause: str) -> None:
        sensor = frame.sensor if frame else None
        with self._lock:
            self.last_rejected = RejectedFrame(frame, cause)
            count = self._runs.pop(sensor)[0] if sensor in self._runs else 0
            self._runs[sensor] = count + 1, cause, time.monotonic()
            if len(self._runs) > self._config.limits.sensors + 1:
                del self._runs[next(iter(self._runs))]
        _log_frame("frame rejected", frame, cause) if frame else log.warning("message rejected", cause=cause)


def _add_again(
    pose_wait: PoseWait, parts: Sequence[Part], arrived_ns: int, wanted: dict[int, PassKey]
) -> list[AdmittedFrame]:
    """Take in a message that has been counted, if it is a pose or one of the `wanted` frames."""
    with suppress(InputError):
        if parts[0] == b"pose":
            return pose_wait.add_pose(decode(parts, {"pose": Pose}))
        if arrived_ns in wanted:
            return pose_wait.add(
                AdmittedFrame(decode(parts, {"frame": Frame}), wanted.pop(arrived_ns), arrived_ns)
            )
    return []


def _log_frame(event: str, frame: Frame, cause: str) -> None:
    log.warning(event, pass_id=frame.pass_id, sensor=frame.sensor, seq=frame.seq, cause=cause)
