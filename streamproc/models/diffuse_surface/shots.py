"""Images taken by the beam's light, cut down to one layer, and the pairing of target with reference."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Self

import numpy as np

from streamproc.arrays import Array, binned
from streamproc.calibration.view import View
from streamproc.errors import InputError
from streamproc.geometry.box import BoxGrid
from streamproc.geometry.camera import Camera

_PIXELS_PER_VOXEL = 3
_SAME_LIGHT_DEG = 1.0


@dataclass(frozen=True, eq=False)
class Light:
    """`point` is where the beam passes the upright axis of the volume. `direction` has unit length."""

    point: Array
    direction: Array

    @classmethod
    def of(cls, view: View, grid: BoxGrid, light_angle_deg: float | None) -> Self:
        """The frame's own beam, or else a level one through the middle of the volume at the given angle."""
        middle = (grid.lower + grid.upper) / 2
        if view.beam is not None:
            origin, direction = np.array(view.beam.origin), np.array(view.beam.direction)
            direction /= np.abs(direction).max() or 1.0
        elif light_angle_deg is not None:
            turn = bearing_rad(view.camera, middle) + np.radians(light_angle_deg)
            origin, direction = middle, np.array([np.cos(turn), np.sin(turn), 0])
        else:
            raise InputError("the frame has no beam, and model.light_angle_deg is not set")
        if not np.hypot(*direction[:2]) > abs(direction[2]):
            raise InputError("beam.direction must be within 45° of level: the stage turns about z")
        point = origin + direction * ((middle - origin)[:2] @ direction[:2]) / (direction[:2] @ direction[:2])
        if not ((point >= grid.lower) & (point < grid.upper)).all():
            raise InputError("the beam misses the volume")
        return cls(point, direction / np.linalg.norm(direction))


def bearing_rad(camera: Camera, points: Array) -> Array:
    """The direction from points towards the camera, anticlockwise from x. NaN behind the camera."""
    _, directions = camera.rays(*camera.project(points))
    return np.asarray(np.arctan2(-directions[..., 1], -directions[..., 0]))


@dataclass(frozen=True, eq=False)
class Shot:
    """`radiance` and `variance` hold only the rows of the camera's image that can see the layer."""

    sensor: str
    camera: Camera
    light: Light
    rows: range
    radiance: Array
    variance: Array

    @classmethod
    def of(cls, view: View, light: Light, layer: BoxGrid) -> Self:
        factor = _binning(view.camera, layer)
        camera = view.camera.binned(factor)
        seen, _ = camera.project(np.array(list(product(*zip(layer.lower, layer.upper, strict=True)))))
        rows = range(camera.shape[0])
        if np.isfinite(seen).all():
            rows = rows[max(int(seen.min()) - 1, 0) : max(int(seen.max()) + 3, 0)]
        if not rows:
            raise InputError("the camera does not see the layer that the beam lights")
        strip = slice(rows.start * factor, rows.stop * factor)
        radiance, variance = (binned(each[strip], factor) for each in (view.radiance, view.variance))
        return cls(view.sensor, camera, light, rows, radiance, variance / factor**2)

    @cached_property
    def pose(self) -> Array:
        """The camera's axes, and the beam's direction as the camera sees it."""
        return np.vstack([self.camera.R, self.camera.R @ self.light.direction])

    def pixels(self, rows: range) -> tuple[Array, Array]:
        """The radiance and variance in some of its rows, flattened."""
        part = slice(rows.start - self.rows.start, rows.stop - self.rows.start)
        return self.radiance[part].ravel(), self.variance[part].ravel()


def _binning(camera: Camera, layer: BoxGrid) -> int:
    """Pixels much finer than the voxels are merged, so that memory does not grow with the sensor."""
    middle = (layer.lower + layer.upper) / 2
    row, col = camera.project(np.array([middle, middle + camera.R[0] * layer.voxel.min()]))
    pixels_per_voxel = np.hypot(row[1] - row[0], col[1] - col[0])
    if not np.isfinite(pixels_per_voxel):
        raise InputError("the volume is behind the camera")
    return int(np.clip(round(pixels_per_voxel, 3) // _PIXELS_PER_VOXEL, 1, min(camera.shape)))


def pair(
    targets: Iterable[Shot], references: Iterable[Shot], tolerance_deg: float
) -> list[tuple[Shot, Shot]]:
    """Each target with the reference nearest in pose that has the same sensor and light, if there is one."""
    groups: dict[tuple[str, tuple[int, int]], list[Shot]] = {}
    for reference in references:
        groups.setdefault((reference.sensor, reference.camera.shape), []).append(reference)
    poses = {key: np.array([each.pose for each in group]) for key, group in groups.items()}
    pairs = []
    for target in targets:
        if (key := (target.sensor, target.camera.shape)) in groups:
            apart = (poses[key] - target.pose) ** 2
            # Two rotations an angle apart differ by √8·sin(angle / 2) in the Frobenius norm.
            turn_deg = np.degrees(2 * np.arcsin(np.sqrt(np.minimum(apart[:, :3].sum(axis=(1, 2)) / 8, 1))))
            turn_deg[apart[:, 3].sum(axis=1) > np.radians(_SAME_LIGHT_DEG) ** 2] = np.inf
            newest_nearest = len(turn_deg) - 1 - turn_deg[::-1].argmin()
            if turn_deg[newest_nearest] <= tolerance_deg:
                pairs.append((target, groups[key][newest_nearest]))
    return pairs
