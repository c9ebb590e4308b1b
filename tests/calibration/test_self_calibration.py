"""A self-calibration, exported as a calibration file."""

import shutil
from dataclasses import asdict, replace

import netCDF4
import numpy as np
import pytest
import xarray
from scipy.spatial.transform import Rotation
from structlog.testing import capture_logs

from streamproc.arrays import binned
from streamproc.calibration.calibrator import NOT_CORRECTED, Calibrator
from streamproc.calibration.correction import Correction
from streamproc.calibration.masters import Masters
from streamproc.cli.commands.calibrate import calibrate
from streamproc.config.load import load_config
from streamproc.errors import InputError
from streamproc.storage.recording.context import calibration_digest
from streamproc.storage.state import load_state, save_state
from streamproc.wire.inbound import Frame
from support import SMALL_AIRGLOW, run_pass, simulated

FAULTY = [
    *SMALL_AIRGLOW,
    "simulator.detector={period_s=4, pixel_snr=40}",
    "simulator.bands=['p12', 'p14']",
    "simulator.include=['flat', 'yaw', 'misalignment']",
]
BANDS = ("p12", "p14")
CAMERA = {
    "model": "pinhole",
    "K": np.diag([9.0, 9, 1]).tolist(),
    "R": np.eye(3).tolist(),
    "position": [0, 0, 7e6],
}


def file_setting(sensor, path):
    return f"calibration.sensors.{sensor}.file='{path}'"


def fly(frames, out, *overrides):
    run_pass(load_config("airglow", [*FAULTY, *overrides]), frames, out, rolling=False)
    return out / frames[0].pass_id


def export(folder, out):
    """The settings that apply both bands' files."""
    for band in BANDS:
        calibrate(out / f"{band}.nc", [folder], sensor=band)
    return [file_setting(band, out / f"{band}.nc") for band in BANDS]


@pytest.fixture(scope="module")
def flown(tmp_path_factory):
    scenario, out = simulated("airglow", *FAULTY, seed=23)[1], tmp_path_factory.mktemp("flown")
    frames = [frame for step in range(56) for frame in scenario.frames(step)]
    folder = fly(frames, out)
    return scenario, frames, folder, export(folder, out)


def assert_undoes_the_faults(scenario, frames, settings):
    calibrator = Calibrator(load_config("airglow", settings).calibration)
    for frame in frames[:2]:
        view, truth = calibrator(frame), scenario.faults[frame.band].response
        found = np.divide(frame.image, view.radiance, out=truth.copy(), where=view.valid)
        # A scene shows the response only in bins of the viewing angle, which are several pixels long, and
        # what a whole column along the track has in common could as well be the scene's.
        left, fault = (binned(each, 8).std(axis=0).mean() for each in (found / truth, truth))
        assert left < 0.5 * fault
        true_R = scenario.pointing_error(frame.band, 0) @ np.array(frame.camera.R)
        # Of 2.6° of yaw. The bands also differ by 0.2° of tilt and of twist.
        assert np.degrees(Rotation.from_matrix(view.camera.R @ true_R.T).magnitude()) < 0.15


def test_the_file_holds_the_true_response_and_pointing(flown):
    assert_undoes_the_faults(flown[0], flown[1], flown[3])


@pytest.mark.slow
def test_the_file_gives_the_map_without_self_calibration(flown, tmp_path):
    scenario, frames, folder, settings = flown
    learning = scenario.compare(folder)
    fixed = scenario.compare(fly(frames, tmp_path / "with", *settings, "model.self_calibrate=false"))
    plain = fly(frames, tmp_path / "without", "model.self_calibrate=false")
    assert fixed.correlation() > learning.correlation() - 0.02 > scenario.compare(plain).correlation() + 0.1
    levels, sigma = (
        [each.found[each.scored].mean() for each in (fixed, learning)],
        learning.swath.level_uncertainty,
    )
    assert abs(levels[0] - levels[1]) < sigma[0].mean()
    with pytest.raises(InputError, match=r"nothing learnt|no camera|there is no"):
        calibrate(tmp_path / "nothing.nc", [plain], sensor="p12")


@pytest.mark.slow
def test_a_pass_that_ran_with_an_exported_file_exports_both(flown, tmp_path):
    scenario, frames, _, settings = flown
    assert_undoes_the_faults(scenario, frames, export(fly(frames, tmp_path, *settings), tmp_path))


def copy_of_pass(folder, to, *overrides):
    """As if it had run under these settings."""
    shutil.copytree(folder, to)
    with netCDF4.Dataset(to / "swath.nc", "a") as file:
        file.configuration = load_config("airglow", overrides).model_dump_json()
    return to


def test_the_masters_of_the_pass_are_kept_wherever_they_are_now(flown, tmp_path):
    flat, old, new = np.full((256, 320), 0.5, "f4"), tmp_path / "old.nc", tmp_path / "new.nc"
    Masters(flat=flat, with_reset=True).save(old)
    # The sensor has a table of its own, but takes the shared file.
    own = "calibration.sensors.p12.bias_dn=7"
    folder = copy_of_pass(flown[2], tmp_path / "pass", f"calibration.file='{old}'", own)
    calibrate(tmp_path / "a.nc", [folder], sensor="p12")
    Masters(flat=2 * flat).save(new)
    with pytest.raises(InputError, match=r"another calibration\.file"):
        calibrate(tmp_path / "b.nc", [folder], sensor="p12", overrides=[f"calibration.file='{new}'"])
    old.replace(new)
    with pytest.raises(InputError, match="the pass ran with masters"):
        calibrate(tmp_path / "b.nc", [folder], sensor="p12")
    moved = [f"calibration.file='{new}'", own]
    calibrate(tmp_path / "b.nc", [folder], sensor="p12", config="airglow", overrides=moved)
    for masters in (Masters.load(tmp_path / name) for name in ("a.nc", "b.nc")):
        assert (masters.flat == 0.5).all() and masters.with_reset and list(masters.corrections) == ["p12"]


