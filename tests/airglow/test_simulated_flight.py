"""Fisheyes, telemetry, poses and AWE's layout: as the simulator makes them, and through the whole product."""

import json

import erfa
import numpy as np
import pytest
import xarray
from scipy import ndimage
from scipy.spatial.transform import Rotation
from typer.testing import CliRunner

from streamproc.cli.main import app
from streamproc.cli.sending import as_recorded
from streamproc.config.load import load_config
from streamproc.errors import InputError
from streamproc.wire.inbound import End, Frame, Pose
from streamproc_sim.airglow.awe_files import write_awe_files
from streamproc_sim.airglow.scenario import Airglow
from support import SMALL_AIRGLOW, run_pass, simulated

ONE_BAND = ["simulator.bands=['p12']", "simulator.detector.raw=false"]
CLEAR = [
    *(f"simulator.{key}=[]" for key in ("waves", "clouds")),
    *(
        f"simulator.{key}=0"
        for key in ("lumpiness", "soil_reflectance", "water_reflectance", "city_brightness")
    ),
]
HEADER = "time_utc,x_j2000_km,y_j2000_km,z_j2000_km,qx,qy,qz,qw\n"


def along_telemetry(data):
    return f"simulator.orbit.telemetry='{data / 'iss' / 'attitude_2021-09-30.csv'}'"


def earth_fixed(frame, time_ns):
    """astropy's matrix from an inertial frame to the Earth's, with the measured UT1 and pole."""
    from astropy import coordinates, time, units
    from astropy.utils import iers

    when = time.Time(time_ns / 1e9, format="unix")
    axes = coordinates.CartesianRepresentation(np.eye(3) * 7e6 * units.m)
    inertial = {"j2000": coordinates.GCRS, "teme": coordinates.TEME}[frame](axes, obstime=when)
    with iers.conf.set_temp("auto_download", False), iers.earth_orientation_table.set(iers.IERS_B.open()):
        return inertial.transform_to(coordinates.ITRS(obstime=when)).cartesian.xyz.value / 7e6


def true_place_m(scenario, x_km, y_km):
    lat, lon = np.radians(scenario.chart.degrees(x_km, y_km))
    return erfa.gd2gc(1, lon, lat, 87e3)


def test_a_fisheye_puts_a_source_where_opencv_s_formula_says():
    common = [*ONE_BAND, *CLEAR, "simulator.include='fisheye'", "simulator.detector.noise=false"]
    spot = "simulator.spots=[{along_km=330, across_km=-440, sigma_km=6}]"
    _, scenario = simulated("airglow", *common, spot, "simulator.layer_fwhm_km=0.1")
    frame, empty = scenario.frames(0)[0], simulated("airglow", *common, "simulator.layer_fwhm_km=0.1")[1]
    camera, excess = frame.camera, frame.image - empty.frames(0)[0].image
    x, y, z = np.array(camera.R) @ (true_place_m(scenario, 330, -440) - camera.position)
    angle = np.arctan(np.hypot(x, y) / z)
    bent = angle * (1 + sum(k * angle ** (2 * n) for n, k in enumerate(camera.distortion, 1)))
    col, row, _ = np.array(camera.K) @ [bent * x / np.hypot(x, y), bent * y / np.hypot(x, y), 1]
    assert camera.model == "fisheye" and np.degrees(angle) > 55
    assert ndimage.center_of_mass(excess) == pytest.approx((row, col), abs=0.1)


