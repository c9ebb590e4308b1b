"""`[recording]` and `[retention]`: what the daemon keeps on disk, and for how long."""

from pathlib import Path

from pydantic import Field, NonNegativeFloat, PositiveFloat

from streamproc.config.section import Section


class RecordingConfig(Section):
    enabled: bool = True
    """Whether to record. Without a recording there are no checkpoints either."""
    dir: Path | None = None
    """By default `_recordings` in `daemon.out`. It also holds the checkpoint, the history of results and the
    latest self-calibration; without recording, the last two are in `_state`. One process may use it at a
    time."""
    rotate_mb: PositiveFloat = 512.0
    """The size at which a new file is begun."""
    sync_s: float = Field(1.0, gt=0, le=3600)
    """The longest that a written message waits for `fsync`."""
    min_free_mb: NonNegativeFloat = 256.0
    """Recording stops when less than this is free, which leaves room for products."""


class RetentionConfig(Section):
    recordings_gb: PositiveFloat | None = None
    """The oldest recordings are deleted beyond this size."""
    recordings_days: PositiveFloat | None = None
    """Recordings are deleted at this age."""
    products_gb: PositiveFloat | None = None
    """The folders of the oldest finished passes are deleted beyond this size."""
    products_days: PositiveFloat | None = None
    """The folders of finished passes are deleted at this age."""
