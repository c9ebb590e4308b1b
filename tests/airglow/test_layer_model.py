"""The layer model with a flawed instrument: small passes of one band, against the simulator's truth."""

import json
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import xarray

from streamproc.calibration.calibrator import Calibrator
from streamproc.config.root import Config
from streamproc.datasets.autoconfig import fit_to
from streamproc.datasets.sources import open_data_set
from streamproc.errors import InputError
from streamproc.models.layers import glow
from streamproc.models.layers.bins import HeldFrame
from streamproc.models.layers.instrument import CameraState
from streamproc.models.layers.level import likeliest_level
from streamproc.models.layers.masking import Blocks, obstructed
from streamproc.models.layers.model import Layers
from streamproc.models.layers.solve import Solve
from streamproc.models.track import following
from streamproc.models.track.swath import Quality
from streamproc.models.track.window import Placement, TrackWindow
from streamproc.projection.cpu import CpuBackend
from support import read_summary, run_pass, simulated, streamproc

SMALL = [
    "simulator.bands=['p12']",
    "simulator.detector={pixels=64, raw=false, period_s=4, pixel_snr=40}",
]
STEPS = 48


def scene(*overrides, sets=()):
    return simulated("airglow", *SMALL, f"simulator.include={json.dumps(sets)}", *overrides, seed=21)


def fly(out, *overrides, sets=(), steps=STEPS):
    config, scenario = scene(*overrides, sets=sets)
    run_pass(config, scenario.messages(steps), out, rolling=False)
    return scenario.compare(out / scenario.pass_id), read_summary(out / scenario.pass_id)["findings"]


def views_of(config, scenario, steps):
    calibrate = Calibrator(config.calibration)
    return [calibrate(frame) for step in steps for frame in scenario.frames(step)]


def finished(config, views, start=None):
    model = Layers(config, CpuBackend(), False)
    if start:
        model.start_from(start)
    for view in views:
        model.add(view, 1.0)
    model.finish(lambda _: None)
    return model


def joined(blocks, name="radiance"):
    return xarray.concat([each.to_xarray()[name] for each in blocks], "along").to_numpy()


@pytest.mark.parametrize("fault", ["flat", "slant-removed", "array", "yaw"])
def test_a_fault_is_mended_and_the_stated_error_holds(tmp_path, fault):
    comparison, findings = fly(tmp_path, sets=[fault])
    scores = comparison.scores(87)
    assert scores["correlation"] > 0.9
    assert abs(scores["mean_radiance_error"]) < 0.08
    assert scores["radiance_error_over_stated"] < 1.6
    assert scores["flagged_share"] < 0.25
    assert abs(findings["self_calibration"]["yaw_deg"]) == pytest.approx(2.6 * (fault == "yaw"), abs=0.2)


@pytest.mark.slow
def test_strong_vignetting_is_not_taken_for_an_overcast_sky(tmp_path):
    half = "simulator.detector={pixels=128, pixel_snr=28, period_s=2.2}"
    comparison, _ = fly(tmp_path, half, "simulator.faults.vignetting=0.3", sets=["realistic"], steps=130)
    assert abs(comparison.scores(87)["mean_radiance_error"]) < 0.1


def test_the_level_holds_for_a_camera_that_looks_far_ahead(tmp_path):
    pitched = (
        f"{key}=[55, 0, 0]" for key in ("simulator.orbit.boresight_error_deg", "calibration.boresight_deg")
    )
    comparison, _ = fly(tmp_path, *pitched)
    assert np.nanmedian(comparison.found / comparison.truth) == pytest.approx(1, abs=0.15)


def test_self_calibration_can_be_switched_off(tmp_path):
    comparison, findings = fly(tmp_path, "model.self_calibrate=false", sets=["yaw"])
    assert comparison.correlation() < 0.85
    assert "self_calibration" not in findings


def test_dawn_is_flagged_and_the_rest_is_right(tmp_path):
    comparison, findings = fly(tmp_path, "simulator.steps=64", sets=["dawn"], steps=64)
    ratios = (comparison.found / comparison.truth)[comparison.unflagged]
    assert findings["twilight_share"] > 0.05
    assert len(ratios) > 2000
    assert np.percentile(np.abs(ratios - 1), 99) < 0.08


