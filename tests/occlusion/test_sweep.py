"""The two sweeps and the penalties, against plain formulas and finite differences."""

import numpy as np
import pytest
from scipy.special import huber

from streamproc import jit
from streamproc.geometry.box import BoxGrid
from streamproc.models.occlusion.descent import roughness_gradient
from streamproc.models.occlusion.estimate import add_pull
from streamproc.models.occlusion.sweep import Medium
from streamproc.models.occlusion.window import pixel_rays
from support import look_at

GRID = BoxGrid(np.array([-1, -0.9, -0.8]), np.array([0.4, 0.45, 0.55]), (3, 4, 5), 3.0)
CAMERAS = [
    look_at((3, 1, 2), (0, 0, 0), 7, (5, 6)),
    look_at((-1, -3, -1), (0, 0, 0), 6, (4, 4)),
    look_at((0.1, 0.2, 0.1), (-1, 1, 0), 3, (3, 3)),
]
RAYS = np.vstack([pixel_rays(GRID, camera) for camera in CAMERAS])


def crossings(origin, direction):
    """Each voxel that a ray crosses, with the length and the middle of the crossing in voxel sides."""
    corners = GRID.lower + GRID.voxel * np.indices(GRID.shape)[::-1].reshape(3, -1).T
    a, b = (corners - origin) / direction, (corners + GRID.voxel - origin) / direction
    enter, leave = np.maximum(np.minimum(a, b).max(axis=1), 0), np.maximum(a, b).min(axis=1)
    voxels = np.array([each for each in np.argsort(enter) if leave[each] > enter[each]], int)
    return voxels, (leave - enter)[voxels] / 0.4, (leave + enter)[voxels] / 0.8


PATHS = [
    crossings(origin, direction)
    for camera in CAMERAS
    for origin, direction in zip(*(each.reshape(-1, 3) for each in camera.pixel_rays()), strict=True)
]


def reference(fields, background):
    """What each ray sees, and how far its light is spread."""
    seen, spread = [], []
    for voxels, lengths, middles in PATHS:
        passed = np.exp(-fields[0].flat[voxels] * lengths)
        light = np.cumprod(passed) / passed * (1 - passed) * fields[1].flat[voxels]
        seen.append(light.sum() + passed.prod() * background)
        spread.append(light @ np.abs(middles - middles[:, None]) @ light)
    return np.array(seen), np.array(spread)


def differences(function, values, step=1e-6):
    nudges = step * np.eye(values.size).reshape(-1, *values.shape)
    return np.reshape([function(values + d) - function(values - d) for d in nudges], values.shape) / (
        2 * step
    )


def random_fields():
    random = np.random.default_rng(1)
    return np.stack([np.exp(random.uniform(-7, 0.7, GRID.shape)), random.uniform(0, 2, GRID.shape)])


def test_a_ray_by_hand():
    depth = np.array([[[1e-6, np.log(2), 20, 1]]], np.float32)
    radiance = np.array([[[3e6, 4, 10, 99]]], np.float32)
    rays = np.array([[0.5, 0.5, 0, 0.5, 0.5, 4, 4], [0.5, 0.5, 4, 0.5, 0.5, 0, 4]], np.float32)
    forward, backward = Medium(depth, radiance, background=7).render(rays)
    # A clear source of 3, half of 4, and half of an opaque 10 that hides the rest.
    assert forward == pytest.approx(3 + 2 + 5, rel=1e-5)
    assert backward == pytest.approx(99 * (1 - 1 / np.e) + 10 / np.e, rel=1e-5)


def test_rendering_matches_sorted_intersections():
    fields = random_fields()
    assert any(len(voxels) == 0 for voxels, *_ in PATHS)
    seen = Medium(*fields.astype(np.float32), 0.3).render(RAYS)
    np.testing.assert_allclose(seen, reference(fields, 0.3)[0], atol=1e-5)


@pytest.mark.parametrize(("background", "compactness"), [(0, 0), (0.7, 0.5)])
def test_the_gradient_matches_finite_differences(background, compactness):
    fields, measured = random_fields(), np.random.default_rng(2).uniform(0, 1, len(RAYS)).astype(np.float32)

    def cost(trial):
        seen, spread = reference(trial, background)
        return ((seen - measured) ** 2 + compactness * spread).sum() / 2

    found = Medium(*fields.astype(np.float32), background).gradient(RAYS, measured, compactness)
    np.testing.assert_allclose(found, differences(cost, fields), atol=2e-5, rtol=1e-4)


def test_the_gradient_does_not_depend_on_the_threads(monkeypatch):
    medium, rays, found = Medium(*random_fields().astype(np.float32)), np.tile(RAYS, (300, 1)), []
    for threads in (1, 3):
        monkeypatch.setattr(jit, "thread_count", lambda threads=threads: threads)
        found.append(medium.gradient(rays, np.ones(len(rays), np.float32), 0.1))
    np.testing.assert_array_equal(*found)
    np.testing.assert_allclose(
        found[0], 300 * medium.gradient(RAYS, np.ones(len(RAYS), np.float32), 0.1), atol=0.1
    )


def test_the_pull_matches_finite_differences():
    def cost(trial):
        opacity = 1 - np.exp(-2 * trial[0])
        squares = ((opacity * trial[1]) ** 2).sum()
        return 0.3 * ((opacity**2).sum() + 400 * 3 * 4 * squares / (10 + squares)) / 2

    fields = random_fields()
    add_pull(found := np.zeros_like(fields), 2, Medium(*fields), pull=0.3)
    np.testing.assert_allclose(found, differences(cost, fields), atol=1e-6)


def test_the_roughness_matches_finite_differences():
    def cost(trial):
        return sum(huber(0.4, np.diff(trial, axis=axis)).sum() for axis in range(3)) / 0.4

    values = random_fields()[1]
    np.testing.assert_allclose(roughness_gradient(values, 0.4), differences(cost, values), atol=1e-6)
