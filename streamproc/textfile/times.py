"""Dates and times to integer nanoseconds of Unix time. A time with no zone is UTC."""

import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone
from decimal import Decimal

from streamproc.errors import InputError
from streamproc.textfile.numbers import is_number, plain_number
from streamproc.textfile.time_scales import GPS_EPOCH_NS, TIME_SCALES, tai_ns, unix_ns

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_DAY_NS = 86_400 * 10**9
# The value at the Unix epoch, and nanoseconds a unit.
_UNITS: dict[str, tuple[Decimal | int, int]] = {
    "s": (0, 10**9),
    "ms": (0, 10**6),
    "us": (0, 10**3),
    "ns": (0, 1),
    "jd": (Decimal("2440587.5"), _DAY_NS),
    "mjd": (40_587, _DAY_NS),
    "excel": (25_569, _DAY_NS),
}
TIME_UNITS = tuple(_UNITS)

SCALE_WORDS = {
    word: scale
    for scale, words in {
        "utc": "utc utcg gmt ut unix posix zulu",
        "gps": "gps gpst",
        "tai": "tai",
        "tt": "tt tdt tdb",
        **{name: name for name in ("tai93", "tai58", "ut1", "j2000", "et", "met", "sclk", "obt", "local")},
    }.items()
    for word in words.split()
}
"""In order of preference. TDB is within 2 ms of TT. Those after `tai58` are known so as to be refused."""

# The scale of each count of seconds, and its reading at 0. TAI93 starts at midnight UTC.
_COUNTS = {
    "utc": ("utc", 0),
    "gps": ("gps", GPS_EPOCH_NS),
    "tai93": ("tai", (8401 * 86_400 + 27) * 10**9),
    "tai58": ("tai", -4383 * _DAY_NS),
}
_ISO = re.compile(r"(\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d)(?:\.(\d+))?Z?", re.ASCII)
_SIXTIETH = re.compile(r"(\d:\d\d:|T\d{4})60(?!\d)")
_SCALE_AFTER = re.compile(r"(?i)(?<=\d) ?\(?(GPST?|TAI|TT)\)?$")
_ZONE_AFTER = re.compile(r"(?i)(?:Z|UTC?|GMT)$|:\d\d(?:[.,]\d+)? ?(?:UTC|GMT)?[-+]\d\d?(?::?\d\d)?$")

_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?!\d)")
_YEAR_FIRST = re.compile(r"^(\d{4})[:./年] ?(\d\d?)[:./月] ?(\d\d?)日?")
_DAY_OF_YEAR = re.compile(r"^(\d{4})[-/:](\d{3})(?!\d):?")
_COMPACT = re.compile(r"((?:19|20)\d{6})[_-]?(\d{6})(?!\d)")
_FRACTION = re.compile(r"(\d:\d\d:\d\d|T\d{6})[.,](\d+)")


def day_comes_first(texts: Iterable[str]) -> bool | None:
    """What dates such as 14/03/2024 among the texts show, if any does."""
    for text in texts:
        if (
            (date := _YEAR_LAST.search(text))
            and not text[:4].isdigit()
            and max(int(date[1]), int(date[3])) > 12
        ):
            return int(date[1]) > 12
    return None


def names_its_scale(text: str) -> bool:
    """Whether a time ends in a zone, which makes it UTC, or in the name of another scale."""
    return bool(_ZONE_AFTER.search(text) or _SCALE_AFTER.search(text))


def parse_time_ns(
    text: str,
    unit: str = "",
    day_first: bool | None = None,
    mark: str | None = None,
    scale: str = "utc",
    as_tai: bool = False,
) -> int:
    """A date and time in a common spelling, or a number in one of `TIME_UNITS`, as Unix time or as TAI.

    With no unit, a number's size tells a Julian date or s, ms, µs and ns apart. `scale` is one of
    `SCALE_WORDS`; it also sets where a count of seconds starts.
    """
    if scale not in (*TIME_SCALES, *_COUNTS):
        raise InputError(f"the time scale {scale!r} is not known; give UTC, GPS, TAI or TT")
    text, leap_ns = unicodedata.normalize("NFKC", text).strip().replace("−", "-"), 0
    if suffix := _SCALE_AFTER.search(text):
        text, scale = text[: suffix.start()], SCALE_WORDS[suffix[1].lower()]
    if is_number(text) and (unit in _UNITS or not _COMPACT.match(text)):
        reading_ns, scale = _parse_count(text, unit, mark, scale)
    else:
        # No calendar library has a 61st second, so read the one before it.
        before, leaps = _SIXTIETH.subn(r"\g<1>59", text, count=1)
        reading_ns, leap_ns, scale = _parse_date(before, day_first), leaps * 10**9, scale[:3]
    time_ns = (tai_ns if as_tai else unix_ns)(reading_ns, scale) + leap_ns
    if abs(time_ns) >= 2**63:
        raise InputError(f"the time {text!r} is not between the years 1678 and 2262")
    return time_ns


