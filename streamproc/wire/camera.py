"""Cameras as senders describe them."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field, field_validator

from streamproc.wire.base import Finite, Matrix, Record, Vector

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


class ParallelCamera(_Posed):
    """With (x, y, z) = R·(X − position), a world point X lands on K·(x, y, 1)."""

    model: Literal["parallel"] = "parallel"


WireCamera = Annotated[PinholeCamera | ParallelCamera, Field(discriminator="model")]
