"""Messages to and from ZeroMQ multiparts: topic, msgpack map, array buffers. Arrays are not copied."""

import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, TypeAlias, TypeVar

import msgpack
import numpy as np
from pydantic import BaseModel, ValidationError

from streamproc.arrays import Array
from streamproc.config.section import explain
from streamproc.errors import InputError
from streamproc.wire.base import DTYPE_PATTERN, FROM_WIRE, Message, whole

Part: TypeAlias = bytes | memoryview
Decoded = TypeVar("Decoded", bound=Message)

_MAX_DIMENSIONS = 8
_MAX_NESTING = 32
_MAX_MAP_BYTES = 256 * 1024
_MAX_PARTS = 64

# What other libraries write beside an array's dtype, in lower case and without punctuation.
_BY_COLUMNS = {
    "c": False,
    "rowmajor": False,
    "f": True,
    "fortran": True,
    "columnmajor": True,
    "colmajor": True,
}
_BYTE_ORDERS = {
    "little": "<",
    "littleendian": "<",
    "le": "<",
    "<": "<",
    "big": ">",
    "bigendian": ">",
    "be": ">",
    ">": ">",
}
# Fields that are not followed, each with the values that change nothing.
_NEUTRAL: dict[str, tuple[object, ...]] = {
    **dict.fromkeys(("offset", "byteoffset", "addoffset", "bzero", "zero", "zeropoint", "intercept"), (0,)),
    **dict.fromkeys(("scale", "scalefactor", "bscale", "slope"), (1,)),
    **dict.fromkeys(("transpose", "transposed", "flip", "flipped", "flipx", "flipy", "bottomup"), (False,)),
    **dict.fromkeys(("byteswap", "byteswapped", "swapbytes", "packed"), (False,)),
    **dict.fromkeys(
        ("compression", "compressor", "compressed", "codec", "codecs", "encoding", "filters"),
        (False, "", "none", "raw", "binary", "identity", []),
    ),
}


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


def check_size(parts: Sequence[Part], limit_mb: float) -> None:
    """What a sender may ask of the decoder. Raises `InputError` with the cause."""
    if len(parts) > _MAX_PARTS:
        raise InputError(f"the message has {len(parts)} parts, above the limit of {_MAX_PARTS}")
    if (size := sum(map(len, parts))) > limit_mb * 1e6:
        raise InputError(f"the message has {size} bytes, above limits.message_mb = {limit_mb:g}")
    if len(parts) > 1 and len(parts[1]) > _MAX_MAP_BYTES:
        raise InputError(
            f"the map has {len(parts[1])} bytes, above the limit of {_MAX_MAP_BYTES}; "
            "arrays go in parts of their own"
        )


def decode(parts: Sequence[Part], kinds: Mapping[str, type[Decoded]]) -> Decoded:
    """The message in `parts`, which must be one of `kinds`. Raises `InputError` with the cause."""
    if len(parts) < 2:
        raise InputError(f"a message has a topic and a map, but this one has {len(parts)} part(s)")
    topic = bytes(parts[0][:64]).decode("ascii", "replace")
    if topic not in kinds:
        raise InputError(f"unknown topic {topic!r}")
    fields = _unpack(parts[1], parts[2:])
    if not isinstance(fields, dict):
        raise InputError("the second part is not a msgpack map")
    if type(whole(fields.get("v"))) is not int or fields["v"] != 1:
        raise InputError(f"v must be 1, not {str(fields.get('v'))[:20]!r}")
    if not isinstance(fields.get("kind"), str) or fields["kind"] != topic:
        raise InputError(f"kind must equal the topic {topic!r}")
    known = {name: fields[name] for name in kinds[topic].model_fields if name in fields} | {"v": 1}
    for name, value in known.items():
        if isinstance(value, InputError):
            raise InputError(f"{topic}.{name}: {value}")
    try:
        return kinds[topic].model_validate(known, context=FROM_WIRE)
    except ValidationError as error:
        raise InputError(explain(error, topic)) from None


def named_pass(parts: Sequence[Part]) -> str | None:
    """The `pass_id` of a frame that `decode` refuses, if that much can be read."""
    if len(parts) > 1 and bytes(parts[0][:64]) == b"frame" and len(parts[1]) <= _MAX_MAP_BYTES:
        with suppress(Exception):  # whatever stopped `decode` may happen again
            if isinstance(fields := _unpack(parts[1], ()), dict) and isinstance(fields.get("pass_id"), str):
                return str(fields["pass_id"][:65])
    return None


