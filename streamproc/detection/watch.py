"""Live detection: which rows of the map to search, and when."""

from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from streamproc.arrays import Array
from streamproc.calibration.view import View
from streamproc.config.detection import DetectionConfig
from streamproc.config.root import Config
from streamproc.detection.packets import Blur, Evidence, PacketList
from streamproc.detection.rows import Rows
from streamproc.detection.search import Search, searchable
from streamproc.detection.stretch import stretch_of
from streamproc.detection.trained import TrainedBackground
from streamproc.detection.vertical import Assumptions
from streamproc.detection.views import AngleRows
from streamproc.geometry import earth
from streamproc.models.bands import band_of
from streamproc.models.track.angles import AngleMaps
from streamproc.models.track.settings import TrackSettings
from streamproc.models.track.swath import Quality
from streamproc.wire.base import PassMessage
from streamproc.wire.detection import Detection, Wave
from streamproc.wire.outbound import Slice, Swath

_CELLS_PER_WAVELENGTH = 3.5
_VIEWS_KEPT = 8
# The flags that say that a cell is wrong. Plane waves are still sought where it is only poorly seen.
_FAULTS = -2 * int(Quality.LOW_PARALLAX)


class WaveFinder:
    """What all passes share."""

    def __init__(self, settings: DetectionConfig) -> None:
        self.settings = settings
        self.layer_km, self.layer_fwhm_km = 87.0, settings.layer_fwhm_km or TrackSettings().layer_fwhm_km
        self._trained = TrainedBackground.load(settings.background) if settings.background else None

    @classmethod
    def of(cls, config: Config) -> Self:
        """With the layer's altitude and thickness that the model assumes."""
        finder = cls(config.detection)
        finder.layer_km, fwhm_km = config.volume.reference_km, config.model.get("layer_fwhm_km")
        if config.detection.layer_fwhm_km is None and isinstance(fwhm_km, int | float):
            finder.layer_fwhm_km = fwhm_km
        return finder

    def search(self, rows: Rows) -> Search | None:
        """For plane waves. None while too little has been seen."""
        settings = self.settings
        stretch = stretch_of(
            rows.without(_FAULTS), settings.shortest_km / _CELLS_PER_WAVELENGTH, settings.window_km
        )
        return Search(stretch, settings, self._trained) if stretch and searchable(stretch, settings) else None


