"""What all models on a track share: the moving grid, the window, and rows that retire into the swath."""

from abc import abstractmethod
from collections import defaultdict, deque
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamproc.arrays import Array
from streamproc.calibration.view import View
from streamproc.config.root import Config
from streamproc.errors import InputError
from streamproc.geometry.camera import Camera
from streamproc.geometry.track import TrackGrid
from streamproc.models import following, track_state
from streamproc.models.bands import BACKGROUND, band_of, in_order
from streamproc.models.coarsen import stride_for, thinned
from streamproc.models.coverage import Coverage
from streamproc.models.model import Bookmark, Model, Progress
from streamproc.models.rolling import RollingMaps
from streamproc.models.swath import BandMap, ratio_temperature_k, swath_rows
from streamproc.models.track_settings import TrackSettings
from streamproc.projection.backend import Backend
from streamproc.projection.rectify import Patch, rectify
from streamproc.solvers.measurement import Fit
from streamproc.wire.gridded import Gridded, Variable, variable

_ROWS_PER_MOVE = 32
_ROWS_PER_SWATH = 32
_MAX_WAITING = 32
# Rows become final this many footprints behind the newest view.
_LAG_FOOTPRINTS = 0.5


@dataclass(frozen=True)
class _Reach:
    """The rows that a view in the window touches at any altitude, and the last that it sees of the layer."""

    first_row: int
    stop_row: int
    layer_stop_row: int
    eye_row: float


