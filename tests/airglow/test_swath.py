"""Small passes through the whole pipeline: a quarter of the pixels each way, and a frame every 4 s."""

import json

import numpy as np
import pytest
import xarray
from PIL import Image

from streamproc.models.track.swath import BandMap, Quality, rotational_temperature_k
from streamproc.wire.outbound import Swath, Volume
from support import SMALL_AIRGLOW, read_summary, run_pass, simulated

SMALL = [*SMALL_AIRGLOW, "simulator.detector.period_s=4", "simulator.detector.pixel_snr=40"]
ONE_BAND = "simulator.bands=['p12']"
STEPS = 48


def fly(out, *overrides, steps=STEPS, edit=lambda frame: frame):
    """`edit` returns each frame, a changed one or None."""
    config, scenario = simulated("airglow", *SMALL, *overrides, seed=11)
    frames = (edit(frame) for step in range(steps) for frame in scenario.frames(step))
    results = run_pass(config, filter(None, frames), out)
    return scenario.compare(out / scenario.pass_id), results


@pytest.fixture(scope="module")
def four_bands(tmp_path_factory):
    out = tmp_path_factory.mktemp("four")
    return (*fly(out, "simulator.layer_km=94"), out / "airglow-11")


@pytest.fixture(scope="module")
def one_band(tmp_path_factory):
    return fly(tmp_path_factory.mktemp("one"), ONE_BAND)[0]


def flagged(comparison, flag):
    return comparison.swath["quality"].to_numpy() & flag > 0


def test_the_layer_comes_out_from_under_the_clouds(four_bands):
    scores = four_bands[0].scores(94)
    assert scores["correlation"] > 0.9
    assert scores["relative_error"] < 0.025
    assert abs(scores["layer_altitude_error_km"]) < 2
    assert abs(scores["temperature_bias_k"]) < 1
    assert 1 / 1.5 < scores["temperature_error_over_uncertainty"] < 1.5
    assert read_summary(four_bands[2])["findings"]["layer_altitude_km"] == pytest.approx(94, abs=2)


def test_rows_are_published_once_each_while_the_pass_goes_on(four_bands):
    comparison, results, _ = four_bands
    blocks = [each for each in results if isinstance(each, Swath)]
    assert len(blocks) > 1
    np.testing.assert_array_equal(
        np.concatenate([b.data for b in blocks], axis=1), comparison.swath["radiance"]
    )
    assert any(isinstance(each, Volume) and not each.final for each in results)


def test_the_files_open_and_say_how_they_were_made(four_bands):
    swath = xarray.load_dataset(four_bands[2] / "swath.nc")
    assert swath["band"].to_numpy().tolist() == ["p12", "p14", "q", "background"]
    assert swath["radiance"].dims == ("band", "along", "across")
    assert swath["temperature"].dims == swath["lat"].dims == swath["lon"].dims == ("along", "across")
    assert swath["time"].dtype.kind == "M"
    assert json.loads(swath.attrs["configuration"])["solver"]["method"] == "layers"
    assert 0.35 < np.nanpercentile(swath["cloud_reflectance"], 90) < 0.55
    assert np.isnan(swath["radiance"].to_numpy()[:, flagged(four_bands[0], Quality.NOT_SEEN)]).all()
    with Image.open(four_bands[2] / "quicklook.png") as picture:
        assert len(picture.getcolors(10**6)) > 200


@pytest.mark.parametrize("name", ["swath.nc", "volume.nc"])
def test_the_files_conform_to_cf(four_bands, name, tmp_path):
    from compliance_checker.runner import CheckSuite, ComplianceChecker

    CheckSuite.load_all_available_checkers()
    report = tmp_path / "report.txt"
    passed, failed_to_run = ComplianceChecker.run_checker(
        str(four_bands[2] / name), ["cf:1.8"], 0, "strict", output_filename=str(report)
    )
    assert passed and not failed_to_run, report.read_text()


