"""The search on maps that are made here, with backgrounds unlike the simulator's."""

import json

import numpy as np
import pytest

from streamproc.config.detection import DetectionConfig
from streamproc.detection.rows import Rows
from streamproc.detection.trained import TrainedBackground
from streamproc.detection.watch import WaveFinder, WaveWatch
from streamproc.errors import InputError
from streamproc.wire.detection import Detection
from support import SMALL_AIRGLOW, run_pass, simulated
from wave_maps import DETECTOR, KM_PER_DEG, Map

# Slopes of the spectrum, and levels of streaks.
KINDS = [(0.0, 0.0), (2.0, 0.3), (3.0, 0.0), (4.0, 0.05)]


@pytest.mark.parametrize(
    ("wavelength_km", "azimuth_deg", "cell_km"),
    [(30, 100, 2.3), (55, 45, 8), (100, 135, 4), (170, 10, 8), (300, 60, 8)],
)
def test_a_wave_is_measured(wavelength_km, azimuth_deg, cell_km):
    scene = Map(int(850 / cell_km), int(460 / cell_km), cell_km)
    wave = scene.wave(wavelength_km, azimuth_deg)
    found = scene.search(0.04 * wave + scene.background(0, 2.0), 195 + 3 * wave)[0][0]
    assert found.p_value < 0.01
    assert found.wavelength_km == pytest.approx(wavelength_km, rel=0.03)
    assert found.azimuth_deg == pytest.approx(azimuth_deg, abs=2)
    assert found.amplitude == pytest.approx(0.04, rel=0.12)
    assert found.amplitude_k == pytest.approx(3, rel=0.06)


def test_waves_come_strongest_first_and_once_each():
    scene = Map()
    waves, rings = scene.search(0.01 * scene.wave(70, 20) + 0.1 * scene.wave(45, 110) + scene.background(1))
    assert [round(wave.wavelength_km / 5) * 5 for wave in waves] == [45, 70]
    assert waves[0].snr > 5 * waves[1].snr
    assert waves[0].amplitude_k is None
    loudest = max(rings, key=lambda ring: ring.statistic)
    assert loudest.shortest_km < 45 < loudest.longest_km


def test_a_packet_is_placed():
    scene = Map()
    envelope = np.exp(-((scene.north - 150) ** 2 + (scene.east - 60) ** 2) / (2 * 70**2))
    found = scene.search(0.03 * envelope * scene.wave(50, 80) + scene.background(2))[0][0]
    assert found.p_value < 1e-3
    assert np.hypot(found.lat * KM_PER_DEG - 150, (found.lon + 180) * KM_PER_DEG - 60) < 40


def test_p_values_hold_on_backgrounds_it_was_never_told():
    scene = Map()
    p = np.array(
        [scene.search(scene.background(seed, *KINDS[seed % 4]))[0][0].p_value for seed in range(100)]
    )
    assert (p < 0.01).sum() <= 3
    assert (p < 0.1).mean() < 0.15
    assert 0.15 < (p < 0.5).mean() < 0.6


@pytest.mark.slow
def test_p_values_are_not_too_small_on_gaussian_backgrounds():
    scene = Map()
    p = np.array([scene.search(scene.background(s, *KINDS[s % 4]))[0][0].p_value for s in range(1000, 3000)])
    print(f"p < 0.01 in {(p < 0.01).sum()} of {len(p)}")
    assert (p < 0.01).mean() <= 0.015
    assert 0.01 <= (p < 0.1).mean() <= 0.12


def test_the_smallest_amplitude_is_found_about_half_the_time():
    scene, found = Map(), []
    rings = [scene.search(scene.background(seed), 200.0)[1][2] for seed in range(5)]
    assert rings[0].min_amplitude_k == pytest.approx(rings[0].min_amplitude * 200 / 2)
    assert np.mean([ring.statistic for ring in rings]) == pytest.approx(1, abs=0.08)
    amplitude = np.mean([ring.min_amplitude for ring in rings])
    for seed in range(40):
        wave = amplitude * scene.wave(rings[0].wavelength_km, 37 * seed)
        found.append(scene.search(wave + scene.background(10 + seed))[0][0].p_value < 0.01)
    assert 0.3 < np.mean(found) < 0.75


