"""Convex bodies, their light, and shapes from lightcurves."""

import numpy as np
import pytest
from scipy.spatial import ConvexHull

from streamproc.calibration.view import View
from streamproc.config.load import load_config
from streamproc.errors import InputError
from streamproc.geometry.box import BoxGrid
from streamproc.geometry.camera import Parallel
from streamproc.models.occlusion.convex import Polytope, even_normals
from streamproc.models.occlusion.lightcurve import Lightcurve
from streamproc.models.occlusion.photometry import response
from streamproc.projection.cpu import CpuBackend
from streamproc_sim.opaque.stage import attitude
from support import look_at, run_pass, simulated

FLAT = "volume.shape=[64, 64, 1]"
SMALL = ["volume.shape=[32, 32, 32]", "model.facets=200"]


def model_of(*overrides):
    return Lightcurve(load_config("lightcurve", overrides), CpuBackend(), rolling=False)


def one_pixel(value, R, sun=None, K=None):
    camera = Parallel(np.eye(3) if K is None else K, R, np.zeros(3), (1, 1))
    return View(camera, np.full((1, 1), value), np.ones((1, 1)), sun=sun)


@pytest.mark.parametrize("dimensions", [2, 3])
def test_a_polytope_is_rebuilt_from_its_facets(dimensions):
    normals = even_normals(40, dimensions)
    body = Polytope(normals, np.random.default_rng(0).uniform(1, 1.5, 40))
    hull = ConvexHull(body.corners())
    assert body.areas().sum() == pytest.approx(hull.area)
    rebuilt = Polytope.with_areas(normals, body.areas())
    np.testing.assert_allclose(np.ptp(rebuilt.corners(), axis=0), np.ptp(body.corners(), axis=0), rtol=0.01)
    grid = BoxGrid(np.full(3, 5.0), np.array([0.1, 0.11, 0.12]), (36, 40, 44), 1.0)
    filled = rebuilt.filling(grid)
    assert filled.sum() * grid.voxel.prod() == pytest.approx(
        hull.volume * (36 * 0.12) ** (3 - dimensions), 0.01
    )
    np.testing.assert_allclose(np.argwhere(filled > 0.5).mean(axis=0), (17.5, 19.5, 21.5), atol=0.15)


@pytest.mark.parametrize("phase", [0.3, 1.0, 2.0])
@pytest.mark.parametrize("lambert", [0, 1])
def test_model_and_simulator_give_the_phase_function_of_a_ball(phase, lambert):
    if lambert:
        expected = 2 / 3 * (np.sin(phase) + (np.pi - phase) * np.cos(phase))
    else:
        expected = np.pi * (1 + np.sin(phase / 2) * np.tan(phase / 2) * np.log(np.tan(phase / 4)))
    R = attitude(1, 60)
    sun = np.sin(phase) * R[0] - np.cos(phase) * R[2]
    facets = response(even_normals(2000, 3), -R[2], sun, lambert)
    assert facets.mean() * 4 * np.pi == pytest.approx(expected, rel=0.005)
    _, scene = simulated("lightcurve", "simulator.shape=disc", f"simulator.lambert={lambert}")
    # To 0.3% of the full disc, as a thin crescent gets few of the rays.
    assert scene.mean_radiance(R, sun) * 4 / 0.7**2 == pytest.approx(expected, abs=0.01)


def test_a_glowing_cross_has_the_lightcurve_of_its_hull():
    _, scene = simulated("lightcurve", FLAT, "simulator.shape=cross")
    views = [attitude(step, 0) for step in range(20)]
    sunlit = scene.mean_radiance(views[0], views[0][0])
    cross = [scene.mean_radiance(R, None) for R in views]
    scene.body = scene.body.hull()
    assert cross == [scene.mean_radiance(R, None) for R in views]
    assert sunlit != pytest.approx(scene.mean_radiance(views[0], views[0][0]), rel=0.02)