def _unpack(packed: Part, buffers: Sequence[Part]) -> Any:
    too_deep = InputError(f"the map is nested more than {_MAX_NESTING} deep")
    try:
        # Skipping allocates nothing, and shows that the lengths which lists claim are real.
        walker = msgpack.Unpacker(max_buffer_size=len(packed) + 1)
        walker.feed(packed)
        walker.skip()
        fields = msgpack.unpackb(packed, strict_map_key=False, object_hook=_ArrayReader(buffers))
    except msgpack.StackError:
        raise too_deep from None
    except (ValueError, TypeError, msgpack.UnpackException) as error:
        cause = str(error)[:100] or type(error).__name__
        raise InputError(f"the second part is not valid msgpack: {cause}") from None
    level = [fields]
    for _ in range(_MAX_NESTING + 1):
        nested = [each for each in level if isinstance(each, dict | list)]
        if not nested:
            return fields
        level = [inner for each in nested for inner in (each.values() if isinstance(each, dict) else each)]
    raise too_deep


class _ArrayReader:
    """Turns array maps into arrays. A bad one becomes its error, as an unknown field may hold anything."""

    def __init__(self, buffers: Sequence[Part]) -> None:
        self._buffers = buffers

    def __call__(self, fields: dict[Any, Any]) -> Any:
        if "kind" in fields or not {"dtype", "shape", "part"} <= fields.keys():
            return fields
        try:
            return self._array(fields)
        except ValueError as error:
            return InputError(str(error))

    def _array(self, fields: dict[Any, Any]) -> Array:
        dtype, shape, part = fields["dtype"], fields["shape"], whole(fields["part"])
        if not isinstance(dtype, str) or not re.fullmatch(DTYPE_PATTERN, dtype):
            raise ValueError(f"dtype {str(dtype)[:20]!r} is not a real number type such as '<u2' or '<f4'")
        if not isinstance(shape, list) or len(shape) > _MAX_DIMENSIONS:
            raise ValueError(f"shape must be a list of at most {_MAX_DIMENSIONS} sizes")
        shape = [whole(size) for size in shape]
        if any(type(size) is not int or size < 0 for size in shape):
            raise ValueError("shape must hold whole numbers, none negative")
        if type(part) is not int or not 0 <= part < len(self._buffers):
            raise ValueError(f"part {str(part)[:20]} is not among the {len(self._buffers)} buffer(s) sent")
        stored, by_columns = _layout(fields, dtype, shape)
        needed, sent = math.prod(shape) * stored.itemsize, len(self._buffers[part])
        if needed != sent:
            raise ValueError(f"shape {shape} of {dtype} takes {needed} bytes, but part {part} has {sent}")
        values = np.frombuffer(self._buffers[part], stored)
        return np.ascontiguousarray(values.reshape(shape, order="F")) if by_columns else values.reshape(shape)


def _layout(fields: dict[Any, Any], dtype: str, shape: list[int]) -> tuple[np.dtype[Any], bool]:
    """The bytes' type, and whether they go column by column. Refuses other fields that alter them."""
    stored, by_columns = np.dtype(dtype), set[bool]()
    for key, given in fields.items():
        name, value = _spelling(key), _spelling(given)
        if given is None:
            continue
        if name in ("order", "layout", "memoryorder", "storageorder"):
            if understood := isinstance(value, str) and value in _BY_COLUMNS:
                by_columns.add(_BY_COLUMNS[value])
        elif name in ("fortranorder", "fortran", "columnmajor", "rowmajor"):
            if understood := value in (False, True):
                by_columns.add(bool(value) != (name == "rowmajor"))
        elif name in ("byteorder", "endian", "endianness", "bigendian", "isbigendian", "littleendian"):
            if value in (False, True):
                value = "big" if bool(value) == ("big" in name) else "little"
            sign = _BYTE_ORDERS.get(value) if isinstance(value, str) else None
            if understood := sign is not None and (dtype[0] not in "<>" or dtype[0] == sign):
                stored = np.dtype(f"{sign}{dtype.lstrip('<>|=')}")
        elif name in ("strides", "stride"):
            steps = {
                False: [math.prod(shape[axis + 1 :]) for axis in range(len(shape))],
                True: [math.prod(shape[:axis]) for axis in range(len(shape))],
            }
            fits = [f for f, each in steps.items() if value in (each, [n * stored.itemsize for n in each])]
            understood = bool(fits)
            by_columns.update(fits if len(fits) == 1 else ())
        else:
            understood = not isinstance(name, str) or name not in _NEUTRAL or value in _NEUTRAL[name]
        if not understood or len(by_columns) > 1:
            raise ValueError(
                f"{key[:20]} = {str(given)[:20]!r} cannot be followed; send plain values of dtype, row by row"
            )
    return stored, True in by_columns


def _spelling(value: Any) -> Any:
    return re.sub("[-_ ]", "", value.lower()) if isinstance(value, str) else value
