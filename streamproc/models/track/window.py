"""Which rows of a track the views in the window touch, and which views should leave it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from streamproc.arrays import Array
from streamproc.models.bands import in_order


@dataclass(frozen=True)
class Placement:
    """Where a view lies on the grid. `number` counts the views of a pass.

    `rows` are those in which it sees the layer, and `reach` those that it touches at any altitude. The eye is
    the camera, in rows, columns and kilometres.
    """

    number: int
    band: str
    time_ns: int
    rows: range
    reach: range
    eye_row: float
    eye_col: float
    eye_km: float

    def described(self) -> list[Any]:
        """As JSON, without the number."""
        ends = [end for rows in (self.rows, self.reach) for end in (rows.start, rows.stop)]
        return [self.band, self.time_ns, *ends, self.eye_row, self.eye_col, self.eye_km]

    @classmethod
    def rebuilt(cls, number: int, described: Sequence[Any]) -> Self:
        band, time_ns, first, stop, first_touched, stop_touched, *eye = described
        return cls(number, band, time_ns, range(first, stop), range(first_touched, stop_touched), *eye)


class TrackWindow:
    """The placements of each band, oldest first. Only the track changes it."""

    def __init__(self) -> None:
        self.bands: dict[str, list[Placement]] = {}

    def __iter__(self) -> Iterator[Placement]:
        return (each for band in self.bands.values() for each in band)

    def __len__(self) -> int:
        return sum(map(len, self.bands.values()))

    def add(self, placement: Placement, most_views: int | None) -> None:
        """A full band drops a view where they are closest together, which keeps the range of angles."""
        if placement.band not in self.bands:
            self.bands = in_order(self.bands | {placement.band: []})
        own = self.bands[placement.band]
        if most_views is not None and len(own) >= most_views:
            del own[_most_crowded(np.array([each.eye_row for each in own]))]
        own.append(placement)

    def expire(self, row: float) -> None:
        """Drop the oldest views, as long as they saw the layer only before this row."""
        for own in self.bands.values():
            while own and own[0].rows.stop <= row:
                del own[0]

    def reach(self) -> range:
        return range(min(each.reach.start for each in self), max(each.reach.stop for each in self))

    def travel_rows(self, band: str) -> float:
        """How far the camera moved since the band's oldest view that shares ground with its newest."""
        new = self.bands[band][-1]
        edge = len(new.rows) / 20
        sharing = (
            old
            for old in self.bands[band]
            if old.rows.stop > new.rows.start + edge and old.rows.start < new.rows.stop - edge
        )
        return abs(new.eye_row - next(sharing, new).eye_row)

    def times_s(self, start: int, stop: int) -> Array:
        """For each row, the mean time of its views in the first band that saw it, as bands' clocks may
        differ."""
        rows, times_s = np.arange(start, stop)[:, None], np.full(stop - start, np.nan)
        for own in filter(None, self.bands.values()):
            first, last, time_s = np.array([(v.rows.start, v.rows.stop, v.time_ns / 1e9) for v in own]).T
            sees = (rows >= first) & (rows < last)
            wanted = np.isnan(times_s) & sees.any(axis=1)
            times_s[wanted] = (sees[wanted] * time_s).sum(axis=1) / sees[wanted].sum(axis=1)
        return times_s


def _most_crowded(eye_rows: Array) -> int:
    """The wider neighbourhood counts too, or evenly spaced views would all be thinned in one place."""
    if len(eye_rows) < 3:
        return 0
    inner, gaps = np.arange(1, len(eye_rows) - 1), np.zeros(len(eye_rows) - 2)
    for reach in (1, 3, 9, 27):
        low, high = np.maximum(inner - reach, 0), np.minimum(inner + reach, len(eye_rows) - 1)
        gaps += np.abs(eye_rows[high] - eye_rows[low]) / (high - low)
    return int(inner[gaps.argmin()])
