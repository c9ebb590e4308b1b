"""The frames of a window, calibrated and averaged on the map's cells in bins of the viewing angle.

As the camera flies over a cell it sees it from one angle after another. Within a bin the clouds lie a whole
number of rows from the layer, and whatever is fixed to the camera is the same in every row.
"""

import mmap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.fft import next_fast_len

from streamproc.arrays import Array, binned
from streamproc.calibration.noise import median
from streamproc.calibration.view import View
from streamproc.geometry.camera import Camera, Pinhole
from streamproc.geometry.earth import MEAN_RADIUS_M
from streamproc.geometry.lattice import lattice_rays
from streamproc.geometry.track import TrackGrid
from streamproc.jit import kernel
from streamproc.models.track.window import Placement
from streamproc.projection.layer_fit.pieces import in_pieces
from streamproc.projection.layer_fit.pixels import SUMS, Pixels, places_of_pixels
from streamproc.projection.simd import LANES, copy_rectangle, prefetch

RADIUS_KM = MEAN_RADIUS_M / 1e3
# The solver halves the columns four times.
COLUMN_BLOCK = 16
_MOST_BINS = 34
# Rows without samples, which keep the two ends of the periodic maps apart.
_GAP_FOOTPRINTS = 0.1
# Variances are kept in 8 bits, in steps of 5%.
_VARIANCE_STEP = 0.05
# Radiance is kept in 16 bits, if their step is under this share of the noise.
_COARSEST_STEP = 0.25
_LEAST_BYTES_APART = 2**16
# No pixel is trusted beyond this share of the scene's level, however quiet: the model is not that good.
_MODEL_ERROR = 0.01
# The cloud maps lie at this share of `cloud_top_km`, about midway between the ground and the usual tops.
CLOUD_HEIGHT_SHARE = 0.4


