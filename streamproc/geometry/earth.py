"""The WGS-84 ellipsoid. Positions are Earth-fixed metres.

A place is its unit normal, "up", which has no trouble at the poles or the date line. The surface at
altitude h is taken as the ellipsoid with both axes h longer, which is right to under a metre.
"""

import erfa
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
    """From a normal this takes half the time of ERFA's `gd2gc`, which needs the angles."""
    surface = up * _SEMI_AXES_M**2 / np.sqrt(dot(up * _SEMI_AXES_M, up * _SEMI_AXES_M))[..., None]
    return np.asarray(surface + altitude_m * up)


def up_and_altitude_m(position: Array) -> tuple[Array, float]:
    """The normal through one point, and the point's height above the ellipsoid."""
    # The bare ufunc, as ERFA's wrapper takes several times as long as the work.
    longitude, latitude, altitude_m, _ = erfa.ufunc.gc2gd(erfa.WGS84, position)
    return erfa.s2c(longitude, latitude), float(altitude_m)


def up_from_degrees(latitude: Array, longitude: Array) -> Array:
    return np.asarray(erfa.s2c(np.radians(longitude), np.radians(latitude)))


def degrees_from_up(up: Array) -> tuple[Array, Array]:
    """Geodetic latitude and longitude."""
    x, y, z = np.moveaxis(up, -1, 0)
    return np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x))


def descend(origins: Array, directions: Array, altitude_m: float) -> tuple[Array, Array]:
    """How far rays from above travel to an altitude, and the normal there. NaN for a miss."""
    axes = _SEMI_AXES_M + altitude_m
    # One coordinate at a time, as NumPy is slow along an axis of three.
    (x, y, z), (dx, dy, dz) = ([each[..., i] / axes[i] for i in range(3)] for each in (origins, directions))
    a, b, c = dx * dx + dy * dy + dz * dz, x * dx + y * dy + z * dz, x * x + y * y + z * z - 1
    discriminant = b * b - a * c
    distance = (-b - np.sqrt(np.where((discriminant >= 0) & (b < 0) & (c > 0), discriminant, np.nan))) / a
    x, y, z = (x + distance * dx) / axes[0], (y + distance * dy) / axes[1], (z + distance * dz) / axes[2]
    length = np.sqrt(x * x + y * y + z * z)
    return distance, np.stack([x / length, y / length, z / length], axis=-1)
