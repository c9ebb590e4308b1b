"""The exact projector against lengths worked out by hand and by brute force."""

import numpy as np
import pytest

from linear import Operator, assert_close, box, pixel_directions, voxel_centres
from streamproc.geometry.camera import Parallel
from support import look_at

CUBE = box((0, 0, 0), (2, 2, 2), (2, 2, 2))
BRICKS = box((0, 0, 0), (2, 4, 6), (2, 2, 2))


def one_ray(start, toward):
    up = (0, 0, 1) if tuple(start[:2]) != tuple(toward[:2]) else (0, 1, 0)
    return look_at(start, toward, shape=(1, 1), up=up)


# Lengths are keyed by the voxel's (z, y, x).
RAYS = {
    "along x": (CUBE, (-3, 0.5, 1.5), (0, 0.5, 1.5), {(1, 0, 0): 1, (1, 0, 1): 1}),
    "against y": (CUBE, (1.5, 7, 0.5), (1.5, 0, 0.5), {(0, 0, 1): 1, (0, 1, 1): 1}),
    "along z of bricks": (BRICKS, (0.5, 3, -1), (0.5, 3, 0), {(0, 1, 0): 3, (1, 1, 0): 3}),
    "through a corner": (CUBE, (-1, -1, -1), (2, 2, 2), {(0, 0, 0): 3**0.5, (1, 1, 1): 3**0.5}),
    "diagonal of bricks": (BRICKS, (4, 8, 12), (0, 0, 0), {(0, 0, 0): 14**0.5, (1, 1, 1): 14**0.5}),
    "slope of one half": (
        CUBE,
        (-1, -0.25, 0.5),
        (1, 0.75, 0.5),
        {(0, 0, 0): 1.25**0.5, (0, 0, 1): 1.25**0.5 / 2, (0, 1, 1): 1.25**0.5 / 2},
    ),
    "cutting an edge": (CUBE, (-1, 0.75, 0.5), (0, 1.75, 0.5), {(0, 1, 0): 2**0.5 / 4}),
    "in a face between voxels": (CUBE, (-3, 1, 0.5), (0, 1, 0.5), {(0, 1, 0): 1, (0, 1, 1): 1}),
    "from inside": (CUBE, (0.25, 0.5, 0.5), (1, 0.5, 0.5), {(0, 0, 0): 0.75, (0, 0, 1): 1}),
    "looking away": (CUBE, (3, 0.5, 0.5), (4, 0.5, 0.5), {}),
    "passing by": (CUBE, (-3, 2.5, 0.5), (0, 2.5, 0.5), {}),
}


@pytest.mark.parametrize("name", RAYS)
def test_ray_worked_out_by_hand(backend, name):
    grid, start, toward, lengths = RAYS[name]
    expected = np.zeros(grid.shape)
    for voxel, length in lengths.items():
        expected[voxel] = length
    operator = Operator(grid, [one_ray(start, toward)], backend, "exact")
    volume = np.array([3.0, -5, 7, 11, -13, 17, 19, 23]).reshape(grid.shape)
    assert operator(volume).item() == pytest.approx((expected * volume).sum(), abs=1e-4)
    np.testing.assert_allclose(operator.T(np.full((1, 1, 1), -2.0)), -2 * expected, atol=1e-5)


def lengths_by_brute_force(grid, camera):
    """[pixel, voxel]: every ray clipped to every voxel on its own."""
    directions = pixel_directions(camera).reshape(-1, 1, 3)
    offsets = voxel_centres(grid).reshape(-1, 3) - camera.position
    near, far = np.sort([(offsets + side * grid.voxel / 2) / directions for side in (-1, 1)], axis=0)
    return np.maximum(far.min(axis=-1) - np.maximum(near.max(axis=-1), 0), 0)


@pytest.mark.parametrize(
    ("projector", "position"),
    [
        ("exact", (4, 1, 0.5)),
        ("exact", (-2, -3, 3)),
        ("exact", (0.3, 0.1, -90)),
        ("exact", (0.6, -0.3, 0.2)),
        ("fast", (0.6, -0.3, 0.2)),  # from inside no slicing works, so it must use exact rays
    ],
)
def test_whole_images_in_unequal_voxels(backend, projector, position):
    grid, random = box((-1, -0.7, -0.4), (1.1, 0.9, 0.5), (8, 9, 10)), np.random.default_rng(0)
    camera = look_at(position, (0, 0, 0), 6 * np.linalg.norm(position), (17, 19))
    lengths, operator = lengths_by_brute_force(grid, camera), Operator(grid, [camera], backend, projector)
    volume, image = random.normal(size=grid.shape), random.normal(size=(1, *camera.shape))
    assert_close(operator(volume), lengths @ volume.ravel(), 1e-4)
    assert_close(operator.T(image), image.ravel() @ lengths, 1e-4)


@pytest.mark.parametrize("projector", ["exact", "fast"])
def test_parallel_rays_along_an_axis_sum_the_slices(backend, projector):
    grid = box((0, 0, 0), (10, 9, 4), (10, 9, 8))
    camera = Parallel(np.eye(3), np.eye(3), np.array([0.5, 0.5, 2.0]), (9, 10))
    volume = np.random.default_rng(1).normal(size=grid.shape)
    assert_close(Operator(grid, [camera], backend, projector)(volume), 0.5 * volume.sum(axis=0), 1e-5)
