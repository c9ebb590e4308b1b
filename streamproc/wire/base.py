"""What all messages share."""

import re
from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    StringConstraints,
    ValidationInfo,
    WithJsonSchema,
)

from streamproc.arrays import Array
from streamproc.errors import InputError
from streamproc.wire.tabular import dataset_of

if TYPE_CHECKING:
    import xarray


def whole(value: Any) -> Any:
    """A float that is a whole number as an integer, because JavaScript, Lua and MATLAB pack them so."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _whole_time(value: Any, info: ValidationInfo) -> Any:
    if info.context != FROM_WIRE:
        return value  # in Python, a float here is usually seconds
    if isinstance(value, float) and not value.is_integer():
        raise ValueError(f"must be whole nanoseconds, but the float {value!r} came")
    if isinstance(value, float) and 1e17 < value < 2**63 and float(np.float32(value)) == value:
        raise ValueError("came as a 32-bit float, which rounds it to minutes; send 64 bits")
    return whole(value)


Name = Annotated[str, StringConstraints(strict=True, pattern=r"^[A-Za-z0-9][A-Za-z0-9_.\-]{0,63}$")]
Count = Annotated[int, Field(strict=True, ge=0, lt=2**63), BeforeValidator(whole)]
TimeNs = Annotated[int, Field(strict=True, ge=-(2**63), lt=2**63), BeforeValidator(_whole_time)]
Finite = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Vector = tuple[Finite, Finite, Finite]
Matrix = tuple[Vector, Vector, Vector]

DTYPE_PATTERN = r"^[<>|=]?(b1|[iu][1248]|f[248])$"
# The context of validation for a message that another program sent.
FROM_WIRE = "wire"


def wire_name(text: str, otherwise: str) -> str:
    """The nearest `Name` to any text."""
    return re.sub(r"[^A-Za-z0-9_.-]", "_", text).lstrip("_.-")[:64] or otherwise


def _require_array(value: Any) -> Array:
    if isinstance(value, InputError):
        raise ValueError(str(value))
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "biuf":
        raise ValueError("must be an array of real numbers: a map of dtype, shape and part")
    return value


WireArray = Annotated[
    Array,
    PlainValidator(_require_array),
    WithJsonSchema(
        {
            "type": "object",
            "description": "A C-ordered array whose bytes are the buffer numbered `part`",
            "properties": {
                "dtype": {"type": "string", "pattern": DTYPE_PATTERN},
                "shape": {"type": "array", "items": {"type": "integer", "minimum": 0}},
                "part": {"type": "integer", "minimum": 0},
            },
            "required": ["dtype", "shape", "part"],
        }
    ),
]


class Record(BaseModel):
    """A map on the wire. Unknown fields are ignored."""

    model_config = ConfigDict(frozen=True, extra="ignore", defer_build=True)


class Message(Record):
    """A whole message. `kind` is also its topic."""

    v: Literal[1] = 1
    kind: str


class Result(Message):
    """What a daemon publishes."""

    def to_xarray(self) -> "xarray.Dataset":
        """Numbers become variables, lists of records become dimensions, and text becomes attributes."""
        return dataset_of(self.model_dump(exclude_none=True, exclude={"v"}))


class PassMessage(Result):
    """A result that belongs to a pass."""

    pass_id: Name
    """The pass."""
