"""The scattering model from frames to products."""

from dataclasses import replace

import numpy as np
import pytest
import xarray
from structlog.testing import capture_logs

from streamproc.calibration.calibrator import Calibrator
from streamproc.cli.render_modes import painter, placed_cloud
from streamproc.config.load import load_config
from streamproc.errors import InputError
from streamproc.geometry.camera import camera_from_wire
from streamproc.models.scattering.figures import angular_rate, cutoff_hz
from streamproc.models.scattering.model import Scattering
from streamproc.projection.cpu import CpuBackend
from streamproc.storage.volumes import read_volume
from streamproc.wire.outbound import Metrics, Volume
from support import run_pass, simulated

TINY = [
    "volume.shape=[11, 8, 11]",
    "simulator.pixel_m=32",
    "simulator.cell_m=20",
    "simulator.paths_per_pixel=500",
    "model.streams=4",
    "solver.iterations=8",
    "model.static_iterations=8",
]
PAPER_SIZE = ["volume.shape=[43, 30, 45]", "simulator.pixel_m=10", "simulator.cell_m=5"]
LEAVE_OUT = "model.leave_out={satellite-1=[5], satellite-2=[3], satellite-3=[1]}"


def scores_and_findings(out, *overrides, seed=0):
    config, scenario = simulated("clouds", *overrides, seed=seed)
    summary = run_pass(config, scenario.messages(scenario.default_steps), out, rolling=False)[-1]
    return scenario.score(out / scenario.pass_id), summary.findings


def model_and_views(*overrides, steps=7, rolling=False):
    config, scenario = simulated("clouds", *TINY, *overrides)
    calibrate = Calibrator(config.calibration)
    views = [calibrate(frame) for step in range(steps) for frame in scenario.frames(step)]
    return Scattering(config, CpuBackend(), rolling), views


def test_4d_beats_static_and_finds_wind_and_albedo(tmp_path):
    # The default number of paths: with fewer, the renderer's noise is larger than the cloud's changes.
    options = [*TINY, LEAVE_OUT, "simulator.paths_per_pixel=4000"]
    evolving, findings = scores_and_findings(tmp_path / "4d", *options)
    static, _ = scores_and_findings(tmp_path / "static", *options, "window.sigma_s=inf")
    assert evolving["relative_error"] < min(static["relative_error"], 0.5)
    assert evolving["left_out_squared_error"] < static["left_out_squared_error"]
    assert set(findings["left_out_squared_error"]) == {"satellite-1:5", "satellite-2:3", "satellite-3:1"}
    np.testing.assert_allclose(findings["wind"], [4, -3], atol=0.6)
    assert findings["unconverged_solves"] == 0
    assert findings["cloud_z_from"] == "stereo" and 600 < findings["cloud_z"] < 800
    assert findings["surface_albedo"] == pytest.approx(0.05, abs=0.004)
    assert findings["angular_rate"] == pytest.approx(2 * np.radians(114) * 15 / (np.pi * 60), rel=0.02)
    volume = xarray.load_dataset(tmp_path / "4d" / "clouds-0" / "volume.nc")
    assert (np.diff(volume.time) == np.timedelta64(10, "s")).all()
    np.testing.assert_array_equal(volume.extinction, volume.extinction_series[3])
    # The result holds all that `render` needs to draw a view that was left out, half a minute downwind.
    frame = simulated("clouds", *options)[1].frames(3)[1]
    paint = painter("sunlit", placed_cloud(read_volume(tmp_path / "4d"), None, ()), None, False)
    picture = paint(camera_from_wire(frame.camera, frame.image.shape))
    assert np.sqrt(np.nanmean((picture - frame.image) ** 2)) < 0.4 * np.nanstd(frame.image)


def test_one_aircraft_takes_the_height_from_the_shadow():
    model, views = model_and_views('simulator.setup="C"', steps=21)
    for view in views[::2]:
        model.add(view, 1.0)
    drift = model.estimate.scene.drift
    assert drift.height_from == "shadow" and 620 < drift.cloud_z < 780
    np.testing.assert_allclose(drift.wind, [4, -3], atol=1)


def test_each_view_updates_a_window_that_slides(tmp_path):
    overrides = ["window.states=3", 'solver.schedule="stream"']
    config, scenario = simulated("clouds", *TINY, *overrides)
    results = run_pass(config, scenario.messages(5), tmp_path)
    errors = [each.rrse for each in results if isinstance(each, Metrics)]
    assert len(errors) == 15 and errors[0] > 0.9 and np.mean(errors[-6:]) < 0.55
    volumes = [each for each in results if isinstance(each, Volume)]
    assert len(volumes) > 5 and volumes[-1].coords["time"].data.tolist() == [20, 30, 40]
    assert scenario.score(tmp_path / scenario.pass_id)["relative_error"] < 0.65


def test_refining_improves_the_fit_and_then_stops():
    model, views = model_and_views(steps=2, rolling=True)
    assert not model.refine() and model.volume() is None
    for view in views:
        model.add(view, 0.1)

    def misfit():
        return sum(np.sum((model.predict(view) - view.radiance) ** 2) for view in views)

    before = misfit()
    assert [model.refine() for _ in range(3)] == [True, True, False]
    assert misfit() < 0.7 * before

    def interrupt(_):
        raise KeyboardInterrupt

    rolling = model.volume().data
    with pytest.raises(KeyboardInterrupt):
        model.finish(interrupt)
    np.testing.assert_array_equal(model.volume().data, rolling)


