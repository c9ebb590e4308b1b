"""Numbers with a decimal point or comma, and with or without groups of thousands."""

import math
import re
import unicodedata
from collections.abc import Iterable

from streamproc.errors import InputError

_OTHER_MARK = {".": ",", ",": "."}
_SPELLINGS = str.maketrans({"−": "-", "–": "-", "’": "'", "D": "e", "d": "e", "E": "e"})
_PATTERNS = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d?\d?(?:[{group} ']\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[-+]?\d+)?",
        re.ASCII,
    )
    for mark, group in _OTHER_MARK.items()
}


def _readings(text: str) -> dict[str, str]:
    """For each decimal mark under which the text is a number, that number in Python's spelling."""
    text = unicodedata.normalize("NFKC", text).strip().translate(_SPELLINGS)
    return {
        mark: re.sub(f"[{_OTHER_MARK[mark]} ']", "", text).replace(",", ".")
        for mark, pattern in _PATTERNS.items()
        if pattern.fullmatch(text)
    }


def is_number(text: str) -> bool:
    return bool(_readings(text))


def decimal_mark(words: Iterable[str]) -> str | None:
    """The mark of the first word that can be read in only one way, such as 0,5 but not 1,234."""
    for word in words:
        if ("," in word or "." in word) and len(readings := _readings(word)) == 1:
            return next(iter(readings))
    return None


def plain_number(text: str, mark: str | None = None) -> str:
    """The number in Python's spelling, with all its digits. `mark` settles 1,234 and 1.234."""
    readings = _readings(text)
    if not readings:
        raise InputError(f"{text[:40]!r} is not a number" if text.strip() else "a number is missing")
    if mark in readings:
        return readings[mark]
    if len(readings) == 2 and "," in text:
        raise InputError(f"{text!r} may mean {readings[',']} or {readings['.']}; write it as one of those")
    return next(iter(readings.values()))


def parse_number(text: str, mark: str | None = None) -> float:
    """A finite number. `mark` is the file's decimal mark, if that is known."""
    try:
        value = float(text) if mark != "," and "_" not in text else float(plain_number(text, mark))
    except ValueError:
        value = float(plain_number(text, mark))
    if not math.isfinite(value):
        raise InputError(f"{text[:40]!r} is not a finite number")
    return value
