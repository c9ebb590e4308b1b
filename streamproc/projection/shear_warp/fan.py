"""The geometry of the fast projector.

Seen from a point, parallel slices of a volume differ only by a scale and a shift. So a view factors into
a shear, which adds the slices onto one intermediate plane, and a warp from that plane to the detector.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from streamproc.arrays import Array
from streamproc.geometry.box import BoxGrid
from streamproc.geometry.camera import Camera, Central, Parallel
from streamproc.geometry.earth import MEAN_RADIUS_M
from streamproc.geometry.lattice import Lattice, lattice_rays
from streamproc.geometry.track import TrackGrid
from streamproc.projection.rays.sampled import FRACTION_BITS, SampledRays, scans_go_down
from streamproc.projection.shear_warp.warp import Warp
from streamproc.projection.simd import LANES

# A ray that moves further than this many voxels sideways from one slice to the next skips some.
_MAX_SIDESTEP = 2.0
# The nearest slice may appear this many times larger than the furthest.
_MAX_MAGNIFICATION = 4.0
# Cell sizes come in these steps, so that similar views get the very same plane.
_CELLS_PER_OCTAVE = 16
OVERSAMPLING = 2.0
# With few rays to a voxel's side, it matters just where in the voxel each one passes.
_DENSE_PIXEL_VOXELS = 0.5
# Beyond these the fixed-point places of sampled rays overflow, or their stencil is too large.
_MAX_SAMPLED_SIDE = 4096
_MAX_SAMPLED_PIXEL_VOXELS = 6
_MAX_SAMPLED_REACH = 6
# The most by which interpolating in single precision moves two rays.
_SINGLE_PRECISION_VOXELS = 0.01
_SHARP_CELLS_PER_PIXEL = 3.0
# Undoes the blur of the plane's cells and of the bilinear warp, up to 0.35 cycles a cell.
_SHARPNESS = 0.25


@dataclass(frozen=True, eq=False)
class Fan:
    """`row_edges[k]` and `col_edges[k]` are the edges of the plane's cells on slice k, in voxels.

    Slices are normal to the volume's `axes[0]`; their rows and columns run along the other two `axes`.
    Row edges count from `first_row`.
    """

    axes: tuple[int, int, int]
    row_edges: Array
    col_edges: Array
    warp: Warp
    first_row: int = 0

    @property
    def shape(self) -> tuple[int, int]:
        return self.warp.shape

    @cached_property
    def plane_shape(self) -> tuple[int, int]:
        return self.row_edges.shape[1] - 1, self.col_edges.shape[1] - 1

    @cached_property
    def cols_read(self) -> tuple[int, int]:
        """A range of the plane's columns outside which the warp reads none."""
        places, spread = self.warp.nodes[1], 2 if self.warp.sharpness else 1
        places = places[np.isfinite(places)]
        if not places.size:
            return 0, 0
        # The slack covers the rounding of places between the nodes.
        ends = np.floor([places.min() - 0.01, places.max() + 0.01]) + np.array([1 - spread, 1 + spread])
        first, stop = ends.clip(0, self.plane_shape[1]).astype(int).tolist()
        return first, stop

    @cached_property
    def row_heights(self) -> tuple[float, float]:
        """The least and the greatest, in voxels."""
        heights = np.diff(self.row_edges)
        return float(heights.min()), float(heights.max())


