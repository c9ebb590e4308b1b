"""The clocks of spacecraft, which have no leap seconds, against Unix time."""

from bisect import bisect_right
from datetime import UTC, datetime
from functools import cache

GPS_EPOCH_NS = 315_964_800 * 10**9
"""6 January 1980, counted from 1970."""

_AHEAD_OF_TAI_NS = {"tai": 0, "gps": -19 * 10**9, "tt": 32_184 * 10**6}
TIME_SCALES = ("utc", *_AHEAD_OF_TAI_NS)


def unix_ns(reading_ns: int, scale: str) -> int:
    """Unix time when a clock on `scale` shows the date that lies `reading_ns` after the start of 1970."""
    if scale == "utc":
        return reading_ns
    tai_ns, (starts_ns, offsets_ns) = reading_ns - _AHEAD_OF_TAI_NS[scale], _leaps()
    return tai_ns - offsets_ns[max(bisect_right(starts_ns, tai_ns) - 1, 0)]


@cache
def _leaps() -> tuple[list[int], list[int]]:
    """Each TAI − UTC since 1972, and the reading of TAI from which it holds."""
    import erfa

    table = [(int(year), int(month), int(s)) for year, month, s in erfa.leap_seconds.get() if year >= 1972]
    starts_s = [int(datetime(year, month, 1, tzinfo=UTC).timestamp()) + s for year, month, s in table]
    return [start * 10**9 for start in starts_s], [s * 10**9 for _, _, s in table]
