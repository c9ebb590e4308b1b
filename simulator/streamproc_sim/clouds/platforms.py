"""The satellites and the aircraft. The world is x east, y north, z up, in metres from sea level."""

from dataclasses import dataclass

import numpy as np

from streamproc.arrays import Array
from streamproc.wire.camera import PinholeCamera, PushbroomCamera

OVERPASS_STEPS = 7
_ORBIT_M, _EARTH_M, _SPEED_M_S, _SPACING_M = 500e3, 6371e3, 7350.0, 500e3
_FLIGHT_M, _HEADING_RAD = 20e3, np.radians(154)
_FORWARD_DEG = np.array([65, 62, 58, 54, 50, 44, 38, 30, 21, 11])
SCAN_ANGLES_RAD = np.radians(np.r_[_FORWARD_DEG, 0, -_FORWARD_DEG[::-1]])
_BORDER_PIXELS = 6


@dataclass(frozen=True, eq=False)
class Shot:
    """`corners[row, col]` holds the origin and the direction of the ray through each pixel's corner."""

    camera: PinholeCamera | PushbroomCamera
    corners: Array


def satellite(
    which: int, of: int, since_middle_s: float, target: Array, framed: Array, pixel_m: float
) -> Shot:
    """One of a string of satellites that fly east over the `target`, with all of `framed` in its image."""
    radius = _EARTH_M + _ORBIT_M
    turn = (((of - 1) / 2 - which) * _SPACING_M + _SPEED_M_S * since_middle_s) / radius
    position = np.array([target[0] + radius * np.sin(turn), target[1], radius * np.cos(turn) - _EARTH_M])
    forward = (target - position) / np.linalg.norm(target - position)
    R = np.array([np.cross([0, -1, 0], forward), [0, -1, 0], forward])
    focal, local = _ORBIT_M / pixel_m, (framed - position) @ R.T
    centre, cols, rows = _frame(focal * local[:, :2] / local[:, 2:])
    directions = np.stack([cols / focal, rows / focal, np.ones_like(cols)], axis=-1) @ R
    K = ((focal, 0, centre[0]), (0, focal, centre[1]), (0, 0, 1))
    return Shot(PinholeCamera(K=K, R=R.tolist(), position=position.tolist()), _corners(position, directions))


def aircraft(angle_rad: float, target: Array, framed: Array, pixel_m: float) -> Shot:
    """A line of pixels that looks `angle_rad` ahead of the nadir while it sweeps over the target."""
    ahead = np.array([np.sin(_HEADING_RAD), np.cos(_HEADING_RAD), 0])
    forward = ahead * np.sin(angle_rad) - np.array([0, 0, np.cos(angle_rad)])
    right = np.array([ahead[1], -ahead[0], 0])
    R = np.array([right, np.cross(forward, right), forward])
    position = target - forward * (_FLIGHT_M - target[2]) / np.cos(angle_rad)
    focal, offsets = _FLIGHT_M / pixel_m, framed - position
    ranges = offsets[:, 2] / forward[2]
    flown = (offsets - ranges[:, None] * forward) @ ahead
    centre, cols, rows = _frame(np.stack([focal * (offsets @ right) / ranges, flown / pixel_m], axis=1))
    camera = PushbroomCamera(
        K=((focal, 0, centre[0]), (0, 1, centre[1]), (0, 0, 1)),
        R=R.tolist(),
        position=position.tolist(),
        motion=(pixel_m * ahead).tolist(),
    )
    origins = position + rows[..., None] * pixel_m * ahead
    return Shot(camera, _corners(origins, forward + cols[..., None] / focal * right))


def _frame(seen: Array) -> tuple[list[float], Array, Array]:
    """The principal point of an image that holds these (column, row) offsets, and those of its corners."""
    first, last = np.floor(seen.min(axis=0)) - _BORDER_PIXELS, np.ceil(seen.max(axis=0)) + _BORDER_PIXELS
    cols, rows = np.meshgrid(*(np.arange(first[i] - 0.5, last[i] + 1) for i in (0, 1)))
    return (-first).tolist(), cols, rows


def _corners(origins: Array, directions: Array) -> Array:
    return np.concatenate([np.broadcast_to(origins, directions.shape), directions], axis=-1)
