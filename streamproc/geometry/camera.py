"""Cameras: from pixels to rays and from points to pixels. Pixel centres are whole numbers from 0."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Self

import numpy as np

from streamproc.arrays import Array
from streamproc.errors import InputError
from streamproc.geometry import earth
from streamproc.geometry.mapping import VectorPolynomial, fit_rays
from streamproc.wire.camera import (
    FisheyeCamera,
    MappedCamera,
    MountedCamera,
    PinholeCamera,
    PushbroomCamera,
    WireCamera,
)

_NEWTON_STEPS = 20


@dataclass(frozen=True, eq=False)
class Camera(ABC):
    """Axes as in OpenCV: x right, y down, z forward. `R` turns world vectors into the camera's."""

    K: Array
    R: Array
    position: Array
    shape: tuple[int, int]

    @abstractmethod
    def rays(self, rows: Array, cols: Array) -> tuple[Array, Array]:
        """Origins and unit directions, with a last axis of 3. NaN where the lens model has no ray."""

    @abstractmethod
    def project(self, points: Array) -> tuple[Array, Array]:
        """The row and column that see each point. NaN where none can."""

    def pixel_rays(self) -> tuple[Array, Array]:
        """The ray of every pixel."""
        rows, cols = np.indices(self.shape, dtype=float)
        return self.rays(rows, cols)

    def cropped(self, rows: slice, cols: slice) -> Self:
        shift = np.array([[1, 0, -cols.start], [0, 1, -rows.start], [0, 0, 1]])
        return replace(self, K=shift @ self.K, shape=(rows.stop - rows.start, cols.stop - cols.start))

    def binned(self, factor: int) -> Self:
        """The camera of an image averaged in blocks of `factor` pixels a side."""
        offset = (1 / factor - 1) / 2
        scale = np.array([[1 / factor, 0, offset], [0, 1 / factor, offset], [0, 0, 1]])
        return replace(self, K=scale @ self.K, shape=(self.shape[0] // factor, self.shape[1] // factor))

    def _to_plane(self, rows: Array, cols: Array) -> tuple[Array, Array]:
        y = (rows - self.K[1, 2]) / self.K[1, 1]
        x = (cols - self.K[0, 2] - self.K[0, 1] * y) / self.K[0, 0]
        x, y = np.broadcast_arrays(x, y)
        return x, y

    def _to_pixels(self, x: Array, y: Array) -> tuple[Array, Array]:
        return self.K[1, 1] * y + self.K[1, 2], self.K[0, 0] * x + self.K[0, 1] * y + self.K[0, 2]


@dataclass(frozen=True, eq=False)
class Central(Camera):
    """All rays leave `position`. K's focal length is the pixels per radian on the z axis."""

    def rays(self, rows: Array, cols: Array) -> tuple[Array, Array]:
        directions = earth.unit(self._sight(*self._to_plane(rows, cols)) @ np.linalg.inv(self.R).T)
        return np.broadcast_to(self.position, directions.shape), directions

    def project(self, points: Array) -> tuple[Array, Array]:
        return self._to_pixels(*self._image((points - self.position) @ self.R.T))

    @abstractmethod
    def _sight(self, x: Array, y: Array) -> Array:
        """A vector of any length, in the camera's axes, along which the pixel K·(x, y, 1) looks."""

    @abstractmethod
    def _image(self, local: Array) -> tuple[Array, Array]:
        """The inverse of `_sight`."""


@dataclass(frozen=True, eq=False)
class Pinhole(Central):
    distortion: tuple[float, float, float, float, float] | None = None

    def _sight(self, x: Array, y: Array) -> Array:
        return np.stack([*self._undistort(x, y), np.ones_like(x)], axis=-1)

    def _image(self, local: Array) -> tuple[Array, Array]:
        x, y = _tangents(local)
        if self.distortion is not None:
            x = np.where(x * x + y * y < self._fold_radius_squared(), x, np.nan)
            x, y, *_ = self._distort(x, y)
        return x, y

    def _distort(self, x: Array, y: Array) -> tuple[Array, Array, Array, Array, Array]:
        """The distorted point, and the entries xx, xy and yy of the symmetric Jacobian."""
        assert self.distortion is not None
        k1, k2, p1, p2, k3 = self.distortion
        r2 = x * x + y * y
        radial = 1 + r2 * (k1 + r2 * (k2 + r2 * k3))
        slope = 2 * (k1 + r2 * (2 * k2 + 3 * k3 * r2))
        return (
            x * radial + 2 * p1 * x * y + p2 * (r2 + 2 * x * x),
            y * radial + p1 * (r2 + 2 * y * y) + 2 * p2 * x * y,
            radial + slope * x * x + 2 * p1 * y + 6 * p2 * x,
            slope * x * y + 2 * p1 * x + 2 * p2 * y,
            radial + slope * y * y + 6 * p1 * y + 2 * p2 * x,
        )

    def _fold_radius_squared(self) -> float:
        """Beyond this the polynomial turns back, and points far off axis would land in the image."""
        assert self.distortion is not None
        k1, k2, _, _, k3 = self.distortion
        roots = np.roots([7 * k3, 5 * k2, 3 * k1, 1])
        return float(roots.real[(np.abs(roots.imag) < 1e-12) & (roots.real > 0)].min(initial=np.inf))

    def _undistort(self, seen_x: Array, seen_y: Array) -> tuple[Array, Array]:
        if self.distortion is None:
            return seen_x, seen_y
        x, y = seen_x, seen_y
        with np.errstate(all="ignore"):
            for _ in range(_NEWTON_STEPS):
                at_x, at_y, xx, xy, yy = self._distort(x, y)
                miss_x, miss_y = seen_x - at_x, seen_y - at_y
                found = np.abs(miss_x) + np.abs(miss_y) < 1e-10
                if found.all():
                    break
                determinant = xx * yy - xy * xy
                x = x + (yy * miss_x - xy * miss_y) / determinant
                y = y + (xx * miss_y - xy * miss_x) / determinant
            found &= x * x + y * y < self._fold_radius_squared()
        return np.where(found, x, np.nan), np.where(found, y, np.nan)


@dataclass(frozen=True, eq=False)
class Fisheye(Central):
    """OpenCV's model: the distance from the middle is an odd polynomial in the angle off the axis."""

    distortion: tuple[float, float, float, float] = (0.0, 0.0, 0.0, 0.0)

    def _sight(self, x: Array, y: Array) -> Array:
        radius, (angles, radii) = np.hypot(x, y), _fisheye_table(self.distortion)
        angle = np.interp(radius, radii, angles, right=np.nan)
        gain = np.sin(angle) / np.where(radius > 0, radius, 1)
        return np.stack([x * gain, y * gain, np.cos(angle)], axis=-1)

    def _image(self, local: Array) -> tuple[Array, Array]:
        aside = np.hypot(local[..., 0], local[..., 1])
        angle, widest = np.arctan2(aside, local[..., 2]), _fisheye_table(self.distortion)[0][-1]
        radius = _fisheye_radius(np.where(angle < widest, angle, np.nan), self.distortion)
        gain = radius / np.where(aside > 0, aside, 1)
        return local[..., 0] * gain, local[..., 1] * gain


def _fisheye_radius(angle: Array, distortion: tuple[float, ...]) -> Array:
    return np.asarray(angle * np.polyval([*distortion[::-1], 1], angle * angle))


@lru_cache(maxsize=16)
def _fisheye_table(distortion: tuple[float, ...]) -> tuple[Array, Array]:
    """Angles and their radii, as far as the polynomial rises. Interpolation in it is good to 10⁻⁸ rad."""
    angles = np.linspace(0, np.pi, 1 << 14)
    radii = _fisheye_radius(angles, distortion)
    stop = 1 + np.argmin(np.append(np.diff(radii) > 0, False))
    return angles[:stop], radii[:stop]


@dataclass(frozen=True, eq=False)
class Mapped(Central):
    """The camera of an image that came with places. `sights` carries on smoothly where it had none."""

    sights: VectorPolynomial

    def _sight(self, x: Array, y: Array) -> Array:
        return self.sights(x, y)

    def _image(self, local: Array) -> tuple[Array, Array]:
        """Newton's method, from where a pinhole would put the point."""
        wanted = np.stack(_tangents(local), axis=-1)
        x, y = wanted[..., 0], wanted[..., 1]
        polynomials = (self.sights, self.sights.derivative(0), self.sights.derivative(1))
        with np.errstate(all="ignore"):
            for _ in range(_NEWTON_STEPS):
                values = np.array([each(x, y) for each in polynomials])
                (miss_x, miss_y), (xx, yx), (xy, yy) = np.moveaxis(
                    values[..., :2] - wanted * values[..., 2:], -1, 1
                )
                found = np.abs(miss_x) + np.abs(miss_y) < 1e-8 * values[0, ..., 2]
                if (found | np.isnan(x)).all():
                    break
                determinant = xx * yy - xy * yx
                x = x - (yy * miss_x - xy * miss_y) / determinant
                y = y - (xx * miss_y - yx * miss_x) / determinant
        return np.where(found, x, np.nan), np.where(found, y, np.nan)


@dataclass(frozen=True, eq=False)
class Parallel(Camera):
    """Rays along z that are whole lines: `position` only fixes where the image's origin lies."""

    def rays(self, rows: Array, cols: Array) -> tuple[Array, Array]:
        x, y = self._to_plane(rows, cols)
        origins = self.position + x[..., None] * self.R[0] + y[..., None] * self.R[1]
        return origins, np.broadcast_to(self.R[2] / np.linalg.norm(self.R[2]), origins.shape)

    def project(self, points: Array) -> tuple[Array, Array]:
        local = (points - self.position) @ self.R.T
        return self._to_pixels(local[..., 0], local[..., 1])


@dataclass(frozen=True, eq=False)
class Pushbroom(Camera):
    """A pinhole across the image. Down the image, K gives the multiple of `motion` that it has moved."""

    motion: Array

    def rays(self, rows: Array, cols: Array) -> tuple[Array, Array]:
        x, moved = self._to_plane(rows, cols)
        directions = np.stack([x, np.zeros_like(x), np.ones_like(x)], axis=-1) @ np.linalg.inv(self.R).T
        directions /= np.linalg.norm(directions, axis=-1, keepdims=True)
        return self.position + moved[..., None] * self.motion, directions

    def project(self, points: Array) -> tuple[Array, Array]:
        local, motion = (points - self.position) @ self.R.T, self.R @ self.motion
        moved = local[..., 1] / motion[1]
        local = local - moved[..., None] * motion
        in_front = np.where(local[..., 2] > 0, 1, np.nan)
        return self._to_pixels(local[..., 0] / (local[..., 2] * in_front), moved * in_front)


def _tangents(local: Array) -> tuple[Array, Array]:
    """x / z and y / z, or NaN behind the camera."""
    depth = np.where(local[..., 2] > 0, local[..., 2], np.nan)
    return local[..., 0] / depth, local[..., 1] / depth


def camera_from_wire(camera: WireCamera, shape: tuple[int, int]) -> Camera:
    """Raises `InputError` for a camera that awaits its pose, or whose places make no image of this shape."""
    if isinstance(camera, MappedCamera):
        return _mapped(camera, shape)
    if isinstance(camera, MountedCamera):
        raise InputError("a camera with a mount needs the platform's poses")
    K, R, position = np.array(camera.K), np.array(camera.R), np.array(camera.position)
    if isinstance(camera, PinholeCamera):
        return Pinhole(K, R, position, shape, camera.distortion if any(camera.distortion or ()) else None)
    if isinstance(camera, FisheyeCamera):
        return Fisheye(K, R, position, shape, camera.distortion or (0.0, 0.0, 0.0, 0.0))
    if isinstance(camera, PushbroomCamera):
        return Pushbroom(K, R, position, shape, np.array(camera.motion))
    return Parallel(K, R, position, shape)


def _mapped(camera: MappedCamera, shape: tuple[int, int]) -> Mapped:
    nodes = tuple(-(-size // camera.step) for size in shape)
    if not camera.latitude.shape == camera.longitude.shape == nodes:
        raise InputError(
            f"camera.latitude and longitude must have the shape {nodes} for an image of {shape} "
            f"and step = {camera.step}"
        )
    rows, cols = np.nonzero(np.isfinite(camera.latitude) & np.isfinite(camera.longitude))
    latitude, longitude = (each[rows, cols].astype(float) for each in (camera.latitude, camera.longitude))
    if (np.abs(latitude) > 90).any():
        raise InputError("camera.latitude is beyond a pole; are latitude and longitude swapped?")
    position, up = np.array(camera.position), earth.up_from_degrees(latitude, longitude)
    if not np.abs([*position, camera.altitude_km * 1e3]).max() < 1e12:
        raise InputError("camera.position or altitude_km is out of range")
    sights = earth.position_m(up, camera.altitude_km * 1e3) - position
    if not (earth.dot(sights, up) < 0).all():
        raise InputError(
            "camera.position is below the horizon of the mapped places; it must be Earth-fixed metres, "
            "and the places degrees"
        )
    K, R, polynomial = fit_rays(rows * camera.step, cols * camera.step, sights, shape)
    return Mapped(K, R, position, shape, polynomial)
