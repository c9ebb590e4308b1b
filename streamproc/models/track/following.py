"""Laying a track grid under a moving camera."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from streamproc.arrays import Array
from streamproc.calibration.view import View
from streamproc.config.volume import VolumeConfig
from streamproc.errors import InputError
from streamproc.geometry import earth
from streamproc.geometry.camera import Camera, Central, Pinhole
from streamproc.geometry.centre_line import CentreLine
from streamproc.geometry.lattice import lattice_rays
from streamproc.geometry.track import TrackGrid, lattice_descent
from streamproc.models.bands import band_of
from streamproc.models.model import State
from streamproc.models.track.window import Placement, TrackWindow
from streamproc.projection.simd import LANES

_PIXELS_PER_CELL = 1.2
_SIDE_MARGIN = 0.05
_MIN_TRAVEL_M = 3e3
# A camera further than this from where the grid expects it starts a new stretch of track.
_MAX_SIDESTEP_KM = 60.0
_MAX_ADVANCE_KM = 700.0
_MAX_RETREAT_KM = 300.0
# So does a view whose time is further than this from what the camera's travel gives.
_MAX_CLOCK_STEP_S = 10.0


def footprint_m(camera: Camera, volume: VolumeConfig) -> float:
    """How far apart its rays meet the ground. Raises `InputError` if the camera does not see the layer."""
    if not isinstance(camera, Central):
        raise InputError("a track volume needs a pinhole, fisheye or mapped camera")
    with np.errstate(all="ignore"):
        altitude_km = earth.up_and_altitude_m(camera.position)[1] / 1e3
        if not altitude_km > volume.top_km:
            raise InputError(
                f"the camera is at an altitude of {altitude_km:.0f} km, not above the volume's top at "
                f"{volume.top_km:g} km; positions must be Earth-fixed metres"
            )
        up = lattice_descent(camera, 0, volume.max_zenith_deg)[0]
    seen = np.isfinite(up[..., 0])
    if not seen.any():
        raise InputError("the camera does not look at the Earth; R must turn world vectors into the camera's")
    offsets = up[seen] - up[seen].mean(axis=0)
    return float(2 * np.sqrt(earth.dot(offsets, offsets).max()) * earth.MEAN_RADIUS_M)


def voxels_needed(camera: Camera, last: Camera | None, volume: VolumeConfig, grid: TrackGrid | None) -> float:
    """About how large the grid must be to take in this camera, found without laying any of it."""
    cell_m = grid.cell_km * 1e3 if grid else _cell_m(camera, volume)
    span_m = footprint_m(camera, volume)
    slant_m = volume.top_km * 1e3 * np.tan(np.arccos(np.clip(-camera.R[2] @ nadir_up(camera), 0.2, 1)))
    advance_m = 0.0 if last is None or is_far(last, camera) else _ground_distance_m(last, camera)
    cols = grid.cols if grid else (1e3 * volume.width_km if volume.width_km else span_m) / cell_m
    return float(volume.layers * cols * (span_m + slant_m + advance_m) / cell_m)


def is_far(last: Camera, camera: Camera) -> bool:
    return _ground_distance_m(last, camera) > _MAX_ADVANCE_KM * 1e3


def nadir_up(camera: Camera) -> Array:
    return earth.up_and_altitude_m(camera.position)[0]


def _ground_distance_m(one: Camera, other: Camera) -> float:
    return float(np.linalg.norm(nadir_up(one) - nadir_up(other)) * earth.MEAN_RADIUS_M)


def _cell_m(camera: Camera, volume: VolumeConfig) -> float:
    range_m = earth.up_and_altitude_m(camera.position)[1] - volume.reference_km * 1e3
    focal_px = np.sqrt(abs(camera.K[0, 0])) * np.sqrt(abs(camera.K[1, 1]))
    return volume.voxel or float(_PIXELS_PER_CELL * range_m / focal_px)


def warm_up_views(volume: VolumeConfig) -> list[View]:
    """A few tiny views over the North Pole, which take a model through all its kernels."""
    K, R, image = np.diag([300.0, 300.0, 1.0]), np.diag([1.0, -1.0, -1.0]), np.ones((16, 16), np.float32)
    height_m = earth.POLAR_RADIUS_M + (volume.top_km + 300) * 1e3
    return [View(Pinhole(K, R, np.array([0, y_m, height_m]), (16, 16)), image, image) for y_m in (0, 15e3)]


def heading(cameras: Sequence[Camera], least_m: float = _MIN_TRAVEL_M) -> Array | None:
    """The way the camera travels, once it has moved far enough over the ground to tell."""
    first, last = (earth.up_and_altitude_m(camera.position)[0] for camera in (cameras[0], cameras[-1]))
    return last - first if np.linalg.norm(last - first) * earth.MEAN_RADIUS_M >= least_m else None


def open_grid(
    cameras: Sequence[Camera], volume: VolumeConfig, before: TrackGrid | None, row: int
) -> TrackGrid:
    """A grid wide enough for these cameras, whose first seen row is `row`.

    A later stretch of the same pass keeps the cells and the columns of the one `before`.
    """
    camera = cameras[0]
    up = nadir_up(camera)
    ahead = heading(cameras, _MIN_TRAVEL_M / 30)
    if ahead is None:
        ahead = min(camera.R[1], camera.R[0], key=lambda axis: abs(axis @ up) > 0.9)
    cell_m = _cell_m(camera, volume)
    step_rad = (
        before.centre_line.step_rad if before else cell_m / (earth.MEAN_RADIUS_M + volume.reference_km * 1e3)
    )
    grid = TrackGrid(CentreLine(up, ahead, step_rad), volume, 0, 0)
    if before:
        first_col, count = before.first_col, before.cols
    else:
        cols = np.array([grid.lattice_crossing(camera, km).cols for km in (0, volume.top_km)])
        middle, width = (np.nanmin(cols) + np.nanmax(cols)) / 2, np.nanmax(cols) - np.nanmin(cols)
        width = volume.width_km / grid.cell_km if volume.width_km else width * (1 + 2 * _SIDE_MARGIN)
        count = int(width // LANES + 1) * LANES
        first_col = round(middle - count / 2)
    behind = np.nanmin(grid.lattice_crossing(camera, volume.reference_km).rows)
    centre_line = CentreLine(up, ahead, step_rad, row - int(np.floor(behind)))
    return replace(grid, centre_line=centre_line, first_col=first_col, cols=count)


def continues(grid: TrackGrid, window: TrackWindow, last: Camera | None, view: View) -> bool:
    """Whether the grid that was under the last camera, or that was just rebuilt, will do for this view."""
    row, col, _ = grid.locate_camera(view.camera)
    if last is None:
        reach_rows = _MAX_ADVANCE_KM / grid.cell_km
        return grid.centre_line.first_row - reach_rows <= row <= grid.centre_line.last_row + reach_rows
    on_course = abs(col + grid.first_col) * grid.cell_km <= _MAX_SIDESTEP_KM
    in_reach = -_MAX_RETREAT_KM <= (row - grid.locate_camera(last)[0]) * grid.cell_km <= _MAX_ADVANCE_KM
    return on_course and in_reach and not _clock_stepped(window.bands.get(band_of(view), []), row, view)


def _clock_stepped(earlier: Sequence[Placement], row: float, view: View) -> bool:
    if len(earlier) < 2 or abs(travel_rows := earlier[-1].eye_row - earlier[0].eye_row) < 1:
        return False
    s_per_row = (earlier[-1].time_ns - earlier[0].time_ns) / 1e9 / travel_rows
    expected_s = (row - earlier[-1].eye_row) * s_per_row
    # A platform that changes its speed is not a clock that steps.
    return (
        abs((view.time_ns - earlier[-1].time_ns) / 1e9 - expected_s) > _MAX_CLOCK_STEP_S + abs(expected_s) / 2
    )


def reach(grid: TrackGrid, camera: Camera) -> range:
    """Lay the centre line under a camera's rays, and return the rows that they touch."""
    (origins, directions), top_km = lattice_rays(camera), grid.settings.top_km
    some = tuple(slice(None, None, 4 if size > 32 else 1) for size in directions.shape[:2])
    ground = lattice_descent(camera, 0, grid.settings.max_zenith_deg)[0][some]
    rows = np.array([grid.locate(ground)[0], grid.crossing(origins[some], directions[some], top_km).rows])
    if np.isnan(rows).any():
        rows = np.array([grid.lattice_crossing(camera, km).rows for km in (0, top_km)])
    first, stop = int(np.floor(np.nanmin(rows))) - 2, int(np.ceil(np.nanmax(rows))) + 2
    grid.centre_line.extend(first, stop)
    return range(first, stop)


