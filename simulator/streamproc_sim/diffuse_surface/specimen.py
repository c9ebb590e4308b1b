"""The object: an upright tube, taller than the camera sees, with absorbing rods in it."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from streamproc.arrays import Array
from streamproc.jit import inlined, kernel
from streamproc_sim.diffuse_surface.settings import DiffuseSurfaceSettings, Rod

_SIDES = {"cylinder": 0, "triangle": 3, "square": 4, "hexagon": 6}
_RODS = 6
_ROD_RADII = (0.08, 0.26)
_ROD_GAP = 0.04


@dataclass(frozen=True, eq=False)
class Specimen:
    """About its own axis. `faces` holds the normals of a regular prism, and is empty for the cylinder.

    A row of `rods` is the centre, the 2×2 matrix that takes the rod to the unit circle, and the
    absorption that it adds to the body's.
    """

    faces: Array
    inradius: float
    rods: Array
    body: float

    @classmethod
    def of(cls, settings: DiffuseSurfaceSettings, random: np.random.Generator) -> Self:
        sides = _SIDES[settings.shape]
        turns = random.uniform(0, 2 * np.pi) + np.linspace(0, 2 * np.pi, sides, endpoint=False)
        faces = np.column_stack([np.cos(turns), np.sin(turns)])
        empty = cls(faces, math.cos(math.pi / sides) if sides else 1.0, np.empty((0, 7)), 0.0)
        rods = (
            _random_rods(empty, settings.peak_absorption, random) if settings.rods is None else settings.rods
        )
        rows = []
        for rod in rods:
            cos, sin = math.cos(math.radians(rod.turn_deg)), math.sin(math.radians(rod.turn_deg))
            to_circle = np.array([[cos, sin], [-sin, cos]]) / np.array(rod.radii)[:, None]
            rows.append([*rod.centre, *to_circle.ravel(), rod.absorption - settings.body_absorption])
        return cls(faces, empty.inradius, np.reshape(rows, (-1, 7)), settings.body_absorption)

    def clearance(self, points: Array) -> Array:
        """The distance to the wall, which is negative outside."""
        reach = (points @ self.faces.T).max(axis=-1) if len(self.faces) else np.linalg.norm(points, axis=-1)
        return np.asarray(self.inradius - reach)

    def absorption(self, points: Array) -> Array:
        total = np.full(points.shape[:-1], self.body)
        for rod in self.rods:
            total += rod[6] * (np.linalg.norm((points - rod[:2]) @ rod[2:6].reshape(2, 2).T, axis=-1) < 1)
        return np.asarray(total * (self.clearance(points) > 0))

    def first_hit(self, origin: Array, directions: Array) -> tuple[Array, Array]:
        """Where lines in the plane meet the wall, and its outward normal there. NaN for a miss."""
        origin, directions = (each.copy() for each in np.broadcast_arrays(origin, directions))
        points = origin + directions * _entries(self.faces, self.inradius, origin, directions)[:, None]
        return points, self.faces[(points @ self.faces.T).argmax(axis=1)] if len(self.faces) else points

    def mean_absorption(self, start: Array, ends: Array) -> Array:
        """Along the straight lines from one point to many."""
        return _mean_absorptions(self.rods, self.body, start, ends)


def _random_rods(empty: Specimen, peak: float, random: np.random.Generator) -> list[Rod]:
    """Apart from each other, out to the wall. The first has the peak absorption and covers the axis."""
    rods: list[Rod] = []
    scale = math.sqrt(empty.inradius)
    while len(rods) < _RODS:
        radii = random.uniform(*_ROD_RADII, 2) * scale
        centre = random.uniform(-1, 1, 2) * (1.0 if rods else radii.min() / 2)
        gaps = [math.dist(centre, rod.centre) - max(rod.radii) for rod in rods]
        if min([float(empty.clearance(centre)), *gaps]) > radii.max() + _ROD_GAP:
            absorption, turn_deg = peak * (random.uniform(0.25, 1) if rods else 1), random.uniform(0, 180)
            rods.append(
                Rod(centre=tuple(centre), radii=tuple(radii), absorption=absorption, turn_deg=turn_deg)
            )
        else:
            scale *= 0.999  # so that a crowded tube still finds room
    return rods


@inlined
def _in_circle(x: float, y: float, dx: float, dy: float) -> tuple[float, float]:
    a, b = dx * dx + dy * dy, x * dx + y * dy
    discriminant = b * b - a * (x * x + y * y - 1)
    if discriminant <= 0:
        return 0.0, 0.0
    return (-b - math.sqrt(discriminant)) / a, (-b + math.sqrt(discriminant)) / a


@inlined
def within_wall(
    faces: Array, inradius: float, x: float, y: float, dx: float, dy: float
) -> tuple[float, float]:
    """The range of t for which (x, y) + t·(dx, dy) is inside. It is empty for a miss."""
    if len(faces) == 0:
        return _in_circle(x, y, dx, dy)
    enter, leave = -math.inf, math.inf
    for i in range(len(faces)):
        room, rate = inradius - faces[i, 0] * x - faces[i, 1] * y, faces[i, 0] * dx + faces[i, 1] * dy
        if rate > 0:
            leave = min(leave, room / rate)
        elif rate < 0:
            enter = max(enter, room / rate)
        elif room < 0:
            leave = -math.inf
    return enter, leave


@inlined
def absorption_along(rods: Array, body: float, x: float, y: float, dx: float, dy: float) -> float:
    """The mean from (x, y) to (x + dx, y + dy)."""
    total = body
    for i in range(len(rods)):
        u, v, a, b, c, d = x - rods[i, 0], y - rods[i, 1], rods[i, 2], rods[i, 3], rods[i, 4], rods[i, 5]
        enter, leave = _in_circle(a * u + b * v, c * u + d * v, a * dx + b * dy, c * dx + d * dy)
        total += rods[i, 6] * max(min(leave, 1.0) - max(enter, 0.0), 0.0)
    return total


@kernel
def _entries(faces: Array, inradius: float, origins: Array, directions: Array) -> Array:
    found = np.empty(len(origins))
    for i in range(len(origins)):
        enter, leave = within_wall(
            faces, inradius, origins[i, 0], origins[i, 1], directions[i, 0], directions[i, 1]
        )
        found[i] = enter if enter < leave else np.nan
    return found


@kernel
def _mean_absorptions(rods: Array, body: float, start: Array, ends: Array) -> Array:
    found = np.empty(len(ends))
    for i in range(len(ends)):
        found[i] = absorption_along(
            rods, body, start[0], start[1], ends[i, 0] - start[0], ends[i, 1] - start[1]
        )
    return found
