"""Tables of positions and the angles omega, phi and kappa, as Metashape and Pix4D export them."""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
import structlog

from streamproc.arrays import Array
from streamproc.config.source import SourceConfig
from streamproc.datasets import listing
from streamproc.datasets.lenses import Lens
from streamproc.datasets.listing import Listing, Shot
from streamproc.errors import InputError, suggestion
from streamproc.geometry.conventions import Convention
from streamproc.textfile import Line, parse_number, read_lines, read_text

log = structlog.get_logger()

_POSE = ["x", "y", "z", "omega", "phi", "kappa"]
_MATRIX = [f"r{row}{col}" for row in "123" for col in "123"]
_POSE_TABLE = re.compile(r"(?im)^[^#\n]*\b(qx|r11)\b")
_TERMS = ("k1", "k2", "k3", "k4", "k5", "k6", "p1", "p2")
_LENS = ("fx", "fy", "fov", "cx", "cy", "skew", "width", "height", *_TERMS)


def list_opk(path: Path, settings: SourceConfig) -> Listing | None:
    files = listing.candidates(path)
    headers = {each: header for each in files if (header := _header(each))}
    # A table of poses beside the export was made from it, and has the lens too.
    others = (read_text(each, listing.HEAD_BYTES) for each in files if headers and each not in headers)
    if any(map(_POSE_TABLE.search, others)) or (file := listing.only(headers)) is None:
        return None
    (header_line, count), texts = headers[file], read_text(file).split("\n")
    # In photogrammetry the image's y is up, and the camera looks along −z.
    convention = listing.convention_of(settings, "opengl", translation=False)
    lens = _lens(file, settings.defaults)
    lines = [each for each in read_lines(file) if each.number > header_line]
    shots = [_shot(each, texts[each.number - 1], count, lens, convention) for each in lines]
    if shots and _are_degrees(np.array([each.position for each in shots]) / settings.scale):
        raise InputError(
            f"{file}: X and Y look like longitude and latitude; "
            "export the cameras in local or projected coordinates"
        )
    if lens.centre[0] is None:
        log.warning(
            "the principal point is assumed in the middle of the image",
            file=str(file),
            fix="set cx, cy and any distortion in source.defaults",
        )
    return Listing(file, [file.parent, file.parent / "images"], shots, convention, timeless=True)


def _header(path: Path) -> tuple[int, int] | None:
    """The header's line, and how many numbers a row has. Metashape's has commas above rows with tabs."""
    for number, text in enumerate(read_text(path, listing.HEAD_BYTES).split("\n")[:20], 1):
        words = re.findall(r"\w+", text.lower())
        # With a matrix and another name for the image, it is an ordinary table of poses.
        if words[1:] == _POSE or words == ["photoid", *_POSE, *_MATRIX]:
            return number, len(words) - 1
    return None


def _shot(line: Line, text: str, count: int, lens: Lens, convention: Convention) -> Shot:
    from scipy.spatial.transform import Rotation

    # Tabs part the cells, so a name may hold spaces and # and a number may not.
    cells = [each.strip().strip('"') for each in text.strip().split("\t")]
    line = replace(line, words=cells) if len(cells) > 2 else line
    if len(line.words) <= count or len(cells) > count + 1:
        raise line.error(f"expected the image's name and {count} numbers")
    numbers = np.array(line.numbers(-count))
    try:
        matrix = (
            listing.rotation_from_matrix(numbers[6:].reshape(3, 3))
            if count > len(_POSE)
            else Rotation.from_euler("XYZ", numbers[3:], degrees=True).as_matrix().T
        )
    except InputError as error:
        raise line.error(error) from None
    name, where = listing.name_before(line, text, count), f"{line.path}, line {line.number}"
    return Shot(name, where, lens, *convention.pose(matrix, numbers[:3]))


def _lens(file: Path, defaults: Mapping[str, float | str]) -> Lens:
    for name in defaults.keys() - {*_LENS, "model"}:
        raise InputError(f"source.defaults: {name!r} does not describe a lens.{suggestion(name, _LENS)}")
    given = {name: parse_number(str(value)) for name, value in defaults.items() if name != "model"}
    if not given.get("fx") and not 0 < given.get("fov", 0) < 180:
        raise InputError(f"{file} lacks the focal length: --set source.defaults.fx=PIXELS")
    for one, other in (("cx", "cy"), ("width", "height")):
        if (one in given) != (other in given):
            raise InputError(f"source.defaults: give both {one} and {other}, or neither")
    height, width = round(given.get("height", 0)), round(given.get("width", 0))
    lens = Lens(
        (given.get("fx"), given.get("fy")),
        (given.get("cx"), given.get("cy")),
        (height, width) if min(height, width) > 0 else None,
        (np.radians(given["fov"]) if "fov" in given else None, None),
        given.get("skew", 0.0),
    )
    model = str(defaults.get("model", "OPENCV")).upper()
    return lens.distorted(model, {name: given.get(name, 0.0) for name in _TERMS})


def _are_degrees(positions: Array) -> bool:
    """A flight spans thousandths of a degree, far from zero, while its height varies by metres."""
    across, up = np.ptp(positions[:, :2], axis=0).max(), np.ptp(positions[:, 2])
    place = np.abs(positions[:, :2]).max(axis=0)
    return bool((place <= (180, 90)).all() and 0 < across < min(0.2, place.max() / 100, up / 3))
