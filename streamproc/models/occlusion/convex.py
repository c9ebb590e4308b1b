"""A convex body from the areas of its facets (Minkowski's problem), in the plane or in space."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.optimize import minimize
from scipy.spatial import ConvexHull

from streamproc.arrays import Array
from streamproc.geometry.box import BoxGrid

_GOLDEN_ANGLE_RAD = np.pi * (3 - np.sqrt(5))
# Every facet keeps a little area, so that the body is bounded whatever the fit gave.
_SMALLEST_AREA = 1e-3
_NEAREST_FACET = 1e-3
_ITERATIONS = 150
_LINES_PER_SIDE = 2


def even_normals(count: int, dimensions: int) -> Array:
    """Unit vectors spread evenly over the circle or the sphere."""
    index = np.arange(count)
    if dimensions == 2:
        return np.stack([np.cos(2 * np.pi * index / count), np.sin(2 * np.pi * index / count)], axis=1)
    z, turn = 1 - (2 * index + 1) / count, index * _GOLDEN_ANGLE_RAD
    return np.stack([np.sqrt(1 - z * z) * np.cos(turn), np.sqrt(1 - z * z) * np.sin(turn), z], axis=1)


@dataclass(frozen=True, eq=False)
class Polytope:
    """The points x with normals·x ≤ heights. The origin is inside."""

    normals: Array
    heights: Array

    @classmethod
    def with_areas(cls, normals: Array, areas: Array) -> Self:
        """The body with these facets, with its centroid at the origin.

        Its heights minimise areas·heights at a fixed volume, which is a convex problem, and the
        derivative of the volume by a height is that facet's area.
        """
        dimensions = normals.shape[1]
        shares = np.maximum(areas / areas.sum(), _SMALLEST_AREA / len(areas))
        # The facets of a closed surface cancel. Any remainder would let the body drift without end.
        shares *= 1 - normals @ np.linalg.solve(normals.T * shares @ normals, shares @ normals)

        def cost(heights: Array) -> tuple[float, Array]:
            found = cls(normals, heights).areas()
            volume = found @ heights / dimensions
            return shares @ heights - np.log(volume) / dimensions, shares - found / (dimensions * volume)

        bounds, options = [(_NEAREST_FACET, None)] * len(areas), {"maxiter": _ITERATIONS}
        heights = minimize(cost, np.ones(len(areas)), jac=True, bounds=bounds, options=options).x
        body = cls(normals, heights)
        scale = (areas.sum() / body.areas().sum()) ** (1 / (dimensions - 1))
        return cls(normals, scale * (heights - normals @ body._centroid()))

    def corners(self) -> Array:
        return self._dual()[1]

    def areas(self) -> Array:
        """Each facet as a fan of triangles from the foot of its normal; in the plane, of two segments."""
        dual, corners = self._dual()
        dimensions, areas = self.normals.shape[1], np.zeros(len(self.heights))
        for left_out in range(dimensions):
            if dimensions == 2:
                (i, j), edge = np.roll(dual.simplices, left_out, axis=1).T, np.ones(len(corners))
            else:
                # Each edge is met from both of its ends, and serves both of its facets each time.
                pair = np.delete(dual.simplices, left_out, axis=1)
                i, j = np.vstack([pair, pair[:, ::-1]]).T
                edge = np.tile(np.linalg.norm(corners - corners[dual.neighbors[:, left_out]], axis=1), 2) / 4
            cosine = (self.normals[i] * self.normals[j]).sum(axis=1)
            reach = (self.heights[j] - self.heights[i] * cosine) / np.sqrt(np.maximum(1 - cosine**2, 1e-12))
            areas += np.bincount(i, edge * reach, len(areas))
        return areas

    def filling(self, grid: BoxGrid) -> Array:
        """The share of each voxel that the body fills when it stands at the grid's centre."""
        (nz, ny, nx), fine = grid.shape, _LINES_PER_SIDE
        normals = np.pad(self.normals, ((0, 0), (0, 3 - self.normals.shape[1])))
        y, z = (
            ((np.arange(size * fine) + 0.5) / fine - size / 2) * side
            for size, side in ((ny, grid.voxel[1]), (nz, grid.voxel[2]))
        )
        along = np.where(normals[:, 0] == 0, 1e-30, normals[:, 0]) * grid.voxel[0]
        faces, filled = np.arange(nx) - nx / 2, np.zeros(grid.shape, np.float32)
        for layer, height in enumerate(z):
            # Where each line along x enters and leaves the body, in voxels.
            meets = (self.heights - height * normals[:, 2] - y[:, None] * normals[:, 1]) / along
            enter, leave = meets[:, along < 0].max(axis=1)[:, None], meets[:, along > 0].min(axis=1)[:, None]
            covered = np.maximum(np.minimum(leave, faces + 1) - np.maximum(enter, faces), 0)
            filled[layer // fine] += covered.reshape(ny, fine, nx).mean(axis=1) / fine
        return np.minimum(filled, 1)

    def _dual(self) -> tuple[ConvexHull, Array]:
        """The polar body, whose faces are this one's corners, and those corners."""
        dual = ConvexHull(self.normals / self.heights[:, None])
        return dual, -dual.equations[:, :-1] / dual.equations[:, -1:]

    def _centroid(self) -> Array:
        corners = self.corners()
        cones = corners[ConvexHull(corners, qhull_options="QJ").simplices]
        weights = np.abs(np.linalg.det(cones))
        return np.asarray(weights @ cones.sum(axis=1) / (weights.sum() * (corners.shape[1] + 1)))
