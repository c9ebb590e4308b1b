"""What cameras look at: whether they see a box, and a box to propose when none is given."""

from collections.abc import Sequence

import numpy as np

from streamproc.arrays import Array
from streamproc.geometry import earth
from streamproc.geometry.box import BoxGrid
from streamproc.geometry.camera import Camera, Parallel

_MAX_CAMERAS = 64
_LATTICE = 41
# Cameras whose axes spread by less than about 2° look the same way.
_MIN_SPREAD = 1e-3
_AIMED_WITHIN = 0.3
_OUTLIER_PERCENT = 5
_POINT_MARGIN = 0.15


def in_view(camera: Camera, points: Array, part: float = 1.0) -> Array:
    """Which points fall in the middle `part` of the image's height and width."""
    (rows, cols), (height, width) = camera.project(points), camera.shape
    return np.asarray(
        (abs(2 * rows + 1 - height) <= part * height) & (abs(2 * cols + 1 - width) <= part * width)
    )


def sees(camera: Camera, grid: BoxGrid) -> bool:
    """Points of the box find one that falls between a few rays, and the rays one that fills the view."""
    if in_view(camera, _lattice(grid.lower, grid.upper, 5)).any():
        return True
    return len(grid.trace(camera.binned(max(min(camera.shape) // 16, 1))).pixels) > 0


def common_target(cameras: Sequence[Camera]) -> Array:
    """The point nearest to all central rays or, if they run side by side, one where the views overlap."""
    origins, directions = (np.array(each) for each in zip(*map(_central_ray, cameras), strict=True))
    middle = origins.mean(axis=0)
    across = np.eye(3) - directions[:, :, None] * directions[:, None, :]
    offsets = np.einsum("nij,nj->i", across, origins - middle)
    shift, _, rank, _ = np.linalg.lstsq(across.sum(axis=0), offsets, rcond=_MIN_SPREAD)
    ahead = directions.mean(axis=0)
    if rank < 3 and not isinstance(cameras[0], Parallel):
        baseline = 2 * np.linalg.norm(origins - middle, axis=1).max()
        shift = shift + ahead * baseline * abs(cameras[0].K[0, 0]) / (min(cameras[0].shape) / 2)
    return np.asarray(middle + shift)


def share_seeing_one_point(cameras: Sequence[Camera], part: float = 1.0) -> float:
    target = common_target(cameras)[None]
    return float(np.mean([in_view(camera, target, part)[0] for camera in cameras]))


def share_aimed(cameras: Sequence[Camera]) -> float:
    """Misread cameras often share a far point by chance, but seldom near their images' middles."""
    return share_seeing_one_point(cameras, _AIMED_WITHIN)


def pixel_span(cameras: Sequence[Camera], point: Array) -> Array:
    """For each camera, the length that a pixel covers at the point."""
    distances = [1 if isinstance(c, Parallel) else np.linalg.norm(c.position - point) for c in cameras]
    focals = [abs(camera.K[0, 0] * camera.K[1, 1]) ** 0.5 for camera in cameras]
    return np.asarray(np.array(distances) / focals)


def box_in_view(cameras: Sequence[Camera]) -> tuple[Array, Array]:
    """The corners of a box around what most of the cameras see, no larger than their field."""
    cameras = cameras[:: len(cameras) // _MAX_CAMERAS + 1]
    target = common_target(cameras)
    half = float(np.median(pixel_span(cameras, target) * [max(camera.shape) for camera in cameras])) / 2
    points = _lattice(target - half, target + half, _LATTICE)
    counts = np.sum([in_view(camera, points) for camera in cameras], axis=0)
    shared, step = points[counts >= 0.75 * counts.max()], 2 * half / (_LATTICE - 1)
    return shared.min(axis=0) - step / 2, shared.max(axis=0) + step / 2


def box_around(points: Array) -> tuple[Array, Array]:
    """The corners of a box around sparse points, without the strays that matching leaves."""
    lower, upper = np.percentile(points, [_OUTLIER_PERCENT, 100 - _OUTLIER_PERCENT], axis=0)
    margin = _POINT_MARGIN * np.maximum(upper - lower, (upper - lower).max() / 4)
    return lower - margin, upper + margin


def looks_down_from_orbit(cameras: Sequence[Camera], above_m: float) -> bool:
    origins, directions = (np.array(each) for each in zip(*map(_central_ray, cameras), strict=True))
    radii = np.linalg.norm(origins, axis=1)
    in_orbit = (radii > earth.EQUATORIAL_RADIUS_M + above_m) & (radii < 1.5 * earth.EQUATORIAL_RADIUS_M)
    return bool(in_orbit.all() and np.isfinite(earth.descend(origins, directions, 0.0)[0]).mean() > 0.5)


def _central_ray(camera: Camera) -> tuple[Array, Array]:
    origins, directions = camera.rays(*(np.array([(size - 1) / 2]) for size in camera.shape))
    return origins[0], directions[0] if np.isfinite(directions).all() else camera.R[2]


def _lattice(lower: Array, upper: Array, count: int) -> Array:
    return np.asarray(lower + (upper - lower) * np.indices((count,) * 3).reshape(3, -1).T / (count - 1))
