"""The simulator's faults, clouds, waves and scores, each against a formula."""

import erfa
import numpy as np
import pytest
import xarray
from scipy import ndimage

from streamproc.config.load import load_config
from streamproc.errors import InputError
from streamproc.studies.sweep import load_sweep, shipped_studies
from streamproc_sim.airglow.marcher import cloud_tops
from streamproc_sim.airglow.scenario import Airglow
from streamproc_sim.airglow.scoring import Comparison

BARE = {
    "bands": ["p12"],
    "lumpiness": 0,
    "waves": [],
    "clouds": [],
    "continuum": 0,
    "soil_reflectance": 0,
    "water_reflectance": 0,
    "cities_per_million_km2": 0,
}
STEADY = {"attitude_deg": [0, 0, 0], "jitter_deg": 0, "past_node_deg": 0}
SHARP = {"pixels": 64, "raw": False, "noise": False, "blur_px": 0, "crosstalk": 0}
SIGMA_KM = 9 / np.sqrt(8 * np.log(2))


def scene(*sets, renderings=None, detector=None, orbit=None, **keys):
    tables = {"detector": SHARP | (detector or {}), "orbit": STEADY | (orbit or {})}
    simulator = BARE | tables | {"include": sets} | keys
    return Airglow(load_config("airglow").model_copy(update={"simulator": simulator}), 3, renderings)


def light(scenario, step=0, band=0):
    return scenario.frames(step)[band].image / scenario.level_e_s


def rays(frame):
    """Earth-fixed unit vectors of a pinhole frame's pixels."""
    rows, cols = np.indices(frame.image.shape)
    way = np.stack([cols, rows, np.ones_like(rows)], -1) @ np.linalg.inv(frame.camera.K).T @ frame.camera.R
    return way / np.linalg.norm(way, axis=-1, keepdims=True)


def test_the_flat_error_has_its_sizes_and_differs_between_bands():
    scenario = scene("flat", bands=["p12", "q"], detector={"pixels": 256})
    first, second = (
        scenario.frames(0)[i].image / scenario.render(band, 0) for i, band in enumerate(["p12", "q"])
    )
    smooth = ndimage.gaussian_filter(first, 6)
    rest = first - smooth
    assert smooth.std() == pytest.approx(0.015, rel=0.1)
    assert smooth[128, 128] == pytest.approx(1, abs=0.004)
    assert [rest.mean(axis).std() for axis in (0, 1)] == pytest.approx([0.005] * 2, rel=0.15)
    assert (rest - rest.mean(0) - rest.mean(1)[:, None]).std() == pytest.approx(0.01, rel=0.05)
    assert (first - second).std() > 0.015


def test_faults_of_the_image_have_their_stated_sizes_and_share_one_rendering():
    kept = {}
    clean = light(scene(renderings=kept))
    np.testing.assert_allclose(light(scene("slant-removed", renderings=kept)), 1, atol=2e-3)
    vignetted = light(scene("vignetting", renderings=kept)) / clean
    assert [vignetted[0, 0], vignetted[32, 32]] == pytest.approx([0.95, 1], abs=2e-3)
    assert np.mean(light(scene("hits", renderings=kept)) > clean + 1e-4) == pytest.approx(0.01, abs=0.004)
    assert (light(scene("offset", renderings=kept)) - clean).std() == pytest.approx(0.02, rel=0.15)
    assert np.mean(light(scene("early-array", renderings=kept, faults={"array": {"glint": 0}})) < 0.6) == (
        pytest.approx(0.29, abs=0.015)
    )
    assert len(kept) == 1
    scene("yaw", renderings=kept).frames(0)
    assert len(kept) == 2


def test_unwanted_light_comes_and_goes():
    faults, dark = scene("twilight").faults["p12"], np.zeros((64, 64))
    early, late = (faults.applied(dark, 0, time_s) for time_s in (225, 285))
    assert [early[31:33, 31:33].mean(), late[31:33, 31:33].mean()] == pytest.approx([1.2 / np.e, 1.2], 0.01)
    assert late[0].mean() > 1.2 * late[-1].mean()
    assert light(scene("dawn"), 285) == pytest.approx(50)
    faults = scene("glare", "stray-light", "flicker").faults["p12"]
    before, stray, moved, glare = (faults.applied(dark, 0, time_s) for time_s in (0, 85, 105, 190))
    assert [before.max(), stray.max(), glare.max()] == pytest.approx([0, 0.5, 1], abs=0.04)
    assert np.hypot(*np.subtract(ndimage.maximum_position(stray), ndimage.maximum_position(moved))) > 10
    assert np.std([faults.applied(dark + 1, step, 0)[0, 0] for step in range(200)]) == pytest.approx(
        0.01, 0.2
    )


