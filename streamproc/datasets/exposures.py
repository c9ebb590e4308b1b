"""Darks and flats from recordings and FITS files."""

import math
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from streamproc.calibration.building import Exposure
from streamproc.datasets.images import read_image
from streamproc.errors import InputError
from streamproc.storage.recording.reader import Recording, recording_files
from streamproc.wire.inbound import Frame

Kind = Literal["dark", "flat"]

_FITS_NAME = re.compile(r"\.(fits?|fts|fz)(\.gz)?$", re.IGNORECASE)
_EXPOSURE_CARDS = ("EXPTIME", "EXPOSURE", "EXP_TIME", "ITIME")
# In this order, because a "flat dark" is a dark.
_WORDS: dict[str, Kind] = {"dark": "dark", "bias": "dark", "zero": "dark", "flat": "flat"}


@dataclass(frozen=True, eq=False)
class Labelled:
    """`kind` is None if nothing says what the exposure is. `sensor` is empty for a FITS file."""

    exposure: Exposure
    kind: Kind | None
    sensor: str


def read_exposures(path: Path, full_dn: float) -> Iterator[Labelled]:
    """From a recording, a FITS file, or a folder of either."""
    if not path.exists():
        raise InputError(f"{path} does not exist")
    if files := recording_files(path):
        for frame in Recording(files):
            if isinstance(frame, Frame):
                name = f"frame {frame.seq} of {frame.sensor} in {path}"
                if frame.calibrated:
                    raise InputError(f"{name} is calibrated already")
                exposure = Exposure.of(name, frame.image, frame.reset, frame.exposure_s, full_dn)
                yield Labelled(exposure, _kind(frame.pass_id, path.name), frame.sensor)
    elif path.is_dir():
        files = [
            each for each in sorted(path.rglob("[!.]*")) if _FITS_NAME.search(each.name) and each.is_file()
        ]
        if not files:
            raise InputError(f"{path} holds no recording and no FITS file")
        yield from (_from_fits(each, full_dn) for each in files)
    else:
        yield _from_fits(path, full_dn)


def _from_fits(path: Path, full_dn: float) -> Labelled:
    image = read_image(path)
    if image.pixels.ndim != 2:
        raise InputError(f"{path} has colour planes; a detector's raw frames have one")
    types = [str(image.header.get(card, "")) for card in ("IMAGETYP", "OBSTYPE")]
    # Some programs call a flat a light frame, so the file's name may overrule that. A folder's may not.
    is_sky = re.search("light|object|science", " ".join(types), re.IGNORECASE)
    kind = _kind(*types, path.name) or (None if is_sky else _kind_of_folder(path.parent.name))
    is_bias = re.search("bias|zero", " ".join([*types, path.name]), re.IGNORECASE) is not None
    exposure_s = _exposure_s(path, image.header, is_bias)
    return Labelled(Exposure.of(str(path), image.pixels, None, exposure_s, full_dn), kind, "")


def _exposure_s(path: Path, header: Mapping[str, Any], is_bias: bool) -> float:
    card = next((card for card in _EXPOSURE_CARDS if card in header), None)
    if card is None and is_bias:
        return 0.0
    with suppress(KeyError, ValueError):
        if 0 <= (exposure_s := float(str(header[card or "EXPTIME"]))) < math.inf:
            return exposure_s
    raise InputError(f"{path} does not give its exposure in seconds in a FITS card {card or 'EXPTIME'}")


def _kind(*labels: str) -> Kind | None:
    return next((kind for label in labels for word, kind in _WORDS.items() if word in label.lower()), None)


def _kind_of_folder(name: str) -> Kind | None:
    """One called "darks_and_flats" holds both."""
    name = re.sub("flat.?dark|dark.?flat", "dark", name.lower())
    return None if "flat" in name and _kind(name) == "dark" else _kind(name)
