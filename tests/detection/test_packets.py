"""The packet search on maps that are made from formulas."""

import io
import json

import numpy as np
import pytest

from streamproc.config.detection import DetectionConfig
from streamproc.detection.gabor import Peak
from streamproc.detection.packet_fit import PacketShape, fitted
from streamproc.detection.packets import Evidence, PacketList
from streamproc.detection.rows import Rows
from streamproc.detection.stretch import stretch_of
from streamproc.detection.watch import WaveFinder, WaveWatch
from streamproc.detection.whitening import WhiteMap
from wave_maps import DETECTOR, SPEED_KM_S, Map, views

SCENE = Map(220, 120, 4.0)


def nearest(packets, wavelength_km):
    return min(packets, key=lambda each: abs(np.log(each.wavelength_km / wavelength_km)))


def test_packets_are_measured_and_told_apart():
    scene = Map(440, 240, 2.0)
    # Wavelength, azimuth, along, across and σ. The middle two overlap.
    truths = [
        (14, 30, 150, 120, 30),
        (30, 60, 400, 260, 60),
        (45, 100, 420, 240, 60),
        (90, 170, 680, 240, 90),
    ]
    waves = sum(scene.packet(*each) for each in truths)
    packets = scene.packets(0.03 * waves + scene.background(0), 195 + 3 * waves)
    assert len(packets) == len({each.chain for each in packets}) == 4
    assert [each.p_value for each in packets] == sorted(each.p_value for each in packets)
    for wavelength_km, azimuth_deg, along_km, across_km, sigma_km in truths:
        found = nearest(packets, wavelength_km)
        assert found.wavelength_km == pytest.approx(wavelength_km, rel=0.03)
        assert found.azimuth_deg == pytest.approx(azimuth_deg, abs=2)
        assert found.track_angle_deg == pytest.approx((azimuth_deg - 45) % 180, abs=2)
        assert found.amplitude == pytest.approx(0.03, rel=0.15)
        assert found.amplitude_k == pytest.approx(3, rel=0.15)
        assert found.size_km == pytest.approx(2.355 * sigma_km, rel=0.15)
        assert (found.along_km, found.across_km) == pytest.approx((along_km, across_km), abs=15)
        assert (found.lat, found.lon) == pytest.approx(scene.degrees(along_km, across_km), abs=0.15)
        assert found.centre_lat is found.vertical_wavelength_km is None


@pytest.mark.parametrize(("radius_km", "sigma_km"), [(150, 60), (0, 150)])
def test_rings_are_one_packet_with_a_centre(radius_km, sigma_km):
    distance = SCENE.distance_km(440, 200)
    rings = np.exp(-0.5 * ((distance - radius_km) / sigma_km) ** 2) * np.cos(2 * np.pi * distance / 40)
    (report,) = WaveWatch("a", DETECTOR).close([SCENE.swath(0.03 * rings + SCENE.background(1))])
    (found,) = report.packets
    assert found.wavelength_km == pytest.approx(40, rel=0.03)
    assert found.amplitude == pytest.approx(0.03, rel=0.25)
    assert (found.centre_along_km, found.centre_across_km) == pytest.approx((440, 200), abs=5)
    assert (found.centre_lat, found.centre_lon) == pytest.approx(SCENE.degrees(440, 200), abs=0.05)
    assert len(report.waves) == 1


def test_two_packets_of_one_wavelength_are_not_rings():
    # Their normals meet, as those of any two packets do.
    relative = 0.025 * (SCENE.packet(39, 0, 290, 130, 85) + SCENE.packet(39, 45, 580, 350, 85))
    packets = sorted(SCENE.packets(relative + SCENE.background(13)), key=lambda each: each.along_km)
    assert [each.centre_along_km for each in packets] == [None, None]
    assert [each.amplitude for each in packets] == pytest.approx([0.025] * 2, rel=0.12)


def test_neighbours_with_nearly_one_wave_vector_are_told_apart():
    relative = 0.03 * (SCENE.packet(44, 140, 310, 250, 110) + SCENE.packet(41, 139, 570, 190, 90))
    packets = sorted(SCENE.packets(relative + SCENE.background(14)), key=lambda each: each.along_km)
    assert [each.along_km for each in packets] == pytest.approx([310, 570], abs=20)
    assert [each.wavelength_km for each in packets] == pytest.approx([44, 41], rel=0.02)