@pytest.mark.parametrize("slanted", [0, 1])
def test_the_background_band_takes_twilight_out_once(tmp_path, slanted):
    twilight = f"simulator.faults.twilight={{peak_s=190, slanted={slanted}}}"
    comparison, _ = fly(tmp_path, "simulator.bands=['p12', 'background']", twilight, sets=["twilight"])
    late = comparison.scored & (comparison.time_s > 120)
    assert np.mean((comparison.found / comparison.truth)[late]) == pytest.approx(1, abs=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("lapse", ["stops", "is not subtracted"])
def test_twilight_counts_in_full_where_the_background_does_not_take_it_out(tmp_path, lapse):
    settings = ["simulator.bands=['p12', 'p14', 'background']", "simulator.faults.twilight.peak_s=190"]
    if lapse == "is not subtracted":
        settings.append("model.background_scale={p14=0}")
    config, scenario = scene(*settings, sets=["twilight"])
    frames = [
        frame
        for step in range(STEPS)
        for frame in scenario.frames(step)
        if lapse != "stops" or frame.band != "background" or step < 22
    ]
    run_pass(config, frames, tmp_path, rolling=False)
    comparison = scenario.compare(tmp_path / scenario.pass_id)
    p14 = comparison.swath.sel(band="p14")
    late = comparison.scored & (comparison.time_s > 120)
    truth = scenario.level_e_s * scenario.scene.column(
        "p14", comparison.x_km, comparison.y_km, comparison.time_s
    )
    errors = (p14["radiance"].to_numpy() - truth) / p14["radiance_uncertainty"].to_numpy()
    assert np.nanmedian(np.abs(errors[late])) < 3


def test_most_of_an_even_twilight_stays_out_of_a_single_band(tmp_path):
    twilight = "simulator.faults.twilight={peak_s=190, gradient=0}"
    comparison, _ = fly(tmp_path, twilight, sets=["twilight"])
    early, late = (comparison.scored & each for each in (comparison.time_s < 80, comparison.time_s > 120))
    ratios = comparison.found / comparison.truth
    # The twilight has grown by 0.35 of the layer between the two.
    assert ratios[late].mean() - ratios[early].mean() == pytest.approx(0, abs=0.35 / 4)


def test_a_slow_twilight_is_not_learnt_as_the_camera_and_its_error_is_stated(tmp_path):
    # Most of this one is fixed to the Earth, and cannot be told from the layer.
    comparison, findings = fly(
        tmp_path, "simulator.faults.twilight={peak_s=190, rise_s=90}", sets=["twilight"]
    )
    assert findings["self_calibration"]["bands"]["p12"]["response_rms"] < 0.005
    assert comparison.scores(87)["radiance_error_over_stated"] < 1.6
    stated = comparison.swath["level_uncertainty"].to_numpy()[0, :, None] + 0 * comparison.found
    assert (comparison.found - comparison.truth)[comparison.scored].mean() < 2 * stated[
        comparison.scored
    ].mean()


def test_an_early_false_alarm_of_twilight_does_not_last(tmp_path, monkeypatch):
    measured = glow.sudden_rms

    def alarming(design, *samples):
        return 1.0 if design.layout.rows < 1.9 * design.layout.footprint_rows else measured(design, *samples)

    monkeypatch.setattr(glow, "sudden_rms", alarming)
    comparison, findings = fly(tmp_path, sets=["flat", "varying-level"])
    # The true response is uneven by 0.02.
    assert findings["self_calibration"]["bands"]["p12"]["response_rms"] < 0.03
    assert abs(comparison.scores(87)["mean_radiance_error"]) < 0.04


def test_the_level_holds_if_the_slant_was_removed_from_a_camera_with_vignetting():
    tangents = np.linspace(-0.9, 0.9, 64)
    squares = tangents**2 + tangents[:, None] ** 2
    cos = 1 / np.sqrt(1 + squares)
    true_shares = np.random.default_rng(0).normal(0.15, 0.12, (90, 90)).clip(0.04, 0.33)
    true_response = np.log(cos * (1 - 0.05 * squares / squares.max()))
    assert likeliest_level(true_shares, 30, true_response, cos, 1.0, None, 0.0).shift == pytest.approx(
        0, abs=0.05
    )


def test_the_part_of_an_array_that_glare_makes_as_bright_as_the_scene_is_masked():
    values = np.zeros((32, 12, 40), np.float32)
    values[:16, :, 20:] = -0.9
    lit = np.s_[:8, :, 28:]
    values[lit] = 0
    blocks = Blocks(SimpleNamespace(cols=64, cell_km=5.0, shifts=np.arange(12)))
    masked = obstructed(blocks, values, np.full_like(values, 1e4), np.ones((64, 12)), np.full(40, 0.8))
    assert masked[lit].all()
    assert not masked[18:].any()
    assert not masked[..., :18].any()

    # What came before the whole field went dark is no island, however little it is.
    values[:] = 0
    values[..., 5:9] = -0.9
    masked = obstructed(blocks, values, np.full_like(values, 1e4), np.ones((64, 12)), np.full(40, 0.8))
    assert np.flatnonzero(masked.any(axis=(0, 1))).tolist() == list(range(4, 10))


@pytest.mark.parametrize("level", [0.25, 1, 4])
def test_a_new_camera_counts_no_past_windows_at_any_level(level):
    config, scenario = scene()
    (view,) = views_of(config, scenario, [0])
    grid = following.open_grid([view.camera], config.volume, None, 0)
    camera = CameraState.unknown(HeldFrame.of(view, following.placement(grid, view, 0), grid), 1.0)
    assert camera.windows(level) == 0
    assert replace(camera, evidence=2.0 * np.outer([level, 1], [level, 1])).windows(level) == pytest.approx(2)


def temperature_errors_k(comparison, scenario):
    truth_k = scenario.scene.temperature_k(comparison.x_km, comparison.y_km, comparison.time_s)
    error_k = comparison.swath["temperature"].to_numpy() - truth_k
    return error_k[comparison.unflagged & np.isfinite(error_k)]


@pytest.mark.slow
@pytest.mark.parametrize(("faults", "seed"), [("dark-flight", 4), ("flight", 3)])
def test_no_band_drifts_from_the_first_with_every_fault_at_once(tmp_path, faults, seed):
    half = "simulator.detector={pixels=128, pixel_snr=28, period_s=2.2}", "simulator.steps=130"
    config, scenario = simulated("airglow", f"simulator.include=['{faults}']", *half, seed=seed)
    run_pass(config, scenario.messages(130), tmp_path, rolling=False)
    comparison = scenario.compare(tmp_path / scenario.pass_id)
    ratios = (comparison.found / comparison.truth)[comparison.unflagged]
    assert len(ratios) > 20_000
    assert np.median(ratios) == pytest.approx(1, abs=0.15)
    assert np.percentile(np.abs(ratios - 1), 90) < 0.25
    assert np.median(np.abs(temperature_errors_k(comparison, scenario))) < 8


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "faulty", "first_step"),
    [
        ("slant_removed=true", ["p12"], 0),
        ("slant_removed=true", ["p14"], 0),
        ("slant_removed=true", ["p12", "p14"], 20),
        ("vignetting=0.15", ["p14"], 0),
    ],
)
def test_the_temperature_holds_if_one_band_dims_outward_or_comes_late(tmp_path, fault, faulty, first_step):
    bands = "simulator.bands=['p12', 'p14']", "simulator.continuum=0"
    (config, plain), (_, dimmed) = scene(*bands), scene(*bands, f"simulator.faults.{fault}")
    frames = [
        (dimmed if band in faulty else plain).frame(band, step)
        for step in range(STEPS)
        for band in ("p12", "p14")
        if band == "p12" or step >= first_step
    ]
    run_pass(config, frames, tmp_path, rolling=False)
    error_k = temperature_errors_k(plain.compare(tmp_path / plain.pass_id), plain)
    assert len(error_k) > 2000
    assert abs(error_k.mean()) < 3


