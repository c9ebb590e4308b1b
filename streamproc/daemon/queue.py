"""The bounded queue between the sockets and the solver."""

import asyncio
import contextlib
import time
from collections import deque
from dataclasses import dataclass, field

from streamproc.wire.inbound import End, Frame


@dataclass(frozen=True, eq=False)
class Arrival:
    message: Frame | End
    arrived_s: float = field(default_factory=time.monotonic)


class FrameQueue:
    """When full, the oldest frame makes way for the newest. An `end` goes only if no frame is left to."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._waiting: deque[Arrival] = deque()
        self._not_empty = asyncio.Event()

    def __len__(self) -> int:
        return len(self._waiting)

    def put(self, message: Frame | End) -> Frame | End | None:
        """Returns what was dropped, if anything."""
        self._waiting.append(Arrival(message))
        self._not_empty.set()
        if len(self._waiting) <= self._capacity:
            return None
        oldest = next((each for each in self._waiting if isinstance(each.message, Frame)), self._waiting[0])
        self._waiting.remove(oldest)
        return oldest.message

    async def get(self, timeout_s: float) -> Arrival | None:
        if not self._waiting:
            self._not_empty.clear()
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._not_empty.wait(), timeout_s)
        return self._waiting.popleft() if self._waiting else None

    def drain(self) -> list[Frame | End]:
        messages = [arrival.message for arrival in self._waiting]
        self._waiting.clear()
        return messages
