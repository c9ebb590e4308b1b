"""The plane that the scene is painted on: an oblique Mercator chart about the start of the pass."""

import erfa
import numpy as np

from streamproc.arrays import Array

_WGS84 = 1
_RADIUS_KM = 6371.0


class Chart:
    """x runs along the first heading and y to its right, in kilometres at the layer's altitude."""

    def __init__(self, up: Array, heading: Array, layer_km: float) -> None:
        right = np.cross(heading, up)
        right /= np.linalg.norm(right)
        self._axes = np.array([up, np.cross(up, right), right])
        self._radius_km = _RADIUS_KM + layer_km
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

    def pierce(self, origin_m: Array, directions: Array, altitude_km: float, near_x_km: float) -> Array:
        """x, y and the cosine of the zenith angle where rays reach an altitude. NaN if they do not."""
        height_m = altitude_km * 1e3
        radius_m = np.linalg.norm(origin_m) - erfa.gc2gd(_WGS84, origin_m)[2] + height_m
        closest_m = -directions @ origin_m
        with np.errstate(invalid="ignore"):
            distance_m = closest_m - np.sqrt(closest_m**2 - origin_m @ origin_m + radius_m**2)
        missed = ~(distance_m > 0)
        distance_m[missed] = 0
        # From a sphere's answer, Newton's method on the geodetic height.
        for _ in range(3):
            lon, lat, height = erfa.gc2gd(_WGS84, origin_m + distance_m[..., None] * directions)
            up = erfa.s2c(lon, lat)
            cos_zenith = -(up * directions).sum(axis=-1)
            missed |= cos_zenith < 0.1
            distance_m += np.where(missed, 0, height - height_m) / np.maximum(cos_zenith, 0.1)
        return np.where(missed, np.nan, [*self.place(up, near_x_km), cos_zenith])
