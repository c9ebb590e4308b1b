"""The forward model against outside answers, and its gradient against differences."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from cloud_cases import Bench, direction, slab, step_cloud, step_cloud_errors
from streamproc.physics.droplets import SCATTERING_ANGLES_RAD, CloudAtmosphere


@pytest.mark.parametrize("experiment", [1, 2, 4])
def test_step_cloud_matches_the_i3rc_consensus(data, experiment):
    errors = step_cloud_errors(data, experiment, streams=8)
    assert {"R", "Iu"} <= set(errors)
    for name, (mean, columns) in errors.items():
        assert abs(mean) < 0.02, name
        assert columns is None or columns < 0.05, name


@pytest.mark.parametrize(
    ("experiment", "albedo", "nadir"), [(1, 0.3276, 0.2564), (2, 0.5804, 0.4061), (4, 0.4765, 0.3226)]
)
def test_step_cloud_means_with_the_default_streams(experiment, albedo, nadir):
    found = step_cloud(experiment, streams=8)
    assert found["R"] == pytest.approx(albedo, rel=0.02)
    assert found["Iu"].mean() == pytest.approx(nadir, rel=0.02)
    if experiment < 4:
        assert found["R"] + found["T"] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("case", ["thick", "thin", "mie", "blue"])
def test_layers_match_disort(case):
    ours, reference = slab(case, streams=8)
    np.testing.assert_allclose(ours, reference, rtol=0.02)


def test_mie_asymmetry_of_cloud_droplets():
    """Cloud droplets of 10 µm have g near 0.86 in red light, and a rainbow near 140°."""
    table, cosines = CloudAtmosphere().phase_function(), np.cos(SCATTERING_ANGLES_RAD)
    assert np.trapezoid(table * cosines, -cosines) / 2 == pytest.approx(0.86, abs=0.005)
    degrees = np.degrees(SCATTERING_ANGLES_RAD)
    backward = (degrees > 100) & (degrees < 170)
    assert 138 < degrees[backward][table[backward].argmax()] < 144


def test_a_given_asymmetry_is_the_one_used():
    table, cosines = CloudAtmosphere(asymmetry=0.6).phase_function(), np.cos(SCATTERING_ANGLES_RAD)
    assert np.trapezoid(table * cosines, -cosines) / 2 == pytest.approx(0.6, abs=1e-3)


@pytest.mark.parametrize("sides", ["open", "periodic"])
def test_the_gradient_is_that_of_the_full_cost(sides):
    random, shape = np.random.default_rng(1), (7, 5, 6)
    support = random.random(shape) < (0.8 if sides == "open" else 1)
    atmosphere = {"wavelength_nm": 450, "single_scattering_albedo": 0.99}
    bench = Bench(
        shape, (0.02, 0.03, 0.025), direction(40, 110), 0.02, 0.4, support, sides=sides, atmosphere=atmosphere
    )
    views = [(0, 0), (50, 20), (35, 200), (150, 80)]
    sights = [bench.sight(direction(*view), (8, 8), (0.02, 0.02)) for view in views]
    data = [0.1 * random.random(len(sight.pixels)) for sight in sights]

    def cost(extinction):
        cloud = bench.lit(extinction)
        renderings = [cloud.render(sight) for sight in sights]
        errors = [each.radiance - seen for each, seen in zip(renderings, data, strict=True)]
        return sum(each @ each for each in errors) / 2, cloud.gradient(renderings, errors)

    extinction, gradient = 2 + 30 * random.random(shape), np.zeros(shape)
    start, gradient[support] = cost(extinction)
    downhill = -gradient / np.abs(gradient).max()
    for change in (np.ones(shape), gaussian_filter(random.random(shape), 1) ** 4 * 10, downhill):
        difference = cost(extinction + 0.5 * change)[0] - cost(extinction - 0.5 * change)[0]
        assert np.sum(gradient * change) == pytest.approx(difference, rel=0.005)
    assert cost(extinction + downhill)[0] < start
