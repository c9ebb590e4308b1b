"""What a sensor sends."""

import math
from contextlib import suppress
from itertools import islice
from typing import Annotated, Any, Literal, Self

from pydantic import (
    Field,
    StrictBool,
    ValidationError,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    field_validator,
    model_validator,
)

from streamproc.wire.base import FROM_WIRE, Count, Finite, Message, Name, Record, TimeNs, Vector, WireArray
from streamproc.wire.camera import WireCamera

ReferenceFrame = Literal["j2000", "teme", "ecef"]

_MAX_META = 32
# Loose enough for a quaternion printed with two decimals.
_NORM_TOLERANCE = 0.02
_FARTHEST_M = 1e12


class Beam(Record):
    """A narrow light source: any point on its axis, and the way that the light travels."""

    origin: Vector
    """Any point on its axis."""
    direction: Vector
    """The way that the light travels."""


class Frame(Message):
    """One exposure with its camera. It stands alone, unless that has a `mount` and so needs poses."""

    kind: Literal["frame"] = "frame"
    pass_id: Name
    """The name of the pass. A new one opens a pass."""
    sensor: Name
    """The name of the sensor."""
    seq: Count
    """Counts from 0, for each sensor and pass."""
    time_ns: TimeNs
    """The middle of the exposure, in Unix time."""
    exposure_s: Annotated[Finite, Field(ge=0)]
    """Must be above 0 for a raw frame."""
    band: Name | None = None
    """Airglow has `p12`, `p14`, `q` and `background`. Each band is reconstructed."""
    camera: WireCamera
    """Where each pixel looks."""
    image: WireArray
    """Rows and columns. Pixels that are not finite are masked."""
    reset: WireArray | None = None
    """The zero-exposure read for correlated double sampling, shaped like `image`."""
    calibrated: StrictBool = False
    """If true, `image` is radiance, all its pixels are active, and it may have any size."""
    variance: WireArray | None = None
    """Of each pixel of a calibrated frame. Without it the noise is estimated."""
    sun: Vector | None = None
    """A vector toward the sun, for models of reflected or scattered light."""
    beam: Beam | None = None
    """The light of a diffuse-surface frame."""
    meta: dict[Name, Finite] = Field(default_factory=dict, max_length=_MAX_META)
    """Up to 32 named numbers for the model. Anything else in it is ignored."""

    @field_validator("meta", mode="wrap")
    @classmethod
    def _keep_numbers(cls, meta: Any, check: ValidatorFunctionWrapHandler, info: ValidationInfo) -> Any:
        """Senders use this name for notes of their own, which are ignored like any unknown field."""
        if info.context != FROM_WIRE:
            return check(meta)
        numbers: dict[str, float] = {}
        for name, value in islice(meta.items(), _MAX_META) if isinstance(meta, dict) else ():
            with suppress(ValidationError):
                numbers |= check({name: value})
        return numbers

    @model_validator(mode="after")
    def _arrays_agree(self) -> Self:
        if self.image.ndim != 2 or self.image.size == 0:
            raise ValueError(f"image must have rows and columns, not the shape {self.image.shape}")
        for name, array in (("reset", self.reset), ("variance", self.variance)):
            if array is not None and array.shape != self.image.shape:
                raise ValueError(f"{name} has the shape {array.shape} but image has {self.image.shape}")
        return self


class Quaternion(Record):
    """Hamilton's, of length 1. `w` is the scalar."""

    w: Finite
    """The scalar part."""
    x: Finite
    """The vector part along x."""
    y: Finite
    """The vector part along y."""
    z: Finite
    """The vector part along z."""

    @model_validator(mode="before")
    @classmethod
    def _is_named(cls, value: Any) -> Any:
        if isinstance(value, list | tuple):
            raise ValueError("must be a map of w, x, y and z, as a list does not say which is the scalar")
        return value

    @model_validator(mode="after")
    def _is_rotation(self) -> Self:
        if abs((norm := math.hypot(self.w, self.x, self.y, self.z)) - 1) > _NORM_TOLERANCE:
            raise ValueError(f"is not a rotation: its length is {norm:.3g}, not 1")
        return self


class Pose(Message):
    """A platform's telemetry, in metres. The quaternion turns the body's axes into `frame`."""

    kind: Literal["pose"] = "pose"
    time_ns: TimeNs
    """Unix time."""
    frame: ReferenceFrame
    """The axes of the other fields."""
    position: Vector
    """In metres."""
    velocity: Vector | None = None
    """In metres a second."""
    quaternion: Quaternion
    """The attitude."""

    @field_validator("position", "velocity")
    @classmethod
    def _is_in_range(cls, vector: Vector | None) -> Vector | None:
        if vector and max(map(abs, vector)) > _FARTHEST_M:
            raise ValueError("is out of range")
        return vector


class End(Message):
    """Closes a pass. `frames` holds how many each sensor sent."""

    kind: Literal["end"] = "end"
    pass_id: Name
    """The pass to close. Sensors may share one `end` or each send their own."""
    frames: dict[Name, Count] = Field(default_factory=dict)
    """The number of frames that each sensor sent, which reveals losses at the tail."""


INBOUND: dict[str, type[Frame | Pose | End]] = {"frame": Frame, "pose": Pose, "end": End}
