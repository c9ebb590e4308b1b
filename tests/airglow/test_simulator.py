import erfa
import numpy as np
import pytest
from PIL import Image

from streamproc.errors import InputError
from streamproc_sim.airglow.orbit import Orbit
from streamproc_sim.airglow.settings import OrbitSettings
from support import SMALL_AIRGLOW, simulated

BARE = [
    "simulator.bands=['p12']",
    "simulator.lumpiness=0",
    "simulator.waves=[]",
    "simulator.clouds=[]",
    "simulator.continuum=0",
    "simulator.soil_reflectance=0",
    "simulator.water_reflectance=0",
    "simulator.cities_per_million_km2=0",
    "simulator.orbit.attitude_deg=[0, 0, 0]",
    "simulator.orbit.jitter_deg=0",
    "simulator.orbit.past_node_deg=0",
]


def light(*overrides, step=0):
    """Noise-free radiance over the layer's column."""
    _, scenario = simulated("airglow", *BARE, *overrides)
    return scenario.render("p12", step) / scenario.level_e_s, scenario


def test_the_iss_is_where_sgp4_s_documentation_says(data, tmp_path):
    text = next((data / "orbit").iterdir()).read_text()
    (tmp_path / "iss.txt").write_text(f"ISS (ZARYA)\n{text}", encoding="utf-16", newline="\r\n")
    orbit = Orbit(OrbitSettings(tle=tmp_path / "iss.txt"), 0, 87)
    time_s = (2458826.5 + 0.8625 - 2440587.5) * 86400 - orbit.start_ns / 1e9
    np.testing.assert_allclose(orbit.inertial_state_km(time_s)[0], (-6088.92, -936.13, -2866.44), atol=0.02)
    (tmp_path / "iss.txt").write_text(text.replace("51.6439", "51.6438"))
    with pytest.raises(InputError, match="checksum"):
        Orbit(OrbitSettings(tle=tmp_path / "iss.txt"), 0, 87)


def test_the_earth_turns_under_a_polar_orbit():
    orbit = Orbit(OrbitSettings(inclination_deg=90, node_lon_deg=10, past_node_deg=0), 0, 87)
    longitude_deg = np.degrees(erfa.gc2gd(1, orbit.state(600)[0])[0])
    assert longitude_deg == pytest.approx(10 - 360 * 600 / 86164, abs=0.02)


def test_a_staring_camera_keeps_its_target_in_the_middle():
    orbit = Orbit(OrbitSettings(stare_at_s=30, attitude_deg=(0, 0, 0)), 0, 87)
    target = erfa.gd2gc(1, *erfa.gc2gd(1, orbit.state(30)[0])[:2], 87e3)
    R, position = orbit.pose(0)
    np.testing.assert_allclose(R[:2] @ (target - position), 0, atol=1e-3)


def test_a_uniform_layer_brightens_by_van_rhijn_s_law():
    image, scenario = light(*SMALL_AIRGLOW)
    radius_km = np.linalg.norm(scenario.orbit.state(0)[0]) / 1e3
    off_nadir = np.arctan(np.hypot(*np.indices(image.shape) - 31.5) / 32 * np.tan(np.radians(36)))
    expected = 1 / np.sqrt(1 - (radius_km / (6378.137 + 87) * np.sin(off_nadir)) ** 2)
    np.testing.assert_allclose(image[1:-1, 1:-1], expected[1:-1, 1:-1], rtol=2e-3)


def test_an_overcast_sky_reflects_its_share_and_hides_the_cities():
    deck = "simulator.clouds=[{altitude_km=10, cover=1, reflectance=0.5}]"
    clear, _ = light(*SMALL_AIRGLOW)
    cloudy, _ = light(*SMALL_AIRGLOW, deck, "simulator.cities_per_million_km2=500")
    np.testing.assert_allclose(cloudy - clear, 0.5, atol=1e-3)


def test_the_reported_mtf_is_that_of_the_rendered_frames():
    wave = "simulator.waves=[{wavelength_km=30, amplitude=0.1, azimuth_deg=0, speed_m_s=0}]"
    image, scenario = light(wave, "simulator.orbit.inclination_deg=90", "simulator.layer_fwhm_km=0.1")
    middle = image[108:148, 128] / light("simulator.orbit.inclination_deg=90")[0][108:148, 128] - 1
    assert scenario.mtf(30) == pytest.approx(0.9, abs=0.02)
    assert np.ptp(middle) / 0.2 == pytest.approx(scenario.mtf(30), abs=0.02)


def test_a_wave_travels_at_its_speed():
    _, scenario = light(*SMALL_AIRGLOW, "simulator.waves=[{speed_m_s=180, wavelength_km=90}]")
    x_km = np.linspace(0, 200, 9)
    now, later = (scenario.scene.column("p12", x_km, x_km, time_s) - 1 for time_s in (0, 250))
    assert np.ptp(now) > 0.01
    np.testing.assert_allclose(later, -now, atol=1e-5)


def test_a_picture_becomes_the_layer(tmp_path):
    Image.fromarray(np.repeat([[0] * 20 + [255] * 20], 40, axis=0).astype("u1")).save(tmp_path / "halves.png")
    _, scenario = light(*SMALL_AIRGLOW, f"simulator.image='{tmp_path / 'halves.png'}'")
    left_and_right = scenario.scene.column("p12", np.array([10.0, 10]), np.array([-20.0, 20]), 0)
    np.testing.assert_allclose(left_and_right, [0.9, 1.1], atol=1e-4)


def test_raw_reads_have_the_stated_size_and_signal_to_noise_ratio():
    _, scenario = light("simulator.detector.hot_fraction=0", "simulator.detector.hits_per_s=0")
    first, second = (scenario.frames(step)[0] for step in (0, 1))
    assert (first.image.shape, first.image.dtype, first.reset.shape) == ((256, 320), "u2", (256, 320))
    a, b = (each.image.astype(float) - each.reset for each in (first, second))
    middle = np.s_[96:160, 128:192]
    assert (a[middle].mean() - a[:, -16:].mean()) / ((a - b)[middle].std() / 2**0.5) == pytest.approx(
        10, rel=0.06
    )
    assert (first.reset.astype(float) - second.reset).std() > 2 * (a - b)[middle].std()


def test_frames_depend_on_the_seed_and_the_step_alone():
    one, same, other = (simulated("airglow", *SMALL_AIRGLOW, seed=seed)[1] for seed in (5, 5, 6))
    one.frames(0)
    assert np.array_equal(one.frames(10**5)[1].image, same.frames(10**5)[1].image)
    assert not np.array_equal(one.frames(3)[1].image, other.frames(3)[1].image)
