"""Both projectors against line integrals known in closed form."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from linear import Operator, assert_close, box, pixel_directions, ring, voxel_centres
from streamproc.geometry.camera import Parallel
from streamproc.projection.shear_warp.fan import Fan
from support import look_at

pytestmark = pytest.mark.parametrize("projector", ["exact", "fast"])

GRID = box((-1, -1, -1), (1, 1, 1), (40, 32, 48))
CAMERAS = ring(6, focal=70.0, shape=(30, 34))
CENTRE = np.array([0.15, -0.2, 0.1])


def miss_distances(origins, directions):
    return np.linalg.norm(np.cross(CENTRE - origins, directions), axis=-1)


def blob(distance, sigma=0.2):
    """A Gaussian, whose integral along a line is its value at the nearest point times σ·√(2π)."""
    return np.exp(-0.5 * (distance / sigma) ** 2)


BLOB = blob(np.linalg.norm(voxel_centres(GRID) - CENTRE, axis=-1))
BLOB_WIDTH = 0.2 * np.sqrt(2 * np.pi)
# Voxels are flat, which costs up to half a voxel times the blob's steepest slope.
STAIRCASE = GRID.voxel.max() / 2 * np.exp(-0.5) / 0.2


@pytest.mark.parametrize("axis", [0, 1, 2])
@pytest.mark.parametrize("side", [-1, 1])
def test_slab_is_its_thickness_over_the_cosine(backend, projector, axis, side):
    position = np.roll([4.0 * side, 0.8, -0.5], axis)
    camera = look_at(position, (0, 0, 0), 90.0, (16, 18), up=np.roll([0.1, 0.2, 1], axis))
    slab = np.abs(voxel_centres(GRID)[..., axis]) < 0.25
    operator = Operator(GRID, [camera], backend, projector)
    assert isinstance(operator.plans[0], Fan) == (projector == "fast")
    assert_close(operator(slab), 0.5 / np.abs(pixel_directions(camera)[..., axis]), 1e-5)


def test_sphere_is_its_chord(backend, projector):
    radius, distances = 0.7, np.linalg.norm(voxel_centres(GRID) - CENTRE, axis=-1)
    sphere = np.clip((radius - distances) / GRID.voxel.mean() + 0.5, 0, 1)
    for camera, image in zip(CAMERAS, Operator(GRID, CAMERAS, backend, projector)(sphere), strict=True):
        miss = miss_distances(camera.position, pixel_directions(camera))
        chords = 2 * np.sqrt(np.maximum(radius**2 - miss**2, 0))
        assert_close(image[miss < 0.75 * radius], chords[miss < 0.75 * radius], GRID.voxel.max() / 1.4)
        assert image.sum() == pytest.approx(chords.sum(), rel=0.01)
        assert not image[miss > radius + 0.25].any()


def test_blob_from_every_side(backend, projector):
    expected = [BLOB_WIDTH * blob(miss_distances(each.position, pixel_directions(each))) for each in CAMERAS]
    assert_close(Operator(GRID, CAMERAS, backend, projector)(BLOB), expected, STAIRCASE)


def test_blob_through_a_distorting_lens(backend, projector):
    k1, plain = 1.5, look_at((3, 0.4, 0.3), (0, -0.9, 0.6), 50.0, (48, 48))
    # Undo r·(1 + k1·r²) with a table, which shares nothing with the camera's own Newton steps.
    seen = (np.moveaxis(np.indices(plain.shape)[::-1], 0, -1) - 23.5) / 50
    radii, seen_radii = np.linspace(0, 1, 2000), np.linalg.norm(seen, axis=-1, keepdims=True)
    true = seen / seen_radii * np.interp(seen_radii, radii * (1 + k1 * radii**2), radii)
    directions = np.dstack([true, np.ones(plain.shape)]) @ plain.R
    directions /= np.linalg.norm(directions, axis=-1, keepdims=True)
    image = Operator(GRID, [replace(plain, distortion=(k1, 0, 0, 0, 0))], backend, projector)(BLOB)
    assert_close(image, BLOB_WIDTH * blob(miss_distances(plain.position, directions)), STAIRCASE)


def test_blob_in_parallel_rays(backend, projector):
    R = Rotation.from_euler("xyz", [0.4, -0.3, 1.0]).as_matrix()
    camera = Parallel(np.array([[16.0, 0, 15], [0, 16, 14], [0, 0, 1]]), R, np.zeros(3), (30, 32))
    rows, cols = np.indices(camera.shape)[..., None]
    origins = (cols - 15) / 16 * R[0] + (rows - 14) / 16 * R[1]
    image = Operator(GRID, [camera], backend, projector)(BLOB)
    assert_close(image, BLOB_WIDTH * blob(miss_distances(origins, R[2])), STAIRCASE)


def test_moving_the_volume_equals_moving_the_camera_back(backend, projector):
    offset, volume = np.array([0.13, -0.21, 0.17]), np.random.default_rng(0).normal(size=GRID.shape)
    moved_grid = replace(GRID, lower=GRID.lower + offset)
    moved_cameras = [replace(camera, position=camera.position - offset) for camera in CAMERAS]
    images = Operator(moved_grid, CAMERAS, backend, projector)(volume)
    assert_close(images, Operator(GRID, moved_cameras, backend, projector)(volume), 1e-4)
    assert not np.allclose(images, Operator(GRID, CAMERAS, backend, projector)(volume), atol=0.1)


def test_renaming_the_axes_changes_nothing(backend, projector):
    volume = np.random.default_rng(0).normal(size=GRID.shape)
    cameras = [replace(c, R=np.roll(c.R, 1, axis=1), position=np.roll(c.position, 1)) for c in CAMERAS]
    turned = Operator(box((-1, -1, -1), (1, 1, 1), (48, 40, 32)), cameras, backend, projector)
    assert_close(turned(volume.transpose(1, 2, 0)), Operator(GRID, CAMERAS, backend, projector)(volume), 1e-4)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_integrals_scale_with_the_unit_of_length(backend, projector, scale):
    grid = replace(GRID, lower=GRID.lower * scale, voxel=GRID.voxel * scale)
    cameras = [replace(camera, position=camera.position * scale) for camera in CAMERAS]
    expected = scale * Operator(GRID, CAMERAS, backend, projector)(BLOB)
    assert_close(Operator(grid, cameras, backend, projector)(BLOB), expected, 1e-4)


@pytest.mark.parametrize("target", [(9, 0, 0), (0, 3.5, 0), (0, 0, -3.5)])
def test_a_view_that_misses_the_box_is_blank(backend, projector, target):
    operator = Operator(GRID, [look_at((5, 0, 0), target, 120.0)], backend, projector)
    assert not operator(np.ones(GRID.shape)).any()
    assert not operator.T(np.ones((1, 32, 32))).any()
