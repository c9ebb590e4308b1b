"""NeRF-style `transforms.json`, as Blender's scripts, Instant NGP and Nerfstudio write it."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import structlog

from streamproc.config.source import SourceConfig
from streamproc.datasets.lenses import Lens
from streamproc.datasets.listing import (
    HEAD_BYTES,
    Listing,
    Shot,
    candidates,
    convention_of,
    only,
    rotation_from_matrix,
)
from streamproc.errors import InputError
from streamproc.geometry.conventions import Convention
from streamproc.textfile import parse_number, read_json, read_text

log = structlog.get_logger()

_PREFERRED = ("transforms", "transforms_train")
_TERMS = ("k1", "k2", "k3", "k4", "k5", "k6", "p1", "p2")
_PACKED_TERMS = ("k1", "k2", "k3", "k4", "p1", "p2")
_OTHER_LENSES = ("latlong", "equirectangular", "ftheta_p0", "orthographic")


def list_nerf(path: Path, settings: SourceConfig) -> Listing | None:
    found = [each for each in candidates(path) if _is_transforms(each)]
    file = next((each for stem in _PREFERRED for each in found if each.stem.lower() == stem), None) or only(
        found
    )
    if file is None:
        return None
    shared = _lower_keys(read_json(file))
    if not isinstance(frames := shared.get("frames"), list):
        raise InputError(f'{file}: expected an object with a list of "frames"')
    convention, shots = convention_of(settings, "opengl", "camera-to-world"), []
    for index, frame in enumerate(frames):
        where = f"{file}, frames[{index}]"
        try:
            shots.append(_shot(_lower_keys(frame), shared, where, convention))
        except InputError as error:
            raise InputError(f"{where}: {error}") from None
    described = [shared | _lower_keys(frame) for frame in frames]
    if any(each.get("k4") and not {"camera_model", "is_fisheye", "k5"} & each.keys() for each in described):
        log.warning(
            "k4 without a camera_model: a perspective lens is assumed",
            file=str(file),
            fix='for a fisheye, add "camera_model": "OPENCV_FISHEYE"',
        )
    return Listing(file, [file.parent, file.parent / "images"], shots, convention, timeless=True)


def _is_transforms(path: Path) -> bool:
    if path.suffix.lower() == ".json" and path.stem.lower() in _PREFERRED:
        return True
    return re.search(r'(?i)"transform_matrix"\s*:', read_text(path, HEAD_BYTES)) is not None


def _lower_keys(value: Any) -> dict[str, Any]:
    return {key.lower(): each for key, each in value.items()} if isinstance(value, dict) else {}


def _shot(frame: Mapping[str, Any], shared: Mapping[str, Any], where: str, convention: Convention) -> Shot:
    name, rows, mask = (frame.get(key) for key in ("file_path", "transform_matrix", "mask_path"))
    if not isinstance(name, str):
        raise InputError("file_path is missing")
    numbers = np.array(rows, object).ravel()
    if len(numbers) not in (12, 16):
        raise InputError("transform_matrix must be 4 × 4 or 3 × 4")
    matrix = np.reshape([_number("transform_matrix", each) for each in numbers], (-1, 4))
    if np.abs(matrix[3:, :3]).max(initial=0) > 1e-5:
        raise InputError("the last row of transform_matrix must be 0, 0, 0, 1; is it transposed?")
    pose = convention.pose(rotation_from_matrix(matrix[:3, :3]), matrix[:3, 3])
    # A frame's own field of view must not lose to a shared focal length.
    focal_keys = {"fl_x", "fl_y", "camera_angle_x", "camera_angle_y"}
    inherited = {k: v for k, v in shared.items() if k not in focal_keys or not focal_keys & frame.keys()}
    return Shot(
        name, where, _lens(inherited | dict(frame)), *pose, mask=mask if isinstance(mask, str) else None
    )


def _lens(values: Mapping[str, Any]) -> Lens:
    def get(key: str) -> float | None:
        return None if key not in values else _number(key, values[key])

    focal, field = (get("fl_x"), get("fl_y")), (get("camera_angle_x"), get("camera_angle_y"))
    if not any(focal):
        if not any(field):
            raise InputError("neither it nor the file has fl_x or camera_angle_x")
        if not all(angle is None or 0 < angle < np.pi for angle in field):
            raise InputError("camera_angle_x and camera_angle_y must be in radians, between 0 and π")
    # These count from the corner of the first pixel.
    cx, cy = (None if at is None else at - 0.5 for at in (get("cx"), get("cy")))
    width, height = round(get("w") or 0), round(get("h") or 0)
    shape = (height, width) if min(width, height) > 0 else None
    model = str(
        values.get("camera_model") or ("OPENCV_FISHEYE" if values.get("is_fisheye") else "OPENCV")
    ).upper()
    if other := next((key for key in _OTHER_LENSES if values.get(key)), None):
        raise InputError(f'"{other}" asks for a lens that is not supported')
    terms = {key: get(key) or 0.0 for key in _TERMS}
    if (packed := values.get("distortion_params")) is not None:
        if not isinstance(packed, list) or len(packed) != len(_PACKED_TERMS):
            raise InputError(f"distortion_params must be a list of {', '.join(_PACKED_TERMS)}")
        terms |= {
            key: _number("distortion_params", each) for key, each in zip(_PACKED_TERMS, packed, strict=True)
        }
    lens = Lens(focal, (cx, cy), shape, (None, None) if any(focal) else field)
    if model == "OPENCV" and terms["k4"] and not {"k5", "k6"} & values.keys():
        return lens.with_four_radial_terms(terms)
    return lens.distorted(model, terms)


def _number(key: str, value: Any) -> float:
    try:
        return parse_number("null" if value is None else str(value))
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
