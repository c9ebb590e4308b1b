"""The layer and the sheets of one band, solved a strip of columns at a time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamproc.arrays import Array
from streamproc.geometry.track import TrackGrid
from streamproc.jit import kernel
from streamproc.models.layers.window import Atmosphere, Window
from streamproc.models.track.rolling import RollingMaps
from streamproc.projection.backend import Backend
from streamproc.projection.layer_fit.rectify import Patch
from streamproc.projection.layer_fit.strip import MOMENTS, ROWS_PER_NODE, Prior
from streamproc.projection.layer_fit.strip_kernels import solve_strip
from streamproc.projection.layer_fit.strip_residuals import predict_strip, strip_moments
from streamproc.projection.simd import LANES

_LAYER_CORRELATION_KM = 100.0
_SHEET_CORRELATION_KM = 50.0
# Solves reach this far back into final rows, whose rays cross the same clouds as later ones.
_OVERLAP_KM = 160.0
_NOISE_STRIDE_OF_STRIPS = 7919
_NO_SAMPLES = np.empty((0, 2 * LANES), np.float32)


@dataclass(frozen=True)
class Levels:
    """The mean and the spread of the layer and of all sheets together, and a size to work in units of."""

    scale: float
    layer: float
    layer_sigma: float
    below: float
    below_sigma: float


class Band:
    """Maps are in the columns of the rectified views. Sheets are held on even rows only.

    `moments` of the residual are kept only while the band `teaches` the atmosphere.
    """

    def __init__(self, grid: TrackGrid, backend: Backend, sheets: int, levels: Levels) -> None:
        self.grid = grid
        self._backend = backend
        self.window = Window(grid, backend)
        self.levels = levels
        self.maps = RollingMaps(1 + sheets, grid.cols, fill=np.nan)
        self.noise = RollingMaps(1, grid.cols)
        self.moments = RollingMaps(MOMENTS, grid.cols)
        self.teaches = False
        # For each strip, the first row and one past the last of the newest view that it was fitted to.
        self.fitted_rows = np.full((2, grid.cols // LANES), np.iinfo(np.int32).min)
        self.move()

    def move(self) -> None:
        first = self.grid.first_row // ROWS_PER_NODE * ROWS_PER_NODE
        rows = (self.grid.rows // ROWS_PER_NODE + 2) * ROWS_PER_NODE
        for maps in (self.maps, self.noise, self.moments):
            maps.move(first, rows)

    def solved(self, start: int, stop: int) -> Array:
        """Which cells of these rows a solve has reached."""
        return np.asarray(np.arange(start, stop)[:, None] < self.fitted_rows[1].repeat(LANES))

    def below(self) -> Array:
        """All sheets together, on even rows."""
        return np.asarray(self.maps.data[1:, ::ROWS_PER_NODE].sum(axis=0))

    def solve(self, strips: Sequence[int], final_row: int, atmosphere: Atmosphere) -> None:
        """Fit the strips to every view in the window. Rows before `final_row` stay as they are."""
        start = max(final_row - round(_OVERLAP_KM / self.grid.cell_km), self.maps.first_row)
        start -= start % ROWS_PER_NODE
        frozen_rows = final_row - start if final_row > 0 else 0
        self._backend.for_each(lambda strip: self._solve(strip, start, frozen_rows, atmosphere), strips)
        views = self.window.views
        self.fitted_rows[0, strips] = views["first_row"][-1]
        self.fitted_rows[1, strips] = (views["first_row"] + views["rows"]).max()

    def predict(self, patch: Patch, atmosphere: Atmosphere) -> Array:
        """What the estimate makes of the newest view."""
        start, first_strip = self.maps.first_row, patch.first_col // LANES
        estimates = self._unknowns(start, patch.cols)
        level = self.levels.layer + self.levels.below
        out = np.full((len(estimates), len(patch.column), LANES), level, np.float32)
        if sight := self.window.sight(first_strip, start, atmosphere, newest_only=True):
            # The maps are on the host, and a prediction needs only the view's geometry.
            sight = sight._replace(samples=_NO_SAMPLES)
            for estimate, predicted in zip(estimates, out, strict=True):
                predict_strip(sight, estimate, predicted)
                sight.eyes[0, 1] -= LANES
        return out.transpose(1, 0, 2).reshape(patch.column.shape)

    def prior(self, frozen_rows: int = 0) -> Prior:
        levels, sheets, cell_km = self.levels, len(self.maps.data) - 1, self.grid.cell_km
        return Prior(
            self._means() / np.float32(levels.scale),
            levels.scale,
            levels.layer_sigma / levels.scale,
            float(np.exp(-cell_km / _LAYER_CORRELATION_KM)),
            levels.below_sigma / levels.scale / sheets**0.5,
            float(np.exp(-ROWS_PER_NODE * cell_km / _SHEET_CORRELATION_KM)),
            frozen_rows,
        )

    def _solve(self, strip: int, start: int, frozen_rows: int, atmosphere: Atmosphere) -> None:
        sight = self.window.sight(strip, start, atmosphere)
        if sight is None:
            return
        scale, cols = self.levels.scale, slice(strip * LANES, (strip + 1) * LANES)
        estimate = self._unknowns(start, cols)[0] / np.float32(scale)
        stop = start + len(estimate) * ROWS_PER_NODE
        step = solve_strip(sight, self.prior(frozen_rows), estimate, strip * _NOISE_STRIDE_OF_STRIPS)
        estimate += step.change
        maps = self.maps.view(start, stop)[..., cols]
        maps[0] = estimate[:, :ROWS_PER_NODE].reshape(-1, LANES) * scale
        maps[1:, ::ROWS_PER_NODE] = estimate[:, ROWS_PER_NODE:].transpose(1, 0, 2) * scale
        noise = step.noise[:, :ROWS_PER_NODE].reshape(-1, LANES) * scale
        self.noise.view(start + frozen_rows, stop)[0, :, cols] = noise[frozen_rows:]
        if self.teaches:
            moments = strip_moments(sight, scale, estimate)
            self.moments.view(start, stop)[..., cols] = moments.transpose(1, 0, 2)

    def _means(self) -> Array:
        sheets = len(self.maps.data) - 1
        means = [self.levels.layer] * ROWS_PER_NODE + [self.levels.below / sheets] * sheets
        return np.array(means, np.float32)

    def _unknowns(self, start: int, cols: slice) -> Array:
        """[strip, node, unknown, lane] from `start` on. What was never solved for is at its mean."""
        first, stop, _ = cols.indices(self.grid.cols)
        return _gathered(
            self.maps.data, start - self.maps.first_row, first, (stop - first) // LANES, self._means()
        )


@kernel
def _gathered(maps: Array, first_row: int, first_col: int, strips: int, means: Array) -> Array:
    nodes = (maps.shape[1] - first_row) // ROWS_PER_NODE
    unknowns = np.empty((strips, nodes, len(means), LANES), np.float32)
    for node in range(nodes):
        for which, mean in enumerate(means):
            sheet = max(which - ROWS_PER_NODE + 1, 0)
            line = maps[sheet, first_row + node * ROWS_PER_NODE + (0 if sheet else which), first_col:]
            for strip in range(strips):
                for lane in range(LANES):
                    value = line[strip * LANES + lane]
                    unknowns[strip, node, which, lane] = mean if np.isnan(value) else value
    return unknowns
