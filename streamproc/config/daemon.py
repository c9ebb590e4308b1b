"""`[daemon]`: endpoints, the queue and when a pass closes."""

from pathlib import Path

from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt

from streamproc.config.section import Section


class DaemonConfig(Section):
    inputs: tuple[str, ...] = Field(("tcp://127.0.0.1:5555",), min_length=1)
    publish: str = "tcp://127.0.0.1:5556"
    out: Path = Path("out")
    health: bool = True
    history_mb: NonNegativeFloat = 4096.0

    queue_frames: PositiveInt = 1024
    queue_mb: PositiveFloat = 256.0
    max_wait_s: PositiveFloat = 5.0
    min_effort: float = Field(0.125, gt=0, le=1)

    pose_wait_s: PositiveFloat = 10.0
    straggler_wait_s: PositiveFloat = 2.0
    pass_timeout_s: PositiveFloat = 60.0
    stop_within_s: NonNegativeFloat = 2.0
    stall_s: PositiveFloat = 600.0