def _parse_count(text: str, unit: str, mark: str | None, scale: str) -> tuple[int, str]:
    """The reading, and the scale that it is on."""
    value = Decimal(plain_number(text, mark))
    if abs(value.adjusted()) > 99:
        raise InputError(f"the time {text!r} is out of range")
    zero, unit_ns = _UNITS[unit if unit in _UNITS else _unit_by_size(abs(value))]
    count_ns = round((value - zero) * unit_ns)
    if unit_ns == _DAY_NS:
        return count_ns, scale[:3]
    if scale not in _COUNTS:
        raise InputError(
            f"{text} counts {scale.upper()} from an unknown start; write dates, or name the column "
            "time_tai93 or time_tai58 if it counts from 1993 or 1958"
        )
    if scale == "gps" and count_ns < 7 * _DAY_NS:
        raise InputError(f"{text} is a time within a GPS week or day; add a column gps_week, or a date")
    return count_ns + _COUNTS[scale][1], _COUNTS[scale][0]


def _unit_by_size(value: Decimal) -> str:
    if 2_400_000 < value < 2_500_000:
        return "jd"
    return "s" if value < 10**11 else "ms" if value < 10**14 else "us" if value < 10**17 else "ns"


def _parse_date(original: str, day_first: bool | None) -> int:
    if iso := _ISO.fullmatch(original):
        with suppress(ValueError):
            return _since_1970_ns(datetime.fromisoformat(iso[1]), iso[2] or "0")
    from dateutil import parser

    text = _YEAR_FIRST.sub(r"\1-\2-\3 ", original).replace(" T", " ")
    text = _COMPACT.sub(r"\1T\2", text, count=1) if _COMPACT.match(text) else text
    # dateutil keeps only microseconds, and reads UTC+2 as two hours west.
    digits = fraction[2] if (fraction := _FRACTION.search(text)) else "0"
    text = re.sub(r"(?i)(?:UTC|GMT) ?(?=[-+])", "", _FRACTION.sub(r"\1", text))
    days = 0
    if ordinal := _DAY_OF_YEAR.match(text):
        text, days = f"{ordinal[1]}-01-01 {text[ordinal.end() :].lstrip('T')}", int(ordinal[2]) - 1
    elif not text[:4].isdigit() and (date := _YEAR_LAST.search(text)):
        text = text.replace(date[0], _iso_date(date, day_first))
    try:
        if not re.search(r"\d{4}|\d:\d\d:\d\d", text):
            raise ValueError(text)
        moment: datetime = parser.parse(text, default=_EPOCH.replace(tzinfo=None), tzinfos=_zone)
    except InputError:
        raise
    except (ValueError, OverflowError, ArithmeticError):
        raise InputError(f"{original[:60]!r} is not a time; write it as 2024-03-14T12:00:00.5Z") from None
    return _since_1970_ns(moment, digits) + days * _DAY_NS


def _since_1970_ns(moment: datetime, fraction: str) -> int:
    elapsed = moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH
    return elapsed // timedelta(microseconds=1) * 1000 + int(fraction[:9].ljust(9, "0"))


def _iso_date(date: re.Match[str], day_first: bool | None) -> str:
    first, second, year = int(date[1]), int(date[3]), int(date[4])
    if day_first is None:
        if date[2] != "." and first != second and max(first, second) <= 12:
            raise InputError(f"{date[0]!r} may have the day or the month first; write dates as 2024-03-14")
        day_first = second <= 12
    day, month = (first, second) if day_first else (second, first)
    if not 1 <= month <= 12:
        raise InputError(f"{date[0]!r} has no month in the place where the other dates have it")
    return f"{year + (0 if year > 99 else 2000 if year < 69 else 1900)}-{month:02}-{day:02}"


def _zone(name: str | None, offset_s: int | None) -> timezone:
    if offset_s is None and name not in (None, "UT"):
        raise InputError(f"the time zone {name!r} is ambiguous; write its offset, as in +01:00")
    return timezone(timedelta(seconds=offset_s or 0))
