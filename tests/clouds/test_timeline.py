"""Sample times, their weights, and the linear models that use them."""

import numpy as np
import pytest
import xarray

from streamproc.calibration.view import View
from streamproc.config.load import load_config
from streamproc.config.solver import WindowConfig
from streamproc.errors import InputError
from streamproc.models.timeline import Timeline, time_weights
from streamproc.wire.camera import PinholeCamera
from streamproc.wire.inbound import Frame
from support import look_at, run_pass


def at(time_s, band=None):
    return View(None, None, None, band=band, time_ns=round((1.7e9 + time_s) * 1000) * 10**6)


def test_weights_are_gaussian_with_both_limits():
    times = np.array([0.0, 10, 20])
    expected = np.exp([0, -0.5, -2])
    np.testing.assert_allclose(time_weights(times, times, 10)[0], expected / expected.sum())
    np.testing.assert_allclose(time_weights(times, times, np.inf), 1 / 3)
    np.testing.assert_allclose(time_weights(times, times, 1e-3), np.eye(3))
    np.testing.assert_allclose(time_weights(np.array([1e6]), times, 10), [[0, 0, 1]])


def test_views_share_states_which_stay_in_order_and_slide():
    timeline = Timeline(WindowConfig(states=3))
    for time_s in (0, 20, 0.5, 10, 19.5):
        timeline.add(at(time_s), time_s)
    assert [state.views for state in timeline.states] == [[0, 0.5], [10], [20, 19.5]]
    timeline.add(at(30), 30)
    assert timeline.times_s.tolist() == [10, 20, 30]
    assert timeline.coordinate().attrs["units"].startswith("seconds since 2023-11-14 22:13:20")
    with pytest.raises(InputError, match="before the oldest state"):
        timeline.add(at(2), 2)
    with pytest.raises(InputError, match="one band"):
        timeline.add(at(40, "blue"), 40)
    assert timeline.views == [10, 20, 19.5, 30]


def test_the_limit_on_views_holds_within_one_state():
    timeline = Timeline(WindowConfig(views=2))
    for index in range(4):
        timeline.add(at(0), index)
    assert timeline.views == [2, 3]


WIDTH, STEPS = 0.22, 9


def centre(time_s):
    return -0.45 + 0.9 * time_s / (10 * STEPS - 10), 0.1, 0


def moving_blob():
    """Two views every ten seconds of a Gaussian blob, from its line integrals in closed form."""
    for seq in range(2 * STEPS):
        time_s, turn = 10 * (seq // 2), 0.7 * (seq // 2) + np.pi / 2 * (seq % 2)
        camera = look_at([5 * np.cos(turn), 5 * np.sin(turn), 0.5], [0, 0, 0], focal=50.0, shape=(24, 24))
        origins, directions = camera.pixel_rays()
        misses = np.linalg.norm(np.cross(np.array(centre(time_s)) - origins, directions), axis=-1)
        yield Frame(
            pass_id="blob",
            sensor="camera",
            seq=seq,
            time_ns=time_s * 10**9,
            exposure_s=1.0,
            camera=PinholeCamera(K=camera.K.tolist(), R=camera.R.tolist(), position=camera.position.tolist()),
            image=np.sqrt(2 * np.pi) * WIDTH * np.exp(-((misses / WIDTH) ** 2) / 2),
            calibrated=True,
        )


@pytest.mark.parametrize(
    ("method", "schedule"), [("mlem", "whole"), ("kaczmarz", "whole"), ("mlem", "stream")]
)
def test_weighting_in_time_follows_a_moving_blob(tmp_path, method, schedule):
    errors = {}
    for sigma in ("15", "inf"):
        options = [f'solver.method="{method}"', f'solver.schedule="{schedule}"', f"window.sigma_s={sigma}"]
        config = load_config(
            "turntable", ["volume.shape=[16, 16, 16]", "solver.regularization=0.3", *options]
        )
        run_pass(config, moving_blob(), tmp_path / sigma)
        series = xarray.load_dataset(
            tmp_path / sigma / "blob" / "volume.nc", decode_times=False
        ).emission_series
        x, y, z = centre(series.time)
        squares = (series.x - x) ** 2 + (series.y - y) ** 2 + (series.z - z) ** 2
        truth = np.exp(-squares / WIDTH**2 / 2)
        errors[sigma] = float(np.sqrt(((series - truth) ** 2).sum() / (truth**2).sum()))
    np.testing.assert_allclose(series[0], series[-1], atol=1e-4)
    assert errors["15"] < min(0.6 * errors["inf"], 0.45), errors
