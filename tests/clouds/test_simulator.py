"""The clouds scene: its renderer, its cloud, its sensors and its files."""

import numpy as np
import pytest

from cloud_cases import SLAB_VIEWS, SLABS, Bench, direction, disort
from streamproc.errors import InputError
from streamproc.geometry.camera import camera_from_wire
from streamproc.models.scattering.figures import cutoff_hz
from streamproc.physics.droplets import CloudAtmosphere
from streamproc_sim.clouds import platforms
from streamproc_sim.clouds.cumulus import Cumulus
from streamproc_sim.clouds.large_eddy import read_large_eddy
from streamproc_sim.clouds.renderer import Renderer
from streamproc_sim.clouds.scenario import read_out
from streamproc_sim.clouds.settings import CloudsSettings

EXTENT = np.array([430.0, 300, 450])


def seen_from_space(toward_camera, x_edges, y_edges, altitude):
    x, y = np.meshgrid(x_edges, y_edges)
    origins = np.stack([x, y, np.full(x.shape, altitude)], axis=-1) + 2e5 * toward_camera
    return np.concatenate([origins, np.broadcast_to(-toward_camera, origins.shape)], axis=-1)


@pytest.mark.parametrize("case", ["thin", "mie"])
def test_monte_carlo_matches_disort_over_a_wide_layer(case):
    depth, sun_zenith_deg, albedo, options = SLABS[case]
    atmosphere, sun = CloudAtmosphere(**options), direction(sun_zenith_deg, 180)
    lower, cell = np.array([-1e5, -1e5, 1000]), np.array([2e5, 2e5, 10])
    renderer = Renderer(np.full((20, 1, 1), depth / 0.2), lower, cell, sun, atmosphere, albedo)
    views = [seen_from_space(direction(*view), [0, 1], [0, 1], 1200) for view in SLAB_VIEWS]
    found = np.array([renderer.image(each, 60_000, [i])[0, 0] for i, each in enumerate(views)])
    ratios = found * np.pi / sun[2] / disort(atmosphere, depth, sun_zenith_deg, albedo)
    np.testing.assert_allclose(ratios, 1, atol=0.06)
    assert ratios.mean() == pytest.approx(1, abs=0.015)


def test_solver_and_monte_carlo_agree_on_an_isolated_cloud():
    cumulus = Cumulus(EXTENT, CloudsSettings(cell_m=15), seed=3)
    extinction, sun, toward_camera = cumulus.extinction(0), direction(50, 200), direction(30, 40)
    bench = Bench(
        extinction.shape,
        cumulus.cell / 1e3,
        sun,
        0.5,
        0.05,
        extinction > 0,
        tolerance=1e-3,
        rays_per_pixel_side=6,
        atmosphere={"asymmetry": 0.85},
    )
    sight = bench.sight(toward_camera, (8, 10), (0.06, 0.06))
    solved = bench.lit(extinction).render(sight).radiance
    renderer = Renderer(
        extinction, np.array([0, 0, 500.0]), cumulus.cell, sun, bench.world.settings.atmosphere, 0.05
    )
    corners = seen_from_space(toward_camera, 60.0 * np.arange(11), 60.0 * np.arange(9), 950)
    traced = renderer.image(corners, 20_000, [0]).flat[sight.pixels]
    assert solved.max() > 5 * solved.min()
    assert solved.mean() == pytest.approx(traced.mean(), rel=0.03)
    assert np.std(solved - traced) < 0.05 * traced.mean()


@pytest.mark.parametrize("from_file", [False, True])
def test_the_cloud_decorrelates_in_20_to_50_seconds(request, from_file):
    file = request.getfixturevalue("data") / "clouds" / "rico32x37x26.txt" if from_file else None
    cumulus, times_s = Cumulus(EXTENT, CloudsSettings(cell_m=15, file=file), seed=1), np.arange(0, 600, 10.0)
    series = np.array([cumulus.extinction(time_s) for time_s in times_s])
    changes = series - series.mean(axis=0)
    after_20_s, after_50_s = (np.mean(changes[k:] * changes[:-k]) / np.mean(changes**2) for k in (2, 5))
    assert after_20_s > 1 / np.e > after_50_s
    assert 1 / 100 < cutoff_hz(series, times_s) < 1 / 25


