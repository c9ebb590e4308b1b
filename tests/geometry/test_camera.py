import numpy as np
import pytest

from streamproc.geometry.camera import Parallel, Pinhole
from support import look_at

LENS = (-0.25, 0.08, 0.002, -0.001, 0.01)


def test_a_point_lands_on_k_r_x_minus_position():
    camera, point = look_at((3, -4, 2), (0, 0, 0)), np.array([0.2, 0.1, -0.3])
    x, y, z = camera.K @ camera.R @ (point - camera.position)
    assert camera.project(point) == pytest.approx((y / z, x / z))


def test_distortion_by_hand():
    camera = Pinhole(np.diag([100.0, 100, 1]), np.eye(3), np.zeros(3), (9, 9), (0.1, 0, 0.01, 0.02, 0))
    # r² = 0.25, so the radial factor is 1.025; the tangential terms are OpenCV's.
    col = 100 * (0.3 * 1.025 + 2 * 0.01 * 0.12 + 0.02 * (0.25 + 0.18))
    row = 100 * (0.4 * 1.025 + 0.01 * (0.25 + 0.32) + 2 * 0.02 * 0.12)
    assert camera.project(np.array([0.6, 0.8, 2.0])) == pytest.approx((row, col))


@pytest.mark.parametrize("distortion", [None, LENS])
def test_each_ray_projects_to_its_own_pixel(distortion):
    camera = look_at((3, -4, 2), (0, 0, 0), focal=30, shape=(24, 32), distortion=distortion)
    origins, directions = camera.pixel_rays()
    np.testing.assert_allclose(camera.project(origins + 3 * directions), np.indices((24, 32)), atol=1e-7)


def test_points_behind_the_camera_or_beyond_the_lens_fold_have_no_pixel():
    camera = Pinhole(np.diag([100.0, 100, 1]), np.eye(3), np.zeros(3), (9, 9), (-0.3, 0, 0, 0, 0))
    rows, _ = camera.project(np.array([[0, 0, -1.0], [1.8, 0, 1], [0.1, 0, 1]]))
    assert np.isnan(rows).tolist() == [True, True, False]


def test_cropping_and_binning_keep_the_rays():
    camera = look_at((3, -4, 2), (0, 0, 0), distortion=LENS)
    ray = camera.rays(np.array(5.5), np.array(9.5))[1]
    cropped = camera.cropped(slice(2, 20), slice(4, 30))
    np.testing.assert_allclose(cropped.rays(np.array(3.5), np.array(5.5))[1], ray)
    np.testing.assert_allclose(camera.binned(4).rays(np.array(1.0), np.array(2.0))[1], ray)


def test_parallel_rays_ignore_depth():
    camera = Parallel(np.array([[2.0, 0, 4], [0, 2, 3], [0, 0, 1]]), np.eye(3), np.zeros(3), (8, 8))
    rows, cols = camera.project(np.array([[1.0, -1, 5], [1, -1, -50]]))
    assert (rows.tolist(), cols.tolist()) == ([1, 1], [6, 6])
