import erfa
import numpy as np
import pytest

from streamproc.errors import InputError
from streamproc.geometry.camera import Fisheye, Parallel, Pinhole, camera_from_wire
from streamproc.wire.camera import MappedCamera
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


def test_fisheye_by_hand_even_behind_the_camera():
    K = np.array([[100.0, 0, 7], [0, 90, 5], [0, 0, 1]])
    camera = Fisheye(K, np.eye(3), np.zeros(3), (9, 9), (0.02, -0.003, 0.0004, -0.00005))
    for angle in np.radians([0, 30, 60, 100]):
        radius = angle + 0.02 * angle**3 - 0.003 * angle**5 + 0.0004 * angle**7 - 0.00005 * angle**9
        pixel = 5 + 90 * 0.8 * radius, 7 + 100 * 0.6 * radius
        direction = np.array([0.6 * np.sin(angle), 0.8 * np.sin(angle), np.cos(angle)])
        assert camera.project(3 * direction) == pytest.approx(pixel)
        assert camera.rays(*pixel)[1] == pytest.approx(direction, abs=1e-7)


def test_a_fisheye_ends_where_its_polynomial_turns_back():
    camera = Fisheye(np.eye(3), np.eye(3), np.zeros(3), (9, 9), (-1 / 3, 0, 0, 0))
    angles = np.array([0.99, 1.01])
    rows, _ = camera.project(np.stack([0 * angles, np.sin(angles), np.cos(angles)], axis=-1))
    assert np.isnan(rows).tolist() == [False, True]
    assert np.isnan(camera.rays(np.array([0.66, 0.67]), np.zeros(2))[1][:, 0]).tolist() == [False, True]


def places(kind, lat_deg, lon_deg):
    """A platform, and the points at 87 km that 120 × 150 pixels show, 7° pitched."""
    lat, lon = np.radians([lat_deg, lon_deg])
    up, east = erfa.s2c(lon, lat), np.array([-np.sin(lon), np.cos(lon), 0])
    north, eye = np.cross(up, east), erfa.gd2gc(1, lon, lat, 420e3)
    y, x = (np.indices((120, 150)) - np.array([59.5, 74.5])[:, None, None])[..., None]
    if kind in ("map", "mirrored map"):
        points = eye - 333e3 * up + 4e3 * ((x + 10) * east + (y if kind == "mirrored map" else -y) * north)
    else:
        radius = np.hypot(x, y) / 95
        angle = np.arctan(radius) if kind == "pinhole" else radius
        ahead, right = np.cos(0.12) * -up + np.sin(0.12) * east, np.cos(0.12) * east + np.sin(0.12) * up
        sight = np.cos(angle) * ahead + np.sin(angle) * (x * right - y * north) / np.hypot(x, y)
        points = eye + 0 * sight
        for _ in range(15):
            points = points + sight * (erfa.gc2gd(1, points)[2][..., None] - 87e3)
    lon, lat, _ = erfa.gc2gd(1, points)
    return eye, erfa.gd2gc(1, lon, lat, 87e3), np.degrees(lat), np.degrees(lon)


def mapped(eye, lat, lon, step=5):
    nodes = {"latitude": lat[::step, ::step].astype("f4"), "longitude": lon[::step, ::step].astype("f4")}
    return camera_from_wire(
        MappedCamera(position=eye.tolist(), altitude_km=87, step=step, **nodes), lat.shape
    )


@pytest.mark.parametrize(
    ("kind", "lat", "lon"),
    [("map", 51, 180), ("mirrored map", -20, 10), ("map", 89.5, 0), ("pinhole", 30, -60), ("fisheye", 0, 0)],
)
def test_a_mapped_camera_sees_its_places_also_where_they_were_missing(kind, lat, lon):
    eye, points, lat, lon = places(kind, lat, lon)
    pixels = np.indices(lat.shape)
    inside = np.hypot(pixels[0] - 59.5, pixels[1] - 74.5) < 62
    camera = mapped(eye, np.where(inside, lat, np.nan), lon)
    misses = np.hypot(*(np.array(camera.project(points)) - pixels))
    assert misses[inside].max() < 0.05 and misses.max() < 0.7
    sights = (points - eye) / np.linalg.norm(points - eye, axis=-1, keepdims=True)
    assert np.abs(camera.pixel_rays()[1] - sights)[inside].max() < 5e-4
    np.testing.assert_allclose(camera.binned(3).project(points[61, 31]), (20, 10), atol=0.02)
    step = sights[59:61, 75].mean(axis=0) - sights[59:61, 74].mean(axis=0)
    assert camera.K[0, 0] * camera.R[0] @ step == pytest.approx(1, rel=2e-3)
    assert np.linalg.det(camera.R) == pytest.approx(1) and (camera.K[1, 1] < 0) == (kind == "mirrored map")


def test_places_that_make_no_image_are_refused():
    eye, _, lat, lon = places("map", 10, 120)
    one_row, stray = np.full_like(lat, np.nan), lat.copy()
    one_row[10], stray[10:40, 10] = lat[10], 9
    for arguments, cause in [
        ((eye / 1e3, lat, lon), "Earth-fixed metres"),
        ((eye, lon, lat), "swapped"),
        ((eye, one_row, lon), "one line"),
        ((eye, lat * np.nan, lon), "fewer than 4"),
        ((eye, stray, lon), "smooth map"),
        ((eye, lat, lon[:50]), "must have the shape"),
    ]:
        with pytest.raises(InputError, match=cause):
            mapped(*arguments)