class TrackedModel(Model):
    """A subclass keeps one estimate a band on `grid`, and is told when the grid or the window changes."""

    Settings = TrackSettings
    settings: TrackSettings
    grid: TrackGrid
    moves_steadily = True

    def __init__(self, config: Config, backend: Backend, rolling: bool = True) -> None:
        super().__init__(config, backend, rolling)
        if config.volume.kind != "track":
            raise InputError(f'volume.kind must be "track" for solver.method = "{config.solver.method}"')
        self.coverage: dict[str, Coverage] = {}
        self.next_row = 0
        self.keeps_all_rows = self.is_learning = False
        self._windows: dict[str, list[_Reach]] = defaultdict(list)
        self._waiting: list[View] = []
        self._last_camera: Camera | None = None
        self._swath: list[Gridded] = []
        self._stretches = 0
        self._restarted = self._resumed = False
        self._seen_stop_row = 0
        self._full_views = 0.0
        # The last row of the layer in each view, from the oldest that saw a row which is not final.
        self._view_stops: deque[int] = deque()

    @property
    def layer_km(self) -> float:
        return self.settings.layer_km or self.config.volume.reference_km

    def _opened(self) -> None:
        """A new stretch of track begins: forget every band."""

    def _moved(self, old_first_row: int) -> None:
        """The grid holds other rows now."""

    def _forget(self, band: str, index: int) -> None:
        """The band's view with this index, counted from the oldest, leaves the window."""

    def _before_retiring(self, stop: int) -> None:
        """The rows before `stop` are about to become final."""

    def _settle(self, progress: Progress) -> None:
        """No more views will come on this stretch."""

    @abstractmethod
    def _update(self, band: str, view: View, patch: Patch, effort: float) -> Fit:
        """A view joins the band's window. `coverage` does not include it yet."""

    @abstractmethod
    def _band_map(self, band: str, start: int, stop: int) -> BandMap: ...

    def _radiance(self, band: str, start: int, stop: int) -> Array:
        return self._band_map(band, start, stop).radiance

    def warm_up(self) -> None:
        for view in following.rehearsal(self.config.volume):
            self.add(view, 1.0)
        self.finish(lambda _: None)

    def add(self, view: View, effort: float) -> Fit:
        last = self._waiting[-1].camera if self._waiting else self._last_camera
        grid = self.grid if self._stretches else None
        self.config.limits.check_volume(following.voxels_needed(view.camera, last, self.config.volume, grid))
        if self._waiting and following.is_far(self._waiting[-1].camera, view.camera):
            self._open(effort)
        if self._resumed and following.lies_under(self.grid, view.camera):
            self._last_camera = view.camera
        self._resumed = False
        if self._last_camera is not None:
            if following.continues(self.grid, self._last_camera, view.camera):
                return self._place(view, effort)
            self._close(lambda _: None)
        # The wire gives no velocity, so the first views wait until the direction of travel shows.
        self._waiting.append(view)
        cameras = [each.camera for each in self._waiting]
        if following.heading(cameras) is not None or len(cameras) >= _MAX_WAITING:
            return self._open(effort)
        return Fit.of([(view.radiance, 0 * view.radiance, view.valid)])

    def finish(self, progress: Progress) -> None:
        if self._waiting:
            self._open(1.0)
        if self._last_camera is not None:
            self._close(progress)

    def take_swath(self) -> list[Gridded]:
        rows, self._swath = self._swath, []
        return rows

    def bookmark(self) -> Bookmark | None:
        if not self.next_row:
            return None
        state: dict[str, Any] = {
            "next_row": self.next_row,
            "full_views": self._full_views,
            "restarted": self._restarted,
        }
        open_ = self._resumed or self._last_camera is not None
        state |= {"open": open_, "grid": track_state.describe(self.grid)}
        return Bookmark(state, len(self._view_stops) + len(self._waiting))

    def resume(self, state: dict[str, Any]) -> None:
        self.grid = track_state.rebuild(state["grid"], self.config.volume)
        self.next_row = state["next_row"]
        self._full_views, self._restarted = state["full_views"], state["restarted"]
        self._stretches, self._resumed = 1, state["open"]
        self._begin_stretch()

    def slice(self) -> Gridded | None:
        """The layer's column in the first band, over all the rows that the grid holds."""
        if not self.coverage:
            return None
        start, stop = max(self.grid.first_row, 0), self._seen_stop_row
        band = next(iter(self.coverage))
        background: Array | float = 0.0
        if band != BACKGROUND and BACKGROUND in self.coverage:
            background = np.nan_to_num(self._radiance(BACKGROUND, start, stop))

        def line(name: str) -> Array:
            scale = self.settings.background_scale.get(name, 1.0)
            return np.asarray(self._radiance(name, start, stop) - scale * background, np.float32)

        data, cells = line(band), "along across"
        main = variable(cells, data, self.settings.radiance_units, "vertical column of the layer", band=band)
        views = np.minimum(self.coverage[band].views(start, stop), 2**15 - 1).astype(np.int16)
        variables = {"views": variable(cells, views, "1", "number of views that saw the cell")}
        if band == "p12" and "p14" in self.coverage:
            temperature = ratio_temperature_k(data, line("p14"))
            variables["temperature"] = variable(cells, temperature, "K", "OH rotational temperature")
        return Gridded.of("radiance", main, coords=self._map_coords(start, stop), variables=variables)

    def layer_profile(self) -> Array:
        """The share of the layer's column in each of the grid's layers."""
        width_km = max(self.settings.layer_fwhm_km, self.grid.layer_km)
        profile = 0.5 ** ((2 * (self.grid.altitudes_km - self.layer_km) / width_km) ** 2)
        return np.asarray(profile / profile.sum())

    def _map_coords(self, start: int, stop: int) -> dict[str, Variable]:
        """Rows never move once laid, so each is placed on the globe only once."""
        rows, cols = np.arange(start, stop), np.arange(self.grid.cols)
        self._degrees.move(self.grid.first_row, self.grid.rows)
        degrees = self._degrees.view(start, stop)
        new = np.isnan(degrees[0, :, 0])
        degrees[:, new] = self.grid.degrees(rows[new], cols)
        return self.grid.map_coords(rows, cols, degrees.copy())

    def _open(self, effort: float) -> Fit:
        views, self._waiting = self._waiting, []
        before = self.grid if self._stretches else None
        self.grid = following.open_grid(
            [each.camera for each in views], self.config.volume, before, self.next_row
        )
        self._restarted, self._stretches = before is not None, self._stretches + 1
        self._begin_stretch()
        return [self._place(view, effort) for view in views][-1]

    def _begin_stretch(self) -> None:
        self._seen_stop_row = self.next_row
        self.coverage = {band: Coverage(self.grid.cols) for band in self.coverage}
        self._degrees = RollingMaps(2, self.grid.cols, np.float64, np.nan)
        self._windows.clear()
        self._opened()

    def _close(self, progress: Progress) -> None:
        try:
            self._settle(progress)
        finally:
            self._retire(self._seen_stop_row)
            self._last_camera = None

    def _place(self, view: View, effort: float) -> Fit:
        band, grid = band_of(view), self.grid
        first_row, stop_row = following.reach(grid, view.camera)
        patch = rectify(grid, view, grid.lattice_crossing(view.camera, grid.settings.reference_km))
        if band not in self.coverage:
            self.coverage = in_order(self.coverage | {band: Coverage(grid.cols)})
        window = self._windows[band]
        if not self.keeps_all_rows and len(window) >= self.config.window.views:
            self._thin(band)
        first_row, stop_row = min(first_row, patch.first_row), max(stop_row, patch.stop_row)
        window.append(_Reach(first_row, stop_row, patch.stop_row, patch.eye_row))
        self._move()
        fit = self._update(band, view, patch, effort)
        self.coverage[band].add(patch, view.time_ns / 1e9)
        self._last_camera = view.camera
        self._view_stops.append(patch.stop_row)
        self._seen_stop_row = max(self._seen_stop_row, patch.stop_row)

        final_row = patch.first_row - int(_LAG_FOOTPRINTS * len(patch.column))
        # The first rows have few views each; they wait until the model has seen whole passages, and one
        # more if what it learns from them still moves.
        wait_footprints = _LAG_FOOTPRINTS + self.is_learning
        settled = self.next_row > 0 or final_row >= wait_footprints * len(patch.column)
        if settled and not self.keeps_all_rows and final_row >= self.next_row + _ROWS_PER_SWATH:
            self._retire(final_row)
        for name, reaches in self._windows.items():
            if reaches and reaches[0].layer_stop_row <= self.next_row:
                del reaches[0]
                self._forget(name, 0)
        return fit

    def _thin(self, band: str) -> None:
        """Make room where views are closest together, which keeps the window's range of angles."""
        eyes = np.array([reach.eye_row for reach in self._windows[band]])
        index = int(np.abs(eyes[2:] - eyes[:-2]).argmin()) + 1 if len(eyes) > 2 else 0
        del self._windows[band][index]
        self._forget(band, index)

    def _move(self) -> None:
        """Cover every ray in the window and every row that is not final, moving only now and then."""
        grid, reaches = self.grid, [reach for window in self._windows.values() for reach in window]
        first = min(self.next_row, *(reach.first_row for reach in reaches))
        stop = max(self._seen_stop_row, *(reach.stop_row for reach in reaches))
        if first < grid.first_row or stop > grid.first_row + grid.rows:
            old_first_row = grid.first_row
            grid.first_row, rows = first, stop - first + _ROWS_PER_MOVE
            # Arrays that keep their size fit the memory that the last ones gave back.
            if abs(rows - grid.rows) > _ROWS_PER_MOVE // 2:
                grid.rows = rows
            grid.spine.forget_before(first)
            self._moved(old_first_row)
        for coverage in self.coverage.values():
            coverage.move(grid.first_row, grid.rows)

    def _retire(self, stop: int) -> None:
        start = self.next_row
        if stop <= start:
            return
        self._before_retiring(stop)
        bands = {band: self._band_map(band, start, stop) for band in self.coverage}
        most_views = max(each.views(start, self._seen_stop_row).max() for each in self.coverage.values())
        self._full_views = max(self._full_views, float(most_views))
        count, total_s = np.sum([each.times(start, stop) for each in self.coverage.values()], axis=0)
        times_s = np.divide(total_s, count, out=np.full(stop - start, np.nan), where=count > 0)
        units, long_name = "seconds since 1970-01-01 00:00:00", "mean time of the row's views"
        coords = self._map_coords(start, stop)
        coords["time"] = variable(
            "along", times_s, units, long_name, standard_name="time", calendar="standard"
        )
        coords["layer_altitude"] = variable(
            "along", np.full(stop - start, self.layer_km), "km", "altitude of the layer"
        )
        self._swath.append(swath_rows(bands, coords, self.settings, self._full_views, self._restarted))
        self.next_row, self._restarted = stop, False
        while self._view_stops and self._view_stops[0] <= stop:
            self._view_stops.popleft()

    def _volume_of_layer(self, max_voxels: int | None) -> Gridded | None:
        """For models that keep only maps: the first band's map times the altitude profile."""
        if not self.coverage:
            return None
        grid, band = self.grid, next(iter(self.coverage))
        stride = stride_for(grid.shape, max_voxels)
        layer = self._radiance(band, grid.first_row, grid.first_row + grid.rows)
        per_km = thinned(self.layer_profile() / grid.layer_km, stride).astype(np.float32)
        data = per_km[:, None, None] * np.nan_to_num(thinned(layer, stride)).astype(np.float32)
        main = variable(grid.dims, data, "km-1", "radiance per length", band=band)
        return Gridded.of("emission", main, coords=grid.coords(stride))
