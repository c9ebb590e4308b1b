"""A band's map between solves: the last solve's, corrected by every frame that has come since."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from streamproc.arrays import Array
from streamproc.calibration.noise import median
from streamproc.geometry.track import TrackGrid
from streamproc.models.layers.bins import HeldFrame, nodes_of
from streamproc.models.layers.design import CLOUD
from streamproc.models.layers.solution import LEAST_VIEWS, Solution
from streamproc.models.track.swath import BandMap
from streamproc.projection.layer_fit.pixels import COL, ROW, Pixels, empty_sums, places_of_pixels, scatter
from streamproc.solvers.measurement import Fit

_SPARE_ROWS = 64
# A frame is judged by the rows that were solved, less the last of them, which few views had seen.
_UNSURE_FOOTPRINTS = 0.1
# So many frames that came during a solve are added with each later one, as all at once would stall a step.
_MISSED_PER_FRAME = 2
# The corrections take every other pixel and cell of a frame that is at least this large.
_HALVED_FROM = 192


class Preview:
    """Before the first solve it is the mean of the frames, clouds included. So are the rows ahead of a
    solve."""

    def __init__(
        self, solution: Solution | None, frame: HeldFrame, grid: TrackGrid, missed: Sequence[HeldFrame] = ()
    ) -> None:
        """The frames that the solution `missed` are added a few at a time, spread over their way."""
        self._solution, self._cols = solution, grid.cols
        self._scale = solution.scale if solution else max(abs(frame.level), frame.noise)
        self._stride = 2 if min(frame.codes.shape) >= _HALVED_FROM else 1
        self._first_row = frame.placement.rows.start // self._stride
        self._sums = empty_sums(1, 0, grid.cols // self._stride)
        # The last frame's level, and with a solution, by how much that frame was brighter than predicted.
        self._last_level = self._last_miss = 0.0
        self._corrections: dict[tuple[str, tuple[int, int]], tuple[Array, Array]] = {}
        self._missed = [each for start in (1, 3, 2, 0) for each in missed[::-1][start::4][::-1]]
        self._catch_up(grid)

    def add(self, frame: HeldFrame, grid: TrackGrid) -> Fit:
        """Returns how well the frame was predicted."""
        self._catch_up(grid)
        radiance, predicted, is_valid = self._add(frame, grid)
        is_seen = is_valid & np.isfinite(predicted)
        return Fit.of([(radiance, np.where(is_seen, predicted, 0), is_seen)])

    def _catch_up(self, grid: TrackGrid) -> None:
        for _ in range(min(len(self._missed), _MISSED_PER_FRAME)):
            self._add(self._missed.pop(), grid)

    def _add(self, frame: HeldFrame, grid: TrackGrid) -> tuple[Array, Array, Array]:
        """Returns the pixels that it used, their prediction, and which are valid."""
        self._cover(frame.placement.rows, grid)
        solution, stride, (gain, offset) = self._solution, self._stride, self._correction(frame)
        pixels = frame.pixels(gain, offset, stride)
        if solution:
            places = solution.places(frame, grid, pixels.codes.shape)
            known, predicted = self._predicted(solution, places, pixels)
            origin = solution.layout.first_row + 0.5, solution.layout.first_col + 0.5
        else:
            nodes, origin = (
                nodes_of([frame], grid, grid.settings.reference_km, np.eye(3))[0],
                (grid.first_row, 0),
            )
            places = places_of_pixels((nodes - [*origin, 0, 0]).astype(np.float32), *pixels.codes.shape)
            known, predicted = offset, offset + self._last_level
        self._last_level = frame.level
        places[ROW] = places[ROW] / stride + (origin[0] / stride - self._first_row - 0.5)
        places[COL] = places[COL] / stride + (origin[1] / stride - 0.5)
        scatter(places, pixels._replace(offset=known), self._sums)
        return pixels.radiance, predicted, pixels.codes > 0

    def _predicted(self, solution: Solution, places: Array, pixels: Pixels) -> tuple[Array, Array]:
        """What the solution gives under this frame's sky, and under the last one's in rows that are sure."""
        known, layout = solution.predicted(places, pixels.gain, pixels.offset, CLOUD + 1), solution.layout
        misses, predicted = pixels.radiance[::4, ::4] - known[::4, ::4], known + self._last_miss
        # The sky may have brightened since.
        if (misses := misses[np.isfinite(misses)]).size:
            self._last_miss = median(misses)
            known += self._last_miss
        if (is_solved := places[ROW] < layout.rows - _UNSURE_FOOTPRINTS * layout.footprint_rows).any():
            predicted[~is_solved] = np.nan
        return known, predicted

    def rows(self, start: int, stop: int) -> BandMap:
        rows = np.arange(start, stop) // self._stride - self._first_row
        is_held = (rows >= 0) & (rows < self._sums.shape[1])
        if self._solution and not is_held.any():
            return self._solution.band_map(start, stop)
        sums, maps = self._sums[0, rows[is_held], :-1], np.zeros((2, len(rows), self._cols), np.float32)
        mean = self._scale * sums[..., 0] / np.maximum(sums[..., 1], np.float32(1e-20))
        for first in range(self._stride):
            maps[:, is_held, first :: self._stride] = mean, sums[..., 2]
        change, views = maps
        if not self._solution:
            return BandMap(np.where(views >= LEAST_VIEWS, change, np.float32(np.nan)), np.nan * views, views)
        solved = self._solution.band_map(start, stop)
        assert solved.in_view is not None
        total = views + solved.views
        radiance = np.where(solved.views > 0, solved.radiance, self._solution.smooth_layer(start, stop))
        radiance += change * views / np.where(total >= LEAST_VIEWS, total, np.float32(np.nan))
        return replace(solved, radiance=radiance, views=total, in_view=solved.in_view + views)

    def _correction(self, frame: HeldFrame) -> tuple[Array, Array]:
        if (key := (frame.sensor, frame.camera.shape)) not in self._corrections:
            ones = np.ones(frame.codes.shape, np.float32)
            both = (
                self._solution.camera.correction(frame, self._scale)
                if self._solution
                else (ones / self._scale, 0 * ones)
            )
            gain, offset = (np.ascontiguousarray(each[:: self._stride, :: self._stride]) for each in both)
            self._corrections = {key: (gain, offset)}
        return self._corrections[key]

    def _cover(self, rows: range, grid: TrackGrid) -> None:
        """Hold these rows, and those of the grid that are held already."""
        first, stop = self._first_row, self._first_row + self._sums.shape[1]
        wanted_first, wanted_stop = rows.start // self._stride, rows.stop // self._stride + 2
        if wanted_first < first or wanted_stop > stop:
            new_first = min(max(first, grid.first_row // self._stride), wanted_first)
            sums = empty_sums(1, max(stop, wanted_stop + _SPARE_ROWS) - new_first, self._cols // self._stride)
            if (low := max(first, new_first)) < stop:
                sums[:, low - new_first : stop - new_first] = self._sums[:, low - first :]
            self._sums, self._first_row = sums, new_first
