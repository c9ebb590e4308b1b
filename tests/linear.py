"""Small projection problems, with their operators on any back end and as dense matrices."""

from dataclasses import replace
from functools import cache

import erfa
import numpy as np

from streamproc.config.solver import SolverConfig
from streamproc.config.volume import VolumeConfig
from streamproc.geometry.box import BoxGrid
from streamproc.geometry.camera import Pinhole
from streamproc.models.track import following
from streamproc.projection.cpu import CpuBackend
from streamproc.projection.projector import make_projector
from streamproc.solvers.measurement import Measurement
from streamproc.solvers.solver import solver_class
from support import look_at

WGS84 = 1


class Operator:
    """A projector and its cameras, taking and giving host arrays."""

    def __init__(self, grid, cameras, backend, projector, **settings):
        self.backend = backend
        self.projector = make_projector(grid, backend, SolverConfig(projector=projector, **settings))
        self.plans = [self.projector.plan(camera) for camera in cameras]

    def __call__(self, volume):
        return np.array([self.backend.download(each) for each in self.projector.forward(volume, self.plans)])

    def T(self, images):
        return self.backend.download(self.projector.adjoint(images, self.plans))

    def solver(self, method):
        return solver_class(method)(self.projector, self.projector.settings)

    def views(self, images, valid=None):
        valid = np.ones(np.shape(images), bool) if valid is None else valid
        return [Measurement.of(self.projector, *each) for each in zip(self.plans, images, valid, strict=True)]


def box(lower, upper, shape):
    return BoxGrid.from_config(VolumeConfig(lower=lower, upper=upper, shape=shape))


def voxel_centres(grid):
    """World points, indexed like the volume."""
    z, y, x = np.indices(grid.shape) + 0.5
    return grid.lower + grid.voxel * np.stack([x, y, z], axis=-1)


def ring(count, distance=5.0, **camera):
    """Cameras around the origin at changing heights, so that they face all three axes."""
    turns, heights = np.arange(count) * 2.4 + 0.2, np.resize([0.1, -0.3, 1.3], count)
    places = np.stack([np.cos(turns) * np.cos(heights), np.sin(turns) * np.cos(heights), np.sin(heights)], 1)
    return [look_at(distance * place, (0.05, -0.03, 0.02), up=(0.5, 0.1, 0.9), **camera) for place in places]


def orbit(count, lat=30.0, lon=10.0, heading=50.0, step_km=25.0, focal=40.0, shape=(32, 32), tilt=0.0):
    """Cameras 420 km up that look down and move along a great circle. Angles are in degrees."""
    start = erfa.gd2gc(WGS84, np.radians(lon), np.radians(lat), 420e3)
    up = start / np.linalg.norm(start)
    east = np.cross([0, 0, 1], up) / np.hypot(*up[:2])
    ahead = np.sin(np.radians(heading)) * east + np.cos(np.radians(heading)) * np.cross(up, east)
    cameras = []
    for angle in np.arange(count) * step_km / 6371:
        out, on = np.cos(angle) * up + np.sin(angle) * ahead, np.cos(angle) * ahead - np.sin(angle) * up
        position = np.linalg.norm(start) * out
        aim = -out + np.tan(np.radians(tilt)) * (0.6 * on + 0.8 * np.cross(on, out))
        cameras.append(look_at(position, position + aim, focal, shape, up=on))
    return cameras


def track(cameras, **volume):
    """A grid that holds every ray of the cameras."""
    grid = following.open_grid(cameras, VolumeConfig(kind="track", **volume), None, 0)
    rows = []
    for camera in cameras:
        grid.centre_line.follow(following.nadir_up(camera))
        rows += following.reach(grid, camera)
    return replace(grid, first_row=min(rows), rows=max(rows) + 1 - min(rows))


def pixel_directions(camera: Pinhole):
    """Unit vectors straight from K and R, for a camera with no distortion."""
    rows, cols = np.indices(camera.shape)
    directions = np.stack([cols, rows, np.ones_like(rows)], axis=-1) @ np.linalg.inv(camera.K @ camera.R).T
    return directions / np.linalg.norm(directions, axis=-1, keepdims=True)


@cache
def small_problem(volume):
    if volume == "box":
        return box((-1, -0.9, -0.8), (1, 0.9, 0.8), (9, 8, 8)), ring(6, focal=22.0, shape=(11, 12))
    cameras = orbit(6, focal=14.0, shape=(9, 10), step_km=30.0)
    return track(cameras, layers=4, voxel=30e3), cameras


@cache
def dense(volume, projector):
    """The small problem's matrix, indexed [view, pixel, voxel], read off the CPU's forward projector."""
    grid, cameras = small_problem(volume)
    operator = Operator(grid, cameras, CpuBackend(), projector)
    units = np.eye(np.prod(grid.shape), dtype=np.float32).reshape(-1, *grid.shape)
    return np.stack([operator(unit).reshape(len(cameras), -1) for unit in units], axis=-1).astype(float)


def assert_close(actual, expected, share):
    """No error is larger than this share of the largest expected value, which must not be zero."""
    size = np.abs(expected).max()
    assert size > 0
    np.testing.assert_allclose(np.ravel(actual), np.ravel(expected), rtol=0, atol=share * size)
