"""What a column's title says: a name, a unit, and a tag such as a time scale or a frame of reference."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from streamproc.textfile.times import TIME_UNITS

UNITS = {
    unit: unit for unit in (*TIME_UNITS, "m", "km", "cm", "mm", "um", "ft", "au", "deg", "rad", "px")
} | {
    spelling: unit
    for unit, spellings in {
        "s": "sec secs seconds",
        "ms": "msec milliseconds",
        "us": "μs microseconds",
        "ns": "nanoseconds",
        "m": "metres meters",
        "km": "kilometres kilometers",
        "mm": "millimetres millimeters",
        "um": "μm microns micrometres micrometers",
        "ft": "feet",
        "deg": "° degrees",
        "rad": "radians",
        "px": "pixels",
        "m/s": "mps msec1",
        "km/s": "kms kmps kmsec",
        "": "utc",
    }.items()
    for spelling in spellings.split()
}


class Title(NamedTuple):
    """`rank` is lower for the title that is preferred when several give one column."""

    name: str
    unit: str
    tag: str
    rank: tuple[int, int]


def key_of(text: str) -> str:
    """Without letter case, spaces and punctuation."""
    return re.sub(r"[^\w°]|_", "", unicodedata.normalize("NFKC", text).casefold())


class Titles:
    """`columns` maps each name to its other spellings, and `tags` some names to the tag for each word."""

    def __init__(self, columns: Mapping[str, Sequence[str]], tags: Mapping[str, Mapping[str, str]]) -> None:
        spellings = [(each, name) for name, others in columns.items() for each in (name, *others)]
        self._known = {key_of(each): (name, order) for order, (each, name) in enumerate(spellings)}
        self._tags = tags
        self._words = {word for each in tags.values() for word in each}

    def read(self, title: str) -> Title | None:
        """`x_ecef_km`, `ECEF X (km)` and `x [km, ECEF]` are the same."""
        stem, *notes = re.split(r"(?<=.)[(\[]", unicodedata.normalize("NFKC", title), maxsplit=1)
        words = [key for word in re.split(r"[\s_/.-]+", stem) if (key := key_of(word))]
        if not words or len(words) > 8:
            return None
        # A tag may be a word of its own, or be joined to the front or the back, as in GPSTime.
        readings = [("", words)] + [
            (word, [*words[:at], rest, *words[at + 1 :]])
            for at, whole in enumerate(words)
            for word in sorted(self._words)
            if whole == word or len(word) > 2
            for rest in {whole.removeprefix(word), whole.removesuffix(word)} - {whole}
        ]
        for word, rest in readings:
            rest = [each for each in rest if each]
            for end in range(len(rest), max(len(rest) - 3, 0), -1):
                spelling, unit = "".join(rest[:end]), "".join(rest[end:])
                name, order = self._known.get(spelling, ("", 0))
                tags = self._tags.get(name, {})
                if name and (not word or word in tags) and (not unit or unit in UNITS):
                    # A spelling may itself say more, as `mjd` and `gps_seconds` do.
                    tag = next((tags[each] for each in (word, *rest) if each in tags), "")
                    implied = next((UNITS[each] for each in rest[:end] if UNITS.get(each) in TIME_UNITS), "")
                    plain = Title(
                        name, UNITS.get(unit) or (implied if tags else _days(spelling)), tag, (0, order)
                    )
                    return self.noted(plain, "".join(notes))
        return None

    def noted(self, title: Title, note: str) -> Title:
        """With what stands in brackets, or in a row of units. What is not understood becomes the unit."""
        tags, tag, rest = self._tags.get(title.name, {}), title.tag, []
        for word in filter(None, map(key_of, re.split(r"[\s,;_()\[\]]+", note))):
            if word in tags and tag in ("", tags[word]):
                tag = tags[word]
            else:
                rest.append(word)
        unit = UNITS.get("".join(rest), "".join(rest)) or title.unit
        rank = list(dict.fromkeys(tags.values())).index(tag) if tag else 0
        return Title(title.name, unit, tag, (rank, title.rank[1]))


def _days(spelling: str) -> str:
    return spelling if spelling in ("jd", "mjd") else ""
