"""Live detection: which rows of the map to search, and when."""

from collections.abc import Sequence

from streamproc.config.detection import DetectionConfig
from streamproc.detection.rows import Rows
from streamproc.detection.search import Search, searchable
from streamproc.detection.stretch import stretch_of
from streamproc.detection.trained import TrainedBackground
from streamproc.models.track.swath import Quality
from streamproc.wire.base import PassMessage
from streamproc.wire.detection import Detection
from streamproc.wire.outbound import Slice, Swath

_CELLS_PER_WAVELENGTH = 3.5


class WaveFinder:
    """What all passes share."""

    def __init__(self, settings: DetectionConfig) -> None:
        self.settings = settings
        self._trained = TrainedBackground.load(settings.background) if settings.background else None

    def search(self, rows: Rows) -> Search | None:
        """None while too little has been seen."""
        settings = self.settings
        stretch = stretch_of(rows, settings.shortest_km / _CELLS_PER_WAVELENGTH, settings.window_km)
        return Search(stretch, settings, self._trained) if stretch and searchable(stretch, settings) else None


class WaveWatch:
    """Reads one pass's results. Searches the slice at a cadence, and the swath in overlapping stretches."""

    def __init__(self, pass_id: str, finder: WaveFinder) -> None:
        self._pass_id, self._finder, self._settings = pass_id, finder, finder.settings
        self._slice: Slice | None = None
        self._last_step = 0
        self._final: Rows | None = None
        self._unsearched_rows = 0

    def observe(self, results: Sequence[PassMessage], step: int) -> list[Detection]:
        """The detections that are due after a frame with these results, `step` time steps into the pass."""
        if not self._settings.every:
            return []
        found = [each for result in results if isinstance(result, Swath) for each in self._add(result)]
        waiting = self._slice
        self._slice = next((result for result in results if isinstance(result, Slice)), waiting)
        # A slice is searched on a later frame than the one that paid for making it.
        if waiting and not found and step >= self._last_step + self._settings.every:
            self._last_step, self._slice = step, None
            found = self._search(Rows.of(waiting), final=False)
        return found

    def close(self, results: Sequence[PassMessage]) -> list[Detection]:
        """The pass ends with these results."""
        return self.observe(results, step=0) + self._end_of_track()

    def _add(self, swath: Swath) -> list[Detection]:
        rows = Rows.of(swath)
        if rows is None:
            return []
        restarts = (
            "quality" in swath.variables and swath.variables["quality"].data[0, 0] & Quality.TRACK_RESTART
        )
        found = self._end_of_track() if restarts or (self._final and self._final.band != rows.band) else []
        window = max(int(self._settings.window_km / rows.cell_km), 2)
        while rows:
            # The first search waits for a whole window, and each later one for half.
            wanted = max(window - len(self._final or ()), window // 2 - self._unsearched_rows)
            piece, rows = rows[:wanted], rows[wanted:]
            self._final = (self._final.then(piece) if self._final else piece)[-window:]
            self._unsearched_rows += len(piece)
            if len(piece) == wanted:
                self._unsearched_rows = 0
                found += self._search(self._final, final=True)
        return found

    def _end_of_track(self) -> list[Detection]:
        found = self._search(self._final, final=True) if self._unsearched_rows else []
        self._final, self._unsearched_rows = None, 0
        return found

    def _search(self, rows: Rows | None, final: bool) -> list[Detection]:
        if not rows or not (search := self._finder.search(rows)):
            return []
        stretch, (waves, rings) = search.stretch, search.run()
        middle = tuple(size // 2 for size in stretch.radiance.shape)
        place = {"lat": stretch.lat[middle], "lon": stretch.lon[middle], "along_km": stretch.along_km}
        return [
            Detection(
                pass_id=self._pass_id, waves=waves, rings=rings, band=stretch.band, final=final, **place
            )
        ]
