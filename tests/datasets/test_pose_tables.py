import erfa
import numpy as np
import pytest
from astropy.io import fits

from image_sets import assert_same, frames, opened, quaternion, ring, table
from streamproc.errors import InputError

CAMERAS = ring(3)
NO_QUATERNION = dict.fromkeys(("qw", "qx", "qy", "qz"))
NO_POSITION = dict.fromkeys("xyz")
NOON_NS = 1_710_417_600 * 10**9


def named(names, values):
    return dict(zip(names.split(), np.ravel(values), strict=True))


def matrix(values, digits="123"):
    return NO_QUATERNION | named(" ".join(f"R{i}{j}" for i in digits for j in digits), values)


@pytest.mark.parametrize(
    ("columns", "overrides"),
    [
        (lambda _, c: matrix(c.R), []),
        (lambda _, c: matrix(c.R, "012"), []),
        (lambda _, c: NO_POSITION | named("tx ty tz", -c.R @ c.position), []),
        (lambda _, c: NO_POSITION | named("x_mm Y[mm] z(mm)", c.position * 1000), []),
        (lambda _, c: named("x y z", c.position * 1000), ["source.scale=0.001"]),
        (
            lambda _, c: named("qw qx qy qz", -2 * np.array(quaternion(c.R.T))),
            ["source.rotation=camera-to-world"],
        ),
        (
            lambda _, c: NO_POSITION | named("tx ty tz", c.position) | matrix(c.R.T * [1, -1, -1]),
            ["source.rotation=camera-to-world", "source.axes=opengl"],
        ),
        (lambda _, c: {"fx": None, "fy": ""}, ["source.defaults={fx = 70, fy = 72}"]),
        (lambda _, c: NO_POSITION | named("cam_x_um cam_y(µm) Camera-Z[microns]", c.position * 1e6), []),
        (lambda _, c: {"fx": None, "fy": None, "f_mm": 0.35, "fy (mm)": 0.36, "Pixel pitch (µm)": 5}, []),
        (lambda _, c: {"cx": None, "cy": None} | named("principal_x principal_y", c.K[:2, 2]), []),
        (lambda _, c: {"fx": None, "fov": np.degrees(2 * np.arctan(20 / 70))}, []),
    ],
)
def test_ways_to_write_a_pose(tmp_path, columns, overrides):
    table(tmp_path, CAMERAS, columns)
    assert_same(frames(tmp_path, *overrides), CAMERAS)


def test_a_focal_length_in_millimetres_needs_the_size_of_a_pixel(tmp_path):
    table(tmp_path, CAMERAS, lambda *_: {"fx": None, "focal_length_mm": 50, "pixel_size": 5})
    with pytest.raises(InputError, match=r"line 1: fx is in 'mm': .*pixel_size_um"):
        opened(tmp_path)


def test_a_rounded_matrix_is_repaired_and_a_mirror_refused(tmp_path):
    table(tmp_path, CAMERAS, lambda _, c: matrix(c.R.round(2)))
    np.testing.assert_allclose(frames(tmp_path)[0].camera.R, CAMERAS[0].R, atol=0.01)
    table(tmp_path, CAMERAS, lambda _, c: matrix(c.R * [1, 1, -1]))
    with pytest.raises(InputError, match=r"line 2: r11 to r33: .*mirrors"):
        opened(tmp_path)


def test_latitude_longitude_and_altitude(tmp_path):
    place = NO_POSITION | {"Latitude": -33.5, "Longitude": 151.25, "Height (km)": 420}
    table(tmp_path, CAMERAS[:1], lambda *_: place | matrix(np.eye(3)))

    def earth_fixed(lat, lon, height):
        return erfa.gd2gc(erfa.WGS84, np.radians(lon), np.radians(lat), height)

    position = earth_fixed(-33.5, 151.25, 420e3)
    np.testing.assert_allclose(frames(tmp_path)[0].camera.position, position, atol=1e-3, rtol=0)
    nearby = [earth_fixed(-33.5 + 1e-5, 151.25, 420e3), earth_fixed(-33.5, 151.25 + 1e-5, 420e3)]
    steps = np.array([*nearby, earth_fixed(-33.5, 151.25, 419e3)]) - position
    north_east_down = steps / np.linalg.norm(steps, axis=1, keepdims=True)
    np.testing.assert_allclose(
        frames(tmp_path, "source.attitude=ned")[0].camera.R, north_east_down, atol=1e-6
    )
    local = frames(tmp_path, "source.attitude=enu", "source.origin=[-33.5, 151.25, 20e3]")[0].camera
    np.testing.assert_allclose(local.R, np.eye(3), atol=1e-9)
    np.testing.assert_allclose(local.position, [0, 0, 400e3], atol=1e-3)


