"""The cards of a FITS file that say when an image was taken, and for how long."""

import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from streamproc.errors import InputError
from streamproc.textfile import is_number, parse_number, parse_time_ns
from streamproc.textfile.time_scales import TIME_SCALES, unix_ns

_EXPOSURE = ("EXPTIME", "EXPOSURE", "XPOSURE", "EXP_TIME", "EXP-TIME", "ITIME", "INTTIME", "INT_TIME")
_SECONDS = {
    "s|secs?|seconds?": 1.0,
    "ms|msecs?|millisec(ond)?s?": 1e-3,
    "us|usecs?|microsec(ond)?s?": 1e-6,
    "ns|nanosec(ond)?s?": 1e-9,
    "mins?|minutes?": 60.0,
    "d|days?": 86_400.0,
}
# Each card, best first, with the share of the exposure that has passed at the time it gives.
_MOMENTS = {
    **dict.fromkeys(("DATE-AVG", "DATE-MID", "MJD-AVG"), 0.5),
    **dict.fromkeys(("DATE-BEG", "DATE-OBS", "DATE_OBS", "DATEOBS", "OBS-DATE", "UTDATE", "UT-DATE"), 0.0),
    **dict.fromkeys(("MJD-MID", "JD-MID", "JD-AVG"), 0.5),
    **dict.fromkeys(("MJD-BEG", "MJD-OBS", "MJD_OBS", "JD-OBS", "JD", "MJD"), 0.0),
    **dict.fromkeys(("DATE-END", "MJD-END"), 1.0),
}
_SHARES = {"start|begin|beginning|open": 0.0, "mid|middle|midpoint|center|centre": 0.5, "end": 1.0}
_CLOCKS = (
    *("TIME-OBS", "TIME_OBS", "TIMEOBS", "OBS-TIME", "TIME-BEG", "UTC-OBS", "UT-OBS", "UTSTART"),
    *("UT-START", "UT-STR", "UT", "UTC", "UTIME", "UT-TIME"),
)
_DATE = re.compile(r"(\d{1,4}([-/.:])\w{1,3}\2\d{1,4}|\d{8})Z?(?:[T _-]+(.+))?")
# Programs that put the time in a file's name too have other marks for the colon.
_CLOCK = re.compile(
    r"(?P<h>\d\d?)(?P<mark>[-:_. ]?)(?P<m>\d\d)(?:(?P=mark)(?P<s>\d\d?)"
    r"(?:(?:[.,]|(?P=mark)(?=\d{3}$))(?P<fraction>\d*))?)? ?(?P<zone>[A-Z]{1,4}|[-+]\d\d:\d\d|\+\d+|-\d{4})?"
)
_OLD_DATE = re.compile(r"\d\d/\d\d/\d\d")
_DAYS = {"mjd": (15_000, 100_000), "jd": (2_415_000, 2_500_000)}
_SCALE_NAMES = {"ut": "utc", "gmt": "utc", "iat": "tai", "tdt": "tt", "et": "tt"}


