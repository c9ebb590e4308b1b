"""The frames of a window, calibrated and averaged on the map's cells in bins of the viewing angle.

As the camera flies over a cell it sees it from one angle after another. Within a bin the clouds lie a whole
number of rows from the layer, and whatever is fixed to the camera is the same in every row.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from scipy.fft import next_fast_len

from streamproc.arrays import Array, binned
from streamproc.calibration.view import View
from streamproc.geometry.camera import Camera
from streamproc.geometry.earth import MEAN_RADIUS_M
from streamproc.geometry.lattice import Lattice
from streamproc.geometry.track import TrackGrid
from streamproc.jit import kernel
from streamproc.models.track.window import Placement
from streamproc.projection.layer_fit.pixels import SUMS, places_of_pixels, scatter

RADIUS_KM = MEAN_RADIUS_M / 1e3
# The solver halves the columns four times.
COLUMN_BLOCK = 16
_MOST_BINS = 34
# Rows without samples, which keep the two ends of the periodic maps apart.
_GAP_FOOTPRINTS = 0.1
# Variances are kept in 8 bits, in steps of 5%.
_VARIANCE_STEP = 0.05
# No pixel is trusted beyond this share of the scene's level, however quiet: the model is not that good.
_MODEL_ERROR = 0.01
_PIXELS_PER_STEP = 2**20


@dataclass(frozen=True, eq=False)
class HeldFrame:
    """A view as the window keeps it, with pixels about the size of a cell."""

    placement: Placement
    sensor: str
    camera: Camera
    exposure_s: float
    radiance: Array
    codes: Array
    variances: Array
    level: float
    noise: float
    pixel_cells: float
    binning: int
    _directions: Array = field(repr=False)

    @classmethod
    def of(cls, view: View, placement: Placement, grid: TrackGrid) -> Self:
        camera, radiance, weight = view.camera, view.radiance, view.weight
        focal_px = np.sqrt(abs(camera.K[0, 0])) * np.sqrt(abs(camera.K[1, 1]))
        pixel_cells = float((placement.eye_km - grid.settings.reference_km) / focal_px / grid.cell_km)
        factor = int(np.clip(0.9 / pixel_cells, 1, max(min(camera.shape) // 2, 1)))
        if factor > 1:
            share = binned(view.valid.astype(np.float32), factor)
            radiance = np.divide(binned(radiance, factor), share, out=0 * share, where=share > 0)
            camera, weight = camera.binned(factor), binned(weight, factor) * factor**2
        valid, best = weight > 0, max(float(weight.max()), 1e-38)
        steps = np.log(np.float32(best) / np.where(valid, weight, np.float32(best))) / _VARIANCE_STEP
        codes = np.where(valid, np.minimum(steps + 1.5, 255), 0).astype(np.uint8)
        variances = np.exp(_VARIANCE_STEP * np.arange(-1, 255)) / best
        some = np.flatnonzero(valid.ravel())
        some = some[:: len(some) // 2000 + 1] if len(some) else np.zeros(1, int)
        level, noise = np.median(radiance.flat[some]), np.sqrt(np.median(variances[codes.flat[some]]))
        directions = camera.rays(*Lattice(camera.shape).nodes)[1].astype(np.float32)
        sizes = (float(level), float(noise), pixel_cells * factor, factor)
        return cls(
            placement, view.sensor, camera, view.exposure_s, radiance, codes, variances, *sizes, directions
        )

    def nodes(self, grid: TrackGrid, layer_km: float, turn: Array) -> Array:
        """Row, column, tan ζ along the track and cos ζ on the image's lattice, with the camera turned."""
        R = self.camera.R
        at = grid.crossing(self.camera.position, self._directions @ (R.T @ turn @ R).T, layer_km)
        ahead, right = at.rows - self.placement.eye_row, at.cols - self.placement.eye_col
        tangent = ahead * tangent_per_cell(grid, self.placement.eye_km, layer_km, ahead, right)
        return np.stack([at.rows, at.cols, tangent, at.cos_zenith], axis=-1)


