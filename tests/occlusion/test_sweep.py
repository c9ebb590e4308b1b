"""The two sweeps and the penalties, against plain formulas and finite differences."""

import numpy as np
import pytest
from scipy.special import huber

from streamproc import jit
from streamproc.geometry.box import BoxGrid
from streamproc.models.occlusion.cells import Cells, pixel_rays
from streamproc.models.occlusion.descent import add_roughness
from streamproc.models.occlusion.estimate import add_pull
from streamproc.models.occlusion.surroundings import shells_around
from streamproc.models.occlusion.sweep import Medium
from support import look_at

GRID = BoxGrid(np.array([-1, -0.9, -0.8]), np.array([0.4, 0.45, 0.55]), (3, 4, 5), 3.0)
CAMERAS = [
    look_at((3, 1, 2), (0, 0, 0), 7, (5, 6)),
    look_at((-1, -3, -1), (0, 0, 0), 6, (4, 4)),
    look_at((0.1, 0.2, 0.1), (-1, 1, 0), 3, (3, 3)),
]
RAYS = np.vstack([pixel_rays(GRID, camera)[0] for camera in CAMERAS])
CELLS = Cells.filling([GRID])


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


def reference(fields, background, solid=False):
    """What each ray sees in each band, and how far its light is spread."""
    seen, spread = [], []
    for voxels, lengths, middles in PATHS:
        passed = np.exp(-fields[0, voxels] * lengths)
        shares = np.cumprod(passed) / passed * (1 - passed)
        seen.append(fields[1:, voxels] @ shares + passed.prod() * background)
        light = shares * (1 if solid else fields[1:, voxels].mean(axis=0))
        spread.append(light @ np.abs(middles - middles[:, None]) @ light)
    return np.array(seen), np.array(spread)


def medium_of(fields, background=0.0):
    return Medium(CELLS, fields[0], fields[1:], background)


def differences(function, values, step=1e-6):
    nudges = step * np.eye(values.size).reshape(-1, *values.shape)
    return np.reshape([function(values + d) - function(values - d) for d in nudges], values.shape) / (
        2 * step
    )


def random_fields(bands=1):
    random = np.random.default_rng(1)
    return np.vstack([np.exp(random.uniform(-7, 0.7, 60)), random.uniform(0, 2, (bands, 60))])


def test_a_ray_by_hand():
    cells = Cells.filling([BoxGrid(np.zeros(3), np.ones(3), (1, 1, 4), 1.0)])
    rays = np.array([[0, 0, -3, 0, 0, 1], [0, 0, 3, 0, 0, -1], [np.nan] * 6], np.float32)
    medium = Medium(cells, np.array([1e-6, np.log(2), 20, 1]), [np.array([3e6, 4, 10, 99])], background=7)
    forward, backward, none = medium.render(rays).ravel()
    # A clear source of 3, half of 4, and half of an opaque 10 that hides the rest.
    assert forward == pytest.approx(3 + 2 + 5, rel=1e-5)
    assert backward == pytest.approx(99 * (1 - 1 / np.e) + 10 / np.e, rel=1e-5)
    assert none == 7


def test_rendering_matches_sorted_intersections():
    fields = random_fields(bands=2)
    assert any(len(voxels) == 0 for voxels, *_ in PATHS)
    np.testing.assert_allclose(medium_of(fields, 0.3).render(RAYS), reference(fields, 0.3)[0], atol=1e-5)


def test_shells_and_skipped_voxels_match_small_steps():
    random, box = (
        np.random.default_rng(3),
        BoxGrid(np.full(3, -1.0), np.array([0.1, 0.1, 0.2]), (10, 20, 20), 3.0),
    )
    grids = [box, *shells_around(box)]
    masks = [random.random(grid.shape) < 0.03 for grid in grids]
    cells = Cells(grids, masks)
    depth, radiance = random.uniform(0, 1, (2, cells.count))
    rays = pixel_rays(box, look_at((9, 4, 3), (0, 0, 0), 20, (9, 9)))[0]
    points = 0.1 * (rays[:, None, 2::-1] + np.arange(0.01, 250, 0.02)[:, None] * rays[:, None, :2:-1])
    thickness, glow = np.zeros((2, *points.shape[:2]))
    for grid, tau, c in list(zip(grids, cells.volumes(depth), cells.volumes(radiance), strict=True))[::-1]:
        within = ((points > grid.lower) & (points < grid.upper)).all(axis=-1)
        at = tuple(grid.to_index(points[within]).astype(int).T)
        thickness[within], glow[within] = tau[at] * 0.002 / grid.voxel.min(), c[at]
    expected = np.sum(np.exp(thickness - thickness.cumsum(axis=1)) * -np.expm1(-thickness) * glow, axis=1)
    assert expected.std() > 0.1
    np.testing.assert_allclose(Medium(cells, depth, [radiance]).render(rays).ravel(), expected, atol=0.015)


@pytest.mark.parametrize(
    ("background", "compactness", "solid"), [(0, 0, False), (0.7, 0.5, False), (0.7, 0.5, True)]
)
def test_the_gradient_matches_finite_differences(background, compactness, solid):
    fields, measured = (
        random_fields(2),
        np.random.default_rng(2).uniform(0, 1, (len(RAYS), 2)).astype(np.float32),
    )
    measured[::3, 0] = np.nan

    def cost(trial):
        seen, spread = reference(trial, background, solid)
        return (np.nansum((seen - measured) ** 2) + compactness * spread.sum()) / 2

    found = medium_of(fields, background).gradient(RAYS, measured, compactness, solid=solid)
    np.testing.assert_allclose(found, differences(cost, fields), atol=2e-5, rtol=1e-4)


def test_the_gradient_does_not_depend_on_the_threads(monkeypatch):
    medium, rays, found = medium_of(random_fields()), np.tile(RAYS, (300, 1)), []
    for threads in (1, 3):
        monkeypatch.setattr(jit, "thread_count", lambda threads=threads: threads)
        found.append(medium.gradient(rays, np.ones((len(rays), 1), np.float32), 0.1))
    np.testing.assert_array_equal(*found)
    np.testing.assert_allclose(
        found[0], 300 * medium.gradient(RAYS, np.ones((len(RAYS), 1), np.float32), 0.1), atol=0.1
    )


def test_the_pull_matches_finite_differences():
    def cost(trial):
        opacity = 1 - np.exp(-2 * trial[0])
        squares = ((opacity * trial[1]) ** 2).sum()
        return 0.3 * ((opacity**2).sum() + 400 * 3 * 4 * squares / (10 + squares)) / 2

    fields = random_fields()
    add_pull(found := np.zeros_like(fields), GRID.shape, 2, fields[0], fields[1:], pull=0.3)
    np.testing.assert_allclose(found, differences(cost, fields), atol=1e-6)


def test_the_roughness_matches_finite_differences():
    def cost(trial):
        return (
            2
            * sum(huber(0.4, np.diff(trial.reshape(GRID.shape), axis=axis)).sum() for axis in range(3))
            / 0.4
        )

    values = random_fields()[1]
    add_roughness(found := np.zeros(60, np.float32), values.astype(np.float32), CELLS.neighbours, 2.0, 0.4)
    np.testing.assert_allclose(found, differences(cost, values), atol=1e-5)