class SlidingWindow:
    """Cuts a map that arrives in pieces into windows that overlap by half, however it was cut up."""

    def __init__(self, window_km: float) -> None:
        self.rows: Rows | None = None
        self.new_rows = 0
        self._window_km = window_km

    def add(self, rows: Rows) -> Iterator[tuple[Rows, bool]]:
        """Each window that is complete, and whether it is the last of its track."""
        flagged = rows.quality[:, 0].astype(int) & Quality.TRACK_RESTART
        restarts = np.flatnonzero(np.diff(flagged, prepend=0) > 0).tolist()
        for start, stop in zip([0, *restarts], [*restarts, len(rows)], strict=True):
            if start < stop:
                if start in restarts or (self.rows and not self.rows.continued_by(rows)):
                    yield from self.close()
                yield from self._extend(rows[start:stop])

    def close(self) -> Iterator[tuple[Rows, bool]]:
        rows, self.rows, self.new_rows = self.rows, None, 0
        if rows:
            yield rows, True

    def _extend(self, rows: Rows) -> Iterator[tuple[Rows, bool]]:
        size = max(int(self._window_km / rows.cell_km), 2)
        while rows:
            # The first window waits until it is whole, and each later one for half. It is given out only
            # when a further row shows that it is not the last.
            wanted = max(size - len(self.rows or ()), size // 2 - self.new_rows)
            if self.rows and wanted <= 0:
                self.new_rows = 0
                yield self.rows, False
                continue
            piece, rows = rows[:wanted], rows[wanted:]
            self.rows = (self.rows.then(piece) if self.rows else piece)[-size:]
            self.new_rows += len(piece)


class WaveWatch:
    """Reads one pass's results. Searches the slice at a cadence, and the swath in overlapping stretches.

    `revision` changes whenever `snapshot` would.
    """

    def __init__(self, pass_id: str, finder: WaveFinder) -> None:
        self.revision = 0
        self._pass_id, self._finder, self._settings = pass_id, finder, finder.settings
        self._slice: Slice | None = None
        self._last_step = 0
        self._window, self._packets = SlidingWindow(self._settings.window_km), PacketList(self._settings)
        self._next_row = 0
        self._view: View | None = None
        self._paths: dict[str, deque[tuple[int, Array]]] = {}
        self._angles: list[AngleRows] = []
        self._altitude_uncertainty_km: float | None = None

    def note_view(self, view: View) -> None:
        """The latest views tell how much the camera smears and blurs, and how often it takes a frame."""
        self._view = view
        path = self._paths.setdefault(band_of(view), deque(maxlen=_VIEWS_KEPT))
        path.append((view.time_ns, view.camera.position))

    def add_angles(self, maps: Sequence[AngleMaps], findings: Mapping[str, Any]) -> None:
        """Call it before `observe` is given the same rows of the swath."""
        if maps and self._settings.every and self._settings.packets:
            known = self._angles[-1].stop_row if self._angles else 0
            self._angles += [AngleRows.of(each) for each in maps if each.first_row >= known]
            self._altitude_uncertainty_km = findings.get("layer_altitude_uncertainty_km")
            self.revision += 1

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
            found = (
                [report]
                if (rows := Rows.of(waiting)) and (report := self._plane_waves(self._with_frame_step(rows)))
                else []
            )
        return found

    def close(self, results: Sequence[PassMessage]) -> list[Detection]:
        """The pass ends with these results."""
        found = self.observe(results, step=0)
        return found + [each for window in self._window.close() for each in self._final(*window)]

    def snapshot(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """What later final reports depend on, as JSON and arrays."""
        arrays: dict[str, Array] = {}

        def plain(name: str, record: Rows | AngleRows) -> dict[str, Any]:
            arrays.update({f"{name}.{k}": v for k, v in vars(record).items() if isinstance(v, np.ndarray)})
            return {key: value for key, value in vars(record).items() if not isinstance(value, np.ndarray)}

        fields = {
            "revision": self.revision,
            "next_row": self._next_row,
            "new_rows": self._window.new_rows,
            "altitude_uncertainty_km": self._altitude_uncertainty_km,
            "packets": self._packets.snapshot(),
            "rows": plain("rows", self._window.rows) if self._window.rows else None,
            "angles": [plain(f"angles{index}", each) for index, each in enumerate(self._angles)],
        }
        return fields, arrays

    def restore(self, fields: Mapping[str, Any], arrays: Mapping[str, Array]) -> None:
        def whole(name: str, plain: dict[str, Any]) -> dict[str, Any]:
            return plain | {
                key.partition(".")[2]: arrays[key] for key in arrays if key.startswith(f"{name}.")
            }

        self.revision, self._next_row = fields["revision"], fields["next_row"]
        self._window.rows = Rows(**whole("rows", fields["rows"])) if fields["rows"] else None
        self._window.new_rows = fields["new_rows"]
        self._altitude_uncertainty_km = fields["altitude_uncertainty_km"]
        self._packets.restore(fields["packets"])
        self._angles = [AngleRows(**whole(f"angles{i}", each)) for i, each in enumerate(fields["angles"])]

    def _add(self, swath: Swath) -> list[Detection]:
        if not (rows := Rows.of(swath)):
            return []
        if (held := self._window.rows) and swath.first_row < self._next_row:
            # After a crash, rows may come again.
            rows = rows[int(np.searchsorted(rows.along_km, held.along_km[-1], side="right")) :]
        self._next_row = max(self._next_row, swath.first_row + len(swath.coords["along"].data))
        self.revision += 1
        found = [each for window in self._window.add(rows) for each in self._final(*window)]
        first_row = self._next_row - len(self._window.rows or ())
        self._angles = [each for each in self._angles if each.stop_row > first_row]
        return found

    def _final(self, rows: Rows, last: bool) -> list[Detection]:
        rows = self._with_frame_step(rows)
        packets = self._packets.report(rows, last, self._evidence(rows)) if self._settings.packets else ()
        if report := self._plane_waves(rows):
            waves = _one_for_each_ring(report.waves, self._packets.rings_km)
            return [report.model_copy(update={"waves": waves, "packets": packets, "final": True})]
        place: dict[str, Any] = {"band": rows.band, "along_km": rows.along_km[[0, -1]].tolist()}
        return (
            [Detection(pass_id=self._pass_id, waves=(), packets=packets, final=True, **place)]
            if packets
            else []
        )

    def _motion(self, band: str) -> tuple[float, float] | None:
        """How far the point under the camera moves from frame to frame, in km, and its speed in km/s."""
        if len(path := self._paths.get(band, ())) < 2:
            return None
        times_ns, positions = zip(*path, strict=True)
        ups = np.array([earth.up_and_altitude_m(each)[0] for each in positions])
        steps_km = np.linalg.norm(np.diff(ups, axis=0), axis=1) * (
            earth.MEAN_RADIUS_M / 1e3 + self._finder.layer_km
        )
        # Frames may have been lost, so the shortest step is the camera's own.
        step_km, period_s = min(
            zip(steps_km.tolist(), (np.abs(np.diff(times_ns)) / 1e9).tolist(), strict=True)
        )
        return (step_km, step_km / period_s) if step_km and period_s else None

    def _with_frame_step(self, rows: Rows) -> Rows:
        return replace(rows, frame_step_km=motion[0]) if (motion := self._motion(rows.band)) else rows

    def _plane_waves(self, rows: Rows) -> Detection | None:
        if not (search := self._finder.search(rows)):
            return None
        stretch, (waves, rings) = search.stretch, search.run()
        middle = tuple(size // 2 for size in stretch.radiance.shape)
        place = {"lat": stretch.lat[middle], "lon": stretch.lon[middle], "along_km": stretch.along_km}
        return Detection(pass_id=self._pass_id, waves=waves, rings=rings, band=stretch.band, **place)

    def _evidence(self, rows: Rows) -> Evidence:
        settings, finder = self._settings, self._finder
        assumptions = Assumptions(
            finder.layer_fwhm_km,
            settings.buoyancy_frequency_rad_s,
            settings.krassovsky_ratio,
            self._altitude_uncertainty_km,
        )
        # A model that keeps the angles has also taken the blur out of its map.
        evidence = Evidence(None, bool(self._angles), self._angles, assumptions)
        if self._view is None or not (motion := self._motion(rows.band)):
            return evidence
        sigma_km = _pixel_km(self._view, finder.layer_km) * (settings.blur_px**2 + 1 / 12) ** 0.5
        return replace(evidence, blur=Blur(motion[1] * self._view.exposure_s, sigma_km))


def _pixel_km(view: View, layer_km: float) -> float:
    """What the middle pixel would cover straight below the camera."""
    row, col = np.array(view.camera.shape) / 2
    origins, directions = view.camera.rays(np.array([row, row]), np.array([col - 0.5, col + 0.5]))
    altitude_km = earth.up_and_altitude_m(origins.reshape(-1, 3)[0])[1] / 1e3
    return float(np.linalg.norm(np.diff(earth.unit(directions), axis=0)) * (altitude_km - layer_km))


def _one_for_each_ring(waves: Sequence[Wave], rings_km: Sequence[float]) -> tuple[Wave, ...]:
    """Concentric rings are a faint plane wave in every direction, of which the strongest is enough."""
    for ring_km in rings_km:
        ghosts = [wave for wave in waves if abs(np.log(wave.wavelength_km / ring_km)) < 0.15][1:]
        waves = [wave for wave in waves if wave not in ghosts]
    return tuple(waves)