def test_a_state_on_its_own_needs_the_configuration(flown, tmp_path):
    state = load_state(flown[2] / "self_calibration.npz")
    save_state(tmp_path / "bare.npz", state)
    digest = calibration_digest(load_config("airglow"))
    save_state(tmp_path / "daemon.npz", {"calibration": digest, "state": state})
    for name in ("bare", "daemon"):
        source, out = [tmp_path / f"{name}.npz"], tmp_path / f"{name}.nc"
        with pytest.raises(InputError, match="--config"):
            calibrate(out, source, sensor="p14")
        calibrate(out, source, sensor="p14", config="airglow")
        found, wanted = (Masters.load(each).corrections["p14"] for each in (out, flown[2].parent / "p14.nc"))
        np.testing.assert_equal(asdict(found), asdict(wanted))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "holds p12, p14: choose one"),
        ({"sensor": "q"}, "holds p12, p14: choose one"),
        ({"sensor": "p12", "select": ["filter=R"]}, "from one pass"),
        (
            {"sensor": "p12", "overrides": ["calibration.boresight_deg=[0, 0, 1]"]},
            "calibration.boresight_deg",
        ),
    ],
)
def test_an_export_that_would_be_wrong_is_refused(flown, tmp_path, options, cause):
    with pytest.raises(InputError, match=cause):
        calibrate(tmp_path / "out.nc", [flown[2]], **options)
    assert not (tmp_path / "out.nc").exists()


def test_another_kind_of_state_is_refused(tmp_path):
    save_state(tmp_path / "other.npz", {"offsets": [1]})
    with pytest.raises(InputError, match="not a self-calibration"):
        calibrate(tmp_path / "out.nc", [tmp_path / "other.npz"])


def correction(response, offset, boresight_deg=(0.0, 0.0, 0.0)):
    response = np.array(response, "f4")
    return Correction(response, np.full_like(response, offset), boresight_deg)


def frame(image, **fields):
    usual = {"pass_id": "a", "sensor": "cam", "seq": 0, "time_ns": 1, "exposure_s": 1, "calibrated": True}
    return Frame(**usual | fields, image=np.array(image, "f4"), camera=CAMERA)


def calibrator_with(masters, path, *overrides):
    masters.save(path)
    return Calibrator(load_config(None, [f"calibration.file='{path}'", *overrides]).calibration)


def test_raw_and_calibrated_frames_are_corrected_alike_and_blocks_cover_their_pixels(tmp_path):
    corrections = {"default": correction([[1, 2], [4, 5]], 10)}
    masters = Masters(flat=np.full((5, 6), 0.5), sensor="cam", corrections=corrections)
    calibrator = calibrator_with(masters, tmp_path / "c.nc", "calibration.active={rows=[0, 5], cols=[2, 6]}")
    image = np.full((5, 4), 110.0)
    image[0, 0] = np.nan
    given = calibrator(frame(image, variance=np.full((5, 4), 4, "f4")))
    raw = calibrator(frame(np.pad(image / 2, ((0, 0), (2, 0))), calibrated=False))
    for view in (given, raw):
        assert view.radiance.tolist() == [[0, 100, 50, 50], [100, 100, 50, 50], *[[25, 25, 20, 20]] * 3]
    assert given.weight[[0, 1, 4], [0, 0, 3]].tolist() == [0, 1 / 4, 25 / 4]
    with pytest.raises(InputError, match=r"c\.nc: .* \(2, 2\) does not fit \(4, 8\)"):
        calibrator(frame(np.ones((4, 8))))


def test_two_corrections_in_one_are_the_two_in_turn(tmp_path):
    first, second = (
        correction([[2]], 10, (90.0, 0.0, 0.0)),
        correction([[5, 5], [5, 1]], 20, (0.0, 0.0, 90.0)),
    )
    masters = Masters(sensor="cam", corrections={"default": first.followed_by(second)})
    calibrator = calibrator_with(masters, tmp_path / "c.nc", "calibration.boresight_deg=[0, 90, 0]")
    view = calibrator(frame(np.full((2, 2), 250)))
    assert view.radiance.tolist() == [[20, 20], [20, 100]]
    # The camera turns about its own y, then its own x, then its own z.
    turned = Rotation.from_euler("YXZ", [90, 90, 90], degrees=True)
    np.testing.assert_allclose(view.camera.R.T, turned.as_matrix(), atol=1e-12)


@pytest.mark.parametrize("other", [{"sensor": "spare"}, {"band": "q"}])
def test_a_shared_file_corrects_no_other_sensor_or_band(tmp_path, other):
    masters = Masters(sensor="cam", corrections={"default": correction([[2]], 0)})
    calibrator = calibrator_with(masters, tmp_path / "c.nc")
    with capture_logs() as logs:
        assert all((calibrator(frame(np.ones((2, 2)), **other)).radiance == 1).all() for _ in range(2))
    assert [each["event"] for each in logs] == [NOT_CORRECTED]


def test_only_a_file_with_corrections_has_the_new_version_and_they_are_checked(tmp_path):
    plain, path = Masters(flat=np.ones((2, 2))), tmp_path / "c.nc"
    for version, masters in enumerate([plain, replace(plain, corrections={"a/b": correction([[2]], 0)})], 1):
        masters.save(path)
        assert xarray.load_dataset(path).attrs["format_version"] == version
    with netCDF4.Dataset(path, "a") as file:
        file["self_calibration_0/response"][:] = 0
    with pytest.raises(InputError, match=r"damaged: .* response above 0"):
        Masters.load(path)
