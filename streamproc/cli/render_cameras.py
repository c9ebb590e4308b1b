"""The cameras that `render` is asked for."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from pydantic import PositiveInt, ValidationError

from streamproc.arrays import Array
from streamproc.config.section import explain
from streamproc.config.source import SourceConfig
from streamproc.datasets.sources import cameras_of, open_data_set
from streamproc.errors import InputError
from streamproc.geometry.camera import Camera, camera_from_wire
from streamproc.storage.volumes import StoredVolume
from streamproc.textfile import parse_number, read_json
from streamproc.wire.base import Record
from streamproc.wire.camera import WireCamera

MAX_PIXELS = 4096


class _CameraFile(Record):
    camera: WireCamera
    shape: tuple[PositiveInt, PositiveInt] | None = None


def recorded_cameras(source: Path, volume: StoredVolume, numbers: Sequence[int]) -> dict[int, Camera]:
    """Read with the `[source]` settings that made the volume. No numbers means all."""
    settings = SourceConfig.parse(volume.configuration.get("source", {}), "source")
    cameras = cameras_of(open_data_set(source, settings))
    for number in numbers or [0]:
        if not 0 <= number < len(cameras):
            raise InputError(f"--view {number}: {source} has {len(cameras)} views, counted from 0")
    return {number: cameras[number] for number in numbers or range(len(cameras))}


def camera_from_file(path: Path, pixels: int) -> Camera:
    """A camera as on the wire, with the `shape` of its image or else `pixels` a side."""
    if not isinstance(values := read_json(path), dict):
        raise InputError(f"{path}: expected an object with K, R and position")
    try:
        file = _CameraFile.model_validate(
            {"camera": {"model": "pinhole"} | values, "shape": values.get("shape")}
        )
    except ValidationError as error:
        raise InputError(f"{path}: {explain(error)}") from None
    if max(shape := file.shape or (pixels, pixels)) > MAX_PIXELS:
        raise InputError(f"{path}: shape may be at most {MAX_PIXELS} a side")
    return camera_from_wire(file.camera, shape)


def up_vector(text: str) -> Array:
    axis = text.lower().lstrip("+-")
    if axis in ("x", "y", "z"):
        return np.asarray(np.eye(3)["xyz".index(axis)] * (-1 if text.startswith("-") else 1))
    if len(parts := text.split(",")) != 3 or not any(vector := [parse_number(part) for part in parts]):
        raise InputError(f"--up takes an axis such as z or -y, or a vector such as 0,1,1, not {text!r}")
    return np.array(vector)
