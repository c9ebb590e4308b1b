"""Middlebury multi-view folders: a text file with an image's name, K, R and t on each line."""

from pathlib import Path

import numpy as np
import structlog

from streamproc.config.source import SourceConfig
from streamproc.datasets.images import SUFFIXES
from streamproc.datasets.lenses import Lens
from streamproc.datasets.listing import (
    HEAD_BYTES,
    Listing,
    Shot,
    candidates,
    convention_of,
    name_before,
    only,
    rotation_from_matrix,
)
from streamproc.errors import InputError
from streamproc.geometry.conventions import Convention
from streamproc.textfile import Line, is_number, read_lines, read_text

log = structlog.get_logger()

_NUMBERS = 21


def list_middlebury(path: Path, settings: SourceConfig) -> Listing | None:
    files = candidates(path)
    file = only(each for each in files if each.name.lower().endswith("_par.txt")) or only(
        filter(_has_cameras, files)
    )
    if file is None:
        return None
    convention, lines = convention_of(settings), read_lines(file)
    # Above the cameras stand their number and perhaps a title.
    first = next((i for i, line in enumerate(lines) if _is_camera(line) or _names_an_image(line)), len(lines))
    texts = read_text(file).split("\n")
    shots = [_shot(line, texts[line.number - 1], convention) for line in lines[first:]]
    counts = [
        int(line.words[0]) for line in lines[:first] if len(line.words) == 1 and line.words[0].isdecimal()
    ]
    if counts and counts[-1] > len(shots):
        log.warning("fewer cameras than the file announces", file=str(file), found=len(shots), of=counts[-1])
    return Listing(file, [file.parent, file.parent / "images"], shots, convention, timeless=True)


def _has_cameras(path: Path) -> bool:
    lines = read_lines(path, HEAD_BYTES)
    first = next((index for index, line in enumerate(lines[:20]) if _is_camera(line)), None)
    # Under a header, the same line is a row of a table and its columns may be in any order.
    return first is not None and all(len(line.words) <= _NUMBERS for line in lines[:first])


def _is_camera(line: Line) -> bool:
    numbers = line.words[-_NUMBERS:]
    if (
        len(line.words) <= _NUMBERS
        or is_number(line.words[-_NUMBERS - 1])
        or not all(map(is_number, numbers))
    ):
        return False
    return all(not set(numbers[index]) & set("123456789") for index in (3, 6, 7))


def _names_an_image(line: Line) -> bool:
    return line.words[0].lower().endswith(SUFFIXES)


def _shot(line: Line, text: str, convention: Convention) -> Shot:
    if len(line.words) <= _NUMBERS or (len(line.words) > _NUMBERS + 1 and _names_an_image(line)):
        raise line.error(f"expected a file name and {_NUMBERS} numbers, found {len(line.words) - 1}")
    K, R, t = np.split(np.reshape(line.numbers(-_NUMBERS), (7, 3)), [3, 6])
    if K[1, 0] or K[2, 0] or K[2, 1] or not K[2, 2]:
        raise line.error("the first nine numbers must be K: fx, skew, cx, 0, fy, cy, 0, 0, 1")
    (fx, skew, cx), (_, fy, cy), _ = K / K[2, 2]
    try:
        pose = convention.pose(rotation_from_matrix(R), t[0])
    except InputError as error:
        raise line.error(error) from None
    name, where = name_before(line, text, _NUMBERS), f"{line.path}, line {line.number}"
    return Shot(name, where, Lens((fx, fy), (cx, cy), skew=skew), *pose)