def test_three_satellites_span_114_degrees():
    target = np.zeros(3)
    first, last = (
        platforms.satellite(which, 3, t, target, target[None], 10) for which, t in ((2, -30), (0, 30))
    )
    assert np.degrees(np.arccos(np.dot(first.camera.R[2], last.camera.R[2]))) == pytest.approx(114, abs=1)


@pytest.mark.parametrize("setup", ["A", "C"])
def test_what_is_rendered_is_what_the_camera_on_the_wire_sees(setup):
    target = np.array([30.0, -20, 700])
    framed = target + np.array([[-200, 100, -200], [150, -180, 200]])
    if setup == "A":
        shot = platforms.satellite(0, 3, 20, target, framed, 10)
    else:
        shot = platforms.aircraft(np.radians(54), target, framed, 10)
    rows, cols = np.indices(shot.corners.shape[:2]) - 0.5
    camera = camera_from_wire(shot.camera, (rows.shape[0] - 1, rows.shape[1] - 1))
    points = shot.corners[..., :3] + 3e4 * shot.corners[..., 3:]
    np.testing.assert_allclose(camera.project(points), (rows, cols), atol=1e-5)
    pixels = np.transpose(camera.project(framed))
    assert ((pixels > 0) & (pixels < camera.shape)).all()


def test_sensor_noise():
    radiance = np.linspace(0.12, 0.13, 100_000)
    image, variance = read_out(radiance, np.random.default_rng(0))
    expected_e2 = 100_000 + 20**2 + (200_000 / 512) ** 2 / 12
    assert np.var(image - radiance) * (200_000 / 0.25) ** 2 == pytest.approx(expected_e2, rel=0.03)
    assert variance.mean() == pytest.approx(np.var(image - radiance), rel=0.03)
    levels = read_out(np.linspace(0, 0.3, 100_000), np.random.default_rng(0))[0]
    assert len(np.unique(levels)) == 512 and np.isnan(levels[-1])


HEAD = "# a cloud\n3,2,2  # nx,ny,nz\n0.02,0.02\n0.5,0.54\n"


@pytest.mark.parametrize(
    "body",
    [
        "x,y,z,lwc,reff\n2,1,0,0.4,12\n",
        "i,j,k,lwc,reff\n2,1,0,0.4,12\n",
        "2,1,0,0.4,12\n",
        "K,J,I,reff,LWC\n0,1,2,12,0.4\n",
    ],
)
def test_large_eddy_files(tmp_path, body):
    (tmp_path / "cloud.txt").write_text(HEAD + body)
    extinction, altitudes_km = read_large_eddy(tmp_path / "cloud.txt")
    assert extinction.shape == (2, 2, 3) and altitudes_km.tolist() == [0.5, 0.54]
    assert extinction[0, 1, 2] == extinction.sum() == pytest.approx(50)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (HEAD, "expected lines"),
        (HEAD + "3,0,0,0.4,12\n", "line 5: the cell is not one of"),
        (HEAD + "0,0,0,0.4,0\n", "effective radius"),
        (HEAD + "0,0,0,0.4\n", "at least 5 values"),
        (HEAD + "0,0,0,0,0\n", "no cell holds"),
        (HEAD + "x,y,z,water,reff\n", "no column 'lwc'"),
        (HEAD.replace("0.54", "0.4") + "0,0,0,1,9\n", "rising altitudes"),
    ],
)
def test_faults_in_large_eddy_files_are_named(tmp_path, text, cause):
    (tmp_path / "cloud.txt").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_large_eddy(tmp_path / "cloud.txt")


def test_both_published_fields_load(data):
    for name, shape in (("rico32x37x26", (26, 37, 32)), ("rico122x106x39", (39, 106, 122))):
        extinction, _ = read_large_eddy(data / "clouds" / f"{name}.txt")
        assert extinction.shape == shape and 50 < extinction.max() < 300
