"""What the opaque scenes share: where the camera stands, and the result that they score."""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from streamproc.arrays import Array
from streamproc.config.root import Config

# Shares no factor with 360, so 360 steps take every whole degree, and any run of them is spread around.
_TURN_DEG = 137
_PLASTIC_FRACTION = 0.7548776662466927


def is_flat(config: Config) -> bool:
    """A volume of one layer makes a scene two-dimensional."""
    return config.volume.shape is not None and config.volume.shape[2] == 1


def attitude(step: int, highest_deg: float) -> Array:
    """Right, down and forward of a camera that looks at the origin, from up to `highest_deg` either side."""
    turn = np.radians(step * _TURN_DEG % 360)
    tilt = np.arcsin(np.sin(np.radians(highest_deg)) * (2 * ((0.5 + step * _PLASTIC_FRACTION) % 1) - 1))
    forward = -np.array([np.cos(turn) * np.cos(tilt), np.sin(turn) * np.cos(tilt), np.sin(tilt)])
    right = np.array([-np.sin(turn), np.cos(turn), 0.0])
    return np.array([right, np.cross(forward, right), forward])


@dataclass(frozen=True, eq=False)
class Result:
    """A `volume.nc`. `centres[z, y, x]` and `sides` are in world order."""

    brightness: Array
    transmission: Array
    centres: Array
    sides: Array

    @classmethod
    def load(cls, folder: Path) -> Self:
        import xarray

        volume = xarray.load_dataset(folder / "volume.nc")
        axes = [volume[name].to_numpy() for name in "zyx"]
        sides = np.array([axis[1] - axis[0] if len(axis) > 1 else np.inf for axis in axes[::-1]])
        centres = np.stack(np.meshgrid(*axes, indexing="ij")[::-1], axis=-1)
        brightness, transmission = (
            volume[name].to_numpy().astype(float) for name in ("brightness", "transmission")
        )
        return cls(brightness, transmission, centres, sides)

    @property
    def extent(self) -> tuple[float, float, float, float]:
        low, high = self.centres[0, 0, 0] - self.sides / 2, self.centres[0, -1, -1] + self.sides / 2
        return low[0], high[0], low[1], high[1]

    def seen_along(self, starts: Array, ends: Array, samples: int) -> Array:
        """The light that reaches each start from its segment, by marching in even steps."""
        points = starts[:, None] + (np.arange(samples)[:, None] + 0.5) / samples * (ends - starts)[:, None]
        index = np.rint((points - self.centres[0, 0, 0]) / self.sides).astype(int)[..., ::-1]
        cells = tuple(np.moveaxis(np.clip(index, 0, np.array(self.brightness.shape) - 1), -1, 0))
        whole = np.minimum(self.transmission[cells], 1 - 1e-9)
        passed = whole ** (np.linalg.norm(ends - starts, axis=1)[:, None] / samples / self.sides.min())
        gained = self.brightness[cells] * (1 - passed) / (1 - whole)
        return np.asarray(gained[:, 0] + (gained[:, 1:] * np.cumprod(passed, axis=1)[:, :-1]).sum(axis=1))
