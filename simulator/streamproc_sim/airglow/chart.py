"""The plane that the scene is painted on: an oblique Mercator chart about the start of the pass."""

import erfa
import numpy as np

from streamproc.arrays import Array
from streamproc.jit import kernel

_WGS84 = 1
_RADIUS_KM = 6371.0
_EQUATORIAL_M, _FLATTENING = (float(each) for each in erfa.eform(_WGS84))
_GRAZING_COSINE = 0.1


class Chart:
    """x runs along the first heading and y to its right, in kilometres at the layer's altitude."""

    def __init__(self, up: Array, heading: Array, layer_km: float) -> None:
        right = np.cross(heading, up)
        right /= np.linalg.norm(right)
        self._axes = np.array([up, np.cross(up, right), right])
        self._layer_km, self._radius_km = layer_km, _RADIUS_KM + layer_km
        east = np.cross([0, 0, 1], up)
        self.heading_rad = float(np.arctan2(self._axes[1] @ east, self._axes[1] @ np.cross(up, east)))

    def place(self, up: Array, near_x_km: float | Array = 0.0) -> tuple[Array, Array]:
        """x and y of normals. x is unwrapped to within half a turn of `near_x_km`."""
        first, ahead, right = np.moveaxis(up @ self._axes.T, -1, 0)
        near = near_x_km / self._radius_km
        x = near + (np.arctan2(ahead, first) - near + np.pi) % (2 * np.pi) - np.pi
        return x * self._radius_km, np.arctanh(np.clip(right, -0.999, 0.999)) * self._radius_km

    def place_degrees(self, lat: Array, lon: Array) -> tuple[Array, Array]:
        """x and y of the cells of a swath, whose rows follow one another from the start of the pass."""
        x, y = self.place(erfa.s2c(np.radians(lon), np.radians(lat)))
        return np.unwrap(x, period=2 * np.pi * self._radius_km, axis=0), y

    def degrees(self, x_km: float, y_km: float) -> tuple[float, float]:
        """Latitude and longitude."""
        x, y = x_km / self._radius_km, y_km / self._radius_km
        lon, lat = erfa.c2s(np.array([np.cos(x), np.sin(x), np.sinh(y)]) @ self._axes)
        return float(np.degrees(lat)), float(np.degrees(lon))

    def step(self, place_km: Array, way: Array) -> tuple[float, float]:
        """The true length in kilometres, within the layer, and the azimuth of a short step on the chart."""
        lat, lon = np.radians([self.degrees(*place_km), self.degrees(*(place_km + way))]).T
        way_km = np.diff(erfa.gd2gc(_WGS84, lon, lat, self._layer_km * 1e3), axis=0)[0] / 1e3
        east = np.array([-np.sin(lon[0]), np.cos(lon[0]), 0])
        north = np.cross(erfa.s2c(lon[0], lat[0]), east)
        return float(np.linalg.norm(way_km)), float(
            np.degrees(np.arctan2(way_km @ east, way_km @ north)) % 360
        )

    def pierce(self, origin_m: Array, directions: Array, altitude_km: float, near_x_km: float) -> Array:
        """x, y and the cosine of the zenith angle where rays reach an altitude. NaN if they do not."""
        rays = np.ascontiguousarray(directions).reshape(-1, 3)
        found = _pierce(origin_m, rays, altitude_km * 1e3, self._axes, near_x_km / self._radius_km)
        found[:2] *= self._radius_km
        return found.reshape(3, *directions.shape[:-1])


@kernel
def _pierce(origin_m: Array, rays: Array, height_m: float, axes: Array, near: float) -> Array:
    """An ellipsoid whose axes are longer by a height lies within 0.2 m of that geodetic height."""
    wide = 1 / (_EQUATORIAL_M + height_m) ** 2
    tall = 1 / (_EQUATORIAL_M * (1 - _FLATTENING) + height_m) ** 2
    ox, oy, oz = origin_m[0], origin_m[1], origin_m[2]
    outside = wide * (ox * ox + oy * oy) + tall * oz * oz - 1
    found = np.full((3, len(rays)), np.nan)
    for i in range(len(rays)):
        dx, dy, dz = rays[i, 0], rays[i, 1], rays[i, 2]
        a, b = wide * (dx * dx + dy * dy) + tall * dz * dz, wide * (ox * dx + oy * dy) + tall * oz * dz
        if b >= 0 or b * b <= a * outside:
            continue
        distance_m = (-b - np.sqrt(b * b - a * outside)) / a
        x, y, z = wide * (ox + distance_m * dx), wide * (oy + distance_m * dy), tall * (oz + distance_m * dz)
        norm = 1 / np.sqrt(x * x + y * y + z * z)
        cosine = -norm * (x * dx + y * dy + z * dz)
        if cosine >= _GRAZING_COSINE:
            first = axes[0, 0] * x + axes[0, 1] * y + axes[0, 2] * z
            ahead = axes[1, 0] * x + axes[1, 1] * y + axes[1, 2] * z
            right = axes[2, 0] * x + axes[2, 1] * y + axes[2, 2] * z
            angle = np.arctan2(ahead, first)
            found[0, i] = angle + 2 * np.pi * np.floor((near - angle) / (2 * np.pi) + 0.5)
            found[1, i] = np.arctanh(min(max(norm * right, -0.999), 0.999))
            found[2, i] = cosine
    return found
