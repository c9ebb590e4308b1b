"""`[daemon]`: endpoints, the queue and when a pass closes."""

from pathlib import Path

from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt

from streamproc.config.section import Section


class DaemonConfig(Section):
    inputs: tuple[str, ...] = Field(("tcp://127.0.0.1:5555",), min_length=1)
    """The sensors' endpoints, to which the daemon connects."""
    publish: str = "tcp://127.0.0.1:5556"
    """The endpoint that the daemon binds for its results."""
    out: Path = Path("out")
    """The folder for the products, which get a folder for each pass."""
    health: bool = True
    """Whether to serve `/healthz` and `/metrics`, with or without the page."""
    history_mb: NonNegativeFloat = 4096.0
    """How much of the final results is kept for subscribers that catch up; 0 keeps none."""

    queue_frames: PositiveInt = 1024
    """The most frames that wait for the solver."""
    queue_mb: PositiveFloat = 256.0
    """The most memory that they take."""
    max_wait_s: PositiveFloat = 5.0
    """The longest that a frame waits for the solver."""
    min_effort: float = Field(0.125, gt=0, le=1)
    """The least effort on a frame under overload; 1 never hurries."""

    pose_wait_s: PositiveFloat = 10.0
    """The longest that a frame waits for its pose before it is rejected."""
    straggler_wait_s: PositiveFloat = 2.0
    """The wait for missing frames once a pass is over."""
    pass_timeout_s: PositiveFloat = 60.0
    """The silence that closes a pass as incomplete."""
    stop_within_s: NonNegativeFloat = 2.0
    """The time that final solves get after SIGTERM."""
    stall_s: PositiveFloat = 600.0
    """The longest step of the solver before the `stalled` alarm."""
