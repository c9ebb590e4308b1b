"""How much memory a configuration will take, worked out without allocating any."""

import math

from streamproc.config.limits import BYTES_PER_VOXEL
from streamproc.config.root import Config
from streamproc.config.volume import VolumeConfig
from streamproc.models.registry import model_class

_PROGRAM_MB = 300.0
_TRACK_COLS_PER_PIXEL = 1.2
_TRACK_ROWS_PER_PIXEL = 2.8


def box_voxels(volume: VolumeConfig) -> float:
    """0 where the frames decide the size."""
    if volume.kind == "box" and volume.shape:
        return math.prod(float(min(count, 2**63)) for count in volume.shape)
    if volume.kind == "box" and volume.voxel and volume.lower and volume.upper:
        return math.prod(2 + (b - a) / volume.voxel for a, b in zip(volume.lower, volume.upper, strict=True))
    return 0.0


def estimate_mb(config: Config, image: tuple[int, int], bands: int) -> dict[str, float]:
    """The parts of the daemon's memory in one pass. It assumes a full window, and on a
    track a camera that looks straight down with cells the size of its pixels."""
    pixels, model = math.prod(image), model_class(config).footprint
    voxels = box_voxels(config.volume)
    if config.volume.kind == "track":
        voxels = config.volume.layers * _TRACK_COLS_PER_PIXEL * _TRACK_ROWS_PER_PIXEL * pixels
    return {
        "program": _PROGRAM_MB,
        "volumes": voxels * BYTES_PER_VOXEL * (bands * model.volumes_per_band + model.scratch_volumes) / 1e6,
        "window": config.window.views * bands * pixels * model.bytes_per_window_pixel / 1e6,
    }
