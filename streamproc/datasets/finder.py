"""From a name in a listing to the file on disk, perhaps written on another system."""

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from streamproc.datasets.images import SUFFIXES
from streamproc.textfile import CODE_PAGES, decode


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
            for suffix in ("",) if rest else ("", *SUFFIXES):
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
