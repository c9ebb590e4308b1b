"""What a format's reader finds out, before any image is opened."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from streamproc.arrays import Array
from streamproc.config.source import SourceConfig
from streamproc.datasets.fits import PACKED_SUFFIXES
from streamproc.datasets.images import SUFFIXES
from streamproc.datasets.lenses import Lens
from streamproc.errors import InputError
from streamproc.geometry.conventions import Convention
from streamproc.textfile import Line

HEAD_BYTES = 1 << 16
"""Enough of a file to recognise it by."""

# Enough for rotations printed with two decimals, and too little for a matrix that is none.
_ROUNDING = 0.03
_LACKING = {
    r"cameras\.bin": "is part of a COLMAP model that lacks images.bin",
    r"images\.(bin|txt)": "is part of a COLMAP model that lacks cameras.bin or cameras.txt",
    r"points3d\.(bin|txt)": "is part of a COLMAP model that lacks the files cameras and images",
    r"database\.db": "holds COLMAP's matches, but there is no sparse model: run `colmap mapper`",
    r"poses_bounds\.npy": "is LLFF's, and is not read: give the COLMAP model that it was made from",
    r".*\.(psx|psz)|cam.*\.xml": "is not read: from Metashape, export cameras as COLMAP or omega-phi-kappa",
    r".*\.(nvm|sfm|xmp)|bundle.*\.out|sfm_data\..*": "is not read: export the cameras as a COLMAP model",
}


@dataclass(frozen=True, eq=False)
class Shot:
    """One listed image. `where` is its place in the listing, for messages. The pose is as on the wire."""

    name: str
    where: str
    lens: Lens
    R: Array
    position: Array
    time_ns: int | None = None
    exposure_s: float | None = None
    sensor: str = "camera"
    band: str | None = None
    sun: tuple[float, float, float] | None = None
    flat: str | None = None
    mask: str | None = None


@dataclass(frozen=True, eq=False)
class Listing:
    """Images are looked for in `folders`, of which the first names the pass. `points` lie on the scene.

    A `timeless` format is made for still scenes, and has no place for a time. `images` is the one folder
    to take images from, where others hold namesakes.
    """

    path: Path
    folders: Sequence[Path]
    shots: Sequence[Shot]
    convention: Convention
    points: Array | None = None
    timeless: bool = False
    images: Path | None = None


def convention_of(
    settings: SourceConfig, axes: str = "opencv", rotation: str = "world-to-camera", translation: bool = True
) -> Convention:
    """A format's own convention, unless the settings name another."""
    return Convention(settings.axes or axes, settings.rotation or rotation, translation, settings.scale)


def rotation_from_matrix(matrix: Array) -> Array:
    """The nearest rotation, if the matrix is one but for rounding or a uniform scale."""
    left, stretches, right = np.linalg.svd(matrix)
    if not stretches[2] > (1 - _ROUNDING) * stretches[0]:
        raise InputError("the matrix is not a rotation: its rows are not orthonormal")
    if np.linalg.det(left @ right) < 0:
        raise InputError("the matrix is not a rotation: it mirrors, so one axis has the wrong sign")
    return np.asarray(left @ right)


def rotation_from_quaternion(w: float, x: float, y: float, z: float) -> Array:
    """Hamilton's convention."""
    from scipy.spatial.transform import Rotation

    if not 1e-6 < max(map(abs, (w, x, y, z))) < 1e6:
        raise InputError(f"the quaternion ({w:g}, {x:g}, {y:g}, {z:g}) is not a rotation")
    return np.asarray(Rotation.from_quat([x, y, z, w]).as_matrix())


def entries(folder: Path) -> list[Path]:
    """In order of name, without hidden files and the lock files of spreadsheets."""
    try:
        return sorted(each for each in folder.iterdir() if not each.name.startswith((".", "~$")))
    except OSError:
        return []


def candidates(path: Path) -> list[Path]:
    """The file itself, or those in the folder that may list its images."""
    if not path.is_dir():
        return [path]
    skipped = (*SUFFIXES, *PACKED_SUFFIXES, ".npy", ".bak", ".exr", ".nc")
    return [each for each in entries(path) if each.suffix.lower() not in skipped and each.is_file()]


def only(found: Iterable[Path]) -> Path | None:
    files = list(found)
    if len(files) > 1:
        names = ", ".join(each.name for each in files)
        raise InputError(f"{files[0].parent} has several lists of cameras ({names}); give one as the source")
    return files[0] if files else None


def name_before(line: Line, text: str, count: int) -> str:
    """The name that the last `count` words of a line follow, with its spaces as they are in `text`."""
    name, *rest = text.strip().rsplit(None, count)
    return name.strip('"') if rest == line.words[-count:] else " ".join(line.words[:-count])


def what_is_lacking(path: Path) -> str:
    """A sentence to end the message with when no reader knows a source, if its files tell why."""
    inside = entries(path) if path.is_dir() else [path]
    models = [folder for each in inside if each.name.lower() == "sparse" for folder in (each, *entries(each))]
    files = [*inside, *(each for folder in models for each in entries(folder))]
    for pattern, cause in _LACKING.items():
        if found := next((each for each in files if re.fullmatch(pattern, each.name, re.IGNORECASE)), None):
            return f". {found} {cause}"
    if any(each.suffix.lower() in SUFFIXES or each.name.lower() == "images" for each in inside):
        return ". There are images, but no file that gives their cameras"
    return ""
