"""A model's state in a file: what JSON can hold, with NumPy arrays at any depth. Nothing is pickled."""

import json
import zipfile
from collections.abc import Callable, Mapping
from io import BytesIO
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from streamproc.arrays import Array
from streamproc.errors import InputError
from streamproc.models.model import State
from streamproc.storage.atomic import replacing

FORMAT_VERSION = 1
_ARRAY = "$array"


def to_json(value: Any, name_array: Callable[[Array], str]) -> str:
    """JSON in which each array is replaced by the name that `name_array` gives it."""

    def plain(each: Any) -> Any:
        if isinstance(each, np.ndarray) and not each.dtype.hasobject:
            return {_ARRAY: name_array(each)}
        if isinstance(each, np.generic):
            return each.item()
        if isinstance(each, set):
            return sorted(each)
        raise TypeError(f"a state cannot hold a {type(each).__name__}")

    return json.dumps(value, default=plain, separators=(",", ":"))


def from_json(text: str | bytes, find_array: Callable[[str], Array]) -> Any:
    return json.loads(text, object_hook=lambda each: find_array(each[_ARRAY]) if _ARRAY in each else each)


def write_arrays(file: BinaryIO, arrays: Mapping[str, Any]) -> None:
    np.savez(file, **arrays)


def read_arrays(file: Path | BinaryIO) -> dict[str, Array]:
    try:
        with np.lib.npyio.NpzFile(BytesIO(file.read_bytes()) if isinstance(file, Path) else file) as archive:
            return dict(archive)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"cannot read {file if isinstance(file, Path) else 'the state'}: {error}") from None


def write_state(file: BinaryIO, state: State) -> None:
    arrays: dict[str, Array] = {}

    def name_array(array: Array) -> str:
        arrays[name := f"array_{len(arrays)}"] = array
        return name

    text = to_json(state, name_array)
    write_arrays(file, arrays | {"state": np.array(text.encode()), "format_version": FORMAT_VERSION})


def save_state(path: Path, state: State) -> None:
    """Write a NumPy archive that appears whole or not at all. Tuples come back as lists."""
    with replacing(path) as scratch, scratch.open("wb") as file:
        write_state(file, state)


def load_state(file: Path | BinaryIO) -> State:
    """Read what `save_state` wrote. Raises `InputError` with the cause."""
    arrays, name = read_arrays(file), file if isinstance(file, Path) else "the state"
    try:
        if (version := int(arrays["format_version"])) <= FORMAT_VERSION:
            return dict(from_json(arrays["state"].item(), arrays.__getitem__))
    except (KeyError, ValueError, TypeError):
        raise InputError(f"{name} is not a state that streamproc saved") from None
    raise InputError(f"{name} has format version {version}: upgrade streamproc")
