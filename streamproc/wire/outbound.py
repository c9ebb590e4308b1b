"""What the daemon publishes."""

from dataclasses import dataclass, field
from typing import Any, Literal, Self

from pydantic import Field, PrivateAttr

from streamproc.wire.base import Name, PassMessage, Record, Result
from streamproc.wire.detection import Detection
from streamproc.wire.gridded import Gridded
from streamproc.wire.quicklook import Quicklook


class Counts(Record):
    """received = used + dropped + rejected + queued. `lost` counts sequence numbers that never arrived."""

    received: int = 0
    used: int = 0
    dropped: int = 0
    rejected: int = 0
    queued: int = 0
    lost: int = 0


class Disk(Record):
    """The room where the daemon writes. With recordings on another disk, this is the one with less."""

    free_mb: float
    total_mb: float


class Link(Record):
    """One input. `silent_s` is the time since its last message, and `sensors` are those heard on it."""

    endpoint: str
    connected: bool
    silent_s: float | None = None
    sensors: tuple[str, ...] = ()


class Rejection(Record):
    """The last message that was rejected. Of one that could not be read, only the cause is known."""

    cause: str
    age_s: float
    pass_id: str | None = None
    sensor: str | None = None
    seq: int | None = None


class Status(Result):
    """The heartbeat, every second. `alarms` names what needs an operator, and `causes` says why."""

    kind: Literal["status"] = "status"
    counts: Counts
    backend: str
    method: str
    version: str
    uptime_s: float
    open_passes: tuple[str, ...] = ()
    alarms: tuple[str, ...] = ()
    causes: dict[str, str] = Field(default_factory=dict)
    disk: Disk | None = None
    links: tuple[Link, ...] = ()
    last_rejected: Rejection | None = None


class Metrics(PassMessage):
    """How well a frame was predicted before it was used, and how long it took."""

    kind: Literal["metrics"] = "metrics"
    sensor: Name
    seq: int
    time_ns: int
    band: Name | None = None
    latency_s: float
    rmse: float
    rrse: float
    masked_fraction: float
    effort: float = 1.0


class Slice(Gridded, PassMessage):
    """A 2D picture of the current estimate."""

    kind: Literal["slice"] = "slice"


class Volume(Gridded, PassMessage):
    """The current estimate. `final` marks the result of the pass."""

    kind: Literal["volume"] = "volume"
    final: bool = False


class Swath(Gridded, PassMessage):
    """Rows of the map that will not change again. `first_row` is their place in `swath.nc`."""

    kind: Literal["swath"] = "swath"
    first_row: int


class Cycle(Record):
    """The fit to all views after one cycle through them."""

    rmse: float
    rrse: float


@dataclass(frozen=True)
class _Unsent:
    """What goes with a summary to the files, but is no part of the message."""

    self_calibration: dict[str, Any] | None = field(default=None, compare=False)


class Summary(PassMessage):
    """The outcome of a pass.

    `hurried` counts the frames that got less than full effort. `unwritten` names files that lack results.
    A pass is `suspended` if the daemon was stopped and will go on with it at its next start.
    """

    kind: Literal["summary"] = "summary"
    complete: bool
    counts: Counts
    seconds: dict[str, float]
    cycles: tuple[Cycle, ...] = ()
    hurried: int = 0
    resets: int = 0
    resumes: int = 0
    method: str
    backend: str
    version: str
    findings: dict[str, Any] = Field(default_factory=dict)
    truth: dict[str, Any] | None = None
    warnings: tuple[str, ...] = ()
    unwritten: tuple[str, ...] = ()
    suspended: bool = False
    _unsent: _Unsent = PrivateAttr(_Unsent())

    @property
    def self_calibration(self) -> dict[str, Any] | None:
        """What the pass learnt of the instrument. It does not travel on the wire."""
        return self._unsent.self_calibration

    def with_self_calibration(self, state: dict[str, Any] | None) -> Self:
        copy = self.model_copy()
        copy._unsent = _Unsent(state)
        return copy

    def lacking(self, files: set[str]) -> Self:
        """The summary of the pass if these files lack results."""
        unwritten = tuple(sorted({*self.unwritten, *files}))
        return self.model_copy(update={"complete": self.complete and not unwritten, "unwritten": unwritten})


OUTBOUND: dict[str, type[Result]] = {
    "status": Status,
    "metrics": Metrics,
    "slice": Slice,
    "volume": Volume,
    "swath": Swath,
    "quicklook": Quicklook,
    "detection": Detection,
    "summary": Summary,
}
