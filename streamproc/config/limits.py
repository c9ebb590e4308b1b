"""`[limits]`: the most that a sender or a setting may ask for."""

from pydantic import PositiveFloat, PositiveInt

from streamproc.config.section import Section
from streamproc.errors import InputError

BYTES_PER_VOXEL = 4


class LimitsConfig(Section):
    message_mb: PositiveFloat = 128.0
    image_pixels: PositiveInt = 4096 * 4096
    sensors: PositiveInt = 64
    bands: PositiveInt = 8
    open_passes: PositiveInt = 4
    volume_mb: PositiveFloat = 2048.0

    def check_volume(self, voxels: float) -> None:
        if not (megabytes := voxels * BYTES_PER_VOXEL / 1e6) <= self.volume_mb:
            raise InputError(
                f"the volume would take {megabytes:.6g} MB of memory, above limits.volume_mb = "
                f"{self.volume_mb:g}; use larger voxels or raise the limit"
            )
