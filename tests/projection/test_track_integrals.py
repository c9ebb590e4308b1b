"""Both projectors over the round Earth, against rays marched in ERFA's geodetic coordinates."""

from dataclasses import replace

import erfa
import numpy as np
import pytest

from linear import WGS84, Operator, assert_close, orbit, pixel_directions, track
from streamproc.projection.shear_warp.fan import Fan

pytestmark = pytest.mark.parametrize("projector", ["exact", "fast"])

PASSES = {
    "mid-latitude": {},
    "across the date line": {"lat": -40, "lon": 179.9, "heading": 95},
    "over the pole": {"lat": 89.8, "heading": 0},
    "westward and tilted": {"lat": 0, "heading": 250, "tilt": 12},
}


def point_at(camera, altitude_km):
    """Where each pixel's ray is at an altitude, and how far that is in kilometres."""
    directions, distance_m = pixel_directions(camera), np.zeros(camera.shape)
    for _ in range(20):
        points = camera.position + distance_m[..., None] * directions
        lon, lat, height_m = erfa.gc2gd(WGS84, points)
        distance_m += height_m - altitude_km * 1e3
    return np.degrees(lat), np.degrees(lon), distance_m / 1e3


def ripple(lat, lon):
    """A wave some 250 km long, fixed to the Earth."""
    up = erfa.s2c(np.radians(lon), np.radians(lat))
    return 2 + np.sin(up @ [110, -90, 100])


@pytest.mark.parametrize("name", PASSES)
def test_shell_is_the_distance_between_its_faces(backend, projector, name):
    cameras = orbit(3, **PASSES[name])
    grid = track(cameras, layers=16)
    shell = np.zeros(grid.shape)
    shell[10:12] = 1  # 80 to 96 km
    operator = Operator(grid, cameras, backend, projector)
    assert all(isinstance(plan, Fan) == (projector == "fast") for plan in operator.plans)
    expected = [point_at(camera, 80)[2] - point_at(camera, 96)[2] for camera in cameras]
    assert_close(operator(shell), expected, 2e-3)


@pytest.mark.parametrize("name", PASSES)
@pytest.mark.parametrize("layer", [0, 21, 31])
def test_pattern_on_one_layer_appears_where_rays_cross_it(backend, projector, name, layer):
    cameras = orbit(2, **PASSES[name], focal=60.0, shape=(48, 48))
    grid = track(cameras, layers=32, voxel=4e3)
    coords, volume = grid.coords(), np.zeros(grid.shape)
    volume[layer] = ripple(coords["lat"].data, coords["lon"].data)
    low, camera = 4 * layer, cameras[1]
    thickness = point_at(camera, low)[2] - point_at(camera, low + 4)[2]
    image = Operator(grid, [camera], backend, projector)(volume)[0]
    error = image / thickness - ripple(*point_at(camera, low + 2)[:2])
    # The wave's steepest slope is 0.027 a kilometre, so a misplacement by one cell gives 0.07 or more.
    assert np.sqrt(np.mean(error**2)) < 0.035


@pytest.mark.parametrize("tilt", [-45, 45])
def test_pixels_beside_the_zenith_limit_are_right_or_blank(backend, projector, tilt):
    cameras = orbit(2, tilt=tilt)
    grid = track(cameras, layers=16, voxel=12e3)
    shell = np.zeros(grid.shape)
    coords = grid.coords()
    shell[10] = 2 + coords["across"].data / 1000
    image = Operator(grid, cameras[:1], backend, projector)(shell)[0]
    at = grid.crossing(*cameras[0].pixel_rays(), 84)
    expected = 8 / at.cos_zenith * (2 + (at.cols + grid.first_col) * grid.cell_km / 1000)
    assert 0.5 < (image > 0).mean() < 0.95
    assert_close(image[image > 0], expected[image > 0], 0.02)


def test_plans_stay_valid_while_the_grid_moves(backend, projector):
    cameras = orbit(3)
    grid, random = track(cameras, layers=8), np.random.default_rng(0)
    operator = Operator(grid, cameras, backend, projector)
    volume, images = random.normal(size=grid.shape), random.normal(size=(3, 32, 32))
    volume[:, :11] = 0
    forward, back = operator(volume), operator.T(images)

    operator.projector.grid = replace(grid, first_row=grid.first_row + 11, rows=grid.rows - 6)
    assert_close(operator(np.pad(volume[:, 11:], [(0, 0), (0, 5), (0, 0)])), forward, 1e-4)
    assert_close(operator.T(images)[:, :-5], back[:, 11:], 1e-4)


def test_precision_holds_after_ten_million_rows(backend, projector):
    cameras = orbit(2)
    grid = track(cameras, layers=8)
    volume = np.random.default_rng(0).normal(size=grid.shape)
    expected = Operator(grid, cameras, backend, projector)(volume)
    grid = replace(grid, first_row=grid.first_row + 10**7)
    grid.centre_line.first_row += 10**7
    assert_close(Operator(grid, cameras, backend, projector)(volume), expected, 1e-4)