def test_the_fit_of_a_faded_packet_keeps_to_wavelengths_that_the_cells_can_hold():
    # With nothing to fit, each round of a search could raise the wavenumber by a further factor.
    scene = Map(40, 40, 8.0)
    white = WhiteMap(stretch_of(Rows.of(scene.swath(scene.background(0))), 8.0, np.inf), 0.05)
    for seed in range(12):
        frequency = np.random.default_rng(seed).uniform(0.07, 0.088, 2)
        shape = PacketShape.of(Peak(0, np.array([150.0, 150.0]), frequency, 20.0)).times(1e-4)
        for _ in range(3):
            shape, score = fitted(white, shape, np.inf)
            assert np.isfinite(score) and np.hypot(*shape.frequency) <= 1 / 8
    # Choosing the size of a Fourier transform for such a frequency would never end.
    assert shape.retuned(1e30).cutout(white).residual.size <= white.residual.size


def test_an_arc_points_to_a_centre_beyond_the_swath():
    arc = np.cos(2 * np.pi * SCENE.distance_km(400, -100) / 30) * np.exp(
        -0.5 * (SCENE.distance_km(400, 150) / 110) ** 2
    )
    (found,) = SCENE.packets(0.03 * arc + SCENE.background(2))
    assert (found.centre_along_km, found.centre_across_km) == pytest.approx((400, -100), abs=15)


def test_a_strong_uneven_wave_has_no_ghosts():
    along = np.arange(220)[:, None] * 4.0
    wave = SCENE.wave(70, 20)
    uneven = 0.1 * (1 + 0.3 * np.sin(along / 110)) * (wave + 0.25 * wave**2)
    (report,) = WaveWatch("a", DETECTOR).close([SCENE.swath(uneven + SCENE.background(3))])
    assert [round(each.wavelength_km) for each in report.waves] == [70]
    assert len({each.chain for each in report.packets}) == 1
    assert all(each.wavelength_km == pytest.approx(70, rel=0.05) for each in report.packets)


def test_a_flat_top_is_not_overstated():
    (found,) = SCENE.packets(
        0.03 * np.exp(-((SCENE.distance_km(400, 240) / 130) ** 6)) * SCENE.wave(35, 10) + SCENE.background(4)
    )
    assert found.amplitude == pytest.approx(0.03, rel=0.2)


def test_spots_and_fronts_are_not_waves():
    along, across = np.indices(SCENE.shape) * 4.0
    spot, front = (
        np.exp(-0.5 * (SCENE.distance_km(300, 200) / 7) ** 2),
        np.tanh((along + across / 2 - 750) / 6),
    )
    assert SCENE.packets(0.2 * spot + 0.03 * front + SCENE.background(5)) == []


def test_the_streaks_of_a_cloud_are_not_waves():
    streaks = np.random.default_rng(2).normal(0, 0.05, 120) * np.exp(
        -0.5 * (SCENE.distance_km(250, 240) / 30) ** 2
    )
    (found,) = SCENE.packets(streaks + 0.03 * SCENE.packet(20, 135, 650, 240, 40) + SCENE.background(15))
    assert found.along_km == pytest.approx(650, abs=10)


def test_fainter_streaks_give_a_bright_cloud_away():
    patch = 0.06 * np.exp(-0.5 * (SCENE.distance_km(400, 240) / 70) ** 2)
    ripples = 0.02 * SCENE.packet(16, 135, 400, 240, 30) + SCENE.background(15)
    streaks = 0.02 * SCENE.packet(16 / 0.35, 135, 400, 240, 20)
    assert SCENE.packets(ripples + streaks + patch) == []
    for others in (patch, streaks - patch):
        (found,) = SCENE.packets(ripples + others)
        assert found.wavelength_km == pytest.approx(16, rel=0.05)


def test_a_short_packet_on_a_bright_patch_is_no_cloud():
    patch = 0.06 * np.exp(-0.5 * (SCENE.distance_km(400, 240) / 100) ** 2)
    (found,) = SCENE.packets(0.03 * SCENE.packet(38, 135, 400, 240, 38) + patch + SCENE.background(15))
    assert found.wavelength_km == pytest.approx(38, rel=0.05)


def test_flagged_and_uncertain_cells_are_left_out():
    relative = 0.04 * (
        SCENE.packet(30, 0, 200, 240, 40) + SCENE.packet(45, 90, 650, 240, 60)
    ) + SCENE.background(6)
    near = SCENE.distance_km(200, 240) < 160
    for options, count in [
        ({"quality": 12}, 2),
        ({"quality": 128 * near}, 1),
        ({"sigma": 0.003 + 0.05 * near}, 1),
    ]:
        packets = SCENE.packets(relative, **options)
        assert len(packets) == count
        assert nearest(packets, 45).amplitude == pytest.approx(0.04, rel=0.1)


