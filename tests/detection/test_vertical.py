"""Vertical wavelength and momentum flux, from views that are summed here through the layer's depth."""

import io
import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from streamproc.detection.vertical import momentum_flux_m2_s2
from streamproc.detection.watch import WaveWatch
from streamproc.models.track.angles import AngleMaps
from wave_maps import DETECTOR, SPEED_KM_S, Map, views

SCENE = Map(200, 120, 4.0)
SIGMA_KM, RANGE_KM, DEPTH_KM = 9 / 2.3548, 333.0, 80.0
TANGENTS = np.linspace(-0.8, 0.8, 14)


def observed(wavelength_km, heading_deg, vertical_km, speed_m_s=0.0, seed=0):
    """The swath and the angles of a 5% packet whose energy goes up. The track heads 45°."""
    random, (along, across) = np.random.default_rng(seed), np.indices(SCENE.shape) * 4.0
    turn, k = np.radians(heading_deg - 45), 2 * np.pi / wavelength_km
    k_along, k_across = k * np.cos(turn), k * np.sin(turn)
    envelope = 0.05 * np.exp(-0.5 * (SCENE.distance_km(400, 280) / 80) ** 2)
    # The exposure's smear, the camera's blur, and a bilinear spread over the cells.
    kept = np.sinc(k_along * SPEED_KM_S / 2 / np.pi) * np.exp(-(k**2) * (1.03**2 + 4**2 / 6) / 2)
    tan_across, delays_s = (across[0] - 240) / RANGE_KM, -TANGENTS * RANGE_KM / SPEED_KM_S
    heights, shares = np.polynomial.hermite_e.hermegauss(12)
    clouds, other = 12 * SCENE.background(seed + 100, 2.7), SCENE.background(seed)
    layers, columns = [], []
    for tangent, delay_s in zip(TANGENTS, delays_s, strict=True):
        phase = k_along * along + k_across * across - k * speed_m_s / 1e3 * delay_s
        per_km = -(k_along * tangent + k_across * tan_across) - 2 * np.pi / vertical_km
        wave = sum(
            s * np.cos(phase + per_km * SIGMA_KM * z)
            for z, s in zip(heights, shares / shares.sum(), strict=True)
        )
        below = (0.3 + ndimage.shift(clouds, (-tangent * DEPTH_KM / 4, 0), mode="reflect")) / np.hypot(
            1, tangent
        )
        layers.append(envelope * wave)
        columns.append(1 + kept * layers[-1] + other + below + random.normal(0, 0.025, SCENE.shape))
    column = 700 * np.array(columns)
    angles = AngleMaps(0, column, 0 * column, 0 * column + 17.5**-2, TANGENTS, tan_across, delays_s, DEPTH_KM)
    return SCENE.swath(np.mean(layers, axis=0) + other), angles


def measured(swath, *angles, **findings):
    watch, again, file = WaveWatch("a", DETECTOR), WaveWatch("a", DETECTOR), io.BytesIO()
    watch.add_angles(angles, findings)
    watch.observe([swath], 0)
    # The angles must survive a checkpoint.
    fields, arrays = watch.snapshot()
    np.savez(file, **arrays)
    again.restore(json.loads(json.dumps(fields)), np.load(io.BytesIO(file.getvalue())))
    for view in views(period_s=1.0):
        again.note_view(view)
    return next(iter(again.close([])[0].packets), None)


@pytest.mark.parametrize(
    ("wavelength_km", "heading_deg", "vertical_km"), [(30, 45, 35), (45, 200, 22), (32, 85, 18)]
)
def test_a_leaning_wave_gives_its_vertical_wavelength_and_heading(wavelength_km, heading_deg, vertical_km):
    found = measured(*observed(wavelength_km, heading_deg, vertical_km))
    assert found.vertical_wavelength_km == pytest.approx(vertical_km, rel=0.15)
    assert found.vertical_wavelength_low_km < found.vertical_wavelength_km < found.vertical_wavelength_high_km
    assert found.emission_amplitude == pytest.approx(0.05, rel=0.15)
    assert found.heading_deg == pytest.approx(heading_deg, abs=2)
    assert found.amplitude < found.corrected_amplitude * 1.05 < found.emission_amplitude
    # w′ = (ω / N)(g / N)(T′ / T) and u′ = (m / k)·w′.
    upward = np.sin(np.arctan(vertical_km / wavelength_km)) * 9.54 / 0.02 * 0.025
    assert found.momentum_flux_m2_s2 == pytest.approx(upward**2 * wavelength_km / vertical_km / 2, rel=0.3)
    assert found.phase_speed_m_s is found.may_bias_altitude is None


