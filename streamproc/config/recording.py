"""`[recording]` and `[retention]`: what the daemon keeps on disk, and for how long."""

from pathlib import Path

from pydantic import Field, NonNegativeFloat, PositiveFloat

from streamproc.config.section import Section


class RecordingConfig(Section):
    enabled: bool = True
    dir: Path | None = None
    rotate_mb: PositiveFloat = 512.0
    sync_s: float = Field(1.0, gt=0, le=3600)
    min_free_mb: NonNegativeFloat = 256.0


class RetentionConfig(Section):
    recordings_gb: PositiveFloat | None = None
    recordings_days: PositiveFloat | None = None
    products_gb: PositiveFloat | None = None
    products_days: PositiveFloat | None = None