def test_rows_are_sent_in_order_of_time_and_counted_by_sensor(tmp_path):
    def columns(i, _):
        when = {"time": f"12:00:0{2 - i}", "date": "14.03.2024", "exposure_ms": 20}
        return when | {"Camera": "ab"[i % 2], "band": "P12"}

    table(tmp_path, CAMERAS, columns)
    *found, end = opened(tmp_path)
    assert_same(found, CAMERAS[::-1])
    assert [(f.sensor, f.seq, f.time_ns - NOON_NS) for f in found] == [
        ("a", 0, 0),
        ("b", 0, 1e9),
        ("a", 1, 2e9),
    ]
    assert (found[0].band, found[0].exposure_s, end.frames) == ("p12", 0.02, {"a": 2, "b": 1})


def test_raw_fits_frames_take_their_time_from_the_header(tmp_path):
    table(tmp_path, CAMERAS[:1], lambda *_: {"file": "raw.fits", "time": None})
    counts = np.arange(1200, dtype="u2").reshape(30, 40) * 50
    fits.writeto(
        tmp_path / "raw.fits", counts, fits.Header({"DATE-OBS": "2024-03-14T12:00:00", "EXPTIME": 3})
    )
    (frame,) = frames(tmp_path, "source.raw=true")
    assert (frame.calibrated, frame.image.dtype, frame.exposure_s) == (False, np.uint16, 3)
    assert frame.time_ns == NOON_NS + 1_500_000_000
    np.testing.assert_array_equal(frame.image, counts)


@pytest.mark.parametrize(
    ("title", "cell"),
    [
        ("time (GPS)", 1_394_452_818),
        ("time (GPS)", "2024-03-14T12:00:18"),
        ("GPSTime [ms]", 1_394_452_818_000),
        ("gps_time_ns", 1_394_452_818 * 10**9),
        ("time_tai", "2024-074T12:00:37"),
        ("time", "2024-03-14 12:00:37 TAI"),
        ("TAI93", 984_571_210),
        ("MJD_UTC", 60383.5),
        ("JD (TT)", "2460384.000800740741"),
        ("Time (UTCG)", "14 Mar 2024 12:00:00.000"),
        ("time (ISO 8601)", "2024-03-14T11:59:60Z"),
        ("time (Unix s)", 1_710_417_600),
    ],
)
def test_a_time_scale_in_the_header_is_honoured(tmp_path, title, cell):
    table(tmp_path, CAMERAS[:1], lambda *_: {"time": None} | {title: cell})
    assert abs(frames(tmp_path)[0].time_ns - NOON_NS) < 1000


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"time": None, "time (CET)": "2024-03-14T12:00:00"}, "marked 'cet'"),
        ({"time": None, "time (UTC+2)": "2024-03-14T12:00:00"}, "marked 'utc2'"),
        ({"time": None, "time (min)": 5}, "marked 'min'"),
        ({"time": None, "time_local": "2024-03-14T12:00:00"}, "'local' is not known"),
        ({"time": None, "gps_time": 388_818}, "gps_week"),
        ({"time_system": "UT1"}, "'ut1' is not known"),
        ({"qw": None, "qw (body to orbit)": 1}, "marked 'bodytoorbit'"),
        ({"frame": "TOD"}, "frame 'tod'"),
        (NO_QUATERNION | named("q1 q2 q3 q4", [0, 0, 0, 1]), "is the scalar q1 or q4"),
    ],
)
def test_a_header_that_cannot_be_followed_is_refused(tmp_path, columns, cause):
    table(tmp_path, CAMERAS[:1], lambda *_: columns)
    with pytest.raises(InputError, match=cause):
        opened(tmp_path)


def test_the_names_of_spacecraft_tables(tmp_path, logged):
    def columns(_, c):
        place = named("x_ecef_km y_ecef_km z_ecef_km", c.position / 1e3) | named(
            "x_j2000 y_j2000 z_j2000", [1, 2, 3]
        )
        return NO_POSITION | NO_QUATERNION | place | named("qw_ecef qx_ecef qy_ecef qz_ecef", quaternion(c.R))

    table(tmp_path, CAMERAS, columns)
    assert_same(frames(tmp_path), CAMERAS)
    table(tmp_path, CAMERAS, lambda _, c: NO_QUATERNION | named("q1 q2 q3 q4", np.roll(quaternion(c.R), -1)))
    assert_same(frames(tmp_path, "source.quaternion=scalar-last"), CAMERAS)
    assert not logged
    table(tmp_path, CAMERAS, lambda _, c: NO_QUATERNION | named("q0 q1 q2 q3", quaternion(c.R)))
    assert_same(frames(tmp_path), CAMERAS)
    assert [each["event"] for each in logged] == ["q0 is assumed to be the quaternion's scalar"]


def test_columns_that_only_look_like_the_position_or_the_time_are_left_alone(tmp_path):
    def columns(i, c):
        times = {"time": i, "time_utc": "2024-03-14T12:00:00", "gps_time": 388_818}
        return NO_POSITION | named("tx ty tz", -c.R @ c.position) | named("rx ry rz", [1, 2, 3]) | times

    table(tmp_path, CAMERAS, columns)
    assert_same(found := frames(tmp_path), CAMERAS)
    assert found[1].time_ns == NOON_NS
