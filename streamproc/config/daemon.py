"""`[daemon]`: endpoints, the queue and when a pass closes."""

from pathlib import Path

from pydantic import PositiveFloat, PositiveInt

from streamproc.config.section import Section


class DaemonConfig(Section):
    inputs: tuple[str, ...] = ("tcp://127.0.0.1:5555",)
    publish: str = "tcp://127.0.0.1:5556"
    out: Path = Path("out")
    queue_frames: PositiveInt = 256
    straggler_wait_s: PositiveFloat = 2.0
    pass_timeout_s: PositiveFloat = 60.0
