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
    """Every message but a valid `end` or `pose`."""
    used: int = 0
    """Frames that reached the estimate."""
    dropped: int = 0
    """Frames given up to overload or a stop, which are still in the recording; and frames that a restart
    needed and did not find there."""
    rejected: int = 0
    """Malformed messages, repeats, late frames and frames that cannot be right. The log has the cause."""
    queued: int = 0
    """Frames that wait for their pose or for the solver, or are being solved."""
    lost: int = 0
    """Sequence numbers that never arrived in a readable frame. It falls when one arrives late."""


class Disk(Record):
    """The room where the daemon writes. With recordings on another disk, this is the one with less."""

    free_mb: float
    """The free space."""
    total_mb: float
    """The disk's size."""


class Link(Record):
    """One input. `silent_s` is the time since its last message, and `sensors` are those heard on it."""

    endpoint: str
    """The sensor's endpoint."""
    connected: bool
    """Whether the link is up."""
    silent_s: float | None = None
    """The time since its last message."""
    sensors: tuple[str, ...] = ()
    """The sensors that were heard on it."""


class Rejection(Record):
    """The last message that was rejected. Of one that could not be read, only the cause is known."""

    cause: str
    """Why it was rejected."""
    age_s: float
    """How long ago."""
    pass_id: str | None = None
    """Its pass."""
    sensor: str | None = None
    """Its sensor."""
    seq: int | None = None
    """Its number."""


class Status(Result):
    """The heartbeat, every second. `alarms` names what needs an operator, and `causes` says why."""

    kind: Literal["status"] = "status"
    counts: Counts
    """Since the daemon started."""
    backend: str
    """`cpu` or `gpu`."""
    method: str
    """The value of `solver.method`."""
    version: str
    """The version of streamproc."""
    uptime_s: float
    """The time since the daemon started."""
    open_passes: tuple[str, ...] = ()
    """The passes that have not closed."""
    alarms: tuple[str, ...] = ()
    """The names of the alarms that are raised."""
    causes: dict[str, str] = Field(default_factory=dict)
    """The cause of each alarm."""
    disk: Disk | None = None
    """The room that is left."""
    links: tuple[Link, ...] = ()
    """One for each input."""
    last_rejected: Rejection | None = None
    """The latest refusal."""


class Metrics(PassMessage):
    """How well a frame was predicted before it was used, and how long it took."""

    kind: Literal["metrics"] = "metrics"
    sensor: Name
    """The frame's sensor."""
    seq: int
    """Its number."""
    time_ns: int
    """Its time."""
    band: Name | None = None
    """Its band."""
    latency_s: float
    """The time from its arrival to its result."""
    rmse: float
    """The root mean square of the frame less its prediction."""
    rrse: float
    """That over the frame's standard deviation."""
    masked_fraction: float
    """The share of its pixels that were left out."""
    effort: float = 1.0
    """1, or less under overload."""


class Slice(Gridded, PassMessage):
    """A 2D picture of the current estimate."""

    kind: Literal["slice"] = "slice"


class Volume(Gridded, PassMessage):
    """The current estimate. `final` marks the result of the pass."""

    kind: Literal["volume"] = "volume"
    final: bool = False
    """Whether this is the result of the pass. Others are thinned to `publish.volume_max_voxels`."""


class Swath(Gridded, PassMessage):
    """Rows of the map that will not change again. `first_row` is their place in `swath.nc`."""

    kind: Literal["swath"] = "swath"
    first_row: int
    """The place of the rows in `swath.nc`."""


class Cycle(Record):
    """The fit to all views after one cycle through them."""

    rmse: float
    """The root mean square of the data less their prediction."""
    rrse: float
    """That over the data's standard deviation."""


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
    """An `end` arrived, a frame was used, the final solve finished and the files are whole."""
    counts: Counts
    """Of this pass."""
    seconds: dict[str, float]
    """`solve` is the time of geometry and iterations, without reading files or compiling."""
    cycles: tuple[Cycle, ...] = ()
    """The fit after each cycle, for solvers that run in cycles."""
    hurried: int = 0
    """Frames that got less than full effort."""
    resets: int = 0
    """How often the model was reset."""
    resumes: int = 0
    """How often the pass was resumed after a crash or a stop."""
    method: str
    """The value of `solver.method`."""
    backend: str
    """`cpu` or `gpu`."""
    version: str
    """The version of streamproc."""
    findings: dict[str, Any] = Field(default_factory=dict)
    """What the model reports, by name."""
    truth: dict[str, Any] | None = None
    """From `demo`: scores against the simulated scene."""
    warnings: tuple[str, ...] = ()
    """Doubts about the instrument, such as masked pixels that see light."""
    unwritten: tuple[str, ...] = ()
    """Files of the pass that lack results, as on a full disk."""
    suspended: bool = False
    """Only ever true in `summary.json`: the daemon was stopped, and goes on with this pass at its next
    start."""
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
