"""How much memory a configuration will take, worked out without allocating any."""

import math

from streamproc.config.limits import BYTES_PER_VOXEL
from streamproc.config.root import Config
from streamproc.config.volume import VolumeConfig

_PROGRAM_MB = 300.0
# A solver's back projection and sensitivity, and the copy that is published or moved.
_SCRATCH_VOLUMES = 3
# Data, mask and the view's warp.
_BYTES_PER_WINDOW_PIXEL = 16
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
    """The parts of the daemon's memory in one pass. It assumes a full volume for each band, and on a
    track a camera that looks straight down with cells the size of its pixels."""
    pixels = math.prod(image)
    voxels = box_voxels(config.volume)
    if config.volume.kind == "track":
        voxels = config.volume.layers * _TRACK_COLS_PER_PIXEL * _TRACK_ROWS_PER_PIXEL * pixels
    return {
        "program": _PROGRAM_MB,
        "volumes": voxels * BYTES_PER_VOXEL * (bands + _SCRATCH_VOLUMES) / 1e6,
        "window": config.window.views * bands * pixels * _BYTES_PER_WINDOW_PIXEL / 1e6,
    }