def test_a_fast_wave_that_partly_cancels_in_the_map_is_measured_in_the_views():
    found = measured(*observed(25, 45, 35, speed_m_s=160))
    assert found.amplitude < found.corrected_amplitude / 1.5
    assert found.vertical_wavelength_km == pytest.approx(35, rel=0.15)
    assert found.emission_amplitude == pytest.approx(0.05, rel=0.15)


def test_angles_that_saw_only_a_part_of_the_packet_are_left_out():
    swath, whole = observed(70, 45, 25)
    # As at the start of a pass, the forward angles miss the first rows. The last two see 91% and 74%.
    missed = np.arange(200)[:, None] * 4.0 < (100 + 330 * TANGENTS)[:, None, None]
    cut = replace(whole, weight=whole.weight * ~missed)
    found = measured(swath, cut)
    assert found.vertical_wavelength_km == pytest.approx(25, rel=0.15)
    spoilt = np.where((TANGENTS > 0.6)[:, None, None], 1.5 * whole.column - 350, whole.column)
    assert measured(swath, replace(cut, column=spoilt)).vertical_wavelength_km == pytest.approx(
        found.vertical_wavelength_km, rel=0.01
    )


def test_blocks_with_different_bins_are_joined():
    swath, whole = observed(45, 200, 22)

    def block(bins, rows):
        cubes = {name: getattr(whole, name)[bins, rows] for name in ("column", "below", "weight")}
        return replace(
            whole, first_row=rows.start, tan_along=TANGENTS[bins], delay_s=whole.delay_s[bins], **cubes
        )

    found = measured(swath, block(slice(None), slice(0, 125)), block(slice(1, None), slice(125, 200)))
    assert found.vertical_wavelength_km == pytest.approx(22, rel=0.15)
    assert found.emission_amplitude == pytest.approx(0.05, rel=0.15)
    # Views that show twice the wave that the map does are not believed.
    found = measured(swath, replace(whole, column=2 * whole.column - 700))
    assert found.emission_amplitude is found.vertical_wavelength_km is None
    assert found.corrected_amplitude == pytest.approx(found.amplitude)


@pytest.mark.slow
def test_the_intervals_hold_the_truth():
    random, held = np.random.default_rng(1), []
    for seed in range(45):
        wavelength_km, vertical_km = random.uniform(25, 100), random.uniform(18, 35)
        found = measured(*observed(wavelength_km, random.uniform(0, 360), vertical_km, seed=seed))
        if found and found.momentum_flux_m2_s2:
            vertical = found.vertical_wavelength_low_km < vertical_km < found.vertical_wavelength_high_km
            held.append([vertical, found.emission_amplitude_low < 0.05 < found.emission_amplitude_high])
    assert len(held) >= 15
    assert np.mean(held, axis=0).min() >= 0.85


def test_the_flux_of_a_shallow_wave_is_the_hydrostatic_one():
    flux = momentum_flux_m2_s2(2 * np.pi / 500, 2 * np.pi / 10, 0.02, 0.02)
    assert flux == pytest.approx(0.5 * 10 / 500 * (9.54 / 0.02 * 0.02) ** 2, rel=1e-3)


def test_what_cannot_be_measured_is_left_out():
    upright = measured(*observed(40, 45, np.inf))
    assert upright.vertical_wavelength_km is upright.momentum_flux_m2_s2 is upright.heading_deg is None
    assert upright.emission_amplitude == pytest.approx(0.05, rel=0.1)
    # Crests that run along the track look the same from every angle.
    sideways = measured(*observed(40, 135, 25))
    assert sideways.vertical_wavelength_km is sideways.emission_amplitude is None


def test_the_phase_speed_needs_a_known_altitude():
    swath, angles = observed(40, 235, 25, speed_m_s=60)
    found = measured(swath, angles, layer_altitude_uncertainty_km=0.2)
    assert found.phase_speed_low_m_s < 60 < found.phase_speed_high_m_s
    assert found.phase_speed_m_s == pytest.approx(60, abs=8)
    assert measured(swath, angles, layer_altitude_uncertainty_km=2.0).phase_speed_m_s is None