@dataclass(frozen=True, eq=False)
class Slicing:
    """How a view crosses the slices of a box. On slice k a ray is at `places` · `scale[k]` + `shifts[k]`.

    `places` holds the row and the column on the middle plane, and `gain` the length from slice to slice, for
    the `Lattice` of an image of this `shape`.
    """

    axes: tuple[int, int, int]
    places: Array
    gain: Array
    scale: Array
    shifts: Array
    sizes: Array
    shape: tuple[int, int]

    @classmethod
    def of(cls, grid: BoxGrid, camera: Camera) -> "Slicing | None":
        """None where no axis will do, as for a camera inside the box or a very wide view."""
        if not isinstance(camera, Central | Parallel) or min(grid.shape) < LANES:
            return None
        origins, directions = lattice_rays(camera)
        # Coordinates come first from here on, and a central camera's rays share one origin.
        starts = np.moveaxis(
            grid.to_index(origins[:1, :1] if isinstance(camera, Central) else origins), -1, 0
        )
        steps = np.ascontiguousarray(np.moveaxis(directions, -1, 0)[::-1]) / grid.voxel[::-1, None, None]
        sizes = np.abs(steps).reshape(3, -1)
        if not np.isfinite(sizes).all():
            return None
        with np.errstate(divide="ignore"):
            sidesteps = (sizes.max(axis=0) / sizes).max(axis=1)
        # Among equals the order is by how squarely each axis is faced.
        for axis in np.lexsort((-sizes.min(axis=1), sidesteps)).tolist():
            depths, sides = np.arange(grid.shape[axis]) + 0.5, [side for side in range(3) if side != axis]
            middle, eye, forward = grid.shape[axis] / 2, starts[:, 0, 0], steps[axis]
            if sidesteps[axis] > _MAX_SIDESTEP:
                break
            if isinstance(camera, Central):
                distance = abs(middle - eye[axis])
                in_front = ((middle - eye[axis]) * forward > 0).all()
                if not in_front or distance + middle > _MAX_MAGNIFICATION * (distance - middle):
                    continue
                scale = (depths - eye[axis]) / (middle - eye[axis])
                shifts = np.outer(eye[sides], 1 - scale)
            else:
                scale, shifts = (
                    np.ones_like(depths),
                    np.outer(steps[sides, 0, 0] / forward[0, 0], depths - middle),
                )
            places = (starts + (middle - starts[axis]) / forward * steps)[sides]
            axes = (axis, sides[0], sides[1])
            return cls(
                axes, places, 1 / np.abs(forward), scale, shifts, np.take(grid.shape, sides), camera.shape
            )
        return None

    @cached_property
    def pixel_voxels(self) -> list[float]:
        """The usual size of a pixel on the middle plane, along its rows and its columns."""
        return [Lattice(self.shape).pixel_size(each) for each in self.places]

    @cached_property
    def shadow(self) -> Array:
        """Along each side of the middle plane, the range of places of the rays that meet the box."""
        ends = np.concatenate([-self.shifts, self.sizes[:, None] - self.shifts], axis=1) / np.tile(
            self.scale, 2
        )
        return np.column_stack([ends.min(axis=1), ends.max(axis=1)])

    def fan(self, oversampling: float | None, sharp: bool) -> Fan:
        """A `sharp` fan comes closer to thin rays, at the price of a finer plane and of negative weights."""
        edges, places = [], []
        for seen, pixel, shift, shadow in zip(
            self.places, self.pixel_voxels, self.shifts, self.shadow, strict=True
        ):
            cell = max(pixel / _SHARP_CELLS_PER_PIXEL if sharp else pixel, 1 / (oversampling or OVERSAMPLING))
            cells, place = _plane_axis(seen, cell, *shadow)
            edges.append((cells * self.scale[:, None] + shift[:, None]).astype(np.float32))
            places.append(place)
        warp = Warp.of(places[0], places[1], self.gain, self.shape)
        return Fan(self.axes, edges[0], edges[1], replace(warp, sharpness=_SHARPNESS * sharp))

    def sampled_rays(self) -> SampledRays | None:
        """None where pixels are so small that a fan is cheaper, or where the limits above are passed."""
        lattice, places, slices = Lattice(self.shape), self.places, len(self.scale)
        down, right = (np.diff(places, axis=1 + i) / lattice.axis(i)[1] for i in (0, 1))
        corners = np.array([places[:, 1:, 1:], places[:, 1:, :-1], places[:, :-1, 1:], places[:, :-1, :-1]])
        low, high = self.shadow.T[..., None, None]
        meets = ((corners.max(axis=0) >= low) & (corners.min(axis=0) <= high)).all(axis=0)
        if (
            min(self.pixel_voxels) < _DENSE_PIXEL_VOXELS
            or max(abs(down).max(), abs(right).max()) > _MAX_SAMPLED_PIXEL_VOXELS
            or max(*self.sizes, slices) > _MAX_SAMPLED_SIDE
            or not meets.any()
        ):
            return None
        first, last = (places * self.scale[k] + self.shifts[:, k, None, None] for k in (0, -1))
        step = (last - first) / (2 * slices - 2)
        reach = self._reach(down, right, step, meets)
        if reach.max() > _MAX_SAMPLED_REACH:
            return None
        (top, by_row), (left, by_col) = (_spanned(lattice, i, meets.any(axis=1 - i)) for i in (0, 1))
        gain = by_row @ (self.gain / 2).astype(np.float32) @ by_col.T
        nodes = (np.concatenate([first - step / 2, step]) * 2**FRACTION_BITS).astype(np.float32)
        middle = slice(None), *(int(each.mean()) for each in np.nonzero(meets))
        if goes_down := scans_go_down(self.axes, down[middle], right[middle], step[middle]):
            nodes, by_row, by_col = nodes.swapaxes(1, 2), by_col, by_row
        lines = np.empty((4, len(by_row), len(by_col)), np.int32)
        for which, each in enumerate(nodes):
            fixed = by_row @ each @ by_col.T
            lines[which] = np.rint(fixed, out=fixed).clip(-(2**30), 2**30, out=fixed)
        return SampledRays(
            self.shape, self.axes, (top, left), goes_down, lines, gain, (int(reach[0]), int(reach[1]))
        )

    def _reach(self, down: Array, right: Array, step: Array, meets: Array) -> Array:
        """The most rows and columns of pixels between two rays that share a voxel.

        `down` and `right` are the slopes of the places, and `step` leads from a ray's sample to its next.
        """
        growth = abs(self.scale[1] - self.scale[0])
        scale = self.scale.min() - growth / 4
        # Two samples in a voxel are less than its side apart, and one of them may be a step further on. The
        # two rays' steps differ a little, and rounding moves each ray by up to half a unit a step.
        side = 1 + 2 * growth / scale + 2 * len(self.scale) / 2**FRACTION_BITS + _SINGLE_PRECISION_VOXELS
        # Between four nodes the places are bilinear, so their slopes are extreme at the corners.
        reach, ends = np.zeros(2), (np.s_[1:], np.s_[:-1])
        for rows, cols in product(ends, ends):
            d, r, s = (each[:, meets] for each in (down[..., cols], right[:, rows], step[:, rows, cols]))
            across = np.array([r, d])
            most = side * abs(across).sum(axis=1) + abs(across[:, 0] * s[1] - across[:, 1] * s[0])
            area = np.maximum(abs(d[0] * r[1] - d[1] * r[0]), 1e-9)
            reach = np.maximum(reach, (most / area).max(axis=1) / scale)
        return reach.astype(int)