@pytest.mark.parametrize("frame", ["j2000", "teme"])
def test_poses_and_a_mount_give_the_true_camera_by_astropy_s_transforms(frame):
    poses = f"simulator.poses={{enabled=true, frame='{frame}', period_s=2, latency_s=3}}"
    _, scenario = simulated("airglow", *ONE_BAND, *SMALL_AIRGLOW, poses)
    messages = list(scenario.messages(8))
    poses, frames = ([each for each in messages if isinstance(each, kind)] for kind in (Pose, Frame))
    assert poses[0].time_ns < frames[0].time_ns and poses[-1].time_ns > frames[-1].time_ns
    assert isinstance(messages[-1], End) and set(np.diff([each.time_ns for each in poses])) == {2 * 10**9}
    for message, recorded in zip(messages[:-1], as_recorded(messages, scenario.pose_latency_s), strict=False):
        assert recorded[1] - message.time_ns == 3 * 10**9 * isinstance(message, Pose)
    pose = poses[2]
    R, position_m = scenario.telescopes.reported("p12", 0, (pose.time_ns - scenario.orbit.start_ns) / 1e9)
    to_fixed, q = earth_fixed(frame, pose.time_ns), pose.quaternion
    body_to_fixed = to_fixed @ Rotation.from_quat([q.x, q.y, q.z, q.w]).as_matrix()
    np.testing.assert_allclose(to_fixed @ pose.position, position_m, atol=30)
    np.testing.assert_allclose(frames[0].camera.mount @ body_to_fixed.T, R, atol=1e-5)


