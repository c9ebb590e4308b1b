"""The WGS-84 ellipsoid. Positions are Earth-fixed metres.

A place is its unit normal, "up", which has no trouble at the poles or the date line. The surface at
altitude h is taken as the ellipsoid with both axes h longer, which is right to under a metre.
"""

import math

import numpy as np

from streamproc.arrays import Array

EQUATORIAL_RADIUS_M = 6_378_137.0
POLAR_RADIUS_M = EQUATORIAL_RADIUS_M * (1 - 1 / 298.257223563)
MEAN_RADIUS_M = 6_371_008.8

_SEMI_AXES_M = np.array([EQUATORIAL_RADIUS_M, EQUATORIAL_RADIUS_M, POLAR_RADIUS_M])


def dot(a: Array, b: Array) -> Array:
    return np.asarray(np.einsum("...i,...i->...", a, b))


def unit(vectors: Array) -> Array:
    return np.asarray(vectors / np.sqrt(dot(vectors, vectors))[..., None])


def position_m(up: Array, altitude_m: float | Array) -> Array:
    surface = up * _SEMI_AXES_M**2 / np.sqrt(dot(up * _SEMI_AXES_M, up * _SEMI_AXES_M))[..., None]
    return np.asarray(surface + altitude_m * up)


def up_and_altitude_m(position: Array) -> tuple[Array, float]:
    """The normal through one point, and the point's height above the ellipsoid."""
    x, y, z = (float(each) for each in position)
    a, b, radial, altitude = EQUATORIAL_RADIUS_M, POLAR_RADIUS_M, math.hypot(x, y), 0.0
    for _ in range(3):
        latitude = math.atan2(z * ((a + altitude) / (b + altitude or b)) ** 2, radial)
        cos, sin = math.cos(latitude), math.sin(latitude)
        altitude = radial * cos + z * sin - math.hypot(a * cos, b * sin)
    longitude = math.atan2(y, x)
    return np.array([cos * math.cos(longitude), cos * math.sin(longitude), sin]), altitude


def up_from_degrees(latitude: Array, longitude: Array) -> Array:
    lat, lon = np.broadcast_arrays(np.radians(latitude), np.radians(longitude))
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def degrees_from_up(up: Array) -> tuple[Array, Array]:
    """Geodetic latitude and longitude."""
    x, y, z = np.moveaxis(up, -1, 0)
    return np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x))


def descend(origins: Array, directions: Array, altitude_m: float) -> tuple[Array, Array]:
    """How far rays from above travel to an altitude, and the normal there. NaN for a miss."""
    axes = _SEMI_AXES_M + altitude_m
    start, step = origins / axes, directions / axes
    a, b, c = dot(step, step), dot(start, step), dot(start, start) - 1
    discriminant = b * b - a * c
    distance = (-b - np.sqrt(np.where((discriminant >= 0) & (b < 0) & (c > 0), discriminant, np.nan))) / a
    return distance, unit((start + distance[..., None] * step) / axes)
