"""Spins and calibrated curves, on an ellipsoid whose light has a closed form."""

import numpy as np
import pytest
from structlog.testing import capture_logs

from streamproc.config.load import load_config
from streamproc.datasets.sources import open_data_set
from support import run_pass

AXES, LONGITUDE_DEG, LATITUDE_DEG, PERIOD_H = np.array([1.5, 1.1, 0.8]), 70.0, 40.0, 6.1234
SMALL = ["volume.shape=[16, 16, 16]", "model.facets=100", "model.lambert=0"]


def unit(longitude_deg, latitude_deg):
    a, b = np.radians([longitude_deg, latitude_deg])
    return np.array([np.cos(a) * np.cos(b), np.sin(a) * np.cos(b), np.sin(b)])


def light(sun, earth, hours):
    """The Lommel-Seeliger ellipsoid of Muinonen and Lumme: a ball, seen in stretched axes."""
    pole, turn = unit(LONGITUDE_DEG, LATITUDE_DEG), 2 * np.pi * hours[:, None] / PERIOD_H + 1
    east = unit(LONGITUDE_DEG + 90, 0)
    x = np.cos(turn) * east + np.sin(turn) * np.cross(pole, east)
    body = np.stack([x, np.cross(pole, x), np.broadcast_to(pole, x.shape)], axis=1)
    s, e = body @ sun / AXES, body @ earth / AXES
    a, b, both = (np.linalg.norm(each, axis=1) for each in (s, e, s + e))
    angle = np.arccos(np.sum(s * e, axis=1) / (a * b))
    shift = np.arctan2(b * np.sin(angle), a + b * np.cos(angle))
    logs = np.log(1 / np.tan(shift / 2) / np.tan((angle - shift) / 2))
    return (
        a * b / both * (np.cos(shift - angle) + np.cos(shift) + np.sin(shift) * np.sin(shift - angle) * logs)
    )


def summary_of(folder, spin, flag=0, nights=18, points=14, phase_slope=1.5):
    random, lines = np.random.default_rng(0), [str(nights)]
    for night in range(nights):
        phase_deg, hours = (
            random.uniform(3, 25),
            24 * 23.0 * (night + random.random() * (night > 0)) + np.linspace(0, 6, points),
        )
        sun, earth = unit(47 * night, 0), unit(47 * night + phase_deg * (-1) ** night, 8 * np.sin(night))
        flux = light(sun, earth, hours) * np.exp(-phase_slope * np.arccos(sun @ earth))
        flux *= random.normal(1, 0.005, points) * (1e-6 if flag else random.uniform(0.5, 2))
        rows = ([2455000 + h / 24, f, *sun, *earth] for h, f in zip(hours, flux, strict=True))
        lines += [f"{points} {flag}", *(" ".join(f"{each:.15g}" for each in row) for row in rows)]
    (folder / "rock.lc").write_text("\n".join(lines))
    return fitted(folder / "rock.lc", *spin, *SMALL)


def fitted(path, longitude_deg, latitude_deg, period_h, refine, *overrides):
    spin = f"source.spin={{latitude_deg={latitude_deg}, longitude_deg={longitude_deg}, period_h={period_h}}}"
    config = load_config("lightcurve", [spin, f"source.spin.refine={str(refine).lower()}", *overrides])
    return run_pass(config, open_data_set(path, config.source), rolling=False)[-1]


def degrees_from(spin, longitude_deg, latitude_deg):
    cosine = unit(spin["longitude_deg"], spin["latitude_deg"]) @ unit(longitude_deg, latitude_deg)
    return np.degrees(np.arccos(cosine))


def test_a_rough_guess_leads_to_the_spin_and_its_mirror(tmp_path):
    summary = summary_of(tmp_path, (LONGITUDE_DEG, LATITUDE_DEG - 40, 6.13, True))
    spin = summary.findings["spin"]
    assert degrees_from(spin, LONGITUDE_DEG, LATITUDE_DEG) < 6
    assert spin["period_h"] == pytest.approx(PERIOD_H, abs=1e-4)
    assert degrees_from(spin["mirror"], LONGITUDE_DEG + 180, LATITUDE_DEG) < 20
    assert not spin["in_doubt"]
    assert summary.cycles[-1].rrse < 0.03 and spin["rms"] < spin["mirror"]["rms"]


@pytest.mark.slow
def test_a_period_beyond_the_search_is_not_passed_off_as_fitted(tmp_path):
    with capture_logs() as logs:
        summary = summary_of(tmp_path, (LONGITUDE_DEG, LATITUDE_DEG, 7.5, True))
    assert summary.findings["spin"]["in_doubt"]
    assert any(each["event"].startswith("the period is in doubt") for each in logs)


def test_calibrated_points_give_the_shape_even_one_to_a_curve(tmp_path):
    summary = summary_of(
        tmp_path, (LONGITUDE_DEG, LATITUDE_DEG, PERIOD_H, False), flag=1, nights=200, points=1
    )
    x, y, z = summary.findings["extent"]
    assert summary.cycles[-1].rrse < 0.06
    # The long axis lies a radian from y, so each side is the ellipse's width at that angle.
    widths = np.hypot(*(AXES[:2] * [[np.sin(1), np.cos(1)], [np.cos(1), np.sin(1)]]).T)
    np.testing.assert_allclose([x / z, y / z], widths / AXES[2], rtol=0.08)


@pytest.mark.slow
def test_hermione_from_40_degrees_off(data):
    spin = fitted(data / "asteroid", 35, 40, 5.55, True, "volume.shape=[16, 16, 16]").findings["spin"]
    assert degrees_from(spin, 3.2311, 14.4211) < 10
    assert spin["period_h"] == pytest.approx(5.55087725, abs=5e-6)
