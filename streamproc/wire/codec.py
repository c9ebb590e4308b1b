"""Messages to and from ZeroMQ multiparts: topic, msgpack map, array buffers. Arrays are not copied."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias, TypeVar

import msgpack
import numpy as np
from pydantic import BaseModel, ValidationError

from streamproc.arrays import Array
from streamproc.config.section import explain
from streamproc.errors import InputError
from streamproc.wire.base import DTYPE_PATTERN, Message

Part: TypeAlias = bytes | memoryview
Decoded = TypeVar("Decoded", bound=Message)

_MAX_DIMENSIONS = 8


def encode(message: Message) -> list[Part]:
    """The parts to send. They share memory with the message's arrays."""
    buffers: list[Part] = []

    def plain(value: Any) -> Any:
        if isinstance(value, BaseModel):
            return {name: field for name, field in value if field is not None}
        if isinstance(value, np.ndarray):
            buffers.append(np.ascontiguousarray(value).reshape(-1).view(np.uint8).data)
            return {"dtype": value.dtype.str, "shape": value.shape, "part": len(buffers) - 1}
        if isinstance(value, np.generic):
            return value.item()
        raise TypeError(f"cannot send a {type(value).__name__}")

    header = msgpack.packb(message, default=plain)
    return [message.kind.encode("ascii"), header, *buffers]


def decode(parts: Sequence[Part], kinds: Mapping[str, type[Decoded]]) -> Decoded:
    """The message in `parts`, which must be one of `kinds`. Raises `InputError` with the cause."""
    if len(parts) < 2:
        raise InputError(f"a message has a topic and a map, but this one has {len(parts)} part(s)")
    topic = bytes(parts[0][:64]).decode("ascii", "replace")
    if topic not in kinds:
        raise InputError(f"unknown topic {topic!r}")
    try:
        fields = msgpack.unpackb(parts[1], strict_map_key=False, object_hook=_ArrayReader(parts[2:]))
    except (ValueError, TypeError, msgpack.UnpackException) as error:
        raise InputError(f"the second part is not valid msgpack: {error or type(error).__name__}") from None
    if not isinstance(fields, dict):
        raise InputError("the second part is not a msgpack map")
    if type(fields.get("v")) is not int or fields["v"] != 1:
        raise InputError(f"v must be 1, not {str(fields.get('v'))[:20]!r}")
    if not isinstance(fields.get("kind"), str) or fields["kind"] != topic:
        raise InputError(f"kind must equal the topic {topic!r}")
    known = {name: fields[name] for name in kinds[topic].model_fields if name in fields}
    for name, value in known.items():
        if isinstance(value, InputError):
            raise InputError(f"{topic}.{name}: {value}")
    try:
        return kinds[topic].model_validate(known)
    except ValidationError as error:
        raise InputError(explain(error, topic)) from None


class _ArrayReader:
    """Turns array maps into arrays. A bad one becomes its error, as an unknown field may hold anything."""

    def __init__(self, buffers: Sequence[Part]) -> None:
        self._buffers = buffers

    def __call__(self, fields: dict[Any, Any]) -> Any:
        if "kind" in fields or not {"dtype", "shape", "part"} <= fields.keys():
            return fields
        try:
            return self._array(fields["dtype"], fields["shape"], fields["part"])
        except ValueError as error:
            return InputError(str(error))

    def _array(self, dtype: Any, shape: Any, part: Any) -> Array:
        if not isinstance(dtype, str) or not re.fullmatch(DTYPE_PATTERN, dtype):
            raise ValueError(f"dtype {str(dtype)[:20]!r} is not a real number type such as '<u2' or '<f4'")
        if not isinstance(shape, list) or len(shape) > _MAX_DIMENSIONS:
            raise ValueError(f"shape must be a list of at most {_MAX_DIMENSIONS} sizes")
        if any(type(size) is not int or size < 0 for size in shape):
            raise ValueError("shape must hold whole numbers, none negative")
        if type(part) is not int or not 0 <= part < len(self._buffers):
            raise ValueError(f"part {str(part)[:20]} is not among the {len(self._buffers)} buffer(s) sent")
        needed, sent = math.prod(shape) * np.dtype(dtype).itemsize, len(self._buffers[part])
        if needed != sent:
            raise ValueError(f"shape {shape} of {dtype} takes {needed} bytes, but part {part} has {sent}")
        return np.frombuffer(self._buffers[part], dtype).reshape(shape)
