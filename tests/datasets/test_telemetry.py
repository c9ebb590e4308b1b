"""Images with times, and files of telemetry. The truth is an exact orbit turned by astropy."""

from datetime import UTC, datetime
from functools import cache

import erfa
import numpy as np
import PIL.Image
import pytest
from astropy.io import fits
from scipy.spatial.transform import Rotation

from flying import MOUNT, START_NS, YAW_PITCH_ROLL_DEG, astropy_turn, flown
from streamproc.config.load import load_config
from streamproc.datasets.ccsds import read_ephemeris
from streamproc.datasets.ephemeris import Series
from streamproc.datasets.sources import open_data_set
from streamproc.errors import InputError
from streamproc.geometry import orbit

SHOTS_S = (250.4, 251.5, 333.3)
START_S = START_NS // 10**9
GPS_S = START_S - 315_964_800 + 18


@cache
def turns(frame="j2000", seconds=SHOTS_S):
    return astropy_turn(frame, [START_NS + round(each * 1e9) for each in seconds])


def date(seconds):
    return datetime.fromtimestamp(START_S + seconds, UTC).strftime("%Y-%m-%dT%H:%M:%S.%f")


def write(path, header, rows, separator=","):
    path.write_text("\n".join([header, *(separator.join(map(str, row)) for row in rows)]) + "\n")


def telemetry(folder, header, row, seconds=range(240, 345, 5), name="telemetry.csv"):
    write(folder / name, header, [row(s, *flown(s)) for s in seconds])


def plain(s, position, velocity, body):
    return [date(s), *position, *body.as_quat()]


PLAIN = "time_utc,x_j2000,y_j2000,z_j2000,qx,qy,qz,qw"


@pytest.fixture
def folder(tmp_path):
    for index in range(len(SHOTS_S)):
        PIL.Image.fromarray(np.full((4, 4), index + 1, "u1")).save(tmp_path / f"{index}.png")
    write(
        tmp_path / "images.csv",
        "file,time,fx",
        [(f"{i}.png", f"{date(s)}Z", 4) for i, s in enumerate(SHOTS_S)],
    )
    return tmp_path


def frames(folder, *overrides, mount=MOUNT):
    given = [f"telemetry.{key}={value!r}" for key, value in turns()[1].items()]
    config = load_config(
        None, [*given, *([] if mount is None else [f"source.mount={mount.tolist()}"]), *overrides]
    )
    return list(open_data_set(folder, config.source, config))[:-1]


def assert_flown(found, frame="j2000", within_m=2):
    assert len(found) == len(SHOTS_S)
    for each, seconds, turn in zip(found, SHOTS_S, turns(frame)[0], strict=True):
        position, _, body = flown(seconds)
        assert abs(each.time_ns - START_NS - round(seconds * 1e9)) < 1e5
        assert np.linalg.norm(each.camera.position - turn @ position) < within_m
        assert 340e3 * np.abs(each.camera.R - MOUNT @ (turn @ body.as_matrix()).T).max() < within_m


@pytest.mark.parametrize(
    ("header", "row", "overrides"),
    [
        (PLAIN, plain, []),
        (
            "GPS seconds,ECI X (km),ECI Y (km),ECI Z (km),q1,q2,q3,q4",
            lambda s, p, v, b: [GPS_S + s, *p / 1e3, *(-1) ** s * b.as_quat()],
            ["source.frame=j2000", "source.quaternion=scalar-last"],
        ),
        (
            "gps_week,gps_sow,x,y,z,q0,q1,q2,q3",
            lambda s, p, v, b: [*divmod(GPS_S + s, 604_800), *p, *b.inv().as_quat(scalar_first=True)],
            ["source.frame=j2000", "source.quaternion=scalar-first", "source.rotation=world-to-camera"],
        ),
        (
            "# TIME_SYSTEM = TAI\n# REF_FRAME: EME2000\nepoch,rx,ry,rz,q1,q2,q3,qc",
            lambda s, p, v, b: [date(s + 37), *p, *b.as_quat()],
            [],
        ),
        (
            "time_tai93,x_j2000_m,y_j2000_m,z_j2000_m,vx_m_s,vy_m_s,vz_m_s,yaw_deg,pitch_deg,roll_deg",
            lambda s, p, v, b: [907_116_810 + s, *p, *v, *YAW_PITCH_ROLL_DEG],
            ["source.attitude=lvlh"],
        ),
        (
            "time,x,y,z,Roll (LVLH),Pitch (LVLH),Yaw (LVLH)\nGPS,J2000 km,J2000 km,J2000 km,rad,rad,rad",
            lambda s, p, v, b: [date(s + 18), *p / 1e3, *np.radians(YAW_PITCH_ROLL_DEG[::-1])],
            [],
        ),
        (
            "time,x_j2000,y_j2000,z_j2000,r11,r12,r13,r21,r22,r23,r31,r32,r33",
            lambda s, p, v, b: [date(s + 69.184), *p, *b.as_matrix().flat],
            ["source.time_scale=tt"],
        ),
    ],
)
def test_ways_to_write_telemetry(folder, logged, header, row, overrides):
    telemetry(folder, header, row)
    assert_flown(frames(folder, *overrides))
    assert not logged