def tangent_per_cell(grid: TrackGrid, eye_km: float, layer_km: float, ahead: Array, right: Array) -> Array:
    """tan ζ over the distance from the nadir, for points of the layer so many cells ahead and to the right."""
    step_rad, eye_radius_km = grid.centre_line.step_rad, RADIUS_KM + eye_km
    sag_km = eye_radius_km * step_rad**2 * (ahead * ahead + right * right) / 2
    return np.asarray(step_rad * eye_radius_km / np.maximum(eye_km - layer_km - sag_km, 1e-3))


@dataclass(frozen=True, eq=False)
class Layout:
    """The cells and bins that all bands of one solve share.

    Samples have `rows` rows from `first_row` of the grid, and `cols` columns from `first_col`. Maps have `length` rows, and their row `margin` is the samples'
    first. In bin b the clouds lie `shifts[b]` rows ahead of the layer, and the camera `eye_rows[b]` behind.
    """

    first_row: int
    rows: int
    first_col: int
    cols: int
    margin: int
    length: int
    shifts: Array
    shift_step: int
    rows_per_tangent: float
    eye_rows: Array
    tan_across: Array
    eye_col: float
    range_rows: float
    footprint_rows: float
    cell_km: float
    depth_km: float

    @classmethod
    def of(
        cls, grid: TrackGrid, frames: Sequence[HeldFrame], nodes: Sequence[Array], first_row: int,
        layer_km: float, cloud_km: float,
    ) -> Self:  # fmt: skip
        """For the rows from `first_row` on. `nodes` are those of the frames."""
        low, high = (
            pick.reduce([pick.reduce(each[..., [0, 2, 1]], axis=(0, 1)) for each in nodes])
            for pick in (np.fmin, np.fmax)
        )
        first_row = max(first_row, int(np.floor(low[0])) - 1)
        rows, depth_km = max(int(high[0]) + 3 - first_row, 4), layer_km - cloud_km
        rows_per_tangent = depth_km / (RADIUS_KM + cloud_km) / grid.centre_line.step_rad
        step = int((high[1] - low[1]) * rows_per_tangent / _MOST_BINS) + 1
        first, last = (round(tangent * rows_per_tangent / step) for tangent in (low[1], high[1]))
        shifts = step * np.arange(first, last + 1)
        eye_col, eye_km = np.median([(f.placement.eye_col, f.placement.eye_km) for f in frames], axis=0)
        left, width = max(low[2], 0), max(min(high[2], grid.cols) - max(low[2], 0), 0)
        cols = COLUMN_BLOCK * next_fast_len(int(width + 2) // COLUMN_BLOCK + 1)
        first_col = round(left + (width - cols) / 2)
        eye_col -= first_col
        right, eye_rows = np.arange(cols) + 0.5 - eye_col, np.zeros(len(shifts))
        for _ in range(6):
            slope = tangent_per_cell(grid, eye_km, layer_km, eye_rows, 0 * eye_rows)
            eye_rows = (eye_rows + 2 * shifts / rows_per_tangent / slope) / 3
        footprint_rows = float(np.median([len(frame.placement.rows) for frame in frames]))
        margin = max(-int(shifts[0]), 0)
        length = rows + margin + max(int(shifts[-1]), 0) + _GAP_FOOTPRINTS * footprint_rows
        return cls(
            first_row, rows, first_col, cols, margin, 2 * next_fast_len(int(length) // 2 + 1, real=True), shifts, step,
            rows_per_tangent, eye_rows, right * tangent_per_cell(grid, eye_km, layer_km, 0 * right, right),
            float(eye_col), float(eye_km - layer_km) / grid.cell_km, footprint_rows, grid.cell_km, depth_km,
        )  # fmt: skip

    @property
    def tan_along(self) -> Array:
        return np.asarray(self.shifts / self.rows_per_tangent)

    @property
    def cloud_stretch(self) -> float:
        """How much wider a column is among the clouds than in the layer."""
        return 1 + self.rows_per_tangent / self.range_rows

    @property
    def sample_rows(self) -> slice:
        """The samples' rows in a map."""
        return slice(self.margin, self.margin + self.rows)

    def on_grid(self, array: Array, grid_cols: int, fill: float) -> Array:
        """An array whose first axis is the samples' columns, with the grid's columns as its last axis."""
        out = np.full((*array.shape[1:], grid_cols), fill, np.float32)
        low, high = max(self.first_col, 0), min(self.first_col + self.cols, grid_cols)
        out[..., low:high] = np.moveaxis(array[low - self.first_col : high - self.first_col], 0, -1)
        return out

    def places(self, nodes: Array, shape: tuple[int, int]) -> Array:
        """Each pixel's place, as the kernels take it."""
        scale = [1, 1, self.rows_per_tangent / self.shift_step, 1]
        origin = [self.first_row + 0.5, self.first_col + 0.5, self.shifts[0] / self.shift_step, 0]
        return places_of_pixels((nodes * scale - origin).astype(np.float32), *shape)


@dataclass(eq=False)
class Samples:
    """[column, bin, row]: radiance times cos ζ less the mean scene, its weight, and how many views it holds.

    `cos_zenith` is [column, bin].
    """

    values: Array
    weight: Array
    views: Array
    cos_zenith: Array


def add_frame(frame: HeldFrame, places: Array, gain: Array, offset: Array, sums: Array) -> None:
    """`gain` takes the frame's radiance to the unit of the scene's level."""
    variances = np.minimum(frame.variances, 1e38).astype(np.float32)
    scatter(places, frame.radiance, frame.codes, variances, gain, offset, _MODEL_ERROR**2, sums)


def bin_frames(
    layout: Layout, frames: Sequence[tuple[HeldFrame, Array, Array, Array]], sums: Array
) -> Iterator[None]:
    """Add frames, each with its nodes, gain and offset, to `sums`. Yields between pieces of the work."""
    pixels = 0
    for frame, nodes, gain, offset in frames:
        add_frame(frame, layout.places(nodes, frame.camera.shape), gain, offset, sums)
        if (pixels := pixels + frame.radiance.size) >= _PIXELS_PER_STEP:
            pixels = 0
            yield


def empty_sums(layout: Layout) -> Array:
    return np.zeros((layout.cols, len(layout.shifts), layout.rows, SUMS), np.float32)


def samples_from(layout: Layout, sums: Array, layer: float, below: float, lambertian: float) -> Samples:
    """Less a uniform layer over uniform clouds."""
    values, weight, views, cos_zenith = _means(sums, layer + below * (1 - lambertian), below * lambertian)
    nominal = 1 / np.sqrt(1 + layout.tan_across[:, None] ** 2 + layout.tan_along**2)
    return Samples(values, weight, views, np.where(cos_zenith > 0, cos_zenith, nominal).astype(np.float32))


@kernel
def _means(sums: Array, constant: float, per_cos: float) -> tuple[Array, Array, Array, Array]:
    shape, tiny = sums.shape[:3], np.float32(1e-20)
    values, weight, views = (
        np.empty(shape, np.float32),
        np.empty(shape, np.float32),
        np.empty(shape, np.float32),
    )
    cos_zenith, a, b = np.empty(shape[:2], np.float32), np.float32(constant), np.float32(per_cos)
    for col in range(shape[0]):
        for angle in range(shape[1]):
            line, total, cos = sums[col, angle], np.float32(0), np.float32(0)
            for row in range(shape[2]):
                own = max(line[row, 1], np.float32(0))
                values[col, angle, row] = (
                    (line[row, 0] - a * own - b * line[row, 3]) / own if own > tiny else 0
                )
                weight[col, angle, row], views[col, angle, row] = own, line[row, 2]
                total += own
                cos += line[row, 3]
            cos_zenith[col, angle] = cos / (total + tiny)
    return values, weight, views, cos_zenith
