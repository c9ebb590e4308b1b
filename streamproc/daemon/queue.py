"""The bounded queue between the sockets and the solver, and what happens when it fills.

Pressure is the largest of three shares: frames, bytes, and how long the oldest frame has waited. From
half, the solver's effort falls; above one, the oldest frames are dropped.
"""

import asyncio
import contextlib
import time
from collections import deque
from itertools import islice

from streamproc.config.daemon import DaemonConfig
from streamproc.pipeline.admission.intake import log_frame
from streamproc.pipeline.admission.ledger import Ledger
from streamproc.pipeline.admission.pass_state import AdmittedFrame

OVERHEAD_BYTES = 4096
_HURRY_FROM, _HURRY_MOST_AT = 0.5, 0.9
_LOOK_AHEAD_FRAMES = 16
_FINISH_IN_FULL_SHARE = 0.25


class FrameQueue:
    def __init__(self, settings: DaemonConfig, ledger: Ledger) -> None:
        self._settings = settings
        self._ledger = ledger
        self._waiting: deque[tuple[AdmittedFrame, int]] = deque()
        self._bytes = 0
        self._changed = asyncio.Event()
        self._excused_until_s = 0.0
        self.catching_up = False
        self._shedding = False
        self._turns: deque[str] = deque(maxlen=_LOOK_AHEAD_FRAMES)

    def __len__(self) -> int:
        return len(self._waiting)

    def put(self, ticket: AdmittedFrame, size_bytes: int) -> None:
        self._waiting.append((ticket, size_bytes + OVERHEAD_BYTES))
        self._bytes += size_bytes + OVERHEAD_BYTES
        while len(self) > 1 and self._fill() > 1:
            self._drop("the queue is full")

    def take(self) -> tuple[AdmittedFrame, float] | None:
        """The next frame and the effort that there is time for."""
        if not self._waiting:
            return None
        effort = 1.0
        if not self._may_finish_in_full():
            while len(self) > 1 and self._staleness() > 1:
                self._drop("it waited longer than daemon.max_wait_s")
            pressure = 1.0 if self._shedding else max(self._fill(), self._staleness())
            hurry = min(max((pressure - _HURRY_FROM) / (_HURRY_MOST_AT - _HURRY_FROM), 0.0), 1.0)
            effort = round(1 - hurry * (1 - self._settings.min_effort), 3)
            if self._shedding:
                self._share_among_sensors()
        ticket, self._shedding = self._pop(), False
        self._turns.append(ticket.frame.sensor)
        return ticket, effort

    def excuse(self, seconds: float) -> None:
        """For this long only bytes count: the backlog is from a pause, and no sign of overload."""
        self._excused_until_s = max(time.monotonic() + seconds, self._excused_until_s)

    def drop_all(self) -> None:
        while self._waiting:
            self._drop("the daemon is stopping")

    def wake(self) -> None:
        self._changed.set()

    async def wait(self, timeout_s: float) -> None:
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._changed.wait(), timeout_s)
        self._changed.clear()

    def _is_excused(self) -> bool:
        return self.catching_up or time.monotonic() < self._excused_until_s

    def _fill(self) -> float:
        frames = 0 if self._is_excused() else len(self)
        return max(frames / self._settings.queue_frames, self._bytes / (self._settings.queue_mb * 1e6))

    def _staleness(self) -> float:
        waited_s = 0 if self._is_excused() else time.monotonic() - self._waiting[0][0].admitted_s
        return waited_s / self._settings.max_wait_s

    def _may_finish_in_full(self) -> bool:
        """All that waits is the short rest of a pass that has ended whole: nothing is to be caught up."""
        account = self._waiting[0][0].account
        whole = account.ended and not account.counts.get("dropped")
        short = len(self) <= _FINISH_IN_FULL_SHARE * self._settings.queue_frames
        return whole and short and self._waiting[-1][0].account is account

    def _share_among_sensors(self) -> None:
        """Dropping the oldest alone could fall in step with the sensors and starve one for good."""
        last_turn = {sensor: turn for turn, sensor in enumerate(self._turns)}
        turns = [
            last_turn.get(each.frame.sensor, -1) for each, _ in islice(self._waiting, _LOOK_AHEAD_FRAMES)
        ]
        for _ in range(turns.index(min(turns))):
            self._drop("it is another sensor's turn")

    def _pop(self) -> AdmittedFrame:
        ticket, size_bytes = self._waiting.popleft()
        self._bytes -= size_bytes
        return ticket

    def _drop(self, cause: str) -> None:
        ticket, self._shedding = self._pop(), True
        self._ledger.settle(ticket.account, ticket.arrived_ns, "dropped")
        log_frame("frame dropped", ticket.frame, cause)