def test_temperature_by_hand():
    p12, p14 = (
        BandMap(np.array([100.0, 10]), np.ones(2), np.ones(2)),
        BandMap(np.array([70.0, 70]), np.zeros(2), np.ones(2)),
    )
    temperature, sigma = rotational_temperature_k(p12, p14)
    assert (temperature[0], sigma[0]) == pytest.approx((195.32, 1.470), abs=0.01)
    assert np.isnan(temperature[1])


def test_one_band_gives_radiance_and_flags_the_rest(one_band):
    assert one_band.correlation() > 0.9
    assert flagged(one_band, Quality.NO_TEMPERATURE).all() and flagged(one_band, Quality.NO_BACKGROUND).all()


def test_a_band_lost_in_mid_pass_costs_only_the_temperature(tmp_path):
    def lose(frame):
        return None if frame.band == "p14" and frame.seq >= 15 else frame

    comparison, _ = fly(tmp_path, "simulator.bands=['p12', 'p14']", edit=lose)
    middle, has_temperature = (
        comparison.found.shape[1] // 2,
        np.isfinite(comparison.swath["temperature"].to_numpy()),
    )
    assert has_temperature[40, middle] and not has_temperature[-40, middle]
    assert flagged(comparison, Quality.BAND_MISSING)[[40, -40], middle].tolist() == [False, True]
    assert comparison.correlation() > 0.9