def test_pointing_errors_move_the_image_and_not_the_reported_pose():
    spots = [{"along_km": 150, "across_km": 0, "sigma_km": 8}]
    keys = {"spots": spots, "bands": ["p12", "p14"], "layer_fwhm_km": 0.1}
    places, cameras = [], []
    for sets in ((), ("yaw",), ("misalignment",)):
        frames, empty = scene(*sets, **keys).frames(0), scene(*sets, **keys | {"spots": []}).frames(0)
        centres = [ndimage.center_of_mass(a.image - b.image) for a, b in zip(frames, empty, strict=True)]
        places.append((np.array(centres) - 31.5) @ [1, 1j])
        cameras.append([frame.camera for frame in frames])
    assert cameras[0] == cameras[1] == cameras[2]
    assert abs(np.angle(places[1] / places[0], deg=True)) == pytest.approx([2.6, 2.6], abs=0.1)
    first_px, second_px = abs(places[2] - places[0])
    assert first_px < 1e-4 and 0.07 < second_px < 0.3
    (_, sine, _), *_ = scene("yaw-drift").pointing_error("p12", 120)
    assert np.degrees(abs(sine)) == pytest.approx(0.2, rel=0.01)


def test_rough_clouds_have_every_height_and_hide_what_is_behind_them():
    truth = scene("realistic").scene
    x, y = np.random.default_rng(0).uniform(0, 1500, (2, 2000))
    tops_km = truth.cloud_top_km(x, y)
    assert np.mean(tops_km > 0.05) == pytest.approx(0.6, abs=0.06)
    assert np.histogram(tops_km[tops_km > 0], 5, (0, 15))[0].min() > 100
    z_km = np.linspace(15, 0, 301)[:, None]
    under = truth.cloud_top_km(x + 0.9 * z_km, y - 0.5 * z_km) >= z_km
    met_km = cloud_tops(truth.surface("p12"), x, y, np.full(2000, 0.9), np.full(2000, -0.5))[2]
    assert np.mean(abs(met_km - z_km[under.argmax(axis=0), 0]) < 0.3) > 0.93
    assert met_km.mean() > tops_km.mean() + 0.1


def test_moonlight_makes_clouds_five_times_as_bright_and_reaches_the_background():
    keys = {"bands": ["p12", "background"], "clouds": [{"altitude_km": 10, "cover": 1, "reflectance": 0.5}]}
    moonlit = scene("moonlight", **keys)
    clouds = light(moonlit) - light(scene())
    assert clouds[31:33, 31:33].mean() == pytest.approx(5 * 0.5, rel=0.01)
    assert np.ptp(clouds) > 0.5
    np.testing.assert_allclose(light(moonlit, band=1), clouds - 0.5, atol=0.01)


def test_the_level_varies_fourfold_at_one_temperature():
    truth, x_km = scene("varying-level").scene, np.linspace(0, 2000, 50)
    column = truth.column("p12", x_km, 0, 0)
    assert column.max() / column.min() == pytest.approx(4, rel=1e-3)
    np.testing.assert_allclose(truth.temperature_k(x_km, 0, 0), 195)