def test_real_telemetry_is_flown_as_astropy_reads_it(data):
    _, scenario = simulated("airglow", *ONE_BAND, *SMALL_AIRGLOW, along_telemetry(data))
    row = (data / "iss" / "attitude_2021-09-30.csv").read_text().splitlines()[3000].split(",")
    time_ns, numbers = int(np.datetime64(row[0][:-1], "ns").astype(int)), np.array(row[2:], float)
    R, position_m = scenario.orbit.pose((time_ns - scenario.orbit.start_ns) / 1e9)
    to_fixed = earth_fixed("j2000", time_ns)
    # UT1 was 0.1 s behind UTC, which is 50 m.
    assert np.linalg.norm(position_m - to_fixed @ numbers[:3]) < 70
    ahead, _, down = (to_fixed @ Rotation.from_quat(numbers[6:]).as_matrix()).T
    np.testing.assert_allclose(R[1:], [-ahead, down], atol=2e-5)
    with pytest.raises(InputError, match="fewer frames"):
        next(scenario.messages(6000))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (HEADER.replace(",qw", ""), "needs the columns qw"),
        (HEADER + "2021-09-30T00:00:00Z,6790,0,0,0,0,0,1\n", "two times"),
        (HEADER + "2021-09-30T00:00:00Z,6790,0,0,0,0,0,2\n", "line 2: the quaternion"),
        (HEADER.replace("_km", "") + "2021-09-30T00:00:00Z,6790,0,0,0,0,0,1\n", "line 2: .*kilometres"),
    ],
)
def test_bad_telemetry_is_refused_with_its_cause(tmp_path, text, cause):
    (tmp_path / "flight.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        simulated("airglow", f"simulator.orbit.telemetry='{tmp_path / 'flight.csv'}'")


def invoked(*words, sets=()):
    return CliRunner().invoke(app, [*map(str, words), *(word for each in sets for word in ("--set", each))])


def test_awe_files_show_a_source_at_its_place_and_count_gps_seconds(tmp_path):
    spot = "simulator.spots=[{along_km=120, across_km=-70, sigma_km=10}]"
    sets = [*ONE_BAND, *SMALL_AIRGLOW, *CLEAR, spot, "simulator.detector.noise=false"]
    assert invoked("simulate", "airglow", "--awe", tmp_path, "--frames", 2, sets=sets).exit_code == 0
    file = xarray.load_dataset(tmp_path / "awe_l1r_p12_2024091T0000_00000_v01.nc").isel(time=1)
    _, scenario = simulated("airglow", *sets)
    radiance = file["Radiance"].to_numpy()
    weight = np.nan_to_num(radiance - 18).clip(0)
    found = [np.average(file[name], weights=weight) for name in ("Latitude", "Longitude")]
    assert found == pytest.approx(scenario.chart.degrees(120, -70), abs=0.01)
    assert radiance[37, 37] == pytest.approx(11 * 1.03, rel=0.01) and np.isnan(radiance[0, 0])
    assert (
        file["Epoch"] == (np.datetime64("2024-03-31T00:00:01") - np.datetime64("1980-01-06")).astype(int) + 18
    )
    assert invoked("simulate", "airglow", "--awe", tmp_path, sets=sets).exit_code != 0


def test_the_demo_uses_every_frame_although_its_pose_comes_late(tmp_path):
    small = ["simulator.detector={pixels=32, period_s=5}", "simulator.poses={enabled=true, latency_s=40}"]
    done = invoked("demo", "--frames", 12, "--no-viewer", "--out", tmp_path, sets=[*ONE_BAND, *small])
    assert done.exit_code == 0, done.output
    summary = json.loads((tmp_path / "airglow-0" / "summary.json").read_text())
    assert summary["complete"] and summary["counts"]["used"] == 12


def scores(scenario, out):
    run_pass(scenario.config, scenario.messages(scenario.default_steps), out, rolling=False)
    return scenario.score(out / scenario.pass_id)


@pytest.fixture(scope="module")
def pinhole(tmp_path_factory):
    """A realistic pass, which keeps its renderings, and the correlation that its stream reaches."""
    scenario = Airglow(load_config("airglow", [*ONE_BAND, "simulator.include='realistic'"]), 41, {})
    return scenario, scores(scenario, tmp_path_factory.mktemp("pinhole"))["correlation"]


@pytest.mark.slow
def test_a_fisheye_of_120_degrees_scores_as_the_pinhole_does(pinhole, tmp_path):
    _, scenario = simulated("airglow", *ONE_BAND, "simulator.include=['realistic', 'fisheye']", seed=41)
    found = scores(scenario, tmp_path)["correlation"]
    print(f"fisheye {found:.4f}, pinhole {pinhole[1]:.4f}")
    assert found > pinhole[1] - 0.01 > 0.95


@pytest.mark.slow
def test_awe_s_layout_scores_as_the_stream_does(pinhole, tmp_path):
    scenario, streamed = pinhole
    paths = write_awe_files(scenario, scenario.default_steps, tmp_path)
    assert invoked("reconstruct", *paths, "--out", tmp_path / "out").exit_code == 0
    found = scenario.score(next((tmp_path / "out").glob("*/swath.nc")).parent)
    print(f"files {found}, stream {streamed:.4f}")
    assert found["correlation"] > streamed - 0.01 > 0.95
    assert abs(found["mean_radiance_error"]) < 0.05


@pytest.mark.slow
def test_real_telemetry_with_late_poses_puts_a_source_where_astropy_does(data, tmp_path):
    sets = [
        *ONE_BAND,
        along_telemetry(data),
        "simulator.include=['realistic', 'poses']",
        "simulator.steps=110",
    ]
    spot = "simulator.spots=[{along_km=350, across_km=60, sigma_km=5}]"
    _, scenario = simulated("airglow", *sets, spot, seed=42)
    swath_error_km = scores(scenario, tmp_path)["spot_error_km"]
    # Frame 45 is taken at the time of row 53. From that row alone, follow the source's pixel to the layer.
    row = (data / "iss" / "attitude_2021-09-30.csv").read_text().splitlines()[53].split(",")
    frame, numbers = scenario.frames(45)[0], np.array(row[2:], float)
    assert frame.time_ns == np.datetime64(row[0][:-1], "ns").astype(int)
    excess = scenario.render("p12", 45) - simulated("airglow", *sets, seed=42)[1].render("p12", 45)
    down, right = ndimage.center_of_mass(excess)
    to_fixed = earth_fixed("j2000", frame.time_ns)
    in_body = np.transpose(frame.camera.mount) @ np.linalg.solve(frame.camera.K, [right, down, 1])
    way, place_m = to_fixed @ Rotation.from_quat(numbers[6:]).apply(in_body), to_fixed @ numbers[:3]
    for _ in range(9):
        place_m = place_m + way * (erfa.gc2gd(1, place_m)[2] - 87e3)
    astropy_error_km = np.linalg.norm(place_m - true_place_m(scenario, 350, 60)) / 1e3
    print(f"swath to truth {swath_error_km:.3f} km, truth to astropy {astropy_error_km:.3f} km")
    assert swath_error_km + astropy_error_km < 0.3
