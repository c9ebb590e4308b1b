"""Paths aligned into a sinogram: the line x·cos θ + y·sin θ = offset, about the middle of the volume."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from streamproc.arrays import Array
from streamproc.geometry.box import BoxGrid
from streamproc.models.diffuse_surface.contour import Contour
from streamproc.models.diffuse_surface.paths import Paths

_LIT_SIGMAS = 5.0


@dataclass(frozen=True, eq=False)
class Cells:
    """The axes of a sinogram. Angles start at 0 and span half a turn; offsets are symmetric about 0."""

    origin: Array
    angles_rad: Array
    offsets: Array

    @classmethod
    def of(cls, layer: BoxGrid, angles: int) -> Self:
        pitch = layer.voxel[:2].min()
        half = int(np.ceil(np.hypot(*(layer.upper - layer.lower)[:2]) / 2 / pitch))
        middle = (layer.lower + layer.upper)[:2] / 2
        return cls(middle, np.arange(angles) * np.pi / angles, np.arange(-half, half + 1) * pitch)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.angles_rad), len(self.offsets)

    @property
    def pitch(self) -> float:
        return float(self.offsets[1] - self.offsets[0])

    def locate(self, entry: Array, exits: Array) -> tuple[Array, Array, Array]:
        """The flat index of the cell, the angle and the offset of the line from the entry to each exit."""
        step = np.pi / len(self.angles_rad)
        dx, dy = (exits - entry)[:, :2].T
        angle = (np.arctan2(dx, -dy) + step / 2) % np.pi - step / 2
        offset = _normals(angle) @ (entry[:2] - self.origin)
        cell = np.rint([angle / step, (offset - self.offsets[0]) / self.pitch]).astype(int)
        return np.asarray(np.ravel_multi_index(tuple(cell), self.shape, mode="clip")), angle, offset

    def crossing(self, contour: Contour) -> Array:
        """The cells whose line passes through the contour: what a complete measurement would fill."""
        reach = _normals(self.angles_rad) @ (contour.vertices - self.origin).T
        return np.asarray(
            (self.offsets > reach.min(axis=1)[:, None]) & (self.offsets < reach.max(axis=1)[:, None])
        )


@dataclass(frozen=True, eq=False)
class Sinogram:
    """All arrays are [angle, offset], and NaN in a cell that was not observed.

    `angle` and `offset` give the mean line of a cell's paths, which is nearer the truth than its centre.
    """

    cells: Cells
    absorbance: Array
    variance: Array
    angle: Array
    offset: Array

    @classmethod
    def align(cls, cells: Cells, views: Iterable[Paths]) -> Self:
        sums = np.zeros((8, cells.shape[0] * cells.shape[1]))
        for paths in views:
            cell, angle, offset = cells.locate(paths.entry, paths.exits)
            chord = paths.exits - paths.entry
            level = np.hypot(*chord[:, :2].T) / np.linalg.norm(chord, axis=1)
            weight = np.maximum(paths.reference[0], 0)
            terms = (*paths.target, *paths.reference, weight, weight * angle, weight * offset, weight * level)
            for total, term in zip(sums, terms, strict=True):
                np.add.at(total, cell, term)
        # Summing before the logarithm keeps noise in dark pixels from biasing it.
        sums[:, sums[2] <= _LIT_SIGMAS * np.sqrt(sums[3])] = np.nan
        target, target_variance, reference, reference_variance, weight, *moments = sums.reshape(
            8, *cells.shape
        )
        angle, offset, level = (each / weight for each in moments)
        target = np.maximum(target, np.sqrt(target_variance))
        variance = target_variance / target**2 + reference_variance / reference**2
        return cls(cells, level * np.log(reference / target), level**2 * variance, angle, offset)

    @property
    def observed(self) -> Array:
        return np.asarray(np.isfinite(self.absorbance))

    def chords(self, contour: Contour) -> tuple[Array, Array]:
        """The two ends on the contour of each observed cell's line."""
        normals = _normals(self.angle[self.observed])
        points = self.cells.origin + normals * self.offset[self.observed, None]
        along = normals[:, ::-1] * [-1, 1]
        enter, leave = (np.nan_to_num(each)[:, None] for each in contour.cross(points, along))
        return points + enter * along, points + leave * along

    def coverage(self, contour: Contour) -> float:
        """The share of the lines through the object that were observed."""
        crossing = self.cells.crossing(contour)
        return float((self.observed & crossing).sum() / max(crossing.sum(), 1))

    def distances(self, point: Array) -> Array:
        """How far each observed line passes from a point."""
        across = _normals(self.angle[self.observed]) @ (point - self.cells.origin)
        return np.asarray(np.abs(self.offset[self.observed] - across))


def _normals(angle_rad: Array) -> Array:
    return np.stack([np.cos(angle_rad), np.sin(angle_rad)], axis=-1)