def test_teme_and_a_gps_receiver_beside_a_star_tracker(folder):
    telemetry(folder, PLAIN.replace("j2000", "teme"), plain)
    assert_flown(frames(folder), "teme")
    seconds = tuple(range(240, 345, 5))
    turn = dict(zip(seconds, turns("j2000", seconds)[0], strict=True))

    def row(s, position, velocity, body):
        lon, lat, height = erfa.gc2gd(1, turn[s] @ position)
        return [date(s), np.degrees(lat), np.degrees(lon), height / 1e3, *body.as_quat()]

    telemetry(folder, "utc,lat,lon,alt_km,qx_j2000,qy_j2000,qz_j2000,qw_j2000", row)
    assert_flown(frames(folder))


def oem(folder, **keywords):
    meta = {"CENTER_NAME": "Earth", "REF_FRAME": "EME2000", "TIME_SYSTEM": "GPS"} | keywords
    header = [
        "CCSDS_OEM_VERS = 2.0",
        "META_START",
        *(f"{k} = {v}" for k, v in meta.items()),
        "META_STOP",
        "COMMENT a = b",
    ]
    rows = [[date(s + 18), *flown(s)[0] / 1e3, *flown(s)[1] / 1e3] for s in range(0, 600, 30)]
    covariance = [["COVARIANCE_START"], ["EPOCH = 2021-09-30T00:00:00"], [1e-4], ["COVARIANCE_STOP"]]
    write(folder / "orbit.oem", "\n".join(header), rows + covariance, " ")


def aem(folder, row, version="1.0", **keywords):
    meta = {
        "REF_FRAME_A": "EME2000",
        "REF_FRAME_B": "SC_BODY_1",
        "TIME_SYSTEM": "UTC",
        "ATTITUDE_TYPE": "QUATERNION",
    }
    header = [
        f"CCSDS_AEM_VERS = {version}",
        "META_START",
        *(f"{k} = {v}" for k, v in (meta | keywords).items()),
    ]
    rows = [[f"2021-273T{date(s)[11:]}", *row(flown(s)[2])] for s in range(0, 600, 60)]
    write(
        folder / "attitude.aem", "\n".join([*header, "META_STOP", "DATA_START"]), [*rows, ["DATA_STOP"]], " "
    )


def ccsds_quaternion(body):
    """The standard's: the axis and angle of the turn that carries frame A's axes onto frame B's."""
    angle = body.magnitude()
    return [*body.as_rotvec() / angle * np.sin(angle / 2), np.cos(angle / 2)]


@pytest.mark.parametrize(
    ("row", "keywords"),
    [
        (ccsds_quaternion, {"version": "2.0"}),
        (
            lambda b: np.roll(ccsds_quaternion(b.inv()), 1),
            {"ATTITUDE_DIR": "B2A", "QUATERNION_TYPE": "FIRST"},
        ),
        (
            lambda b: ccsds_quaternion(b.inv()),
            {"version": "2.0", "REF_FRAME_A": "SC_BODY_1", "REF_FRAME_B": "ICRF"},
        ),
        (
            lambda b: YAW_PITCH_ROLL_DEG,
            {
                "ATTITUDE_DIR": "A2B",
                "REF_FRAME_A": "LVLH",
                "ATTITUDE_TYPE": "EULER_ANGLE",
                "EULER_ROT_SEQ": "321",
            },
        ),
    ],
)
def test_an_oem_with_an_aem(folder, row, keywords):
    oem(folder)
    aem(folder, row, **keywords)
    # The test's orbit feels no flattening, which the interpolation allows for.
    assert_flown(frames(folder), within_m=3)


