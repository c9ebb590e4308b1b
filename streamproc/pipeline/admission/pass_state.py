"""What the ledger knows of one pass and of its sensors. Only the ledger changes these."""

import zlib
from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple, Self

from streamproc.config.limits import LimitsConfig
from streamproc.errors import InputError
from streamproc.wire.inbound import Frame

# A restarted sensor's frame 0 may be lost while it connects; this many reused numbers show the restart too.
_FRAMES_TO_REOPEN = 3
# More new frames than this are no stragglers: a pass that was closed without its `end` is still going on.
_MAX_STRAGGLERS = 8
# A frame this many sequence numbers late can no longer be told from a repeat.
_REMEMBERED_FRAMES = 1024
_ALL = (1 << _REMEMBERED_FRAMES) - 1
# A restarted sensor is looked for among this many of its first frames, and its stragglers for as long.
_FIRST_FRAMES = 64
# A clock that is this far behind the start of a closed pass has been reset: the frame is not just late.
_CLOCK_RESET_NS = 3600 * 10**9


class PassKey(NamedTuple):
    """Names one pass, even where its id is used again. `opened_ns` is when its first message arrived."""

    pass_id: str
    opened_ns: int


@dataclass
class Sequence:
    """The sequence numbers of one sensor in one pass: gaps, repeats, reordering and restarts.

    Bit i of `recent` is number `expected - 1 - i`. `first_ns` is the earliest time of a frame, `newest_ns`
    that of the highest number, and `first_times` those of the first to arrive, by number. The `earlier`
    fields sum up what came before the sensor last restarted.
    """

    expected: int = 0
    arrived: int = 0
    recent: int = 0
    announced: int | None = None
    first_ns: int = 0
    newest_ns: int = 0
    earlier_sent: int = 0
    earlier_lost: int = 0
    earlier_span_ns: tuple[int, int] | None = None
    first_times: dict[int, int] = field(default_factory=dict)
    frame_0_crc: int | None = None

    @classmethod
    def continuing(cls, expected: int, first_ns: int, newest_ns: int) -> Self:
        """A sequence whose numbers below `expected` have been counted elsewhere."""
        return cls(expected, expected, _ALL, first_ns=first_ns, newest_ns=newest_ns)

    @property
    def lost(self) -> int:
        return self.earlier_lost + max(self.expected, self.announced or 0) - self.arrived

    @property
    def is_over(self) -> bool:
        return self.announced is not None and self.expected >= self.announced

    def announce(self, count: int) -> None:
        """A sensor that restarted may count all that it sent, or only what it sent since."""
        self.announced = count - self.earlier_sent if count >= self.earlier_sent + self.expected else count

    def note(self, seq: int, time_ns: int) -> bool:
        """Count a frame. True if the sensor has restarted. Raises `InputError` for a repeat."""
        span_ns = self.earlier_span_ns
        if span_ns and self.arrived < _FIRST_FRAMES and span_ns[0] <= time_ns <= span_ns[1]:
            raise InputError(f"seq {seq} is from before the sensor restarted")
        age = self.expected - 1 - seq
        taken = age >= _REMEMBERED_FRAMES or (age >= 0 and bool(self.recent >> age & 1))
        if taken:
            # A repeat has the time that it had before. A reboot can put the clock anywhere.
            if seq in self.first_times:
                is_repeat = time_ns == self.first_times[seq]
            else:
                is_repeat = self.first_ns <= time_ns <= self.newest_ns
            if is_repeat:
                raise InputError(f"seq {seq} has arrived before")
            self._restart(time_ns)
            age = -1 - seq
        self.first_ns = min(self.first_ns, time_ns) if self.arrived else time_ns
        if age < 0:
            self.recent = (self.recent << min(-age, _REMEMBERED_FRAMES) | 1) & _ALL
            self.expected, self.newest_ns = seq + 1, time_ns
        else:
            self.recent |= 1 << age
        self.arrived += 1
        if len(self.first_times) < _FIRST_FRAMES:
            self.first_times[seq] = time_ns
        return taken

    def _restart(self, time_ns: int) -> None:
        self.earlier_span_ns = (self.first_ns, self.newest_ns) if time_ns > self.newest_ns else None
        self.earlier_lost, self.earlier_sent = self.lost, self.earlier_sent + self.expected
        self.expected = self.arrived = self.recent = 0
        self.announced, self.first_times = None, {}


