"""Darks and flats from recordings and FITS files, picked out of whatever else a night's folder holds."""

import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import structlog

from streamproc.calibration.building import Exposure
from streamproc.datasets.fits import FITS_SUFFIXES, PACKED_SUFFIXES, read_header
from streamproc.datasets.fits_header import FitsHeader
from streamproc.datasets.images import read_image
from streamproc.errors import InputError
from streamproc.storage.recording.reader import Recording, recording_files
from streamproc.wire.inbound import Frame

log = structlog.get_logger()

_FITS_NAMES = tuple(fits + packed for fits in FITS_SUFFIXES for packed in ("", *PACKED_SUFFIXES))
_TYPE_CARDS = ("IMAGETYP", "OBSTYPE", "IMGTYPE", "IMAGETYPE", "IMTYPE", "FRAMETYP", "EXPTYPE", "ESO DPR TYPE")
# In this order, because a "flat dark" is a dark.
_KINDS = {"bias": "bias|zero", "dark": "dark", "flat": "flat", "light": "(?<!twi)light|object|science"}
_ONLY_A_KIND = re.compile(
    r"(?i)((dome|sky|twi|twilight|lamp)?\W?(bias|zero|dark|flat)(e?s|\W?field|\W?frame)?)+"
)
# What must be the same in exposures that are merged, and the cards that may give it.
SETTINGS = {
    "camera": ("INSTRUME",),
    "binning": ("XBINNING YBINNING", "CCDXBIN CCDYBIN", "BINX BINY", "XBIN YBIN", "CCDSUM", "BINNING"),
    "gain": ("GAIN", "CCDGAIN", "GAINRAW", "ISOSPEED", "EGAIN"),
    "offset": ("OFFSET", "BLKLEVEL"),
    "readout": ("READOUTM", "READMODE"),
    "corner": ("XORGSUBF YORGSUBF",),
    "filter": ("FILTER", "FILTNAM", "FILTNAME", "FILTERS", "FILTER1 FILTER2", "ESO INS FILT1 NAME"),
    "temperature": ("SET-TEMP", "SET_TEMP"),
}
# The shutter hides the filter, and only dark current follows the temperature.
_MATTERS_ONLY_FOR = {"filter": "flat", "temperature": "dark"}
# Programs spell these in different ways, so the user may declare them the same.
_MAY_BE_ANY = ("camera", "offset", "readout", "corner", "temperature")


@dataclass(frozen=True, eq=False)
class Labelled:
    """An exposure whose pixels are not read yet.

    `key` is the same however its file was reached. `kind` is bias, dark, flat, or what else it is called, and
    empty if nothing says. `named` is the kind that the name of a light frame suggests. `sensor` is empty for
    a FITS file.
    """

    name: str
    key: Hashable
    kind: str
    read: Callable[[float], Exposure]
    settings: Mapping[str, str]
    sensor: str = ""
    named: str = ""
    is_master: bool = False


@dataclass
class Night:
    """The exposures to merge, and the names of the others by what they are."""

    darks: list[Labelled] = field(default_factory=list)
    flats: list[Labelled] = field(default_factory=list)
    skipped: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))


def list_exposures(path: Path, kind: str = "") -> Iterator[Labelled]:
    """From a recording, a FITS file, or a folder of either. A `kind` overrules their labels."""
    if not path.exists():
        raise InputError(f"{path} does not exist")
    if files := recording_files(path):
        yield from (_from_frame(each, path, kind) for each in Recording(files) if isinstance(each, Frame))
    elif path.is_dir():
        files = [each for each in sorted(path.rglob("[!.]*")) if each.name.lower().endswith(_FITS_NAMES)]
        if not (files := [each for each in files if each.is_file()]):
            raise InputError(f"{path} holds no recording and no FITS file")
        yield from (_from_file(each, kind) for each in files)
    else:
        yield _from_file(path, kind)


def sort_night(exposures: Iterable[Labelled], selection: Mapping[str, str]) -> Night:
    """The darks and flats with the selected settings. Of two labels for one exposure, the later holds."""
    listed, night = list({each.key: each for each in exposures}.values()), Night()
    for each in listed:
        if not each.kind:
            raise InputError(f"nothing says what {each.name} is: use --dark or --flat, or leave it out")
    listed = _with_misnamed(listed)
    waived = {name for name in _MAY_BE_ANY if selection.get(name) == "any"}
    selection = {name: value for name, value in selection.items() if name not in waived}
    for name, wanted in selection.items():
        offered = sorted({each.settings[name] for each in listed if _matters(name, each)})
        if _plain(wanted) not in map(_plain, offered):
            raise InputError(f"no dark or flat has {name} {wanted}; there is {', '.join(offered) or 'none'}")
    raw_kinds = {each.kind for each in listed if not each.is_master}
    for each in listed:
        other = [
            k for k, v in selection.items() if _matters(k, each) and _plain(each.settings[k]) != _plain(v)
        ]
        if each.kind not in ("bias", "dark", "flat"):
            night.skipped[each.kind].append(each.name)
        elif each.is_master and each.kind in raw_kinds:
            night.skipped["master"].append(each.name)
        elif other:
            night.skipped[f"{other[0]} {each.settings[other[0]]}"].append(each.name)
        else:
            (night.flats if each.kind == "flat" else night.darks).append(each)
    for name in (name for name in SETTINGS if name not in waived):
        _check_same(name, [*night.darks, *night.flats])
    return night


def _with_misnamed(listed: list[Labelled]) -> list[Labelled]:
    """Some programs call every flat a light frame. Beside frames that are labelled, a name means nothing."""
    labelled = {each.kind for each in listed if not each.is_master}
    misnamed = [each for each in listed if each.named and each.named not in labelled]
    if misnamed:
        log.warning(
            "light frames are taken for what their names say",
            count=len(misnamed),
            first=misnamed[0].name,
            taken_as=misnamed[0].named,
        )
    return [replace(each, kind=each.named) if each in misnamed else each for each in listed]


