import json
import re
from xml.etree import ElementTree

import numpy as np
import PIL.Image
import pytest
import tifffile
import xarray
from typer.testing import CliRunner

from image_sets import BOX, CENTRE, opened, photograph, ring, table
from streamproc.cli.main import app
from streamproc.config.load import load_config
from streamproc.errors import InputError
from streamproc.geometry.box import BoxGrid
from streamproc.geometry.viewpoint import cameras_around
from streamproc.projection.rays.rendering import maximum_intensity
from streamproc.storage.volumes import read_volume
from support import look_at, read_summary, run_pass

GRID = BoxGrid(np.array([-1.0, -2, -1]), np.array([0.5, 0.8, 0.7]), (3, 5, 4), 5.0)
VALUES = np.random.default_rng(0).normal(size=GRID.shape).astype("f4")


def run(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output


@pytest.fixture(scope="module")
def ball(tmp_path_factory):
    folder = tmp_path_factory.mktemp("render")
    table(folder / "ball", ring(7))
    config = load_config(
        None, [*BOX, "volume.shape=[16, 20, 12]", "solver.method=kaczmarz", "solver.projector=exact"]
    )
    run_pass(config, opened(folder / "ball"), folder / "out", rolling=False)
    return folder


@pytest.mark.parametrize("position", [(4, 5, 3), (-6, 1, -2), (0.1, 0.2, 0.3)])
def test_maximum_is_over_the_voxels_that_a_ray_meets(position):
    camera = look_at(position, (0, 0, 0), 14, (12, 12))
    origins, directions = (each[:, :, None] for each in camera.pixel_rays())
    lower = GRID.lower + GRID.voxel * np.indices(GRID.shape).reshape(3, -1).T[:, ::-1]
    near, far = np.sort([(lower - origins) / directions, (lower + GRID.voxel - origins) / directions], axis=0)
    met = far.min(axis=-1) > np.maximum(near.max(axis=-1), 0) + 1e-9
    expected = np.where(met, VALUES.ravel(), -np.inf).max(axis=-1, initial=0.25)
    np.testing.assert_array_equal(maximum_intensity(VALUES, GRID, camera, 0.25), expected)


def test_a_parallel_view_along_an_axis_is_upright_and_not_mirrored():
    cube, values = BoxGrid(np.zeros(3), np.ones(3), (3, 3, 3), 5.0), VALUES[:, :3, :3].copy()
    (from_plus_x,) = cameras_around(cube, np.array([0, 0, 1.0]), [0], 0, 3, 0)
    np.testing.assert_array_equal(maximum_intensity(values, cube, from_plus_x, -9), values.max(axis=2)[::-1])


def test_the_whole_box_stays_in_a_turntable():
    corners = GRID.lower + np.indices((2, 2, 2)).reshape(3, -1).T * (GRID.upper - GRID.lower)
    cameras = cameras_around(GRID, np.array([0, -1.0, 0.2]), range(0, 360, 30), 25, 100, 40)
    assert np.abs(np.array([camera.project(corners) for camera in cameras]) - 49.5).max() == pytest.approx(50)


def test_x_rays_from_the_recorded_cameras_reproduce_the_solver_s_fit(ball, tmp_path):
    run("render", ball / "out", "--source", ball / "ball", "--mode", "xray", "--out", tmp_path / "v.tif")
    views = np.array([tifffile.imread(path) for path in sorted(tmp_path.glob("v-00?.tif"))])
    rmse = np.sqrt(np.mean((views - [photograph(camera).sum(axis=2) for camera in ring(7)]) ** 2))
    assert rmse == pytest.approx(read_summary(ball / "out/ball")["cycles"][-1]["rmse"], rel=1e-4)


@pytest.mark.parametrize("mode", ["mip", "xray"])
def test_a_new_camera_and_a_threshold_show_the_ball_alone(ball, tmp_path, mode):
    camera = look_at((1, -2, 6), (0, 0, 0), 120, (50, 60))
    fields = {name: getattr(camera, name).tolist() for name in ("K", "R", "position")}
    (tmp_path / "c.json").write_text(json.dumps(fields | {"shape": [50, 60]}))
    options = ["--camera", tmp_path / "c.json", "--threshold", 300, "--mode", mode]
    run("render", ball / "out/ball/volume.nc", *options, "--out", tmp_path)
    lit = np.argwhere(np.asarray(PIL.Image.open(tmp_path / "view.png")))
    np.testing.assert_allclose(lit.mean(axis=0), camera.project(CENTRE), atol=1)
    assert len(lit) == pytest.approx(np.pi * (120 * 0.4 / 6.2) ** 2, rel=0.3)


def test_turntable(ball):
    run("render", ball / "out/ball", "--turntable", 5, "--size", 32)
    with PIL.Image.open(ball / "out/ball/turntable.gif") as animation:
        assert (animation.n_frames, animation.size) == (5, (32, 32))


def test_exports_keep_values_and_geometry(ball, tmp_path):
    volume = xarray.load_dataset(ball / "out/ball/volume.nc").emission
    for name in ("v.tif", "v.vti"):
        run("export", ball / "out", "--out", tmp_path / name)
    with tifffile.TiffFile(tmp_path / "v.tif") as file:
        np.testing.assert_array_equal(file.asarray(), volume)
        assert (file.imagej_metadata["spacing"], *file.pages[0].resolution) == pytest.approx((2 / 12, 8, 10))
    head, body, tail = re.fullmatch(
        rb'(?s)(.*?"raw">\s*)_(.*)(\n</AppendedData>.*)', (tmp_path / "v.vti").read_bytes()
    ).groups()
    image = ElementTree.fromstring(head + tail).find("ImageData")
    assert image.get("WholeExtent") == "0 15 0 19 0 11"
    np.testing.assert_allclose(np.array(image.get("Origin").split(), float), [volume[a][0] for a in "xyz"])
    np.testing.assert_array_equal(np.frombuffer(body[8:], "<f4").reshape(12, 20, 16), volume)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("render {}/ball", "holds no volume"),
        ("render {}/ball/0.png", "cannot read"),
        ("render {}/out --variable glow", "it has: emission"),
        ("render {0}/out --source {0}/ball --view 7", "has 7 views"),
        ("render {}/out --view 1", "needs --source"),
        ("render {0}/out --turntable 3 --source {0}/ball", "at most one"),
        ("render {}/out --up north", "--up takes"),
        ("render {0}/out --size 8 --out {0}/ball/0.png/a.png", "0.png is a file, not a folder"),
        ("export {0}/out --out {0}/v.stl", "must end in"),
    ],
)
def test_bad_requests(ball, arguments, cause):
    with pytest.raises(InputError, match=cause):
        run(*(word.format(ball) for word in arguments.split()))


