"""The geometry of the fast projector.

Seen from a point, parallel slices of a volume differ only by a scale and a shift. So a view factors into
a shear, which adds the slices onto one intermediate plane, and a warp from that plane to the detector.
"""

from dataclasses import dataclass, replace

import numpy as np

from streamproc.arrays import Array
from streamproc.geometry.box import BoxGrid
from streamproc.geometry.camera import Camera, Parallel, Pinhole
from streamproc.geometry.earth import MEAN_RADIUS_M
from streamproc.geometry.lattice import Lattice
from streamproc.geometry.track import TrackGrid
from streamproc.projection.shear_warp.warp import Warp
from streamproc.projection.simd import LANES

# A ray that moves further than this many voxels sideways from one slice to the next skips some.
_MAX_SIDESTEP = 2.0
# The nearest slice may appear this many times larger than the furthest.
_MAX_MAGNIFICATION = 4.0
# Cell sizes come in these steps, so that similar views get the very same plane.
_CELLS_PER_OCTAVE = 16
_OVERSAMPLING = 2.0
# With under two rays to a voxel's side, it matters just where in the voxel each one passes.
_DENSE_PIXEL_VOXELS = 0.5
_SPARSE_OVERSAMPLING = 3.5
_SHARP_CELLS_PER_PIXEL = 3.0
# Undoes the blur of the plane's cells and of the bilinear warp, up to 0.35 cycles a cell.
_SHARPNESS = 0.25


@dataclass(frozen=True, eq=False)
class Fan:
    """`row_edges[k]` and `col_edges[k]` are the edges of the plane's cells on slice k, in voxels.

    Slices are normal to the volume's `axis`; rows and columns run along the other two axes in order.
    Row edges count from `first_row`.
    """

    axis: int
    row_edges: Array
    col_edges: Array
    warp: Warp
    first_row: int = 0

    @property
    def shape(self) -> tuple[int, int]:
        return self.warp.shape

    @property
    def plane_shape(self) -> tuple[int, int]:
        return self.row_edges.shape[1] - 1, self.col_edges.shape[1] - 1


def box_fan(grid: BoxGrid, camera: Camera, oversampling: float | None, sharp: bool = False) -> Fan | None:
    """None where no axis will do, as for a camera inside the box or a very wide view.

    A `sharp` fan comes closer to thin rays, at the price of a finer plane and of negative weights.
    """
    if not isinstance(camera, Pinhole | Parallel) or min(grid.shape) < LANES:
        return None
    origins, directions = camera.rays(*Lattice(camera.shape).nodes)
    # Coordinates come first from here on, and a pinhole's rays share one origin.
    starts = np.moveaxis(grid.to_index(origins[:1, :1] if isinstance(camera, Pinhole) else origins), -1, 0)
    steps = np.ascontiguousarray(np.moveaxis(directions, -1, 0)[::-1]) / grid.voxel[::-1, None, None]
    sizes = np.abs(steps).reshape(3, -1)
    if not np.isfinite(sizes).all():
        return None
    with np.errstate(divide="ignore"):
        sidesteps = (sizes.max(axis=0) / sizes).max(axis=1)
    # Among equals the order is by how squarely each axis is faced.
    for axis in np.lexsort((-sizes.min(axis=1), sidesteps)):
        depths = np.arange(grid.shape[axis]) + 0.5
        middle, eye, forward = grid.shape[axis] / 2, starts[:, 0, 0], steps[axis]
        if sidesteps[axis] > _MAX_SIDESTEP:
            break
        if isinstance(camera, Pinhole):
            distance = abs(middle - eye[axis])
            in_front = ((middle - eye[axis]) * forward > 0).all()
            if not in_front or distance + middle > _MAX_MAGNIFICATION * (distance - middle):
                continue
        on_plane = starts + (middle - starts[axis]) / forward * steps
        edges, places = [], []
        pixels = {side: Lattice(camera.shape).pixel_size(on_plane[side]) for side in range(3) if side != axis}
        sparse = sharp and min(pixels.values()) > _DENSE_PIXEL_VOXELS
        finest = 1 / (oversampling or (_SPARSE_OVERSAMPLING if sparse else _OVERSAMPLING))
        for side, pixel in pixels.items():
            if isinstance(camera, Pinhole):
                scale = (depths - eye[axis]) / (middle - eye[axis])
                shift = eye[side] * (1 - scale)
            else:
                scale, shift = np.ones_like(depths), (depths - middle) * steps[side, 0, 0] / forward[0, 0]
            shadow = (np.array([[0], [grid.shape[side]]]) - shift) / scale
            cell = max(pixel / _SHARP_CELLS_PER_PIXEL if sharp else pixel, finest)
            cells, place = _plane_axis(on_plane[side], cell, shadow.min(), shadow.max())
            edges.append((cells * scale[:, None] + shift[:, None]).astype(np.float32))
            places.append(place)
        warp = Warp.of(places[0], places[1], 1 / np.abs(forward), camera.shape)
        return Fan(int(axis), edges[0], edges[1], replace(warp, sharpness=_SHARPNESS * sharp))
    return None


