"""A band's map between solves: the last solve's, corrected by every frame that has come since."""

from dataclasses import replace

import numpy as np

from streamproc.geometry.track import TrackGrid
from streamproc.models.layers.bins import HeldFrame, add_frame
from streamproc.models.layers.design import CLOUD
from streamproc.models.layers.solution import Solution
from streamproc.models.track.swath import BandMap
from streamproc.projection.layer_fit.pixels import SUMS, places_of_pixels
from streamproc.solvers.measurement import Fit

_SPARE_ROWS = 64


class Preview:
    """Before the first solve it is the mean of the frames, clouds included. So are the rows ahead of a solve."""

    def __init__(self, solution: Solution | None) -> None:
        self._solution = solution
        self._scale = solution.scale if solution else 0.0
        self._first_row = 0
        self._sums = np.zeros((0, 1, 0, SUMS), np.float32)
        self._last_level = 0.0

    def add(self, frame: HeldFrame, grid: TrackGrid) -> Fit:
        """Returns how well the frame was predicted."""
        self._cover(frame.placement.rows, grid)
        self._scale = self._scale or max(abs(frame.level), frame.noise)
        if solution := self._solution:
            places = solution.places(frame, grid)
            predicted = solution.predicted(frame, places, CLOUD + 1)
            gain, known = solution.camera.correction(frame, self._scale)[0], np.nan_to_num(predicted)
            # The sky may have brightened since.
            known += np.nan_to_num(np.median((frame.radiance - known)[::8, ::8]))
            places[..., 0] += solution.layout.first_row - self._first_row
            places[..., 1] += solution.layout.first_col
        else:
            nodes = frame.nodes(grid, grid.settings.reference_km, np.eye(3)) - [
                self._first_row + 0.5,
                0.5,
                0,
                0,
            ]
            places = places_of_pixels(nodes.astype(np.float32), *frame.camera.shape)
            predicted, self._last_level = np.full_like(frame.radiance, self._last_level), frame.level
            gain, known = np.full_like(predicted, 1 / self._scale), np.zeros_like(predicted)
        add_frame(frame, places, gain, known, self._sums)
        return Fit.of(
            [(frame.radiance, np.nan_to_num(predicted), (frame.codes > 0) & np.isfinite(predicted))]
        )

    def rows(self, start: int, stop: int) -> BandMap:
        sums = np.zeros((stop - start, len(self._sums) or self._cols(), SUMS), np.float32)
        low, high = max(start, self._first_row), min(stop, self._first_row + self._sums.shape[2])
        if low < high:
            sums[low - start : high - start] = self._sums[
                :, 0, low - self._first_row : high - self._first_row
            ].swapaxes(0, 1)
        views = sums[..., 2]
        change = self._scale * sums[..., 0] / np.maximum(sums[..., 1], np.float32(1e-20))
        if not self._solution:
            return BandMap(np.where(views >= 0.5, change, np.float32(np.nan)), np.nan * views, views)
        solved = self._solution.band_map(start, stop)
        total = views + solved.views
        radiance = np.where(solved.views > 0, solved.radiance, self._solution.smooth_layer(start, stop))
        radiance = np.where(
            total >= 0.5, radiance + change * views / np.maximum(total, 0.5), np.float32(np.nan)
        )
        return replace(solved, radiance=radiance, views=total, in_view=np.nan_to_num(solved.in_view) + views)

    def _cols(self) -> int:
        return self._solution.rows.data.shape[2] if self._solution else 0

    def _cover(self, rows: range, grid: TrackGrid) -> None:
        first, stop = self._first_row, self._first_row + self._sums.shape[2]
        if not self._sums.size or rows.start < first or rows.stop > stop:
            new_first = max(min(first, rows.start), grid.first_row) if self._sums.size else rows.start
            sums = np.zeros((grid.cols, 1, max(stop, rows.stop + _SPARE_ROWS) - new_first, SUMS), np.float32)
            if self._sums.size and (low := max(first, new_first)) < stop:
                sums[:, :, low - new_first : stop - new_first] = self._sums[:, :, low - first :]
            self._sums, self._first_row = sums, new_first
