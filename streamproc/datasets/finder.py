"""From a name in a listing to the file on disk, perhaps written on another system."""

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from itertools import product
from pathlib import Path

from streamproc.datasets.fits import FITS_SUFFIXES, PACKED_SUFFIXES
from streamproc.datasets.images import SUFFIXES
from streamproc.datasets.listing import entries
from streamproc.textfile import CODE_PAGES, decode

# A file may have been compressed since it was listed.
_ENDINGS = (
    "",
    *SUFFIXES,
    *PACKED_SUFFIXES,
    *map("".join, product(FITS_SUFFIXES, (".fz", *PACKED_SUFFIXES))),
)


class Finder:
    """Forgives backslashes, letter case, accents stored apart, code pages and a missing extension."""

    def __init__(self, folders: Sequence[Path]) -> None:
        self._folders = folders
        self._indexes: dict[Path, dict[str, Path]] = {}

    def find(self, name: str) -> Path | None:
        parts = [part for part in re.split(r"[/\\]", name.strip()) if part not in ("", ".")]
        if not parts:
            return None
        with suppress(OSError, ValueError):
            if Path(name).is_absolute() and Path(name).is_file():
                return Path(name)
        # A set that has moved keeps the end of its paths. But where train/ exists, train/1.png is not 1.png.
        elsewhere = parts[0] == ".." or not any(self._entry(folder, parts[0]) for folder in self._folders)
        for start in range(len(parts) if elsewhere else 1):
            for folder in self._folders:
                if found := self._within(folder, parts[start:]):
                    return found
        return None

    def _within(self, folder: Path, parts: Sequence[str]) -> Path | None:
        # Several parts may be one name: in Asian code pages the byte of a backslash is half of a letter.
        for count in range(1, len(parts) + 1):
            name, rest = "/".join(parts[:count]), parts[count:]
            for suffix in ("",) if rest else _ENDINGS:
                entry = self._entry(folder, name + suffix)
                if entry and rest and (found := self._within(entry, rest)):
                    return found
                if entry and not rest and entry.is_file():
                    return entry
        return None

    def _entry(self, folder: Path, name: str) -> Path | None:
        if name == "..":
            return folder / name
        if folder not in self._indexes:
            self._indexes[folder] = _index(folder)
        return self._indexes[folder].get(name) or self._indexes[folder].get(_folded(name))


def _index(folder: Path) -> dict[str, Path]:
    """Each entry under its name, and under what that looks like in a listing saved in a code page."""
    try:
        paths = sorted(folder.iterdir())
    except OSError:
        return {}
    # Under an ASCII locale, names arrive with their bytes escaped.
    names = {decode(path.name.encode("utf-8", "surrogateescape")): path for path in paths}
    index = {}
    for name, path in names.items():
        for page in () if name.isascii() else CODE_PAGES:
            with suppress(UnicodeError):
                index[_folded(decode(unicodedata.normalize("NFC", name).encode(page)))] = path
    return index | {_folded(name): path for name, path in names.items()} | names


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold().replace("\\", "/").strip()


def find_images(
    names: Sequence[str], folders: Sequence[Path], reduced_too: bool = True
) -> tuple[list[Path | None], Path | None]:
    """The file of each name. If none is there, those in a folder of reduced copies, which is given too."""
    if any(paths := [*map(Finder(folders).find, names)]):
        return paths, None
    below = [each for folder in folders if reduced_too for each in entries(folder) if reduction(each)]
    # Copies are often saved in another format than the originals.
    stems = [re.sub(r"\.[A-Za-z]\w{1,3}$", "", name) for name in names]
    for folder in (*folders, *sorted(below, key=reduction)):
        find = Finder([folder]).find
        if any(paths := [find(name) or find(stem) for name, stem in zip(names, stems, strict=True)]):
            return paths, None if folder in folders else folder
    return paths, None


def reduction(folder: Path) -> int:
    """4 for images_4, and 0 for a folder that is not named as one of reduced copies."""
    return int(found[1]) if (found := re.fullmatch(r"(?i)images?_([1-9]\d?)", folder.name)) else 0