def track_fan(grid: TrackGrid, camera: Camera, oversampling: float) -> Fan | None:
    """Exact at the reference altitude. Elsewhere the round Earth is taken as separable."""
    at = grid.lattice_crossing(camera, grid.settings.reference_km)
    if not isinstance(camera, Pinhole) or min(grid.shape[1:]) < LANES or np.isnan(at.rows).all():
        return None
    eye_row, eye_col, eye_km = grid.locate_camera(camera)
    (row_cells, rows), (col_cells, cols) = (
        _plane_axis(seen, max(Lattice(camera.shape).pixel_size(seen), 1 / oversampling))
        for seen in (at.rows, at.cols)
    )
    row_edges = eye_row + _layer_offsets(grid, eye_km, row_cells - eye_row, col_cells - eye_col)
    col_edges = eye_col + _layer_offsets(grid, eye_km, col_cells - eye_col, row_cells - eye_row)
    if not (np.diff(row_edges) > 0).all() or not (np.diff(col_edges) > 0).all():
        return None
    warp = Warp.of(rows, cols, grid.layer_km / at.cos_zenith, camera.shape)
    row_edges = (row_edges - grid.first_row).astype(np.float32)
    return Fan(0, row_edges, col_edges.astype(np.float32), warp, grid.first_row)


def stretch(grid: TrackGrid, eye_km: float, distances: Array, altitudes_km: Array) -> Array:
    """How much further from the nadir a ray is at other altitudes than at the reference altitude.

    `distances` are in cells from the nadir, at the reference altitude.
    """
    radius_km = MEAN_RADIUS_M / 1e3
    eye, reference = radius_km + eye_km, radius_km + grid.settings.reference_km
    angle = np.maximum(distances, 1e-3) * grid.centre_line.step_rad
    off_nadir = np.arctan2(reference * np.sin(angle), eye - reference * np.cos(angle))
    sin_zenith = np.minimum(eye * np.sin(off_nadir) / (radius_km + altitudes_km), 1)
    return np.asarray((np.arcsin(sin_zenith) - off_nadir) / angle)


def _layer_offsets(grid: TrackGrid, eye_km: float, offsets: Array, other_offsets: Array) -> Array:
    """Offsets from the nadir along one axis on every layer, for the mean square offset along the other."""
    distances = np.sqrt(offsets**2 + np.mean(other_offsets**2))
    return np.asarray(offsets * stretch(grid, eye_km, distances, grid.altitudes_km[:, None]))


def _plane_axis(seen: Array, cell: float, low: float = -np.inf, high: float = np.inf) -> tuple[Array, Array]:
    """Cell edges that cover what is seen between `low` and `high`, and each node's place among the cells.

    Cells should not be much smaller than pixels, or some would fall between the rays.
    """
    cell = 2 ** (round(np.log2(cell) * _CELLS_PER_OCTAVE) / _CELLS_PER_OCTAVE)
    least, most = (min(max(extreme.reduce(seen, None), low), high) for extreme in (np.fmin, np.fmax))
    first = np.floor(least / cell) - 1
    count = max(np.ceil(most / cell) + 1 - first, LANES)
    return (first + np.arange(count + 1)) * cell, seen / cell - first - 0.5