@pytest.mark.parametrize("shape", ["square", "disc", "cross"])
def test_plane_figures_come_out_as_their_hulls(tmp_path, shape):
    config, scene = simulated("lightcurve", FLAT, f"simulator.shape={shape}", seed=1)
    run_pass(config, scene.messages(360), tmp_path, rolling=False)
    score = scene.score(tmp_path / scene.pass_id)
    assert score["iou_with_hull"] > 0.9
    assert score["iou"] < 0.7 if shape == "cross" else score["iou"] > 0.9


def test_a_sunlit_rock_streams_and_comes_out_the_right_way_round(tmp_path):
    config, scene = simulated(
        "lightcurve", *SMALL, "publish.slice_every=200", "publish.volume_every=0", seed=1
    )
    results = run_pass(config, scene.messages(400), tmp_path)
    assert np.median([each.rrse for each in results if each.kind == "metrics"][-100:]) < 0.03
    assert sum(each.kind == "slice" for each in results) > 1
    assert results[-1].findings["to_scale"]
    assert scene.score(tmp_path / scene.pass_id)["iou"] > 0.85
    scene.draw(tmp_path / scene.pass_id, tmp_path / "picture.png")


def test_relative_curves_give_the_shape_whatever_their_scales():
    config, scene = simulated("lightcurve", FLAT, "simulator.shape=square", "model.facets=90", seed=2)
    summaries = []
    for scales in ([1, 1, 1, 1], [1e9, 1e-6, 3, 1e4]):
        frames = [
            frame.model_copy(update={"image": frame.image * scales[i // 40], "meta": {"curve": i // 40}})
            for i, frame in enumerate(scene.frames(step)[0] for step in range(160))
        ]
        summaries.append(run_pass(config, frames)[-1])
    plain, scaled = (each.findings for each in summaries)
    assert not scaled["to_scale"] and summaries[1].counts.used == 160
    np.testing.assert_allclose(scaled["extent"], plain["extent"], rtol=0.01)
    # A square is as wide as it is long however it is turned, and is drawn to fill 90% of the box.
    np.testing.assert_allclose(scaled["extent"], [1.8, 1.8], rtol=0.05)


@pytest.mark.parametrize(("radius", "shown"), [(0.6, 0.6), (1.5, 0.9), (1e-4, 0.9)])
def test_size_follows_from_brightness_and_the_pixels_of_either_camera(radius, shown):
    model = model_of(*SMALL, "model.brightness=3")
    flux = 3 * np.pi * radius**2
    for step in range(30):
        R = attitude(step, 90)
        model.add(one_pixel(flux * 6, R, K=np.diag([2.0, 3, 1])), 1.0)
        far = look_at(-1000 * R[2], (0, 0, 0), 100, (2, 2))
        model.add(View(far, np.full((2, 2), flux / 400), np.ones((2, 2))), 1.0)
    model.finish(lambda _: None)
    np.testing.assert_allclose(model.findings["extent"], 2 * shown, rtol=0.03)
    assert model.findings["to_scale"] == (shown == radius)
    assert model.predict(one_pixel(0, attitude(99, 90))).item() == pytest.approx(flux, rel=0.01)


def test_darkness_gives_no_body():
    model = model_of(*SMALL)
    model.add(one_pixel(0, np.eye(3)), 1.0)
    model.add(one_pixel(-1, np.eye(3), sun=(0, 0, 1)), 1.0)
    model.finish(lambda _: None)
    assert model.volume() is None


@pytest.mark.parametrize(
    ("view", "cause"),
    [
        (one_pixel(1, np.eye(3)), "camera is not in its plane"),
        (one_pixel(1, attitude(0, 0), sun=(1, 0, 1)), "sun is not in its plane"),
        (one_pixel(1, attitude(0, 0), sun=(0, 0, 0)), "sun is zero"),
        (one_pixel(1, attitude(0, 0), K=np.diag([1e200, 1e200, 1])), "no usable area"),
    ],
)
def test_unusable_views_are_refused(view, cause):
    with pytest.raises(InputError, match=cause):
        model_of(FLAT).add(view, 1.0)
