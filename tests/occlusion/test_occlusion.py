"""The occlusion model in the pipeline, on small scenes."""

import numpy as np
import pytest
import xarray
from scipy.optimize import nnls

from streamproc.calibration.view import View
from streamproc.config.load import load_config
from streamproc.errors import InputError
from streamproc.models.occlusion.cells import Cells, pixel_rays
from streamproc.models.occlusion.model import Occlusion
from streamproc.models.occlusion.sweep import Medium
from streamproc.projection.cpu import CpuBackend
from support import look_at, run_pass, simulated

FLAT = ["volume.shape=[48, 48, 1]", "simulator.pixels=96", "model.steps=150"]
TINY = ["volume.shape=[12, 12, 12]", "model.steps=60"]
RING = [look_at((4 * np.cos(a), 4 * np.sin(a), np.sin(3 * a)), (0, 0, 0), 30, (16, 16)) for a in range(12)]


def model_of(*overrides, rolling=False):
    return Occlusion(load_config("occlusion", overrides), CpuBackend(), rolling)


def ball_view(camera, inside=1.0, outside=0.0, band=None):
    origins, directions = camera.pixel_rays()
    image = np.where(np.linalg.norm(np.cross(origins, directions), axis=-1) < 0.6, inside, outside)
    return View(camera, image.astype(np.float32), np.ones(camera.shape), band=band)


def solved(model, views):
    for view in views:
        model.add(view, 1.0)
    model.finish(lambda _: None)
    return model


def test_discs_stream_and_come_out_with_their_brightness(tmp_path):
    config, scene = simulated("occlusion", *FLAT, "window.views=40", seed=1)
    # In the order of a turntable, so that the window ends up holding only one side.
    frames = sorted(
        (scene.frames(step)[0] for step in range(120)), key=lambda f: np.arctan2(*f.camera.R[2][:2])
    )
    results = run_pass(config, [f.model_copy(update={"seq": i}) for i, f in enumerate(frames)], tmp_path)
    errors = [each.rrse for each in results if each.kind == "metrics"]
    assert np.mean(errors[-20:]) < 0.4 < errors[0]
    picture = next(each for each in results if each.kind == "slice")
    assert picture.data.shape == picture.variables["transmission"].data.shape == (48, 48)
    assert scene.score(tmp_path / scene.pass_id)["worst_surface_error"] < 0.1
    volume = xarray.load_dataset(tmp_path / scene.pass_id / "volume.nc")
    assert 0 <= volume.transmission.min() < 0.01 < 0.999 < volume.transmission.max() <= 1
    assert volume.brightness.min() >= 0


def test_sources_are_found_but_for_the_buried_one(tmp_path):
    config, scene = simulated("occlusion", *FLAT, "simulator.sources=7", seed=1)
    run_pass(config, scene.messages(120), tmp_path, rolling=False)
    score = scene.score(tmp_path / scene.pass_id)
    assert score["sources_found"] == score["sources_visible"] == 6
    scene.draw(tmp_path / scene.pass_id, tmp_path / "picture.png")


def test_bands_share_one_transmission_whatever_their_units():
    levels = {"faint": 1e-12, "strong": 1e12}
    views = [ball_view(camera, level, band=band) for camera in RING for band, level in levels.items()]
    model = solved(model_of(*TINY), views)
    for band, level in levels.items():
        seen = model.predict(ball_view(look_at((3, 2, 1), (0, 0, 0), 30, (15, 15)), band=band))
        assert seen[7, 7] / level == pytest.approx(1, abs=0.1)
        assert seen[0, 0] / level < 0.02
    assert set(model.volume().variables) == {"brightness_strong", "transmission"}
    assert model.volume(300).variables["transmission"].data.shape == (6, 6, 6)


def test_a_dark_ball_shows_against_a_bright_background():
    model = solved(model_of(*TINY, "model.background=5"), [ball_view(camera, 0, 5) for camera in RING])
    volume = model.volume()
    transmission = volume.variables["transmission"].data
    assert transmission[6, 6].prod() < 0.05 and transmission[1, 1].prod() > 0.9
    assert volume.data.max() < 0.5


def test_masked_pixels_have_no_say():
    def spoilt(camera, value):
        view = ball_view(camera)
        view.radiance[3:9, 5], view.weight[3:9, 5] = value, 0
        return view

    a, b = (solved(model_of(*TINY, "model.steps=3"), [spoilt(c, value) for c in RING]) for value in (0, 1e6))
    np.testing.assert_array_equal(a.volume().data, b.volume().data)


def test_blank_views_leave_a_dark_volume():
    assert solved(model_of(*TINY), [ball_view(RING[0], 0)]).volume().data.max() < 1e-3


def test_a_view_that_misses_the_volume_changes_nothing():
    model = model_of(*TINY, rolling=True)
    with pytest.raises(InputError, match="sees the volume"):
        model.add(ball_view(look_at((4, 0, 0), (9, 0, 0))), 1.0)
    model.finish(lambda _: None)
    assert model.volume() is None and model.slice() is None and not model.refine()


def test_a_solve_that_is_cut_short_leaves_the_rolling_volume():
    def stop(_):
        raise TimeoutError

    model = model_of(*TINY, rolling=True)
    model.add(ball_view(RING[0]), 1.0)
    assert model.refine()
    before = model.volume().data
    with pytest.raises(TimeoutError):
        model.finish(stop)
    np.testing.assert_array_equal(model.volume().data, before)


def transmission_file(folder, values, name="transmission"):
    xarray.Dataset({name: (("z", "y", "x"), values)}).to_netcdf(folder / "known.nc")
    return f"model.transmission_file='{folder / 'known.nc'}'"


def test_known_transmission_gives_the_linear_least_squares(tmp_path):
    random = np.random.default_rng(0)
    known, truth = random.choice([1, 1, 1, 0.5], (4, 4, 4)), random.uniform(0.2, 2, 64)
    known[0, 0, 0] = 0
    model = model_of("volume.shape=[4, 4, 4]", "model.pull=0", transmission_file(tmp_path, known))
    depth = -np.log(np.clip(known, 1e-9, 1 - 1e-7))
    rays = np.vstack([pixel_rays(model.grid, camera)[0] for camera in RING])
    matrix = Medium(
        Cells.filling([model.grid]), depth.ravel(), np.eye(64) / -np.expm1(-depth.ravel())
    ).render(rays)
    data = matrix @ truth + random.normal(0, 0.02, len(matrix))
    images = data.reshape(-1, 16, 16)
    volume = solved(model, [View(c, i, np.ones_like(i)) for c, i in zip(RING, images, strict=True)]).volume()
    np.testing.assert_allclose(volume.data.ravel(), nnls(matrix, data)[0], atol=0.03)
    np.testing.assert_allclose(volume.variables["transmission"].data, known, atol=1e-6)


@pytest.mark.parametrize(
    ("values", "name", "cause"),
    [
        (np.ones((12, 12, 11)), "transmission", r"\(11, 12, 12\) voxels"),
        (np.full((12, 12, 12), 1.5), "transmission", "outside 0 to 1"),
        (np.full((12, 12, 12), np.nan), "transmission", "missing"),
        (np.ones((12, 12, 12)), "emission", "no numeric variable transmission"),
    ],
)
def test_a_wrong_transmission_is_refused(tmp_path, values, name, cause):
    with pytest.raises(InputError, match=cause):
        model_of(*TINY, transmission_file(tmp_path, values, name))


def test_a_missing_transmission_is_refused(tmp_path):
    with pytest.raises(InputError, match="cannot be read"):
        model_of(*TINY, f"model.transmission_file='{tmp_path / 'none.nc'}'")
