"""What the ledger knows of one pass."""

import time
from collections import Counter
from dataclasses import dataclass, field

from streamproc.config.limits import LimitsConfig
from streamproc.errors import InputError
from streamproc.pipeline.admission.sequence import Sequence
from streamproc.wire.inbound import Frame

# A restarted sensor's frame 0 may be lost while it connects; this many reused numbers show the restart too.
_FRAMES_TO_REOPEN = 3
# More new frames than this are no stragglers: a pass that was closed without its `end` is still going on.
_MAX_STRAGGLERS = 8


@dataclass(eq=False)
class PassState:
    """Times are those of arrival, which also name the frames that are `waiting`. Once `sealed` it takes
    no more frames, and the pass closes when none waits. `gap_ns` is a long recent pause between frames."""

    pass_id: str
    opened_ns: int
    active_ns: int
    gap_ns: int = 0
    counts: dict[str, int] = field(default_factory=dict)
    sensors: dict[str, Sequence] = field(default_factory=dict)
    waiting: set[int] = field(default_factory=set)
    ended: bool = False
    sealed: bool = False

    def count(self, outcome: str, times: int = 1) -> None:
        self.counts[outcome] = self.counts.get(outcome, 0) + times

    def totals(self) -> Counter[str]:
        lost = sum(sequence.lost for sequence in self.sensors.values())
        return Counter(self.counts) + Counter(queued=len(self.waiting), lost=lost)

    @property
    def awaits_an_end(self) -> bool:
        """An `end` has named some of the sensors, but not all."""
        return len({sequence.announced is None for sequence in self.sensors.values()}) > 1

    def is_overtaken_by(self, newer: list["PassState"]) -> bool:
        """It has been silent since they opened, and none of them is a single stray frame."""
        return all(each.active_ns > each.opened_ns > self.active_ns for each in newer)

    def take(self, frame: Frame, now_ns: int, limits: LimitsConfig) -> bool:
        """True if the frame's sensor has restarted. Raises `InputError` for a repeat or beyond a limit."""
        if frame.sensor not in self.sensors and len(self.sensors) >= limits.sensors:
            raise InputError(f"the pass already has limits.sensors = {limits.sensors} sensors")
        restarted = self.sensors.setdefault(frame.sensor, Sequence()).note(frame.seq, frame.time_ns)
        self.gap_ns, self.active_ns = max(now_ns - self.active_ns, self.gap_ns * 9 // 10), now_ns
        if frame.image.size > limits.image_pixels:
            raise InputError(
                f"the image has {frame.image.size} pixels, above limits.image_pixels = {limits.image_pixels}"
            )
        self.waiting.add(now_ns)
        return restarted


@dataclass
class Closed:
    """What is remembered of a sealed pass, to tell its late frames from a new use of its id."""

    next_seq: dict[str, int]
    newest_ns: int
    timed_out: bool = False
    reused_frames: int = 0
    ended: bool = True
    stragglers: int = 0

    @classmethod
    def of(cls, account: PassState, timed_out: bool) -> "Closed":
        sensors = account.sensors
        newest_ns = max((each.newest_ns for each in sensors.values()), default=0)
        next_seq = {name: each.expected for name, each in sensors.items()}
        return cls(next_seq, newest_ns, timed_out, ended=account.ended)

    def reopen(self, frame: Frame, idle: bool) -> dict[str, Sequence]:
        """The sequences that the pass starts again with. Raises `InputError` if the frame is just late.

        A frame 0 that reaches an `idle` daemon is no straggler, whatever its time: a replay has begun again.
        """
        reused = frame.seq < self.next_seq.get(frame.sensor, 0)
        self.stragglers += not (reused or self.ended)
        if not reused and (self.timed_out or self.stragglers > _MAX_STRAGGLERS):
            return {name: Sequence.continuing(seq, self.newest_ns) for name, seq in self.next_seq.items()}
        if reused and (frame.time_ns > self.newest_ns or (idle and frame.seq == 0)):
            self.reused_frames += 1
            if frame.seq == 0 or self.reused_frames >= _FRAMES_TO_REOPEN:
                return {}
        raise InputError(f"pass {frame.pass_id} has closed; give a new pass a new pass_id")


@dataclass(frozen=True, eq=False)
class AdmittedFrame:
    """A frame that has been admitted. `admitted_s` is on the monotonic clock."""

    frame: Frame
    account: PassState
    arrived_ns: int
    admitted_s: float = field(default_factory=time.monotonic)
