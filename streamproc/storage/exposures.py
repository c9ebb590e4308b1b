"""Darks and flats from recordings and FITS files."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from streamproc.calibration.building import Exposure
from streamproc.errors import InputError
from streamproc.storage.images import read_image
from streamproc.storage.recording.reader import Recording, recording_files
from streamproc.wire.inbound import Frame

Kind = Literal["dark", "flat"]

_FITS_SUFFIXES = (".fits", ".fit", ".fts", ".fz")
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
        files = [each for each in sorted(path.rglob("[!.]*")) if each.suffix.lower() in _FITS_SUFFIXES]
        if not files:
            raise InputError(f"{path} holds no recording and no FITS file")
        yield from (_from_fits(each, full_dn) for each in files)
    else:
        yield _from_fits(path, full_dn)


def _from_fits(path: Path, full_dn: float) -> Labelled:
    image = read_image(path)
    if image.pixels.ndim != 2:
        raise InputError(f"{path} has colour planes; a detector's raw frames have one")
    header = image.header
    try:
        exposure_s = float(next(header[card] for card in _EXPOSURE_CARDS if card in header))
    except (StopIteration, ValueError, TypeError):
        raise InputError(f"{path} does not give its exposure as a number in a FITS card EXPTIME") from None
    kind = _kind(str(header.get("IMAGETYP", "")), str(header.get("OBSTYPE", "")), path.name, path.parent.name)
    return Labelled(Exposure.of(str(path), image.pixels, None, exposure_s, full_dn), kind, "")


def _kind(*labels: str) -> Kind | None:
    return next((kind for label in labels for word, kind in _WORDS.items() if word in label.lower()), None)
