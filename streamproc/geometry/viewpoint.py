"""New cameras that circle a box."""

from collections.abc import Sequence

import numpy as np

from streamproc.arrays import Array
from streamproc.geometry.box import BoxGrid
from streamproc.geometry.camera import Camera, Parallel, Pinhole


def cameras_around(
    grid: BoxGrid,
    up: Array,
    azimuths_deg: Sequence[float],
    elevation_deg: float,
    pixels: int,
    field_deg: float,
    zoom: float = 1.0,
) -> list[Camera]:
    """Square views of the box's middle, all at the distance where it just fits. A field of 0 is parallel.

    Azimuth turns anticlockwise about `up`, from the axis that follows it: x for z, y for x, z for y.
    """
    up = up / np.linalg.norm(up)
    second = np.cross(up, np.roll(np.eye(3)[np.abs(up).argmax()], 1))
    second /= np.linalg.norm(second)
    first, tilt, rotations = np.cross(second, up), np.radians(elevation_deg), []
    for turn in np.radians(azimuths_deg):
        forward = -np.cos(tilt) * (np.cos(turn) * first + np.sin(turn) * second) - np.sin(tilt) * up
        right = np.cos(turn) * second - np.sin(turn) * first
        rotations.append(np.array([right, np.cross(forward, right), forward]))

    middle, centre = (grid.lower + grid.upper) / 2, (pixels - 1) / 2
    corners = (np.indices((2, 2, 2)).reshape(3, -1).T - 0.5) * (grid.upper - grid.lower)
    local = np.concatenate([corners @ R.T for R in rotations])
    aside, slope = np.abs(local[:, :2]).max(axis=1), np.tan(np.radians(field_deg / 2))
    focal = zoom * pixels / 2 / (slope or aside.max())
    K = np.array([[focal, 0, centre], [0, focal, centre], [0, 0, 1]])
    if not slope:
        return [Parallel(K, R, middle, (pixels, pixels)) for R in rotations]
    distance = (aside / slope - local[:, 2]).max()
    return [Pinhole(K, R, middle - distance * R[2], (pixels, pixels)) for R in rotations]
