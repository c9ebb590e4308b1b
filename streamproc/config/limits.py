"""`[limits]`: the most that a sender or a setting may ask for."""

from pydantic import PositiveFloat, PositiveInt

from streamproc.config.section import Section
from streamproc.errors import InputError

BYTES_PER_VOXEL = 4


class LimitsConfig(Section):
    message_mb: PositiveFloat = 128.0
    """The size of one message. ZeroMQ refuses a part of twice this size unread, and the daemon reconnects."""
    image_pixels: PositiveInt = 4096 * 4096
    """The pixels of one image."""
    sensors: PositiveInt = 64
    """The sensors of one pass."""
    bands: PositiveInt = 8
    """The bands of one pass."""
    open_passes: PositiveInt = 4
    """Passes that are open at once. One that has had its `end`, or has been silent since all the others
    began, makes way for a new one."""
    volume_mb: PositiveFloat = 2048.0
    """One band's volume. It is checked at the start for a box, and before each frame for a track."""

    def check_volume(self, voxels: float) -> None:
        if not (megabytes := voxels * BYTES_PER_VOXEL / 1e6) <= self.volume_mb:
            raise InputError(
                f"the volume would take {megabytes:.6g} MB of memory, above limits.volume_mb = "
                f"{self.volume_mb:g}; use larger voxels or raise the limit"
            )