def test_a_wide_bright_patch_of_the_layer_is_not_masked(tmp_path):
    comparison, _ = fly(tmp_path, "simulator.spots=[{along_km=600, across_km=0, sigma_km=30, amplitude=0.6}]")
    patch = np.hypot(comparison.x_km - 600, comparison.y_km) < 50
    assert comparison.unflagged[patch].all()
    assert np.mean((comparison.found / comparison.truth)[patch]) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("brightest", [2, 1e5])
def test_a_held_frame_keeps_its_radiance_whatever_its_brightest_pixel(brightest):
    config, scenario = scene()
    (view,) = views_of(config, scenario, [0])
    view.radiance[0, 0] *= brightest
    grid = following.open_grid([view.camera], config.volume, None, 0)
    held = HeldFrame.of(view, following.placement(grid, view, 0), grid).pixels(1, 0).radiance
    assert np.abs((held - view.radiance) * np.sqrt(view.weight)).max() < 0.2


def test_the_next_pass_starts_from_the_yaw_unless_the_camera_is_another():
    config, scenario = scene(sets=["yaw"])
    views = views_of(config, scenario, range(STEPS))
    learnt = finished(config, views).self_calibration()
    _, other = scene()
    frames = [
        frame.model_copy(update={"sensor": "other"}) for step in range(3) for frame in other.frames(step)
    ]
    same, another = (
        finished(config, own, learnt).findings["self_calibration"]["yaw_deg"]
        for own in (views[:3], map(Calibrator(config.calibration), frames))
    )
    assert abs(same) == pytest.approx(2.6, abs=0.5)
    assert abs(another) < 1


