"""The rows of a track that have become final, and what the next ones need to know of them."""

from collections import deque
from collections.abc import Mapping
from typing import Any

from streamproc.models.track.settings import TrackSettings
from streamproc.models.track.swath import BandMap, swath_rows
from streamproc.wire.gridded import Gridded, Variable


class Retired:
    """Every row before `next_row` is final. With `restarted`, that row does not adjoin them."""

    def __init__(self, settings: TrackSettings) -> None:
        self.next_row = 0
        self.restarted = False
        self._settings = settings
        self._untaken: list[Gridded] = []
        self._full_views: dict[str, float] = {}
        # The last row of the layer in each view, from the oldest that saw a row which is not final.
        self._view_stops: deque[int] = deque()

    @property
    def views_needed(self) -> int:
        """How many of the latest views it takes to compute the rows that are not final again."""
        return len(self._view_stops)

    def note_view(self, stop_row: int) -> None:
        self._view_stops.append(stop_row)

    def add(
        self,
        bands: Mapping[str, BandMap],
        coords: dict[str, Variable],
        most_views: Mapping[str, float],
        parallax: float,
    ) -> None:
        """The next rows. `most_views` is how many the best-seen cell of each band has now."""
        for band, views in most_views.items():
            self._full_views[band] = max(self._full_views.get(band, 0.0), views)
        self._untaken.append(
            swath_rows(bands, coords, self._settings, self._full_views, self.restarted, parallax)
        )
        self.next_row, self.restarted = self.next_row + len(coords["along"].data), False
        while self._view_stops and self._view_stops[0] <= self.next_row:
            self._view_stops.popleft()

    def take(self) -> list[Gridded]:
        rows, self._untaken = self._untaken, []
        return rows

    def describe(self) -> dict[str, Any]:
        return {"next_row": self.next_row, "full_views": dict(self._full_views), "restarted": self.restarted}

    def restore(self, state: Mapping[str, Any]) -> None:
        self.next_row, self.restarted = state["next_row"], state["restarted"]
        self._full_views = dict(state["full_views"])
