import numpy as np
import pytest

from linear import Operator, assert_close, box, pixel_directions, ring, small_problem, voxel_centres
from streamproc.projection.cpu import CpuBackend
from support import look_at


@pytest.mark.parametrize("chords", [True, False])
@pytest.mark.parametrize("radius", [0.5, 0.866, 2.0])
def test_it_equals_a_search_of_every_ball(chords, radius):
    grid, side = box((-1, -1, -1), (1, 1, 1), (8, 8, 8)), 0.25
    cameras = [*ring(3, focal=40.0, shape=(9, 9)), look_at((0.1, 0.2, -0.3), (1, 0.3, 0), 6.0, (9, 9))]
    volume = np.random.default_rng(0).random(grid.shape)
    found = Operator(grid, cameras, CpuBackend(), "sphere", sphere_radius=radius, chord_weights=chords)(
        volume
    )
    for camera, image in zip(cameras, found, strict=True):
        offsets = (voxel_centres(grid).reshape(-1, 3) - camera.position) / side
        along = pixel_directions(camera) @ offsets.T
        half_squared = np.maximum(radius**2 - (offsets**2).sum(axis=1) + along**2, 0) * (along >= 0)
        by_chord, flat = (
            2 * half_squared**0.5 / (4 / 3 * np.pi * radius**3),
            (half_squared > 0) / (np.pi * radius**2),
        )
        assert_close(image, side * (by_chord if chords else flat) @ volume.ravel(), 2e-3)


@pytest.mark.parametrize("chords", [True, False])
@pytest.mark.parametrize("volume", ["box", "track"])
def test_the_adjoint_is_exact_and_the_scale_is_that_of_true_lengths(backend, volume, chords):
    (grid, cameras), random = small_problem(volume), np.random.default_rng(0)
    operator = Operator(grid, cameras, backend, "sphere", chord_weights=chords)
    x = random.normal(size=grid.shape)
    y = random.normal(size=operator(x).shape)
    assert np.vdot(operator(x), y) == pytest.approx(np.vdot(x, operator.T(y)), rel=1e-4)
    ones = np.ones(grid.shape)
    assert operator(ones).sum() == pytest.approx(
        Operator(grid, cameras, backend, "exact")(ones).sum(), rel=0.06
    )
