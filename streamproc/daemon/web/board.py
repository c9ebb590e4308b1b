"""What the page shows: references to the newest results, and how fresh they are."""

import time
from collections import deque
from collections.abc import Callable
from typing import Any, TypeAlias

from streamproc.calibration.view import View
from streamproc.config.root import Config
from streamproc.wire.base import Message
from streamproc.wire.detection import Detection
from streamproc.wire.gridded import Gridded
from streamproc.wire.inbound import Frame
from streamproc.wire.outbound import Metrics, Slice, Status, Summary, Volume

LatestFrame: TypeAlias = Callable[[], tuple[Frame, View] | None]
Shown: TypeAlias = Gridded | Frame | View

_HISTORY_FRAMES = 400
_MAX_SENSORS = 8


class Board:
    """`observe` copies and computes nothing, so a page that nobody has open costs nothing."""

    def __init__(
        self, config: Config, latest_frame: LatestFrame, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self.revision = 0
        self.pictures: dict[str, tuple[int, Shown]] = {}
        self._config = config
        self._latest_frame = latest_frame
        self._clock = clock
        self._status: Status | None = None
        self._passes: deque[str] = deque(maxlen=2)
        self._frame_s = 0.0
        self._sensors: dict[str, int] = {}
        self._history: deque[tuple[Metrics, float | None]] = deque(maxlen=_HISTORY_FRAMES)
        self._detection: Detection | None = None
        self._summary: Summary | None = None

    def observe(self, message: Message) -> None:
        if isinstance(message, Status):
            self._status = message
        elif isinstance(message, Metrics | Slice | Volume | Detection | Summary) and self._follows(message):
            self.revision += 1
            if isinstance(message, Metrics):
                self._frame_used(message)
            elif isinstance(message, Detection):
                self._detection = message
            elif isinstance(message, Summary):
                self._summary = message
            else:
                self.pictures[message.kind] = self.revision, message

    def state(self) -> dict[str, Any]:
        """Everything but the pictures, of which it gives the revisions."""
        age_s = self._clock() - self._frame_s if self._history else None
        return {
            "revision": self.revision,
            "stream": self._stream(age_s),
            "frame_age_s": age_s,
            "pass_id": self._passes[-1] if self._passes else None,
            "status": self._status,
            "summary": self._summary,
            "detects": self._config.volume.kind == "track" and self._config.detection.every > 0,
            "detection": self._detection,
            "pictures": {name: revision for name, (revision, _) in self.pictures.items()},
            "sensors": list(self._sensors),
            "metrics": self._history[-1][0] if self._history else None,
            "history": [(each.sensor, each.rrse, each.latency_s, value) for each, value in self._history],
        }

    def _stream(self, age_s: float | None) -> str:
        if self._summary is not None:
            return "complete" if self._summary.complete else "incomplete"
        if age_s is None:
            return "waiting"
        if age_s <= self._config.viewer.stale_after_s:
            return "live"
        closed = self._status is not None and self._passes[-1] not in self._status.open_passes
        return "solving" if closed else "stale"

    def _follows(self, message: Metrics | Slice | Volume | Detection | Summary) -> bool:
        """The newest pass is shown. Results of the one before, which may close later, are left out."""
        reopens = isinstance(message, Metrics) and self._summary is not None
        if message.pass_id not in self._passes or reopens:
            self._passes.append(message.pass_id)
            self._detection = self._summary = None
            self.pictures.clear()
            self._sensors.clear()
            self._history.clear()
        return message.pass_id == self._passes[-1]

    def _frame_used(self, metrics: Metrics) -> None:
        self._frame_s, lone_pixel = self._clock(), None
        if latest := self._latest_frame():
            frame, view = latest
            self._sensors[frame.sensor] = self.revision
            self.pictures[f"raw/{frame.sensor}"] = self.revision, frame
            self.pictures[f"calibrated/{frame.sensor}"] = self.revision, view
            if len(self._sensors) > _MAX_SENSORS:
                quietest = min(self._sensors, key=self._sensors.__getitem__)
                del self._sensors[quietest]
                del self.pictures[f"raw/{quietest}"], self.pictures[f"calibrated/{quietest}"]
            lone_pixel = view.radiance.item() if view.radiance.size == 1 else None
        self._history.append((metrics, lone_pixel))