def test_a_measured_swath_is_straightened_and_keeps_its_contrast(tmp_path):
    along, across = np.arange(0, 3000.0, 4), np.arange(0, 600.0, 4)
    aside = across - 200 - along[:, None] / 15
    radiance = np.where(
        abs(aside) < 150, 8 + np.cos(along[:, None] / 20) + np.cos(np.pi * aside / 25), np.nan
    )
    radiance[300, 70] = np.nan
    swath = xarray.Dataset(
        {"radiance": (("across", "along"), radiance.T)}, {"along": along, "across": across}
    )
    swath.to_netcdf(path := tmp_path / "swath.nc")
    x_km, y_km = np.meshgrid(np.arange(500, 1500.0, 7), np.arange(-100, 100.0, 7))
    expected = (8 + np.cos((x_km + 400) / 20) + np.cos(np.pi * y_km / 25)) / 8
    found = scene(swath=path, swath_start_km=400).scene.column("p12", x_km, y_km, 0)
    np.testing.assert_allclose(found, expected, atol=0.015)
    for cause, bad in {
        "no radiance": swath.rename(radiance="other"),
        "must be positive": swath - 8,
        "too few cells": swath * np.nan,
        "evenly spaced": swath.assign_coords(along=along**2),
    }.items():
        bad.to_netcdf(path)
        with pytest.raises(InputError, match=cause):
            scene(swath=path)
    with pytest.raises(InputError, match="cannot read"):
        scene(swath=tmp_path / "absent.nc")


@pytest.mark.parametrize(("wavelength_km", "vertical_km"), [(45, 22), (18, 14)])
def test_a_leaning_wave_is_seen_best_along_its_crests(wavelength_km, vertical_km):
    wave = {"wavelength_km": wavelength_km, "vertical_wavelength_km": vertical_km, "amplitude": 0.05}
    keys = {"time_samples": 1, "detector": {"field_of_view_deg": 84}}
    clear = light(scene(**keys))
    pair = [scene(waves=[wave | {"azimuth_deg": 90, "phase_deg": phase}], **keys) for phase in (0, 90)]
    seen = np.hypot(*(light(each) / clear - 1 for each in pair))
    frame = pair[0].frames(0)[0]
    way, place = rays(frame), np.array(frame.camera.position) * np.ones((64, 64, 1))
    for _ in range(6):
        lon, lat, height_m = erfa.gc2gd(1, place)
        cosine = (way * erfa.s2c(lon, lat)).sum(-1)
        place += way * ((87e3 - height_m) / cosine)[..., None]
    eastward_run = (way[..., 1] * np.cos(lon) - way[..., 0] * np.sin(lon)) / cosine
    k, m = 2 * np.pi / wavelength_km, -2 * np.pi / vertical_km
    np.testing.assert_allclose(
        seen, 0.05 * np.exp(-((SIGMA_KM * (m + k * eastward_run)) ** 2) / 2), atol=3e-4
    )


def test_a_packet_is_where_its_truth_says_and_obeys_the_dispersion_relation():
    wave = {"wavelength_km": 40, "vertical_wavelength_km": 25, "amplitude": 0.04, "size_km": 60}
    scenario = scene(waves=[wave | {"along_km": 2500, "across_km": -90, "phase_deg": 0}])
    (true,) = scenario.true_waves()
    speed_m_s = 0.02 / np.sqrt((2 * np.pi / 40e3) ** 2 + (2 * np.pi / 25e3) ** 2 + 1 / 12e3**2)
    assert true.speed_m_s == pytest.approx(speed_m_s)
    assert true.amplitude == pytest.approx(0.04 * np.exp(-((2 * np.pi * SIGMA_KM / 25) ** 2) / 2), rel=1e-3)
    # The usual form holds for waves much longer than they are tall, and is too large by this factor.
    usual = 0.5 * 25 / 40 * (9.54 / 0.02 * 0.04 / 2) ** 2
    assert true.momentum_flux_m2_s2 == pytest.approx(usual * (speed_m_s * 2 * np.pi / 25e3 / 0.02) ** 2, 0.01)
    ahead_km, course = np.linspace(-100, 100, 41), np.radians(true.azimuth_deg)
    lon, lat = np.radians([true.lon, true.lat])
    east = np.array([-np.sin(lon), np.cos(lon), 0])
    way = np.sin(course) * east + np.cos(course) * np.cross(erfa.s2c(lon, lat), east)
    lons, lats, _ = erfa.gc2gd(1, erfa.gd2gc(1, lon, lat, 87e3) + 1e3 * ahead_km[:, None] * way)
    found = scenario.scene.column("p12", *scenario.chart.place(erfa.s2c(lons, lats)), 100) - 1
    crests = np.cos(2 * np.pi * (ahead_km - speed_m_s / 10) / true.wavelength_km)
    np.testing.assert_allclose(
        found, true.amplitude * np.exp(-((ahead_km / 60) ** 2) / 2) * crests, atol=2e-4
    )