def _spanned(lattice: Lattice, axis: int, intervals: Array) -> tuple[int, Array]:
    """The first pixel of the span of these intervals, and weights[pixel, node] that interpolate over it."""
    nodes, chosen = lattice.axis(axis), np.flatnonzero(intervals)
    pixels = np.arange(int(nodes[chosen[0]]), min(int(nodes[chosen[-1] + 1]) + 1, lattice.shape[axis]))
    return int(pixels[0]), np.maximum(1 - abs(pixels[:, None] - nodes) / nodes[1], 0).astype(np.float32)


def track_fan(grid: TrackGrid, camera: Camera, oversampling: float) -> Fan | None:
    """Exact at the reference altitude. Elsewhere the round Earth is taken as separable."""
    at = grid.lattice_crossing(camera, grid.settings.reference_km)
    if not isinstance(camera, Central) or min(grid.shape[1:]) < LANES or np.isnan(at.rows).all():
        return None
    eye_row, eye_col, eye_km = grid.locate_camera(camera)
    (row_cells, rows), (col_cells, cols) = (
        _plane_axis(seen, max(Lattice(camera.shape).pixel_size(seen), 1 / oversampling))
        for seen in (at.rows, at.cols)
    )
    row_edges = eye_row + _layer_offsets(grid, eye_km, row_cells - eye_row, col_cells - eye_col)
    col_edges = eye_col + _layer_offsets(grid, eye_km, col_cells - eye_col, row_cells - eye_row)
    row_edges, col_edges = (row_edges - grid.first_row).astype(np.float32), col_edges.astype(np.float32)
    if not (np.diff(row_edges) > 0).all() or not (np.diff(col_edges) > 0).all():
        return None
    warp = Warp.of(rows, cols, grid.layer_km / at.cos_zenith, camera.shape)
    return Fan((0, 1, 2), row_edges, col_edges, warp, grid.first_row)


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
