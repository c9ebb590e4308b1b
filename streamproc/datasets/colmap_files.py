"""The three files of a COLMAP model, each in binary or text."""

import re
import struct
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from streamproc.arrays import Array
from streamproc.datasets.images import SUFFIXES
from streamproc.datasets.lenses import COLMAP_MODELS
from streamproc.errors import InputError
from streamproc.textfile import Line, decode, is_number, read_lines, read_text

Record = TypeVar("Record")

_FEATURE = np.dtype([("xy", "<f8", 2), ("point", "<i8")])
# Lines of features run to thousands of triples, which are not needed.
_MAX_WORDS = 3 * 10


@dataclass(frozen=True)
class CameraRecord:
    where: str
    id: int
    model: str
    width: int
    height: int
    parameters: Sequence[float]


@dataclass(frozen=True)
class ImageRecord:
    """`pose` is qw, qx, qy, qz, tx, ty, tz. `features` is kept from binary files only."""

    where: str
    pose: Sequence[float]
    camera: int
    name: str
    features: Array | None = None


class _Bytes:
    def __init__(self, path: Path) -> None:
        self.path, self._data, self._at = path, path.read_bytes(), 0

    def take(self, layout: str) -> tuple[Any, ...]:
        values = struct.unpack_from(f"<{layout}", self._data, self._at)
        self._at += struct.calcsize(f"<{layout}")
        return values

    def array(self, dtype: np.dtype[Any]) -> Array:
        """A count, and that many items."""
        (count,) = self.take("Q")
        items = np.frombuffer(self._data, dtype, count, self._at)
        self._at += items.nbytes
        return items

    def name(self) -> str:
        start, self._at = self._at, self._data.index(0, self._at) + 1
        return decode(self._data[start : self._at - 1])


def read_cameras(path: Path) -> list[CameraRecord]:
    def binary(source: _Bytes) -> CameraRecord:
        number, model, width, height = source.take("IIQQ")
        if model >= len(COLMAP_MODELS):
            raise InputError(f"{path}: camera {number} has model number {model}, which is not supported")
        name, parameters = list(COLMAP_MODELS.items())[model]
        values = source.take(f"{len(parameters.split())}d")
        return CameraRecord(f"{path}, camera {number}", number, name, width, height, values)

    def text(line: Line) -> CameraRecord:
        width, height = line.integers(2, 4)
        where, model = f"{path}, line {line.number}", line.words[1].upper()
        return CameraRecord(where, line.integers(0, 1)[0], model, width, height, line.numbers(4))

    return _read_binary(path, binary) if _is_binary(path) else [text(line) for line in _text_lines(path)]


def read_images(path: Path) -> list[ImageRecord]:
    def binary(source: _Bytes) -> ImageRecord:
        number, *pose, camera = source.take("I7dI")
        return ImageRecord(f"{path}, image {number}", pose, camera, source.name(), source.array(_FEATURE))

    if _is_binary(path):
        return _read_binary(path, binary)
    texts, images = read_text(path).split("\n"), []
    for line in _text_lines(path):
        name = _name(line, texts[line.number - 1])
        # A line of features follows each image, but editors drop it when it is empty.
        if not (len(line.words) % 3 or name.lower().endswith(SUFFIXES)) and all(map(is_number, line.words)):
            continue
        if not name:
            raise line.error("expected IMAGE_ID QW QX QY QZ TX TY TZ CAMERA_ID NAME")
        images.append(
            ImageRecord(f"{path}, line {line.number}", line.numbers(1, 8), line.integers(8, 9)[0], name)
        )
    return images


def _name(line: Line, text: str) -> str:
    """All that follows the ninth number, where # and runs of spaces belong to the name."""
    *numbers, rest = text.strip().split(None, 9)
    if numbers == line.words[:9] and re.search(r"\.[A-Za-z]\w*$", rest):
        return rest
    return " ".join(line.words[9:])


def read_points(path: Path) -> dict[int, Sequence[float]]:
    def binary(source: _Bytes) -> tuple[int, Sequence[float]]:
        number, *position = source.take("Q3d3xd")[:4]
        source.array(np.dtype("<u8"))
        return number, position

    if _is_binary(path):
        return dict(_read_binary(path, binary))
    return {line.integers(0, 1)[0]: line.numbers(1, 4) for line in _text_lines(path)}


def _is_binary(path: Path) -> bool:
    """A binary file starts with a count, whose upper half is zero. No encoding of text has that."""
    try:
        with path.open("rb") as file:
            return file.read(8)[4:] == bytes(4)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error


def _read_binary(path: Path, read_one: Callable[[_Bytes], Record]) -> list[Record]:
    source = _Bytes(path)
    try:
        return [read_one(source) for _ in range(source.take("Q")[0])]
    except InputError:
        raise
    except (struct.error, ValueError, OverflowError):
        raise InputError(f"{path} is cut short or is not part of a COLMAP model") from None


def _text_lines(path: Path) -> Iterator[Line]:
    """Without a title above the first record."""
    begun = False
    for line in read_lines(path, max_words=_MAX_WORDS):
        if begun := begun or is_number(line.words[0]):
            yield line