@pytest.mark.parametrize("sun", [None, (0.0, 0.0, 0.0), (0.3, 0.2, -1.0), (1.0, 0.0, 0.01)])
def test_a_frame_without_a_sun_in_the_sky_is_refused(sun):
    model, views = model_and_views(steps=1)
    with pytest.raises(InputError, match="sun"):
        model.add(replace(views[0], sun=sun), 1.0)
    assert model.volume() is None


@pytest.mark.parametrize(
    ("override", "cause"),
    [('volume.length_unit="ft"', "length_unit"), ("model.ground_z=600", "under the ground")],
)
def test_a_world_that_cannot_be_is_refused(override, cause):
    with pytest.raises(InputError, match=cause):
        Scattering(load_config("clouds", [override]), CpuBackend())


def test_clear_sky_gives_no_cloud():
    model, views = model_and_views(steps=1, rolling=True)
    for view in views:
        level = np.full_like(view.radiance, np.median(view.radiance))
        model.add(replace(view, radiance=level), 1.0)
    model.finish(lambda _: None)
    assert model.findings["support_cells"] == 0 and not model.volume().data.any()


def test_frames_in_other_units_are_refused_until_the_irradiance_is_given():
    model, views = model_and_views(steps=1)
    bright = replace(views[0], radiance=1500 * views[0].radiance, weight=views[0].weight / 1500**2)
    with pytest.raises(InputError, match="solar_irradiance"):
        model.add(bright, 1.0)
    model, _ = model_and_views("model.solar_irradiance=1500", steps=0)
    model.add(bright, 1.0)
    assert model.estimate.scene.albedo == pytest.approx(0.05, abs=0.01)


def test_views_that_miss_the_box_or_are_left_out_change_nothing():
    known = ["model.wind=[4, -3]", "model.surface_albedo=0.05", "model.smoothness=0"]
    plain, views = model_and_views(*known, steps=1)
    model, _ = model_and_views(*known, "model.leave_out={spare=[0]}", steps=0)
    elsewhere = replace(views[1].camera, position=views[1].camera.position + np.array([0, 5e3, 0]))
    extra = [
        replace(views[0], sensor="spare", radiance=3 * views[0].radiance),
        replace(views[1], camera=elsewhere),
    ]
    for each, seen in ((plain, views), (model, [extra[0], *views, extra[1]])):
        for view in seen:
            each.add(view, 1.0)
        each.finish(lambda _: None)
    assert plain.volume().data.max() > 10
    np.testing.assert_allclose(model.volume().data, plain.volume().data, atol=0.1)


def test_a_view_lends_nothing_to_its_own_prediction():
    model, views = model_and_views("model.wind=[4, -3]", steps=1)
    for view in views:
        model.add(view, 1.0)
    brighter = replace(views[0], radiance=2 * views[0].radiance)
    np.testing.assert_allclose(model.predict(brighter), model.predict(views[0]), rtol=1e-5)


def test_a_solve_that_does_not_converge_is_reported(monkeypatch):
    model, views = model_and_views('solver.schedule="stream"', steps=1, rolling=True)
    monkeypatch.setattr("streamproc.models.scattering.transport._MAX_ITERATIONS", 1)
    with capture_logs() as logs:
        for view in views:
            model.add(view, 1.0)
        model.finish(lambda _: None)
    assert [each["event"] for each in logs].count("the radiance did not converge") == 1
    assert model.findings["unconverged_solves"] > 0


def test_a_cloud_that_forms_late_in_the_window_is_not_carved_away():
    model, views = model_and_views("model.wind=[0, 0]", steps=1)
    for view in views:
        clear = np.full_like(view.radiance, np.median(view.radiance))
        model.add(replace(view, radiance=clear, time_ns=-200 * 10**9), 1.0)
        model.add(view, 1.0)
    assert model.estimate.scene.domain.cells > 100


def test_periodic_sides_recover_an_overcast_layer():
    options = ['model.sides="periodic"', "model.surface_albedo=0.05", "volume.shape=[1, 1, 12]"]
    model, views = model_and_views(*options, "model.smoothness=100", steps=1)
    truth, _ = model_and_views(*options, steps=0)
    truth.add(views[0], 1.0)
    truth.estimate.timeline.states[0].volume[:] = 8 / 0.45
    for view in views:
        model.add(replace(view, radiance=truth.predict(view)), 1.0)
    model.finish(lambda _: None)
    assert 0.45 * model.volume().data.mean() == pytest.approx(8, rel=0.03)


def test_figures():
    directions = np.array([[0, 0, 1], [1, 0, 0], [0.6, 0, 0.8]])
    assert angular_rate(directions, np.array([0, 40, 20]), 20) == pytest.approx(0.5)
    assert angular_rate(directions, np.zeros(3), 20) is None
    times_s = np.arange(0, 2000, 5.0)
    series = 3 + np.sin(2 * np.pi * np.outer(times_s, [1 / 200, 1 / 50, 1 / 15])) * [1, 1, 0.2]
    assert cutoff_hz(series, times_s) == pytest.approx(1 / 50, rel=0.03)
    assert cutoff_hz(np.ones((9, 4)), times_s[:9]) is None


@pytest.mark.slow
def test_the_papers_size(tmp_path):
    evolving, _ = scores_and_findings(tmp_path / "4d", *PAPER_SIZE, LEAVE_OUT, seed=10**7)
    static, _ = scores_and_findings(
        tmp_path / "static", *PAPER_SIZE, LEAVE_OUT, "window.sigma_s=inf", seed=10**7
    )
    assert evolving["relative_error"] <= min(0.5, static["relative_error"])
    assert abs(evolving["mass_bias"]) <= 0.15
    assert evolving["left_out_squared_error"] <= 0.6 * static["left_out_squared_error"]