class FitsHeader(dict[str, Any]):
    """The cards that have a value, an extension's over the primary's. Errors name the file and the card."""

    def __init__(self, path: Path, cards: Iterable[tuple[str, Any, str]]) -> None:
        self.path, self.comments = path, dict[str, str]()
        for name, value, comment in cards:
            if isinstance(value, str | int | float) and str(value).strip():
                self[name], self.comments[name] = value.strip() if isinstance(value, str) else value, comment

    def exposure_s(self) -> float | None:
        """From the first card that gives one. None if there is no such card."""
        cards = [card for card in _EXPOSURE if card in self]
        for card in cards:
            if 0 <= (exposure_s := self._seconds(card)) < math.inf:
                return exposure_s
        if cards:
            raise self._error(cards[0], "the file does not give its exposure in seconds")
        return None

    def middle_ns(self, exposure_s: float) -> int | None:
        """Unix time at mid-exposure. None if no card gives a time of day. DATE is the file's own age."""
        faults = []
        for card in (card for card in _MOMENTS if re.search("[1-9]", str(self.get(card, "")))):
            try:
                found = self._from_days(card) if "JD" in card else self._from_date(card)
            except InputError as fault:
                faults.append(fault)
                continue
            if found and not self._says(found[1], "local"):
                time_ns, cards = found
                shares = [share for words, share in _SHARES.items() if self._says(cards, words)]
                share = shares[0] if len(shares) == 1 else _MOMENTS[card]
                return self._as_utc(time_ns, cards) + round((0.5 - share) * exposure_s * 1e9)
        if faults:
            raise faults[0]
        return None

    def _error(self, card: str, cause: object) -> InputError:
        return InputError(f"{self.path}: {card} = {self[card]!r}: {cause}")

    def _says(self, cards: Sequence[str], words: str) -> bool:
        return any(re.search(rf"(?i)\b({words})\b", self.comments[card]) for card in cards)

    def _seconds(self, card: str) -> float:
        """NaN for what is no duration. The unit may follow the number or stand in the comment."""
        number, unit = re.split(r" *(?=[a-zA-Z]*$)", str(self[card]), maxsplit=1)
        comment = self.comments[card]
        # Words in brackets or after "in" are units, and so may be the comment's last.
        words = [*re.findall(r"[\[(](\w+)[])]", comment), *re.findall(r"(?i)\bin (\w+)", comment)]
        for word in [unit] if unit else [*words, *comment.rstrip(".").split()[-1:], "s"]:
            for spellings, factor in _SECONDS.items():
                if re.fullmatch(spellings, word, re.IGNORECASE):
                    return parse_number(number, ".") * factor if is_number(number) else math.nan
        return math.nan

    def _from_days(self, card: str) -> tuple[int, list[str]] | None:
        if isinstance(self[card], int):
            return None  # It numbers the night.
        try:
            days = parse_number(str(self[card]))
        except InputError as error:
            raise self._error(card, error) from None
        unit = "mjd" if "MJD" in card else "jd"
        if not _DAYS[unit][0] < days < _DAYS[unit][1]:
            raise self._error(card, f"it is no {unit.upper()}")
        return parse_time_ns(repr(days), unit), [card]

    def _from_date(self, card: str) -> tuple[int, list[str]] | None:
        """The time and the cards it came from. Older files keep the time of day in a card of its own."""
        if not (parts := _DATE.fullmatch(str(self[card]))):
            if not re.search(r"\d:\d\d:\d\d", str(self[card])) or not re.search(r"\d{4}", str(self[card])):
                raise self._error(card, "it is not a date and time, such as 2024-03-14T12:00:00.5")
            return self._parsed(card, str(self[card])), [card]
        date, clock, cards = parts[1], parts[3] or "", [card]
        if not re.search("[1-9]", clock):
            others = _CLOCKS if _MOMENTS[card] == 0 else (card.replace("DATE", "TIME"),)
            if other := next((each for each in others if each in self), None):
                clock, cards = str(self[other]), [card, other]
                if (whole := _DATE.fullmatch(clock)) and whole[3]:
                    date, clock = whole[1], whole[3]
        if not clock:
            return None
        time = _CLOCK.fullmatch(clock)
        # A bare number may be hours, seconds or hhmmss.
        if not time or not (time["mark"] == ":" or (time["s"] and (time["mark"] or len(cards) == 1))):
            raise self._error(cards[-1], "its time of day is not written as 12:00:00.5")
        day_first = True if _OLD_DATE.fullmatch(date) else None
        date = f"{date[:4]}-{date[4:6]}-{date[6:]}" if date.isdigit() else date
        clock = (
            f"{time['h']:0>2}:{time['m']}:{time['s'] or '':0>2}.{time['fraction'] or 0} {time['zone'] or ''}"
        )
        return self._parsed(card, f"{date} {clock}", day_first), cards

    def _parsed(self, card: str, text: str, day_first: bool | None = None) -> int:
        try:
            return parse_time_ns(text, day_first=day_first)
        except InputError as error:
            raise self._error(card, error) from None

    def _as_utc(self, time_ns: int, cards: Sequence[str]) -> int:
        named = [each for each in ("utc", "tai", "tt") if self._says(cards, each)]
        scale = named[0] if len(named) == 1 else str(self.get("TIMESYS", "utc")).lower()
        if (scale := _SCALE_NAMES.get(scale, scale)) not in TIME_SCALES:
            raise self._error("TIMESYS", f"the time scale can be {', '.join(TIME_SCALES).upper()}")
        return unix_ns(time_ns, scale)
