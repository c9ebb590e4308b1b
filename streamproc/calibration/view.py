"""A calibrated frame."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from streamproc.arrays import Array
from streamproc.geometry.camera import Camera
from streamproc.wire.inbound import Beam

# The band of frames that name none.
DEFAULT_BAND = "default"


@dataclass(frozen=True, eq=False)
class View:
    """Radiance on the active pixels. `weight` is 1 / variance; masked pixels have 0 in both."""

    camera: Camera
    radiance: Array
    weight: Array
    sensor: str = "camera"
    band: str | None = None
    time_ns: int = 0
    exposure_s: float = 0.0
    sun: tuple[float, float, float] | None = None
    beam: Beam | None = None
    meta: Mapping[str, float] = field(default_factory=dict)

    @property
    def valid(self) -> Array:
        return self.weight > 0

    @property
    def variance(self) -> Array:
        """Infinite where a pixel is masked."""
        with np.errstate(divide="ignore"):
            return np.asarray(1 / self.weight)