@dataclass(eq=False)
class PassState:
    """The counts and the sensors of one open pass.

    Times are those of arrival, which also name the frames that are `waiting`. Once `sealed` it takes no more
    frames, and the pass closes when none waits. `gap_ns` is a long recent pause between frames.
    """

    pass_id: str
    opened_ns: int
    active_ns: int
    gap_ns: int = 0
    counts: dict[str, int] = field(default_factory=dict)
    sensors: dict[str, Sequence] = field(default_factory=dict)
    waiting: set[int] = field(default_factory=set)
    ended: bool = False
    sealed: bool = False

    @property
    def key(self) -> PassKey:
        return PassKey(self.pass_id, self.opened_ns)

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
        """Queue a frame. True if its sensor has restarted. Raises `InputError` for a repeat or a limit."""
        if frame.sensor not in self.sensors and len(self.sensors) >= limits.sensors:
            raise InputError(f"the pass already has limits.sensors = {limits.sensors} sensors")
        restarted = self.sensors.setdefault(frame.sensor, Sequence()).note(frame.seq, frame.time_ns)
        self.gap_ns, self.active_ns = max(now_ns - self.active_ns, self.gap_ns * 9 // 10), now_ns
        if frame.image.size > limits.image_pixels:
            raise InputError(
                f"the image has {frame.image.size} pixels, above limits.image_pixels = {limits.image_pixels}"
            )
        if frame.seq == 0:
            self.sensors[frame.sensor].frame_0_crc = _crc(frame)
        self.waiting.add(now_ns)
        return restarted

    def is_begun_anew_by(self, frame: Frame) -> bool:
        """Whether this is a frame 0 with the time of the pass's own, but with another image."""
        sequence = self.sensors.get(frame.sensor, Sequence())
        same_time = frame.seq == 0 and sequence.first_times.get(0) == frame.time_ns
        return same_time and sequence.frame_0_crc != _crc(frame)


@dataclass
class Closed:
    """What is remembered of a sealed pass, to tell its late frames from a new use of its id."""

    next_seq: dict[str, int]
    newest_ns: int
    timed_out: bool = False
    reused_frames: int = 0
    ended: bool = True
    stragglers: int = 0
    first_ns: int = -(2**63)
    first_times: dict[str, dict[int, int]] = field(default_factory=dict)

    @classmethod
    def of(cls, state: PassState, timed_out: bool) -> Self:
        sensors = state.sensors
        return cls(
            next_seq={name: each.expected for name, each in sensors.items()},
            newest_ns=max((each.newest_ns for each in sensors.values()), default=0),
            timed_out=timed_out,
            ended=state.ended,
            first_ns=min((each.first_ns for each in sensors.values()), default=0),
            first_times={name: dict(each.first_times) for name, each in sensors.items()},
        )

    def reopen(self, frame: Frame, idle: bool) -> dict[str, Sequence]:
        """The sequences that the pass starts again with. Raises `InputError` if the frame is just late.

        A frame 0 that reaches an `idle` daemon is no straggler, whatever its time: a replay has begun again.
        """
        reused = frame.seq < self.next_seq.get(frame.sensor, 0)
        self.stragglers += not (reused or self.ended)
        if not reused and (self.timed_out or self.stragglers > _MAX_STRAGGLERS):
            span_ns = self.first_ns, self.newest_ns
            return {name: Sequence.continuing(seq, *span_ns) for name, seq in self.next_seq.items()}
        retimed = self.first_times.get(frame.sensor, {}).get(frame.seq, frame.time_ns) != frame.time_ns
        outside = not self.first_ns - _CLOCK_RESET_NS <= frame.time_ns <= self.newest_ns
        if reused and (retimed or outside or (idle and frame.seq == 0)):
            self.reused_frames += 1
            if frame.seq == 0 or self.reused_frames >= _FRAMES_TO_REOPEN:
                return {}
        raise InputError(f"pass {frame.pass_id} has closed; give a new pass a new pass_id")


def _crc(frame: Frame) -> int:
    return zlib.crc32(frame.image.tobytes())
