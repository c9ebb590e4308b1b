from dataclasses import replace

import numpy as np
import pytest
from structlog.testing import capture_logs

from streamproc.calibration.calibrator import Calibrator
from streamproc.calibration.masters import Masters
from streamproc.config.calibration import CalibrationConfig
from streamproc.errors import InputError
from streamproc.wire.inbound import Frame

CAMERA = {
    "model": "pinhole",
    "K": [[50, 0, 20], [0, 50, 16], [0, 0, 1]],
    "R": np.eye(3).tolist(),
    "position": [0, 0, 0],
}
SHAPE = (32, 40)
MARGINS = {
    "active": {"rows": [0, 32], "cols": [6, 34]},
    "masked": [{"rows": [0, 32], "cols": [0, 4]}, {"rows": [0, 32], "cols": [36, 40]}],
}


def frame(image, reset=None, **fields):
    fields = {"sensor": "a", "exposure_s": 1.0} | fields
    return Frame(pass_id="p", seq=0, time_ns=0, camera=CAMERA, image=image, reset=reset, **fields)


def calibrator(**settings):
    return Calibrator(CalibrationConfig.model_validate(settings))


def saved(folder, masters):
    masters.save(folder / "masters.nc")
    return folder / "masters.nc"


def test_a_signal_below_its_reset_read_is_negative():
    view = calibrator(gain_e_per_dn=4)(
        frame(np.full(SHAPE, 997, "u2"), np.full(SHAPE, 1000, "u2"), exposure_s=0.5)
    )
    assert (view.radiance == -24).all()


def test_margins_remove_a_tilted_dark_level_despite_a_hot_pixel():
    rows, cols = np.indices(SHAPE)
    image = 300 + 2.0 * rows - 1.5 * cols
    image[:, 6:34] += 50
    image[3, 1] += 9000
    view = calibrator(**MARGINS)(frame(image))
    np.testing.assert_allclose(view.radiance, np.full((32, 28), 50), atol=0.01)
    assert view.camera.K[0, 2] == 20 - 6


def test_masters_and_gain_give_back_the_light(tmp_path):
    dark, rate, flat = (
        np.random.default_rng(0).uniform([90, 5, 0.7], [110, 15, 1.3], (*SHAPE, 3)).transpose(2, 0, 1)
    )
    file = saved(tmp_path, Masters(dark, rate, flat))
    image = dark + 2 * (rate + flat * 800 / 4)
    view = calibrator(file=file, gain_e_per_dn=4, radiance_per_e_s=0.5)(frame(image, exposure_s=2))
    np.testing.assert_allclose(view.radiance, 400, rtol=1e-5)


def test_saturated_dead_bad_and_non_finite_pixels_are_masked(tmp_path):
    image, flat, bad = np.full(SHAPE, 100.0), np.ones(SHAPE), np.zeros(SHAPE, "u1")
    image[0, :3], flat[1, 0], bad[2, 0] = (4095, np.nan, np.inf), 0.01, 1
    view = calibrator(file=saved(tmp_path, Masters(flat=flat, bad=bad)), saturation_dn=4095)(frame(image))
    assert np.argwhere(~view.valid).tolist() == [[0, 0], [0, 1], [0, 2], [1, 0], [2, 0]]
    assert np.isfinite(view.radiance).all()


def test_the_variance_is_shot_plus_two_reads_and_weights_add_no_bias():
    random, shape = np.random.default_rng(1), (300, 300)
    reset_e = random.normal(8000, 300, shape)
    signal_e = reset_e + random.poisson(200, shape) + random.normal(0, 10, shape)
    reads = (np.rint(each / 2).astype("u2") for each in (signal_e, reset_e + random.normal(0, 10, shape)))
    view = calibrator(gain_e_per_dn=2, read_noise_e=10)(frame(*reads))
    assert view.radiance.var() == pytest.approx(200 + 2 * 10**2, rel=0.02)
    assert view.variance.mean() == pytest.approx(200 + 2 * 10**2, rel=0.02)
    assert np.average(view.radiance, weights=view.weight) == pytest.approx(200, abs=0.3)


def test_the_noise_of_a_calibrated_frame_is_measured_from_it():
    rows, _ = np.indices((128, 128))
    image = 3e-9 * (50 + rows + np.random.default_rng(2).normal(0, 4, rows.shape))
    assert calibrator()(frame(image, calibrated=True)).variance.mean() ** 0.5 == pytest.approx(
        12e-9, rel=0.07
    )


def test_spikes_are_masked_and_a_focused_star_is_not():
    rows, cols = np.indices(SHAPE)
    image = (
        100
        + np.random.default_rng(3).normal(0, 1, SHAPE)
        + 500 * np.exp(-((rows - 20) ** 2 + (cols - 9) ** 2) / 2.4)
    )
    image[0, 0] += 40
    image[5, 20:22] += (300, 30)
    view = calibrator(spike_sigmas=5)(frame(image, calibrated=True, variance=np.ones(SHAPE)))
    assert np.argwhere(~view.valid).tolist() == [[0, 0], [5, 20], [5, 21]]


def test_a_boresight_turns_one_sensor_about_its_own_axes():
    calibrate = calibrator(sensors={"b": {"boresight_deg": [0, 30, 0]}})
    forward = [calibrate(frame(np.ones(SHAPE), sensor=name)).camera.R[2] for name in "ab"]
    np.testing.assert_allclose(forward, [[0, 0, 1], [0.5, 0, 0.75**0.5]], atol=1e-12)


def test_missing_calibration_is_said_once():
    calibrate = calibrator()
    with capture_logs() as logs:
        for _ in range(3):
            calibrate(frame(np.ones(SHAPE)))
    assert [each["event"] for each in logs] == ["raw frames without calibration"]


def test_mismatched_calibration_names_the_cause(tmp_path):
    masters = Masters(np.zeros(SHAPE), with_reset=True)
    with pytest.raises(InputError, match="made with reset reads, but the frame has none"):
        calibrator(file=saved(tmp_path, masters))(frame(np.ones(SHAPE)))
    with pytest.raises(InputError, match=r"\(32, 40\), but dark_dn in .*masters.nc has \(8, 8\)"):
        calibrator(file=saved(tmp_path, replace(masters, dark_dn=np.zeros((8, 8)))), shape=SHAPE)
    with pytest.raises(InputError, match=r"cannot read the calibration file .*absent\.nc"):
        calibrator(file=tmp_path / "absent.nc")