def test_a_band_that_starts_late_has_no_views_before_and_costs_no_reflectance(tmp_path):
    def late(frame):
        return None if frame.band == "p12" and frame.seq < 56 else frame

    swath = fly(tmp_path, "simulator.bands=['p12', 'p14']", steps=64, edit=late)[0].swath
    unseen = swath["radiance"].sel(band="p12").isnull()
    assert unseen[:40].all()
    assert not swath["views"].sel(band="p12")[:40].any()
    assert swath["cloud_reflectance"][3:-3, swath.sizes["across"] // 2].notnull().all()


def test_the_priors_do_not_lift_a_smooth_layer_seen_through_a_narrow_field(tmp_path):
    wave = "simulator.waves=[{amplitude=0.05, azimuth_deg=70, speed_m_s=0}]"
    orbit, field = "simulator.orbit.past_node_deg=0", "simulator.detector.field_of_view_deg=30"
    comparison, _ = fly(tmp_path, ONE_BAND, wave, orbit, field, steps=36)
    assert comparison.swath["layer_altitude"][-1] == pytest.approx(87, abs=3)
    assert not flagged(comparison, Quality.LOW_PARALLAX).any()


def test_a_field_too_narrow_to_measure_the_altitude_does_not_lose_the_layer(tmp_path):
    narrow = "simulator.detector={field_of_view_deg=14, period_s=1}"
    comparison, _ = fly(tmp_path, ONE_BAND, narrow, steps=100)
    assert comparison.swath["layer_altitude"].to_numpy() == pytest.approx(87, abs=10)


@pytest.mark.parametrize("steps", [1, 3])
def test_a_pass_with_little_parallax_says_so_and_measures_no_altitude(tmp_path, steps):
    comparison, _ = fly(tmp_path / "layers", ONE_BAND, "simulator.detector.period_s=1", steps=steps)
    assert flagged(comparison, Quality.LOW_PARALLAX).all()
    assert (comparison.swath["layer_altitude"] == 87).all()
    if steps == 1:
        mean, _ = fly(tmp_path / "mean", ONE_BAND, "solver.method=shift-and-add", steps=1)
        np.testing.assert_allclose(comparison.found, mean.found, rtol=1e-5)


def test_the_background_band_takes_out_the_continuum_and_city_lights(tmp_path):
    scene = ["simulator.continuum=0.3", "simulator.cities_per_million_km2=400"]
    alone, both = (
        fly(tmp_path / str(n), *scene, f"simulator.bands={['p12', 'background'][:n]}", steps=30)[0]
        for n in (1, 2)
    )
    assert alone.found[alone.scored].mean() > 1.25 * both.found[both.scored].mean()
    assert both.scores(87)["relative_error"] < 0.04


@pytest.mark.parametrize("unit", [1e-12, 1e9])
def test_the_radiance_unit_does_not_matter(tmp_path, one_band, unit):
    scaled, _ = fly(
        tmp_path, ONE_BAND, edit=lambda frame: frame.model_copy(update={"image": frame.image * unit})
    )
    np.testing.assert_allclose(scaled.found / unit, one_band.found, rtol=5e-3)


def test_hits_too_wide_for_the_spike_mask_are_rejected_across_views(tmp_path, one_band):
    def hit(frame):
        image, (row, col) = frame.image.copy(), np.random.default_rng(frame.seq).integers(8, 52, 2)
        image[row : row + 3, col : col + 3] *= 20
        return frame.model_copy(update={"image": image})

    struck, _ = fly(tmp_path, ONE_BAND, edit=hit)
    assert struck.correlation() > one_band.correlation() - 0.01


@pytest.mark.parametrize(
    "orbit",
    [
        {"inclination_deg": 90, "past_node_deg": 84},
        {"node_lon_deg": 177, "past_node_deg": 0},
        {"inclination_deg": 140},
    ],
    ids=["pole", "date line", "westward"],
)
def test_any_track(tmp_path, orbit):
    comparison, _ = fly(
        tmp_path, ONE_BAND, *(f"simulator.orbit.{key}={value}" for key, value in orbit.items())
    )
    assert comparison.correlation() > 0.88
    if "past_node_deg" in orbit:
        assert np.ptp(comparison.swath["lon"].to_numpy()) > 350


def test_a_short_gap_is_bridged_and_a_long_one_flagged(tmp_path):
    def without(first, stop):
        return lambda frame: None if first <= frame.seq < stop else frame

    short, _ = fly(tmp_path / "short", ONE_BAND, edit=without(20, 23))
    assert np.isfinite(short.found[3:-3, short.found.shape[1] // 2]).all()
    assert short.correlation() > 0.88
    long, _ = fly(tmp_path / "long", ONE_BAND, steps=100, edit=without(30, 70))
    assert flagged(long, Quality.TRACK_RESTART).any(axis=1).sum() == 1
    assert long.scores(87)["relative_error"] < 0.06


def test_staring(tmp_path):
    comparison, _ = fly(
        tmp_path,
        ONE_BAND,
        "simulator.orbit.stare_at_s=40",
        "simulator.detector.field_of_view_deg=50",
        steps=21,
    )
    assert comparison.correlation() > 0.85


def test_a_boresight_offset_puts_the_map_back(tmp_path, one_band):
    error = "simulator.orbit.boresight_error_deg=[4, -3, 2]"
    assert fly(tmp_path / "wrong", ONE_BAND, error)[0].correlation() < 0.7
    assert (
        fly(tmp_path / "right", ONE_BAND, error, "calibration.boresight_deg=[4, -3, 2]")[0].correlation()
        > 0.9
    )


@pytest.mark.parametrize("method", ["shift-and-add", "mlem", "kaczmarz"])
def test_the_other_methods_are_one_setting_away(tmp_path, method):
    clear = [
        "simulator.clouds=[]",
        "simulator.soil_reflectance=0",
        "simulator.water_reflectance=0",
        "simulator.city_brightness=0",
    ]
    comparison, _ = fly(tmp_path, ONE_BAND, *clear, f"solver.method={method}", "volume.layers=32", steps=36)
    assert comparison.correlation() > 0.85


def test_a_band_at_half_the_rate_does_not_flag_every_cell(tmp_path):
    def halve(frame):
        return None if frame.band == "p14" and frame.seq % 2 else frame

    comparison, _ = fly(tmp_path, "simulator.bands=['p12', 'p14']", edit=halve)
    assert flagged(comparison, Quality.FEW_VIEWS)[comparison.scored].mean() < 0.2
