"""What all models on a track share: the moving grid, the window, and rows that retire into the swath."""

from abc import abstractmethod
from typing import Any

from streamproc.arrays import Array
from streamproc.calibration.view import View
from streamproc.config.root import Config
from streamproc.errors import InputError
from streamproc.geometry.camera import Camera
from streamproc.geometry.track import TrackGrid
from streamproc.models.bands import band_of, in_order
from streamproc.models.model import Bookmark, Model, Progress
from streamproc.models.track import following
from streamproc.models.track.coverage import Coverage
from streamproc.models.track.products import Places, layer_profile, layer_slice, layer_volume, row_coords
from streamproc.models.track.retired import Retired
from streamproc.models.track.settings import TrackSettings
from streamproc.models.track.state import describe, rebuild
from streamproc.models.track.swath import BandMap
from streamproc.models.track.window import TrackWindow
from streamproc.projection.backend import Backend
from streamproc.projection.layer_fit.rectify import Patch, rectify
from streamproc.solvers.measurement import Fit
from streamproc.wire.gridded import Gridded

_ROWS_PER_MOVE = 32
_ROWS_PER_SWATH = 32
_PATIENCE_ROWS = 8
_MAX_WAITING = 32
# Rows become final this many footprints behind the newest view.
_LAG_FOOTPRINTS = 0.5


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
        self.keeps_all_rows = self.is_learning = False
        # The widest change in the tangent of the viewing angle that a window of this stretch has held.
        self.parallax = 0.0
        self._waiting: list[View] = []
        self._last_camera: Camera | None = None
        self._retired = Retired(self.settings)
        self._stretches = 0
        self._resumed = False
        self._seen_stop_row = 0

    @property
    def next_row(self) -> int:
        """The first row that is not final."""
        return self._retired.next_row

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
        return self._retired.take()

    def bookmark(self) -> Bookmark | None:
        if not self.next_row:
            return None
        is_open = self._resumed or self._last_camera is not None
        state = self._retired.describe() | {"open": is_open, "grid": describe(self.grid)}
        return Bookmark(state, self._retired.views_needed + len(self._waiting))

    def resume(self, state: dict[str, Any]) -> None:
        self.grid = rebuild(state["grid"], self.config.volume)
        self._retired.restore(state)
        self._stretches, self._resumed = 1, state["open"]
        self._begin_stretch()

    def slice(self) -> Gridded | None:
        """The layer's column in the first band, over all the rows that the grid holds."""
        if not self.coverage:
            return None
        start, stop = max(self.grid.first_row, 0), self._seen_stop_row
        views = {band: each.views(start, stop) for band, each in self.coverage.items()}
        coords = self._places.coords(start, stop)
        return layer_slice(lambda band: self._radiance(band, start, stop), views, coords, self.settings)

    def _open(self, effort: float) -> Fit:
        views, self._waiting = self._waiting, []
        before = self.grid if self._stretches else None
        self.grid = following.open_grid(
            [each.camera for each in views], self.config.volume, before, self.next_row
        )
        self._retired.restarted, self._stretches = before is not None, self._stretches + 1
        self._begin_stretch()
        return [self._place(view, effort) for view in views][-1]

    def _begin_stretch(self) -> None:
        self._seen_stop_row = self.next_row
        self.coverage = {band: Coverage(self.grid.cols) for band in self.coverage}
        self._places, self._window = Places(self.grid), TrackWindow()
        self.parallax = 0.0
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
        if not self.keeps_all_rows and self._window.count(band) >= self.config.window.views:
            self._forget(band, self._window.thin(band))
        self._window.add(band, patch, first_row, stop_row)
        range_rows = (patch.eye_km - grid.settings.reference_km) / grid.cell_km
        self.parallax = max(self.parallax, self._window.travel_rows(band) / range_rows)
        self._move()
        fit = self._update(band, view, patch, effort)
        self.coverage[band].add(patch, view.time_ns / 1e9)
        self._last_camera = view.camera
        self._retired.note_view(patch.stop_row)
        self._seen_stop_row = max(self._seen_stop_row, patch.stop_row)

        final_row = patch.first_row - int(_LAG_FOOTPRINTS * len(patch.column))
        # The first rows have few views each; they wait until the model has seen whole passages, and one
        # more if what it learns from them still moves.
        wait_footprints = _LAG_FOOTPRINTS + self.is_learning
        settled = self.next_row > 0 or final_row >= wait_footprints * len(patch.column)
        # Rows retire with the last band if it comes, so that writing them holds up no frame of the step.
        rows = _ROWS_PER_SWATH + _PATIENCE_ROWS * (band != next(reversed(self.coverage)))
        if settled and not self.keeps_all_rows and final_row >= self.next_row + rows:
            self._retire(final_row)
        for name in self._window.expire(self.next_row):
            self._forget(name, 0)
        return fit

    def _move(self) -> None:
        """Cover every ray in the window and every row that is not final, moving only now and then."""
        grid, (first, stop) = self.grid, self._window.rows()
        first, stop = min(first, self.next_row), max(stop, self._seen_stop_row)
        if first < grid.first_row or stop > grid.first_row + grid.rows:
            old_first_row = grid.first_row
            grid.first_row, rows = first, stop - first + _ROWS_PER_MOVE
            # Arrays that keep their size fit the memory that the last ones gave back.
            if abs(rows - grid.rows) > _ROWS_PER_MOVE // 2:
                grid.rows = rows
            grid.centre_line.forget_before(first)
            self._moved(old_first_row)
        for coverage in self.coverage.values():
            coverage.move(grid.first_row, grid.rows)

    def _retire(self, stop: int) -> None:
        start = self.next_row
        if stop <= start:
            return
        self._before_retiring(stop)
        bands = {band: self._band_map(band, start, stop) for band in self.coverage}
        most_views = {
            band: float(each.views(start, self._seen_stop_row).max()) for band, each in self.coverage.items()
        }
        coords = self._places.coords(start, stop)
        coords |= row_coords(self.coverage.values(), self.layer_km, start, stop)
        self._retired.add(bands, coords, most_views, self.parallax)

    def _volume_of_layer(self, max_voxels: int | None) -> Gridded | None:
        """For models that keep only maps: the first band's map times the altitude profile."""
        if not self.coverage:
            return None
        grid, band = self.grid, next(iter(self.coverage))
        layer = self._radiance(band, grid.first_row, grid.first_row + grid.rows)
        return layer_volume(grid, band, layer, layer_profile(grid, self.layer_km, self.settings), max_voxels)
