"""A view resampled onto the cells of a track grid, as if all its light came from the reference altitude."""

from dataclasses import dataclass

import numpy as np

from streamproc.arrays import Array, binned
from streamproc.calibration.view import View
from streamproc.geometry import earth
from streamproc.geometry.lattice import Lattice
from streamproc.geometry.track import TrackGrid
from streamproc.jit import map_threads
from streamproc.projection.shear_warp.warp import Warp
from streamproc.projection.simd import LANES

# Bilinear interpolation averages a few pixels: at best this is the variance left of one pixel's.
_INTERPOLATED_VARIANCE = 0.6
_MIN_VALID_SHARE = 0.3


@dataclass(frozen=True, eq=False)
class Patch:
    """`column` is radiance with the slant path's brightening taken out; `weight` is 1 / its variance."""

    first_row: int
    first_col: int
    column: Array
    weight: Array

    @property
    def stop_row(self) -> int:
        return self.first_row + len(self.column)

    @property
    def cols(self) -> slice:
        return slice(self.first_col, self.first_col + self.column.shape[1])


def rectify(grid: TrackGrid, view: View) -> Patch:
    footprint = grid.lattice_crossing(view.camera, grid.settings.reference_km)
    first_row, stop_row = int(np.floor(np.nanmin(footprint.rows))), int(np.nanmax(footprint.rows)) + 2
    first_col = int(np.clip(np.nanmin(footprint.cols), 0, grid.cols - 1)) // LANES * LANES
    stop_col = (int(np.clip(np.nanmax(footprint.cols), 0, grid.cols - 1)) // LANES + 1) * LANES
    shape = (stop_row - first_row, stop_col - first_col)

    camera, valid, weighted = view.camera, view.valid.astype(np.float32), view.radiance
    weight = view.weight
    pixel_cells = Lattice(camera.shape).pixel_size(footprint.cols)
    factor = int(np.clip(0.75 / (pixel_cells or 1), 1, max(min(camera.shape) // 2, 1)))
    if factor > 1:
        # Cells much larger than pixels would sample only some of them.
        camera = camera.binned(factor)
        valid, weighted, weight = (binned(each, factor) for each in (valid, weighted, weight))
        weight *= factor**2

    rows, cols = Lattice(shape).nodes
    up = grid.up_at(rows + first_row + 0.5, cols + first_col + 0.5)
    points = earth.position_m(up, grid.settings.reference_km * 1e3)
    cos_zenith = earth.dot(up, earth.unit(camera.position - points))
    cos_zenith[cos_zenith < np.cos(np.radians(grid.settings.max_zenith_deg))] = np.nan
    pixel_rows, pixel_cols = camera.project(points)
    # Cells smaller than pixels share them, and each gets its part of a pixel's weight.
    pixels_per_cell = min(1 / _INTERPOLATED_VARIANCE, 1.2 / ((pixel_cells or 1) * factor) ** 2)

    def sample(job: tuple[Array, Array]) -> Array:
        image, gain = job
        return Warp.of(pixel_rows, pixel_cols, gain, shape)(image)

    jobs = [(valid, 0 * cos_zenith + 1), (weighted, cos_zenith), (weight, pixels_per_cell / cos_zenith**2)]
    share, total, cell_weight = map_threads(sample, jobs)
    seen = share > _MIN_VALID_SHARE
    column = np.divide(total, share, out=np.zeros(shape, np.float32), where=seen)
    cell_weight *= seen
    return Patch(first_row, first_col, column, cell_weight)
