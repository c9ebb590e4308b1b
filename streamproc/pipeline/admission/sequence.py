"""The sequence numbers of one sensor in one pass: gaps, repeats, reordering and restarts."""

from dataclasses import dataclass
from typing import Self

from streamproc.errors import InputError

# A frame this many sequence numbers late can no longer be told from a repeat.
_REMEMBERED_FRAMES = 1024
_ALL = (1 << _REMEMBERED_FRAMES) - 1


@dataclass
class Sequence:
    """Bit i of `recent` is number `expected - 1 - i`. The times are those of the first frame to arrive
    and of the highest number. The `earlier` fields sum up what came before the sensor last restarted."""

    expected: int = 0
    arrived: int = 0
    recent: int = 0
    announced: int | None = None
    first_ns: int = 0
    newest_ns: int = 0
    earlier_sent: int = 0
    earlier_lost: int = 0
    earlier_span_ns: tuple[int, int] | None = None

    @classmethod
    def continuing(cls, expected: int, newest_ns: int) -> Self:
        """All numbers below `expected` have been accounted for elsewhere."""
        return cls(expected, expected, _ALL, first_ns=newest_ns, newest_ns=newest_ns)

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
        """True if the sensor has restarted. Raises `InputError` for a repeat."""
        if self.earlier_span_ns and self.earlier_span_ns[0] <= time_ns <= self.earlier_span_ns[1]:
            raise InputError(f"seq {seq} is from before the sensor restarted")
        age = self.expected - 1 - seq
        taken = age >= _REMEMBERED_FRAMES or (age >= 0 and bool(self.recent >> age & 1))
        if taken:
            if not (time_ns > self.newest_ns or (seq == 0 and time_ns < self.first_ns)):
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
        return taken

    def _restart(self, time_ns: int) -> None:
        self.earlier_span_ns = (self.first_ns, self.newest_ns) if time_ns > self.newest_ns else None
        self.earlier_lost, self.earlier_sent = self.lost, self.earlier_sent + self.expected
        self.expected = self.arrived = self.recent = 0
        self.announced = None
