"""Solid bodies for lightcurves: a ball, or a union of convex parts."""

from dataclasses import dataclass
from itertools import product
from typing import Literal, Protocol

import numpy as np

from streamproc.arrays import Array

ShapeName = Literal["rock", "square", "disc", "cross"]

_ROCK_CORNERS = 14
_ROCK_AXES = (0.9, 0.65, 0.55)


class Body(Protocol):
    def first_hit(self, origins: Array, direction: Array) -> tuple[Array, Array]:
        """The distance to the surface along parallel rays, infinite for a miss, and the normal there."""

    def contains(self, points: Array) -> Array: ...

    def hull(self) -> "Body": ...


@dataclass(frozen=True)
class Ball:
    radius: float

    def first_hit(self, origins: Array, direction: Array) -> tuple[Array, Array]:
        along = -origins @ direction
        half_chord_squared = along**2 - (origins**2).sum(axis=1) + self.radius**2
        distance = along - np.sqrt(np.maximum(half_chord_squared, 0))
        normals = (origins + distance[:, None] * direction) / self.radius
        return np.where((half_chord_squared > 0) & (distance > 0), distance, np.inf), normals

    def contains(self, points: Array) -> Array:
        return np.asarray(np.linalg.norm(points, axis=-1) < self.radius)

    def hull(self) -> Body:
        return self


class Solid:
    """The union of the convex hulls of sets of corners. Corners in the plane make a prism along z."""

    def __init__(self, *corner_sets: Array) -> None:
        from scipy.spatial import ConvexHull

        self._corner_sets = corner_sets
        planes = [ConvexHull(corners).equations for corners in corner_sets]
        self._parts = [
            (np.pad(each[:, :-1], ((0, 0), (0, 4 - each.shape[1]))), -each[:, -1]) for each in planes
        ]

    def first_hit(self, origins: Array, direction: Array) -> tuple[Array, Array]:
        nearest, normals = np.full(len(origins), np.inf), np.zeros_like(origins)
        for faces, heights in self._parts:
            facing = faces @ direction
            meets = (heights - origins @ faces.T) / np.where(facing == 0, 1e-30, facing)
            entries = meets[:, facing < 0]
            enter, leave = entries.max(axis=1), meets[:, facing >= 0].min(axis=1)
            hit = (enter > 0) & (enter < leave) & (enter < nearest)
            nearest[hit], normals[hit] = enter[hit], faces[facing < 0][entries[hit].argmax(axis=1)]
        return nearest, normals

    def contains(self, points: Array) -> Array:
        inside = np.zeros(points.shape[:-1], bool)
        for faces, heights in self._parts:
            inside |= np.logical_and.reduce([points @ n < h for n, h in zip(faces, heights, strict=True)])
        return inside

    def hull(self) -> Body:
        return Solid(np.vstack(self._corner_sets))


def make_body(name: ShapeName, flat: bool, random: np.random.Generator) -> Body:
    """Turned at random, and within 0.9 of the origin. In space, a square is a cube and a disc a ball."""
    from scipy.stats import special_ortho_group

    dimensions = 2 if flat else 3
    turn = special_ortho_group.rvs(dimensions, random_state=random)
    box = np.array(list(product((-1, 1), repeat=dimensions)))
    if name == "disc":
        return Ball(0.7)
    if name == "square":
        return Solid(0.5 * box @ turn)
    if name == "cross":
        return Solid(*(box * np.where(long, 0.8, 0.22) @ turn for long in np.eye(dimensions, dtype=bool)))
    corners = random.normal(size=(_ROCK_CORNERS, dimensions))
    return Solid(corners / np.linalg.norm(corners, axis=1, keepdims=True) * _ROCK_AXES[:dimensions] @ turn)