def test_a_trained_background_lowers_the_smallest_amplitude(tmp_path):
    scene, path = Map(), tmp_path / "background.npz"
    searches = [DETECTOR.search(Rows.of(scene.swath(scene.background(seed, 2.0, 0.3)))) for seed in range(60)]
    trained = TrainedBackground.of(sum(TrainedBackground.tally(s.frequencies, s.density) for s in searches))
    assert trained.at(np.array([[0.014, 0.0143]]))[0] == pytest.approx(0.05 / 4 + 2e-3, rel=0.25)
    with path.open("wb") as file:
        trained.save(file)
    told, relative = WaveFinder(DetectionConfig(background=path)), scene.background(99, 2.0, 0.3)
    assert (
        scene.search(relative, detector=told)[1][-1].min_amplitude
        < scene.search(relative)[1][-1].min_amplitude
    )
    p = [
        scene.search(3 * scene.background(100 + s, 2.0, 0.3), detector=told)[0][0].p_value for s in range(30)
    ]
    assert 0.2 < np.median(p) < 0.8


@pytest.mark.parametrize(
    ("stored", "cause"),
    [
        (None, "cannot read"),
        (b"hello", "not a background"),
        (b"PK\3\4 cut short", "not a background"),
        ({"format_version": 2}, "has format 2"),
        ({"format_version": 1, "density": np.zeros((4, 4)), "step_per_km": 1e-3}, "positive spectrum"),
    ],
)
def test_a_bad_background_file_names_its_fault(tmp_path, stored, cause):
    path = tmp_path / "background.npz"
    if isinstance(stored, dict):
        np.savez(path, **stored)
    elif stored:
        path.write_bytes(stored)
    with pytest.raises(InputError, match=cause):
        WaveFinder(DetectionConfig(background=path))


def test_the_swath_is_searched_the_same_however_it_is_cut():
    scene, outcomes = Map(260), []
    relative = scene.background(3)
    for size in (260, 32, 7):
        watch = WaveWatch("a", DETECTOR)
        pieces = [scene.swath(relative, rows=slice(start, start + size)) for start in range(0, 260, size)]
        outcomes.append([each for piece in pieces for each in watch.observe([piece], 0)] + watch.close([]))
    assert outcomes[0] == outcomes[1] == outcomes[2]
    assert [each.along_km for each in outcomes[0]] == [(0, 888), (448, 1336), (896, 1784), (1184, 2072)]


def test_a_stretch_never_spans_a_restart_of_the_track():
    scene = Map(140)
    pieces = [scene.swath(scene.background(4), rows=slice(i, i + 70), restart=i > 0) for i in (0, 70)]
    assert [each.along_km for each in WaveWatch("a", DETECTOR).close(pieces)] == [(0, 552), (560, 1112)]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("shape", [(100, 56), (15, 15), (130, 14), (3, 56), (40, 2)])
def test_odd_maps_give_finite_reports_or_none(shape):
    scene, random = Map(*shape), np.random.default_rng(0)
    noise, point = random.normal(size=shape), np.zeros(shape)
    point[shape[0] // 2, shape[1] // 2] = 1
    holes = [
        np.where(random.random(shape) < share, fill, noise)
        for share in (0.01, 0.12, 0.5)
        for fill in (np.nan, np.inf)
    ]
    for relative in (
        0 * noise,
        noise * np.nan,
        0 * noise - 1,
        noise - 1,
        1e20 * noise,
        point,
        scene.wave(60, 45),
        *holes,
    ):
        for report in WaveWatch("a", DETECTOR).close([scene.swath(relative, 200 + relative)]):
            json.dumps(report.model_dump(), allow_nan=False)


def test_a_wave_under_clouds_is_reported_live_and_saved(tmp_path):
    scale = ["simulator.detector.period_s=3", "simulator.detector.pixel_snr=70", "detection.every=6"]
    north = ["simulator.orbit.past_node_deg=-2", "simulator.waves=[{wavelength_km=80, azimuth_deg=110}]"]
    config, scenario = simulated("airglow", *SMALL_AIRGLOW, *scale, *north, "simulator.bands=['p12','p14']")
    results = run_pass(config, scenario.messages(36), tmp_path)
    reports = [each for each in results if isinstance(each, Detection)]
    assert [each.final for each in reports] == [False] * 6 + [True] * 2
    for wave in (reports[5].waves[0], reports[-1].waves[0]):
        assert wave.p_value < 0.01
        assert wave.wavelength_km == pytest.approx(80, rel=0.05)
        assert wave.azimuth_deg == pytest.approx(110, abs=5)
        assert wave.amplitude == pytest.approx(0.02, rel=0.25)
        assert wave.amplitude_k == pytest.approx(1.95, rel=0.35)
    saved = (tmp_path / scenario.pass_id / "detections.jsonl").read_text().splitlines()
    assert [Detection.model_validate_json(line) for line in saved] == reports