def placement(grid: TrackGrid, view: View, number: int) -> Placement:
    """Lay the centre line under a view, and say where it lies."""
    touched, layer = reach(grid, view.camera), grid.lattice_crossing(view.camera, grid.settings.reference_km)
    rows = range(int(np.floor(np.nanmin(layer.rows))), int(np.nanmax(layer.rows)) + 2)
    touched = range(min(touched.start, rows.start), max(touched.stop, rows.stop))
    return Placement(number, band_of(view), view.time_ns, rows, touched, *grid.locate_camera(view.camera))


def described(grid: TrackGrid) -> State:
    """The grid as JSON, so that a resumed pass lays its rows where the interrupted one would have."""
    line = grid.centre_line
    return {
        "first_col": grid.first_col,
        "cols": grid.cols,
        "step_rad": float(line.step_rad),
        "first_row": int(line.first_row),
        "ups": line.frames[:, 0].tolist(),
        "aheads": line.frames[:, 1].tolist(),
        "rights": line.frames[:, 2].tolist(),
        "held_rows": [int(grid.first_row), int(grid.rows)],
        "history": np.array(line.history).tolist(),
    }


def rebuilt(state: State, volume: VolumeConfig) -> TrackGrid:
    ups, aheads = np.array(state["ups"]), np.array(state["aheads"])
    rights = state.get("rights") or np.cross(aheads, ups)
    line = CentreLine(ups[0], aheads[0], state["step_rad"])
    line.first_row, line.frames = state["first_row"], np.stack([ups, aheads, rights], axis=1)
    line.history.clear()
    line.history.extend(np.array(state["history"]))
    return TrackGrid(line, volume, state["first_col"], state["cols"], *state.get("held_rows", ()))
