"""What a self-calibration found of a camera, as a last step of calibration."""

from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np

from streamproc.arrays import Array
from streamproc.errors import InputError

RotationVector = tuple[float, float, float]


@dataclass(frozen=True, eq=False)
class Correction:
    """After all other steps, a frame reads `response` · radiance + `offset` on its active pixels.

    Each value of the two images may stand for a square block of pixels. `boresight_deg` is the rotation
    vector, in the camera's axes, from the pose that `calibration.boresight_deg` gives to the true one.
    """

    response: Array
    offset: Array
    boresight_deg: RotationVector

    def __post_init__(self) -> None:
        images_agree = self.response.ndim == 2 and self.response.shape == self.offset.shape
        if not (images_agree and self.response.size and len(self.boresight_deg) == 3):
            raise InputError("a self-calibration needs a response and an offset of one shape, and 3 angles")
        is_finite = all(np.isfinite(each).all() for each in (self.response, self.offset, self.boresight_deg))
        if not (is_finite and (self.response > 0).all()):
            raise InputError("a self-calibration must be finite, with a response above 0")

    def on_pixels(self, shape: tuple[int, ...]) -> Self:
        """With a value for each pixel of an image. Pixels that fill no block take the nearest block's."""
        own = self.response.shape
        side = min(size // blocks for size, blocks in zip(shape, own, strict=True))
        if not side or tuple(size // side for size in shape) != own:
            raise InputError(f"a self-calibration of the shape {own} does not fit {shape} active pixels")
        rows, cols = (np.minimum(np.arange(size) // side, n - 1) for size, n in zip(shape, own, strict=True))
        return type(self)(
            self.response[rows[:, None], cols], self.offset[rows[:, None], cols], self.boresight_deg
        )

    def followed_by(self, later: Self) -> Self:
        """One correction that does both. `later` was learnt from frames that this one had corrected."""
        from scipy.spatial.transform import Rotation

        shape = max(self.response.shape, later.response.shape)
        first, second = self.on_pixels(shape), later.on_pixels(shape)
        turn = Rotation.from_matrix((rotation(later.boresight_deg) @ rotation(self.boresight_deg)).T)
        return type(self)(
            first.response * second.response,
            first.offset + first.response * second.offset,
            tuple(turn.as_rotvec(degrees=True).tolist()),
        )

    def applied(self, radiance: Array, weight: Array) -> tuple[Array, Array]:
        """To images of its own shape. Masked pixels keep their 0 in both."""
        corrected = np.where(weight > 0, (radiance - self.offset) / self.response, np.float32(0))
        return corrected, weight * self.response**2


@cache
def rotation(boresight_deg: RotationVector) -> Array:
    """The matrix that takes a camera's reported R to the true one."""
    from scipy.spatial.transform import Rotation

    return np.asarray(Rotation.from_rotvec(boresight_deg, degrees=True).as_matrix().T)
