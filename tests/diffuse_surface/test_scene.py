"""The simulator's light transport, against results that are known exactly."""

import numpy as np
import pytest
from scipy.special import expn

from streamproc_sim.diffuse_surface.settings import DiffuseSurfaceSettings
from streamproc_sim.diffuse_surface.specimen import Specimen
from streamproc_sim.diffuse_surface.transport import scattered, trace_photons, unscattered
from support import simulated

ENTRY = np.array([-1.0, 0.0])
ROD = {"centre": (0.2, 0.1), "radii": (0.3, 0.2), "absorption": 3.0}


def specimen(**settings):
    return Specimen.of(DiffuseSurfaceSettings(**settings), np.random.default_rng(0))


@pytest.mark.parametrize("scattering", [1.0, 5.0])
def test_the_mean_path_is_the_diameter_whatever_the_scattering(scattering):
    """Cauchy's 4·volume / surface holds for random walks too."""
    _, _, bounces, length, _ = trace_photons(specimen(), scattering, ENTRY, ENTRY, 100_000, [1]).T
    assert length.mean() == pytest.approx(2, rel=0.02)
    assert bounces.mean() == pytest.approx(2 * scattering, rel=0.02)


def test_photons_cross_a_slab_unscattered_as_the_exponential_integral_says():
    slab = Specimen(np.array([[1.0, 0], [-1, 0]]), 1.0, np.empty((0, 7)), 0.0)
    bounces = trace_photons(slab, 0.5, ENTRY, ENTRY, 100_000, [2])[:, 2]
    assert (bounces == 0).mean() == pytest.approx(2 * expn(3, 1.0), abs=0.004)


@pytest.mark.parametrize("shape", ["cylinder", "triangle"])
def test_the_wall_receives_what_the_photons_carry(shape):
    body = specimen(shape=shape, rods=[ROD], body_absorption=0.2)
    turns = np.linspace(0, 2 * np.pi, 600, endpoint=False)
    outward = np.column_stack([np.cos(turns), np.sin(turns)])
    wall, normals = body.first_hit(2 * outward, -outward)
    nearest = np.linalg.norm(wall, axis=1).argmin()
    entry, normal = (each[0] for each in body.first_hit(2 * normals[nearest] + 0.001, -normals[[nearest]]))
    heights = np.tile(np.arange(-3.98, 4, 0.04)[:, None], len(wall))
    areas = 0.04 * np.linalg.norm(np.roll(wall, 1, 0) - np.roll(wall, -1, 0), axis=1) / 2
    photons = trace_photons(body, 1.0, entry, normal, 100_000, [3])
    carried, straight = np.array([np.ones(len(photons)), photons[:, 4]]), photons[:, 2] == 0
    exact = (unscattered(body, 1.0, entry, normal, wall, normals, heights) * areas).sum(axis=(1, 2))
    np.testing.assert_allclose(exact, (carried * straight).mean(axis=1), atol=0.006)
    binned = (scattered(body, photons, wall, heights) * areas).sum(axis=(1, 2))
    np.testing.assert_allclose(binned, (carried * ~straight).mean(axis=1), rtol=0.02)


def test_the_middle_pixel_sees_beers_law():
    rod = "simulator.rods=[{centre=[0, 0], radii=[0.25, 0.25], absorption=2}]"
    settings = ["simulator.light_angle_deg=0", "simulator.noise=false", "simulator.body_absorption=0.1"]
    _, scenario = simulated("diffuse-surface", rod, *settings)
    reference, target = (scenario.frames(step)[0].image[32, 128] - 200.0 for step in (2, 3))
    assert np.log(reference / target) == pytest.approx(0.5 * 2 + 1.5 * 0.1, abs=0.003)


def test_a_step_always_gives_the_same_frame():
    settings = ["simulator.scattering=1", "simulator.photons=2000", "simulator.pixels=32"]
    first, second = (simulated("diffuse-surface", *settings)[1] for _ in range(2))
    in_order = [first.frames(step)[0].image for step in range(7)]
    for step in (6, 3, 0, 5):
        np.testing.assert_array_equal(second.frames(step)[0].image, in_order[step])
