"""Points, directions and boxes as tuples, which compiled code keeps in registers."""

import math
from typing import TypeAlias

from numpy.random import Generator

from streamproc.jit import inlined

Vector: TypeAlias = tuple[float, float, float]


@inlined
def moved(at: Vector, way: Vector, distance: float) -> Vector:
    return at[0] + distance * way[0], at[1] + distance * way[1], at[2] + distance * way[2]


@inlined
def dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def span(lower: Vector, upper: Vector, at: Vector, way: Vector) -> tuple[float, float]:
    """The distances at which a half-line enters and leaves the box. It misses unless the first is less."""
    enter, leave = 0.0, math.inf
    for axis in range(3):
        per_m = 1 / (way[axis] or 1e-30)
        low, high = (lower[axis] - at[axis]) * per_m, (upper[axis] - at[axis]) * per_m
        enter, leave = max(enter, min(low, high)), min(leave, max(low, high))
    return enter, leave


@inlined
def place(lower: Vector, cell: Vector, shape: tuple[int, ...], at: Vector) -> tuple[int, int, int]:
    return (
        min(max(int((at[2] - lower[2]) / cell[2]), 0), shape[0] - 1),
        min(max(int((at[1] - lower[1]) / cell[1]), 0), shape[1] - 1),
        min(max(int((at[0] - lower[0]) / cell[0]), 0), shape[2] - 1),
    )


@inlined
def turned(way: Vector, cosine: float, random: Generator) -> Vector:
    """At a random azimuth about `way`, in the frame of Duff and others (2017)."""
    a = b = square = 2.0
    while not 0 < square <= 1:
        a, b = 2 * random.random() - 1, 2 * random.random() - 1
        square = a * a + b * b
    scale = math.sqrt(max(1 - cosine * cosine, 0) / square)
    x, y, z = way
    sign = math.copysign(1.0, z)
    shear = -1 / (sign + z)
    along = moved(
        (cosine * x, cosine * y, cosine * z),
        (1 + sign * x * x * shear, sign * x * y * shear, -sign * x),
        a * scale,
    )
    return moved(along, (x * y * shear, sign + y * y * shear, -y), b * scale)