def test_a_packet_that_peaks_beyond_the_swath_says_so():
    relative = 0.04 * (SCENE.packet(30, 0, 250, 240, 50) + SCENE.packet(40, 70, 600, -70, 90))
    packets = SCENE.packets(relative + SCENE.background(12))
    assert [nearest(packets, each).peak_seen for each in (30, 40)] == [True, False]


def test_amplitudes_are_shares_of_the_level_around_them():
    level = 4 ** np.linspace(0, 1, 220)[:, None]
    relative = 0.03 * (
        SCENE.packet(30, 0, 250, 240, 50) + SCENE.packet(45, 90, 650, 240, 60)
    ) + SCENE.background(7)
    assert [each.amplitude for each in SCENE.packets(level * (1 + relative) - 1)] == pytest.approx(
        [0.03] * 2, rel=0.12
    )


def test_each_packet_is_reported_once_even_across_a_crash():
    scene = Map(380, 70, 6.0)
    # Two lie where one report hands over to the next.
    truths = [
        (30, 10, 60, 200, 50),
        (40, 70, 672, 200, 90),
        (50, 130, 1120, 220, 130),
        (34, 160, 1700, 150, 50),
        (60, 40, 2200, 200, 70),
    ]
    relative = 0.04 * sum(scene.packet(*each) for each in truths) + scene.background(8)
    pieces = [scene.swath(relative, rows=slice(start, start + 38)) for start in range(0, 380, 38)]
    whole = WaveWatch("a", DETECTOR).close(pieces)
    packets = [packet for report in whole for packet in report.packets]
    assert sorted(each.wavelength_km for each in packets) == pytest.approx([30, 34, 40, 50, 60], rel=0.03)
    assert sorted(each.number for each in packets) == [1, 2, 3, 4, 5]

    first, second, file = WaveWatch("a", DETECTOR), WaveWatch("a", DETECTOR), io.BytesIO()
    before = first.observe(pieces[:7], 0)
    fields, arrays = first.snapshot()
    np.savez(file, **arrays)
    second.restore(json.loads(json.dumps(fields, allow_nan=False)), np.load(io.BytesIO(file.getvalue())))
    assert before + second.close(pieces[5:]) == whole


def test_a_packet_that_one_search_missed_is_listed_by_the_next():
    scene, found = Map(168, 56, 8.0), PacketList(DetectionConfig())
    without = scene.background(16)
    first, second = (
        Rows.of(scene.swath(each)) for each in (without, without + 0.03 * scene.packet(40, 20, 580, 220, 50))
    )
    assert found.report(first[:112], False, Evidence()) == ()
    (late,) = found.report(second[56:], True, Evidence())
    assert late.along_km == pytest.approx(580, abs=15)


def test_an_endless_wave_is_one_chain():
    scene = Map(250, 56, 8.0)
    packets = scene.packets(0.03 * scene.wave(60, 100) + scene.background(9))
    assert len(packets) >= 2
    assert {each.chain for each in packets} == {1}
    assert [each.amplitude for each in packets] == pytest.approx([0.03] * len(packets), rel=0.2)


@pytest.mark.parametrize("slanted", [0.0, 0.006])
def test_what_repeats_with_each_frame_is_no_wave(slanted):
    # A pattern that is fixed to the camera, drawn along by steps of 32 km.
    scene = Map(112, 60, 8.0)
    pattern = np.tile(np.random.default_rng(0).normal(0, 0.004, (4, 60)), (28, 1))
    # A camera that is yawed leaves its edge in each frame, a few degrees off the rows.
    swath = scene.swath(pattern + slanted * scene.wave(32 * np.cos(np.radians(6)), 51) + scene.background(11))
    (untold,), watch = WaveWatch("a", DETECTOR).close([swath]), WaveWatch("a", DETECTOR)
    for view in views(period_s=32 / SPEED_KM_S):
        watch.note_view(view)
    (told,) = watch.close([swath])
    assert untold.packets and untold.waves[0].p_value < 0.01
    assert not told.packets and told.waves[0].p_value > 0.01


def test_packets_can_be_switched_off():
    relative = 0.04 * SCENE.packet(30, 0, 400, 240, 60) + SCENE.background(10)
    assert SCENE.packets(relative, detector=WaveFinder(DetectionConfig(packets=False))) == []