def test_a_track_with_gaps_and_a_series_in_time(tmp_path):
    series = np.ones((2, 3, 3, 3), "f4") * np.float32([1, 5])[:, None, None, None]
    series[:, 0] = np.nan
    coords = dict.fromkeys(("altitude", "along", "across"), np.arange(3) * 2.0)
    xarray.Dataset({"glow": (("time", *coords), series)}, coords).to_netcdf(tmp_path / "volume.nc")
    options = ["--mode", "xray", "--fov", 0, "--azimuth", 0, "--elevation", 90, "--size", 3]
    for state, column in ((0, 4), (-1, 20)):
        run("render", tmp_path, *options, "--state", state, "--out", tmp_path / "v.npy")
        np.testing.assert_allclose(np.load(tmp_path / "v.npy"), column, rtol=1e-5)


def test_a_single_layer_keeps_its_thickness(ball, tmp_path):
    box = ["volume.lower=[-1, -1, -0.1]", "volume.upper=[1, 1, 0.5]", "volume.shape=[8, 10, 1]"]
    config = load_config(None, [*box, "solver.method=kaczmarz", "solver.projector=exact"])
    run_pass(config, opened(ball / "ball"), tmp_path, rolling=False)
    grid = read_volume(tmp_path).grid
    np.testing.assert_allclose([grid.lower, grid.voxel], [[-1, -1, -0.1], [0.25, 0.2, 0.6]], atol=1e-6)