def test_fits_images_need_no_list_and_telemetry_may_lie_elsewhere(tmp_path, logged):
    (night := tmp_path / "night").mkdir()
    for index, seconds in enumerate(SHOTS_S):
        header = fits.Header({"DATE-OBS": date(seconds - 0.5), "EXPTIME": 1.0})
        fits.writeto(night / f"{index}.fits", np.ones((4, 4), "f4"), header)
    oem(tmp_path)
    telemetry(tmp_path, "time_utc,yaw,pitch,roll", lambda s, *_: [date(s), *YAW_PITCH_ROLL_DEG])
    files = f"source.telemetry=['{tmp_path}/orbit.oem', '../telemetry.csv']"
    assert_flown(frames(night, files, "source.defaults.fx=4"), within_m=3)
    assert ["in degrees and against the local-vertical" in each["event"] for each in logged] == [True]


def test_a_table_of_images_may_hold_the_platform_s_poses_or_inertial_cameras(folder):
    rows = [[f"{i}.png", 4, *plain(s, *flown(s))] for i, s in enumerate(SHOTS_S)]
    write(folder / "images.csv", f"file,fx,{PLAIN}", rows)
    assert_flown(frames(folder, "telemetry.max_gap_s=100"))
    cameras = [
        [*row[:6], *(Rotation.from_matrix(MOUNT) * Rotation.from_quat(row[6:]).inv()).as_quat()]
        for row in rows
    ]
    write(folder / "images.csv", f"file,fx,{PLAIN}", cameras)
    assert_flown(frames(folder, mount=None))


def test_attitudes_in_the_list_of_images_go_with_an_oem_and_a_counter_names_no_image(folder):
    telemetry(folder, f"frame,{PLAIN}", lambda s, *state: [s, *plain(s, *state)])
    assert_flown(frames(folder))
    (folder / "telemetry.csv").unlink()
    oem(folder)
    rows = [[f"{i}.png", 4, date(s), *YAW_PITCH_ROLL_DEG] for i, s in enumerate(SHOTS_S)]
    write(folder / "images.csv", "file,fx,utc,yaw,pitch,roll", rows)
    assert_flown(frames(folder), within_m=3)


def test_dropouts_and_repeats_are_bridged_but_long_gaps_are_not(folder, logged):
    def row(s, *state):
        return [date(s), 0, 0, 0, "NaN", "", "", ""] if s == 250 else plain(s, *state)

    telemetry(folder, PLAIN, row, [340, 335, 335, *range(240, 335, 5)])
    assert_flown(frames(folder))
    assert [each["event"] for each in logged] == ["rows without a valid position skipped"]
    telemetry(folder, PLAIN, plain, [*range(240, 300), *range(340, 350)])
    assert len(frames(folder)) == 2 and "gap of the attitudes" in logged[-1]["first"]


def test_a_leap_second_is_one_more_second_of_orbit(folder):
    stamps = ["2016-12-31T23:59:58Z", "2016-12-31T23:59:60Z", "2017-01-01T00:00:01Z"]
    write(
        folder / "telemetry.csv",
        PLAIN,
        [[at, *plain(s, *flown(s))[1:]] for at, s in zip(stamps, (0, 2, 4), strict=True)],
    )
    write(folder / "images.csv", "file,time_gps,fx", [("0.png", "2017-01-01T00:00:18.5", 4)])
    (frame,) = frames(folder)
    turn = astropy_turn("j2000", 1_483_228_800_500_000_000)[0][0]
    assert frame.time_ns == 1_483_228_800_500_000_000
    # Only the height above the equator, as UT1 was not that of the other tests' day.
    assert frame.camera.position[2] == pytest.approx((turn @ flown(3.5)[0])[2], abs=20)