def test_rings_and_curved_crests_follow_their_circles():
    wave = {"wavelength_km": 30, "amplitude": 0.03, "size_km": 50, "radius_km": 90, "phase_deg": 0}
    turn_rad = np.linspace(-0.7, 0.7, 9)
    rings = scene(waves=[wave | {"rings": True}]).scene
    for radius_km, expected in ((90, 0.03), (135, -0.03 * np.exp(-0.405))):
        found = rings.column("p12", radius_km * np.cos(4 * turn_rad), radius_km * np.sin(4 * turn_rad), 0)
        np.testing.assert_allclose(found - 1, expected, atol=5e-5)
    curved = scene(waves=[wave | {"width_km": 1e5}]).scene
    place = 90 * (np.exp(1j * turn_rad) - 1) * (curved.wave_table[0, :2] @ [30, 30j])
    expected = 0.03 * np.exp(-((90 * (np.cos(turn_rad) - 1) / 50) ** 2) / 2)
    np.testing.assert_allclose(curved.column("p12", place.real, place.imag, 0) - 1, expected, atol=5e-5)


def test_scores_find_the_errors_that_a_swath_was_given():
    scenario = scene("realistic", lumpiness=0.05, continuum=0.03)
    x_km, y_km = np.meshgrid(np.arange(0, 600.0, 5), np.arange(-150, 150.0, 5), indexing="ij")
    lat, lon = np.vectorize(scenario.chart.degrees)(x_km, y_km)
    noise, flagged = np.random.default_rng(0).standard_normal(x_km.shape), x_km >= 480
    radiance = scenario.scene.column("p12", x_km, y_km, 0) + 0.03 + 0.103 + 0.02 * noise + flagged
    tops_km = ndimage.gaussian_filter(scenario.scene.cloud_top_km(x_km, y_km), 1)
    ones = np.ones_like(x_km)
    per_band = {"radiance": radiance, "radiance_uncertainty": 0.01 * ones, "views": 80 * ones}
    cells = {
        "temperature": scenario.scene.temperature_k(x_km, y_km, 0) + 3 + noise,
        "temperature_uncertainty": 2 * ones,
        "quality": 4 + 128 * flagged,
        "cloud_top_altitude": np.where(y_km < 0, tops_km + 1, np.nan),
        "lat": lat,
        "lon": lon,
    }
    swath = xarray.Dataset(
        {name: (("band", "along", "across"), each[None]) for name, each in per_band.items()}
        | {name: (("along", "across"), each) for name, each in cells.items()}
        | {"time": ("along", 0 * x_km[:, 0]), "layer_altitude": ("along", 87 * ones[:, 0])},
        {"band": ["p12"], "across": y_km[0]},
    )
    scores = Comparison(swath, scenario.scene, scenario.chart, 0, 1, lambda lat, lon: 0 * lat + 1).scores(87)
    expected = {
        "mean_radiance_error": 0.3 / 1.03,
        "unflagged_mean_radiance_error": 0.1,
        "radiance_error_over_stated": 2,
        "temperature_error_over_stated": 0.5,
        "flagged_share": 0.2,
        "cloud_top_share": 0.5,
        "cloud_top_bias_km": 1,
        "cloud_top_rms_km": 1,
    }
    assert {name: scores[name] for name in expected} == pytest.approx(expected, rel=0.06)


def test_given_keys_win_over_sets_and_a_misspelt_set_is_named():
    settings = scene("flight", faults={"hits": 0}).settings
    assert (settings.faults.hits, settings.faults.flicker, settings.steps) == (0, 0.01, 260)
    with pytest.raises(InputError, match=r"'flihgt' is no set.*flight"):
        scene("flihgt")


def test_the_study_gives_every_other_repeat_the_measured_layer(tmp_path):
    overrides = [f"options.swath='{tmp_path / 'swath.nc'}'"]
    points = load_sweep(shipped_studies()["airglow-faults"], "full", overrides).points
    assert ["swath" in each.config.simulator for each in points[0].study.trials()] == [1, 0, 1, 0, 1]
    rows = points[0].study.summarise([{"score": np.array(each)} for each in (1.0, 5.0, 2.0, 7.0, 3.0)])
    assert [(row["layer"], row["score"].value) for row in rows] == [("measured", 2), ("synthetic", 6)]
