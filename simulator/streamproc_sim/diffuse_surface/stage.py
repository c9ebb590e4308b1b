"""What the camera sees at one position of the stage. The world turns with the object, about z."""

import numpy as np

from streamproc.arrays import Array
from streamproc.wire.camera import PinholeCamera
from streamproc.wire.inbound import Beam
from streamproc_sim.diffuse_surface.settings import DiffuseSurfaceSettings
from streamproc_sim.diffuse_surface.specimen import Specimen
from streamproc_sim.diffuse_surface.transport import scattered, trace_photons, unscattered

_SILHOUETTE_SAMPLES = 32
_LIT_SAMPLES = 3
_BEAM_SAMPLES = (-1 / 3, 0.0, 1 / 3)
# The lens is this much wider than the object, so that silhouettes show both edges.
_LENS_MARGIN = 1.1
# What an empty cylinder's wall receives in the beam's plane: 1 / 4π.
_NOMINAL_IRRADIANCE = 0.25 / np.pi


class Stage:
    """Images are in units of the nominal exposure."""

    def __init__(self, specimen: Specimen, settings: DiffuseSurfaceSettings, turn_rad: float) -> None:
        self._specimen, self._settings = specimen, settings
        half_view, offset = np.radians(settings.field_of_view_deg) / 2, np.array(settings.offset)
        self._towards_camera = _unit(turn_rad)
        self._light = _unit(turn_rad + np.radians(settings.light_angle_deg))
        position, right = self._towards_camera / np.sin(half_view), _unit(turn_rad + np.pi / 2)
        focal = settings.pixels / 2 / (np.tan(half_view) * (_LENS_MARGIN + 2 * np.hypot(*offset)))
        middle_col, middle_row = (settings.pixels - 1) / 2, (settings.rows - 1) / 2
        self.camera = PinholeCamera(
            K=((focal, 0, middle_col), (0, focal, middle_row), (0, 0, 1)),
            R=((*right, 0), (0, 0, -1), (*-self._towards_camera, 0)),
            position=(*position, 0),
        )
        self.beam = Beam(origin=(*(-3 * self._light), settings.beam_height), direction=(*self._light, 0))
        self._right, self._focal, self._from_axis = right, focal, position - offset

    def background(self) -> Array:
        """An unevenly lit screen that stands still behind the stage."""
        rows, cols = np.indices((self._settings.rows, self._settings.pixels)) / self._settings.pixels
        return np.asarray(0.35 + 0.15 * cols + 0.04 * np.sin(23 * cols + 31 * rows))

    def silhouette(self) -> Array:
        """The pale object under the room's light."""
        wall, normals, _ = self._look(_SILHOUETTE_SAMPLES)
        shaded = (0.9 + 0.4 * normals @ self._towards_camera) * _skin(wall)
        uncovered = self._pixels(np.isnan(shaded))
        return np.asarray(self._pixels(np.nan_to_num(shaded)) + uncovered * self.background())

    def lit(self, seed: tuple[int, ...]) -> Array:
        """The reference object and the target in the dark, by the light of the beam."""
        specimen, scattering = self._specimen, self._settings.scattering
        across = np.outer(_BEAM_SAMPLES, self._light[::-1] * [-1, 1]) * self._settings.beam_width
        spots = list(zip(*specimen.first_hit(across - self._settings.offset, self._light), strict=True))
        wall, normals, depths = self._look(_LIT_SAMPLES)
        rises = ((self._settings.rows - 1) / 2 - np.arange(self._settings.rows)) / self._focal
        heights = np.outer(rises, depths) - self._settings.beam_height
        each = [unscattered(specimen, scattering, *spot, wall, normals, heights) for spot in spots]
        irradiance = np.nan_to_num(each).mean(axis=0)
        entry, normal = spots[len(spots) // 2]
        if scattering and np.isfinite(entry).all():
            photons = trace_photons(specimen, scattering, entry, normal, self._settings.photons, seed)
            irradiance += scattered(specimen, photons, wall, heights)
        return self._pixels(np.nan_to_num(irradiance * _skin(wall) / _NOMINAL_IRRADIANCE))

    def _look(self, samples: int) -> tuple[Array, Array, Array]:
        """For `samples` rays across each column: the point of the wall, its normal and its depth."""
        count = self._settings.pixels * samples
        slopes = (np.arange(count) - (count - 1) / 2) / samples / self._focal
        directions = np.outer(slopes, self._right) - self._towards_camera
        wall, normals = self._specimen.first_hit(self._from_axis, directions)
        return wall, normals, (self._from_axis - wall) @ self._towards_camera

    def _pixels(self, samples: Array) -> Array:
        return np.asarray(samples.reshape(*samples.shape[:-1], self._settings.pixels, -1).mean(axis=-1))


def _skin(wall: Array) -> Array:
    """The skin lets light out unevenly, which the reference has to cancel."""
    turn = np.arctan2(wall[:, 1], wall[:, 0])
    return np.asarray(1 + 0.12 * np.sin(5 * turn) + 0.06 * np.cos(17 * turn))


def _unit(angle_rad: float) -> Array:
    return np.array([np.cos(angle_rad), np.sin(angle_rad)])
