"""The one image of a FITS file, however it is compressed or divided among extensions."""

import importlib
import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from streamproc.arrays import Array
from streamproc.datasets.fits_header import FitsHeader
from streamproc.errors import InputError

FITS_SUFFIXES = (".fits", ".fit", ".fts", ".fz")
PACKED_SUFFIXES = (".gz", ".bz2", ".xz", ".zip", ".z")

_PACKERS = {
    b"\x1f\x8b": "gzip",
    b"BZh": "bz2",
    b"\xfd7zXZ": "lzma",
    b"\x1f\x9d": "uncompresspy",
    b"PK\x03\x04": "zipfile",
}
# Extensions that describe the image and are no part of it.
_ANCILLARY = re.compile(
    r"(.*[-_. ])?(ERR(OR)?S?|UNCERT(AINTY)?|SIGMA|STD(DEV)?|NOISE|I?VAR(IANCE)?|WHT|WEIGHTS?|DQ|QUAL(ITY)?"
    r"|FLAGS?|MASK|BPM|BADPIX|PSF|THUMB(NAIL)?|PREVIEW|ICCPROFILE|OVERSCAN|WCSDVARR|D2IMARR)([-_. ].*|\d*)"
)
_SECTION = re.compile(r"\[(\d+):(\d+),(\d+):(\d+)\]")
_MOST_EMPTY = 0.75


def read_header(path: Path) -> FitsHeader | None:
    """The cards of a FITS file without decoding its pixels. None for a file of another kind."""
    if not is_fits(path):
        return None
    with _opened(path) as units:
        return _header(path, units[0], _images(units)[0])


def read_fits(path: Path) -> tuple[Array, FitsHeader, list[str]]:
    """The samples, the cards, and the names of the masks, errors and the like that are left unread."""
    with _opened(path) as units:
        images, unread = _images(units)
        if not images:
            raise InputError("it holds no image")
        header, initials = _header(path, units[0], images), {_colour(each.name): each for each in images}
        if len(images) == 1:
            samples = _samples(images[0])
        elif len(images) == 3 and initials.keys() == set("RGB"):
            samples = np.stack([_samples(initials[each]) for each in "RGB"])
        else:
            samples = _joined(images)
        return samples, header, unread


