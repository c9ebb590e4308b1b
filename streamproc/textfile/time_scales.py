"""The clocks of spacecraft, which have no leap seconds, against Unix time.

A reading is the date that a clock shows, as nanoseconds after the start of 1970 in days of 86,400 s.
"""

from bisect import bisect_right
from datetime import UTC, datetime
from functools import cache

GPS_EPOCH_NS = 315_964_800 * 10**9
"""The reading of 6 January 1980."""

_AHEAD_OF_TAI_NS = {"tai": 0, "gps": -19 * 10**9, "tt": 32_184 * 10**6}
TIME_SCALES = ("utc", *_AHEAD_OF_TAI_NS)


def unix_ns(reading_ns: int, scale: str) -> int:
    """Unix time at a reading of a clock on `scale`. A leap second has the times of the one after it."""
    if scale == "utc":
        return reading_ns
    since_ns, (_, starts_ns, offsets_ns) = tai_ns(reading_ns, scale), _leaps()
    return since_ns - offsets_ns[max(bisect_right(starts_ns, since_ns) - 1, 0)]


def tai_ns(reading_ns: int, scale: str) -> int:
    """The reading of TAI, in which a difference is the time that has passed."""
    if scale != "utc":
        return reading_ns - _AHEAD_OF_TAI_NS[scale]
    starts_ns, _, offsets_ns = _leaps()
    return reading_ns + offsets_ns[max(bisect_right(starts_ns, reading_ns) - 1, 0)]


@cache
def _leaps() -> tuple[list[int], list[int], list[int]]:
    """The readings of UTC and of TAI from which each TAI − UTC since 1972 holds, and those differences."""
    import erfa

    table = [each for each in erfa.leap_seconds.get().tolist() if each[0] >= 1972]
    starts_ns = [int(datetime(year, month, 1, tzinfo=UTC).timestamp()) * 10**9 for year, month, _ in table]
    offsets_ns = [int(offset_s) * 10**9 for _, _, offset_s in table]
    return starts_ns, [sum(each) for each in zip(starts_ns, offsets_ns, strict=True)], offsets_ns
