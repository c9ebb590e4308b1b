"""Counts of what became of every message. The daemon's two threads share one ledger."""

from collections import Counter
from dataclasses import dataclass, field
from threading import Lock
from typing import Literal

from streamproc.errors import InputError
from streamproc.wire.inbound import End, Frame
from streamproc.wire.outbound import Counts

Outcome = Literal["used", "dropped", "rejected"]

_REMEMBERED_PASSES = 1024
# A frame this many sequence numbers late can no longer be told from a repeat.
_REMEMBERED_FRAMES = 4096


@dataclass
class _Sequence:
    """The sequence numbers of one sensor in one pass. Bit i of `recent` is number `expected - 1 - i`."""

    expected: int = 0
    arrived: int = 0
    recent: int = 0
    announced: int | None = None

    @property
    def lost(self) -> int:
        return max(self.expected, self.announced or 0) - self.arrived

    def note(self, seq: int) -> None:
        age = self.expected - 1 - seq
        if age < 0:
            self.recent = (self.recent << min(-age, _REMEMBERED_FRAMES) | 1) % (1 << _REMEMBERED_FRAMES)
            self.expected = seq + 1
        elif age >= _REMEMBERED_FRAMES or self.recent >> age & 1:
            raise InputError(f"seq {seq} has arrived before")
        else:
            self.recent |= 1 << age
        self.arrived += 1


@dataclass
class _Account:
    counts: Counter[str] = field(default_factory=Counter)
    sensors: dict[str, _Sequence] = field(default_factory=dict)

    def snapshot(self) -> Counter[str]:
        return self.counts + Counter(lost=sum(sequence.lost for sequence in self.sensors.values()))


class Ledger:
    def __init__(self) -> None:
        self._lock = Lock()
        self._open: dict[str, _Account] = {}
        self._closed: dict[str, None] = {}
        self._closed_counts: Counter[str] = Counter()
        self._unclaimed: Counter[str] = Counter()

    def arrive(self, frame: Frame) -> None:
        """Count a frame as queued; or as rejected, raising `InputError`, if it repeats or comes too late."""
        with self._lock:
            if frame.pass_id in self._closed:
                self._closed_counts.update(received=1, rejected=1)
                raise InputError(f"pass {frame.pass_id} has closed")
            if frame.pass_id not in self._open:
                self._open[frame.pass_id], self._unclaimed = _Account(self._unclaimed), Counter()
            account = self._open[frame.pass_id]
            try:
                account.sensors.setdefault(frame.sensor, _Sequence()).note(frame.seq)
            except InputError:
                account.counts.update(received=1, rejected=1)
                raise
            account.counts.update(received=1, queued=1)

    def settle(self, frame: Frame, outcome: Outcome) -> None:
        """A queued frame has left the queue."""
        with self._lock:
            account = self._open.get(frame.pass_id)
            (account.counts if account else self._closed_counts).update({"queued": -1, outcome: 1})

    def malformed(self) -> None:
        """A message that could not be read. It counts toward the newest open pass, or else the next."""
        with self._lock:
            counts = next(reversed(self._open.values())).counts if self._open else self._unclaimed
            counts.update(received=1, rejected=1)

    def announce(self, end: End) -> None:
        with self._lock:
            if account := self._open.get(end.pass_id):
                for sensor, count in end.frames.items():
                    account.sensors.setdefault(sensor, _Sequence()).announced = count

    def has_all(self, pass_id: str) -> bool:
        """Whether every sensor has said how many frames it sent, and its last one has left the queue."""
        with self._lock:
            account = self._open[pass_id]
            return not account.counts["queued"] and all(
                each.announced is not None and each.expected >= each.announced
                for each in account.sensors.values()
            )

    def queued(self, pass_id: str) -> int:
        with self._lock:
            return self._open[pass_id].counts["queued"]

    def open_passes(self) -> tuple[str, ...]:
        with self._lock:
            return tuple(self._open)

    def close(self, pass_id: str) -> Counts:
        with self._lock:
            counts = self._open.pop(pass_id).snapshot()
            self._closed_counts.update(counts)
            self._closed[pass_id] = None
            if len(self._closed) > _REMEMBERED_PASSES:
                del self._closed[next(iter(self._closed))]
            return Counts(**counts)

    def totals(self) -> Counts:
        with self._lock:
            accounts = (account.snapshot() for account in self._open.values())
            return Counts(**sum(accounts, self._closed_counts + self._unclaimed))
