"""What the shots of one layer have observed, and how the rig that took them was set."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from streamproc.arrays import Array
from streamproc.geometry.box import BoxGrid
from streamproc.models.diffuse_surface.admm import Admm
from streamproc.models.diffuse_surface.adviser import Rig, blind_centre_warning
from streamproc.models.diffuse_surface.back_projection import filtered_back_projection
from streamproc.models.diffuse_surface.chords import Matrix, chord_matrix
from streamproc.models.diffuse_surface.contour import Contour
from streamproc.models.diffuse_surface.paths import Paths
from streamproc.models.diffuse_surface.settings import DiffuseSurfaceSettings
from streamproc.models.diffuse_surface.shots import Shot, bearing_rad
from streamproc.models.diffuse_surface.sinogram import Cells, Sinogram

_SAMPLES_PER_VOXEL = 8
_RIG_VIEWS = 32


@dataclass(frozen=True, eq=False)
class Survey:
    grid: BoxGrid
    contour: Contour
    sinogram: Sinogram
    rig: Rig

    @classmethod
    def of(
        cls,
        pairs: Sequence[tuple[Shot, Shot]],
        contour: Contour,
        grid: BoxGrid,
        settings: DiffuseSurfaceSettings,
    ) -> Self | None:
        """None if no lit path crosses the contour."""
        paths = (Paths.of(*each, contour, grid, settings.max_exit_angle_deg) for each in pairs)
        sinogram = Sinogram.align(Cells.of(grid, settings.angles), paths)
        if not sinogram.observed.any():
            return None
        some = [target for target, _ in pairs[:: len(pairs) // _RIG_VIEWS + 1]]
        return cls(grid, contour, sinogram, _measure_rig(some, contour))

    def matrix(self) -> Matrix:
        """From the layer to the observed cells of the sinogram."""
        return chord_matrix(self.grid, *self.sinogram.chords(self.contour))

    def solver(self, settings: DiffuseSurfaceSettings, start: Array | None = None) -> Admm:
        observed = self.sinogram.observed
        data, variance = self.sinogram.absorbance[observed], self.sinogram.variance[observed]
        # Square voxels cannot fit a curved edge, however small the noise.
        variance = variance + settings.model_error**2 * np.mean(data**2)
        return Admm(self.matrix(), data, variance, self.fill() > 0, settings.tv, start)

    def back_projection(self) -> Array:
        return filtered_back_projection(self.sinogram, *self._lattice(1))

    def fill(self) -> Array:
        """The share of each voxel that lies inside the contour."""
        _, rows, cols = self.grid.shape
        inside = self.contour.contains(*self._lattice(_SAMPLES_PER_VOXEL))
        return np.asarray(
            inside.reshape(rows, _SAMPLES_PER_VOXEL, cols, -1).mean(axis=(1, 3), dtype=np.float32)
        )

    def findings(self) -> dict[str, Any]:
        """Offsets are in units of the radius of a circle as large as the contour."""
        radius = float(np.sqrt(self.contour.area / np.pi))
        offsets = self.sinogram.distances(self.contour.centre) / radius
        nearest, warnings = float(offsets.min()), []
        centre_observed = nearest * radius <= self.sinogram.cells.pitch
        if not centre_observed:
            warnings.append(blind_centre_warning(self.rig, nearest))
        room = np.minimum(
            self.contour.vertices - self.grid.lower[:2], self.grid.upper[:2] - self.contour.vertices
        )
        if (room < (self.grid.upper - self.grid.lower)[:2] / 500).any():
            warnings.append("the hull reaches the side of the volume: enlarge the volume or add silhouettes")
        return {
            "field_of_view_deg": self.rig.field_of_view_deg,
            "light_angle_deg": self.rig.light_angle_deg,
            "best_light_angle_deg": self.rig.best_light_angle_deg,
            "coverage": self.sinogram.coverage(self.contour),
            "cylinder_coverage": self.rig.coverage,
            "nearest_offset": nearest,
            "farthest_offset": float(offsets.max()),
            "centre_observed": centre_observed,
            "warnings": warnings,
        }

    def _lattice(self, samples: int) -> list[Array]:
        """The x and the y of `samples` points a side in each voxel."""
        lower, voxel, counts = self.grid.lower, self.grid.voxel, self.grid.shape[::-1]
        return [lower[i] + voxel[i] * (np.arange(counts[i] * samples) + 0.5) / samples for i in (0, 1)]


def _measure_rig(shots: Sequence[Shot], contour: Contour) -> Rig:
    """The median over the shots of the angle that the contour fills, and of the light's angle."""
    angles = []
    for shot in shots:
        outline = np.vstack([contour.centre, contour.vertices])
        points = np.column_stack([outline, np.full(len(outline), shot.light.point[2])])
        bearings = np.exp(1j * np.nan_to_num(bearing_rad(shot.camera, points)))
        light = complex(*shot.light.direction[:2])
        angles.append((np.ptp(np.angle(bearings / bearings[0])), abs(np.angle(light / bearings[0]))))
    field_of_view_deg, light_angle_deg = np.degrees(np.median(angles, axis=0)).tolist()
    return Rig(min(field_of_view_deg, 179.0), light_angle_deg)