def test_a_resumed_pass_gives_the_same_rows_to_the_bit():
    config, scenario = scene("simulator.layer_km=93", sets=["flat", "yaw"])
    views, whole, mark = views_of(config, scenario, range(64)), Layers(config, CpuBackend(), False), None
    for count, view in enumerate(views, 1):
        whole.add(view, 1.0)
        if not mark and whole.take_swath():
            mark, stopped = whole.bookmark(), count
    whole.finish(lambda _: None)
    resumed = Layers(config, CpuBackend(), False)
    resumed.resume(mark.state)
    for view in views[stopped - mark.views :]:
        resumed.add(view, 1.0)
    resumed.finish(lambda _: None)
    np.testing.assert_array_equal(joined(resumed.take_swath()), joined(whole.take_swath()))


def test_an_altitude_that_is_not_estimated_stays_as_set(tmp_path):
    comparison, _ = fly(tmp_path, "model.estimate_layer_km=false", "model.layer_km=84", steps=30)
    assert set(comparison.swath["layer_altitude"].to_numpy()) == {84}


def test_background_scale_is_how_much_of_the_background_band_is_taken_out(tmp_path):
    bands = "simulator.bands=['p12', 'background']"
    none, twice = (
        fly(tmp_path / str(scale), bands, f"model.background_scale={{p12={scale}}}", steps=12)[0].swath
        for scale in (0, 2)
    )
    taken = none["radiance"].sel(band="p12") - twice["radiance"].sel(band="p12")
    assert taken.mean() == pytest.approx(2 * float(none["radiance"].sel(band="background").mean()), rel=0.05)


def test_high_clouds_are_fitted_better_with_a_high_cloud_top(tmp_path):
    high = "simulator.rough_clouds={cover=0.9, top_km=20}"
    low, fitting = (
        fly(tmp_path / str(km), high, f"model.cloud_top_km={km}")[0].correlation() for km in (1, 20)
    )
    assert fitting > low


def test_clouds_above_the_layer_are_refused():
    with pytest.raises(InputError, match=r"model\.cloud_top_km"):
        Layers(scene("model.cloud_top_km=300")[0], CpuBackend(), False)


def test_frames_that_hardly_overlap_are_flagged_and_not_held_for_ever():
    config, scenario = scene("simulator.detector.period_s=85")
    model = Layers(config, CpuBackend(), False)
    for view in views_of(config, scenario, range(7)):
        model.add(view, 1.0)
    assert (joined(model.take_swath(), "quality") & Quality.LOW_PARALLAX).all()


def test_rows_are_flagged_and_published_when_every_solve_fails(monkeypatch):
    def fail(_):
        raise FloatingPointError
        yield

    monkeypatch.setattr(Solve, "steps", fail)
    config, scenario = scene("simulator.detector.period_s=12")
    model, failures = Layers(config, CpuBackend(), False), 0
    for view in views_of(config, scenario, range(36)):
        try:
            model.add(view, 1.0)
        except FloatingPointError:
            failures += 1
    blocks = model.take_swath()
    seen = np.isfinite(joined(blocks)[0])
    assert failures and seen.any()
    assert (joined(blocks, "quality")[seen] & Quality.POOR_FIT).all()


def test_a_full_window_is_thinned_evenly():
    window = TrackWindow()
    for number in range(150):
        window.add(Placement(number, "p12", number, range(200), range(200), number, 0, 400), 100)
    assert np.diff([each.number for each in window]).max() <= 2


@pytest.mark.slow
def test_real_frames_give_a_positive_layer_that_predicts_those_left_out(data, tmp_path):
    path = data / "awe" / "awe_l1r_q20_orbit90_rebuilt.nc"
    frames = open_data_set(path, Config().source)
    config, _ = fit_to(frames, Config())
    views = list(map(Calibrator(config.calibration), (each for each in frames if each.kind == "frame")))
    model = finished(config, views[:12] + views[20:])
    errors = np.concatenate([(model.predict(view) - view.radiance)[view.valid] for view in views[12:20]])
    print({"held_out_rms": np.sqrt(np.mean(errors**2))})
    assert np.sqrt(np.mean(errors**2)) <= 0.22

    run = streamproc("reconstruct", path, "--out", tmp_path)
    assert run.returncode == 0
    assert "poor" not in run.stdout + run.stderr
    assert xarray.load_dataset(next(tmp_path.glob("**/swath.nc")))["radiance"].min() > 0
