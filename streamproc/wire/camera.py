"""Cameras as senders describe them."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Discriminator, Field, Tag, model_validator

from streamproc.arrays import Array
from streamproc.wire.base import Finite, Matrix, Record, Vector, WireArray, whole

# Loose enough for matrices printed with four decimals.
_ROTATION_TOLERANCE = 2e-3


def _is_intrinsic(K: Matrix) -> Matrix:
    if K[2] != (0, 0, 1) or K[1][0] != 0 or K[0][0] == 0 or K[1][1] == 0:
        raise ValueError("must be [[fx, skew, cx], [0, fy, cy], [0, 0, 1]] with fx and fy not 0")
    return K


def _is_rotation(R: Matrix) -> Matrix:
    matrix = np.array(R)
    if np.abs(matrix).max() > 2 or np.abs(matrix @ matrix.T - np.eye(3)).max() > _ROTATION_TOLERANCE:
        raise ValueError("is not a rotation: its rows are not orthonormal")
    if np.linalg.det(matrix) < 0:
        raise ValueError("is not a rotation: it mirrors (determinant -1)")
    return R


_Intrinsic = Annotated[Matrix, AfterValidator(_is_intrinsic)]
_Rotation = Annotated[Matrix, AfterValidator(_is_rotation)]


class _Posed(Record):
    K: _Intrinsic
    """`[[fx, skew, cx], [0, fy, cy], [0, 0, 1]]`, in pixels of the whole image."""
    R: _Rotation
    """The rotation from world to camera, as a list of rows, right to within 0.002."""
    position: Vector
    """The camera's centre: in Earth-fixed WGS-84 metres for a track, and in the box's units for a box."""


class PinholeCamera(_Posed):
    """A world point X lands on K·R·(X − position), after OpenCV's distortion (k1, k2, p1, p2, k3)."""

    model: Literal["pinhole"] = "pinhole"
    distortion: tuple[Finite, Finite, Finite, Finite, Finite] | None = None
    """k1, k2, p1, p2 and k3."""


class FisheyeCamera(_Posed):
    """OpenCV's fisheye: a ray θ off the axis lands θ·(1 + k1·θ² + k2·θ⁴ + k3·θ⁶ + k4·θ⁸) from it, times K."""

    model: Literal["fisheye"] = "fisheye"
    distortion: tuple[Finite, Finite, Finite, Finite] | None = None
    """k1 to k4. θ may exceed 90°."""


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
    """The camera's move for each unit of s."""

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
    """The camera's centre, in Earth-fixed metres."""
    altitude_km: Finite
    """The altitude at which the rays cross the given places."""
    latitude: WireArray
    """Geodetic degrees. The places must lie within half a pixel of a smooth map."""
    longitude: WireArray
    """Degrees east."""
    step: Annotated[int, Field(strict=True, ge=1, lt=2**31), BeforeValidator(whole)] = 1
    """The places are given for every step-th row and column from the first; 20 a side are enough."""


class MountedCamera(Record):
    """A pinhole or a fisheye on a platform that sends poses. `mount` takes the body's vectors to its own."""

    model: Literal["pinhole", "fisheye"] = "pinhole"
    K: _Intrinsic
    """As for a camera with a pose."""
    mount: _Rotation
    """Its rows are the camera's x, y and z axes, written in the body's axes."""
    distortion: tuple[Finite, ...] | None = None
    """Five numbers for a pinhole, or four for a fisheye."""

    @model_validator(mode="before")
    @classmethod
    def _has_no_pose(cls, fields: Any) -> Any:
        if isinstance(fields, dict) and (_gives(fields, "R") or _gives(fields, "position")):
            raise ValueError("give mount alone, or both R and position")
        return fields

    @model_validator(mode="after")
    def _fits_the_model(self) -> Self:
        count = 4 if self.model == "fisheye" else 5
        if self.distortion is not None and len(self.distortion) != count:
            raise ValueError(f"the distortion of a {self.model} has {count} numbers")
        return self

    def posed(self, R: Array, position: Array) -> PinholeCamera | FisheyeCamera:
        # The nearest rotation, as a turn can push a rounded mount over the tolerance.
        left, _, right = np.linalg.svd(R)
        fields = {"R": (left @ right).tolist(), "position": position.tolist(), "distortion": self.distortion}
        return (FisheyeCamera if self.model == "fisheye" else PinholeCamera)(K=self.K, **fields)


def _gives(fields: dict[str, Any], name: str) -> bool:
    return fields.get(name) is not None


def _tag(camera: Any) -> str | None:
    fields = vars(camera) if isinstance(camera, Record) else camera
    if not isinstance(fields, dict) or str(fields.get("model")) not in _MODELS:
        return None
    is_posed = fields["model"] == "mapped" or (_gives(fields, "R") and _gives(fields, "position"))
    return "mounted" if _gives(fields, "mount") and not is_posed else str(fields["model"])


_MODELS = ("pinhole", "fisheye", "parallel", "pushbroom", "mapped")

WireCamera = Annotated[
    Annotated[PinholeCamera, Tag("pinhole")]
    | Annotated[FisheyeCamera, Tag("fisheye")]
    | Annotated[ParallelCamera, Tag("parallel")]
    | Annotated[PushbroomCamera, Tag("pushbroom")]
    | Annotated[MappedCamera, Tag("mapped")]
    | Annotated[MountedCamera, Tag("mounted")],
    Discriminator(
        _tag,
        custom_error_type="camera_model",
        custom_error_message=f"must be a map whose model is one of {', '.join(_MODELS)}",
    ),
]