def is_fits(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(8).startswith((b"SIMPLE", *_PACKERS))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        from astropy.io import fits

        with (
            warnings.catch_warnings(action="ignore"),
            _unpacked(path) as file,
            fits.open(file, memmap=False, lazy_load_hdus=False, ignore_missing_end=True) as units,
        ):
            # astropy takes an extension that breaks off in its header for padding.
            last = units[-1].fileinfo()
            file.seek(last["datLoc"] + last["datSpan"])
            if (rest := file.read(8)) and b"XTENSION".startswith(rest):
                raise InputError("it is cut short")
            for each in units:
                each.verify("silentfix+ignore")
            yield units
    except ImportError as error:
        raise InputError(f'cannot read {path}: it needs {error.name}: pip install ".[fits]"') from None
    except Exception as error:  # every decoder has exceptions of its own for a damaged file
        cause = error if isinstance(error, InputError) else f"it is damaged or not an image ({error})"
        raise InputError(f"cannot read {path}: {cause}") from error


def _unpacked(path: Path) -> io.BufferedIOBase:
    """Unpacked here, because astropy reads an archive that is cut short as one with fewer extensions."""
    with path.open("rb") as file:
        start = file.read(8)
    packer = next((name for magic, name in _PACKERS.items() if start.startswith(magic)), None)
    if packer is None:
        return path.open("rb")
    if packer != "zipfile":
        with importlib.import_module(packer).open(path, "rb") as file:
            return io.BytesIO(file.read())
    with zipfile.ZipFile(path) as archive:
        names = [each for each in archive.namelist() if not re.search(r"/$|(^|/)\.", each)]
        if len(names) != 1:
            raise InputError(f"it is an archive of {len(names)} files; unpack it")
        return io.BytesIO(archive.read(names[0]))


def _images(units: Any) -> tuple[list[Any], list[str]]:
    """The units that make up the picture, and the names of the other images."""
    images = [each for each in units if each.is_image and len(each.shape) > 1 and all(each.shape)]
    parts = (
        [each for each in images if each.name == "SCI"]
        or [each for each in images if not _ANCILLARY.fullmatch(each.name.upper())]
        or images
    )
    return parts, [each.name for each in images if each not in parts]


def _header(path: Path, primary: Any, images: Sequence[Any]) -> FitsHeader:
    # Of a card that is repeated in one header, the first holds.
    cards = [card for unit in (primary, *images[:1]) for card in reversed([*unit.header.cards])]
    header = FitsHeader(path, ((card.keyword, card.value, card.comment) for card in cards))
    header["NAXIS"] = len(images[0].shape) if images else 0
    return header


def _colour(name: str) -> str:
    return name[0].upper() if name.upper() in ("R", "G", "B", "RED", "GREEN", "BLUE") else ""


def _samples(unit: Any) -> Array:
    """Without axes of length 1 in front. BLANK pixels are NaN."""
    blank, zero = unit.header.get("BLANK"), unit.header.get("BZERO", 0)
    samples = np.asarray(unit.data)
    while samples.ndim > 2 and len(samples) == 1:
        samples = samples[0]
    # astropy leaves this undone for unsigned integers.
    if samples.dtype.kind in "iu" and isinstance(blank, int) and (missing := samples == blank + zero).any():
        return np.where(missing, np.float32("nan"), samples)
    return samples


def _joined(units: Sequence[Any]) -> Array:
    """Each amplifier's DATASEC at its DETSEC on the detector. Gaps between them are NaN."""
    names = ", ".join(each.name or "unnamed" for each in units[:6])
    holds, remedy = f"it holds {len(units)} images ({names})", "save one image to a file"
    card = next((c for c in ("DETSEC", "CCDSEC") if all(each.header.get(c) for each in units)), None)
    if card is None:
        raise InputError(f"{holds} and no DETSEC cards to join them by; {remedy}")
    tiles, places = [_exposed(each) for each in units], np.array([_section(each, card) for each in units])
    shapes = np.array([each.shape for each in tiles])
    # The places count unbinned pixels.
    binning = (np.ptp(places, axis=2) + 1) // shapes
    corners, offsets = np.divmod(places.min(axis=2) - places.min(axis=(0, 2)), np.maximum(binning, 1))
    leftover = np.ptp(places, axis=2) + 1 - binning * shapes
    if (binning != binning[0]).any() or (leftover >= binning).any() or offsets.any():
        raise InputError(f"{holds} whose sizes do not fit their {card} cards; {remedy}")
    shape = (corners + shapes).max(axis=0)
    if shapes.prod(axis=1).sum() < (1 - _MOST_EMPTY) * shape.prod(dtype=float):
        raise InputError(f"{holds} that lie far apart by their {card} cards; {remedy}")
    joined, covered = np.zeros(shape, np.result_type(*tiles)), np.zeros(shape, bool)
    for tile, place, (row, col) in zip(tiles, places, corners, strict=True):
        region = np.s_[row : row + tile.shape[0], col : col + tile.shape[1]]
        if covered[region].any():
            raise InputError(f"{holds} that overlap by their {card} cards; {remedy}")
        joined[region], covered[region] = _turned(tile, place), True
    return joined if covered.all() else np.where(covered, joined, np.float32("nan"))


def _exposed(unit: Any) -> Array:
    """An amplifier's pixels without its overscan."""
    if (samples := _samples(unit)).ndim != 2:
        raise InputError(f"it holds several images, and {unit.name} is a stack; save one image to a file")
    if not unit.header.get("DATASEC"):
        return samples
    section = _section(unit, "DATASEC")
    (top, left), (bottom, right) = section.min(axis=1), section.max(axis=1) + 1
    if bottom > samples.shape[0] or right > samples.shape[1]:
        raise InputError(f"DATASEC = {unit.header['DATASEC']!r} of {unit.name} is outside its image")
    return _turned(samples[top:bottom, left:right], section)


def _section(unit: Any, card: str) -> Array:
    """[x1:x2,y1:y2] as the first and last row, and the first and last column, counted from 0."""
    found = _SECTION.fullmatch(str(unit.header[card]).replace(" ", ""))
    if not found or not all(0 < int(each) < 2**31 for each in found.groups()):
        raise InputError(f"{card} = {unit.header[card]!r} of {unit.name} is not written as [1:1024,1:2048]")
    return np.asarray(np.array(found.groups(), int).reshape(2, 2)[::-1] - 1)


def _turned(tile: Array, section: Array) -> Array:
    """A range that runs backwards belongs to an amplifier that reads from the other side."""
    return np.flip(tile, tuple(axis for axis, (first, last) in enumerate(section) if first > last))
