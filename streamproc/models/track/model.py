"""A track: the moving grid, the window, and rows that retire into the swath. An estimator makes the maps."""

from collections import deque
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from streamproc.arrays import Array
from streamproc.calibration.view import View
from streamproc.config.root import Config
from streamproc.errors import InputError
from streamproc.geometry.camera import Camera
from streamproc.geometry.track import TrackGrid
from streamproc.models.bands import band_of
from streamproc.models.model import Bookmark, Model, Progress, State
from streamproc.models.track import following
from streamproc.models.track.angles import AngleMaps
from streamproc.models.track.estimator import Estimator, Stretch
from streamproc.models.track.products import Places, joined, layer_slice, row_coords
from streamproc.models.track.settings import TrackSettings
from streamproc.models.track.swath import ENOUGH_PARALLAX, BandMap, Quality, swath_rows
from streamproc.models.track.window import Placement, TrackWindow
from streamproc.projection.backend import Backend
from streamproc.solvers.measurement import Fit
from streamproc.wire.gridded import Gridded

_ROWS_PER_MOVE = 32
_MAX_WAITING = 32
# What counts as a full number of views can halve in this many footprints.
_USUAL_FOOTPRINTS = 1.0


class Track(Model):
    """Each unbroken stretch of the pass gets a new `estimator_class`."""

    Settings = TrackSettings
    settings: TrackSettings
    estimator_class: ClassVar[type[Estimator]]
    moves_steadily = True
    # A slice is made so many rows at a time, or else all at once.
    rows_per_strip: ClassVar[int | None] = None

    def __init__(self, config: Config, backend: Backend, rolling: bool = True) -> None:
        super().__init__(config, backend, rolling)
        if config.volume.kind != "track":
            raise InputError(f'volume.kind must be "track" for solver.method = "{config.solver.method}"')
        self._estimator = self.estimator_class(config, self.settings, backend, {})
        self._stretch: Stretch | None = None
        self._is_open = self._restarted = False
        self._last_camera: Camera | None = None
        self._waiting: list[View] = []
        self._seen_stop_row = 0
        self._full_views: dict[str, float] = {}
        self._rows: list[Gridded] = []
        self._angles: list[AngleMaps] = []
        # Every view since the oldest in the window, and how many have been placed.
        self._history: deque[Placement] = deque()
        self._placed = 0
        self._saved: State | None = None
        self._views_to_resume = 0
        # After `resume`: the placement of each view to come back, and whether it was in the window.
        self._coming_back: deque[list[Any]] = deque()
        self._inexact_stop_row = 0

    def warm_up(self) -> None:
        for view in following.warm_up_views(self.config.volume):
            self.add(view, 1.0)
        self.finish(lambda _: None)

    def add(self, view: View, effort: float) -> Fit:
        last = self._waiting[-1].camera if self._waiting else self._last_camera
        grid = self._stretch.grid if self._stretch else None
        self.config.limits.check_volume(following.voxels_needed(view.camera, last, self.config.volume, grid))
        next_row = self._next_row
        if self._comes_back(view):
            self._hold(view, effort)
            fit = _unpredicted(view)
        else:
            fit = self._add(view, effort)
        self._views_to_resume += 1
        if self._next_row != next_row:
            self._save()
        return fit

    def keep_pace(self) -> None:
        self._estimator.keep_pace()

    def finish(self, progress: Progress) -> None:
        if self._waiting:
            self._open(1.0)
        self._close(progress)
        self._save()

    def take_swath(self) -> list[Gridded]:
        rows, self._rows = self._rows, []
        return rows

    def take_angles(self) -> list[AngleMaps]:
        angles, self._angles = self._angles, []
        return angles

    def self_calibration(self) -> State | None:
        """None if nothing was learnt, so that an earlier pass's is kept."""
        instrument = self._estimator.learnt().get("instrument")
        return instrument if self.settings.self_calibrate and instrument and instrument["cameras"] else None

    def start_from(self, self_calibration: State) -> None:
        self._renew({"instrument": self_calibration})

    def bookmark(self) -> Bookmark | None:
        """It is the state in which rows last retired, and the views that were held then or came since."""
        return Bookmark(self._saved, self._views_to_resume) if self._saved else None

    def resume(self, state: State) -> None:
        """Go on from a bookmark. One from version 0.1 has only the grid and the final rows."""
        grid, next_row = following.rebuilt(state["grid"], self.config.volume), state["next_row"]
        first_row, parallax = int(state.get("first_row", int(next_row))), state.get("parallax", 0.0)
        self._begin(Stretch(grid, TrackWindow(), first_row, next_row, parallax, self.rolling))
        self._is_open, self._restarted = state["open"], state["restarted"]
        self._full_views, self._saved = dict(state["full_views"]), state
        self._coming_back = deque(state.get("views", ()))
        self._inexact_stop_row = state.get("inexact_stop_row", 0)
        if self._is_open and not ("learnt" in state and self.estimator_class.resumes_exactly):
            self._inexact_stop_row = grid.centre_line.last_row
        self._renew(state.get("learnt", self._estimator.learnt()))

    def slice(self) -> Gridded | None:
        """The layer's column in the first band, over all the rows that the grid holds."""
        if not (stretch := self._stretch) or not stretch.window.bands:
            return None
        start, stop = max(stretch.grid.first_row, stretch.first_row), self._seen_stop_row
        strip = self.rows_per_strip or max(stop - start, 1)
        strips = [(first, min(first + strip, stop)) for first in range(start, stop, strip)] or [(start, stop)]

        def previews(first: int, last: int) -> dict[str, BandMap]:
            return {band: self._estimator.preview(band, first, last) for band in stretch.window.bands}

        full_views = {
            band: self._full_views.get(band)
            or max(float(self._estimator.preview(band, *rows).views.max()) for rows in strips)
            for band in stretch.window.bands
        }
        pieces = [
            swath_rows(previews(*rows), {}, self.settings, full_views, self._row_flags(*rows))
            for rows in strips
        ]
        solved_row = self._estimator.solved_row()
        return layer_slice(
            joined(pieces, self._places.coords(stretch.grid, start, stop)),
            final_rows=max(stretch.next_row - start, 0),
            solved_rows=stop - start if solved_row is None else min(max(solved_row - start, 0), stop - start),
            findings=self._estimator.findings(),
        )

    def volume(self, max_voxels: int | None = None) -> Gridded | None:
        if not self._stretch or not self._stretch.window.bands:
            return None
        return self._estimator.volume(self._stretch, max_voxels)

    def predict(self, view: View) -> Array:
        """For views of the rows that were last solved."""
        if not self._stretch:
            raise InputError("the track has no estimate to predict a view from")
        return self._estimator.predict(view, following.placement(self._stretch.grid, view, -1), self._stretch)

    @property
    def _next_row(self) -> int:
        return self._stretch.next_row if self._stretch else 0

    def _renew(self, learnt: State) -> None:
        self._estimator = self.estimator_class(self.config, self.settings, self.backend, learnt)

    def _add(self, view: View, effort: float) -> Fit:
        if self._waiting and following.is_far(self._waiting[-1].camera, view.camera):
            self._open(effort)
        if self._is_open and self._stretch:
            if following.continues(self._stretch.grid, self._stretch.window, self._last_camera, view):
                return self._place(view, effort)
            self._close(lambda _: None)
        # The wire gives no velocity, so the first views wait until the direction of travel shows.
        self._waiting.append(view)
        cameras = [each.camera for each in self._waiting]
        if following.heading(cameras) is not None or len(cameras) >= _MAX_WAITING:
            return self._open(effort)
        return _unpredicted(view)

    def _open(self, effort: float) -> Fit:
        views, self._waiting, row = self._waiting, [], self._next_row
        before = self._stretch.grid if self._stretch else None
        grid = following.open_grid([each.camera for each in views], self.config.volume, before, row)
        self._begin(Stretch(grid, TrackWindow(), row, row, 0.0, self.rolling))
        self._renew({key: value for key, value in self._estimator.learnt().items() if key != "stretch"})
        self._is_open, self._restarted, self._inexact_stop_row = True, before is not None, 0
        return [self._place(view, effort) for view in views][-1]

    def _begin(self, stretch: Stretch) -> None:
        self._stretch, self._seen_stop_row = stretch, stretch.next_row
        self._places = Places(stretch.grid.cols)

    def _close(self, progress: Progress) -> None:
        was_open, self._is_open = self._is_open, False
        if was_open and self._stretch and len(self._stretch.window):
            try:
                self.cycles = self._estimator.settle(self._stretch, progress)
            finally:
                self._retire(self._seen_stop_row)

    def _place(self, view: View, effort: float) -> Fit:
        assert self._stretch
        self._stretch.grid.centre_line.follow(following.nadir_up(view.camera))
        placement = following.placement(self._stretch.grid, view, self._placed)
        self._enter(view, placement, in_window=True)
        fit = self._estimator.update(view, placement, self._stretch, effort)
        if not self.config.solves_whole_set:
            self._retire(self._estimator.final_row(placement, self._stretch))
            overlap_rows = self._estimator.overlap_rows(placement, self._stretch)
            self._stretch.window.expire(self._next_row - overlap_rows)
        return fit

    def _comes_back(self, view: View) -> bool:
        """Whether the saved state had used this view. Those that fail to come back leave rows inexact."""
        key = [band_of(view), view.time_ns]
        while self._coming_back and self._coming_back[0][:2] != key:
            assert self._stretch
            self._coming_back.popleft()
            self._inexact_stop_row = self._stretch.grid.centre_line.last_row
        return bool(self._coming_back)

    def _hold(self, view: View, effort: float) -> None:
        *described, in_window = self._coming_back.popleft()
        placement = Placement.rebuilt(self._placed, described)
        self._enter(view, placement, in_window)
        assert self._stretch
        self._estimator.hold(view, placement, self._stretch, effort)

    def _enter(self, view: View, placement: Placement, in_window: bool) -> None:
        """Put a view on the grid, which covers every ray in the window and every row that is not final."""
        assert self._stretch
        grid, window, parallax = self._stretch.grid, self._stretch.window, self._stretch.parallax
        self._history.append(placement)
        self._placed, self._last_camera = self._placed + 1, view.camera
        self._seen_stop_row = max(self._seen_stop_row, placement.rows.stop)
        if in_window:
            most_views = round(self.config.window.views * self.estimator_class.windows_held)
            window.add(placement, None if self.config.solves_whole_set else most_views)
            range_rows = (placement.eye_km - grid.settings.reference_km) / grid.cell_km
            parallax = max(parallax, window.travel_rows(placement.band) / range_rows)
        if (
            in_window
            and not grid.first_row
            <= placement.reach.start
            < placement.reach.stop
            <= grid.first_row + grid.rows
        ):
            reach = window.reach()
            grid = _covering(grid, min(reach.start, self._next_row), max(reach.stop, self._seen_stop_row))
        self._stretch = replace(self._stretch, grid=grid, parallax=parallax)

    def _retire(self, stop: int) -> None:
        stretch, start = self._stretch, self._next_row
        if not stretch or stop <= start:
            return
        final = self._estimator.final_rows(stretch, stop)
        # A lower frame rate becomes the usual one, but an end or a gap does not.
        footprint_rows = max((len(each.rows) for each in stretch.window), default=0)
        fading = 0.5 ** ((stop - start) / footprint_rows / _USUAL_FOOTPRINTS) if footprint_rows else 1.0
        for band, most_views in final.most_views.items():
            self._full_views[band] = max(fading * self._full_views.get(band, 0.0), most_views)
        coords = self._places.coords(stretch.grid, start, stop)
        coords |= row_coords(stretch.window.times_s(start, stop), self._estimator.layer_km)
        row_flags = self._row_flags(start, stop)
        self._rows.append(swath_rows(final.bands, coords, self.settings, self._full_views, row_flags))
        self._angles = [*self._angles[-1:], final.angles] if final.angles else self._angles
        self._stretch, self._restarted = replace(stretch, next_row=stop), False
        self.findings = self._estimator.findings()

    def _row_flags(self, start: int, stop: int) -> Array:
        assert self._stretch
        rows = np.arange(start, stop)
        return np.asarray(
            Quality.TRACK_RESTART * (self._restarted & (rows == self._next_row))
            + Quality.LOW_PARALLAX * (self._stretch.parallax < ENOUGH_PARALLAX)
            + Quality.RESUMED * (rows < self._inexact_stop_row)
        )

    def _save(self) -> None:
        if not (stretch := self._stretch):
            return
        numbers = {each.number for each in stretch.window} if self._is_open else set()
        oldest = min(numbers, default=self._placed)
        while len(self._history) > self._placed - oldest:
            self._history.popleft()
        self._saved = {
            "next_row": stretch.next_row,
            "first_row": stretch.first_row,
            "parallax": float(stretch.parallax),
            "full_views": dict(self._full_views),
            "restarted": self._restarted,
            "open": self._is_open,
            "inexact_stop_row": int(self._inexact_stop_row),
            "grid": following.described(stretch.grid),
            "views": [[*each.described(), each.number in numbers] for each in self._history],
            "learnt": self._estimator.learnt(),
        }
        self._views_to_resume = len(self._history) + len(self._waiting)


def _covering(grid: TrackGrid, first: int, stop: int) -> TrackGrid:
    """A grid that holds these rows and some more, so that it moves only now and then."""
    grid.centre_line.forget_before(first)
    rows = stop - first + _ROWS_PER_MOVE
    # Arrays that keep their size fit the memory that the last ones gave back.
    return replace(
        grid, first_row=first, rows=rows if abs(rows - grid.rows) > _ROWS_PER_MOVE // 2 else grid.rows
    )


def _unpredicted(view: View) -> Fit:
    return Fit.of([(view.radiance, 0 * view.radiance, view.valid)])
