"""What the page shows: references to the newest results, and how fresh they are."""

import math
import time
from collections import deque
from collections.abc import Callable
from typing import Any, TypeAlias

from streamproc.calibration.view import View
from streamproc.config.root import Config
from streamproc.daemon.web.maps import Map, is_on_track
from streamproc.daemon.web.pictures import Profile, Shown
from streamproc.wire.base import Message
from streamproc.wire.detection import SIGNIFICANT, Detection, Packet, Wave
from streamproc.wire.inbound import Frame
from streamproc.wire.outbound import Metrics, Slice, Status, Summary, Swath, Volume

LatestFrame: TypeAlias = Callable[[], tuple[Frame, View] | None]
LastRejected: TypeAlias = Callable[[], Frame | None]
_OfAPass: TypeAlias = Metrics | Slice | Swath | Volume | Detection | Summary

_HISTORY_FRAMES = 400
_MAX_SENSORS = 8
# A packet is reported when the search has gone some way past it, and should then still be on the map.
_FINAL_ROWS = 768
_MAX_PACKETS, _MAX_WAVES = 1000, 100
_MAX_TRACK_POINTS = 2000


class Board:
    """`observe` copies no array, so a page that nobody has open costs almost nothing."""

    def __init__(
        self,
        config: Config,
        latest_frame: LatestFrame,
        clock: Callable[[], float] = time.monotonic,
        rejected_frame: LastRejected = lambda: None,
    ) -> None:
        self.revision = 0
        self.pictures: dict[str, tuple[int, Shown]] = {}
        self._config = config
        self._latest_frame, self._rejected_frame = latest_frame, rejected_frame
        self._clock = clock
        self._status: Status | None = None
        self._status_s = 0.0
        self._passes: deque[str] = deque(maxlen=2)
        self._report_revision = 0
        self._clear()

    def observe(self, message: Message) -> None:
        if isinstance(message, Status):
            self._heartbeat(message)
        elif isinstance(message, _OfAPass) and self._follows(message):
            self.revision += 1
            if isinstance(message, Metrics):
                self._frame_used(message)
            elif isinstance(message, Volume):
                is_assumed = message.attrs.get("altitude_profile") == "assumed"
                name, shown = ("profile", Profile.of(message)) if is_assumed else ("volume", message)
                self.pictures[name] = self.revision, shown
            else:
                self._report_revision = self.revision
                self._result(message)

    def state(self) -> dict[str, Any]:
        """What changes with every frame, and the revisions of the pictures and the report."""
        now_s = self._clock()
        age_s = now_s - self._frame_s if self._history else None
        return {
            "revision": self.revision,
            "report_revision": self._report_revision,
            "stream": self._stream(age_s),
            "frame_age_s": age_s,
            "stale_after_s": self._config.viewer.stale_after_s,
            "pass_id": self._passes[-1] if self._passes else None,
            "status": self._status,
            "rejecting": self._is_rejecting(),
            "closed": self._summary is not None,
            "on_track": self._config.volume.kind == "track",
            "detects": self._config.volume.kind == "track" and self._config.detection.every > 0,
            "altitude_prior": self._config.solver.altitude_prior,
            "pictures": {name: revision for name, (revision, _) in self.pictures.items()},
            "sensors": list(self._sensors),
            "sensor_ages_s": [now_s - used_s for _, used_s in self._sensors.values()],
            "metrics": self._history[-1][0] if self._history else None,
            "history": [(each.sensor, each.rrse, each.latency_s, value) for each, value in self._history],
        }

    def report(self) -> dict[str, Any]:
        """What has been found in the pass so far."""
        rolling = self._slice.attrs.get("findings", {}) if self._slice else {}
        latest = self._detection
        waves = [*(latest.waves if latest and not latest.final else ()), *self._final_waves]
        return {
            "summary": self._summary,
            "findings": self._summary.findings if self._summary else rolling,
            "detection": latest and {"waves": waves, "rings": latest.rings},
            "packets": list(self._packets.values()),
            "track": [list(self._track)],
        }

    def _clear(self) -> None:
        self.pictures = {name: each for name, each in self.pictures.items() if name == "rejected"}
        self._frame_s = -math.inf
        self._sensors: dict[str, tuple[int, float]] = {}
        self._history: deque[tuple[Metrics, float | None]] = deque(maxlen=_HISTORY_FRAMES)
        self._slice: Slice | None = None
        self._final: deque[Swath] = deque()
        self._track: deque[tuple[float, float]] = deque(maxlen=_MAX_TRACK_POINTS)
        self._final_waves: deque[Wave] = deque(maxlen=_MAX_WAVES)
        self._packets: dict[int, Packet] = {}
        self._detection: Detection | None = None
        self._summary: Summary | None = None

    def _heartbeat(self, status: Status) -> None:
        before = self._status.counts.rejected if self._status else 0
        self._status, self._status_s = status, self._clock()
        if status.counts.rejected != before:
            self.revision += 1
            self.pictures.pop("rejected", None)
            if frame := self._rejected_frame():
                self.pictures["rejected"] = self.revision, frame

    def _result(self, message: Slice | Swath | Detection | Summary) -> None:
        if isinstance(message, Summary):
            self._summary = message
        elif isinstance(message, Detection):
            self._detection = message if message.waves or not self._detection else self._detection
            if message.final:
                self._final_waves.extendleft(
                    each for each in message.waves[::-1] if each.p_value < SIGNIFICANT
                )
            self._packets |= {packet.number: packet for packet in message.packets}
            while len(self._packets) > _MAX_PACKETS:
                del self._packets[next(iter(self._packets))]
        else:
            if isinstance(message, Slice):
                self._slice = message
            elif is_on_track(message):
                self._keep_rows(message)
            if self._slice:
                self.pictures["slice"] = self.revision, Map(self._slice, tuple(self._final))

    def _keep_rows(self, rows: Swath) -> None:
        # After a restart, rows may be given again.
        while self._final and self._final[-1].first_row >= rows.first_row:
            self._final.pop()
        self._final.append(rows)
        lat, lon = rows.coords["lat"].data, rows.coords["lon"].data
        while len(self._final) > 1 and rows.first_row + len(lat) - self._final[1].first_row >= _FINAL_ROWS:
            self._final.popleft()
        self._track.append((float(lat[0, lat.shape[1] // 2]), float(lon[0, lat.shape[1] // 2])))

    def _is_rejecting(self) -> bool:
        """Whether a frame was rejected just now, or since the last one was used."""
        if self._status is None or (last := self._status.last_rejected) is None:
            return False
        rejected_s = self._status_s - last.age_s
        return rejected_s > min(self._frame_s, self._clock() - self._config.viewer.stale_after_s)

    def _stream(self, age_s: float | None) -> str:
        stale_after_s, last = self._config.viewer.stale_after_s, self._status and self._status.last_rejected
        if last and (age_s is None or (age_s > stale_after_s and last.age_s <= stale_after_s)):
            return "rejecting"
        if self._summary is not None:
            return "complete" if self._summary.complete else "incomplete"
        if age_s is None:
            return "waiting"
        if age_s <= stale_after_s:
            return "live"
        closed = self._status is not None and self._passes[-1] not in self._status.open_passes
        return "solving" if closed else "stale"

    def _follows(self, message: _OfAPass) -> bool:
        """The newest pass is shown. Results of the one before, which may close later, are left out."""
        reopens = isinstance(message, Metrics) and self._summary is not None
        if message.pass_id not in self._passes or reopens:
            self._passes.append(message.pass_id)
            self._report_revision = self.revision + 1
            self._clear()
        return message.pass_id == self._passes[-1]

    def _frame_used(self, metrics: Metrics) -> None:
        self._frame_s, lone_pixel = self._clock(), None
        if latest := self._latest_frame():
            frame, view = latest
            self._sensors[frame.sensor] = self.revision, self._frame_s
            # Of a frame that came as radiance, or of a single number, a second picture says nothing.
            self.pictures.pop(f"raw/{frame.sensor}", None)
            if not frame.calibrated and frame.image.size > 1:
                self.pictures[f"raw/{frame.sensor}"] = self.revision, frame
            self.pictures[f"calibrated/{frame.sensor}"] = self.revision, view
            if len(self._sensors) > _MAX_SENSORS:
                quietest = min(self._sensors, key=self._sensors.__getitem__)
                del self._sensors[quietest], self.pictures[f"calibrated/{quietest}"]
                self.pictures.pop(f"raw/{quietest}", None)
            lone_pixel = view.radiance.item() if view.radiance.size == 1 else None
        self._history.append((metrics, lone_pixel))
