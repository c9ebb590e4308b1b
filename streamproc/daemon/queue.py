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
from streamproc.pipeline.admission.intake import Intake
from streamproc.pipeline.admission.pose_wait import AdmittedFrame

OVERHEAD_BYTES = 4096
_HURRY_FROM, _HURRY_MOST_AT = 0.5, 0.9
_LOOK_AHEAD_FRAMES = 16
_FINISH_IN_FULL_SHARE = 0.25


class FrameQueue:
    """Holds frames for the solver, and gives those that there is no time for back to the intake."""

    def __init__(self, settings: DaemonConfig, intake: Intake) -> None:
        self._settings = settings
        self._intake = intake
        self._waiting: deque[tuple[AdmittedFrame, float]] = deque()
        self._bytes = 0
        self._changed = asyncio.Event()
        self._excused_until_s = 0.0
        self.catching_up = False
        self._shedding = False
        self._turns: deque[str] = deque(maxlen=_LOOK_AHEAD_FRAMES)

    def __len__(self) -> int:
        return len(self._waiting)

    def put(self, admitted: AdmittedFrame) -> None:
        self._waiting.append((admitted, time.monotonic()))
        self._bytes += admitted.size_bytes + OVERHEAD_BYTES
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
        admitted, self._shedding = self._pop(), False
        self._turns.append(admitted.frame.sensor)
        return admitted, effort

    def excuse(self, seconds: float) -> None:
        """Count only bytes for this long: the backlog is from a pause, and no sign of overload."""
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
        waited_s = 0 if self._is_excused() else time.monotonic() - self._waiting[0][1]
        return waited_s / self._settings.max_wait_s

    def _may_finish_in_full(self) -> bool:
        """Whether all that waits is the short rest of a pass that has ended whole."""
        key = self._waiting[0][0].pass_key
        short = len(self) <= _FINISH_IN_FULL_SHARE * self._settings.queue_frames
        return short and self._waiting[-1][0].pass_key == key and self._intake.ledger.has_ended_whole(key)

    def _share_among_sensors(self) -> None:
        """Skip to the sensor whose turn it is: dropping the oldest alone could starve one for good."""
        last_turn = {sensor: turn for turn, sensor in enumerate(self._turns)}
        turns = [
            last_turn.get(each.frame.sensor, -1) for each, _ in islice(self._waiting, _LOOK_AHEAD_FRAMES)
        ]
        for _ in range(turns.index(min(turns))):
            self._drop("it is another sensor's turn")

    def _pop(self) -> AdmittedFrame:
        admitted, _ = self._waiting.popleft()
        self._bytes -= admitted.size_bytes + OVERHEAD_BYTES
        return admitted

    def _drop(self, cause: str) -> None:
        admitted, self._shedding = self._pop(), True
        self._intake.settle(admitted, "dropped", cause)
