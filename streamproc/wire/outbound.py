"""What the daemon publishes."""

from typing import Any, Literal

from pydantic import Field

from streamproc.wire.base import Name, PassMessage, Record, Result
from streamproc.wire.detection import Detection
from streamproc.wire.gridded import Gridded


class Counts(Record):
    """received = used + dropped + rejected + queued. `lost` counts sequence numbers that never arrived."""

    received: int = 0
    used: int = 0
    dropped: int = 0
    rejected: int = 0
    queued: int = 0
    lost: int = 0


class Status(Result):
    """The heartbeat, every second. `alarms` names what needs an operator."""

    kind: Literal["status"] = "status"
    counts: Counts
    backend: str
    method: str
    version: str
    uptime_s: float
    open_passes: tuple[str, ...] = ()
    alarms: tuple[str, ...] = ()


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


class Summary(PassMessage):
    """The outcome of a pass. `hurried` counts the frames that got less than full effort."""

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


OUTBOUND: dict[str, type[Result]] = {
    "status": Status,
    "metrics": Metrics,
    "slice": Slice,
    "volume": Volume,
    "swath": Swath,
    "detection": Detection,
    "summary": Summary,
}
