"""What a format's reader finds out, before any image is opened."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from streamproc.arrays import Array
from streamproc.config.source import SourceConfig
from streamproc.datasets.images import SUFFIXES
from streamproc.datasets.lenses import Lens
from streamproc.errors import InputError
from streamproc.geometry.conventions import Convention

HEAD_BYTES = 1 << 16
"""Enough of a file to recognise it by."""

# Enough for rotations printed with two decimals, and too little for a matrix that is none.
_ROUNDING = 0.03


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
    """Images are looked for in `folders`, of which the first names the pass. `points` lie on the scene."""

    path: Path
    folders: Sequence[Path]
    shots: Sequence[Shot]
    convention: Convention
    points: Array | None = None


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
    skipped = (*SUFFIXES, ".gz", ".npy", ".bak", ".exr", ".nc")
    return [each for each in entries(path) if each.suffix.lower() not in skipped and each.is_file()]


def only(found: Iterable[Path]) -> Path | None:
    files = list(found)
    if len(files) > 1:
        names = ", ".join(each.name for each in files)
        raise InputError(f"{files[0].parent} has several lists of cameras ({names}); give one as the source")
    return files[0] if files else None