@dataclass(frozen=True, eq=False)
class HeldFrame:
    """A view as the window keeps it, with pixels about the size of a cell. Its radiance is `counts` ×
    `step`."""

    placement: Placement
    sensor: str
    camera: Camera
    exposure_s: float
    counts: Array
    step: float
    codes: Array
    variances: Array
    level: float
    # What a tenth of the pixels exceed, which a solar array hardly changes.
    bright_level: float
    noise: float
    pixel_cells: float
    binning: int
    directions: Array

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
        steps = np.log(np.float32(best) / np.maximum(weight, np.float32(max(best * 1e-6, 1e-44))))
        codes = np.clip(steps / _VARIANCE_STEP + 1.5, 0, 255).astype(np.uint8) * valid
        variances = np.minimum(np.exp(_VARIANCE_STEP * np.arange(-1, 255)) / best, 1e38).astype(np.float32)
        some = np.flatnonzero(valid)
        some = some[:: len(some) // 1000 + 1] if len(some) else np.zeros(1, int)
        level, bright_level = np.sort(radiance.flat[some])[[len(some) // 2, len(some) * 9 // 10]]
        noise = np.sqrt(variances[np.sort(codes.flat[some])[len(some) // 2]])
        # Half the lattice follows a plain lens to a twentieth of a pixel, but not a fisheye.
        directions = lattice_rays(camera)[1]
        stride = (
            2
            if isinstance(camera, Pinhole)
            and directions.shape[:2] == (33, 33)
            and max(camera.shape) < 2.2 * focal_px
            else 1
        )
        directions = directions[::stride, ::stride].copy()
        sizes = (float(level), float(bright_level), float(noise), pixel_cells * factor, factor)
        counts, step = _in_16_bits(radiance, float(np.hypot(noise, _MODEL_ERROR * level)))
        return cls(
            placement,
            view.sensor,
            camera,
            view.exposure_s,
            _apart(counts),
            step,
            _apart(codes),
            variances,
            *sizes,
            directions,
        )

    def pixels(self, gain: Array, offset: Array, stride: int = 1) -> Pixels:
        """`gain` takes the radiance to the unit of the scene's level."""
        radiance = np.multiply(self.counts[::stride, ::stride], np.float32(self.step), dtype=np.float32)
        codes = np.ascontiguousarray(self.codes[::stride, ::stride])
        return Pixels(radiance, codes, self.variances, gain, offset, _MODEL_ERROR**2)


def nodes_of(frames: Sequence[HeldFrame], grid: TrackGrid, layer_km: float, turn: Array) -> list[Array]:
    """Row, column, tan ζ along the track and cos ζ on each image's lattice, with the cameras turned."""
    turned = [each.directions.reshape(-1, 3) @ (each.camera.R.T @ turn.T @ each.camera.R) for each in frames]
    counts = list(map(len, turned))
    eyes = [
        (*each.camera.position, each.placement.eye_row, each.placement.eye_col, each.placement.eye_km)
        for each in frames
    ]
    *origins, eye_row, eye_col, eye_km = np.array(eyes).T.repeat(counts, axis=1)
    at = grid.crossing(np.transpose(origins), np.concatenate(turned), layer_km)
    ahead, right = at.rows - eye_row, at.cols - eye_col
    tangent = ahead * tangent_per_cell(grid, eye_km, layer_km, ahead, right)
    nodes = np.split(
        np.stack([at.rows, at.cols, tangent, at.cos_zenith], axis=-1), np.cumsum(counts[:-1], dtype=int)
    )
    return [own.reshape(*each.directions.shape[:2], 4) for own, each in zip(nodes, frames, strict=True)]


def _apart(image: Array) -> Array:
    """A copy in pages of its own. Frames live long, and on the heap they would break up the room that each
    solve's arrays use again."""
    if image.nbytes < _LEAST_BYTES_APART:
        return image
    copy = np.frombuffer(mmap.mmap(-1, image.nbytes, access=mmap.ACCESS_COPY), image.dtype).reshape(
        image.shape
    )
    copy[:] = image
    return copy


def _in_16_bits(radiance: Array, sigma: float) -> tuple[Array, float]:
    """Counts and their step. A frame whose noise that would add to stays as it is."""
    step = float(max(radiance.max(), -radiance.min())) / np.iinfo(np.int16).max
    if not np.finfo(np.float32).tiny < step < _COARSEST_STEP * sigma:
        return radiance, 1.0
    return np.rint(radiance / np.float32(step)).astype(np.int16), step


def tangent_per_cell(
    grid: TrackGrid, eye_km: Array | float, layer_km: float, ahead: Array, right: Array
) -> Array:
    """tan ζ over the distance from the nadir, for points of the layer so many cells ahead and to the
    right."""
    step_rad, eye_radius_km = grid.centre_line.step_rad, RADIUS_KM + eye_km
    sag_km = eye_radius_km * step_rad**2 * (ahead * ahead + right * right) / 2
    return np.asarray(step_rad * eye_radius_km / np.maximum(eye_km - layer_km - sag_km, 1e-3))


@dataclass(frozen=True, eq=False)
class Layout:
    """The cells and bins that all bands of one solve share.

    Samples have `rows` rows from `first_row` of the grid, and `cols` columns from `first_col`. Maps have
    `length` rows, and their row `margin` is the samples' first. In bin b the clouds lie `shifts[b]` rows
    ahead of the layer, and the camera `eye_rows[b]` behind.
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
        cls,
        grid: TrackGrid,
        placed: Sequence[tuple[HeldFrame, Array]],
        first_row: int,
        layer_km: float,
        cloud_top_km: float,
    ) -> Self:
        """For the rows from `first_row` on. `placed` holds frames with their nodes."""
        frames, cloud_km = [frame for frame, _ in placed], CLOUD_HEIGHT_SHARE * cloud_top_km
        nodes = np.concatenate([each.reshape(-1, 4) for _, each in placed]).T[[0, 2, 1]]
        low, high = np.nanmin(nodes, axis=1), np.nanmax(nodes, axis=1)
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
            first_row=first_row,
            rows=rows,
            first_col=first_col,
            cols=cols,
            margin=margin,
            length=2 * next_fast_len(int(length) // 2 + 1, real=True),
            shifts=shifts,
            shift_step=step,
            rows_per_tangent=rows_per_tangent,
            eye_rows=eye_rows,
            tan_across=right * tangent_per_cell(grid, eye_km, layer_km, 0 * right, right),
            eye_col=float(eye_col),
            range_rows=float(eye_km - layer_km) / grid.cell_km,
            footprint_rows=footprint_rows,
            cell_km=grid.cell_km,
            depth_km=depth_km,
        )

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

    def odd_width(self, footprints: float) -> int:
        """An odd number of cells, for a filter."""
        return int(footprints * self.footprint_rows / 2) * 2 + 1

    def cycles(self) -> Array:
        """The frequency of each mode of a map, [across, along], in cycles a cell."""
        across = np.arange(self.cols)[:, None] / (2 * self.cols)
        return np.asarray(np.hypot(across, np.fft.rfftfreq(self.length), dtype="f4"))

    def from_grid(self, rows: Array, first_row: int) -> Array:
        """Rows of the grid on the samples' cells, [column, row], and NaN elsewhere."""
        at = np.ix_(np.arange(self.rows) + self.first_row - first_row, np.arange(self.cols) + self.first_col)
        padded = np.pad(rows, 1, constant_values=np.nan)
        return np.asarray(
            padded[
                tuple(np.clip(each + 1, 0, size - 1) for each, size in zip(at, padded.shape, strict=True))
            ].T
        )

    def on_grid(self, array: Array, grid_cols: int) -> Array:
        """An array whose first axis is the samples' columns, with the grid's columns as its last axis."""
        out = np.zeros((*array.shape[1:], grid_cols), np.float32)
        low, high = max(self.first_col, 0), min(self.first_col + self.cols, grid_cols)
        out[..., low:high] = np.moveaxis(array[low - self.first_col : high - self.first_col], 0, -1)
        return out

    def places(self, nodes: Array, shape: tuple[int, ...]) -> Array:
        """Each pixel's place, as the kernels take it."""
        scale = [1, 1, self.rows_per_tangent / self.shift_step, 1]
        origin = [self.first_row + 0.5, self.first_col + 0.5, self.shifts[0] / self.shift_step, 0]
        return places_of_pixels((nodes * scale - origin).astype(np.float32), *shape)


@dataclass(eq=False)
class Samples:
    """[column, bin, row]: radiance times cos ζ less the mean scene, and its weight.

    `cos_zenith` is [column, bin]. The views are counted in `cell_views[column, row]` and `bin_views[bin,
    row]`.
    """

    values: Array
    weight: Array
    cell_views: Array
    bin_views: Array
    cos_zenith: Array


def mean_brightness(sums: Array, slant_share: float) -> float:
    """At the nadir, if this share of it dims with cos ζ. Solar arrays and their glints are left out."""
    # Copied as one number of 16 bytes, which is several times as fast as four of 4.
    cells = sums.view(np.complex128)[:, ::5, ::5].ravel()
    weighted, weight, _, cos = cells[cells.view(np.float32)[1::SUMS] > 0].view(np.float32).reshape(-1, SUMS).T
    values = weighted / (weight + slant_share * (cos - weight)) if weight.size else np.zeros(1)
    middle = median(values)
    apart = np.abs(values - middle)
    return float(values[apart <= max(4 * median(apart), 0.6 * middle)].mean())


def samples_from(layout: Layout, sums: Array, layer: float, below: float, lambertian: float) -> Samples:
    """Less a uniform layer over uniform clouds."""
    bins, rows, cols = len(sums), layout.rows, layout.cols
    values, weight = np.empty((cols, bins, rows), np.float32), np.empty((cols, bins, rows), np.float32)
    cell_views, cos_zenith = np.zeros((cols, rows), np.float32), np.empty((cols, bins), np.float32)
    bin_views = np.zeros((cols // COLUMN_BLOCK, bins, rows), np.float32)
    uniform = np.float32(layer + below * (1 - lambertian)), np.float32(below * lambertian)

    def work(own: slice) -> None:
        made = values[own], weight[own], cell_views[own], cos_zenith[own]
        lines = np.empty((COLUMN_BLOCK, SUMS, rows), np.float32)
        flat = sums.reshape(-1)[own.start * SUMS :], sums.shape[2] * SUMS, lines.reshape(-1)
        _means(*flat, lines, *uniform, *made, bin_views[own.start // COLUMN_BLOCK])

    in_pieces(work, cols, COLUMN_BLOCK)
    nominal = 1 / np.sqrt(1 + layout.tan_across[:, None] ** 2 + layout.tan_along**2)
    cos_zenith = np.where(cos_zenith > 0, cos_zenith, nominal).astype(np.float32)
    return Samples(values, weight, cell_views, bin_views.sum(axis=0), cos_zenith)


@kernel
def _means(
    sums: Array,
    pitch: int,
    flat_lines: Array,
    lines: Array,
    constant: np.float32,
    per_cos: np.float32,
    values: Array,
    weight: Array,
    cell_views: Array,
    cos_zenith: Array,
    bin_views: Array,
) -> None:
    """For the first columns of the flattened `sums`. One bin's are turned into `lines` at a time."""
    (cols, bins, rows), zero, tiny = values.shape, np.float32(0), np.float32(1e-20)
    for angle in range(bins):
        copy_rectangle(True, rows, cols * SUMS, sums, angle * rows * pitch, pitch, flat_lines, 0, rows)
        for col in range(cols):
            # The hardware does not foresee a walk down the columns.
            for row in range(col, rows, cols):
                for at in range(0, cols * SUMS + 1, 2 * LANES):
                    prefetch(sums, ((angle + 1) * rows + row) * pitch + at)
            total = cos = zero
            for row in range(rows):
                own = max(lines[col, 1, row], zero)
                mean = (lines[col, 0, row] - constant * own - per_cos * lines[col, 3, row]) / own
                values[col, angle, row], weight[col, angle, row] = mean if own > tiny else zero, own
                total += own
                cos += lines[col, 3, row]
            for row in range(rows):
                cell_views[col, row] += lines[col, 2, row]
                bin_views[angle, row] += lines[col, 2, row]
            cos_zenith[col, angle] = cos / (total + tiny)
