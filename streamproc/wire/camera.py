"""Cameras as senders describe them."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from streamproc.wire.base import Count, Finite, Matrix, Record, Vector, WireArray

# Loose enough for matrices printed with four decimals.
_ROTATION_TOLERANCE = 2e-3


class _Posed(Record):
    K: Matrix
    R: Matrix
    position: Vector

    @field_validator("K")
    @classmethod
    def _is_intrinsic(cls, K: Matrix) -> Matrix:
        if K[2] != (0, 0, 1) or K[1][0] != 0 or K[0][0] == 0 or K[1][1] == 0:
            raise ValueError("must be [[fx, skew, cx], [0, fy, cy], [0, 0, 1]] with fx and fy not 0")
        return K

    @field_validator("R")
    @classmethod
    def _is_rotation(cls, R: Matrix) -> Matrix:
        matrix = np.array(R)
        if np.abs(matrix).max() > 2 or np.abs(matrix @ matrix.T - np.eye(3)).max() > _ROTATION_TOLERANCE:
            raise ValueError("is not a rotation: its rows are not orthonormal")
        if np.linalg.det(matrix) < 0:
            raise ValueError("is not a rotation: it mirrors (determinant -1)")
        return R


class PinholeCamera(_Posed):
    """A world point X lands on K·R·(X − position), after OpenCV's distortion (k1, k2, p1, p2, k3)."""

    model: Literal["pinhole"] = "pinhole"
    distortion: tuple[Finite, Finite, Finite, Finite, Finite] | None = None


class FisheyeCamera(_Posed):
    """OpenCV's fisheye: a ray θ off the axis lands θ·(1 + k1·θ² + k2·θ⁴ + k3·θ⁶ + k4·θ⁸) from it, times K."""

    model: Literal["fisheye"] = "fisheye"
    distortion: tuple[Finite, Finite, Finite, Finite] | None = None


class ParallelCamera(_Posed):
    """With (x, y, z) = R·(X − position), a world point X lands on K·(x, y, 1)."""

    model: Literal["parallel"] = "parallel"


class PushbroomCamera(_Posed):
    """A line of pixels in the camera's plane y = 0, which sweeps out the image as it moves.

    The pixel K·(x, s, 1) looks from position + s·motion along Rᵀ·(x, 0, 1). With fy = 1 and cy = 0,
    `position` is that of the first row and `motion` is the way from one row to the next.
    """

    model: Literal["pushbroom"] = "pushbroom"
    motion: Vector

    @model_validator(mode="after")
    def _sweeps(self) -> Self:
        across = sum(axis * way for axis, way in zip(self.R[1], self.motion, strict=True))
        if not abs(across) > _ROTATION_TOLERANCE * max(map(abs, self.motion)):
            raise ValueError("motion must leave the plane that the line sees: it has no part along R[1]")
        return self


class MappedCamera(Record):
    """An image whose pixels come with their places, at `altitude_km` and as seen from `position`.

    latitude[i, j] and longitude[i, j] are geodetic degrees for the pixel (i·step, j·step), or NaN.
    """

    model: Literal["mapped"] = "mapped"
    position: Vector
    altitude_km: Finite
    latitude: WireArray
    longitude: WireArray
    step: Annotated[Count, Field(ge=1)] = 1

    @property
    def K(self) -> Matrix:
        """The map has no lens of its own, so this never changes."""
        return (1, 0, 0), (0, 1, 0), (0, 0, 1)

    @property
    def R(self) -> Matrix:
        """The map has no attitude of its own, so this never changes."""
        return (1, 0, 0), (0, 1, 0), (0, 0, 1)


WireCamera = Annotated[
    PinholeCamera | FisheyeCamera | ParallelCamera | PushbroomCamera | MappedCamera,
    Field(discriminator="model"),
]