@pytest.mark.parametrize(
    ("header", "row", "cause"),
    [
        (PLAIN.replace("_utc", ""), plain, "UTC, GPS or TAI"),
        (PLAIN.replace("_utc", "_tai"), lambda s, *state: [2e9 + s, *plain(s, *state)[1:]], "unknown start"),
        (PLAIN.replace("_utc", " (MET)"), plain, "'met' is not known"),
        (PLAIN.replace("_j2000", ""), plain, "in which frame"),
        (PLAIN.replace("j2000", "eci"), plain, "J2000 and TEME"),
        (PLAIN.replace("j2000", "tod"), plain, "frame 'tod'"),
        (PLAIN.replace("y_j2000", "y_ecef"), plain, "mix ecef and j2000"),
        (PLAIN.replace("qx,qy,qz,qw", "q0,q1,q2,q3"), plain, "is the scalar q0 or q3"),
        (PLAIN.replace("qx,qy,qz,qw", "a,b,c,d"), plain, "no attitudes in telemetry.csv"),
        (PLAIN, lambda s, *state: plain(s + 3600, *state), "outside the positions.*01:57:20Z to"),
        (PLAIN, lambda s, p, v, b: plain(s, p / 1e3, v, b), "kilometres"),
        (
            PLAIN,
            lambda s, p, v, b: plain(s, p, v, b * Rotation.from_rotvec([np.pi, 0, 0])),
            "body's -z looks down",
        ),
    ],
)
def test_what_is_ambiguous_is_asked_for_and_what_is_wrong_is_named(folder, header, row, cause):
    telemetry(folder, header, row)
    with pytest.raises(InputError, match=cause):
        frames(folder)


def test_an_inverse_quaternion_that_still_sees_the_earth_is_a_warning(folder, logged):
    telemetry(folder, PLAIN, lambda s, p, v, b: plain(s, p, v, b.inv()))
    frames(folder)
    assert logged[0]["degrees"] == 47 and "is the inverse" in logged[0]["unless_meant"]


def test_what_the_messages_and_the_settings_must_say(folder):
    oem(folder)
    aem(folder, ccsds_quaternion, ATTITUDE_DIR="A2B")
    with pytest.raises(InputError, match=r"attitude.aem, line 2: QUATERNION_TYPE is missing"):
        frames(folder)
    with pytest.raises(InputError, match=r"source.mount is needed"):
        frames(folder, "source.quaternion=scalar-last", mount=None)
    for keywords, cause in [
        ({"TIME_SYSTEM": "SCLK"}, "TIME_SYSTEM is SCLK"),
        ({"REF_FRAME": "TOD"}, "REF_FRAME is TOD"),
        ({"CENTER_NAME": "Mars"}, "not EARTH"),
        ({"USEABLE_STOP_TIME": date(100)}, "outside the positions"),
    ]:
        oem(folder, **keywords)
        with pytest.raises(InputError, match=cause):
            frames(folder, "source.quaternion=scalar-last")


def test_the_real_oem_is_followed_between_every_other_state(data):
    (whole,) = read_ephemeris(data / "iss" / "ISS.OEM_J2K_EPH.txt", load_config().source)
    half = Series.of(whole.path, "j2000", whole.times_ns[:201:2], whole.values[:201:2])
    misses = []
    for time_ns, state in zip(whole.times_ns[1:200:2], whole.values[1:200:2], strict=True):
        ends, after_s = half.around(time_ns, 15)
        misses.append(
            np.linalg.norm(orbit.position_between(ends[:, :3], ends[:, 3:], after_s)[0] - state[:3])
        )
    print(f"states 8 minutes apart: off by at most {max(misses):.1f} m")
    assert max(misses) < 20


def test_the_real_telemetry_is_read_as_it_is(data, folder, logged):
    path = data / "iss" / "attitude_2021-09-30.csv"
    tai93, *position, _, _, _, x, y, z, w = np.loadtxt(path, delimiter=",", skiprows=1, usecols=range(1, 12))[
        4000
    ]
    write(folder / "images.csv", "file,time_tai93,fx", [("0.png", tai93, 4)])
    (frame,) = frames(folder, f"source.telemetry='{path}'", mount=np.eye(3))
    (turn,), _ = astropy_turn("j2000", frame.time_ns)
    assert abs(frame.time_ns / 1e9 - (725_846_400 + tai93 - 10)) < 1e-3 and not logged
    np.testing.assert_allclose(frame.camera.position, turn @ position, atol=10, rtol=0)
    np.testing.assert_allclose(
        frame.camera.R, (turn @ Rotation.from_quat([x, y, z, w]).as_matrix()).T, atol=1e-5
    )


def test_a_sensor_s_clock_offset_moves_its_pose(folder):
    telemetry(folder, PLAIN, plain)
    late = frames(folder, "calibration.sensors.camera.clock_offset_s=1.1")[0]
    np.testing.assert_allclose(late.camera.position, frames(folder)[1].camera.position, atol=0.01, rtol=0)