def _matters(setting: str, exposure: Labelled) -> bool:
    kinds = [_MATTERS_ONLY_FOR[setting]] if setting in _MATTERS_ONLY_FOR else ["bias", "dark", "flat"]
    return setting in exposure.settings and exposure.kind in kinds


def _check_same(setting: str, exposures: Sequence[Labelled]) -> None:
    groups: dict[str, list[Labelled]] = defaultdict(list)
    for each in exposures:
        if _matters(setting, each):
            groups[_plain(each.settings[setting])].append(each)
    values = [group[0].settings[setting] for group in groups.values()]
    if len(groups) > 1:
        found = "; ".join(
            f"{value} in {len(group)}, such as {group[0].name}"
            for value, group in zip(values, groups.values(), strict=True)
        )
        raise InputError(
            f"the exposures differ in {setting} and cannot be merged: {found}. "
            f"Choose one with --select '{setting}={values[0]}'"
            + (f", or merge them with --select {setting}=any" if setting in _MAY_BE_ANY else "")
        )
    kinds = {each.kind for group in groups.values() for each in group}
    if untold := [each for each in exposures if each.kind in kinds and setting not in each.settings]:
        log.warning(f"no {setting} found: {values[0]} is assumed", count=len(untold), first=untold[0].name)


def _plain(value: str) -> str:
    """So that 100.0 is 100, and "2 2" and 2 are 2x2. Letter case counts: the filters r and R differ."""
    parts = re.split(r"\s*[x×, ]\s*", value.strip())
    with suppress(ValueError):
        return "x".join(dict.fromkeys(f"{float(each) + 0:.4g}" for each in parts))
    return value.strip()


def _from_frame(frame: Frame, path: Path, kind: str) -> Labelled:
    name = f"frame {frame.seq} of {frame.sensor} in {path}"

    def read(full_dn: float) -> Exposure:
        if frame.calibrated:
            raise InputError(f"{name} is calibrated already")
        return Exposure.of(name, frame.image, frame.reset, frame.exposure_s, full_dn)

    settings = {"filter": frame.band} if frame.band else {}
    key = (path.resolve(), frame.pass_id, frame.sensor, frame.seq, frame.time_ns)
    return Labelled(name, key, kind or _kind(frame.pass_id) or _kind(path.name), read, settings, frame.sensor)


def _from_file(path: Path, kind: str) -> Labelled:
    if (header := read_header(path)) is None:
        raise InputError(f"{path} is neither a FITS file nor a recording")
    label = next((str(header[card]) for card in _TYPE_CARDS if card in header), "")
    # INDI's card for the type means other things elsewhere.
    label = label or _kind(str(header.get("FRAME", "")))
    target, named = str(header.get("OBJECT", "")), ""
    target_kind = _kind(target) if _ONLY_A_KIND.fullmatch(target) else ""
    if not header["NAXIS"]:
        kind = "imageless"
    elif not kind:
        kind = "bias" if label.lower() == "offset" else _kind(label)
        # An unlabelled Light_Dark_Shark_1.fits is a light frame.
        in_name = "light" if re.match(r"(?i)lights?[\W_]", path.name) else _kind(path.name)
        kind = kind or in_name or target_kind or label.lower() or _kind_of_folder(path.parent.name)
        words = [each for each in re.findall(r"[A-Za-z]+", path.name) if _ONLY_A_KIND.fullmatch(each)]
        if kind == "light" and not re.search(_KINDS["light"], path.name.lower()):
            # A target such as "Dark Shark" explains the word in the file's name.
            named = target_kind or ("" if _kind(target) else _kind(" ".join(words)))
    is_bias = kind == "bias" or named == "bias" or _kind(f"{label} {path.name}") == "bias"
    combined = [header.get(card) for card in ("NCOMBINE", "STACKCNT")]
    is_master = "master" in f"{label} {path.name}".lower() or any(
        isinstance(n, int) and n > 1 for n in combined
    )
    read = partial(_read, header, is_bias)
    return Labelled(str(path), path.resolve(), kind, read, _settings(header), "", named, is_master)


def _settings(header: FitsHeader) -> dict[str, str]:
    settings = {}
    for name, choices in SETTINGS.items():
        for cards in ([each] if each in header else each.split() for each in choices):
            if given := [str(header[card]) for card in cards if card in header]:
                settings[name] = "x".join(given)
                break
    return settings


def _read(header: FitsHeader, is_bias: bool, full_dn: float) -> Exposure:
    pixels = read_image(header.path).pixels
    if pixels.ndim != 2:
        raise InputError(f"{header.path} has colour planes; a detector's raw frames have one")
    try:
        exposure_s = header.exposure_s()
    except InputError:
        # Cameras mark a bias with −1 and the like.
        if not is_bias:
            raise
        exposure_s = None
    if exposure_s is None and not is_bias:
        raise InputError(f"{header.path} does not give its exposure in seconds in a FITS card EXPTIME")
    return Exposure.of(str(header.path), pixels, None, exposure_s or 0.0, full_dn)


def _kind(label: str) -> str:
    return next((kind for kind, words in _KINDS.items() if re.search(words, label.lower())), "")


def _kind_of_folder(name: str) -> str:
    """One called "darks_and_flats" holds both."""
    name = re.sub("flat.?dark|dark.?flat", "dark", name.lower())
    kinds = [kind for kind, words in _KINDS.items() if re.search(words, name)]
    return kinds[0] if len(kinds) == 1 else "dark" if kinds == ["bias", "dark"] else ""
