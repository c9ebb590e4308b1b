"""Opaque balls of even brightness, and the layouts of the scenes."""

from dataclasses import dataclass

import numpy as np

from streamproc.arrays import Array

LARGE = 5
_RADII = (0.16, 0.28)
_GAP = 0.12
_REACH = 0.9
# Half a voxel of the preset across, so that a source is a point as far as the grid can tell.
SOURCE_RADIUS = 1 / 128
_SOURCE_SPACING = 0.15


@dataclass(frozen=True, eq=False)
class Balls:
    centres: Array
    radii: Array
    brightness: Array

    def first_hit(self, origins: Array, directions: Array) -> tuple[Array, Array]:
        """The ball that each ray meets first, or −1, and how far away. Directions are unit vectors."""
        shape = np.broadcast_shapes(origins.shape, directions.shape)[:-1]
        met, nearest = np.full(shape, -1), np.full(shape, np.inf)
        for index, (centre, radius) in enumerate(zip(self.centres, self.radii, strict=True)):
            offset = centre - origins
            along = np.einsum("...i,...i", offset, directions)
            half_chord_squared = along**2 - (np.einsum("...i,...i", offset, offset) - radius**2)
            hit = np.nonzero(half_chord_squared > 0)
            distance = along[hit] - np.sqrt(half_chord_squared[hit])
            nearer = (distance > 0) & (distance < nearest[hit])
            hit = tuple(axis[nearer] for axis in hit)
            met[hit], nearest[hit] = index, distance[nearer]
        return met, nearest

    def radiance(self, origins: Array, directions: Array) -> Array:
        return np.asarray(np.append(self.brightness, 0)[self.first_hit(origins, directions)[0]])

    def seen_from(self, points: Array, origins: Array) -> Array:
        """Whether nothing lies between each point, which is on or just inside a ball, and its origin."""
        distance = np.linalg.norm(points - origins, axis=-1)
        _, nearest = self.first_hit(origins, (points - origins) / distance[..., None])
        return np.asarray(nearest > distance - 1.01 * SOURCE_RADIUS)


def lay_out(sources: int, flat: bool, random: np.random.Generator) -> Balls:
    """Five large balls that glow; or five dark ones and point sources, of which the first is buried."""

    def anywhere(reach: float) -> Array:
        while np.linalg.norm(point := random.uniform(-reach, reach, 3) * [1, 1, 0 if flat else 0.4]) > reach:
            pass
        return point

    while True:
        radii = random.uniform(*_RADII, LARGE)
        centres = np.array([anywhere(_REACH - radius) for radius in radii])
        gaps = np.linalg.norm(centres - centres[:, None], axis=-1) - radii - radii[:, None]
        if gaps[np.triu_indices(LARGE, 1)].min() > _GAP:
            break
    if not sources:
        return Balls(centres, radii, random.permutation(np.linspace(0.4, 1, LARGE)))
    points = [centres[0]]
    while len(points) < sources:
        point = anywhere(_REACH)
        in_the_open = (np.linalg.norm(point - centres, axis=1) > radii + 2 * SOURCE_RADIUS).all()
        if in_the_open and np.linalg.norm(point - points, axis=1).min() > _SOURCE_SPACING:
            points.append(point)
    return Balls(
        np.vstack([centres, points]),
        np.append(radii, np.full(sources, SOURCE_RADIUS)),
        np.append(np.zeros(LARGE), random.uniform(0.5, 1, sources)),
    )
