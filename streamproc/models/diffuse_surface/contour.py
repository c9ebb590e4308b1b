"""The convex outline of the object in one layer, and where lines cross it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from streamproc.arrays import Array
from streamproc.jit import kernel


@dataclass(frozen=True, eq=False)
class Contour:
    """`vertices` run anticlockwise. A row (a, b, c) of `edges` has a·x + b·y + c ≤ 0 inside."""

    vertices: Array
    edges: Array

    @classmethod
    def around(cls, points: Array) -> Self | None:
        """The convex hull of points (x, y), or None if they enclose no area."""
        if len(points) < 3:
            return None
        try:
            hull = ConvexHull(points)
        except QhullError:
            return None
        return cls(hull.points[hull.vertices], np.ascontiguousarray(hull.equations))

    @property
    def area(self) -> float:
        return float(self._wedges().sum())

    @cached_property
    def centre(self) -> Array:
        corners = self.vertices[0] + self.vertices + np.roll(self.vertices, -1, axis=0)
        return np.asarray(np.average(corners / 3, axis=0, weights=self._wedges()))

    def cross(self, points: Array, directions: Array) -> tuple[Array, Array]:
        """Where the lines point + t·direction enter and leave, as t. NaN for a line that misses.

        Only x and y of the lines count, so a line in space meets the upright wall on this contour.
        """
        x, y, dx, dy = (np.array(each[:, axis], float) for each in (points, directions) for axis in (0, 1))
        enter, leave = _clip(self.edges, x, y, dx, dy)
        hit = (enter < leave) & np.isfinite(enter) & np.isfinite(leave)
        return np.where(hit, enter, np.nan), np.where(hit, leave, np.nan)

    def normals(self, points: Array) -> Array:
        """The outward normal at points on the contour."""
        turns = np.arctan2(*(self.vertices - self.centre).T[::-1])
        order = np.argsort(turns)
        edge = order[np.searchsorted(turns[order], np.arctan2(*(points[:, :2] - self.centre).T[::-1])) - 1]
        dx, dy = (np.roll(self.vertices, -1, axis=0) - self.vertices)[edge].T
        return np.asarray(np.column_stack([dy, -dx]) / np.hypot(dx, dy)[:, None])

    def contains(self, xs: Array, ys: Array) -> Array:
        """For a lattice of points, indexed [y, x]."""
        left, right = self.cross(np.column_stack([0 * ys, ys]), np.tile([1.0, 0.0], (len(ys), 1)))
        return np.asarray((xs >= left[:, None]) & (xs <= right[:, None]))

    def _wedges(self) -> Array:
        x, y = (self.vertices - self.vertices[0]).T
        return np.asarray((x * np.roll(y, -1) - y * np.roll(x, -1)) / 2)


@kernel
def _clip(edges: Array, x: Array, y: Array, dx: Array, dy: Array) -> tuple[Array, Array]:
    enter, leave = np.full(len(x), -np.inf), np.full(len(x), np.inf)
    for edge in range(len(edges)):
        a, b, c = edges[edge, 0], edges[edge, 1], edges[edge, 2]
        for i in range(len(x)):
            outside, rate = a * x[i] + b * y[i] + c, a * dx[i] + b * dy[i]
            t = -outside / rate if rate != 0 else (-np.inf if outside > 0 else np.inf)
            enter[i] = t if (rate < 0) & (t > enter[i]) else enter[i]
            leave[i] = t if (rate >= 0) & (t < leave[i]) else leave[i]
    return enter, leave
